"""The studies' figures, as Markdown, from the scores of the fits."""

from collections import Counter
from typing import Any

import numpy as np

Scores = list[dict[str, Any]]
RIGHT_MODE = 4.0  # every true value lies within this many posterior standard deviations


def right_mode(score: dict[str, Any]) -> bool:
    return "distance" in score and max(score["distance"].values()) < RIGHT_MODE


def coverage(scores: Scores) -> dict[str, float]:
    """The share of data sets in which each 90% interval holds the truth. A failed fit holds nothing."""
    ranks = [score["rank"] for score in scores if "rank" in score]
    return {name: sum(0.05 <= rank[name] <= 0.95 for rank in ranks) / len(scores) for name in ranks[0]}


def _lines(scores: Scores) -> list[str]:
    done = [score for score in scores if score["status"] != "failed"]
    missed = [score for score in scores if not right_mode(score)]
    statuses = Counter(score["status"] for score in scores)
    lines = [
        f"{len(scores)} data sets: " + ", ".join(f"{count} {status}" for status, count in statuses.items()),
        f"right mode in {len(scores) - len(missed)}; missed with status ok: "
        + str([score["seed"] for score in missed if score["status"] == "ok"]),
    ]
    if replaced := sum(score.get("replaced", False) for score in scores):
        lines.append(f"seeds replaced because the true path blew up: {replaced}")
    if not done:
        return lines
    lines.append(
        "90% coverage: " + ", ".join(f"{name} {share:.1%}" for name, share in coverage(scores).items())
    )
    lines.append(f"median seconds a fit: {np.median([score['seconds'] for score in done]):.1f}")
    if done[0]["beta"] is not None:
        betas = np.quantile([score["beta"] for score in done], [0, 0.5, 1], axis=0)
        lines.append(f"least, median and greatest of β's medians: {np.array2string(betas.T, precision=2)}")
        lines.append(f"model error claimed in {sum(score['error_found'] for score in done)}")
        blamed = Counter(" and ".join(score["blamed"]) for score in done if score["blamed"])
        lines += [f"{states} blamed in {count}" for states, count in blamed.items()]
    for how in done[0]["rmse"] if done[0]["rmse"]["mean"] else ():
        errors = np.mean([score["rmse"][how] for score in done], axis=0)
        lines.append(f"RMSE of the ODE solved from posterior {how}s: {np.round(errors, 3).tolist()}")
    doubts = Counter(" ".join(warning.split()[:5]) for score in scores for warning in score["warnings"])
    return lines + [f'"{start}…" in {count}' for start, count in doubts.items()]


def markdown(batches: dict[str, Scores]) -> str:
    sections = (
        f"## {name}\n\n" + "".join(f"- {line}\n" for line in _lines(scores))
        for name, scores in batches.items()
    )
    return "\n".join(sections)
