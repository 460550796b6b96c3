"""Compiling a loop of very small operations into one function."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any

import jax

import ift.precision  # noqa: F401

# XLA hands matrix products to a library, and will not fuse a loop that calls one. The products here
# are tiny, and a step takes a third of the time when XLA keeps them.
OWN_PRODUCTS = {"xla_cpu_experimental_ynn_fusion_type": ""}


def fused_loop(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.jit` with the first argument static, and with `OWN_PRODUCTS` if this XLA knows the option."""

    @cache
    def jitted() -> Callable[..., Any]:
        try:
            jax.jit(lambda: 0, compiler_options=OWN_PRODUCTS).lower().compile()
        except jax.errors.JaxRuntimeError:
            return jax.jit(function, static_argnums=0)
        return jax.jit(function, static_argnums=0, compiler_options=OWN_PRODUCTS)

    @wraps(function)
    def call(*arguments: Any) -> Any:
        return jitted()(*arguments)

    return call
