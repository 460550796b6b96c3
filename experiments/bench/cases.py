"""The problems that are timed. Simulated data always come from the same seed."""

import hashlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from scipy.integrate import solve_ivp

FORCING = 8.0


@dataclass(frozen=True)
class Case:
    label: str
    model: str  # a built-in model's name, or a model file
    T: float | None = None
    simulated: bool = True

    @property
    def key(self) -> str:
        """Changes with the model's text, so that a stored reference never outlives its problem."""
        builtin = Path(__file__).parents[2] / "conf" / "model" / f"{self.model}.yaml"
        text = (Path(self.model) if self.model.endswith(".yaml") else builtin).read_bytes()
        return f"{Path(self.model).stem}-{self.T or 'all'}-{hashlib.sha256(text).hexdigest()[:10]}"


LYNX_HARE = Case("lynx-hare", "lynx_hare", simulated=False)
FITZHUGH_NAGUMO = Case("FitzHugh-Nagumo", "fitzhugh_nagumo")


def lotka3(length: int) -> Case:
    return Case(f"lotka3, T = {length:,}", "lotka3", length)


def enzyme_runs(folder: Path, count: int) -> Case:
    """Michaelis-Menten runs that share their rates, each from its own unknown amount."""
    model = {
        "experiment": "run",
        "parameters": {"vmax": "lognormal(0, 1)", "km": "lognormal(0, 1)", "sigma": "half_normal(0.5)"},
        "states": {"s": {"initial": "lognormal(1.5, 0.4)"}},
        "equations": {"s": "-vmax * s / (km + s)"},
        "observations": {"s": "normal(s, sigma)"},
        "simulate": {
            "parameters": {"vmax": 1, "km": 1.5, "sigma": 0.1},
            "experiments": count,
            "times": {"step": 0.5},
            "T": 8,
        },
    }
    return Case(f"{count:,} experiments", _saved(folder / f"enzyme_{count}.yaml", model))


def lorenz96(folder: Path, states: int, forcings: int = 1, times: int = 200) -> Case:
    """A chaotic ring with every second state measured, in `forcings` arcs with a forcing each."""
    names = [f"x{i}" for i in range(states)]
    forces = [f"F{i}" for i in range(forcings)]
    model = {
        "parameters": dict.fromkeys(forces, "normal(6, 3)"),
        "states": {name: {"initial": "normal(2, 4)", "scale": 4} for name in names},
        "equations": {
            name: f"({names[(i + 1) % states]} - {names[i - 2]}) * {names[i - 1]} - {name} "
            f"+ {forces[i * forcings // states]}"
            for i, name in enumerate(names)
        },
        "observations": {name: f"normal({name}, 0.5)" for name in names[::2]},
        "simulate": {
            "parameters": dict.fromkeys(forces, FORCING),
            "initial": dict(zip(names, _on_the_attractor(states), strict=True)),
            "times": {"step": 0.05},
            "T": round(0.05 * (times - 1), 2),
        },
    }
    label = f"Lorenz-96, {states} states, {forcings} parameter{'s' * (forcings > 1)}"
    return Case(label, _saved(folder / f"lorenz96_{states}_{forcings}_{times}.yaml", model))


def _on_the_attractor(states: int) -> list[float]:
    def field(t: float, x: np.ndarray) -> np.ndarray:
        return (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + FORCING

    start = np.random.default_rng(0).normal(2, 4, states)
    return solve_ivp(field, (0, 3), start, rtol=1e-8).y[:, -1].round(2).tolist()


def _saved(path: Path, model: dict[str, Any]) -> str:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(yaml.safe_dump(model, sort_keys=False))
    return str(path)
