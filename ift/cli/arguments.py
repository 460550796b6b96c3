"""Reading the words of a command line. Paths are taken as typed, and never reach Hydra's grammar."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field

from ift.errors import InputError
from ift.settings.run import GROUPS, KEYS
from ift.settings.values import unknown

SOURCES = ("model", "model_file", "data")
FROM_RUNS = ("predict",)  # see finished.py
FLAGS = {
    "-h": "help",
    "--help": "help",
    "-m": "sweep",
    "--multirun": "sweep",
    "-c": "show",
    "--cfg": "show",
    "--version": "version",
}
_OUT = ("out", "hydra.run.dir", "hydra.sweep.dir")


@dataclass
class Arguments:
    flags: set[str] = field(default_factory=set)
    values: dict[str, str] = field(default_factory=dict)  # by key, as typed
    hydra: list[str] = field(default_factory=list)  # overrides of Hydra's own config
    out: str | None = None


def parse(words: Sequence[str]) -> Arguments:
    arguments = Arguments()
    for before, word in zip(["", *words], words, strict=False):
        if word in FLAGS:
            arguments.flags.add(FLAGS[word])
        elif word == "job" and FLAGS.get(before) == "show":  # Hydra's spelling is `--cfg job`
            continue
        elif word.startswith("-"):
            if word.lstrip("-").partition("=")[0] in (*SOURCES, *KEYS):
                raise InputError(f"'{word}': settings are written key=value, without dashes.")
            raise unknown("There is no flag", word, FLAGS)
        else:
            _add(arguments, word)
    return arguments


def _add(arguments: Arguments, word: str) -> None:
    key, equals, value = word.lstrip("+").partition("=")
    if not equals:
        raise InputError(f"'{word}' is not of the form key=value. Put quotes round a path with spaces.")
    if key in _OUT:
        arguments.out = unquoted(value)
    elif key.startswith(("hydra.", "hydra/")):
        arguments.hydra.append(word)
    else:
        head, known = key.partition(".")[0], (*SOURCES, *FROM_RUNS, "experiment", *KEYS)
        if key not in known and head not in (*GROUPS, "truth"):
            raise unknown("There is no setting", key, known)
        if not value:
            raise InputError(f"{key}= has no value.")
        arguments.values[key] = value


def unquoted(text: str) -> str:
    """Hydra's users put a second pair of quotes round a path; it is not part of the name."""
    quoted = len(text) > 1 and text[0] == text[-1] and text[0] in "'\"" and text[0] not in text[1:-1]
    return text[1:-1] if quoted else text


def swept_sources(text: str) -> list[str]:
    """The models or files of a sweep. A comma separates them, unless the whole names a file."""
    if unquoted(text) != text or os.path.exists(os.path.expanduser(text)):  # noqa: PTH110, PTH111
        return [unquoted(text)]
    return [unquoted(part) for part in text.split(",")]
