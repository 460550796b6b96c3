"""Finding the modes of the posterior."""

from typing import Protocol

import numpy as np

from ift.inference.hooks import Progress
from ift.inference.search.modes import Found


class ModeFinder(Protocol):
    def find(self, rng: np.random.Generator, progress: Progress) -> Found:
        """Raises InferenceError if no start has a finite density."""
