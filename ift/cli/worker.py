"""Running a sweep's jobs in a child process, so that one killed for its memory takes no other with it."""

import json
import os
import sys
import threading
import time
from concurrent.futures import BrokenExecutor
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from ift.cli.job import FAILED, Outcome, run_job


@dataclass(frozen=True)
class Task:
    """What a launcher calls, in this process or on another machine."""

    options: list[dict[str, Any]]  # of each job

    def __call__(self, config: Any) -> Outcome:
        options = self.options[config.job]
        try:
            outcome = _child().submit(run_job, options).result()
        except BrokenExecutor:
            _child.cache_clear()
            outcome = Outcome(FAILED, "Its process was killed, perhaps for lack of memory.")
        except KeyboardInterrupt:
            _child().shutdown(kill_workers=True)
            raise
        print(
            f"[{config.job + 1}/{len(self.options)}] {Path(options['out']).name}: {outcome.word}",
            file=sys.stderr,
        )
        return outcome

    def outcome_on_disk(self, index: int, cause: str) -> Outcome:
        """What became of a job whose launcher gave no answer."""
        folder = Path(self.options[index]["out"])
        try:
            summary = json.loads((folder / "summary.json").read_bytes())
            seconds = json.loads((folder / "timing.json").read_bytes())["total"]
        except (OSError, ValueError, KeyError):
            return Outcome(FAILED, f"No result yet, and the launcher stopped: {cause}")
        return Outcome(0, " ".join(summary["warnings"]), summary, seconds)


@cache
def _child() -> Any:
    """It serves job after job, which therefore share their imports and their compiled kernels."""
    from joblib.externals.loky import ProcessPoolExecutor

    return ProcessPoolExecutor(1, initializer=_end_with, initargs=(os.getpid(),))


def _end_with(parent: int) -> None:
    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(FAILED)

    if sys.platform != "win32":
        threading.Thread(target=watch, daemon=True).start()
