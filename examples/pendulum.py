"""Fit a damped pendulum from a DataFrame, with its equations as a JAX function, then go on in ArviZ."""

from typing import Any

import arviz as az
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.integrate import odeint

import ift

TRUE = {"length": 0.8, "drag": 0.25, "sigma": 0.05}


def swing(t: Any, x: Any, p: dict[str, Any]) -> Any:
    angle, speed = x
    return jnp.array([speed, -p["g"] / p["length"] * jnp.sin(angle) - p["drag"] * speed])


MODEL = {
    "constants": {"g": 9.81},
    "parameters": {"length": "lognormal(0, 1)", "drag": "lognormal(-1, 1)", "sigma": "half_normal(0.2)"},
    "states": {"angle": {"initial": "normal(0, 2)"}, "speed": {"initial": "normal(0, 2)"}},
    "equations": swing,
    "observations": {"measured_angle": "normal(angle, sigma)"},
}


def measurements() -> pd.DataFrame:
    """Ten seconds of a pendulum let go at 2 radians. Put your own table here."""
    times = np.linspace(0, 10, 101)
    path = odeint(lambda x, t: swing(t, x, {"g": 9.81, **TRUE}), [2.0, 0.0], times)
    noise = np.random.default_rng(0).normal(0, TRUE["sigma"], len(times))
    return pd.DataFrame({"t": times, "measured_angle": path[:, 0] + noise})


def main() -> pd.DataFrame:
    result = ift.fit(MODEL, measurements())
    return az.summary(result.to_arviz(), var_names=list(TRUE), kind="stats", round_to=4)


if __name__ == "__main__":
    print(main())
