"""Checks of a baseline's numerical settings. They are written so that a NaN fails."""

from ift.errors import InputError


def require_at_least(settings: object, **smallest: int) -> None:
    for key, least in smallest.items():
        value = getattr(settings, key)
        if not value >= least:
            raise InputError(f"baseline.{key} must be at least {least}, not {value}.")


def require_between(settings: object, **open_intervals: tuple[float, float]) -> None:
    """A setting that is None is left to the method."""
    for key, (low, high) in open_intervals.items():
        value = getattr(settings, key)
        if value is not None and not low < value < high:
            raise InputError(f"baseline.{key} must be above {low} and below {high}, not {value}.")
