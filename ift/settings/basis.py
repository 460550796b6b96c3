"""Settings of the functions that a path is built from."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Basis:
    name: str = "auto"  # auto, bspline, fourier or rbf
    size: int | None = None  # functions a state; by default set by the record
    degree: int | None = None  # bspline: of the polynomial pieces; by default set by the engine
    period: float | None = None  # fourier: the longest period, in lengths of the record; 2 by default
    width: float | None = None  # rbf: length scale, in lengths of the record; 2 / size by default
