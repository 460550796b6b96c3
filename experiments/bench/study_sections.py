"""The parts of the table for a population, and for finding a missing term."""

import tempfile
from collections.abc import Iterator

from experiments.bench import cases
from experiments.bench.contenders import IFT_RUN, NUTS, Bench
from experiments.bench.process import run_timed
from experiments.bench.table import Row, costlier, faster, within


def population(bench: Bench) -> Iterator[Row]:
    few, many = (
        cases.event_records(bench.folder / "models", n) for n in ((2, 4) if bench.smoke else (20, 200))
    )
    base, outcome = (bench.against_truth(case, {"beta": "inf"}) for case in (few, many))
    yield costlier(f"Ten times the subjects: {many.label}", outcome, "20 subjects", base, 12, memory=True)
    yield within(f"Memory: {many.label}", outcome, None, 2)
    lengths = (
        {"baseline.warmup": 20, "baseline.draws": 20}
        if bench.smoke
        else {"baseline.warmup": 500, "baseline.draws": 1500}
    )
    for case, ours in ((few, base), (many, outcome)):
        yield faster(
            f"Inference: {case.label}", ours, "NUTS from the mode", bench.against_truth(case, NUTS | lengths)
        )


def mending(bench: Bench) -> Iterator[Row]:
    """The whole process, since each model that is tried must be compiled."""
    words = [
        IFT_RUN,
        "model=lotka3",
        f"T={20 if bench.smoke else 100}",
        "truth.alpha=0.005",
        "overwrite=true",
    ]
    outcomes = []
    for mend in ("false", "true"):
        with tempfile.TemporaryDirectory() as scratch:
            command, cache = (
                [*words, f"mend={mend}", f"out={scratch}/run"],
                {"IFT_CACHE": f"{scratch}/kernels"},
            )
            outcomes.append([run_timed(command, bench.limit, cache) for _ in range(2)])
    for label, plain, mended in zip(("empty", "warm"), *outcomes, strict=True):
        yield costlier(f"mend=true, {label} cache: lotka3, α = 0.005", mended, "the fit alone", plain, 10)
