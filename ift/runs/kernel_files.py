"""Compiled kernels on disk, found by name.

JAX's own cache is keyed on the traced program, so it saves compiling but not tracing, which takes longer than
most fits. A name cannot show that the code behind it has changed, so the key also covers all of ift's source.
"""

import contextlib
import hashlib
import os
import pickle
import platform
import tempfile
import time
from collections.abc import Callable
from functools import cache
from pathlib import Path

import jax
import jaxlib
import numpy as np
from jax._src.config import persistent_cache_min_compile_time_secs
from jax.experimental import serialize_executable
from jax.stages import Compiled

_DIGEST = hashlib.sha256().digest_size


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


def fetch(folder: Path, key: str, examples: tuple, build: Callable[[str], Compiled]) -> Compiled:
    """A file that is missing, damaged, unwritable or for other arguments only costs the time to compile."""
    effort = sorted(item for item in jax.config.values.items() if "optimization" in item[0])
    path = folder / f"jit_ift-{hashlib.sha256(_surroundings() + f'{key}{effort}'.encode()).hexdigest()}-cache"
    with contextlib.suppress(Exception):
        kernel = _load(path)
        pairs = zip(
            jax.tree.leaves(kernel.args_info), map(jax.typeof, jax.tree.leaves(examples)), strict=True
        )
        if all((has.shape, has.dtype) == (wanted.shape, wanted.dtype) for has, wanted in pairs):
            return kernel
    # No program of this name enters JAX's cache. One that came from there would be saved without its code.
    with persistent_cache_min_compile_time_secs(float("inf")):
        kernel = build("stored")
    with contextlib.suppress(Exception):
        _save(path, kernel)
    return kernel


def _load(path: Path) -> Compiled:
    began, content = time.time(), path.read_bytes()
    if hashlib.sha256(content[_DIGEST:]).digest() != content[:_DIGEST]:
        raise ValueError(f"{path} is damaged")
    code, inputs, outputs = pickle.loads(content[_DIGEST:])
    kernel = serialize_executable.deserialize_and_load(
        code, inputs, outputs, execution_devices=jax.devices()[:1]
    )
    jax.monitoring.record_event_time_span("/jax/core/compile/ift_load", began, time.time())
    return kernel


def _save(path: Path, kernel: Compiled) -> None:
    payload = pickle.dumps(serialize_executable.serialize(kernel))
    with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
        whole = Path(scratch, "kernel")
        whole.write_bytes(hashlib.sha256(payload).digest() + payload)
        whole.replace(path)
