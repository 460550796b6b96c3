import os
import subprocess
import sys
import time

import jax
import numpy as np

from ift.runs.compiling import cache_folder, covered, prune, timed

SCRIPT = (
    "from ift.runs.compiling import use_cache; use_cache(); import jax; print(jax.jit(lambda x: 2 * x)(3.0))"
)


def doubled(cache):
    environment = os.environ | {"IFT_CACHE": str(cache)}
    done = subprocess.run([sys.executable, "-c", SCRIPT], env=environment, capture_output=True, text=True)
    return done.stdout, done.stderr


def test_a_half_written_entry_is_compiled_again_in_silence(tmp_path):
    assert doubled(tmp_path) == ("6.0\n", "")
    (entry,) = tmp_path.glob("jit_*")
    entry.write_bytes(entry.read_bytes()[:50])
    assert doubled(tmp_path) == ("6.0\n", "")


def test_a_cache_that_cannot_be_written_is_done_without(tmp_path):
    (tmp_path / "file").touch()
    assert doubled(tmp_path / "file" / "cache") == ("6.0\n", "")


def test_the_cache_can_be_switched_off(monkeypatch):
    monkeypatch.setenv("IFT_CACHE", "off")
    assert cache_folder() is None


def test_pruning_drops_old_and_empty_kernels_and_nothing_else(tmp_path):
    names = [f"jit_f-{letter * 64}-cache" for letter in "abc"] + ["notes-cache"]
    for age, (name, size) in enumerate(zip(names, (0, 60, 60, 500), strict=True)):
        (tmp_path / name).write_bytes(b"x" * size)
        os.utime(tmp_path / name, (1000 - age, 1000 - age))
    prune(tmp_path, limit=100)
    assert {path.name for path in tmp_path.iterdir()} == {".pruned", names[1], "notes-cache"}


def test_overlapping_spans_count_once():
    assert covered([(5, 6), (0, 3), (1, 2), (2, 4)]) == 5


def test_tracing_counts_as_compiling_and_only_once():
    inner = jax.jit(lambda x: (time.sleep(0.05), x + 1)[1])
    outer, first, second = jax.jit(lambda x: 2 * inner(x)), {}, {}
    for timing in (first, second):
        with timed(timing, "inference"):
            outer(np.ones(2))
            time.sleep(0.02)
    assert first["compile"] >= 0.05 and first["inference"] >= 0.015
    assert second["compile"] == 0
