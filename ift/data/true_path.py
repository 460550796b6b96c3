"""The true path of a simulated experiment, by SciPy and NumPy, so that it owes nothing to the engines."""

import warnings
from collections.abc import Callable
from itertools import pairwise

import jax
import numpy as np
from scipy.integrate import ODEintWarning, odeint

from ift.arrays import Floats
from ift.data.experiment import Experiment
from ift.model.expressions.algebra import log_of
from ift.model.expressions.evaluate import Formulas
from ift.model.expressions.syntax import TIME
from ift.model.model import Model

Field = Callable[[float, Floats], Floats]
Noise = tuple[Floats | None, np.random.Generator]  # the diffusion, if any, and its source

_STEPS_BETWEEN_OUTPUTS = 4  # with process noise


def true_field(model: Model, run: Experiment, values: Floats, extra_terms: Formulas) -> Field:
    """dz/dt with the extra terms."""
    known = run.known(np.array([run.start]))[0]
    scope = model.scope(np, run.start, (), values, known)
    names = [state.name for state in model.states]
    logged = [(i, name, log_of(name)) for i, name in enumerate(names) if model.states[i].log]
    extra = extra_terms.evaluator(np) if any(term != 0.0 for term in extra_terms.results) else None
    rates = model.rates.evaluator(np) if isinstance(model.rates, Formulas) else None
    python_field = jax.jit(model.field)

    def field(t: float, z: Floats) -> Floats:
        scope.update(zip(names, z, strict=True))
        scope[TIME] = t
        for i, name, log_name in logged:
            scope[name], scope[log_name] = np.exp(z[i]), z[i]
        if run.inputs:
            known[:] = run.known(np.array([t]))[0]
            scope.update(zip(model.covariates + model.inputs, known, strict=True))
        slope = np.array(rates(scope) if rates else python_field(t, z, values, known))
        if extra:
            terms = extra(scope)
            for i, name, _ in logged:
                terms[i] = terms[i] / scope[name]
            slope += terms
        return slope

    return field


@np.errstate(all="ignore")
def true_path(
    model: Model, run: Experiment, field: Field, initial: Floats, times: Floats, events: Floats, noise: Noise
) -> Floats:
    """z at `times`, each before any dose there; NaN from where the solution fails.

    `times` begins at the start and holds every event up to its end. No step depends on where it ends, so
    a longer record begins with a shorter one, even of a chaotic system.
    """
    path = np.full((len(times), len(initial)), np.nan)
    path[0] = initial
    diffusion, rng = noise
    logged = np.array([state.log for state in model.states])
    for begin, finish in pairwise([run.start, *events[events > run.start], np.inf]):
        first, last = np.searchsorted(times, [begin, finish])
        if first >= len(times) - 1 or not np.isfinite(path[first]).all():
            break
        z, amounts = path[first], run.doses_at(np.array([begin]))[0]
        z = np.where(logged & (amounts != 0), np.log(np.exp(z) + amounts), z + amounts)
        piece = times[first : last + 1]
        # The equations may jump at either end, so look at them only from inside.
        inner = _inside(field, np.nextafter(begin, np.inf), np.nextafter(finish, -np.inf))
        solved = _solve(inner, z, piece) if diffusion is None else _shake(inner, z, piece, diffusion, rng)
        path[first + 1 : last + 1] = solved[1:]
    return path


def _inside(field: Field, low: float, high: float) -> Field:
    return lambda t, z: field(low if t < low else high if t > high else t, z)


def _solve(field: Field, z: Floats, times: Floats) -> Floats:
    size = np.abs(z) + np.abs(np.nan_to_num(field(times[0], z))) * (times[1] - times[0])
    tolerance = 1e-12 * np.where(size > 0, size, size.max() or 1.0)
    # A system at rest would otherwise be stepped right over a later pulse. Rounded, to be the same for any T.
    longest = float(f"{5 * np.diff(times).max():.2g}")
    with warnings.catch_warnings():
        warnings.simplefilter("error", ODEintWarning)
        try:
            return np.asarray(
                odeint(field, z, times, tfirst=True, rtol=1e-10, atol=tolerance, hmax=longest, mxstep=50_000)
            )
        except ODEintWarning:
            return np.full((len(times), len(z)), np.nan)


def _shake(field: Field, z: Floats, times: Floats, diffusion: Floats, rng: np.random.Generator) -> Floats:
    """Runge-Kutta steps between half-steps of noise, which is weakly of second order."""
    path = [z]
    for begin, finish in pairwise(times):
        h = (finish - begin) / _STEPS_BETWEEN_OUTPUTS
        kicks = diffusion * np.sqrt(h / 2) * rng.standard_normal((_STEPS_BETWEEN_OUTPUTS, 2, len(z)))
        for step, (before, after) in enumerate(kicks):
            t, z = begin + step * h, z + before
            k1 = field(t, z)
            k2 = field(t + h / 2, z + h / 2 * k1)
            k3 = field(t + h / 2, z + h / 2 * k2)
            k4 = field(t + h, z + h * k3)
            z = z + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4) + after
        path.append(z)
    return np.array(path)
