"""Runs contenders one at a time, and holds each posterior against a reference or the true values."""

import json
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from experiments.bench.cases import Case
from experiments.bench.process import run_timed
from experiments.bench.verdict import Outcome, against_reference, against_truth

Options = dict[str, Any]  # as ift-run takes them

IFT_RUN = str(Path(sys.executable).with_name("ift-run"))
NUTS: Options = {"guide": "none", "baseline": "nuts"}
REFERENCE = NUTS | {
    "baseline.chains": 2,
    "baseline.warmup": 500,
    "baseline.draws": 4000,
    "baseline.target_accept": 0.99,
    "baseline.solver_tolerance": 0.01,
}


@dataclass(frozen=True)
class Bench:
    folder: Path
    limit: float  # seconds a process
    smoke: bool  # sizes that only show that each section works

    def against_nuts(self, case: Case, options: Options, task: str = "time") -> Outcome:
        return self._checked(case, self._outcome(case, options, task)[0])

    def against_truth(self, case: Case, options: Options) -> Outcome:
        outcome, truth = self._outcome(case, options, "time")
        outcome.faults = outcome.faults or against_truth(outcome, truth)
        return outcome

    def tuned_nuts(self, case: Case) -> Options:
        """The options of the quickest NUTS run that counts, or its defaults if none was found."""
        path = self.folder / "references" / f"{case.key}-tuned.json"
        if not path.exists():
            reference = self._reference(case).quantiles
            found = self._work(case, NUTS, "tune", reference=reference)[1] if reference else {}
            if not found.get("tuned"):
                return NUTS
            path.write_text(json.dumps(found["tuned"]))
        tuned = json.loads(path.read_text())
        return NUTS | {f"baseline.{key}": value for key, value in tuned.items() if key != "name"}

    def whole_process(self, case: Case, options: Options, cache: Path) -> Outcome:
        """ift-run from its start to its end, plots included."""
        words = [f"{key}={value}" for key, value in ({"T": case.T} | options).items() if value is not None]
        _announce(case, "ift-run", options)
        with tempfile.TemporaryDirectory() as out:
            command = [IFT_RUN, f"model={case.model}", *words, f"out={out}/run"]
            outcome = run_timed(command, self.limit, _environment(cache))
            if outcome.faults:
                return outcome
            summary = json.loads(Path(out, "run", "summary.json").read_text())
        estimates = summary["parameters"] | summary["initial"]
        outcome.quantiles = {key: [one["q05"], one["q50"], one["q95"]] for key, one in estimates.items()}
        outcome.effective_size = summary["diagnostics"]["effective_size"]
        outcome.warnings = summary["warnings"]
        return self._checked(case, outcome)

    def _checked(self, case: Case, outcome: Outcome) -> Outcome:
        if not outcome.faults:
            reference = self._reference(case)
            outcome.faults = against_reference(outcome, reference.quantiles)
            outcome.faults += [f"the reference: {fault}" for fault in reference.faults + reference.warnings]
        return outcome

    def _reference(self, case: Case) -> Outcome:
        path = self.folder / "references" / f"{case.key}.json"
        path.parent.mkdir(parents=True, exist_ok=True)
        if not path.exists():
            process, found = self._work(case, REFERENCE, "reference")
            if not found:
                return process
            path.write_text(json.dumps(found["outcome"]))
        return Outcome(**json.loads(path.read_text()))

    def _outcome(self, case: Case, options: Options, task: str) -> tuple[Outcome, dict[str, float]]:
        process, found = self._work(case, options, task)
        if not found:
            return process, {}
        return Outcome(**found["outcome"] | {"peak_megabytes": process.peak_megabytes}), found["truth"] or {}

    def _work(self, case: Case, options: Options, task: str, **more: Any) -> tuple[Outcome, dict[str, Any]]:
        """The worker's process, and what it found; nothing if it failed."""
        _announce(case, task, options)
        with tempfile.TemporaryDirectory() as scratch:
            job, result = Path(scratch, "job.json"), Path(scratch, "result.json")
            # The reference must not share its random numbers with the runs that it judges.
            seeds = {"seed": int(task == "reference")} | ({"data_seed": 0} if case.simulated else {})
            options = options | seeds | {"T": case.T}
            job.write_text(json.dumps({"model": case.model, "options": options, "task": task, **more}))
            command = [sys.executable, "-m", "experiments.bench.worker", str(job), str(result)]
            process = run_timed(command, self.limit, _environment(self.folder / "kernels"))
            for fault in process.faults:
                print(f"    {fault}", file=sys.stderr, flush=True)
            return process, {} if process.faults else json.loads(result.read_text())


def _environment(cache: Path) -> dict[str, str]:
    # One BLAS thread is what ift-run chooses for itself.
    return {"IFT_CACHE": str(cache), "JAX_COMPILATION_CACHE_DIR": "", "OPENBLAS_NUM_THREADS": "1"}


def _announce(case: Case, task: str, options: Options) -> None:
    method = options.get("baseline") or options.get("guide", "structured")
    print(f"  {case.label}: {method} ({task})", file=sys.stderr, flush=True)
