"""The on-disk cache of compiled kernels, and the clock that tells compiling from computing.

JAX's own cache saves compiling but not tracing, which takes longer than most fits, so ift's kernels are found
by name. A name cannot show that the code behind it has changed, so the key also covers all of ift's source.
"""

import contextlib
import hashlib
import os
import pickle
import platform
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path

import jax
import jaxlib
import numpy as np
import platformdirs
from jax._src.config import persistent_cache_min_compile_time_secs as least_seconds
from jax.experimental.compilation_cache import compilation_cache
from jax.experimental.serialize_executable import deserialize_and_load, serialize

from ift.inference.numerics.compiled import Compiled

CACHE_BYTES = 2**30
_DAY = 86_400
_DIGEST = hashlib.sha256().digest_size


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
            undo.callback(_direct, None, least_seconds.value)
            _direct(folder, 0)
        yield


def _direct(folder: Path | None, seconds: float) -> None:
    jax.config.update("jax_compilation_cache_dir", folder and str(folder))
    jax.config.update(least_seconds.name, seconds)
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


@cache
def _surroundings() -> bytes:
    """All that a kernel depends on besides its name: the source, the compiler and the processor."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    processor = (platform.node(), platform.machine(), np.show_config(mode="dicts").get("SIMD Extensions"))
    compiler = (jax.__version__, jaxlib.__version__, platform.python_version(), os.environ.get("XLA_FLAGS"))
    digest.update(repr((processor, compiler, jax.default_backend())).encode())
    return digest.digest()


def fetch(folder: Path, key: str, examples: tuple, build: Callable) -> jax.stages.Compiled:
    """A file that is missing, damaged, unwritable or for other arguments only costs the time to compile."""
    effort = sorted(item for item in jax.config.values.items() if "optimization" in item[0])
    path = folder / f"jit_ift-{hashlib.sha256(_surroundings() + f'{key}{effort}'.encode()).hexdigest()}-cache"
    with contextlib.suppress(Exception):
        kernel = _load(path)
        has, wanted = jax.tree.leaves(kernel.args_info), map(jax.typeof, jax.tree.leaves(examples))
        if [(a.shape, a.dtype) for a in has] == [(a.shape, a.dtype) for a in wanted]:
            return kernel
    # No program of this name enters JAX's cache. One that came from there would be saved without its code.
    with least_seconds(float("inf")):
        kernel = build("stored")
    with contextlib.suppress(Exception):
        _save(path, kernel)
    return kernel


def _load(path: Path) -> jax.stages.Compiled:
    began, content = time.time(), path.read_bytes()
    if hashlib.sha256(content[_DIGEST:]).digest() != content[:_DIGEST]:
        raise ValueError(f"{path} is damaged")
    code, inputs, outputs = pickle.loads(content[_DIGEST:])
    kernel = deserialize_and_load(code, inputs, outputs, execution_devices=jax.devices()[:1])
    jax.monitoring.record_event_time_span("/jax/core/compile/ift_load", began, time.time())
    return kernel


def _save(path: Path, kernel: jax.stages.Compiled) -> None:
    payload = pickle.dumps(serialize(kernel))
    with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
        whole = Path(scratch, "kernel")
        whole.write_bytes(hashlib.sha256(payload).digest() + payload)
        whole.replace(path)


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
    timing[key] = elapsed - compiling


def covered(spans: list[tuple[float, float]]) -> float:
    """The length of their union. Traces nest and threads overlap, so a sum would count time twice."""
    total, reached = 0.0, -float("inf")
    for start, end in sorted(spans):
        total += max(0.0, end - max(start, reached))
        reached = max(reached, end)
    return total
