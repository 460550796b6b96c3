"""The marginals' thresholds."""

from dataclasses import dataclass


@dataclass(frozen=True)
class MarginalTuning:
    beta_width: float = 0.2  # of the coordinate of β, as a first guess
    most_peaks: int = 6  # each costs a climb, and a proposal has no more components
    most_anchors: int = 24  # each holds a path for every coordinate
    anchor_spacing: float = 0.7  # standard deviations within which an anchor's linear response serves
    batch_numbers: float = 3e5  # in the bands of one batch of solves, to stay in the processor's cache
    # Nominal seconds on two cores: for a number in an element's matrix, and for a state in a solver's step.
    number_seconds, state_seconds = 3.5e-9, 1.5e-8
    element_numbers: int = 100  # that cost as much as an element's equations and its rows
    call_elements: int = 15  # elements, or steps of the solver, that cost as much as calling it
    grouped_batch: int = 64  # chains; fewer would leave a core idle, and each must forget where it began
    most_dense: int = 40  # coordinates; up to here, a proposal can cover rival modes of several experiments
    restart_tolerance, restart_steps = 1e-4, 10  # of the solver, and its steps an element, for a mere start
    polishing_steps: int = 3  # of a solved path; near a pole, thousands of nats of residual are gone in two
    seen_when_blurred: float = 0.5  # of Laplace's error at a switch, on few knots; by a particle filter
    hopeless: float = 50.0  # nats below an anchor, at which a solve is not worth finishing
    nudge: float = 1e-3  # sd: small enough to be linear, and large enough to outlast a determinant's rounding
    trusted_steps: tuple[float, ...] = (0.1, 0.03, 0.01, 0.003)  # in scaled units, the boldest first
    rough_step: float = 0.01  # trusted while peaks are sought, which needs heights only to a few tenths
    haste: float = 0.04  # nats that trusting a step may cost; well inside what the resolution check allows
    job_draws: int = 1024  # of the solver: enough for the slow ones among them to fill its lanes
    job_numbers: float = 1e6  # in the paths of one thread's points
    spare_steps: int = 5000  # of the solver, for fast changes that a mesh does not show
    steps_an_element: int = 100  # beyond this the ODE is stiff, and an implicit solver is cheaper
    stiff_cost, stiff_slack = 4.0, 100.0  # of an implicit step; and its tolerance, since it errs far less
    agreement: float = 3.0  # nats by which the solved path may fit worse than the spline, whose βH is not 0
    step_error: float = 5e-4  # of what a path may err by, since the errors of the solver's steps add up
    tightest_tolerance: float = 1e-12  # of the solver; rounding is larger beyond it
    probe: float = 0.05  # standard deviations: small against a ridge's bend, large against the solver's error
    peak_tolerance, peak_steps = 0.1, 16  # nats still to be gained; a proposal needs no better centre
    best_starts: int = 6  # draws from which the best fit is sought, if priors have walls
    largest_ladder: int = 40  # states of all experiments; beyond it, a plain misfit is not also measured
    sharp_bend: float = 200.0  # nats; ridges that samplers cope with stay well below, chaos gives thousands
    narrow_start: float = 0.12  # posterior sd, in scaled units, over which the equations are close to linear
    most_sampled_starts: int = 10  # in an experiment; weights degenerate with more
    quadratic_error: float = 0.1  # nats, in the prior of an integrated initial state at three sd
    most_paths, usual_paths, fewest_paths = 512, 256, 32  # for a smooth 90% band, a fair one, and a rough one
    path_numbers: float = 8e6  # the most that all path draws together should hold
    banded_numbers: float = 4e5  # coefficients in all paths drawn at finite β, which cost several scores each
    most_windows: int = 40  # of the discrepancy; shorter ones show only noise


MARGINAL = MarginalTuning()
