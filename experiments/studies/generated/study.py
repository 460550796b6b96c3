"""Choosing the seeds, fitting those that are not yet done, and keeping each record as it comes."""

import json
from pathlib import Path

from experiments.studies.generated.problems import plan
from experiments.studies.generated.scoring import stages
from experiments.studies.generated.table import line
from experiments.studies.generated.workers import Record, run_groups


def chosen_seeds(first: int, count: int, families: list[str]) -> list[int]:
    """Families are picked out of the run of seeds, so that one family repeats its part of the whole study."""
    return [seed for seed in range(first, first + count) if not families or plan(seed).family in families]


def by_model(seeds: list[int]) -> list[list[int]]:
    groups: dict[tuple[str, str], list[int]] = {}
    for seed in seeds:
        groups.setdefault((plan(seed).family, plan(seed).priors), []).append(seed)
    return list(groups.values())


def kept(path: Path, seeds: list[int]) -> list[Record]:
    records = map(json.loads, path.read_text().splitlines() if path.exists() else ())
    return [record for record in records if record["seed"] in seeds]


def run(path: Path, seeds: list[int], workers: int, limit: float) -> None:
    left = sorted(set(seeds) - {record["seed"] for record in kept(path, seeds)})
    for number, record in enumerate(run_groups(stages, by_model(left), workers, limit), 1):
        record |= vars(plan(record["seed"]))
        with path.open("a") as file:
            print(json.dumps(record), file=file)
        print(f"[{number}/{len(left)}] {line(record)}", flush=True)
