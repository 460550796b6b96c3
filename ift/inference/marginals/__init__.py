"""The posterior of the unknowns and β, with the path integrated out."""

from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from ift.arrays import Floats, Ints
from ift.inference.marginals.coordinates import Coordinates
from ift.inference.marginals.tuning import MARGINAL
from ift.inference.posterior import Discrepancy
from ift.inference.sampling import Draws, Scores, Target


class Realisation(NamedTuple):
    values: Floats  # (draws, experiments, unknowns)
    paths: list[Floats]  # for each experiment, (chosen draws, times, states); NaN where a solve failed
    discrepancy: tuple[Discrepancy, ...] = ()
    left_out: list[Floats] | None = None  # as in `Paths`, if the path can be integrated out of them


class Marginal(Target, Protocol):
    @property
    def coordinates(self) -> Coordinates: ...

    @property
    def affordable_paths(self) -> int:
        """How many it can draw in a small part of a fit's time."""

    def resolution_error(self, x: Floats) -> float:
        """By how many sd a mean of the posterior that `x` is drawn from could move under refinement."""

    def refined(self, x: Floats) -> Self | None:
        """A finer version of itself, if there can be one."""

    def realise(
        self, draws: Draws, chosen: Ints, times: list[Floats], rng: np.random.Generator
    ) -> Realisation:
        """Every draw's values, and paths for the `chosen` ones."""

    def diagnostics(self, x: Floats, rng: np.random.Generator) -> dict[str, Any]:
        """What it can tell of its own approximations, given a few draws."""


def sound_totals(scores: Scores) -> Floats:
    """NaN also where a solve stalled far below the rest. Such failures have a diagnostic of their own."""
    top = np.nanmax(scores.total, initial=-np.inf)
    return np.where(scores.unsure & (scores.total < top - MARGINAL.hopeless), np.nan, scores.total)


def movement(marginal: Target, finer: Target, x: Floats) -> float:
    """The sd of the change in log density. To first order it bounds the shift of any mean, in its own sd."""
    change = sound_totals(finer.score(x)) - sound_totals(marginal.score(x))
    return float(np.std(change[np.isfinite(change)])) if np.isfinite(change).mean() > 0.5 else np.inf
