"""Composing conf/ and the command line with Hydra, into the options of `ift.fit`."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from hydra import compose, initialize_config_dir
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from ift.cli.arguments import SOURCES, swept_sources, unquoted
from ift.cli.usage import CONF, choices_of
from ift.errors import InputError
from ift.settings.run import GROUPS
from ift.settings.values import unknown

MOST_RUNS = 10_000  # in a sweep
_CHOICES = (*GROUPS, "experiment")


def hydra_started() -> initialize_config_dir:
    return initialize_config_dir(str(CONF), job_name="ift", version_base="1.3")


@contextmanager
def as_bad_input() -> Iterator[None]:
    try:
        yield
    except (HydraException, OmegaConfBaseException) as error:
        lines = str(error).split("Config search path")[0].split("    full_key")[0].split()
        raise InputError(" ".join(lines)) from None


def composed(values: Mapping[str, str], hydra: Sequence[str] = ()) -> DictConfig:
    """The whole config of one run, Hydra's own part included."""
    overrides = [_override(key, text) for key, text in values.items() if not _as_typed(key)]
    with as_bad_input():
        return compose("config", [*overrides, *hydra], return_hydra_config=True)


def options_of(config: DictConfig, values: Mapping[str, str]) -> dict[str, Any]:
    task = OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"])
    with as_bad_input():
        options: Any = OmegaConf.to_container(task, resolve=True)
    if "model_file" in values or "model" in values:  # either one replaces a preset's model
        options = {key: value for key, value in options.items() if key not in ("model", "model_file")}
    return options | {key: unquoted(text) for key, text in values.items() if _as_typed(key)}


def swept_values(key: str, text: str) -> list[str]:
    """Each value of a list such as 10,1e3 or range(5). Those of a plain list stay as typed."""
    if key in SOURCES:
        return swept_sources(text)
    override = _parsed(key, text)
    if not override.is_sweep_override():
        return [text]
    if not override.is_discrete_sweep() or text.startswith("glob("):
        raise InputError(f"{key}={text}: sweep over a list such as 1,2,3 or over range(...).")
    if not set(text) & set("([{'\""):
        return [part.strip() for part in text.split(",")]
    return list(itertools.islice(override.sweep_string_iterator(), MOST_RUNS + 1))


def _as_typed(key: str) -> bool:
    """Hydra's grammar has no room for every path, nor for every name that a model may use."""
    return key in SOURCES or not key.isascii()


def _parsed(key: str, text: str) -> Override:
    try:
        return OverridesParser.create().parse_overrides([f"key={text}"])[0]
    except HydraException:
        raise InputError(f"{key}={text}: the value cannot be read.") from None


def _override(key: str, text: str) -> str:
    if _parsed(key, text).is_sweep_override():
        raise InputError(f"{key}={text} gives several values. Add -m to run each of them.")
    if key not in _CHOICES:
        return f"++{key}={text}"
    if text not in choices_of(key):
        raise unknown(f"There is no {key}", text, choices_of(key))
    return f"{key}={text}"
