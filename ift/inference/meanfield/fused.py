"""Compiling a loop of very small operations into one function."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any

import jax

from ift.inference.numerics.compiled import OWN_PRODUCTS, known_options


def fused_loop(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.jit` with the first argument static, and with `OWN_PRODUCTS` if this XLA knows the option."""

    @cache
    def jitted() -> Callable[..., Any]:
        return jax.jit(function, static_argnums=0, compiler_options=known_options(OWN_PRODUCTS))

    @wraps(function)
    def call(*arguments: Any) -> Any:
        return jitted()(*arguments)

    return call
