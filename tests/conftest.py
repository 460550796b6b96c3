"""Every test runs in float64 and keeps its compiled kernels out of the user's cache folder."""

import os
from pathlib import Path

import pytest

import ift.precision  # noqa: F401


def pytest_configure(config: pytest.Config) -> None:
    os.environ.setdefault("IFT_CACHE", str(Path(config.rootpath, ".pytest_cache", "kernels")))
