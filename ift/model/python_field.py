"""A vector field given as a JAX function, in a model that is a dict."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from ift.model.document import Entry
from ift.model.expressions.evaluate import Formulas, Scope
from ift.model.expressions.syntax import TIME
from ift.model.wording import quoted, suggestion


@dataclass(frozen=True)
class PythonField:
    """function(t, x, p) gives dx/dt. x is an array of the states, and p a dict of every other name."""

    function: Callable[..., Any]
    states: tuple[str, ...]
    constants: tuple[tuple[str, float], ...]
    others: Formulas  # its results are the names of the parameters, covariates, inputs and definitions

    def __call__(self, x: Any, scope: Scope) -> Any:
        others = zip(map(str, self.others.results), self.others.evaluator(jnp)(scope), strict=True)
        rates = self.function(scope[TIME], x, dict(self.constants) | dict(others))
        if isinstance(rates, Mapping):
            rates = [rates[state] for state in self.states]
        return jnp.atleast_1d(jnp.asarray(rates, dtype=float))


def names_used(field: PythonField, entry: Entry) -> set[str]:
    """Trace the function once, without compiling, to check it and to see which names reach its result."""
    names = list(dict.fromkeys([TIME, *field.states, *field.others.names]))

    def rates(*values: Any) -> Any:
        scope = dict(zip(names, values, strict=True))
        return field(jnp.stack([scope[state] for state in field.states]), scope)

    try:
        traced = jax.make_jaxpr(rates)(*[1.0] * len(names))
    except KeyError as error:
        key = str(error.args[0])
        hint = suggestion(key, [*map(str, field.others.results), *dict(field.constants)])
        entry.fail(f"the function failed on the key {quoted(key)}.{hint}")
    except Exception as error:  # the user's own code can raise anything
        first_line = str(error).strip().partition("\n")[0]
        entry.fail(
            f"the function cannot be traced by JAX as f(t, x, p): {type(error).__name__}: {first_line} "
            "x is an array of the states and p a dict. Use jax.numpy, and jnp.where in place of `if`."
        )
    shape = traced.out_avals[0].shape
    if shape != (len(field.states),):
        entry.fail(f"the function must return one rate for each of {len(field.states)} states, not {shape}.")
    read = {id(variable) for equation in traced.jaxpr.eqns for variable in equation.invars}
    return {name for name, variable in zip(names, traced.jaxpr.invars, strict=True) if id(variable) in read}
