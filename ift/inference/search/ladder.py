"""Finding the modes: waves of starts climb a ladder of β, merging when they meet.

At small β the path stays with the data and the energy has few minima. Each rung starts from the one below, so
the path is drawn towards a solution of the ODE without ever being solved for. This is the annealing of
Ye and others (2015), and the rising penalty of Ramsay and others (2007).
"""

import math
from dataclasses import dataclass, field
from itertools import compress

import numpy as np

from ift.arrays import Bools, Floats
from ift.errors import InferenceError
from ift.inference.collocation.kernels import row_kernels
from ift.inference.collocation.knots import pieces_needed
from ift.inference.collocation.mesh import Mesh
from ift.inference.collocation.partition import log_partition
from ift.inference.collocation.system import on_rows, point_at
from ift.inference.hooks import Progress
from ift.inference.numerics.arrow import Arrow
from ift.inference.search.descent import Descent, Options, descend, fit_noise
from ift.inference.search.domain import descend_inside
from ift.inference.search.modes import Found, Ladder, Mode
from ift.inference.search.scales import RecordScales, given_scales, scale_of
from ift.inference.search.starts import Starter, Starts
from ift.inference.search.streaks import error_correlation
from ift.inference.search.tuning import NO_START, SEARCH


@dataclass(frozen=True)
class LadderSearch:
    coarsest: Mesh
    starts: int  # in a wave
    most_knots: int  # 0 keeps the coarsest mesh
    last_beta: float = math.inf  # inf is as far as makes a difference
    first_beta: float | None = None
    learning: bool = False

    def find(self, rng: np.random.Generator, progress: Progress) -> Found:
        starter = Starter(self.coarsest.problem, rng)
        ascent, tried, settled = _Ascent(self, starter, progress), 0, False
        unsettled = np.isnan(ascent.scales)
        for wave, firmness in enumerate(SEARCH.firmness):
            progress("Searching for modes", SEARCH.progress_share * wave / (wave + 2))
            knots, own, states = ascent.mesh.path_shape
            size = knots * (own * states + len(ascent.held)) * ((own + 1) * states + len(ascent.held))
            count = int(np.clip(SEARCH.batch_numbers // size, SEARCH.enough_hits, self.starts))
            through_data, full, tried = wave % 2 == 0, count == self.starts, tried + count
            starts = (starter.from_data if through_data else starter.from_priors)(ascent.mesh, count)
            if np.isnan(ascent.scales).any():
                ascent.scales = np.where(unsettled, _sizes(starts.path[count // 2 :]), ascent.scales)
            ascent.climb(starts, [Lineage() for _ in range(count)], through_data, firmness, self.first_beta)
            if ascent.finishers and unsettled.any() and not progress.expired():
                ascent.settle_scales(unsettled, first=not settled)
                settled = True
            if not ascent.finishers:
                continue
            found = ascent.found(tried)
            ladder, mode = found.best(self.learning)
            explored = wave > 0 or starter.measured.all() or not full
            suspect = not self.learning and wave < SEARCH.suspect_waves
            suspect &= found.misfit() > SEARCH.rival_margin
            suspect |= full and error_correlation(mode) > SEARCH.suspect_correlation
            # Starts are dear when few fit in a batch.
            if progress.expired() or (
                explored and not suspect and ladder.hits >= SEARCH.enough_hits - (not full)
            ):
                break
        if not ascent.finishers:
            raise InferenceError(NO_START.format(tried))
        if self.learning:
            ascent.reach_down()
        return ascent.found(tried)


@dataclass(eq=False)
class Lineage:
    """A `Ladder` in the making: one start, and those that merged into it."""

    hits: int = 1
    rungs: dict[float, Mode] = field(default_factory=dict)

    def absorb(self, other: "Lineage") -> None:
        self.hits += other.hits
        for beta, mode in other.rungs.items():
            if beta not in self.rungs or mode.evidence > self.rungs[beta].evidence + 1:
                self.rungs[beta] = mode


Climber = tuple[Lineage, Mode]


class _Ascent:
    """The working state of one search, which no one else sees."""

    def __init__(self, search: LadderSearch, starter: Starter, progress: Progress) -> None:
        self.expired = progress.expired
        self.search, self.starter, self.mesh, self.target = search, starter, search.coarsest, search.last_beta
        self.model, self.record = starter.model, RecordScales.of(starter.problem)
        self.held, self.scales = ~starter.problem.having("location"), given_scales(starter.problem)
        self.lineages: list[Lineage] = []
        self.finishers: list[Climber] = []
        self.leaders: list[Mode] = []

    def found(self, tried: int) -> Found:
        every = dict.fromkeys([*self.lineages, *(lineage for lineage, _ in self.finishers)])
        ladders = {
            one: Ladder(one.hits, tuple(map(one.rungs.__getitem__, sorted(one.rungs)))) for one in every
        }
        finishers = tuple((ladders[lineage], mode) for lineage, mode in self.finishers)
        highest = max(self.leaders, key=lambda mode: (mode.beta, mode.evidence))
        return Found(self.mesh, self.scales, self.record, tried, tuple(ladders.values()), finishers, highest)

    def settle_scales(self, unsettled: Bools, first: bool) -> None:
        """Scales of hidden states come from the best mode, and β means nothing until they are fixed."""
        learning = self.search.learning
        scales = np.where(unsettled, _sizes(self.found(0).best(learning)[1].path[None]), self.scales)
        if not first and np.abs(np.log(scales / self.scales)).max() < math.log(SEARCH.rescaled):
            return
        survivors = [(lineage.hits, self._firmest(lineage, mode)) for lineage, mode in self.finishers]
        # No state may be looser than before. The joint mode would shrink a loose hidden one, to fit noise.
        beta = max(survivors, key=lambda pair: pair[1].evidence)[1].beta * max((scales / self.scales) ** 2)
        before, end = (self.scales, self.lineages, self.finishers), self.found(0).best(False)[1]
        self.scales, self.lineages, self.finishers = scales, [], []
        path = np.concatenate([self.mesh.adopt(mode.mesh, mode.path[None]) for _, mode in survivors])
        starts = Starts(path, np.stack([mode.u for _, mode in survivors]))
        lineages = [Lineage(hits) for hits, _ in survivors]
        self.climb(starts, lineages, False, 1, 10.0 ** round(math.log10(beta)))
        # Scales do not matter to a path that solves the ODE, so if its evidence fell, the path was lost.
        reached = max((mode.evidence for _, mode in self.finishers), default=-math.inf)
        lost = end.physics < SEARCH.solved and reached < end.evidence - SEARCH.rival_margin
        if lost or not self.finishers:
            self.scales, self.lineages, self.finishers = before
        else:
            self.reach_down()

    def _firmest(self, lineage: Lineage, last: Mode) -> Mode:
        """The lowest rung whose evidence is level with the ladder's best, or with its last if β is given."""
        top = max(lineage.rungs.values(), key=lambda mode: mode.evidence) if self.search.learning else last
        level = (mode for mode in lineage.rungs.values() if abs(mode.evidence - top.evidence) < 1)
        return min(level, key=lambda mode: mode.beta, default=top)

    def climb(
        self, starts: Starts, lineages: list[Lineage], match_slopes: bool, firmness: float, beta: float | None
    ) -> None:
        (path, u), states, record = starts, len(self.scales), self.record
        values = point_at(self.mesh, path, u).values
        curvature = on_rows(row_kernels(self.model).joint, self.mesh, path, values)[2]
        each = np.einsum("brii,i->b", curvature[..., :states, :states], self.scales**2)
        each = each[np.isfinite(each) & (each > 0)]
        information = float(np.median(each)) if len(each) else 100.0 * record.measurements
        loose = record.gap * information / (2 * record.measurements)
        beta = beta or 10.0 ** round(math.log10(firmness * loose))
        beta = min(beta, self.target)
        if match_slopes and self.starter.measured.any():
            lineages, (path, u) = self._match_slopes(starts, lineages, beta)
        below: list[Climber] = []
        for rung in range(SEARCH.most_rungs):
            rigid = self.record.rigid_beta(information)
            modes = self._rung(path, u, beta, refit_noise := beta >= SEARCH.stiff_enough * rigid)
            pairs = list(zip(lineages, modes, strict=True))
            if math.isinf(self.target) and below:
                ended = [self._ended(old, mode) for (_, old), mode in zip(below, modes, strict=True)]
                self._finish(list(compress(below, ended)))
                pairs = [pair for pair, over in zip(pairs, ended, strict=True) if not over]
            alive = [pair for pair in self._merge(pairs, beta) if not self._stalled(*pair)]
            if not (below := alive):
                return
            self.leaders.append(leader := alive[0][1])
            information = leader.information
            rigid_now = self.record.rigid_beta(information)
            solved = beta >= rigid_now / 10 and (leader.physics < SEARCH.solved or beta >= 1e3 * rigid_now)
            # A β that is learned needs no rungs that the data have ruled out, and those are the hardest.
            falls = [max(m.evidence for m in line.rungs.values()) - mode.evidence for line, mode in alive]
            held_noise = SEARCH.noise_allowance * record.measurements * (not refit_noise)
            solved |= self.search.learning and min(falls) > SEARCH.ruled_out + held_noise
            last = beta >= self.target or rung == SEARCH.most_rungs - 1 or self.expired()
            if last or (solved and math.isinf(self.target)):
                self._finish(alive)
                return
            lineages, (path, u) = _onward(alive)
            # When the noise turns out smaller than was guessed, β must keep up or the path would chase it.
            leap = max(1, math.ceil(math.log10(rigid_now / rigid) - 0.5))
            beta = min(10.0 ** (round(math.log10(beta)) + leap), self.target)

    def reach_down(self) -> None:
        """Add rungs below the best ladder's first, for as long as the data still allow that β."""
        lineage = max(self.lineages, key=lambda one: max(mode.evidence for mode in one.rungs.values()))
        while not self.expired():
            lowest, top = lineage.rungs[min(lineage.rungs)], max(m.evidence for m in lineage.rungs.values())
            if lowest.evidence < top - SEARCH.rival_margin or lowest.beta < 5 * self.record.gap:
                break
            (mode,) = self._rung(
                self.mesh.adopt(lowest.mesh, lowest.path[None]), lowest.u[None], lowest.beta / 10, False
            )
            if not np.isfinite(mode.evidence):
                break
            lineage.rungs[mode.beta] = mode

    def _match_slopes(
        self, starts: Starts, lineages: list[Lineage], beta: float
    ) -> tuple[list[Lineage], Starts]:
        """Fit the unknowns with the measured states held on their data. Starts that agree go on as one."""
        held, measured = self.held.copy(), self.starter.measured
        for state, is_measured in zip(self.model.states, measured, strict=True):
            held[[state.initial_index] if is_measured and state.initial_index is not None else []] = True
        found = descend_inside(
            self.mesh, *starts, Options(beta, self.scales, held, measured, 1.0, expired=self.expired)
        )
        modes = _modes_of(self.mesh, found, beta, -found.fit.energy, self.scales)
        distinct: list[Climber] = []
        for lineage, mode in zip(lineages, modes, strict=True):
            if twin := _twin_of(mode, distinct, ~held):
                twin.absorb(lineage)
            else:
                distinct.append((lineage, mode))
        return _onward(distinct)

    def _rung(self, path: Floats, u: Floats, beta: float, refit_noise: bool) -> list[Mode]:
        """The noise is refitted only once the path is too stiff to pass through every measurement."""
        options = Options(
            beta,
            self.scales,
            self.held,
            margin=self._margin(),
            best_known=self._leading(np.inf, beta),
            expired=self.expired,
        )
        found = descend_inside(self.mesh, path, u, options)
        for _ in range(SEARCH.most_refinements if self.search.most_knots else 0):
            energy = found.fit.energy
            near = energy < self._leading(energy.min(), beta) + self._margin()
            if not near.any() or self.expired():
                break
            information = float(found.fit.information[energy.argmin()] @ self.scales**2) + 1e-300
            point = point_at(self.mesh, found.path[near], found.u[near], beta, self.scales)
            pieces = pieces_needed(self.mesh, point, self.scales, self.record.tolerance(information))
            limit = min(self.search.most_knots, 4 * len(self.search.coarsest) + 4000)
            if pieces.max() < 1.5 or pieces.sum() > limit:
                break
            old, self.mesh = self.mesh, self.mesh.redistributed(1.1 * pieces, self.search.coarsest)
            found = descend_inside(self.mesh, self.mesh.adopt(old, found.path), found.u, options)
        for _ in range(SEARCH.noise_refits * (refit_noise and self.mesh.problem.having("noise").any())):
            before = found.fit.information.sum(axis=1)
            found = descend(self.mesh, found.path, fit_noise(self.mesh, found.path, found.u), options)
            # Noise that rises frees the path, so it may rise further. Noise that falls would chase the path.
            if not (found.fit.information.sum(axis=1) < SEARCH.noise_rise * before).any():
                break
        fit, point = found.fit, point_at(self.mesh, found.path, found.u, beta, self.scales)
        evidence = Arrow.from_precision(fit.blocks, self.model.shared).log_volume() - fit.energy
        evidence -= fit.half_log_determinant + log_partition(self.mesh, point).sum(axis=1)
        evidence = np.nan_to_num(evidence, nan=-np.inf, posinf=-np.inf, neginf=-np.inf)
        return _modes_of(self.mesh, found, beta, evidence, self.scales)

    def _ended(self, below: Mode, mode: Mode) -> bool:
        """Once the path all but solves the ODE, a rung that fails or moves the evidence has lost it."""
        level = mode.converged and abs(mode.evidence - below.evidence) < SEARCH.level_evidence
        stiff = below.beta >= SEARCH.stiff_enough * self.record.rigid_beta(below.information)
        near = self.record.near_limit(below.beta, below.information) or (
            stiff and below.physics < SEARCH.solved
        )
        lost = near and not level
        return below.physics < SEARCH.nearly_solved and (lost or not np.isfinite(mode.evidence))

    def _stalled(self, lineage: Lineage, mode: Mode) -> bool:
        """The path has stopped moving, far from any solution, so that βH merely grows with β."""
        below = [lineage.rungs[beta].physics for beta in sorted(lineage.rungs) if beta < mode.beta]
        rate = SEARCH.stalled_growth
        growing = len(below) > 1 and mode.physics > rate * below[-1] > rate**2 * below[-2]
        return growing and not mode.converged and mode.physics > 10 * self.record.measurements + 1000

    def _leading(self, energy: float, beta: float) -> float:
        """The energy to keep up with. Earlier waves count for less where their knots or noise may differ."""
        known = (old.rungs[beta] for old in self.lineages if beta in old.rungs)
        unlike = ((mode, self.held.any() or mode.mesh is not self.mesh) for mode in known)
        return min([energy, *(mode.energy + 3 * self._margin() * differs for mode, differs in unlike)])

    def _margin(self) -> float:
        """How far behind the leader a start may fall and still be followed."""
        return 30 + 0.1 * self.record.measurements

    def _merge(self, pairs: list[Climber], beta: float) -> list[Climber]:
        """Drop starts that failed, fell far behind, or reached a mode that is already known."""
        known = [(old, old.rungs[beta]) for old in self.lineages if beta in old.rungs]
        pairs = sorted((pair for pair in pairs if np.isfinite(pair[1].evidence)), key=lambda p: p[1].energy)
        alive: list[Climber] = []
        for lineage, mode in pairs:
            if twin := _twin_of(mode, known + alive, ~self.held):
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
            options = Options(mode.beta, self.scales, self.held, tolerance=0.01, expired=self.expired)
            found = descend(mode.mesh, mode.path[None], mode.u[None], options)
            evidence = mode.evidence + mode.energy - found.fit.energy
            (mode,) = _modes_of(mode.mesh, found, mode.beta, evidence, self.scales)
            lineage.rungs[mode.beta] = mode
            if twin := _twin_of(mode, self.finishers, ~self.held):
                self._absorb(twin, lineage)
            else:
                self.finishers.append((lineage, mode))


def _onward(climbers: list[Climber]) -> tuple[list[Lineage], Starts]:
    lineages, modes = zip(*climbers, strict=True)
    return list(lineages), Starts(np.stack([m.path for m in modes]), np.stack([m.u for m in modes]))


def _sizes(paths: Floats) -> Floats:
    sizes = [[scale_of(state) for state in path[:, 0].T] for path in paths]
    return np.quantile(sizes, 0.5, axis=0, method="lower")


def _modes_of(mesh: Mesh, found: Descent, beta: float, evidence: Floats, scales: Floats) -> list[Mode]:
    fit = found.fit
    information = np.maximum(fit.information @ scales**2, 1e-6)
    columns = (fit.energy, fit.physics, evidence, fit.blocks, information, found.converged)
    rows = zip(found.path, found.u, *columns, strict=True)
    return [Mode(mesh, path, u, beta, *rest) for path, u, *rest in rows]


def _twin_of(mode: Mode, others: list[Climber], moving: Bools) -> Lineage | None:
    return next((lineage for lineage, seen in others if seen.matches(mode, moving)), None)
