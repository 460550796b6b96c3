"""The samplers' thresholds. Seconds are the nominal ones of `Scores.work`."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SamplingTuning:
    # Sampling gives up after the larger of a time, and a number of points, for each effective draw wanted.
    seconds_a_draw, points_a_draw = 0.03, 10
    usual_draws: int = 1000  # the default effective size, which those two are set for
    call_seconds: float = 2e-3  # to propose and weigh a batch
    slice_seconds: float = 0.7  # of work between looks at the time limit
    cheap: float = 1.5e-4  # seconds a point, at which spare draws go unnoticed
    # The share of effective draws at which each round's proposal is good enough to keep.
    efficiencies: tuple[float, ...] = (0.4, 0.33, 0.25, 0.18, 0.12, 0.08, *[0.05] * 6)
    hopeless, patience = 0.02, 4  # a share of effective draws, and the rounds after which it ends the attempt
    grouped_rounds: int = 2  # a refit does little for groups, which are standardised already
    grouped_efficiency: float = 0.15  # with groups, chains cost about as much as such weights
    mirrored_from: int = 100  # own coordinates, whose misfits then cost weights more than a second score does
    riddled: float = 0.2  # share of unsure scores among plausible draws, at which more work cannot help
    abyss: float = 100.0  # nats below every draw, at which a stalled solve is as good as failed
    worst_k_hat: float = 0.7  # beyond it no practical number of draws converges (Vehtari and others, 2024)
    plain_efficiency: float = 0.6  # weights as even as a Gaussian target's leave no ridge to look along
    dead_weight, rare_share = 0.03, 0.015  # of the mean weight; and a share too small to move a 5% point
    probe_sweeps, probe_stride = 20, 0.6  # enough to go a few standard deviations, at a third accepted
    thin_tail: float = 2.5  # a shortfall in the tails up to which the proposal still reaches them
    reached_tail: float = 0.1  # or the worth of a draw there, however much better the bulk is
    longest_round: int = 10_000  # points; a proposal that would need more is refitted first
    early_share: float = 0.3  # of a round's worth, at which its quantiles can place a probe
    screened_efficiency: float = 0.2  # below it, the rest of a round costs several probes
    scattered_centres: int = 5  # draws a round, near which the target is told to expect more
    probe_shift, outermost = 1.5, 40  # of the gap between two of this many points, enough to show a direction
    astray_share: float = 0.01  # of the chains; a few strays are found beside any proposal
    tail_drop: float = 2.0  # nats; beyond its 5% point, a Gaussian lies about this far below its mean height
    probe_worth: float = 0.25  # of a probe's draw, beside an independent one
    largest_boost: float = 30.0  # so that a missed tail of 1% holds a chain in five
    largest_weight: float = 300.0  # a missed tail of 1% then halves a sample's worth, and a far speck cannot
    outward_slope: float = 6.0  # nats for each half-interval past its end; about what a Gaussian loses there
    weights_share: float = 0.6  # of the budget, after which the chains get the rest
    own_degrees: float = 6.0  # of a group's Student-t proposal, to cover skewed tails
    worst_r_hat: float = 1.05  # chains are many and short, which lifts R-hat by about chains / effective size
    first_phase, shortest_judged = 8, 32  # sweeps: enough to fit moves to; and for R-hat to mean something
    kept_draws: int = 6  # for each effective one; more would only fill the disk
    least_share: float = 0.15  # of the best kind of move's work, since a poor kind may free a stuck chain
    gradient_seconds: float = 5.0  # still to go, at which gradients are worth compiling and trying
    walk_acceptance, leap_acceptance = 0.3, 0.7  # near the optima (Roberts, 1997; Beskos and others, 2013)
    leap_share: float = 0.03  # of the budget that is left; dearer moves would be too few to converge
    most_leaps: int = 24  # in a Hamiltonian move, which bounds its cost


SAMPLING = SamplingTuning()
