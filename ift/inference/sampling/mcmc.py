"""Many Metropolis chains in step, for posteriors that importance sampling cannot cover.

No gradients are needed and every move scores all chains in one batch. With several experiments, their own
coordinates are accepted or rejected one experiment at a time, so a sweep costs the same for each experiment
and the rates of acceptance do not fall as experiments are added.
"""

from dataclasses import dataclass

import numpy as np

from ift.arrays import Bools, Floats
from ift.errors import InferenceError
from ift.inference.hooks import Progress
from ift.inference.sampling import Draws, Scores, Target
from ift.inference.sampling.proposal import Proposal
from ift.inference.sampling.tuning import SAMPLING


@dataclass
class Moves:
    """Fitted to the last phase's draws, and fixed during the next."""

    history: Floats  # (draws, size)
    proposal: Proposal  # over the leading coordinates, which move together
    gain: Floats  # (experiments, own, leading): how the rest follow them

    def __post_init__(self) -> None:
        self.leading = self.proposal.size
        self.own_history = self.own(self.history)
        self.own_centre = self.own_history.mean(axis=0)
        gaps = self.own_history - self.own_centre
        covariance = np.einsum("nei,nej->eij", gaps, gaps) / len(gaps)
        self.own_root = np.linalg.cholesky(
            covariance * (1 + 1e-6 * np.eye(gaps.shape[2])) + 1e-300 * np.eye(gaps.shape[2])
        )
        self.own_inverse = np.linalg.inv(self.own_root)

    def own(self, x: Floats) -> Floats:
        """Each experiment's coordinates, less the part that follows the leading ones."""
        following = np.einsum("els,ns->nel", self.gain, x[:, : self.leading])
        return x[:, self.leading :].reshape(following.shape) - following

    def join(self, leading: Floats, own: Floats) -> Floats:
        return np.hstack(
            [leading, (own + np.einsum("els,ns->nel", self.gain, leading)).reshape(len(own), -1)]
        )

    def own_log_density(self, own: Floats) -> Floats:
        distance = (np.einsum("eij,nej->nei", self.own_inverse, own - self.own_centre) ** 2).sum(axis=2)
        return -(SAMPLING.own_degrees + own.shape[2]) / 2 * np.log1p(distance / SAMPLING.own_degrees)


class Walkers:
    def __init__(self, density: Target, x: Floats, rng: np.random.Generator) -> None:
        self.density, self.rng = density, rng
        self.x, (self.terms, self.latent) = x, density.score(x)
        self.evaluations = self.failures = self.near_moves = self.near_failures = 0
        self.strides = {"leading": 1.0, "own": 1.0, "hyper": 1.0}
        self.rates: dict[str, list[float]] = {name: [] for name in self.strides}

    def _score(self, x: Floats, near: bool) -> Scores:
        terms, _ = scores = self.density.score(x)
        failed = int(np.isnan(terms).any(axis=1).sum())
        self.evaluations, self.failures = self.evaluations + len(x), self.failures + failed
        self.near_moves, self.near_failures = (
            self.near_moves + near * len(x),
            self.near_failures + near * failed,
        )
        return scores

    def _accepts(self, log_ratio: Floats, stride: str | None) -> Bools:
        accepted = np.log(self.rng.random(log_ratio.shape)) < log_ratio
        if stride:
            self.rates[stride].append(float(accepted.mean()))
        return accepted

    def _propose(self, x: Floats, correction: Floats | float, stride: str | None) -> None:
        terms, latent = self._score(x, near=stride is not None)
        accepted = self._accepts(terms.sum(axis=1) - self.terms.sum(axis=1) + correction, stride)
        self.x[accepted], self.terms[accepted] = x[accepted], terms[accepted]
        self.latent[accepted] = latent[accepted]

    def _difference(self, history: Floats, stride: str) -> Floats:
        """A step shaped like the posterior: the gap between past draws (ter Braak and Vrugt, 2008)."""
        first, second = self.rng.integers(len(history), size=(2, len(self.x)))
        size = (
            self.strides[stride]
            * 1.7
            / np.sqrt(history.shape[-1])
            * np.exp(self.rng.uniform(-1, 0.5, len(first)))
        )
        return (history[first] - history[second]) * size.reshape(-1, *[1] * (history.ndim - 1))

    def sweep(self, moves: Moves, number: int) -> None:
        proposal, count = moves.proposal, moves.leading
        for near in (False, True) if count else ():
            leading: Floats = self.x[:, :count]
            new: Floats
            correction: Floats
            if not near:
                new = proposal.draw(self.rng, len(leading))
                correction = proposal.log_density(leading) - proposal.log_density(new)
            elif number % 4:
                fresh = 0.6 * self.strides["leading"] * np.exp(self.rng.uniform(-1.2, 0.5, len(leading)))
                new, correction = proposal.step(leading, np.minimum(fresh, 0.9), self.rng)
            else:
                # A move that owes nothing to the proposal, for where that is poor.
                new = leading + self._difference(moves.history[:, :count], "leading") / 2
                correction = np.zeros(len(new))
            self._propose(moves.join(new, moves.own(self.x)), correction, "leading" if near else None)
        if moves.own_centre.size:
            self._move_own(moves, independent=number % 3 != 2)
            if len(self.density.coordinates.parents) and number % 2 == 0:
                self._move_hierarchy(moves)

    def _move_own(self, moves: Moves, independent: bool) -> None:
        own, stride = moves.own(self.x), None if independent else "own"
        if independent:
            radius = np.sqrt(
                SAMPLING.own_degrees / self.rng.chisquare(SAMPLING.own_degrees, (*own.shape[:2], 1))
            )
            noise = self.rng.standard_normal(own.shape) * radius
            new = moves.own_centre + np.einsum("eij,nej->nei", moves.own_root, noise)
        else:
            new = own + self._difference(moves.own_history, "own")
        correction = independent * (moves.own_log_density(own) - moves.own_log_density(new))
        x = moves.join(self.x[:, : moves.leading], new)
        terms, latent = self._score(x, near=False)
        accepted = self._accepts(terms[:, 1:] - self.terms[:, 1:] + correction, stride)
        moved = np.repeat(accepted, own.shape[2], axis=1)
        self.x[:, moves.leading :][moved] = x[:, moves.leading :][moved]
        self.terms[:, 1:][accepted], self.latent[accepted] = terms[:, 1:][accepted], latent[accepted]

    def _move_hierarchy(self, moves: Moves) -> None:
        """Move the priors' parameters with each experiment kept at its quantile, to pass through funnels."""
        coordinates, x = self.density.coordinates, self.x.copy()
        x[:, coordinates.parents] += self._difference(moves.history[:, coordinates.parents], "hyper")
        self._propose(*coordinates.recentred(self.x, x), "hyper")

    def adapt(self) -> None:
        """Tune the strides, and bring back chains that are stranded far below the rest."""
        for name, rates in self.rates.items():
            change = np.clip(np.mean(rates) / 0.25, 0.3, 1.5) if rates else 1.0
            self.strides[name] = min(self.strides[name] * change, 1.2)
            rates.clear()
        height = np.nan_to_num(self.terms.sum(axis=1), nan=-np.inf, neginf=-np.inf)
        finite = np.isfinite(height)
        if not finite.any():
            raise InferenceError(
                "the posterior density is zero at every point tried near the mode. An observation with hard "
                "limits, such as uniform, may exclude the data; try a distribution with tails."
            )
        stranded = height < np.median(height[finite]) - 15 - 4 * np.sqrt(self.x.shape[1])
        donors = self.rng.choice(np.flatnonzero(~stranded), stranded.sum())
        self.x[stranded], self.terms[stranded] = self.x[donors], self.terms[donors]
        self.latent[stranded] = self.latent[donors]
        self.near_moves = self.near_failures = 0


def _refit(old: Moves, history: Floats, worth: float, rng: np.random.Generator) -> Moves:
    leading, gain = history[:, : old.leading], old.gain
    proposal = (
        old.proposal.refitted(leading, np.ones(len(leading)), worth, rng) if old.leading else old.proposal
    )
    # A regression's noise adds up over experiments, so with many of them the mode's gain is the better one.
    if 0 < gain.size < worth / 3:
        centred = history - history.mean(axis=0)
        gain = np.linalg.lstsq(centred[:, : old.leading], centred[:, old.leading :], rcond=None)[0].T.reshape(
            gain.shape
        )
    return Moves(history, proposal, gain)


def _convergence(chains: Floats) -> tuple[float, float]:
    """The worst R-hat and effective size, in the bulk or the tails, of (sweeps, chains, size)."""
    from arviz_stats.base import array_stats

    axes = {"chain_axis": 1, "draw_axis": 0}
    bulk = array_stats.ess(chains, method="bulk", **axes)
    tail = array_stats.ess(chains, method="tail", prob=(0.05, 0.95), **axes)
    r_hat = np.nan_to_num(array_stats.rhat(chains, **axes), nan=99.0).clip(max=99.0)
    return float(r_hat.max()), float(np.nan_to_num(np.minimum(bulk, tail)).min())


def mcmc_sample(
    density: Target, moves: Moves, target: int, rng: np.random.Generator, progress: Progress, more: int = 1
) -> Draws:
    """Phases of growing length, each with its moves refitted to the last, until one has converged.

    That phase is then made longer, if it can be, until it is worth `more` times the target.
    """
    walkers = Walkers(density, moves.history[rng.integers(len(moves.history), size=density.batch)], rng)
    sweeps, length, worth = 0, 12, 0.0
    while True:
        walkers.adapt()
        phase: list[Floats] = []
        latent = []
        planned, shortfall = min(length, SAMPLING.shortest_judged), np.inf
        while len(phase) < planned:
            while len(phase) < planned:
                walkers.sweep(moves, sweeps := sweeps + 1)
                phase.append(walkers.x.copy())
                latent.append(walkers.latent.copy())
                progress("Sampling by Markov chains", min(worth / target, 1.0))
            if length >= SAMPLING.shortest_judged:
                r_hat, worth = _convergence(np.stack(phase))
                shortfall = max(target / max(worth, 1.0), (r_hat - 1) / (SAMPLING.worst_r_hat - 1))
                if shortfall <= 1 and worth < more * target and sweeps < SAMPLING.most_sweeps:
                    planned = int(len(phase) * 1.1 * more * target / worth)
                # Go on with these moves while the end is in sight, or until the phase has had its length.
                if (
                    shortfall > 1
                    and len(phase) < (5 if shortfall < 3 else 1) * length
                    and sweeps < SAMPLING.most_sweeps
                ):
                    planned = int(len(phase) * min(1.15 * shortfall, 2))
        if shortfall <= 1 or sweeps >= SAMPLING.most_sweeps:
            break
        history = np.concatenate(phase[len(phase) // 3 :])
        history = history[rng.permutation(len(history))[:6000]]
        moves = _refit(moves, history, max(worth, len(history) / 8), rng)
        walkers.density = walkers.density.near(
            moves.join(
                moves.proposal.centres,
                np.repeat(moves.own_centre[None], len(moves.proposal.centres), 0),
            )
        )
        length = min(2 * length, SAMPLING.most_sweeps // 2)
    every = max(len(phase) * density.batch // (6 * target), 1)
    x, drawn = (np.concatenate(np.stack(part[::every], axis=1)) for part in (phase, latent))
    diagnostics = {
        "sampler": "mcmc",
        "effective_size": worth,
        "r_hat": r_hat,
        "evaluations": walkers.evaluations,
        "failed_solves": walkers.failures,
        "failed_share": walkers.near_failures / max(walkers.near_moves, 1),
    }
    return Draws(x, drawn, density.batch, diagnostics)
