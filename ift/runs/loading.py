"""Reading a run directory back. Nothing in it is compiled or executed, and JAX is not imported."""

import json
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import yaml

from ift.arrays import Floats
from ift.errors import InputError
from ift.inference.posterior import ModelError, Posterior
from ift.runs.description import description_from
from ift.runs.folder import BASELINE, FAILURE, MANIFEST, SUMMARY, finish_interrupted_swap
from ift.runs.netcdf import read_draws
from ift.runs.result import Fit, Inputs, TrueValues
from ift.runs.summary import FORMAT
from ift.runs.tables import read_csv

AnyFit = TypeVar("AnyFit", bound=Fit)


def read_run(folder: Path, kind: type[AnyFit]) -> AnyFit:
    try:
        if not (folder / SUMMARY).is_file():
            finish_interrupted_swap(folder)
        if not (folder / SUMMARY).is_file():
            raise InputError(f"{folder}: {_why_missing(folder)}")
        return _load(folder, kind)
    except InputError:
        raise
    except (OSError, ValueError, LookupError, TypeError, yaml.YAMLError) as error:
        raise InputError(f"{folder}: the run cannot be read ({type(error).__name__}: {error}).") from error


def _why_missing(folder: Path) -> str:
    if (folder / FAILURE).is_file():
        return f"the run failed. {_json(folder / FAILURE)['message']}"
    return (
        f"no finished run is here: {SUMMARY} is missing." if folder.is_dir() else "there is no such folder."
    )


def _load(folder: Path, kind: type[AnyFit]) -> AnyFit:
    summary = _json(folder / SUMMARY)
    if summary["format"] != FORMAT:
        raise InputError(f"{folder}: the run has format {summary['format']}, and this ift reads {FORMAT}.")
    manifest = _json(folder / MANIFEST)
    description = description_from(manifest["model"])
    fields, measured, prior = read_draws(folder / "posterior.nc", description)
    truth = None
    if "truth.json" in manifest["files"]:
        states = read_csv(folder / "truth.csv", ["state", "experiment"])
        truth = TrueValues(**_json(folder / "truth.json"), states=states)
    inputs = Inputs(
        description=description,
        model_text=(folder / "model.yaml").read_bytes().decode(),
        data=read_csv(folder / "data.csv", [description.experiment_column]),
        measured=measured,
        prior=prior,
        truth=truth,
        options=yaml.safe_load((folder / "config.yaml").read_bytes()),
        versions=_json(folder / "versions.json"),
        fingerprint=manifest["fingerprint"],
    )
    error, scales = summary["model_error"], summary["scales"]
    posterior = Posterior(
        **fields,
        method=summary["method"],
        scales=scales and np.array(list(scales.values()), float),
        trace=_trace(read_csv(folder / "beta_trace.csv", []), manifest["trace"]),
        model_error=error and ModelError(error["found"], error["verdict"], tuple(error["blamed"])),
        diagnostics=summary["diagnostics"],
        warnings=tuple(summary["warnings"]),
        notes=tuple(summary["notes"]),
    )
    baseline = _load(folder / BASELINE, kind) if f"{BASELINE}/{SUMMARY}" in manifest["files"] else None
    return kind(inputs, posterior, _json(folder / "timing.json"), baseline, folder)


def _trace(table: pd.DataFrame, shapes: dict[str, list[int]]) -> dict[str, Floats]:
    series = {}
    for key, shape in shapes.items():
        columns = key if len(shape) == 1 else [name for name in table.columns if name.startswith(f"{key}.")]
        series[key] = table[columns].to_numpy()[: shape[0]]
    return series


def _json(path: Path) -> Any:
    return json.loads(path.read_bytes())
