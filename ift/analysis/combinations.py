"""Sums and products of unknowns that the data fix, where they do not fix the unknowns themselves."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ift.arrays import Floats
from ift.model.model import Model

# An unknown is loose if it keeps this share of its prior's width. Two of equal priors keep 0.7 when only
# their sum is fixed, and about 0.3 when that sum confines both to the first hundredth of a flat prior.
LOOSE = 0.3
TIGHT = 0.2  # the combination's sd over that of its smallest term; for a pair, a correlation of 0.98
NEEDED = 3.0  # what only this term explains, in sds of the combination
ROUNDING = 1.1  # how much whole coefficients may widen it; more, and they are not the true ones
LARGEST_COEFFICIENT, MOST_TERMS = 3, 5
WIDEST_GAP = 1.0  # sd between neighbouring draws: wider, and they are separate modes, not a ridge
STRAYS = 3  # draws at each end, among which gaps are wide in any tail
FEWEST_DRAWS = 50  # distinct ones; fewer line up by chance
EXAMINED = 5  # experiments; all have the same equations


class Combination(NamedTuple):
    terms: tuple[tuple[int, int], ...]  # each unknown's index and coefficient; the first is positive
    in_logs: bool  # a product of powers, not a sum

    @property
    def members(self) -> set[int]:
        return {index for index, _ in self.terms}

    def text(self, names: Sequence[str]) -> str:
        """As it could be written in a model file."""
        text = ""
        for index, coefficient in sorted(self.terms, key=lambda term: term[1] < 0):
            size, name = abs(coefficient), names[index]
            if text:
                text += f" {('*/' if self.in_logs else '+-')[coefficient < 0]} "
            text += name if size == 1 else f"{name}^{size}" if self.in_logs else f"{size} * {name}"
        return text


def fixed_combinations(model: Model, values: Floats, scores: Floats) -> list[Combination]:
    """Those found in most experiments. `scores` are `values` where each prior is a standard normal."""
    # A prior with parents ties unknowns together without any data.
    free = np.array([not prior.parents for prior in model.prior.priors], bool)
    count = values.shape[1] if free[model.shared :].any() else 1
    examined = np.linspace(0, count - 1, min(count, EXAMINED)).astype(int)
    votes = Counter(one for at in examined for one in _in_experiment(values[:, at], scores[:, at], free))
    return sorted(one for one, found in votes.items() if 2 * found > len(examined))


def _in_experiment(values: Floats, scores: Floats, free: np.ndarray) -> list[Combination]:
    if free.sum() < 2:
        return []
    width, ordered = scores.std(axis=0), np.sort(scores, axis=0)
    gaps = np.diff(ordered[STRAYS:-STRAYS], axis=0)
    usable = free & ((gaps > 0).sum(axis=0) >= FEWEST_DRAWS)
    usable &= gaps.max(axis=0, initial=0.0) < WIDEST_GAP * width
    found: list[tuple[float, Combination]] = []
    for in_logs in (False, True):
        one_sign = (values > 0).all(axis=0) | (values < 0).all(axis=0)
        columns = np.flatnonzero(usable & one_sign if in_logs else usable)
        if len(columns) < 2:
            continue
        draws = np.log(np.abs(values[:, columns])) if in_logs else values[:, columns]
        for tightness, members, coefficients in _relations(draws, width[columns] > LOOSE):
            terms = tuple(zip(columns[members].tolist(), coefficients.tolist(), strict=True))
            found.append((tightness, Combination(terms, in_logs)))
    # Of two forms the tighter is the true one, and a / b with a / c makes b / c no news.
    kept: list[Combination] = []
    for _, one in sorted(found):
        if not one.members <= {index for other in kept for index in other.members}:
            kept.append(one)
    return kept


def _relations(draws: Floats, loose: np.ndarray) -> Iterator[tuple[float, np.ndarray, np.ndarray]]:
    """Explain each loose column by a few others, chosen one at a time."""
    with np.errstate(all="ignore"):
        sd = draws.std(axis=0)
        standard = np.nan_to_num((draws - draws.mean(axis=0)) / sd, posinf=0.0, neginf=0.0)
    # The ridge keeps an exact relation from making the matrix singular.
    correlation = standard.T @ standard / len(draws) + 1e-12 * np.eye(len(sd))
    explicable = np.diag(np.linalg.inv(correlation)) > TIGHT**-2
    for target in np.flatnonzero(loose & explicable):
        members, left, best = [target], correlation, None
        for _ in range(min(MOST_TERMS, len(sd)) - 1):
            gain = left[target] ** 2 / np.maximum(np.diag(left), 1e-12)
            gain[members] = -1.0
            members.append(added := gain.argmax())
            left = left - np.outer(left[added], left[added]) / max(left[added, added], 1e-12)
            # One unknown of a vague prior may be pinned by the others' priors, and still not by the data.
            if np.sum(~loose[members]) > 1:
                break
            if left[target, target] < TIGHT**2:
                best = _whole_numbers(correlation, sd, np.array(members)) or best
        if best is not None:
            yield best


def _whole_numbers(
    correlation: Floats, sd: Floats, members: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray] | None:
    """The regression of the first member on the rest, if small whole coefficients do nearly as well."""
    within = correlation[np.ix_(members, members)]
    inverse = np.linalg.inv(within[1:, 1:])
    slopes = inverse @ within[0, 1:]
    residual = np.sqrt(max(within[0, 0] - slopes @ within[0, 1:], 1e-12))
    if not np.all(np.abs(slopes) > NEEDED * residual * np.sqrt(np.diag(inverse))):
        return None
    exact, order = np.append(1.0, -slopes) / sd[members], np.argsort(members)
    for smallest in range(1, LARGEST_COEFFICIENT):
        whole = np.round(smallest * exact / np.abs(exact).min())
        if np.abs(whole).max() > LARGEST_COEFFICIENT:
            break
        weights = whole * sd[members] / (whole[0] * sd[members[0]])
        spread = np.sqrt(max(weights @ within @ weights, 0.0))
        tightness = float(spread / np.abs(weights).min())
        # An elaborate combination fits by chance more often, so it must be the tighter.
        if spread < ROUNDING * residual and tightness * (np.abs(whole).sum() - 1) < TIGHT:
            return tightness, members[order], (whole[order] * np.sign(whole[order[0]])).astype(int)
    return None
