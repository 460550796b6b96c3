"""How engines report progress and keep checkpoints without touching a terminal or a file."""

from collections.abc import Callable, Mapping
from typing import Protocol

import numpy as np

# Takes the name of the stage and, where it is known, the fraction of it that is done.
Progress = Callable[[str, float | None], None]


def silent(stage: str, fraction: float | None) -> None:
    """A `Progress` that shows nothing."""


class Checkpoints(Protocol):
    """Keeps the latest state of one long optimisation."""

    def load(self) -> Mapping[str, np.ndarray] | None: ...

    def save(self, state: Mapping[str, np.ndarray]) -> None: ...
