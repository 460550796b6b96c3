"""The on-disk cache of compiled kernels, and the clock that tells compiling from computing."""

import contextlib
import os
import tempfile
import time
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import jax
import platformdirs
from jax.experimental.compilation_cache import compilation_cache

from ift.inference.numerics.compiled import Compiled
from ift.runs.kernel_files import fetch

CACHE_BYTES = 2**30
_DAY = 86_400
_LEAST_SECONDS = "jax_persistent_cache_min_compile_time_secs"


def cache_folder() -> Path | None:
    """None if the cache is off or cannot be written."""
    chosen = os.environ.get("IFT_CACHE", "")
    if chosen.lower() in ("off", "0", "false", "none"):
        return None
    folder = Path(chosen).expanduser() if chosen else platformdirs.user_cache_path("ift") / "kernels"
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return None
    return folder.resolve()


@contextlib.contextmanager
def kernel_cache() -> Iterator[None]:
    """Keep what is compiled meanwhile, unless the user has set up JAX's own cache."""
    # A job may read an entry that another is still writing. JAX then warns, and compiles it again.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache entry")
    with contextlib.ExitStack() as undo:
        if not jax.config.values["jax_compilation_cache_dir"] and (folder := cache_folder()):
            with contextlib.suppress(OSError):  # another job may be pruning too
                prune(folder)
            undo.callback(_direct, None, jax.config.values[_LEAST_SECONDS])
            _direct(folder, 0)
        yield


def _direct(folder: Path | None, least_seconds: float) -> None:
    jax.config.update("jax_compilation_cache_dir", folder and str(folder))
    jax.config.update(_LEAST_SECONDS, least_seconds)
    compilation_cache.reset_cache()  # JAX decides only once whether it has a cache
    Compiled.store = partial(fetch, folder) if folder else None


def prune(folder: Path, limit: int = CACHE_BYTES) -> None:
    """Once a day, drop the oldest entries beyond the limit, and any that a kill left empty."""
    stamp = folder / ".pruned"
    if stamp.exists() and time.time() - stamp.stat().st_mtime < _DAY:
        return
    stamp.touch()
    entries = [(path.stat(), path) for path in folder.glob(f"jit_*-{'[0-9a-f]' * 64}-cache")]
    for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        limit -= status.st_size
        if limit < 0 or status.st_size == 0:
            path.unlink(missing_ok=True)


@contextlib.contextmanager
def timed(timing: dict[str, float], key: str) -> Iterator[None]:
    """Add the time spent tracing, lowering and compiling to timing["compile"], and the rest to `key`."""
    spans: list[tuple[float, float]] = []

    def listen(event: str, start_time: float, end_time: float, **_: str | int) -> None:
        if event.startswith("/jax/core/compile/"):
            spans.append((start_time, end_time))

    jax.monitoring.register_event_time_span_listener(listen)
    started = time.perf_counter()
    try:
        yield
    finally:
        elapsed = time.perf_counter() - started
        jax.monitoring.unregister_event_time_span_listener(listen)
    compiling = min(covered(spans), elapsed)
    timing["compile"] = timing.get("compile", 0.0) + compiling
    timing[key] = timing.get(key, 0.0) + elapsed - compiling


def covered(spans: list[tuple[float, float]]) -> float:
    """The length of their union. Traces nest and threads overlap, so a sum would count time twice."""
    total, reached = 0.0, -float("inf")
    for start, end in sorted(spans):
        total += max(0.0, end - max(start, reached))
        reached = max(reached, end)
    return total
