"""The suite's own setting of JAX must hold wherever the package computes."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax.numpy as jnp
import pytest


def test_rank_promotion_is_refused_in_threads_and_subprocesses():
    with ThreadPoolExecutor(1) as pool, pytest.raises(ValueError, match="rank_promotion"):
        pool.submit(jnp.add, jnp.ones((2, 2)), jnp.ones(2)).result()
    script = "import jax; print(jax.config.jax_numpy_rank_promotion)"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "raise"
