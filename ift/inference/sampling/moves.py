"""Moves of a population of Metropolis chains. Each scores all chains in one batch."""

from collections.abc import Callable

import numpy as np

from ift.arrays import Bools, Floats
from ift.inference.sampling.grouped import GroupedProposal
from ift.inference.sampling.meter import Meter
from ift.inference.sampling.tuning import SAMPLING

NUDGE = 1e-5  # of a standard deviation, for the slopes of the map that straightens the target


class Walkers:
    """The proposal and the history are fixed during a phase, so that every move keeps the target."""

    def __init__(
        self,
        meter: Meter,
        proposal: GroupedProposal,
        history: Floats,
        rng: np.random.Generator,
        count: int = 0,
    ) -> None:
        self.meter, self.proposal, self.history, self.rng = meter, proposal, history, rng
        self.x = history[rng.integers(len(history), size=count or meter.target.batch)]
        self.terms, self.latent, self.unsure, _ = meter.score(self.x)
        self.near_moves = self.near_failures = 0

    @property
    def leading(self) -> Floats:
        return self.x[:, : self.proposal.layout.leading]

    def _accepts(self, log_ratio: Floats) -> Bools:
        return np.log(self.rng.random(log_ratio.shape)) < log_ratio

    def propose(self, leading: Floats, correction: Floats | float, near: bool = True) -> float:
        """Gives the share accepted."""
        sound = np.isfinite(leading.sum(axis=1) + correction)
        x = np.where(sound[:, None], np.hstack([leading, self.x[:, leading.shape[1] :]]), self.x)
        scores = self.meter.score(x)
        accepted = sound & self._accepts(scores.total - self.terms.sum(axis=1) + correction)
        for mine, new in zip((self.x, self.terms, self.latent, self.unsure), (x, *scores), strict=False):
            mine[accepted] = new[accepted]
        # A failure beside a chain may hide mass. A far one, or a stalled solve that was refused, hardly can.
        self.near_moves += near * len(x)
        self.near_failures += near * int((np.isnan(scores.total) | self.unsure).sum())
        return float(accepted.mean())

    def _varied(self, stride: float) -> Floats:
        """Strides vary by chain, since the target's own scale varies by place."""
        return stride * np.exp(self.rng.uniform(-1.2, 0.5, len(self.x)))

    def jump(self, stride: float) -> float:
        """A fresh draw of the proposal, which crosses between modes."""
        proposal = self.proposal.leading
        new = proposal.draw(self.rng, len(self.x))
        return self.propose(new, proposal.log_density(self.leading) - proposal.log_density(new), near=False)

    def glide(self, stride: float) -> float:
        """Part of the way to a fresh draw, in the proposal's local shape."""
        return self.propose(
            *self.proposal.leading.step(self.leading, self._varied(stride).clip(max=0.9), self.rng)
        )

    def walk(self, stride: float) -> float:
        """By the gap between two past draws (ter Braak and Vrugt, 2008), for where the proposal is poor."""
        pairs = self.history[self.rng.integers(len(self.history), size=(2, len(self.x)))]
        return self.shift(np.subtract(*pairs)[:, : self.leading.shape[1]], stride)

    def shift(self, gaps: Floats, stride: float) -> float:
        """Along `gaps`, which must be as likely as their negatives."""
        return self.propose(
            self.leading + gaps * self._varied(stride)[:, None] * 1.7 / np.sqrt(gaps.shape[1]), 0.0
        )

    def leap(self, stride: float) -> float:
        """Hamiltonian dynamics (Neal, 2011), behind the proposal's map, in the metric of a local component.

        The component is drawn given the point, as one more variable, so its probability enters the ratio.
        """
        mixture, transport = self.proposal.leading.mixture, self.proposal.leading.transport
        z, start_jacobian = transport.forward(self.leading)
        chains, before = np.arange(len(z)), mixture.memberships(z)
        component = (before + self.rng.gumbel(size=before.shape)).argmax(axis=0)
        axes, size = mixture.roots[component].swapaxes(1, 2), self._varied(stride)[:, None]

        def force(z: Floats) -> Floats:
            around = (z[:, None] + NUDGE * np.concatenate([0 * axes[:, :1], axes], axis=1)).reshape(
                -1, z.shape[1]
            )
            x = transport.backward(around)
            volume, x = transport.forward(x)[1].reshape(len(z), -1), x.reshape(len(z), -1, z.shape[1])
            here = np.where(np.isfinite(x[:, 0]), x[:, 0], self.leading)
            gradient = self.meter.gradient(np.hstack([here, self.x[:, z.shape[1] :]]))[:, : z.shape[1]]
            pull = np.einsum("nai,ni->na", x[:, 1:] - x[:, :1], gradient) - (volume[:, 1:] - volume[:, :1])
            return np.nan_to_num(pull / NUDGE, posinf=0, neginf=0)

        # Drifting first needs no gradient at either end.
        momentum = initial = self.rng.standard_normal(z.shape)
        for _ in range(int(np.clip(round(2 / stride), 2, SAMPLING.most_leaps))):
            z = z + size / 2 * np.einsum("na,nai->ni", momentum, axes)
            momentum = momentum + size * force(z).clip(-3 / size, 3 / size)
            z = z + size / 2 * np.einsum("na,nai->ni", momentum, axes)
        new = transport.backward(z)
        correction = (
            (mixture.memberships(z) - before)[component, chains] + start_jacobian - transport.forward(new)[1]
        )
        return self.propose(new, correction + (initial**2 - momentum**2).sum(axis=1) / 2)

    def move_groups(self, fresh: bool) -> None:
        """Each group is accepted or refused alone, so the rates do not fall as groups are added."""
        proposal, own, degrees = self.proposal, self.proposal.layout.own_part(self.x), SAMPLING.own_degrees
        noise = proposal.own_noise(self.rng, len(own), degrees)
        new = (
            proposal.centre + noise
            if fresh
            else own + noise * self._varied(1.5 / own.shape[2] ** 0.5)[:, None, None]
        )
        correction = fresh * (proposal.own_log_density(own, degrees) - proposal.own_log_density(new, degrees))
        scores = self.meter.score(np.hstack([self.leading, new.reshape(len(own), -1)]))
        accepted = self._accepts(scores.terms[:, 1:] - self.terms[:, 1:] + correction)
        self.x[:, proposal.layout.leading :] = np.where(accepted[..., None], new, own).reshape(len(own), -1)
        self.terms[:, 1:][accepted], self.latent[accepted] = (
            scores.terms[:, 1:][accepted],
            scores.latent[accepted],
        )

    def regroup(self) -> bool:
        """Bring back chains that are stranded far below the rest. False if no chain has a finite density."""
        height = np.nan_to_num(self.terms.sum(axis=1), nan=-np.inf, neginf=-np.inf)
        if not (finite := np.isfinite(height)).any():
            return False
        stranded = height < np.median(height[finite]) - 15 - 4 * np.sqrt(self.x.shape[1])
        donors = self.rng.choice(np.flatnonzero(~stranded), stranded.sum())
        for mine in (self.x, self.terms, self.latent, self.unsure):
            mine[stranded] = mine[donors]
        self.near_moves = self.near_failures = 0
        return True


Move = Callable[[Walkers, float], float]
