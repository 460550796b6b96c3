"""Running jobs in worker processes that are killed at a time limit."""

import multiprocessing
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from multiprocessing.connection import Connection, wait
from typing import Any

Record = dict[str, Any]
Job = Callable[[int], Iterable[Record]]  # gives the parts of a seed's record, of which the last has a status

NO_RESULT = "no result"
START_LIMIT = 120.0  # seconds for a new process to import its libraries, which the job is not charged


def _serve(job: Job, seeds: list[int], pipe: Connection) -> None:
    for seed in seeds:
        pipe.send({})  # starts the clock
        try:
            for part in job(seed):
                pipe.send(part)
        except Exception as error:  # a crash is a result of the study too
            pipe.send({"status": NO_RESULT, "error": f"{type(error).__name__}: {error}"})


class _Worker:
    """One process, which takes its seeds in turn."""

    def __init__(self, job: Job, seeds: list[int], limit: float) -> None:
        context = multiprocessing.get_context("spawn")
        self.pipe, far_end = context.Pipe(duplex=False)
        self.process = context.Process(target=_serve, args=(job, seeds, far_end))
        self.process.start()
        far_end.close()
        self.seeds, self.limit, self.broken = deque(seeds), limit, False
        self.known: Record = {}
        self.began = time.monotonic()
        self.deadline = self.began + START_LIMIT

    def finished(self) -> Record | None:
        """The record of the present seed, if it has ended in any way."""
        try:
            while "status" not in self.known and self.pipe.poll():
                if part := self.pipe.recv():
                    self.known |= part
                else:
                    self.began = time.monotonic()
                    self.deadline = self.began + self.limit
        except EOFError:
            self.process.join()
            self._fail(error=f"the worker died with exit code {self.process.exitcode}")
        if "status" not in self.known and time.monotonic() >= self.deadline:
            self._fail(error=f"stopped at the limit of {self.limit:g} s", stopped=True)
        if "status" not in self.known:
            return None
        record = {"seed": self.seeds.popleft(), **self.known, "wall_seconds": time.monotonic() - self.began}
        self.known, self.deadline = {}, time.monotonic() + START_LIMIT
        return record

    def _fail(self, **why: Any) -> None:
        self.known |= {"status": NO_RESULT, **why}
        self.broken = True

    def close(self) -> None:
        self.process.kill()
        self.process.join()
        self.pipe.close()


def run_groups(job: Job, groups: Iterable[list[int]], workers: int, limit: float) -> Iterator[Record]:
    """Each seed's record as it ends. A group shares a process, and with it the compiled kernels."""
    waiting = deque(groups)
    busy: list[_Worker] = []
    try:
        while waiting or busy:
            while waiting and len(busy) < workers:
                busy.append(_Worker(job, waiting.popleft(), limit))
            wait([one.pipe for one in busy], max(0, min(one.deadline for one in busy) - time.monotonic()))
            for worker in list(busy):
                record = worker.finished()
                if worker.broken or not worker.seeds:
                    worker.close()
                    busy.remove(worker)
                    if worker.seeds:
                        waiting.appendleft(list(worker.seeds))
                if record:
                    yield record
    finally:
        for worker in busy:
            worker.close()
