"""The truncated Fourier series."""

import numpy as np

from ift.arrays import Floats

DEFAULT_SIZE = 41
DEFAULT_PERIOD = 2.0


def fourier_design(s: Floats, size: int, period: float) -> tuple[Floats, Floats]:
    """Values and slopes of 1, cos ωs, sin ωs, cos 2ωs, ... with ω = 2π / period: each (len(s), size)."""
    index = np.arange(size)
    frequency = 2 * np.pi / period * ((index + 1) // 2)
    phase = np.outer(s, frequency)
    cosine, sine = np.cos(phase), np.sin(phase)
    is_sine = (index % 2 == 0) & (index > 0)
    return np.where(is_sine, sine, cosine), frequency * np.where(is_sine, cosine, -sine)
