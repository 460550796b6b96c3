"""What people write first: NumPyro's NUTS and diffrax's Tsit5, with whatever has a default left at it."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer import MCMC, NUTS

from ift.arrays import Floats
from ift.baselines.nuts.density import position_of, values_at
from ift.inference.likelihood import likelihood_of
from ift.inference.problem import Problem

TOLERANCE = 1e-5  # diffrax has no default; its documentation's first example uses this


def sample(problem: Problem, start: Floats, warmup: int, draws: int, seed: int) -> Floats:
    """Values (draws, 1, unknowns) for one experiment without doses or inputs, started at `start`."""
    model, (experiment,) = problem.model, problem.experiments
    known, readings = problem.start_known, problem.timeline(experiment).readings()
    term: diffrax.ODETerm = diffrax.ODETerm(lambda t, z, values: model.field(t, z, values, known[0]))

    def potential(position: jax.Array) -> jax.Array:
        values, log_prior = model.constrain(position)
        solution = diffrax.diffeqsolve(
            term,
            diffrax.Tsit5(),
            experiment.start,
            experiment.end,
            None,
            model.initial(values, known[0]),
            args=values,
            saveat=diffrax.SaveAt(ts=jnp.asarray(experiment.times)),
            stepsize_controller=diffrax.PIDController(rtol=TOLERANCE, atol=TOLERANCE),
            throw=False,
        )
        rows = jax.vmap(likelihood_of(model).pointwise, (0, 0, None))(readings, solution.ys, values)
        return -log_prior.sum() - rows.sum()

    sampler = MCMC(NUTS(potential_fn=potential), num_warmup=warmup, num_samples=draws, progress_bar=False)
    sampler.run(jax.random.key(seed), init_params=position_of(model, start))
    return np.asarray(values_at(model, known, sampler.get_samples()))
