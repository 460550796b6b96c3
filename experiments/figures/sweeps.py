"""Which runs the figures need at each size, and where they are kept."""

import itertools
from dataclasses import dataclass
from pathlib import Path

import yaml

PRESETS = Path(__file__).parents[2] / "conf" / "experiment"
SIZES = ("smoke", "default", "paper")
PARTICLES = {"smoke": (50, 50), "default": (400, 800), "paper": (500, 1000)}
SMOKE_VALUES = {"beta": ("1e4", "1e5"), "T": ("20", "50"), "truth.alpha": ("0", "0.005")}
SMOKE_SETTINGS = {
    "meanfield": ("guide.steps=100000",),
    "linear": ("guide.steps=100000",),
    "nuts": ("baseline.warmup=200", "baseline.draws=500"),
    "structured": ("guide.effective_size=200",),
}
TIMED_LENGTHS = ("10", "40", "70", "100")
TIMED_BETA = {"meanfield": "1e5", "structured": "1e5", "smc2": "1e4"}
TIMED_SETTINGS = {"meanfield": ("basis.size=41",)}  # the paper's claim is for a basis that does not grow

# The longest first, so that the cores finish together.
NAMES = (
    "beta_smc2",
    "length_smc2",
    "length_structured",
    "length_nuts",
    "length_meanfield",
    "length_linear",
    "error_structured",
    "duffing_structured",
    "beta_structured",
    "error_nuts",
    "error_meanfield",
    "beta_meanfield",
    "beta_linear",
    "duffing_meanfield",
    "duffing_bpinn",
)
TIMED_METHODS = ("meanfield", "structured", "nuts", "smc2")


@dataclass(frozen=True)
class Sweep:
    """One call of `ift-run -m`."""

    preset: str
    folder: Path
    grid: dict[str, tuple[str, ...]]
    settings: tuple[str, ...]

    def arguments(self) -> list[str]:
        grid = [f"{key}={','.join(values)}" for key, values in self.grid.items()]
        kept = [f"out={self.folder}", "reuse=true", "plots=false"]
        return ["-m", f"experiment={self.preset}", *grid, *self.settings, *kept]

    def points(self) -> list[tuple[dict[str, str], Path]]:
        """Each run's swept values, and the folder that `ift-run` gives it."""
        found = []
        for values in itertools.product(*self.grid.values()):
            point = dict(zip(self.grid, values, strict=True))
            name = ",".join(f"{key}={value}" for key, value in point.items() if len(self.grid[key]) > 1)
            found.append((point, self.folder / (name or "run")))
        return found


def preset_sweep(name: str, size: str, root: Path) -> Sweep:
    preset = yaml.safe_load((PRESETS / f"{name}.yaml").read_text(encoding="utf-8"))
    swept = preset.get("hydra", {}).get("sweeper", {}).get("params", {})
    grid = {key: tuple(text.split(",")) for key, text in swept.items()}
    if size == "smoke":
        grid = {key: SMOKE_VALUES.get(key, values) for key, values in grid.items()}
    return Sweep(name, root / name, grid, _settings(name.partition("_")[2], size))


def timed_sweeps(method: str, size: str, root: Path) -> list[Sweep]:
    """One process for each length, so that every run compiles for itself."""
    beta = {"beta": (TIMED_BETA[method],)} if method in TIMED_BETA else {}
    return [
        Sweep(
            f"length_{method}",
            root / f"timing_{method}" / f"T={length}",
            beta | {"T": (length,)},
            _settings(method, size) + TIMED_SETTINGS.get(method, ()),
        )
        for length in TIMED_LENGTHS
    ]


def _settings(method: str, size: str) -> tuple[str, ...]:
    if method == "smc2":
        parameters, states = PARTICLES[size]
        return f"baseline.parameter_particles={parameters}", f"baseline.state_particles={states}"
    return SMOKE_SETTINGS.get(method, ()) if size == "smoke" else ()
