"""Refining the knots, or the solver's tolerance, until the posterior stops moving."""

import numpy as np

from ift.arrays import Floats
from ift.inference.checks.tuning import CHECKS
from ift.inference.hooks import Progress
from ift.inference.marginals import Marginal

MOST_REFINEMENTS = 6  # each may double the cost of a draw


def few(x: Floats) -> Floats:
    return x[np.linspace(0, len(x) - 1, CHECKS.checked_draws).astype(int)]


def settled(marginal: Marginal, x: Floats, progress: Progress) -> Marginal:
    """Refined until the posterior around x stops moving. The same object if it needs, or allows, no more."""
    for _ in range(MOST_REFINEMENTS):
        if progress.expired() or marginal.resolution_error(x) <= CHECKS.settled:
            break
        if (finer := marginal.refined(x)) is None:
            break
        marginal = finer
    return marginal
