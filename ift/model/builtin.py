"""The built-in models: ordinary model files in conf/model, some with a table of measurements beside them."""

from pathlib import Path

from ift.errors import InputError
from ift.model.wording import listed, quoted, suggestion


def _folder() -> Path:
    package = Path(__file__).resolve().parents[1]
    installed = package / "conf" / "model"
    return installed if installed.is_dir() else package.parent / "conf" / "model"


def builtin_names() -> list[str]:
    return sorted(path.stem for path in _folder().glob("*.yaml"))


def builtin_model(name: str) -> Path:
    names = builtin_names()
    if name not in names:
        hint = suggestion(name, names) or f" Choose from {listed(names)}, or give model_file=."
        raise InputError(f"model: no built-in model is called {quoted(name)}.{hint}")
    return _folder() / f"{name}.yaml"


def builtin_data(name: str) -> Path | None:
    """The model's measurements, or None if its data are simulated."""
    table = builtin_model(name).with_suffix(".csv")
    return table if table.is_file() else None
