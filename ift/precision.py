"""Importing this module puts JAX in float64, without which large β loses every digit."""

import jax

jax.config.update("jax_enable_x64", True)
