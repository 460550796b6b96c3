"""Chains for thin, bent sheets between walls, with a proposal that a large crowd of them teaches.

A network that learns from a chain's own past drives it out of the tails, and the posterior shrinks unseen.
So each half of the crowd moves by what the other half has taught. A few chains then go on with the proposals
held, and only their draws are kept.
"""

from dataclasses import dataclass

import numpy as np

from ift.arrays import Bools, Floats
from ift.inference.sampling import Draws
from ift.inference.sampling.autoregression import Autoregression
from ift.inference.sampling.bridge import bridged
from ift.inference.sampling.chains import kept_draws
from ift.inference.sampling.convergence import convergence
from ift.inference.sampling.moves import Walkers
from ift.inference.sampling.tuning import SAMPLING
from ift.inference.sampling.weights import resample

STAGE = "Sampling by Markov chains"


@dataclass(frozen=True)
class CrowdTuning:
    wide, fewest_wide = 0.05, 2  # an sd, of the room between the walls; and how many such can make a ridge
    dearest: float = 1e-3  # seconds a point, beyond which a crowd could not take enough steps
    allowance: float = 2.5  # times the usual budget
    size: int = 1024  # chains; with a few hundred, a network learns them by heart
    plain_rounds, first_rounds, growth = 4, 8, 1.5  # before any network; before the first try; between tries
    sweeps: int = 9  # a round
    judged_sweeps: int = 100  # that the few chains may take, for each round so far
    reserve: float = 0.25  # of the budget, for the last try
    emphasis, memory = 0.3, 1.5  # the power of a weight in a lesson; old points for each new one
    acceptance, walking = 0.45, 0.25  # of partial draws; the share of coordinates that a walk moves
    drift: float = 3.5  # standard errors, for the largest of some dozens of changes
    proposal_seconds, learning_seconds = 1.5e-6, 0.3  # for a coordinate of a point; for a round


CROWD = CrowdTuning()


class _Halves:
    """The two proposals, each for its half of any population."""

    def __init__(self, walkers: Walkers, walled: Bools, visited: list[Floats]) -> None:
        self.rng, self.walled, self.stride = walkers.rng, walled, 0.3
        self.lessons = [half.reshape(-1, len(walled)) for half in np.split(np.stack(visited), 2, axis=1)]
        self.proposals = [Autoregression.linear(x, walled, self.rng) for x in self.lessons[::-1]]

    def learn(self, x: Floats) -> None:
        """Each half's present points judge when its proposal has learned enough from the other's."""
        each = zip(self.proposals, self.lessons[::-1], np.split(x, 2), strict=True)
        self.proposals = [proposal.refitted(lesson, own, self.rng) for proposal, lesson, own in each]

    def remember(self, visited: list[Floats], log_weights: list[Floats]) -> None:
        """Chains stick where a proposal falls short, so those places get more say."""
        emphasis = np.exp(CROWD.emphasis * (np.stack(log_weights) - np.median(log_weights)).clip(0, 3))
        halves = zip(*(np.split(part, 2, axis=1) for part in (np.stack(visited), emphasis)), strict=True)
        for index, (x, weights) in enumerate(halves):
            new = x.reshape(weights.size, -1)[
                resample(weights.ravel() / weights.sum(), weights.size, self.rng)
            ]
            old = self.rng.choice(self.lessons[index], int(CROWD.memory * len(new)))
            self.lessons[index] = np.vstack([new, old])

    def _each(self, method: str, rows: Floats) -> list[Floats]:
        halves = (
            getattr(one, method)(half) for one, half in zip(self.proposals, np.split(rows, 2), strict=True)
        )
        return [np.concatenate(parts) for parts in zip(*halves, strict=True)]

    def sweep(self, walkers: Walkers, number: int) -> tuple[float, Floats]:
        """A fresh draw, part of the way to one, or a random walk. Gives its acceptance and log weights."""
        (z, log_density), count = self._each("normals", walkers.x), len(walkers.x)
        noise, sizes = self.rng.standard_normal(z.shape), np.exp(self.rng.uniform(-1, 0.5, (count, 1)))
        log_weights, correction = walkers.terms.sum(axis=1) - log_density, log_density
        if number % 3 == 2:
            there = z + sizes * noise * (self.rng.random(z.shape) < CROWD.walking)
            correction = correction + (z**2 - there**2).sum(axis=1) / 2
        else:
            fresh = np.minimum(self.stride * sizes, 0.9) if number % 3 else np.ones((count, 1))
            there = np.sqrt(1 - fresh**2) * z + fresh * noise
        new, new_density = self._each("points", there)
        walkers.meter.work += CROWD.proposal_seconds * z.size
        return walkers.propose(new, correction - new_density, near=bool(number % 3)), log_weights


def run_crowd(few: Walkers, walled: Bools, wanted: int) -> Draws | None:
    """As `run_chains`, from the same walkers."""
    meter, rng = few.meter, few.rng
    size = CROWD.size * (2 if meter.cost < SAMPLING.cheap else 1)
    crowd = Walkers(meter, few.proposal, few.history, rng, size)
    if not (visited := _spread_out(crowd)):
        return None
    halves, past, best = _Halves(crowd, walled, visited), list[Floats](), None
    while True:
        goal = max(CROWD.first_rounds, int(CROWD.growth * len(past)))
        last_call = meter.budget - CROWD.reserve * meter.budget
        while (len(past) < goal or _drifts(past)) and meter.work < last_call and not meter.over:
            _teach(crowd, halves)
            past.append(crowd.x.copy())
        # Both halves give as many, so that each chain stays with its own proposal.
        chosen = np.concatenate(
            [rng.choice(half, len(few.x) // 2, False) for half in np.split(np.arange(size), 2)]
        )
        few.x, few.terms, few.latent, few.unsure = (
            part[chosen] for part in (crowd.x, crowd.terms, crowd.latent, crowd.unsure)
        )
        final = meter.work >= last_call
        shortfall, draws = _judged(few, halves, wanted, np.inf if final else CROWD.judged_sweeps * len(past))
        if len(past) >= CROWD.first_rounds and _drifts(past):
            draws.diagnostics["tail_effective_size"], shortfall = 0.0, max(shortfall, 2.0)
        best = min((shortfall, draws), best or (shortfall, draws), key=lambda pair: pair[0])
        if shortfall <= 1 or final or meter.over:
            mass = None if meter.progress.expired() else bridged(meter, halves.proposals[0], best[1], rng)
            return best[1]._replace(
                diagnostics=best[1].diagnostics | {"evaluations": meter.points}, log_mass=mass
            )


def _spread_out(crowd: Walkers) -> list[Floats]:
    """By the plain moves, until no two chains are alike. Gives the last few sweeps."""
    visited, stride = list[Floats](), 0.6
    for _ in range(CROWD.plain_rounds):
        if not crowd.regroup():
            return []
        visited, rates = [], []
        for _ in range(3):
            crowd.jump(1.0)
            rates.append(crowd.glide(stride))
            crowd.walk(stride / 2)
            visited.append(crowd.x.copy())
            crowd.meter.report(STAGE, crowd.meter.budget / 2)
        if crowd.meter.over:
            break
        stride *= float(np.clip(np.mean(rates) / SAMPLING.walk_acceptance, 0.3, 1.5))
        crowd.history = x = np.concatenate(visited)
        crowd.proposal = crowd.proposal.refitted(x, np.ones(len(x)), len(crowd.x), crowd.rng)
    crowd.regroup()
    return visited


def _teach(crowd: Walkers, halves: _Halves) -> None:
    halves.learn(crowd.x)
    crowd.meter.work += CROWD.learning_seconds
    visited, log_weights, rates = [], [], []
    for number in range(CROWD.sweeps):
        visited.append(crowd.x.copy())
        rate, own = halves.sweep(crowd, number)
        rates.append(rate)
        log_weights.append(np.nan_to_num(own, posinf=0, neginf=0))
        crowd.meter.report(STAGE, crowd.meter.budget / 4)
        if number > 1 and crowd.meter.over:
            break
    halves.stride = min(
        halves.stride * float(np.clip(np.mean(rates[1::3]) / CROWD.acceptance, 0.5, 1.5)), 1.0
    )
    halves.remember(visited, log_weights)


def _drifts(past: list[Floats]) -> bool:
    """Whether the chains have, on the whole, moved or spread since half way. Each is paired with itself."""
    now, then = past[-1], past[(len(past) - 1) // 2]
    low, middle, high = np.quantile(np.vstack([now, then]), [0.05, 0.5, 0.95], axis=0)
    changes = np.hstack([(now < level) * 1.0 - (then < level) for level in (low, middle, high)])
    return bool(np.any(np.abs(changes.sum(axis=0)) > CROWD.drift * np.sqrt((changes**2).sum(axis=0))))


def _judged(few: Walkers, halves: _Halves, wanted: int, most: float) -> tuple[float, Draws]:
    """Runs the few chains while the end is in sight. Gives their shortfall, and their draws."""
    phase, latent, planned = list[Floats](), list[Floats](), 2 * SAMPLING.shortest_judged
    few.near_moves = few.near_failures = 0
    while True:
        while len(phase) < planned and not (phase and few.meter.over):
            halves.sweep(few, len(phase))
            phase.append(few.x.copy())
            latent.append(few.latent.copy())
            few.meter.report(STAGE, (planned - len(phase)) * len(few.x) * few.meter.cost)
        r_hat, worth = convergence(np.stack(phase))
        shortfall = max(wanted / max(worth, 1.0), (r_hat - 1) / (SAMPLING.worst_r_hat - 1))
        if shortfall <= 1 or few.meter.over or shortfall * len(phase) > most:
            return shortfall, kept_draws(
                few, phase, latent, wanted, {"effective_size": worth, "r_hat": r_hat}
            )
        planned = int(len(phase) * np.clip(1.1 * shortfall, 1.2, 2))
