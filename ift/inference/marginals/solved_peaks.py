"""From the search's modes to those of the solved ODE, by Gauss-Newton steps through the solver.

A spline's tiny errors add up to a drift in phase, and at a very large β its curvature is lost to rounding.
The solver suffers from neither. A record may fix some directions millions of times better than others, which
a precision matrix cannot hold, so each step is taken in coordinates that the last covariance has whitened.
"""

from dataclasses import replace

import numpy as np

from ift.arrays import Bools, Floats, Ints
from ift.inference.collocation.kernels import row_kernels
from ift.inference.collocation.mesh import Mesh
from ift.inference.collocation.system import at_readings, linearise_unknowns
from ift.inference.hooks import Progress, silent
from ift.inference.marginals import Marginal
from ift.inference.marginals.coordinates import BetaPrior, Coordinates
from ift.inference.marginals.solved import SolvedMarginal
from ift.inference.marginals.tuning import MARGINAL
from ift.inference.numerics.arrow import Arrow
from ift.inference.numerics.newton import Quadratic, minimise
from ift.inference.sampling import Gaussian
from ift.inference.search.best import OwnScales, best_fit
from ift.inference.search.descent import Options, descend
from ift.inference.search.modes import Found, Mode
from ift.inference.search.scales import RecordScales
from ift.inference.search.shooting import Shooter, Shots, most_steps
from ift.inference.search.tuning import SEARCH


def solved_peaks(
    found: Found, most_knots: int, progress: Progress = silent
) -> tuple[SolvedMarginal, list[Gaussian]] | None:
    """None where no solution from the initial state fits as the best mode does: under chaos."""
    problem, (best, *rivals) = found.mesh.problem, found.rivals()
    coordinates = Coordinates(problem, BetaPrior(np.inf, np.inf), np.ones(best.u.shape[1], bool), best.u)
    allowed = MARGINAL.steps_an_element * len(found.mesh) + MARGINAL.spare_steps
    marginal = SolvedMarginal(
        coordinates, MARGINAL.step_error * found.record.tolerance(best.information), allowed
    )

    def climbed(mode: Mode) -> tuple[Gaussian, float]:
        x = coordinates.pack(mode.u, np.zeros(0))
        return shoot(marginal, mode.mesh, x, coordinates.covariance(mode, found.scales), progress)

    if _steps(marginal, coordinates.pack(best.u, np.zeros(0))[None]) >= allowed:
        marginal = replace(marginal, stiff=True, tolerance=10 * marginal.tolerance)
    (peak, energy), gap = climbed(best), np.inf
    while not energy < best.energy + MARGINAL.agreement:
        if progress.expired():
            return None
        # The spline may have started the solver too far off. If a finer one helps little, that was not it.
        if not (energy - best.energy < gap / 2 or np.isinf(gap)) or 2 * len(best.mesh) > most_knots:
            return None
        gap, marginal, best = (
            min(energy - best.energy, 1e300),
            marginal.tightened(),
            _sharpened(best, found.scales),
        )
        peak, energy = climbed(best)
    return _ready(marginal, [peak, *(climbed(mode)[0] for mode in rivals)])


def peaks_of_shots(shots: Shots, record: RecordScales) -> tuple[SolvedMarginal, list[Gaussian]]:
    shooter, best, peaks = shots.shooter, shots.modes[0], []
    coordinates = Coordinates(
        shooter.problem, BetaPrior(np.inf, np.inf), np.ones(best.u.shape[1], bool), best.u
    )
    for shot in shots.modes:
        covariance = Arrow.from_precision(coordinates.with_spreads_held(shot.blocks), coordinates.shared)
        peaks.append(
            Gaussian(
                coordinates.pack(shot.u, np.zeros(0)),
                covariance,
                float(covariance.log_volume() - shot.energy),
            )
        )
    tolerance = MARGINAL.step_error * record.tolerance(shots.information)
    steps = 10 * max(map(most_steps, shooter.flows))
    marginal = SolvedMarginal(coordinates, tolerance, steps)
    if shooter.stiff:  # as the prior is; the posterior may not be
        implicit = replace(
            marginal, stiff=True, tolerance=min(MARGINAL.stiff_slack * tolerance, shooter.tolerance)
        )
        around = np.vstack([peak.draw(np.random.default_rng(0), 16) for peak in peaks[:2]])
        marginal = min(marginal, implicit, key=lambda one: one.score(around).work.sum())
    return _ready(marginal, peaks)


def best_values(marginal: Marginal, peaks: list[Gaussian], x: Floats, progress: Progress) -> Floats:
    """From the peaks and the draws `x`. Where no solver can follow the path, it is the heaviest peak."""
    coordinates = marginal.coordinates
    problem, u = coordinates.problem, coordinates.unconstrained(np.stack([peak.centre for peak in peaks]))
    if isinstance(marginal, SolvedMarginal) and not progress.expired():
        drawn, spread = coordinates.unconstrained(x[:: max(len(x) // 256, 1)]), problem.having("spread")
        # The best fit may lie in a corner that holds little of the posterior's mass.
        more = MARGINAL.best_starts * OwnScales(problem).walled.any() * (not coordinates.model.hierarchical)
        u = np.concatenate([u, drawn[np.linspace(0, len(drawn) - 1, more).astype(int)]])
        u[..., spread] = np.median(drawn, axis=0)[:, spread]
        if (found := best_fit(Shooter(problem, marginal.stiff, marginal.tolerance), u, progress)) is not None:
            return found
    return coordinates.constrain(peaks[0].centre[None])[0][0]


def _ready(marginal: SolvedMarginal, found: list[Gaussian]) -> tuple[SolvedMarginal, list[Gaussian]]:
    """With the steps that the peaks need; and those that are distinct, and not far lighter than the first."""
    peaks: list[Gaussian] = []
    for one in sorted(found, key=lambda one: -one.log_mass):
        if one.log_mass > found[0].log_mass - SEARCH.rival_margin and not any(map(one.overlaps, peaks)):
            peaks.append(one)
    taken = _steps(marginal, np.stack([one.centre for one in peaks]))
    return replace(marginal, most_steps=1000 + 10 * taken, usual_steps=20 + 2 * taken), peaks


def _steps(marginal: SolvedMarginal, x: Floats) -> float:
    return float(np.max([solution.steps for solution in marginal.solve(x)[1]]))


def _sharpened(mode: Mode, scales: Floats) -> Mode:
    """The mode with twice the knots and a larger β."""
    mesh, beta = mode.mesh.halved(), 10 * mode.beta
    options = Options(beta, scales, ~mesh.problem.having("location"), tolerance=0.01, most_iterations=20)
    found = descend(mesh, mesh.adopt(mode.mesh, mode.path[None]), mode.u[None], options)
    return replace(mode, mesh=mesh, beta=beta, path=found.path[0], u=found.u[0], energy=found.fit.energy[0])


def shoot(
    marginal: SolvedMarginal, mesh: Mesh, x: Floats, covariance: Arrow, progress: Progress = silent
) -> tuple[Gaussian, float]:
    """The peak near x, with the spreads of priors held, and its energy. `mesh` only lists the rows."""
    coordinates, least = marginal.coordinates, np.inf
    kernel, spread = row_kernels(coordinates.model).joint, mesh.problem.having("spread")

    def model(_: Ints, x: Floats) -> Quadratic:
        moves = covariance.axes()  # each experiment's own are probed at once
        solutions = marginal.solve(x + MARGINAL.probe * np.vstack([0 * x, moves, -moves]), True)[1]
        paths = np.concatenate([solution.paths for solution in solutions], axis=1)
        unknowns = linearise_unknowns(mesh.problem, coordinates.unconstrained(x))
        misfit, (slope,), (curvature,) = at_readings(kernel, mesh, paths[:1], unknowns.values)
        axes = coordinates.unconstrained(moves).transpose(1, 2, 0)  # (experiments, unknowns, axes)
        response = np.moveaxis(np.subtract(*np.split(paths[1:], 2)), 0, -1) / (2 * MARGINAL.probe)
        chain = np.concatenate([response, (unknowns.values_slope[0] @ axes)[mesh.rows.experiment]], axis=1)
        gradient = mesh.rows.by_experiment(np.einsum("ri,rij->rj", slope, chain)[None])[0]
        gradient += np.einsum("ei,eij->ej", unknowns.gradient[0] * ~spread, axes)
        blocks = mesh.rows.by_experiment((chain.swapaxes(1, 2) @ curvature @ chain)[None])[0]
        blocks += axes.swapaxes(1, 2) @ coordinates.with_spreads_held(unknowns.matrix[0]) @ axes
        energy = misfit.sum() + unknowns.energy + 0 * (gradient.sum() + blocks.sum())

        def advance(better: Bools, watching: Bools) -> tuple[Floats, Bools]:
            nonlocal covariance, least
            if not better[0]:
                return 0 * x, better
            whitened = Arrow.from_precision(blocks, coordinates.shared)
            step = -whitened.solve(gradient)
            move = covariance.colour(coordinates.pack(step, np.zeros(0))[None])
            covariance, least = covariance.after(whitened), float(energy[0])
            settled = -(step * gradient).sum() / 2 < MARGINAL.peak_tolerance or progress.expired()
            return move / max(np.abs(move).max(initial=0) / SEARCH.longest_step, 1), np.array([settled])

        return Quadratic(energy, advance)

    (x,) = minimise(model, x[None], MARGINAL.peak_steps, retreat=0.25)
    return Gaussian(x, covariance, float(covariance.log_volume() - least)), least
