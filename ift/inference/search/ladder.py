"""Finding the modes: waves of starts climb a ladder of β, merging when they meet.

At small β the path stays with the data and the energy has few minima. Each rung starts from the one below, so
the path is drawn towards a solution of the ODE without ever being solved for.
"""

import math
from dataclasses import replace

import numpy as np

from ift.arrays import Floats
from ift.errors import InferenceError
from ift.inference.checks.residuals import error_correlation
from ift.inference.collocation.kernels import row_kernels, unknown_kernels
from ift.inference.collocation.mesh import Mesh
from ift.inference.collocation.partition import log_partition
from ift.inference.collocation.refinement import pieces_needed
from ift.inference.collocation.system import Point, on_rows
from ift.inference.hooks import Progress
from ift.inference.numerics.arrow import Arrow
from ift.inference.search.descent import Options, descend, fit_noise
from ift.inference.search.domain import descend_inside
from ift.inference.search.modes import Climber, Lineage, Mode, modes_of, twin_of
from ift.inference.search.starts import Starter, Starts, given_scales, scale_of
from ift.settings.structured import Structured

MOST_WAVES = 8
ENOUGH_HITS = 3  # a best mode that few starts reach suggests a better one that none has
RIVAL_MARGIN = 12.0  # nats of evidence within which a mode matters
SUSPECT_CORRELATION = 0.3  # of successive errors
NEARLY_SOLVED = 3.0  # nats of βH
MOST_RUNGS = 24
BATCH_NUMBERS = 4e7  # caps the memory of one batch of starts


class Search:
    """`target` is the last β: a number, or inf for as far as makes a difference."""

    def __init__(
        self, coarsest: Mesh, target: float, guide: Structured, rng: np.random.Generator, progress: Progress
    ) -> None:
        self.coarsest = self.mesh = coarsest
        self.problem, self.model = coarsest.problem, coarsest.problem.model
        self.target, self.guide, self.progress = target, guide, progress
        self.adaptive = coarsest.element.collocates
        self.starter = Starter(self.problem, rng)
        self.held = np.array([unknown.role != "location" for unknown in self.model.unknowns], bool)
        self.scales = given_scales(self.problem)
        self.lineages: list[Lineage] = []
        self.finishers: list[Climber] = []
        self.starts = 0
        runs = self.problem.experiments
        self.span = float(np.mean([run.end - run.start for run in runs]))
        self.gap = float(
            np.median(np.concatenate([np.diff(np.union1d(run.times, run.start)) for run in runs]))
        )
        self.observations = sum(int(np.isfinite(run.measured).sum()) for run in runs)

    # The scales of β.

    def rigid_beta(self, information: float) -> float:
        """The β at which the drift that the prior allows over a record is well below what data can see."""
        return 10 * self.span * information / len(self.problem.experiments)

    def tolerance(self, information: float) -> float:
        """The error allowed on an element, in scaled units: a fifth of the noise."""
        return float(np.clip(0.2 * math.sqrt(self.observations / information), 1e-9, 0.02))

    def point(self, path: Floats, u: Floats, beta: float) -> Point:
        values = unknown_kernels(self.model).plain(u.shape[:2], u, self.problem.start_known)[0]
        return Point(path, values, np.tile(2 * beta / self.scales**2, (len(u), 1)))

    # Waves.

    def run(self, learning: bool = False, first_beta: float | None = None) -> None:
        """With `learning`, a mode is judged at its own best β and not at the last."""
        unsettled = np.isnan(self.scales)
        for wave in range(MOST_WAVES):
            self.progress("Searching for modes", None)
            _, own, states = self.mesh.path_shape
            size = len(self.mesh) * (own * states + len(self.held)) * ((own + 1) * states + len(self.held))
            count = int(np.clip(BATCH_NUMBERS // size, ENOUGH_HITS, self.guide.starts))
            through_data = wave % 2 == 0
            starts = (self.starter.from_data if through_data else self.starter.from_priors)(self.mesh, count)
            self.starts += count
            if np.isnan(self.scales).any():
                self.scales = np.where(unsettled, self._sizes(starts.path[count // 2 :]), self.scales)
            firmness = (0.1, 10, 1, 100, 0.01, 1, 10, 0.1)[wave]
            self._climb(starts, [Lineage() for _ in range(count)], through_data, firmness, first_beta)
            if self.finishers and unsettled.any():
                self._settle_scales(unsettled, learning)
                unsettled[:] = False
            if not self.finishers:
                continue
            explored = wave > 0 or self.starter.measured.all() or count < self.guide.starts
            suspect = not learning and wave < 3 and self.misfit() > RIVAL_MARGIN
            suspect |= count == self.guide.starts and self.error_correlation(learning) > SUSPECT_CORRELATION
            enough = ENOUGH_HITS - (count < self.guide.starts)  # starts are dear when few fit in a batch
            if explored and not suspect and self.best(learning)[0].hits >= enough:
                return
        if not self.finishers:
            raise InferenceError(
                f"none of {self.starts} starts gave a finite posterior density. Check that the equations "
                "and observations are defined near the data and for typical values of the priors "
                "(check=true shows both)."
            )

    def best(self, learning: bool) -> Climber:
        rungs = [(lineage, mode) for lineage in self.lineages for mode in lineage.rungs.values()]
        lineage, mode = max(rungs if learning else self.finishers, key=lambda pair: pair[1].evidence)
        return lineage, mode

    def rivals(self) -> list[Mode]:
        """The modes at the last β that carry weight, the best first."""
        modes = sorted((mode for _, mode in self.finishers), key=lambda mode: -mode.evidence)
        return [mode for mode in modes if mode.evidence > modes[0].evidence - RIVAL_MARGIN]

    def misfit(self) -> float:
        """By how many nats the data prefer some smaller β to the last."""
        return self.best(True)[1].evidence - self.best(False)[1].evidence

    def error_correlation(self, learning: bool) -> float:
        mode = self.best(learning)[1]
        return error_correlation(mode.mesh, self.point(mode.path[None], mode.u[None], mode.beta))

    def _sizes(self, paths: Floats) -> Floats:
        scales = [[scale_of(state) for state in path[:, 0].T] for path in paths]
        return np.quantile(scales, 0.5, axis=0, method="lower")

    def _settle_scales(self, unsettled: np.ndarray, learning: bool) -> None:
        """Scales of hidden states come from the first fit, and β means nothing until they are fixed."""
        before = self.scales
        self.scales = np.where(unsettled, self._sizes(self.best(learning)[1].path[None]), before)
        survivors = [(lineage.hits, mode) for lineage, mode in self.finishers]
        if learning:
            survivors = [
                (old.hits, max(old.rungs.values(), key=lambda m: m.evidence)) for old, _ in self.finishers
            ]
        self.lineages, self.finishers = [], []
        path = np.concatenate([self.mesh.adopt(mode.mesh, mode.path[None]) for _, mode in survivors])
        starts = Starts(
            path, fit_noise(self.mesh, path, np.stack([m.u for _, m in survivors]), self.starter.centres)
        )
        self._climb(starts, [Lineage(hits) for hits, _ in survivors], False, 1, None)

    # The ladder.

    def _climb(
        self, starts: Starts, lineages: list[Lineage], match_slopes: bool, firmness: float, beta: float | None
    ) -> None:
        """The first rung lets the path drift by the noise over √firmness between measurements."""
        path, u = starts
        states = len(self.scales)
        curvature = on_rows(row_kernels(self.model).joint, self.mesh, path, self.point(path, u, 1).values)[2]
        informations = np.einsum("brii,i->b", curvature[..., :states, :states], self.scales**2)
        informations = informations[np.isfinite(informations) & (informations > 0)]
        information = float(np.median(informations)) if len(informations) else 100.0 * self.observations
        beta = beta or 10.0 ** round(math.log10(firmness * self.gap * information / (2 * self.observations)))
        beta = min(beta, self.target)
        if match_slopes and self.starter.measured.any():
            lineages, (path, u) = self._match_slopes(starts, lineages, beta)
        below: list[Climber] = []
        for rung in range(MOST_RUNGS):
            rigid = self.rigid_beta(information)
            modes = self._rung(path, u, beta, refit_noise=beta >= 1e-4 * rigid)
            alive = self._merge(list(zip(lineages, modes, strict=True)), beta)
            alive = [(lineage, mode) for lineage, mode in alive if not self._stalled(lineage, mode)]
            if math.isinf(self.target) and below and self._lost_precision(below[0][1], alive):
                for lineage in lineages:
                    lineage.rungs.pop(beta, None)
                self._finish([pair for pair in below if pair[0] in self.lineages])
                return
            if math.isinf(self.target) and below:
                self._finish([pair for pair, mode in zip(below, modes, strict=True) if _broke(pair[1], mode)])
            if not (below := alive):
                return
            leader = alive[0][1]
            information = leader.information
            rigid_now = self.rigid_beta(information)
            solved = beta >= rigid_now / 10 and (leader.physics < 0.1 or beta >= 1e3 * rigid_now)
            if beta >= self.target or (solved and math.isinf(self.target)) or rung == MOST_RUNGS - 1:
                self._finish(alive)
                return
            lineages, (path, u) = _onward(alive)
            # When the noise turns out smaller than was guessed, β must keep up or the path would chase it.
            leap = max(1, math.ceil(math.log10(rigid_now / rigid) - 0.5))
            beta = min(10.0 ** (round(math.log10(beta)) + leap), self.target)

    def _match_slopes(
        self, starts: Starts, lineages: list[Lineage], beta: float
    ) -> tuple[list[Lineage], Starts]:
        """Fit the unknowns with the measured states held on their data. Starts that agree go on as one."""
        held, measured = self.held.copy(), self.starter.measured
        for state, is_measured in zip(self.model.states, measured, strict=True):
            held[[state.initial_index] if is_measured and state.initial_index is not None else []] = True
        found = descend_inside(self.mesh, *starts, Options(beta, self.scales, held, measured, 1.0))
        modes = modes_of(self.mesh, found, beta, -found.quadratic.energy, self.scales)
        distinct: list[Climber] = []
        for lineage, mode in zip(lineages, modes, strict=True):
            if twin := twin_of(mode, distinct, ~held):
                twin.absorb(lineage)
            else:
                distinct.append((lineage, mode))
        return _onward(distinct)

    def _rung(self, path: Floats, u: Floats, beta: float, refit_noise: bool) -> list[Mode]:
        """The noise is refitted only once the path is too stiff to pass through every measurement."""
        options = Options(
            beta, self.scales, self.held, margin=self._margin(), best_known=self._leading(np.inf, beta)
        )
        found = descend_inside(self.mesh, path, u, options)
        for _ in range(8 if self.adaptive else 0):
            energy = found.quadratic.energy
            near = energy < self._leading(energy.min(), beta) + self._margin()
            if not near.any():
                break
            information = float(found.quadratic.information[energy.argmin()] @ self.scales**2) + 1e-300
            point = self.point(found.path[near], found.u[near], beta)
            pieces = pieces_needed(self.mesh, point, self.scales, self.tolerance(information))
            limit = min(self.guide.max_knots, 4 * len(self.coarsest) + 4000)
            if pieces.max() < 1.5 or pieces.sum() > limit:
                break
            old, self.mesh = self.mesh, self.mesh.redistributed(1.1 * pieces, self.coarsest)
            found = descend_inside(self.mesh, self.mesh.adopt(old, found.path), found.u, options)
        if refit_noise and any(unknown.role == "noise" for unknown in self.model.unknowns):
            found = descend(self.mesh, found.path, fit_noise(self.mesh, found.path, found.u), options)
        quadratic = found.quadratic
        evidence = (
            Arrow.from_precision(quadratic.blocks, self.model.shared).log_volume()
            - quadratic.energy
            - quadratic.half_log_determinant
            - log_partition(self.mesh, self.point(found.path, found.u, beta)).sum(axis=1)
        )
        evidence = np.nan_to_num(evidence, nan=-np.inf, posinf=-np.inf, neginf=-np.inf)
        return modes_of(self.mesh, found, beta, evidence, self.scales)

    def near_limit(self, mode: Mode) -> bool:
        """Whether the mode's β is large enough for the evidence to have levelled off."""
        return mode.beta >= self.rigid_beta(mode.information) / 100

    def _lost_precision(self, below: Mode, alive: list[Climber]) -> bool:
        """Once the path all but solves the ODE the evidence is level, unless rounding swamps the data."""
        level = below.physics < 1 and self.near_limit(below)
        return level and bool(alive) and abs(alive[0][1].evidence - below.evidence) > 10

    def _stalled(self, lineage: Lineage, mode: Mode) -> bool:
        """The path has stopped moving, far from any solution, so that βH merely grows with β."""
        below = [lineage.rungs[beta].physics for beta in sorted(lineage.rungs) if beta < mode.beta]
        growing = len(below) > 1 and mode.physics > 7 * below[-1] > 49 * below[-2]
        return growing and not mode.converged and mode.physics > 10 * self.observations + 1000

    def _leading(self, energy: float, beta: float) -> float:
        """The energy to keep up with. Earlier waves count for less where their knots or noise may differ."""
        known = (old.rungs[beta] for old in self.lineages if beta in old.rungs)
        allowance = 3 * self._margin()
        unlike = self.held.any()
        return min(
            [energy, *(mode.energy + allowance * (unlike or mode.mesh is not self.mesh) for mode in known)]
        )

    def _margin(self) -> float:
        """How far behind the leader a start may fall and still be followed."""
        return 30 + 0.1 * self.observations

    def _merge(self, pairs: list[Climber], beta: float) -> list[Climber]:
        """Drop starts that failed, fell far behind, or reached a mode that is already known."""
        known = [(old, old.rungs[beta]) for old in self.lineages if beta in old.rungs]
        pairs = sorted((pair for pair in pairs if np.isfinite(pair[1].evidence)), key=lambda p: p[1].energy)
        alive: list[Climber] = []
        for lineage, mode in pairs:
            if twin := twin_of(mode, known + alive, ~self.held):
                self._absorb(twin, lineage)
            elif mode.energy < self._leading(pairs[0][1].energy, beta) + self._margin():
                lineage.rungs[beta] = mode
                alive.append((lineage, mode))
                self.lineages += [] if lineage in self.lineages else [lineage]
        return alive

    def _absorb(self, twin: Lineage, lineage: Lineage) -> None:
        twin.absorb(lineage)
        self.lineages = [other for other in self.lineages if other is not lineage]

    def _finish(self, alive: list[Climber]) -> None:
        for lineage, mode in alive:
            options = Options(mode.beta, self.scales, self.held, tolerance=0.01)
            found = descend(mode.mesh, mode.path[None], mode.u[None], options)
            quadratic = found.quadratic
            evidence = mode.evidence + mode.energy - quadratic.energy[0]
            mode = replace(
                mode,
                path=found.path[0],
                u=found.u[0],
                energy=quadratic.energy[0],
                physics=quadratic.physics[0],
                evidence=evidence,
                blocks=quadratic.blocks[0],
                converged=found.converged[0],
            )
            lineage.rungs[mode.beta] = mode
            if twin := twin_of(mode, self.finishers, ~self.held):
                self._absorb(twin, lineage)
            else:
                self.finishers.append((lineage, mode))


def _broke(below: Mode, mode: Mode) -> bool:
    """Whether rounding ended the climb of a path that nearly solves the ODE."""
    return below.physics < NEARLY_SOLVED and not np.isfinite(mode.evidence)


def _onward(climbers: list[Climber]) -> tuple[list[Lineage], Starts]:
    lineages, modes = zip(*climbers, strict=True)
    return list(lineages), Starts(
        np.stack([mode.path for mode in modes]), np.stack([mode.u for mode in modes])
    )
