"""Settings of the methods that can run beside a fit."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Nuts:
    name: str = "nuts"
    warmup: int = 1000  # steps of adaptation in a chain
    draws: int = 5000  # kept from a chain
    chains: int = 1  # run one after another
    start: str = "fit"  # "fit": where a first fit ends; "truth": the true values of simulated data
    adapt_mass: bool = True  # False keeps the curvature at the start, which suits a short warm-up
    target_accept: float = 0.8  # the share of proposals to accept; higher takes smaller steps
    max_tree_depth: int = 10  # a trajectory has at most 2 to this power steps
    solver_tolerance: float = 0.05  # how far the solver's error may move a mean, in posterior sd


@dataclass(frozen=True)
class Smc2:
    name: str = "smc2"
    parameter_particles: int = 500  # each has a particle filter of its own
    state_particles: int = 1000  # for each parameter particle
    max_moves: int = 10  # Metropolis steps after a resampling; they end once most particles have moved
    step: float | None = None  # the longest Euler-Maruyama step; by default set by the fastest rate


@dataclass(frozen=True)
class Bpinn:
    name: str = "bpinn"
    coefficient_sd: float = 1.0  # of the normal prior on each path coefficient
