"""What a sampler has spent, and when it must stop."""

import numpy as np

from ift.arrays import Floats
from ift.inference.hooks import Progress
from ift.inference.sampling import Scores, Target
from ift.inference.sampling.tuning import SAMPLING


class Meter:
    """Scores points for a sampler. `span` is the sampler's part of the whole fit, for the progress shown."""

    def __init__(
        self, target: Target, wanted: int, progress: Progress, span: tuple[float, float] = (0, 1)
    ) -> None:
        self.target, self.wanted, self.progress, self.span = target, wanted, progress, span
        self.points, self.unsure, self.work, self.allowance = 0, 0, 0.0, 1.0
        self._aside = 0.0
        # As if all points had cost what sound ones do, so that failures buy no time.
        self._scored, self._sound_work = 0, 0.0

    @property
    def cost(self) -> float:
        """Of one point."""
        return max(self.work - self._aside, 1e-9) / max(self.points, 1)

    @property
    def _usual_budget(self) -> float:
        # Fitting a proposal costs the same for any number of draws, so fewer save less than their share.
        draws = max(self.wanted, (SAMPLING.usual_draws * self.wanted) ** 0.5)
        return self.allowance * draws * SAMPLING.seconds_a_draw

    @property
    def budget(self) -> float:
        a_draw = SAMPLING.points_a_draw * self._sound_work / max(self._scored, 1)
        return self._usual_budget * max(1.0, a_draw / SAMPLING.seconds_a_draw)

    @property
    def in_overtime(self) -> bool:
        """Whether it goes on only because its points are dear."""
        return self.work >= self._usual_budget

    @property
    def over(self) -> bool:
        return self.work >= self.budget or self.progress.expired()

    def report(self, stage: str, work_left: float) -> None:
        share = self.work / min(self.work + work_left, max(self.budget, self.work))
        self.progress(stage, self.span[0] + share * (self.span[1] - self.span[0]))

    def _spend(self, points: int, work: float) -> None:
        self.points += points
        self.work += work

    def spend_aside(self, work: float) -> None:
        """On something other than points."""
        self._aside += work
        self.work += work

    def score(self, x: Floats) -> Scores:
        scores = self.target.score(x)
        self._spend(len(x), float(scores.work.sum()))
        self.work += SAMPLING.call_seconds
        self._scored += len(x)
        self._sound_work += (
            len(x) * float(np.mean(scores.work[~scores.unsure])) if not scores.unsure.all() else 0.0
        )
        self.unsure += int(scores.unsure.sum())
        return scores

    def gradient(self, x: Floats) -> Floats:
        """Each direction costs about as much as a score."""
        directions = 1 + self.target.layout.leading + self.target.layout.own
        self._spend(len(x) * directions, self.cost * len(x) * directions)
        return self.target.gradient(x)

    def most_at_once(self) -> int:
        batch = self.target.batch
        return batch * int(
            np.clip(SAMPLING.slice_seconds / self.cost // batch, 1, 1000) if self.points else 2
        )
