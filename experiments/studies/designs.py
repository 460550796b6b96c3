"""The batches of fits. Data set i of a batch is simulated, and fitted, with seed i."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from ift.model.builtin import builtin_model


@dataclass(frozen=True)
class Batch:
    model: str | Path | dict[str, Any]
    count: int
    options: dict[str, Any] = field(default_factory=dict)
    solved_back: bool = False  # whether to score the ODE solved from point estimates


def _with_priors(name: str, prior: str, drawn: bool = False) -> dict[str, Any]:
    """A built-in model with `prior` around each true value. With `drawn`, the truth comes from that prior."""
    model: dict[str, Any] = yaml.safe_load(builtin_model(name).read_text())
    true = model["simulate"].pop if drawn else model["simulate"].get
    model["parameters"] = {key: prior.format(value) for key, value in true("parameters").items()}
    for key, value in true("initial").items():
        model["states"][key]["initial"] = prior.format(value)
    return model


HIDDEN_VELOCITY = {
    "parameters": {"mu": "lognormal(0, 0.5)", "k": "lognormal(0, 0.5)", "sigma": "lognormal(log(0.2), 0.3)"},
    "states": {"x": {"initial": "normal(0, 1.5)"}, "v": {"initial": "normal(0, 1.5)"}},
    "equations": {"x": "v", "v": "mu * (1 - x^2) * v - k * x"},
    "observations": {"position": "normal(x, sigma)"},
    "simulate": {"times": {"step": 0.4}, "T": 20},
}

INF = {"beta": float("inf")}
SHAKEN = {"truth": {"process_beta": 2000}}
ALPHAS = (0.002, 0.005, 0.01)
BATCHES = {
    "lotka3": Batch("lotka3", 100, {"T": 100}),
    "fitzhugh_nagumo": Batch("fitzhugh_nagumo", 100, solved_back=True),
    "fitzhugh_nagumo_inf": Batch("fitzhugh_nagumo", 100, INF, solved_back=True),
    "hes1_inf": Batch("hes1", 100, INF, solved_back=True),
    "hes1_centred": Batch(_with_priors("hes1", "lognormal(log({}), 1)"), 10, INF, solved_back=True),
    # The paper's priors give populations in the thousands.
    "prior_lotka3": Batch(_with_priors("lotka3", "lognormal(log({}), 0.3)", drawn=True), 200, INF),
    "prior_hidden": Batch(HIDDEN_VELOCITY, 200, INF),
    "shaken": Batch("lotka3", 100, SHAKEN),
    "shaken_inf": Batch("lotka3", 100, SHAKEN | INF),
    **{f"alpha_{alpha}": Batch("lotka3", 10, {"T": 100, "truth": {"alpha": alpha}}) for alpha in ALPHAS},
    "blame": Batch("lotka3", 10, {"T": 100, "truth": {"alpha": 0.005}, "beta_schedule": "learned_per_state"}),
    **{
        path.stem + suffix: Batch(path, 5, options)
        for path in sorted(Path(__file__).with_name("hard").glob("*.yaml"))
        for suffix, options in (("", {}), ("_inf", INF))
    },
}
