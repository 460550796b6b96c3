"""The inner solve's thresholds."""

from dataclasses import dataclass


@dataclass(frozen=True)
class InnerTuning:
    tolerance: float = 0.01  # nats still to be gained in an experiment; far below a weight's own scatter
    stalled_gain: float = 1.0  # nats still promised at the end, beyond which an integral is in doubt
    largest_gain: float = 1e8  # nats; the rounding of a larger one would show in the integral
    most_steps: int = 30  # few draws need ten; this bounds the cost of the others
    watched_steps: int = 4  # Newton's method for the ODE needs no more when it is near
    plain_steps: int = 2  # most solves end within these, and mixing would only disturb them
    most_extrapolation: float = 5.0  # of a step; enough for steps that fall short by five sixths
    retreat, most_refusals = 0.3, 5  # so a step is given up at about a hundredth of its length
    patience: int = 3  # steps before a draw far below the posterior is given up
    credible_step: float = 0.5  # in scaled units; after a longer one, a promise may be millions of nats out
    credible_gain: float = 20.0  # nats of the data's misfit that a step may be trusted to remove, unseen
    small_step, longest_step = 1e-2, 1.5  # in scaled units: nearly linear, and nowhere near it
    most_coefficients: int = 24  # in an element; beyond this LAPACK's elimination is the quicker
    most_gains: float = 4e7  # numbers kept between the passes of the recursion
    worthwhile_lanes: int = 6  # fewer draws cost less in LAPACK
    most_stiffness: float = 1e11  # 2β over an element's width, beyond which LAPACK would round the data off


INNER = InnerTuning()
