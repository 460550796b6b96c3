"""Gaussian radial functions with evenly spaced centres."""

import numpy as np

from ift.arrays import Floats

DEFAULT_SIZE = 100
DEFAULT_WIDTH_TIMES_SIZE = 2.0


def rbf_design(s: Floats, size: int, width: float) -> tuple[Floats, Floats]:
    """Values and slopes of exp(−(s − centre)² / 2 width²): each (len(s), size)."""
    distance = np.subtract.outer(s, np.linspace(0.0, 1.0, size)) / width
    # Far tails are cut to zero: their products would be subnormal numbers, which are very slow.
    values = np.where(np.abs(distance) < 10, np.exp(-0.5 * np.minimum(distance**2, 100)), 0.0)
    return values, -distance / width * values
