"""PySINDy on the same cases, in an environment of its own. It reads them as JSON, and answers in JSON.

It is given every advantage: the terms that the model has, which it may not drop; the true term among its
candidates, with its inner constants right; and whichever smoothing and threshold find that term, if any do.
"""

import itertools
import json
import re
import sys
import warnings
from typing import Any

import numpy as np
import pysindy

WINDOWS = (5, 7, 11, 15, 21)  # of the Savitzky-Golay filter
THRESHOLDS = np.geomspace(0.003, 3, 31)  # of a term's size, relative to the rate


def selections(known: np.ndarray, candidates: np.ndarray, rate: np.ndarray) -> list[set[int]]:
    """For each threshold, the candidates that are kept."""
    design = np.hstack([known, candidates])
    design, free = design / np.linalg.norm(design, axis=0), list(range(known.shape[1], design.shape[1]))
    found = []
    for threshold, ridge in itertools.product(THRESHOLDS, (1e-6, 1e-3, 0.05)):
        optimiser = pysindy.STLSQ(threshold, ridge, sparse_ind=free, unbias=False)
        optimiser.fit(design, rate[:, None] / np.linalg.norm(rate))
        found.append(set(np.flatnonzero(optimiser.coef_[0]).tolist()))  # it lists the candidates alone
    return found


def finds(system: dict[str, Any], window: int) -> bool:
    states, times = list(system["equations"]), np.array(system["data"]["t"])
    smoother = pysindy.SmoothedFiniteDifference(smoother_kws={"window_length": window, "polyorder": 3})
    rates = smoother(np.column_stack([system["data"][state] for state in states]), times)
    scope = (
        {"sin": np.sin, "t": times}
        | system["parameters"]
        | dict(zip(states, smoother.smoothed_x_.T, strict=True))
    )

    def columns(texts: list[str]) -> np.ndarray:
        """The texts are this study's own."""
        return np.column_stack([eval(text.replace("^", "**"), scope) + 0 * times for text in texts])

    products = [
        " * ".join(("1", *f)) for d in range(4) for f in itertools.combinations_with_replacement(states, d)
    ]
    for state, rate in zip(states, np.asarray(rates).T, strict=True):
        known, true = columns(re.split(r" [+-] ", system["equations"][state])), system["missing"].get(state)
        kept = known if true is None else np.hstack([known, columns([str(true)])])
        others = columns(products)
        cosines = (others / np.linalg.norm(others, axis=0)).T @ (kept / np.linalg.norm(kept, axis=0))
        candidates = np.hstack([kept[:, known.shape[1] :], others[:, np.abs(cosines).max(axis=1) < 1 - 1e-9]])
        if (set() if true is None else {0}) not in selections(known, candidates, rate):
            return False
    return True


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # of thresholds that leave no term
    jobs = json.load(sys.stdin)
    json.dump(
        {seed: any(finds(system, window) for window in WINDOWS) for seed, system in jobs.items()}, sys.stdout
    )
