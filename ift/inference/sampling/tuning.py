"""The samplers' thresholds."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SamplingTuning:
    cheap, very_cheap = 1e4, 1e5  # points in a few seconds: enough for spare draws, and for chains
    # The share of effective draws at which each round's proposal is good enough to keep.
    efficiencies: tuple[float, ...] = (0.4, 0.33, 0.25, 0.2, 0.15, 0.1, 0.08, 0.06)
    hopeless, patience = 0.03, 4  # a share of effective draws, and the rounds after which it ends the attempt
    riddled: float = 0.1  # share of failed solves among plausible draws, at which chains would do no better
    worst_k_hat: float = 0.7  # beyond it no practical number of draws converges (Vehtari and others, 2024)
    ridged: int = 4  # refits; a posterior that needs this many may have a tail that no proposal has reached
    tail_factor: int = 2  # times the effective size, to place the end of a long tail
    most_own_coordinates: int = 30  # weights degenerate as groups are added
    worst_r_hat: float = 1.05  # chains are many and short, which lifts R-hat by about chains / effective size
    own_degrees: float = 5.0  # of a group's Student-t proposal, to cover skewed tails
    shortest_judged, most_sweeps = 48, 3000  # R-hat means little on less; and the bound on the cost


SAMPLING = SamplingTuning()
