"""Turning loosely typed options into the fields of a settings dataclass."""

import dataclasses
import difflib
import math
import numbers
import os
from collections.abc import Iterable, Mapping
from typing import Any, get_args

from ift.errors import InputError

_KINDS = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}


def unknown(what: str, name: object, known: Iterable[str]) -> InputError:
    known = list(known)
    close = [k for k in known if k.lower() == str(name).lower()] or difflib.get_close_matches(
        str(name), known
    )
    if close:
        return InputError(f"{what} '{name}'. Did you mean '{close[0]}'?")
    return InputError(
        f"{what} '{name}'. " + (f"Choose from: {', '.join(known)}." if known else "It has none.")
    )


def convert(key: str, value: Any, annotation: Any) -> Any:
    """`value` as the annotated type: bool, int, float or str, each perhaps `| None`."""
    kinds = get_args(annotation) or (annotation,)
    if value is None and type(None) in kinds:
        return None
    kind = kinds[0]
    if kind is bool and str(value).lower() in ("true", "false"):
        return str(value).lower() == "true"
    if kind is str and isinstance(value, str | os.PathLike):
        return os.fspath(value)
    if kind in (int, float) and isinstance(value, numbers.Real | str) and not isinstance(value, bool):
        try:
            number = float(value)
        except (ValueError, OverflowError):
            number = math.nan
        if kind is float and not math.isnan(number):
            return number
        if kind is int and number.is_integer():
            return int(value) if isinstance(value, numbers.Integral) else int(number)
    raise InputError(f"{key} must be {_KINDS[kind]}, not {'null' if value is None else repr(value)}.")


def filled(cls: type, group: str, name: str, values: Mapping[str, Any]) -> Any:
    """An instance of the dataclass `cls`, which holds the settings of `group=name`."""
    types = {field.name: field.type for field in dataclasses.fields(cls) if field.name != "name"}
    for key in values:
        if key not in types:
            raise unknown(f"{group}={name} has no setting", f"{group}.{key}", (f"{group}.{k}" for k in types))
    return cls(name=name, **{key: convert(f"{group}.{key}", v, types[key]) for key, v in values.items()})


def require(holds: bool, key: str, wanted: str, value: object) -> None:
    if not holds:
        raise InputError(f"{key} must be {wanted}, not {value}.")
