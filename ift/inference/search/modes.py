"""The modes that the search finds, and the record of which starts led to them."""

from dataclasses import dataclass, field

import numpy as np

from ift.arrays import Bools, Floats
from ift.inference.collocation.mesh import Mesh
from ift.inference.search.descent import Descent


@dataclass(frozen=True, eq=False)
class Mode:
    mesh: Mesh
    path: Floats
    u: Floats  # (experiments, unknowns)
    beta: float
    energy: float
    physics: float
    evidence: float  # Laplace's, with the noise and the spreads of priors held
    blocks: Floats  # the precision of u, as an arrow
    information: float  # the data's total precision about the path, in scaled units
    converged: bool

    def matches(self, other: "Mode", moving: Bools) -> bool:
        gap = (self.u - other.u) * moving
        distance = max(np.einsum("ei,eij,ej", gap, mode.blocks, gap) for mode in (self, other))
        return bool(distance < 2 + 0.1 * gap.size and abs(self.energy - other.energy) < 2 + 0.1 * gap.size)


def modes_of(mesh: Mesh, found: Descent, beta: float, evidence: Floats, scales: Floats) -> list[Mode]:
    quadratic = found.quadratic
    information = np.maximum(quadratic.information @ scales**2, 1e-6)
    columns = (quadratic.energy, quadratic.physics, evidence, quadratic.blocks, information, found.converged)
    rows = zip(found.path, found.u, zip(*columns, strict=True), strict=True)
    return [Mode(mesh, path, u, beta, *rest) for path, u, rest in rows]


@dataclass(eq=False)
class Lineage:
    """One start, and those that merged into it."""

    hits: int = 1
    rungs: dict[float, Mode] = field(default_factory=dict)

    def absorb(self, other: "Lineage") -> None:
        self.hits += other.hits
        for beta, mode in other.rungs.items():
            if beta not in self.rungs or mode.evidence > self.rungs[beta].evidence + 1:
                self.rungs[beta] = mode


Climber = tuple[Lineage, Mode]


def twin_of(mode: Mode, others: list[Climber], moving: Bools) -> Lineage | None:
    return next((lineage for lineage, seen in others if seen.matches(mode, moving)), None)
