"""Mending each case, holding the result against its truth, and the table."""

import json
import subprocess
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import ift
from experiments.studies.dropped.problems import SYSTEMS, Case, case, plan
from experiments.studies.generated.study import kept
from experiments.studies.generated.workers import Record, run_groups
from ift.model.document import Entry
from ift.model.reader import declare_names

ALIKE = 0.99  # the cosine between two terms along the true path, from which they are equivalent


def stages(seed: int) -> Iterator[Record]:
    one = case(seed)
    result = ift.fit(one.model, one.data, mend=True)
    terms, last = (
        {term["state"]: term["term"] for term in result.summary["mend"]["terms"]},
        result.mended or result,
    )
    ranks = [np.mean(last.draws[name] < value) for name, value in SYSTEMS[one.name]["parameters"].items()]
    yield {
        "terms": terms,
        "found": one.dropped and result.mended is not None and equivalent(one, terms, last),
        "covered": [bool(0.05 <= rank <= 0.95) for rank in ranks],
        "status": last.status,
    }


def equivalent(one: Case, terms: dict[str, str], mended: ift.Result) -> bool:
    """Whether just the right equations were changed, each by a term that acts as the true one does."""
    missing, model = SYSTEMS[one.name]["missing"], mended.inputs.model
    assert model is not None
    names, values = declare_names(model.document)[0], np.median(mended.posterior.values[:, 0], axis=0)
    scope = model.scope(np, one.truth.times, one.truth.states.T, values, ())

    def along(text: Any) -> np.ndarray:
        return (
            names.formulas(names.expression(Entry(str(text), "term"))).in_numpy(scope)[0]
            + 0 * one.truth.times
        )

    pairs = ((along(terms[state]), along(text)) for state, text in missing.items())
    return set(terms) == set(missing) and all(
        a @ b > ALIKE * np.linalg.norm(a) * np.linalg.norm(b) for a, b in pairs
    )


def run(path: Path, seeds: list[int], workers: int, limit: float) -> None:
    left = sorted(set(seeds) - {record["seed"] for record in kept(path, seeds)})
    groups = [[seed for seed in left if plan(seed)[0] == name] for name in SYSTEMS]
    for number, record in enumerate(run_groups(stages, filter(None, groups), workers, limit), 1):
        with path.open("a") as file:
            print(json.dumps(record), file=file)
        print(f"[{number}/{len(left)}]", *plan(record["seed"]), json.dumps(record), flush=True)


def by_pysindy(python: str, seeds: list[int]) -> dict[int, bool]:
    """Whether it found the term, where every state is measured. `python` has it installed."""
    cases = {seed: case(seed) for seed in seeds if plan(seed)[1]}
    jobs = {
        seed: SYSTEMS[one.name] | {"data": one.data.to_dict("list")}
        for seed, one in cases.items()
        if set(SYSTEMS[one.name]["noise"]) == set(SYSTEMS[one.name]["equations"])
    }
    command = [python, str(Path(__file__).with_name("rival.py"))]
    done = subprocess.run(command, input=json.dumps(jobs), stdout=subprocess.PIPE, text=True, check=True)
    return {int(seed): found for seed, found in json.loads(done.stdout).items()}


def markdown(records: list[Record], rival: dict[int, bool]) -> str:
    def share(flags: list[bool]) -> str:
        return f"{sum(flags)} of {len(flags)}" if flags else ""

    lines = [
        "| System | Term found | By PySINDy | 90% intervals that then hold | False terms | No result |",
        "|---" * 6 + "|",
    ]
    for name in (*SYSTEMS, "All"):
        mine = [record for record in records if name in ("All", plan(record["seed"])[0])]
        dropped, right = (
            [record for record in mine if plan(record["seed"])[1] == kind] for kind in (True, False)
        )
        cells = (
            share([record.get("found", False) for record in dropped]),
            share([rival[record["seed"]] for record in dropped if record["seed"] in rival]),
            share([flag for record in dropped if record.get("terms") for flag in record["covered"]]),
            share([bool(record.get("terms")) for record in right]),
            str(sum("terms" not in record for record in mine)),
        )
        lines += [f"| {name} | {' | '.join(cells)} |"] * bool(mine)
    return "\n".join(lines) + "\n"
