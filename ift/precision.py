"""Importing this module sets JAX up for ift. Large β loses every digit without float64."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

import jax
from jax._src.xla_bridge import backends_are_initialized

# Compiles a small loop into one function. XLA reads it once, as JAX first computes, and not for each kernel.
_FUSED_LOOPS = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=1000000"

_flags = os.environ.get("XLA_FLAGS", "")
_wanted = "xla_backend_extra_options" not in _flags
TOO_LATE_TO_FUSE = _wanted and backends_are_initialized()
if _wanted and not TOO_LATE_TO_FUSE:
    os.environ["XLA_FLAGS"] = f"{_flags} {_FUSED_LOOPS}".strip()
jax.config.update("jax_enable_x64", True)
# Kernels are short and their results are needed at once, so handing them to another thread only adds delay.
jax.config.update("jax_cpu_enable_async_dispatch", False)


@contextmanager
def jax_settings() -> Iterator[None]:
    """Hold this thread to the settings that ift's programs assume, whatever the process has chosen."""
    with (
        jax.enable_x64(True), jax.default_matmul_precision(None), jax.numpy_dtype_promotion("standard"),
        jax.disable_jit(False), jax.debug_nans(False), jax.debug_infs(False), jax.transfer_guard("allow"),
        jax.default_prng_impl("threefry2x32"), jax.threefry_partitionable(True),
    ):  # fmt: skip
        yield
