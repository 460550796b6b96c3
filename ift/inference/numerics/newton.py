"""The one damped Newton loop, for a batch of independent problems.

It owns the iterations, the best points and what happens at a point with no finite energy. A step that raises
the energy may be followed by a few more before it is judged: the watchdog of Chamberlain and others (1982).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ift.arrays import Bools, Floats, Ints

ROUNDING = 1e-12  # a relative rise in energy that is no rise


class Quadratic(NamedTuple):
    """A problem's local model at the trial points of some rows."""

    energy: Floats
    # Told which trials are the best so far and which are watched, it gives the steps and the rows that stop.
    advance: Callable[[Bools, Bools], tuple[Floats, Bools]]
    floor: Floats | float = np.inf  # a trial is watched only if it promises an energy below the best


def minimise(
    model: Callable[[Ints, Floats], Quadratic],
    x: Floats,
    iterations: int,
    watch: int = 0,
    retreat: float = 0.5,
) -> Floats:
    """The best point of each row. A refused step is tried again, cut to the share `retreat` of its length."""
    best, trial, step = x.copy(), x.copy(), np.zeros_like(x)
    least, watched, rows = np.full(len(x), np.inf), np.zeros(len(x), int), np.arange(len(x))
    for _ in range(iterations):
        here = trial[rows]
        local, finite = model(rows, here), np.isfinite(least[rows])
        better = np.isfinite(local.energy) & (local.energy <= least[rows] + ROUNDING * np.abs(least[rows]))
        watching = ~better & finite & (watched[rows] < watch) & (local.floor < least[rows])
        move, stop = local.advance(better, watching)
        moved, refused = rows[better], rows[~better & ~watching]
        best[moved], least[moved], step[moved] = here[better], local.energy[better], move[better]
        step[refused] *= retreat
        trial[rows] = here + move
        trial[refused] = best[refused] + (step[refused] if retreat else 0.0)
        watched[rows] = np.where(better, 0, np.where(watching, watched[rows] + 1, watch))
        if not len(rows := rows[~stop & (finite | better)]):
            break
    return best
