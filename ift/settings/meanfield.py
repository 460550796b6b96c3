"""Settings of the paper's algorithm. Comments give the paper's symbols."""

from dataclasses import dataclass


@dataclass(frozen=True)
class MeanField:
    name: str = "meanfield"
    family: str = "diagonal"  # the paper's guides; or "linear", in which the path follows the unknowns
    steps: int | None = None  # niter; by default the model's hint, else 200,000
    niter_auxi: int = 1  # steps of the auxiliary guide in each step of the posterior's
    samples: int = 1  # n_εη: draws of the path and the unknowns in a step
    times: int = 10  # n_t: times at which each drawn path's residual is taken
    prior_paths: int = 1  # n_w̃: draws from the auxiliary guide for the gradient of log Z
    auxiliary_samples: int = 1  # ñ_ε: draws in a step of the auxiliary guide
    auxiliary_times: int = 10  # ñ_t: times for each path drawn from the auxiliary guide
    batch_size: int = 10  # m_d: rows of data in a step, from each experiment
    partition_warmup: float = 0.3  # share of the steps over which the Z term comes in; 0 for none
    lead: float | None = None  # share of the steps in which the auxiliary path is led; the hint, else 0
    partition_at: str = "auto"  # the λ at which Z is taken: each "draw" or the guide's "mean"; by family
    averaging: float = 0.1  # share of the steps, at the end, whose guides are averaged; 0 takes the last
    sampling: str = "paired"  # "paired": stratified, and shared by H and log Z; or "independent"
    start: str = "auto"  # "paper": its initial values; "fit": a first fit; "auto": the hint, else "fit"
    draws: int = 4000  # taken from the fitted guide


@dataclass(frozen=True)
class Adam:
    name: str = "adam"
    learning_rate: float = 1e-3  # Adam's, at the first step
    final_learning_rate: float = 1e-4  # reached at the last step by exponential decay
