"""Many Metropolis chains in step, for posteriors that importance sampling cannot cover.

They run in phases of growing length. Between phases the proposal is refitted, and each kind of move gets a
share of the work by how far it carried the chains for its cost. Only the last phase is kept.
"""

from dataclasses import dataclass, field

import numpy as np

from ift.arrays import Floats
from ift.inference.sampling import Draws
from ift.inference.sampling.convergence import convergence
from ift.inference.sampling.moves import Move, Walkers
from ift.inference.sampling.tails import boost
from ift.inference.sampling.tuning import SAMPLING

MOST_HISTORY = 6000  # draws that moves are fitted to


@dataclass
class Kind:
    """A kind of move, and how it has done in this phase."""

    move: Move
    stride: float
    aim: float  # the share of moves that should be accepted
    frequency: float = 1.0
    rates: list[float] = field(default_factory=list)
    travel: Floats | float = 0.0  # squared, in each leading coordinate
    work: float = 0.0

    def make(self, walkers: Walkers) -> None:
        before, spent = walkers.leading.copy(), walkers.meter.work
        self.rates.append(self.move(walkers, self.stride))
        self.travel = self.travel + ((walkers.leading - before) ** 2).mean(axis=0)
        self.work += walkers.meter.work - spent + 1e-12

    def tune(self) -> None:
        self.stride = min(self.stride * float(np.clip(np.mean(self.rates) / self.aim, 0.3, 1.5)), 1.2)
        self.rates, self.travel, self.work = [], 0.0, 0.0


def _share_out(kinds: list[Kind], variance: Floats) -> None:
    """The harmonic mean over coordinates lets the slowest decide."""
    speeds = np.array([1 / np.mean(variance / (kind.travel + 1e-300)) / kind.work for kind in kinds]) + 1e-300
    shares = np.maximum((speeds / speeds.max()) ** 2, SAMPLING.least_share)
    for kind, share in zip(kinds, shares, strict=True):
        kind.frequency = share * len(kind.rates) / kind.work
        kind.tune()


def _sweep(walkers: Walkers, kinds: list[Kind], number: int) -> None:
    """Each kind is made at least once in a phase, so that it can be judged."""
    if number and kinds:
        frequencies = np.array([kind.frequency for kind in kinds])
        kinds = [kinds[walkers.rng.choice(len(kinds), p=frequencies / frequencies.sum())]]
    for kind in kinds:
        kind.make(walkers)
    if walkers.proposal.layout.groups:
        walkers.move_groups(fresh=number % 4 != 3)


def run_chains(walkers: Walkers, wanted: int) -> Draws | None:
    """Until they agree and are worth `wanted` draws, or the meter runs out. None if no point is finite."""
    meter, rng, layout = walkers.meter, walkers.rng, walkers.proposal.layout
    kinds = _without_gradients() if layout.leading else []
    length, best = SAMPLING.first_phase, None
    while True:
        if not walkers.regroup():
            return None
        began, latent, heights = meter.work, [], []
        phase: list[Floats] = []
        planned, shortfall, r_hat, worth = length, np.inf, 99.0, 0.0
        while len(phase) < planned and not (phase and meter.over):
            while len(phase) < planned and not (phase and meter.over):
                _sweep(walkers, kinds, len(phase))
                phase.append(walkers.x.copy())
                latent.append(walkers.latent.copy())
                heights.append(walkers.terms.sum(axis=1))
                sweeps_left = max(planned, SAMPLING.shortest_judged * 2) - len(phase)
                meter.report("Sampling by Markov chains", (meter.work - began) / len(phase) * sweeps_left)
            if length >= SAMPLING.shortest_judged or meter.over:
                r_hat, worth = convergence(np.stack(phase))
                shortfall = max(wanted / max(worth, 1.0), (r_hat - 1) / (SAMPLING.worst_r_hat - 1))
                # Go on with these moves while the end is in sight.
                if 1 < shortfall < 4 and len(phase) < 8 * length:
                    planned = int(len(phase) * np.clip(1.1 * shortfall, 1.2, 2))
        if best is None or shortfall <= best[0]:
            best = (
                shortfall,
                kept_draws(walkers, phase, latent, wanted, {"effective_size": worth, "r_hat": r_hat}),
            )
        if shortfall <= 1 or meter.over:
            return best[1]._replace(diagnostics=best[1].diagnostics | {"evaluations": meter.points})
        kept = slice(len(phase) // 3, None)
        chosen = rng.permutation(len(phase[kept]) * len(walkers.x))[:MOST_HISTORY]
        walkers.history = history = np.concatenate(phase[kept])[chosen]
        # Chains stick where the proposal falls short, so those places get more say in its next fit.
        log_weights = np.concatenate(heights[kept])[chosen] - walkers.proposal.log_density(history)
        emphasis = np.exp(boost(log_weights - np.median(log_weights)) / 2 * (not layout.groups))
        walkers.proposal = walkers.proposal.refitted(history, emphasis, max(worth, len(history) / 8), rng)
        meter.target = meter.target.near(walkers.proposal.centres)
        if kinds:
            _share_out(kinds, history[:, : layout.leading].var(axis=0))
        slow = np.isfinite(shortfall) and (meter.work - began) * shortfall > SAMPLING.gradient_seconds
        leap_cost = SAMPLING.most_leaps * (1 + layout.leading + layout.own) * len(walkers.x) * meter.cost
        affordable = leap_cost < SAMPLING.leap_share * (meter.budget - meter.work)
        if slow and affordable and kinds and kinds[-1].move is not Walkers.leap:
            kinds.append(_leaping(walkers, kinds))
        length = 2 * max(length, len(phase) // 2)


def _without_gradients() -> list[Kind]:
    aim = SAMPLING.walk_acceptance
    jumping = Kind(Walkers.jump, 1.0, 1.0, frequency=4.0)
    return [jumping, Kind(Walkers.glide, 0.6, aim), Kind(Walkers.walk, 0.5, aim)]


def _leaping(walkers: Walkers, others: list[Kind]) -> Kind:
    """A Hamiltonian move with its stride tuned, made often enough to be judged."""
    kind = Kind(Walkers.leap, 0.8, SAMPLING.leap_acceptance, sum(other.frequency for other in others) / 20)
    for _ in range(3):
        kind.make(walkers)
        settled = kind.rates[0] > 0.7 * kind.aim
        kind.tune()
        if settled or walkers.meter.over:
            break
    return kind


def kept_draws(
    walkers: Walkers, phase: list[Floats], latent: list[Floats], wanted: int, diagnostics: dict
) -> Draws:
    every = max(len(phase) * len(walkers.x) // (SAMPLING.kept_draws * wanted), 1)
    x, drawn = (np.concatenate(np.stack(part[::every], axis=1)) for part in (phase, latent))
    failures = {
        "failed_solves": walkers.meter.unsure,
        "failed_share": walkers.near_failures / max(walkers.near_moves, 1),
    }
    return Draws(x, drawn, len(walkers.x), {"sampler": "mcmc", **diagnostics, **failures})
