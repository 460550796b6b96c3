"""Fitting one simulated data set, and holding the result against what made it."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

import ift
from experiments.studies.designs import Batch
from ift import Result
from ift.arrays import Floats
from ift.data.simulate import simulate
from ift.model.builtin import builtin_model
from ift.model.model import Model
from ift.model.reader import read_model

SPARE_SEEDS = 10_000  # begin here, beyond those of any batch


def _geometric_mean(draws: Floats) -> float:
    """The plain mean for a quantity that can be negative."""
    return float(np.exp(np.log(draws).mean()) if draws.min() > 0 else draws.mean())


ESTIMATES: dict[str, Callable[[Floats], Any]] = {
    "mean": np.mean,
    "geometric mean": _geometric_mean,
    "median": np.median,
}


def score(batch: Batch, seed: int) -> dict[str, Any]:
    stand_in = _seed_with_data(batch, seed)
    return _score(batch, stand_in) | {"seed": seed, "replaced": stand_in != seed}


def _model(batch: Batch) -> Model:
    return read_model(builtin_model(batch.model) if isinstance(batch.model, str) else batch.model)


def _seed_with_data(batch: Batch, seed: int) -> int:
    """Process noise can blow the true path up. There are then no data to fit, and another seed stands in."""
    model, refusal = _model(batch), None
    for stand_in in (seed, seed + SPARE_SEEDS, seed + 2 * SPARE_SEEDS):
        try:
            simulate(model, stand_in, batch.options.get("T"), overrides=batch.options.get("truth"))
        except ift.InputError as error:
            refusal = error
        else:
            return stand_in
    raise RuntimeError(f"neither seed {seed} nor its stand-ins can be simulated") from refusal


def _score(batch: Batch, seed: int) -> dict[str, Any]:
    started = time.perf_counter()
    try:
        result = ift.fit(batch.model, seed=seed, **batch.options)
    except Exception as error:  # a crash or a refusal is a result of the study too
        return {"status": "failed", "warnings": [f"{type(error).__name__}: {error}"]}
    assert result.truth is not None
    true, error_found = result.truth.parameters | result.truth.initial, result.posterior.model_error
    return {
        "status": result.status,
        "warnings": result.warnings,
        "seconds": time.perf_counter() - started,
        "diagnostics": result.summary["diagnostics"],
        "parameters": list(result.truth.parameters),
        "rank": {name: float((draws < true[name]).mean()) for name, draws in result.draws.items()},
        "distance": {name: _distance(draws, true[name]) for name, draws in result.draws.items()},
        "relative_error": {
            name: float(np.median(draws) / true[name] - 1)
            for name, draws in result.draws.items()
            if true[name]
        },
        "beta": None if error_found is None else np.median(result.posterior.beta, axis=0).tolist(),  # type: ignore[arg-type]
        "error_found": bool(error_found and error_found.found),
        "blamed": error_found.blamed if error_found else (),
        "rmse": {how: _trajectory_error(batch, result, estimate) for how, estimate in ESTIMATES.items()},
    }


def _distance(draws: Floats, true: float) -> float:
    """In posterior standard deviations, of the logarithm for a positive quantity."""
    if true > 0 and draws.min() > 0:
        draws, true = np.log(draws), np.log(true)
    return float(abs(draws.mean() - true) / draws.std())


def _trajectory_error(batch: Batch, result: Result, estimate: Callable[[Floats], Any]) -> list[float] | None:
    """Each state's RMSE at the sampling times, for the ODE solved by SciPy from point estimates."""
    if not batch.solved_back:
        return None
    model, span = _model(batch), batch.options.get("T")
    estimates = {name: float(estimate(draws)) for name, draws in result.draws.items()}
    (table, true), (_, solved) = (simulate(model, 0, span, overrides=values) for values in ({}, estimates))
    sampled = np.isin(true.times, table.iloc[:, 0])
    return np.sqrt(((solved.states - true.states)[sampled] ** 2).mean(axis=0)).tolist()  # type: ignore[no-any-return]
