"""How β, the trust in the equations, is chosen."""

from dataclasses import dataclass

GIVEN = ("fixed", "annealed")
LEARNED = ("learned", "learned_per_state")


@dataclass(frozen=True)
class BetaSchedule:
    name: str = "learned"  # one of GIVEN or LEARNED
    beta: float | None = None  # the fixed or final value, which may be inf; None when learned
    start: float | None = None  # annealed, learned, learned_per_state: the β to begin at
