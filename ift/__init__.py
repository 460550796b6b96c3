"""Bayesian estimation of the states, parameters and model error of ODE systems."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ift.errors import InferenceError, InputError

if TYPE_CHECKING:
    from ift.api import fit
    from ift.comparing import compare
    from ift.evaluating import log_likelihood, simulate
    from ift.result import Result, load_run

__all__ = [
    "InferenceError",
    "InputError",
    "Result",
    "compare",
    "fit",
    "load_run",
    "log_likelihood",
    "simulate",
]

# Imported on first use, so that `ift-run --help` does not wait for NumPy.
_HOMES = {"fit": "ift.api", "compare": "ift.comparing", "load_run": "ift.result", "Result": "ift.result"}
_HOMES |= dict.fromkeys(("log_likelihood", "simulate"), "ift.evaluating")


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'ift' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
