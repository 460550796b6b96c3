"""Checks of a baseline's numerical settings. They are written so that a NaN fails."""

from ift.settings.values import require


def require_at_least(settings: object, **smallest: int) -> None:
    for key, least in smallest.items():
        value = getattr(settings, key)
        require(value >= least, f"baseline.{key}", f"at least {least}", value)


def require_between(settings: object, **open_intervals: tuple[float, float]) -> None:
    """A setting that is None is left to the method."""
    for key, (low, high) in open_intervals.items():
        if (value := getattr(settings, key)) is not None:
            require(low < value < high, f"baseline.{key}", f"above {low} and below {high}", value)
