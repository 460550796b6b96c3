"""Running a sweep's jobs in a child process, so that one killed for its memory takes no other with it."""

import json
import os
import signal
import sys
import threading
import time
from concurrent.futures import BrokenExecutor, Future
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from ift.cli.job import FAILED, Outcome, run_job

HEARTBEAT_SECONDS = 8.0  # so that a sweep is never silent for 10 s


@dataclass(frozen=True)
class Task:
    """What a launcher calls, in this process or on another machine."""

    options: list[dict[str, Any]]  # of each job
    own_process: bool = False  # each job has one, and a scheduler's signals would kill a child of it

    def label(self, index: int) -> str:
        return f"[{index + 1}/{len(self.options)}] {Path(self.options[index]['out']).name}"

    def __call__(self, config: Any) -> Outcome:
        options, label = self.options[config.job], self.label(config.job)
        if self.own_process:
            return run_job(options, talk=True)
        try:
            outcome = _run_in_child(options, label)
        except BrokenExecutor:
            _child.cache_clear()
            outcome = Outcome(FAILED, "Its process was killed, perhaps for lack of memory.")
        except KeyboardInterrupt:
            _child().shutdown(kill_workers=True)
            raise
        print(f"{label}: {outcome.word}", file=sys.stderr)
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


def _run_in_child(options: dict[str, Any], label: str) -> Outcome:
    started = time.monotonic()

    def awaited(running: Future[Outcome]) -> Outcome:
        while True:
            with suppress(TimeoutError):
                return running.result(HEARTBEAT_SECONDS)
            print(f"{label}: running for {time.monotonic() - started:.0f} s", file=sys.stderr)

    child = _child().submit(os.getpid).result()
    running = _child().submit(run_job, options)
    try:
        return awaited(running)
    except KeyboardInterrupt:
        if not running.done():  # let it write its best result; a second Ctrl-C ends the wait
            with suppress(BrokenExecutor, ProcessLookupError):
                if sys.platform != "win32":  # there, the console has told it already
                    os.kill(child, signal.SIGINT)
                awaited(running)
        raise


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
