import os
import subprocess
import sys
import time

import jax
import numpy as np
import yaml

from ift.model.reader import read_model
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


KERNEL = """
import sys, jax.numpy as jnp, numpy as np
from ift.inference.numerics.compiled import Compiled, floats
from ift.runs.compiling import use_cache
use_cache()
def function(x):
    print("traced", end=" ")
    return jnp.exp(x + 1) * float(sys.argv[1])
print(round(float(Compiled(("test", sys.argv[1]), function, floats(3))(np.full(3, -1.0))[0])))
"""


def test_stored_kernels_spare_tracing_and_survive_damage(tmp_path):
    def run(factor):
        environment = os.environ | {"IFT_CACHE": str(tmp_path)}
        command = [sys.executable, "-c", KERNEL, factor]
        done = subprocess.run(command, env=environment, capture_output=True, text=True)
        return done.stdout.strip() + done.stderr

    assert run("2") == "traced 2"
    (entry,) = tmp_path.glob("jit_ift-*")
    entry.write_bytes(entry.read_bytes()[:-9])
    assert [run("2"), run("2"), run("3")] == ["traced 2", "2", "traced 3"]


def test_models_that_compute_differently_have_different_signatures(decay_file):
    source = yaml.safe_load(decay_file.read_text())
    changes = [
        {},
        {"equations": {"x": "-k * x * (1 + 1e-15)"}},
        {"parameters": {"k": "lognormal(-1, 2)"}},
        {"parameters": {"k": {"prior": "lognormal(-1, 1)", "upper": 9}}},
        {"states": {"x": {"initial": "lognormal(2, 1)", "log": True}}},
        {"observations": {"y": "laplace(x, 0.2)"}},
        {"doses": {"x": "amount"}},
    ]
    del source["simulate"]
    assert len({read_model(source | change).signature for change in changes}) == len(changes)
    assert read_model(source).signature == read_model(source).signature
    assert "0x" not in read_model(source).signature
    assert read_model(source | {"equations": lambda t, x, p: -p["k"] * x}).signature is None
