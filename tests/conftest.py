"""Every test runs in float64, without implicit rank promotion, and apart from the user's kernel cache."""

import os
from pathlib import Path

import jax
import pytest

import ift.precision  # noqa: F401


def pytest_configure(config: pytest.Config) -> None:
    # The global setting reaches every thread, and the variable every subprocess.
    jax.config.update("jax_numpy_rank_promotion", "raise")
    os.environ["JAX_NUMPY_RANK_PROMOTION"] = "raise"
    os.environ.setdefault("IFT_CACHE", str(Path(config.rootpath, ".pytest_cache", "kernels")))


DECAY_MODEL = """\
parameters:
  k: lognormal(-1, 1)
states:
  x: {initial: "lognormal(2, 1)", scale: 10}
equations:
  x: -k * x
observations:
  y: normal(x, 0.2)
simulate:
  parameters: {k: 0.5}
  initial: {x: 10}
  times: {step: 0.5}
  T: 6
"""


@pytest.fixture(scope="session")
def decay_file(tmp_path_factory: pytest.TempPathFactory) -> Path:
    """The smallest useful model file. Tests that fit it share its compiled kernels."""
    path = tmp_path_factory.mktemp("model") / "decay.yaml"
    path.write_text(DECAY_MODEL)
    return path
