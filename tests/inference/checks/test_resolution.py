"""When refining goes on, and when it is given up."""

from dataclasses import dataclass, replace
from types import SimpleNamespace

import numpy as np
import pytest

from ift.inference.checks.resolution import DEAR, settled
from ift.inference.hooks import silent


@dataclass(frozen=True)
class Staircase:
    errors: tuple
    seconds: float
    level: int = 0

    def resolution_error(self, x):
        return self.errors[self.level]

    def refined(self, x):
        return replace(self, level=self.level + 1)

    def score(self, x):
        return SimpleNamespace(work=np.full(len(x), self.seconds / len(x)))


@pytest.mark.parametrize(
    ("errors", "seconds", "level"),
    [
        ((1.0, 0.4, 0.05), 2 * DEAR, 2),
        ((1.0, 0.4, 0.5, 0.05), DEAR / 2, 3),
        ((1.0, 0.4, 0.5, 0.05), 2 * DEAR, 1),
        ((1.0, 0.9, 1.1, 0.8, 0.05), DEAR / 2, 0),
    ],
)
def test_vain_steps_are_undone_and_fewer_are_tried_where_they_are_dear(errors, seconds, level):
    assert settled(Staircase(errors, seconds), np.zeros((16, 1)), silent).level == level
