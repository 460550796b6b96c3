"""Importing this module sets JAX up for ift.

Large β loses every digit without float64. The XLA option compiles a small loop into one function instead of
dispatching each of its operations; it can only be set for the whole process, before JAX first computes.
"""

import os

import jax

_FUSED_LOOPS = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=1000000"

if "xla_backend_extra_options" not in os.environ.get("XLA_FLAGS", ""):
    os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} {_FUSED_LOOPS}".strip()
jax.config.update("jax_enable_x64", True)
# Kernels are short and their results are needed at once, so handing them to another thread only adds delay.
jax.config.update("jax_cpu_enable_async_dispatch", False)
