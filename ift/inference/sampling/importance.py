"""Adaptive importance sampling. The answer uses only draws made after the proposal was last changed.

Each refit pools all earlier rounds, weighted against their mixture (Cornuet and others, 2012).
"""

from typing import NamedTuple

import numpy as np

from ift.arrays import Floats
from ift.inference.sampling import Draws, Estimate, Scores
from ift.inference.sampling.grouped import GroupedProposal
from ift.inference.sampling.matching import Scored, matching_seconds
from ift.inference.sampling.meter import Meter
from ift.inference.sampling.mixture import log_sum
from ift.inference.sampling.tails import Probe, probe_tails
from ift.inference.sampling.tuning import SAMPLING
from ift.inference.sampling.weights import effective_size, normalised, pareto_k, resample, tempered


class Round(NamedTuple):
    proposal: GroupedProposal
    x: Floats
    scores: Scores
    log_proposal: Floats

    @property
    def weights(self) -> Floats:
        return normalised(self.scores.total - self.log_proposal)

    @property
    def log_mass(self) -> float:
        log_weights = np.nan_to_num(self.scores.total - self.log_proposal, nan=-np.inf, neginf=-np.inf)
        return float(log_sum(log_weights) - np.log(len(self.x)))

    @property
    def typical(self) -> float:
        """The mean log density of the target's draws."""
        weights = self.weights
        return float(weights[weights > 0] @ self.scores.total[weights > 0])

    def is_plain(self) -> bool:
        """Whether the proposal has the target's shape. Where a ridge bends off, many draws get no weight."""
        weights = self.weights
        order = np.argsort(self.log_proposal)
        common = weights[order][np.cumsum(weights[order]) > SAMPLING.rare_share]
        even = effective_size(weights) > SAMPLING.plain_efficiency * len(weights)
        return bool(even and np.mean(common < SAMPLING.dead_weight / len(weights)) < SAMPLING.rare_share)


class Attempt(NamedTuple):
    draws: Draws | None  # None if no point had a finite density
    proposal: GroupedProposal
    final: bool  # chains would do no better


def _round(
    meter: Meter,
    proposal: GroupedProposal,
    pilot: int,
    goal: float,
    bar: float,
    rng: np.random.Generator,
    begun: Round | None = None,
) -> Round:
    """Draw until the weights are worth `goal`, or have shown themselves to be less efficient than `bar`."""
    parts: list[tuple[np.ndarray, ...]] = [(begun.x, begun.log_proposal, *begun.scores)] if begun else []
    drawn, planned, batch = len(begun.x) if begun else 0, pilot, meter.target.batch
    planned = max(planned, 2 * drawn) if drawn >= pilot else planned
    while True:
        x = proposal.draw(rng, min(batch * -(-(planned - drawn) // batch), meter.most_at_once()))
        parts.append((x, proposal.log_density(x), *meter.score(x)))
        x, log_proposal, *scores = map(np.concatenate, zip(*parts, strict=True))
        whole, drawn = Round(proposal, x, Scores(*scores), log_proposal), len(x)
        worth = effective_size(whole.weights)
        needed = 1.03 * goal * drawn / max(worth, 1.0)
        meter.report("Sampling", max(max(min(needed, 4 * meter.wanted / bar), pilot) - drawn, 0) * meter.cost)
        if meter.over or worth >= goal or (drawn >= pilot and worth < bar * drawn):
            return whole
        planned = pilot if drawn < pilot else int(min(needed, 3 * drawn)) + 1


def _draws(meter: Meter, last: Round, weights: Floats, count: int, rng: np.random.Generator) -> Draws:
    chosen = resample(weights, count + -count % 4, rng)  # so that they can be dealt into four chains
    # A stalled solve has a weight, if too low. A failed one has none, so it counts where draws are common.
    total = last.scores.total
    failed = np.isnan(total) | (last.scores.unsure & (total < total[chosen].min() - SAMPLING.abyss))
    missing = failed[last.log_proposal >= np.quantile(last.log_proposal[chosen], 0.05)]
    diagnostics = {
        "sampler": "importance",
        "effective_size": effective_size(last.weights),
        "k_hat": pareto_k(last.weights),
        "tail_effective_size": 0.0,  # until the tails are probed
        "evaluations": meter.points,
        "failed_solves": meter.unsure,
        "failed_share": float(missing.mean() + weights @ last.scores.unsure),
    }
    error = float(np.sqrt(max(1 / effective_size(last.weights) - 1 / len(last.x), 0.0)))
    return Draws(last.x[chosen], last.scores.latent[chosen], 1, diagnostics, Estimate(last.log_mass, error))


def shortfall(draws: Draws, wanted: int) -> float:
    """By what factor the draws fall short of what is wanted, as far as can be told."""
    get = draws.diagnostics.get
    worth = max(get("effective_size", 0), 1e-9)
    unproven = not (get("k_hat", 0) < SAMPLING.worst_k_hat and get("tail_effective_size", 1))
    worth = min(worth, wanted) / 2 if unproven else min(worth, get("tail_effective_size", worth))
    return float(max(wanted / worth, (get("r_hat", 1) - 1) / (SAMPLING.worst_r_hat - 1)))


class _Pool:
    """The points of every round, with the log of the density at which all rounds together drew there."""

    def __init__(self) -> None:
        self.rounds: list[Round] = []
        self.mixed = np.zeros(0)

    def add(self, last: Round) -> None:
        def drawn(by: Round, x: Floats) -> Floats:
            return by.proposal.log_density(x) + np.log(len(by.x))

        earlier = [drawn(last, one.x) for one in self.rounds]
        own = [last.log_proposal + np.log(len(last.x)), *(drawn(one, last.x) for one in self.rounds)]
        mixed = np.logaddexp(self.mixed, np.concatenate([self.mixed[:0], *earlier]))
        self.mixed = np.append(mixed, log_sum(np.stack(own)))
        self.rounds.append(last)

    def weighted(self, probe: Probe | None, least: int) -> tuple[Floats, Floats]:
        """Points to fit a proposal to, with weights that sum to their worth, which is at least `least`."""
        x = np.vstack([one.x for one in self.rounds])
        weights = tempered(np.concatenate([one.scores.total for one in self.rounds]) - self.mixed, least)
        if probe is None:
            return x, weights * effective_size(weights)
        share = min(effective_size(weights), SAMPLING.probe_worth * len(probe.x))
        return np.vstack([x, probe.x]), share * np.append(weights, probe.emphasis / probe.emphasis.sum())


def _probe(meter: Meter, last: Round, starts: Floats, rng: np.random.Generator) -> Probe:
    return probe_tails(meter, last.proposal, last.log_mass, last.typical, starts, rng)


def _to_match(meter: Meter, last: Round, tried: list[tuple[Floats, Floats]]) -> Scored | None:
    """The points to match the next proposal to, if that costs less than another round like the last."""
    if not last.proposal.matchable:
        return None
    x, totals = map(np.concatenate, zip(*tried, strict=True))
    scored, needed = (
        Scored(x, totals - last.typical),
        meter.wanted * len(last.x) / effective_size(last.weights),
    )
    if (seconds := matching_seconds(scored)) > max(
        meter.work, min(needed, SAMPLING.longest_round) * meter.cost
    ):
        return None
    meter.spend_aside(seconds)
    return scored


def _screened_round(
    meter: Meter, proposal: GroupedProposal, pilot: int, goal: int, bar: float, rng: np.random.Generator
) -> tuple[Round, Probe | None]:
    """A long round has its tails probed early too. If they fail then, it ends there, with that probe."""
    early = _round(meter, proposal, pilot, SAMPLING.early_share * goal, bar, rng)
    worth, drawn = effective_size(early.weights), len(early.x)
    if meter.over or worth >= goal or (drawn >= pilot and worth < bar * drawn):
        return early, None
    if proposal.layout.leading and worth < SAMPLING.screened_efficiency * drawn:
        probe = _probe(meter, early, early.x[resample(early.weights, 2 * goal, rng)], rng)
        if probe.efficiency * SAMPLING.thin_tail < worth / drawn:
            return early, probe
    return _round(meter, proposal, pilot, goal, bar, rng, early), None


def _probed(
    meter: Meter, last: Round, draws: Draws, extend: bool, rng: np.random.Generator
) -> tuple[Round, Draws, Probe]:
    """With `extend`, a thin tail is made up for by more draws, where refitting would cost more."""
    probe = _probe(meter, last, draws.x, rng)
    short = meter.wanted / max(probe.efficiency * len(last.x), 1e-9)
    reached = short < SAMPLING.thin_tail or probe.efficiency > SAMPLING.reached_tail
    if extend and short > 1 and reached and not meter.over:
        last = _round(meter, last.proposal, int(1.02 * short * len(last.x)) + 1, np.inf, 1.0, rng, last)
        draws = _draws(meter, last, last.weights, len(draws.x), rng)
    draws.diagnostics.update(tail_effective_size=probe.efficiency * len(last.x), evaluations=meter.points)
    return last, draws, probe


def importance_sample(meter: Meter, proposal: GroupedProposal, rng: np.random.Generator) -> Attempt:
    layout, pool, best = proposal.layout, _Pool(), None
    bars = [SAMPLING.grouped_efficiency] * SAMPLING.grouped_rounds if layout.groups else SAMPLING.efficiencies
    tried: list[tuple[Floats, Floats]] = []
    least = 5 * layout.leading + 20  # draws that a proposal can be fitted to
    for number, bar in enumerate(bars):
        # Harder posteriors hide more in their tails, so where draws are cheap they get more.
        cheap = number > 0 and meter.cost < SAMPLING.cheap and not layout.groups
        pilot = max(256, 20 * layout.leading) * (2 * min(2**number, 8) if cheap else min(1 + number, 4))
        goal = meter.wanted * (2 if cheap else 1)
        last, probe = _screened_round(meter, proposal, pilot, goal, bar, rng)
        if not (worth := effective_size(last.weights)):
            break
        draws = _draws(
            meter, last, tempered(last.scores.total - last.log_proposal, min(least, goal)), 2 * goal, rng
        )
        sound = worth >= goal and draws.diagnostics["k_hat"] < SAMPLING.worst_k_hat
        if sound and (last.is_plain() or not layout.leading):
            draws.diagnostics["tail_effective_size"] = worth
        elif (sound or (cheap and worth >= least and not probe)) and layout.leading and not meter.over:
            refitting_pays = cheap and number < SAMPLING.patience
            last, draws, probe = _probed(meter, last, draws, sound and not refitting_pays, rng)
        if sound and shortfall(draws, meter.wanted) <= 1:
            return Attempt(draws, proposal, True)
        best = min(draws, best or draws, key=lambda one: shortfall(one, meter.wanted))
        patient = number < (SAMPLING.patience if cheap else SAMPLING.patience // 2)
        recent = max(effective_size(one.weights) / len(one.x) for one in [*pool.rounds[-2:], last])
        # In overtime few points are left, and on few, chains need as good a proposal as weights do.
        futile = draws.diagnostics["failed_share"] > SAMPLING.riddled or (
            meter.in_overtime and recent < SAMPLING.hopeless
        )
        if meter.over or (futile and not patient):
            return Attempt(best, proposal, True)
        if layout.groups and worth < SAMPLING.hopeless * len(last.x):
            return Attempt(None, proposal, False)
        pool.add(last)
        tried += [(last.x, last.scores.total), *(probe.tried if probe else ())]
        x, weights = pool.weighted(probe, least)
        proposal = proposal.refitted(x, weights, weights.sum(), rng, True, _to_match(meter, last, tried))
        scattered = x[resample(weights / weights.sum(), SAMPLING.scattered_centres, rng)]
        meter.target = meter.target.near(np.vstack([proposal.centres[:1], scattered]))
        hopeless = number >= SAMPLING.patience and recent < SAMPLING.hopeless
        if hopeless or meter.work > SAMPLING.weights_share * meter.budget:
            break
    return Attempt(best, proposal, False)
