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
import uuid
from collections.abc import Callable
from functools import cache
from pathlib import Path

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable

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


class KernelFiles:
    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def fetch(self, key: str, compile_as: Callable[[str], jax.stages.Compiled]) -> jax.stages.Compiled:
        """A file that is missing, damaged or unwritable only costs the time to compile."""
        path = self.folder / f"jit_ift-{hashlib.sha256(_surroundings() + key.encode()).hexdigest()}-cache"
        with contextlib.suppress(Exception):
            return _load(path)
        # A new name misses JAX's cache. A kernel that came from there would be saved without its code.
        kernel = compile_as(uuid.uuid4().hex)
        with contextlib.suppress(Exception):
            _save(path, kernel)
        return kernel


def _load(path: Path) -> jax.stages.Compiled:
    began, content = time.time(), path.read_bytes()
    if hashlib.sha256(content[_DIGEST:]).digest() != content[:_DIGEST]:
        raise ValueError(f"{path} is damaged")
    code, inputs, outputs = pickle.loads(content[_DIGEST:])
    kernel = serialize_executable.deserialize_and_load(
        code, inputs, outputs, execution_devices=jax.devices()[:1]
    )
    jax.monitoring.record_event_time_span("/jax/core/compile/ift_load", began, time.time())
    return kernel


def _save(path: Path, kernel: jax.stages.Compiled) -> None:
    payload = pickle.dumps(serialize_executable.serialize(kernel))
    with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
        whole = Path(scratch, "kernel")
        whole.write_bytes(hashlib.sha256(payload).digest() + payload)
        whole.replace(path)
