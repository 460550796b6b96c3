"""Refining the knots, or the solver's tolerance, until the posterior stops moving."""

import numpy as np

from ift.arrays import Floats
from ift.inference.checks.tuning import CHECKS
from ift.inference.hooks import Progress
from ift.inference.marginals import Marginal

MOST_REFINEMENTS = 6  # each may double the cost of a draw
# Refining is given up, and undone, when so many steps fail to cut the error to this share. A path that
# wanders across a switch has an error that no knots remove.
PATIENCE, PROGRESS = 3, 0.75
DEAR = 0.1  # nominal seconds to score the checked draws, from which one vain step is enough


def few(x: Floats) -> Floats:
    return x[np.linspace(0, len(x) - 1, CHECKS.checked_draws).astype(int)]


def settled(marginal: Marginal, x: Floats, progress: Progress) -> Marginal:
    """Refined until the posterior around x stops moving. The same object if it needs, or allows, no more."""
    best, least, idle = marginal, np.inf, 0
    for count in range(MOST_REFINEMENTS + 1):
        if progress.expired():
            return marginal
        error = marginal.resolution_error(x)
        # An infinite error means that solves fail, which more knots may yet cure.
        if not error > max(PROGRESS * least, CHECKS.settled):
            best, least, idle = marginal, error, 0
        elif (idle := idle + 1) == PATIENCE or best.score(x).work.sum() > DEAR:
            break
        if least <= CHECKS.settled or count == MOST_REFINEMENTS or (finer := marginal.refined(x)) is None:
            break
        marginal = finer
    return best
