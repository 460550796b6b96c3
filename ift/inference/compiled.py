"""Functions compiled ahead of their first call, for fixed shapes, several at a time."""

import threading
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from typing import Any

import jax

import ift.precision  # noqa: F401
from ift.inference.batches import thread_pool

# XLA's older code generator takes half as long on kernels this small, and they run as fast.
QUICK: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
# XLA hands products and sums to a library, and will not fuse a loop that calls one. Ours are tiny.
OWN_PRODUCTS: dict[str, Any] = {"xla_cpu_experimental_ynn_fusion_type": ""}


@cache
def _is_known(option: str, value: Any) -> bool:
    try:
        jax.jit(lambda x: x).lower(0.0).compile({option: value})
    except Exception:  # the type differs between releases
        return False
    return True


def known_options(options: dict[str, Any]) -> dict[str, Any]:
    """XLA's options come and go, so they are tried on a trivial function first."""
    return {option: value for option, value in options.items() if _is_known(option, value)}


class Compiled:
    def __init__(self, function: Callable[..., Any], *examples: Any) -> None:
        """The examples give the shapes and types of the arguments."""
        self._function, self._examples = function, examples
        self._executable: Callable[..., Any] | None = None
        self._lock = threading.Lock()

    def ready(self) -> Callable[..., Any]:
        with self._lock:
            if self._executable is None:
                lowered = jax.jit(self._function).lower(*self._examples)
                self._executable = lowered.compile(known_options(QUICK | OWN_PRODUCTS))
        return self._executable

    def __call__(self, *arguments: Any) -> Any:
        return (self._executable or self.ready())(*arguments)


def compile_together(functions: Iterable[Compiled]) -> Sequence[Callable[..., Any]]:
    return list(thread_pool().map(Compiled.ready, functions))


def floats(*shape: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, float)
