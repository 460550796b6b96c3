"""Published PEtab problems, beside pyPESTO and AMICI: the time to the best fit, and to 1,000 effective draws.

PETAB names a folder with a folder for each problem, and PYPESTO the Python of an environment that has
`pypesto[amici,petab,fides]`. Neither side's compilation is counted. `python -m` this file runs our side.
"""

import json
import os
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import ift
from experiments.bench.contenders import Bench
from experiments.bench.process import run_timed
from experiments.bench.table import Row, faster, within
from experiments.bench.verdict import EFFECTIVE_SIZE, Outcome
from ift.arrays import Floats
from ift.inference.hooks import Silent
from ift.inference.sampling.convergence import convergence
from ift.methods import chosen_guide
from ift.preparing import prepare
from ift.runs.compiling import kernel_cache
from ift.settings.run import settings_from

RIVAL, STARTS = "pyPESTO with AMICI", 40
NATS = 1.0  # within which a fit is the best one
BURN_IN = 0.1  # of the rival's chain, which begins at its optimum
SAMPLING_SHARE = 0.4  # of the limit


def petab(bench: Bench) -> Iterator[Row]:
    if not (folder := os.environ.get("PETAB")):
        return
    for path in (path for path in sorted(Path(folder).glob("*/*.yaml")) if path.stem == path.parent.name):
        ours, whole = _ours(bench, path)
        yield within(f"{path.stem}, whole process", whole, None, 2)
        if ours and (python := os.environ.get("PYPESTO")):
            yield from _beside(bench, python, path, ours)


def _ours(bench: Bench, path: Path) -> tuple[dict, Outcome]:
    """The first run fills the cache, and stops once its search has ended."""
    with tempfile.TemporaryDirectory() as scratch:
        out = Path(scratch, "ours.json")
        for stage in ("search", "whole"):
            outcome = run_timed([sys.executable, "-m", __name__, str(path), str(out), stage], bench.limit)
        return {} if outcome.faults else json.loads(out.read_text()), outcome


def _beside(bench: Bench, python: str, path: Path, ours: dict) -> Iterator[Row]:
    out, script = bench.folder / f"{path.stem}-pypesto.npz", Path(__file__).with_name("pypesto_rival.py")
    sizes = (2, 1) if bench.smoke else (STARTS, SAMPLING_SHARE * bench.limit)
    isolated = "-I"  # or this file, which lies beside the script, would hide the package `petab`
    words = [python, isolated, script, path.resolve(), bench.folder / "amici" / path.stem, out, *sizes]
    search_path = {"PATH": f"{Path(python).parent}{os.pathsep}{os.environ['PATH']}"}  # for its cmake and swig
    if (ran := run_timed([*map(str, words)], 2 * bench.limit, search_path)).faults:
        yield faster(f"{path.stem}, best fit", Outcome(ours["search"][0]), RIVAL, ran, 1)
        return
    with np.load(out) as saved:
        heights, chain, (searching, sampling) = saved["log_likelihoods"], saved["chain"], saved["spans"]
    best = max(np.nanmax(heights), ours["log_likelihood"])
    # The rival is told when it has arrived, so it pays only the mean time to one good start.
    hits = int(np.sum(heights > best - NATS))
    found = searching / max(hits, 1)
    gap = best - ours["announced"]
    short = [f"our search ended {gap:.1f} nats short"] if gap > NATS else []
    yield _row(f"{path.stem}, best fit ({hits} of {len(heights)} rival starts)", ours["search"], short, found)
    worth = convergence(chain[int(BURN_IN * len(chain)) :, None])[1]
    measure = f"{path.stem}, effective size 1,000 (rival's scaled from {worth:.0f})"
    yield _row(measure, ours["whole"], ours["warnings"], found + sampling * EFFECTIVE_SIZE / max(worth, 1.0))


def _row(measure: str, ours: list[float], faults: list[str], theirs: Floats) -> Row:
    """From the wall and processor seconds of each."""
    row = faster(measure, Outcome(ours[0], faults=faults), RIVAL, Outcome(float(theirs[0])), 1)
    row.measured += f" (CPU {ours[1]:.3g} s)"
    row.compared += f" (CPU {theirs[1]:.3g} s)"
    return row


class _Watch(Silent):
    def __init__(self, stop_early: bool) -> None:
        self.began, self.stop_early = self._now(), stop_early
        self.announced: tuple[Floats, Floats] | None = None

    def _now(self) -> Floats:
        return np.array([time.perf_counter(), time.process_time()])

    def spent(self) -> Floats:
        return self._now() - self.began

    def announce(self, values: Floats) -> None:
        self.announced = self.spent(), values

    def expired(self) -> bool:
        return self.stop_early and self.announced is not None


@kernel_cache()
def _timed(path: str, out: str, stage: str) -> None:
    settings = settings_from({"beta": "inf"})
    problem = prepare(path, None, settings)[0]
    guide, watch = chosen_guide(problem, settings), _Watch(stage == "search")
    assert guide is not None
    posterior, whole = guide.fit(0, watch, None), watch.spent()
    assert watch.announced is not None and posterior.best is not None
    if stage == "whole":
        names = [unknown.name for unknown in problem.model.unknowns]
        fits = {"announced": watch.announced[1][0], "log_likelihood": posterior.best[0]}
        found = {
            key: ift.log_likelihood(path, values=dict(zip(names, x, strict=True))) for key, x in fits.items()
        }
        times = {"search": watch.announced[0].tolist(), "whole": whole.tolist()}
        Path(out).write_text(json.dumps(found | times | {"warnings": posterior.warnings}))


if __name__ == "__main__":
    _timed(*sys.argv[1:])
