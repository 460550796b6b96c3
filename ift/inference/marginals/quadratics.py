"""Each experiment's negative log likelihood, as a quadratic in its own unknowns about the peak."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from ift.arrays import Floats
from ift.inference.collocation.system import linearise_unknowns
from ift.inference.marginals import Marginal
from ift.inference.marginals.coordinates import Coordinates
from ift.inference.sampling import Gaussian

KNOTS_A_DECADE = 3  # the curvature at most doubles from one to the next
REACH = 2.0  # decades below the lowest β that the search found plausible; an arm of less noise runs that far
NOISE_KNOTS = np.array([-9.0, -3.0, 0.0, 2.0, 5.0])  # standard deviations; an arm may run towards no noise
STEP = 0.5  # standard deviations, for the differences


class Quadratics(NamedTuple):
    """Tabulated, since the data say less about an experiment's unknowns as β falls or the noise rises."""

    pull: Floats  # (β knots, noise knots, experiments, own) the gradient
    curvature: Floats  # (β knots, noise knots, experiments, own, shared + own)
    beta_knots: Floats  # where β lies between its bounds, from 0 to 1
    noise_knots: Floats
    noise_axis: Floats  # from a move of the leading coordinates to its place among the knots

    def at(self, gap: Floats, beta_coordinates: Floats) -> tuple[Floats, Floats]:
        """For points at `gap` from the peak. With one β a state, the smallest decides."""
        by_beta = _shares(ndtr(beta_coordinates.min(axis=1, initial=np.inf)), self.beta_knots)
        shares = by_beta[:, :, None] * _shares(gap @ self.noise_axis, self.noise_knots)[:, None]
        pull, curvature = (np.tensordot(shares, table, 2) for table in (self.pull, self.curvature))
        return pull, curvature


def _shares(places: Floats, knots: Floats) -> Floats:
    return np.column_stack([np.interp(places, knots, one) for one in np.eye(len(knots))])


def quadratics(marginal: Marginal, peak: Gaussian, over_beta: bool) -> Quadratics:
    """Measured wherever the marginal is finite. Elsewhere they are what the peak's covariance implies."""
    coordinates, shared = marginal.coordinates, marginal.coordinates.model.shared
    noise = np.flatnonzero(coordinates.problem.having("noise")[:shared])
    widths, noise_axis = peak.covariance.widths()[noise], np.zeros(coordinates.shared)
    noise_axis[noise] = 1 / (len(noise) * widths)
    noise_knots = NOISE_KNOTS if len(noise) else np.zeros(1)
    beta_knots = _beta_knots(coordinates, peak) if over_beta else np.zeros(1)
    centres = np.tile(peak.centre, (len(beta_knots), len(noise_knots), 1))
    if over_beta:
        centres[..., coordinates.betas] = ndtri(beta_knots)[:, None, None]
    centres[..., noise] += noise_knots[:, None] * widths
    pulls, curvatures = _measured(marginal, peak, centres.reshape(-1, coordinates.size))
    sound = np.isfinite(pulls.sum(axis=2) + curvatures.sum(axis=(2, 3)))[..., None]
    pull, curvature = _implied(coordinates, peak)
    pulls, curvatures = np.where(sound, pulls, pull), np.where(sound[..., None], curvatures, curvature)
    sizes, axes = np.linalg.eigh(curvatures[..., shared:])
    curvatures[..., shared:] = (axes * sizes.clip(0)[..., None, :]) @ axes.swapaxes(2, 3)
    pulls, curvatures = (table.reshape(*centres.shape[:2], *table.shape[1:]) for table in (pulls, curvatures))
    return Quadratics(pulls, curvatures, beta_knots, noise_knots, noise_axis)


def _beta_knots(coordinates: Coordinates, peak: Gaussian) -> Floats:
    decades = np.log10(coordinates.beta_prior.upper / coordinates.beta_prior.lower)
    lowest = min(ndtr(part.centre[coordinates.betas].min()) for part in (peak, *peak.slices))
    start = max(lowest - REACH / decades, 0.0)
    return np.linspace(start, 1, int(KNOTS_A_DECADE * decades * (1 - start)) + 2).clip(0.001, 0.999)


def _implied(coordinates: Coordinates, peak: Gaussian) -> tuple[Floats, Floats]:
    shared = coordinates.model.shared
    prior = linearise_unknowns(coordinates.problem, coordinates.unconstrained(peak.centre[None]))
    root, gain = peak.covariance.own_root, peak.covariance.gain[..., :shared]
    precision = np.linalg.inv(root @ root.swapaxes(1, 2))
    curvature = np.concatenate([-precision @ gain, precision], axis=2)
    curvature -= coordinates.with_spreads_held(prior.matrix[0])[:, shared:]
    curvature[..., coordinates.parents] = 0.0
    return -prior.gradient[0, :, shared:], curvature


def _measured(marginal: Marginal, peak: Gaussian, centres: Floats) -> tuple[Floats, Floats]:
    """By differences, of all experiments at once."""
    coordinates, shared = marginal.coordinates, marginal.coordinates.model.shared
    root = STEP * peak.covariance.own_root
    groups, own, _ = root.shape
    acting = np.setdiff1d(np.flatnonzero(~coordinates.problem.having("noise")[:shared]), coordinates.parents)
    widths = STEP * peak.covariance.widths()[acting]
    own_steps = np.pad(root.transpose(2, 0, 1).reshape(own, -1), ((0, 0), (coordinates.shared, 0)))
    shared_steps = widths[:, None] * (acting[:, None] == np.arange(coordinates.size))
    steps = np.vstack([0 * own_steps[:1], own_steps, shared_steps])
    pairs = np.array([first + second for first, second in itertools.product(steps[: 1 + own], steps)])
    # Begun one step back, the differences are centred on the peak.
    pairs, which = np.unique(pairs - own_steps.mean(axis=0), axis=0, return_inverse=True)
    x = (centres[:, None] + pairs).reshape(-1, coordinates.size)
    cost = (coordinates.constrain(x)[2] - marginal.score(x).terms)[:, 1:].reshape(len(centres), -1, groups)
    cost = np.where(np.isfinite(cost), cost, np.nan)[:, which.reshape(1 + own, len(steps))]
    slopes = np.moveaxis(cost[:, 1:] - cost[:, :1], 3, 1)
    bends, undo = slopes[..., 1:] - slopes[..., :1], np.linalg.inv(root).swapaxes(1, 2)
    onward = bends[..., :own].mean(axis=3) - np.einsum("keii->kei", bends[..., :own]) / 2
    pull = undo @ (slopes[..., 0] + onward)[..., None]
    curvature = np.zeros((len(centres), groups, own, shared + own))
    curvature[..., acting] = undo @ bends[..., own:] / widths
    curvature[..., shared:] = undo @ bends[..., :own] @ undo.swapaxes(1, 2)
    return pull[..., 0], curvature
