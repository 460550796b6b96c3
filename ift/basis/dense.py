"""The bases whose functions all overlap: a Fourier series, and evenly spaced Gaussians."""

import numpy as np

from ift.arrays import Floats
from ift.errors import InputError
from ift.settings.basis import Basis

FOURIER_SIZE, FOURIER_PERIOD = 41, 2.0
RBF_SIZE, RBF_WIDTH_TIMES_SIZE = 100, 2.0


def dense_design(basis: Basis, s: Floats) -> tuple[Floats, Floats]:
    """Values and slopes d/ds of every function, unpinned, at s in [0, 1]: each (len(s), functions)."""
    if basis.name == "fourier":
        # Cosines and sines come in pairs, so an even size is rounded up.
        return fourier_design(s, (basis.size or FOURIER_SIZE) | 1, basis.period or FOURIER_PERIOD)
    if basis.name == "rbf":
        size = basis.size or RBF_SIZE
        return rbf_design(s, size, basis.width or RBF_WIDTH_TIMES_SIZE / size)
    raise InputError(f"basis: {basis.name!r} is not a dense basis; use fourier or rbf")


def fourier_design(s: Floats, size: int, period: float) -> tuple[Floats, Floats]:
    """Values and slopes of 1, cos ωs, sin ωs, cos 2ωs, ... with ω = 2π / period: each (len(s), size)."""
    index = np.arange(size)
    frequency = 2 * np.pi / period * ((index + 1) // 2)
    phase = np.outer(s, frequency)
    cosine, sine = np.cos(phase), np.sin(phase)
    is_sine = (index % 2 == 0) & (index > 0)
    return np.where(is_sine, sine, cosine), frequency * np.where(is_sine, cosine, -sine)


def rbf_design(s: Floats, size: int, width: float) -> tuple[Floats, Floats]:
    """Values and slopes of exp(−(s − centre)² / 2 width²): each (len(s), size)."""
    distance = np.subtract.outer(s, np.linspace(0.0, 1.0, size)) / width
    # Far tails are cut to zero: their products would be subnormal numbers, which are very slow.
    values = np.where(np.abs(distance) < 10, np.exp(-0.5 * np.minimum(distance**2, 100)), 0.0)
    return values, -distance / width * values
