"""`ift.fit`: from a model and data to a result, and to a run directory if one is asked for."""

import os
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal, TypeAlias, overload

import numpy as np
import pandas as pd

from ift.analysis.informed import annotate
from ift.analysis.predict import predict
from ift.errors import InferenceError, InputError
from ift.inference.hooks import Progress
from ift.inference.problem import Problem
from ift.methods import Method, chosen_baseline, chosen_guide
from ift.precision import TOO_LATE_TO_FUSE, jax_settings
from ift.preparing import prepare
from ift.report.check import Check, check_problem
from ift.report.progress import shown_progress
from ift.result import Result, load_run, write_run
from ift.runs import folder as run_folder
from ift.runs.checkpoints import CheckpointFile, checkpoints_in
from ift.runs.compiling import kernel_cache, timed
from ift.runs.result import Inputs
from ift.settings.run import Settings, settings_from

ModelSource = str | os.PathLike[str] | Mapping[str, Any]
DataSource: TypeAlias = str | os.PathLike[str] | pd.DataFrame | None


@overload
def fit(model: ModelSource, data: DataSource = None, *, check: Literal[True], **options: Any) -> Check: ...
@overload
def fit(model: ModelSource, data: DataSource = None, **options: Any) -> Result: ...
def fit(model: ModelSource, data: DataSource = None, **options: Any) -> Result | Check:
    """Estimate the states, parameters and model error of an ODE system.

    `model` is a model file's path, a dict of the same form, or the name of a built-in model. `data` is a
    path or a DataFrame; without it the model's own or simulated data are used. The options are those of
    `ift-run`, such as `beta=1e4` or `guide={"name": "meanfield", "steps": 5000}`, and `progress=True`.
    Nothing is saved unless `out` names a folder.

    Raises InputError for bad input, and InferenceError when no posterior can be found.
    """
    talk = bool(options.pop("progress", False))
    settings = settings_from(options)
    with shown_progress(talk) as progress:
        return run(model, data, settings, progress)


@jax_settings()
@kernel_cache()
def run(
    model: ModelSource, data: DataSource, settings: Settings, progress: Progress, started: float | None = None
) -> Result | Check:
    started = started or time.perf_counter()
    problem, inputs = prepare(model, data, settings)
    guide, baseline = chosen_guide(problem, settings), chosen_baseline(problem, settings, inputs)
    folder = None if settings.out is None else Path(settings.out).expanduser()
    if settings.check:
        return check_problem(problem, inputs, settings, folder)
    if folder is None:
        result = _fit(problem, inputs, settings, guide, baseline, progress, None)
        result.timing["total"] = time.perf_counter() - started
        return result

    with run_folder.claimed(folder):
        if settings.reuse and (earlier := _matching_run(folder, inputs, settings)):
            return earlier
        run_folder.check_room(folder, settings.overwrite or settings.reuse)
        try:
            result = _fit(problem, inputs, settings, guide, baseline, progress, folder)
        except InferenceError as error:
            run_folder.record_failure(folder, str(error))
            raise
        progress("Writing the results", None)
        write_run(result, folder, settings.plots, started)
        for path in checkpoints_in(folder):
            path.unlink()
    return result


def _matching_run(folder: Path, inputs: Inputs, settings: Settings) -> Result | None:
    manifest = run_folder.manifest_of(folder)
    wanted = {
        *["report.html"] * settings.plots,
        *["baseline/summary.json"] * (settings.baseline.name != "none"),
    }
    present = set(run_folder.listed_files(folder))
    if manifest.get("fingerprint") == inputs.fingerprint and {*wanted, *manifest["files"]} <= present:
        with suppress(InputError):  # a damaged run is redone
            return replace(load_run(folder), reused=True)
    return None


def _fit(
    problem: Problem,
    inputs: Inputs,
    settings: Settings,
    guide: Method | None,
    baseline: Method | None,
    progress: Progress,
    folder: Path | None,
) -> Result:
    def by(method: Method) -> Result:
        timing = {"compile": 0.0}
        checkpoints = None if folder is None else CheckpointFile(folder, method.name, inputs.fingerprint)
        with timed(timing, "inference"):
            posterior = method.fit(settings.seed, progress, checkpoints)
        if not np.isfinite(posterior.values).all():
            raise InferenceError(f"{method.name} gave draws that are not finite numbers.")
        progress("Predicting", None)
        with timed(timing, "prediction"):
            posterior = annotate(problem, predict(problem, posterior, settings.seed), settings.seed)
        notes = list(posterior.notes)
        if guide is None and method.name == "nuts" and settings.beta_schedule.beta not in (None, np.inf):
            notes.append("NUTS solves the equations exactly, so beta had no effect.")
        if TOO_LATE_TO_FUSE:
            notes.append(
                "JAX computed before ift could set XLA_FLAGS, which slows a fit. Import `fit` first."
            )
        posterior = replace(posterior, notes=tuple(notes))
        return Result(inputs, posterior, timing | {"total": sum(timing.values())})

    if guide is None:
        assert baseline is not None
        alone = by(baseline)
        return replace(alone, timing=dict(alone.timing), baseline=alone)
    result = by(guide)
    if baseline is not None:
        try:
            result.baseline = by(baseline)
        except InferenceError as error:  # the fit itself is still worth having
            warning = f"baseline={baseline.name} failed, so only the fit was kept. {error}"
            result.posterior = replace(result.posterior, warnings=(*result.warnings, warning))
    return result
