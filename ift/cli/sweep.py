"""`ift-run -m`: one run for each combination of values, started by one of Hydra's launchers."""

import itertools
import re
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.core.plugins import Plugins
from hydra.types import HydraContext

from ift.cli.arguments import SOURCES, Arguments
from ift.cli.composing import MOST_RUNS, as_bad_input, composed, options_of, swept_values
from ift.cli.job import BAD_INPUT, FAILED, Outcome, checked
from ift.cli.sweep_table import TABLE, check_table_is_ours, finish_table
from ift.cli.worker import Task
from ift.errors import InputError
from ift.runs.folder import new_folder, writing_to


@dataclass(frozen=True)
class Job:
    name: str  # of its folder
    swept: Mapping[str, str]
    options: dict[str, Any]
    refusal: str | None  # why its settings cannot run


def sweep(arguments: Arguments) -> int:
    jobs = _jobs(arguments)
    if all(job.refusal for job in jobs):
        raise InputError(str(jobs[0].refusal))
    if "show" in arguments.flags:
        print("\n".join(job.name + (f": {job.refusal}" if job.refusal else "") for job in jobs))
        return 0
    composed({}, arguments.hydra)  # refuses a mistyped launcher before a folder is made
    out = arguments.out or jobs[0].options.get("out")
    folder = new_folder(Path("outputs"), "sweep") if out is None else Path(out).expanduser()
    with writing_to(folder):
        folder.mkdir(parents=True, exist_ok=True)
    check_table_is_ours(folder)

    runnable = [job for job in jobs if job.refusal is None]
    print(f"Starting {len(runnable)} of {len(jobs)} runs in {folder}", file=sys.stderr)
    launched = iter(_launch(runnable, folder.absolute(), arguments))
    outcomes = [Outcome(BAD_INPUT, job.refusal) if job.refusal else next(launched) for job in jobs]
    statuses = {outcome.exit_status for outcome in outcomes}
    # When nothing could start, the table of an earlier sweep in this folder is still true.
    keep_earlier = statuses == {BAD_INPUT} and (folder / TABLE).exists()
    runs = [(job.name, job.swept, outcome) for job, outcome in zip(jobs, outcomes, strict=True)]
    print(finish_table(runs, None if keep_earlier else folder))
    return FAILED if FAILED in statuses else max(statuses)


def _jobs(arguments: Arguments) -> list[Job]:
    presets = (
        swept_values("experiment", arguments.values["experiment"]) if "experiment" in arguments.values else []
    )
    combinations = []
    for preset in [{"experiment": name} for name in presets] or [{}]:
        params = composed(preset, arguments.hydra).hydra.sweeper.get("params") or {}
        typed = {str(key).lstrip("+"): str(text) for key, text in params.items()} | arguments.values | preset
        lists = {key: swept_values(key, text) for key, text in typed.items()}
        swept = [key for key in lists if len(lists[key]) > 1 or (key == "experiment" and len(presets) > 1)]
        for picked in itertools.product(*lists.values()):
            combinations.append((dict(zip(lists, picked, strict=True)), swept))
            if len(combinations) > MOST_RUNS:
                raise InputError(f"A sweep may have at most {MOST_RUNS:,} runs.")
    jobs: list[Job] = []
    taken: set[str] = set()
    for values, swept in combinations:
        options, refusal = options_of(composed(values), values), None
        try:
            checked(options | {"out": "."})
        except InputError as error:
            refusal = str(error)
        shown = {key: values[key] for key in swept}
        jobs.append(Job(_folder_name(shown, taken), shown, options, refusal))
    return jobs


def _folder_name(swept: Mapping[str, str], taken: set[str]) -> str:
    words = (f"{key}={Path(text).stem if key in SOURCES else text}" for key, text in swept.items())
    stem = re.sub(r"[^\w=,.+-]", "_", ",".join(words))[:120] or "run"
    name = next(
        n for i in itertools.count(1) if (n := stem if i == 1 else f"{stem}_{i}").lower() not in taken
    )
    taken.add(name.lower())
    return name


def _launch(jobs: Sequence[Job], folder: Path, arguments: Arguments) -> list[Outcome]:
    """Each job is already composed, so the launcher is given only its number."""
    from hydra._internal.callbacks import Callbacks

    place = QuotedString(str(folder).replace("${", "\\${"), Quote.single).with_quotes()
    chosen = arguments.values.get("experiment", ",")
    preset = {} if "," in chosen else {"experiment": chosen}
    config = composed(preset, [*arguments.hydra, f"hydra.sweep.dir={place}"])
    task = Task([job.options | {"out": str(folder / job.name)} for job in jobs])
    context = HydraContext(config_loader=GlobalHydra.instance().config_loader(), callbacks=Callbacks(config))
    with as_bad_input():
        launcher = Plugins.instance().instantiate_launcher(context, task, config)
    try:
        returned = launcher.launch([[f"+job={index}"] for index in range(len(jobs))], initial_job_idx=0)
        return [one.return_value for one in returned]
    except Exception as error:  # a scheduler's errors are of many types
        cause = str(error).strip().partition("\n")[0]
        return [task.outcome_on_disk(index, cause) for index in range(len(jobs))]
