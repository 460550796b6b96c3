"""The inner solve's thresholds."""

from dataclasses import dataclass


@dataclass(frozen=True)
class InnerTuning:
    tolerance: float = 0.01  # nats still to be gained in an experiment; far below a weight's own scatter
    banded_steps, lane_steps = 40, 15  # a draw that is slow in the lanes holds up all the others
    watched_steps: int = 4  # Newton's method for the ODE needs no more when it is near
    most_coefficients: int = 24  # in an element; beyond this LAPACK's elimination is the quicker
    most_gains: float = 4e7  # numbers kept between the passes of the recursion
    hopeless, patience = 100.0, 3  # nats below the best draw, and steps after which that ends a solve
    worthwhile_lanes: int = 6  # fewer draws than this cost less in the banded solver
    small_step, longest_step = 1e-2, 1.5  # in scaled units: nearly linear, and nowhere near it


INNER = InnerTuning()
