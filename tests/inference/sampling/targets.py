"""Densities whose answers are known: each is a smooth map of standard normal coordinates, or a mixture."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from scipy import stats

from ift.inference.hooks import silent
from ift.inference.numerics.arrow import Arrow
from ift.inference.sampling import Gaussian, Layout, Scores
from ift.inference.sampling.meter import Meter


class Known:
    """`standard(x)` is standard normal, so the density is that of the normal times the map's Jacobian."""

    batch, cost = 128, 1e-5

    def __init__(self, standard, widths):
        def log_density(x):
            diagonal = jnp.diagonal(jax.jacfwd(standard)(x))  # the maps are triangular
            return jnp.sum(jnp.log(jnp.abs(diagonal)) - standard(x) ** 2 / 2)

        self.layout, self.peaks = Layout(len(widths)), [gaussian(np.zeros(len(widths)), widths)]
        self.standard = lambda x: np.asarray(jax.vmap(standard)(x))
        self._value, self._slope = (jax.jit(jax.vmap(f)) for f in (log_density, jax.grad(log_density)))
        self.gradients = 0

    def total(self, x):
        return np.nan_to_num(in_batches(self._value, x), nan=-np.inf, neginf=-np.inf)

    def score(self, x):
        terms = np.column_stack([np.zeros(len(x)), self.total(x)])
        return Scores(terms, x[:, None, :1].copy(), np.isnan(terms[:, 1]), np.full(len(x), self.cost))

    def gradient(self, x):
        self.gradients += len(x)
        return in_batches(self._slope, x)

    def near(self, centres):
        return self


def in_batches(function, x):
    """One shape, so that JAX compiles once."""
    padded = np.resize(x, (-(-len(x) // 128), 128, x.shape[1]))
    return np.concatenate([function(part) for part in padded])[: len(x)]


def gaussian(centre, widths, log_mass=0.0):
    return Gaussian(
        centre, Arrow(np.diag(widths), np.zeros((1, 0, len(widths))), np.zeros((1, 0, 0))), log_mass
    )


def curved_funnel():
    """x2 lies on a parabola in x0, with a width set by x1."""
    return Known(lambda x: x.at[2].set((x[2] - x[0] ** 2) / (0.1 * jnp.exp(x[1] / 2))), [1, 1, 0.1])


def bent_cauchy_ridge():
    """x0 is the log of a half-Cauchy. Only in its upper tail does x1 follow it, as Vmax does a large Km."""

    def standard(x):
        first = ndtri(2 / np.pi * jnp.arctan(jnp.exp(x[0])))
        return jnp.stack([first, (x[1] - jax.nn.softplus(3 * (x[0] - 1.5))) / 0.05, x[2]])

    return Known(standard, [1, 0.05, 1])


def ten_decades():
    """Two rates, flat over ten decades between bounds, of which the data fix only the sum."""

    def standard(x):
        logs = 23 * jax.nn.sigmoid(x)
        return jnp.stack([ndtri(jax.nn.sigmoid(x[0])), (logs[1] - 0.2 * logs[0] - 9) / 0.05])

    return Known(standard, [1.4, 0.01])


def wave():
    """A thin ridge that winds too often for a cubic map to straighten it."""
    target = Known(lambda x: x.at[1].set((x[1] - jnp.sin(2.5 * x[0])) / 0.03), [1, 0.5])
    target.cost = 3e-5
    return target


def twisted(size):
    """Each coordinate bends with the one before: mildly for any one, but far too much in all for weights."""
    return Known(lambda x: x.at[1:].add(-0.8 * jnp.cos(1.5 * x[:-1])), np.ones(size))


class TwoModes(Known):
    """A narrow mode holds 30%, and a wide one the rest."""

    def __init__(self):
        self.layout = Layout(2)
        self.peaks = [gaussian(np.zeros(2), [1, 1]), gaussian(np.full(2, 15.0), [0.1, 0.1], -3.0)]

    def total(self, x):
        wide, narrow = stats.norm.logpdf(x).sum(axis=1), stats.norm.logpdf(x, 15, 0.05).sum(axis=1)
        return np.logaddexp(np.log(0.7) + wide, np.log(0.3) + narrow)


def meter_of(target, wanted=1000, progress=silent):
    return Meter(target, wanted, progress)


def assert_standard_normal(z, within=0.2):
    """At an effective size of 1,000, 0.2 is three standard errors of a 5% point."""
    expected = stats.norm.ppf([[0.05], [0.5], [0.95]])
    assert np.abs(np.quantile(z, [0.05, 0.5, 0.95], axis=0) - expected).max() < within
