"""What `ift.fit` and `ift.load_run` return: a fit that can be printed and saved."""

import os
import shutil
import tempfile
import time
from pathlib import Path
from typing import Any

from ift.report.files import write_pictures
from ift.report.terminal import describe
from ift.runs import folder as run_folder
from ift.runs.loading import read_run
from ift.runs.netcdf import write_draws
from ift.runs.result import Fit
from ift.runs.writing import seal, write_numbers


class Result(Fit):
    def to_arviz(self) -> Any:
        """What `arviz.from_netcdf` gives for posterior.nc, held in memory. Needs ArviZ."""
        import arviz

        with tempfile.TemporaryDirectory() as scratch:
            path = Path(scratch, "posterior.nc")
            write_draws(path, self.inputs, self.posterior)
            if arviz.__version__.startswith("0."):
                with arviz.rc_context({"data.load": "eager"}):
                    return arviz.from_netcdf(path)
            with arviz.from_netcdf(path, engine="h5netcdf") as tree:
                return tree.load()

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False, plots: bool = True) -> None:
        """Write a run directory, as `out=` does."""
        folder = Path(folder).expanduser()
        with run_folder.claimed(folder):
            run_folder.check_room(folder, overwrite)
            write_run(self, folder, plots, None)

    def __str__(self) -> str:
        return describe(self)

    def __repr__(self) -> str:
        return f"<ift.Result of {self.inputs.description.name!r} by {self.posterior.method}: {self.status}>"


def load_run(folder: str | os.PathLike[str]) -> Result:
    """The result that was saved in `folder`."""
    return read_run(Path(folder).expanduser(), Result)


def write_run(result: Result, folder: Path, plots: bool, started: float | None) -> None:
    stage, baseline = run_folder.staging(folder), result.baseline
    with run_folder.writing_to(folder):
        write_numbers(result, stage)
        if plots:
            write_pictures(result, stage)
        if baseline is not None:
            files, inner = run_folder.listed_files(stage), stage / run_folder.BASELINE
            inner.mkdir()
            if baseline.posterior is result.posterior:  # guide=none
                for name in files:
                    _link(stage / name, inner / name)
            else:
                write_numbers(baseline, inner)
                if plots:
                    write_pictures(baseline, inner)
            seal(baseline, inner)
            baseline.folder = folder / run_folder.BASELINE
        if started is not None:
            result.timing["total"] = time.perf_counter() - started
        seal(result, stage)
        run_folder.publish(folder)
    result.folder = folder


def _link(source: Path, target: Path) -> None:
    try:
        target.hardlink_to(source)
    except OSError:
        shutil.copyfile(source, target)
