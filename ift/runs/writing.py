"""The files of a run directory, pictures apart."""

import dataclasses
from pathlib import Path

import yaml

from ift.runs.folder import MANIFEST, SUMMARY, listed_files
from ift.runs.netcdf import write_draws
from ift.runs.result import Fit
from ift.runs.summary import FORMAT, as_json
from ift.runs.tables import write_csv


def write_numbers(result: Fit, folder: Path) -> None:
    inputs = result.inputs
    (folder / "model.yaml").write_bytes(inputs.model_text.encode())
    config = yaml.safe_dump(inputs.options, sort_keys=False, allow_unicode=True)
    (folder / "config.yaml").write_bytes(config.encode())
    (folder / "versions.json").write_text(as_json(inputs.versions))
    write_draws(folder / "posterior.nc", inputs, result.posterior)
    write_csv(inputs.data, folder / "data.csv")
    write_csv(result.states, folder / "states.csv")
    write_csv(result.predictions, folder / "predictions.csv")
    write_csv(result.trace, folder / "beta_trace.csv")
    if result.posterior.discrepancy:
        write_csv(result.discrepancy, folder / "discrepancy.csv")
    if truth := inputs.truth:
        (folder / "truth.json").write_text(
            as_json({"parameters": truth.parameters, "initial": truth.initial})
        )
        write_csv(truth.states, folder / "truth.csv")


def seal(result: Fit, folder: Path) -> None:
    """Write the timing, the list of this run's files, and the summary."""
    (folder / "timing.json").write_text(as_json(result.timing))
    manifest = {
        "format": FORMAT,
        "fingerprint": result.inputs.fingerprint,
        "files": sorted({*listed_files(folder), MANIFEST, SUMMARY}),
        "trace": {key: list(values.shape) for key, values in result.posterior.trace.items()},
        "model": dataclasses.asdict(result.inputs.description),
    }
    (folder / MANIFEST).write_text(as_json(manifest))
    (folder / SUMMARY).write_text(as_json(result.summary))
