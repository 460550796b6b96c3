"""When a run must end early: at its time limit, or at Ctrl-C."""

import math
import signal
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

ECHO_SECONDS = 0.1  # a wrapper such as `timeout` passes on a signal that its group has already had
UNWIND_SECONDS = 0.5  # for a second Ctrl-C to stop the run in good order, before it counts as stuck


class Stop:
    def __init__(self, max_seconds: float | None = None, started: float | None = None) -> None:
        self.started = time.perf_counter() if started is None else started
        self.deadline = self.started + (max_seconds or math.inf)
        self.interrupted = False

    def expired(self) -> bool:
        return self.interrupted or time.perf_counter() >= self.deadline


@contextmanager
def patient_ctrl_c(stop: Stop, on_first: Callable[[], None], on_stuck: Callable[[], None]) -> Iterator[None]:
    """The first Ctrl-C expires `stop`, and is raised when the block ends. The second is raised at once.

    Python runs a handler only between calls into compiled code, so a thread listens too. It calls `on_first`,
    and `on_stuck` if such a call holds up the second Ctrl-C.
    """
    in_main = threading.current_thread() is threading.main_thread()
    if not in_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield  # the signal is someone else's
        return
    handled: list[float] = []
    heard: list[float] = []
    first, ended = threading.Lock(), threading.Event()

    def pressed_again(times: list[float]) -> bool:
        stop.interrupted = True
        if first.acquire(blocking=False):
            on_first()
        return bool(times) and times[-1] - times[0] > ECHO_SECONDS

    def handle(*_: object) -> None:
        handled.append(time.monotonic())
        if pressed_again(handled) or pressed_again(heard):  # presses within one call reach here as one
            raise KeyboardInterrupt

    def hear() -> None:
        heard.append(time.monotonic())
        if pressed_again(heard) and not ended.wait(UNWIND_SECONDS):
            on_stuck()

    signal.signal(signal.SIGINT, handle)
    try:
        with _listening(hear):
            try:
                yield
            finally:
                ended.set()
    except Exception as error:
        if stop.interrupted:
            raise KeyboardInterrupt from error
        raise
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
    if stop.interrupted:
        raise KeyboardInterrupt


@contextmanager
def _listening(hear: Callable[[], None]) -> Iterator[None]:
    reader, writer = socket.socketpair()
    writer.setblocking(False)

    def listen() -> None:
        with reader:
            while received := reader.recv(1):
                if received[0] == signal.SIGINT:
                    hear()

    thread = threading.Thread(target=listen, daemon=True)
    thread.start()
    earlier = signal.set_wakeup_fd(writer.fileno())
    if earlier != -1:  # an event loop depends on it, so the handler alone must serve
        signal.set_wakeup_fd(earlier)
    try:
        yield
    finally:
        signal.set_wakeup_fd(earlier)
        writer.close()
        thread.join()
