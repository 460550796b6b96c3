"""ẋ = drive − x / 2, whose posterior is Gaussian and known."""

import numpy as np
import pandas as pd

from ift.data.reader import read_data
from ift.inference.problem import Problem
from ift.model.reader import read_model

RATE, NOISE, BETA = 0.5, 0.1, 100.0
TIMES = np.linspace(0, 4, 21)
DRIVEN = {
    "parameters": {"drive": "normal(0, 1)"},
    "states": {"x": {"initial": "normal(0, 1)", "scale": 1}},
    "equations": {"x": f"drive - {RATE} * x"},
    "observations": {"y": f"normal(x, {NOISE})"},
}
RESPONSE = np.column_stack([(1 - np.exp(-RATE * TIMES)) / RATE, np.exp(-RATE * TIMES)])  # to drive and x0
MEASURED = RESPONSE @ [0.6, -0.5] + NOISE * np.random.default_rng(0).normal(size=len(TIMES))


def problem_of(model=DRIVEN, **columns):
    model = read_model(model)
    return Problem(model, read_data(model, pd.DataFrame({"t": TIMES, "y": MEASURED} | columns)).experiments)


def exact_posterior(beta):
    """Mean and sd of (drive, x0) when the path is an Ornstein-Uhlenbeck process of diffusion (2β)^(-1/2)."""
    apart, together = np.abs(np.subtract.outer(TIMES, TIMES)), np.add.outer(TIMES, TIMES)
    covariance = (np.exp(-RATE * apart) - np.exp(-RATE * together)) / (4 * beta * RATE)
    weighted = np.linalg.solve(covariance + NOISE**2 * np.eye(len(TIMES)), RESPONSE).T
    posterior = np.linalg.inv(np.eye(2) + weighted @ RESPONSE)
    return posterior @ weighted @ MEASURED, np.sqrt(np.diag(posterior))
