"""What a search returns. Nothing here changes once it is made."""

from dataclasses import dataclass

import numpy as np

from ift.arrays import Bools, Floats
from ift.inference.collocation.mesh import Mesh
from ift.inference.collocation.system import point_at
from ift.inference.numerics.arrow import Arrow
from ift.inference.search.scales import RecordScales
from ift.inference.search.tuning import SEARCH


@dataclass(frozen=True, eq=False)
class Mode:
    """A joint mode of the path and the unknowns at one β, with the noise and the spreads of priors held."""

    mesh: Mesh
    path: Floats
    u: Floats  # (experiments, unknowns)
    beta: float
    energy: float
    physics: float
    evidence: float  # Laplace's
    blocks: Floats  # the precision of u, as an arrow
    information: float  # the data's total precision about the path, in scaled units
    converged: bool

    def __post_init__(self) -> None:
        for array in (self.path, self.u, self.blocks):
            array.setflags(write=False)

    @property
    def values(self) -> Floats:
        """(experiments, unknowns) in the user's units."""
        return point_at(self.mesh, self.path[None], self.u[None]).values[0]

    @property
    def freedom(self) -> float:
        """The nats that the evidence pays for the path's room to follow the data; 0 once it has none."""
        volume = Arrow.from_precision(self.blocks, self.mesh.problem.model.shared).log_volume()
        return float(volume - self.energy - self.evidence)

    def matches(self, other: "Mode", moving: Bools) -> bool:
        gap = (self.u - other.u) * moving
        distance = max(np.einsum("ei,eij,ej", gap, mode.blocks, gap) for mode in (self, other))
        return bool(distance < 2 + 0.1 * gap.size and abs(self.energy - other.energy) < 2 + 0.1 * gap.size)


@dataclass(frozen=True, eq=False)
class Ladder:
    hits: int  # the starts that led to it
    rungs: tuple[Mode, ...]  # as β rises


@dataclass(frozen=True, eq=False)
class Found:
    mesh: Mesh  # the finest that any mode needed
    scales: Floats
    record: RecordScales
    starts: int
    ladders: tuple[Ladder, ...]
    finishers: tuple[tuple[Ladder, Mode], ...]  # those that reached the last β, with their modes there
    highest: Mode  # the leader at the largest β that any start reached

    def best(self, learning: bool) -> tuple[Ladder, Mode]:
        """With `learning`, a mode is judged at its own best β and not at the last."""
        rungs = [(ladder, mode) for ladder in self.ladders for mode in ladder.rungs]
        return max(rungs if learning else self.finishers, key=lambda pair: pair[1].evidence)

    def rivals(self) -> list[Mode]:
        """The modes at the last β that carry weight, the best first."""
        modes = sorted((mode for _, mode in self.finishers), key=lambda mode: -mode.evidence)
        return [mode for mode in modes if mode.evidence > modes[0].evidence - SEARCH.rival_margin]

    def strayed(self) -> bool:
        """Whether a path still followed the data where β should have made it solve the ODE.

        A joint mode does not pay for the path's freedom. So it may go where the data feel the least push on a
        hidden state, such as to a huge gain or next to a pole, and stay free however β rises.
        """
        top = self.highest
        return self.record.near_limit(top.beta, top.information) and top.freedom > SEARCH.loose_end

    def misfit(self) -> float:
        """By how many nats the data prefer some smaller β to the last."""
        return float(self.best(True)[1].evidence - self.best(False)[1].evidence)
