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


def _narrow_lotka3() -> dict[str, Any]:
    """The paper's priors give populations in the thousands, so these are centred on its true values."""
    model = yaml.safe_load(builtin_model("lotka3").read_text())
    true = model["simulate"].pop("parameters")
    model["parameters"] = {name: f"lognormal(log({value}), 0.3)" for name, value in true.items()}
    for name, value in model["simulate"].pop("initial").items():
        model["states"][name]["initial"] = f"lognormal(log({value}), 0.3)"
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
    "fitzhugh_nagumo": Batch("fitzhugh_nagumo", 100),
    "fitzhugh_nagumo_inf": Batch("fitzhugh_nagumo", 100, INF),
    "hes1_inf": Batch("hes1", 100, INF),
    "prior_lotka3": Batch(_narrow_lotka3(), 200, INF),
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
