"""The samplers' thresholds. Seconds are the nominal ones of `Scores.work`."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SamplingTuning:
    # Sampling gives up after the larger of a time, and a number of points, for each effective draw wanted.
    seconds_a_draw, points_a_draw = 0.025, 16
    slice_seconds: float = 0.7  # of work between looks at the time limit
    cheap: float = 2e-4  # seconds a point, at which spare draws go unnoticed
    # The share of effective draws at which each round's proposal is good enough to keep.
    efficiencies: tuple[float, ...] = (0.4, 0.33, 0.25, 0.18, 0.12, 0.08, 0.06, 0.05)
    hopeless, patience = 0.02, 4  # a share of effective draws, and the rounds after which it ends the attempt
    grouped_rounds, grouped_efficiency = 2, 0.15  # with groups, chains cost about as much as such weights
    riddled: float = 0.2  # share of unsure scores among plausible draws, at which more work cannot help
    worst_k_hat: float = 0.7  # beyond it no practical number of draws converges (Vehtari and others, 2024)
    plain_efficiency: float = 0.6  # weights as even as a Gaussian target's leave no ridge to look along
    probe_sweeps, probe_stride = 24, 0.6  # enough to go a few standard deviations, at a third accepted
    probe_worth: float = 0.25  # of a probe's draw, beside an independent one
    largest_boost, largest_weight = 30.0, 300.0  # so a tail of 1% holds a chain in five, and spoils a sample
    outward_slope: float = 6.0  # nats for each half-interval past its end; about what a Gaussian loses there
    weights_share: float = 0.5  # of the budget, after which the chains get the rest
    own_degrees: float = 6.0  # of a group's Student-t proposal, to cover skewed tails
    worst_r_hat: float = 1.05  # chains are many and short, which lifts R-hat by about chains / effective size
    first_phase, shortest_judged = 8, 32  # sweeps: enough to fit moves to; and for R-hat to mean something
    kept_draws: int = 6  # for each effective one; more would only fill the disk
    least_share: float = 0.15  # of the best kind of move's work, since a poor kind may free a stuck chain
    gradient_seconds: float = 5.0  # still to go, at which gradients are worth compiling and trying
    walk_acceptance, leap_acceptance = 0.3, 0.7  # near the optima (Roberts, 1997; Beskos and others, 2013)
    most_leaps: int = 12  # in a Hamiltonian move; a ridge's bend ends the use of more


SAMPLING = SamplingTuning()
