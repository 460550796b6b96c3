"""Run the batches on all cores, keeping each fit's score so that an interrupted run can go on."""

import argparse
import json
import math
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path

from experiments.studies.designs import BATCHES
from experiments.studies.scoring import score
from experiments.studies.table import Scores, markdown


def saved(path: Path) -> Scores:
    return [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.studies", description=__doc__)
    parser.add_argument("only", nargs="?", default=",".join(BATCHES), help="batches, separated by commas")
    parser.add_argument("--share", type=float, default=1.0, help="of each batch's data sets")
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    parser.add_argument("--out", type=Path, default=Path("outputs/studies"))
    arguments = parser.parse_args()
    names = [name for name in arguments.only.split(",") if name != "none"]
    if unknown := set(names) - set(BATCHES):
        parser.error(f"no batch named {', '.join(sorted(unknown))}; there are {', '.join(BATCHES)}")
    arguments.out.mkdir(parents=True, exist_ok=True)
    files = {name: arguments.out / f"{name}.jsonl" for name in BATCHES}
    pool = ProcessPoolExecutor(arguments.workers, multiprocessing.get_context("spawn"))
    try:
        jobs = {}
        for name in names:
            seeds = set(range(math.ceil(arguments.share * BATCHES[name].count)))
            for seed in sorted(seeds - {one["seed"] for one in saved(files[name])}):
                jobs[pool.submit(score, BATCHES[name], seed)] = name
        for number, job in enumerate(as_completed(jobs), 1):
            with files[jobs[job]].open("a") as file:
                print(json.dumps(job.result()), file=file)
            print(f"{number} of {len(jobs)} fits", end="\r", flush=True)
    finally:
        pool.shutdown(cancel_futures=True)  # an error must not wait for every other fit
    table = markdown({name: saved(path) for name, path in files.items() if path.exists()})
    (arguments.out / "table.md").write_text(table)
    print("\n" + table)


if __name__ == "__main__":
    main()
