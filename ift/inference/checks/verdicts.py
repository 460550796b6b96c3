"""Turning diagnostics into plain words."""

from typing import Any

import numpy as np

from ift.arrays import Floats
from ift.inference.checks.tuning import CHECKS
from ift.inference.hooks import cut_short_warning
from ift.inference.marginals.coordinates import BetaPrior
from ift.inference.posterior import ModelError
from ift.inference.sampling.tuning import SAMPLING


def warnings(diagnostics: dict[str, Any], target: int, spline: bool) -> tuple[str, ...]:
    """One for each diagnostic that failed. Comparisons are written so that a NaN fails."""
    found, get = [], diagnostics.get
    if stage := get("cut_short"):
        worth = f"{get('effective_size', 0):,.0f} of the {target:,} wanted"
        return (cut_short_warning(stage, f"its draws are worth {worth}, and were not checked"),)
    if not get("effective_size", 0) >= target or not get("r_hat", 1) <= SAMPLING.worst_r_hat:
        mixing = f", R-hat {diagnostics['r_hat']:.2f}" if "r_hat" in diagnostics else ""
        found.append(
            f"The sampler did not converge (effective size {get('effective_size'):.0f} of {target}{mixing}). "
            "Raise guide.effective_size, which gives it more time; tighten vague priors; or fix parameters "
            "that the data cannot tell apart."
        )
    elif not (get("tail_effective_size", target) >= target and get("k_hat", 0) < SAMPLING.worst_k_hat):
        found.append(
            "The sampler could not show that it reached the posterior's tails, so intervals may be too "
            "short. Raise guide.effective_size, which gives it more time, or tighten vague priors."
        )
    if not get("resolution_error", 0) <= CHECKS.movement:
        remedy = "raise guide.max_knots or basis.size, or add `breaks` where the equations jump"
        found.append(
            "The path is not resolved: a finer basis would still move the answer. "
            f"Use basis=auto, {remedy if spline else 'raise basis.size, or lower beta'}."
        )
    if not get("failed_share", 0) <= CHECKS.failed_share:
        found.append(
            f"The path could not be found for {get('failed_share'):.0%} of the plausible draws, so part of "
            "the posterior may be missing. Check whether the equations blow up or leave their domain there; "
            "`log: true` keeps a state positive."
        )
    if not get("laplace_error", 0) <= CHECKS.laplace_error:
        found.append(
            "The path is too uncertain, or the observations too far from normal, to integrate it out by "
            "Laplace's method, so estimates may be off by half a standard deviation or more. Try `log: true` "
            "for positive states, a larger beta, or beta=inf."
        )
    if len(shares := get("mode_weights", [1.0])) > 1:
        weights = ", ".join(f"{share:.2f}" for share in shares)
        found.append(
            f"The posterior has {len(shares)} separate modes, of weights {weights}. All are in the draws, "
            "but a mean or an interval across them misleads. Look at the pair plots, and use priors to rule "
            "out any that you know to be wrong."
        )
    if get("starts_at_best_mode", 2) < 2:
        found.append(
            f"Only one of {get('starts')} starts reached the best mode, so a better one may exist. "
            "Raise guide.starts, or tighten the priors."
        )
    if not get("misfit", 0) <= CHECKS.gross_misfit:
        found.append(
            "The equations do not fit the data as closely as beta demands: a smaller beta is better by "
            f"{get('misfit'):.0f} nats. The model is wrong or the right mode was missed, and the intervals "
            "are too narrow either way. Leave beta out, so that it is learned."
        )
    elif not get("error_correlation", 0) <= CHECKS.correlation:
        found.append(
            f"The fit's errors run in streaks (a correlation of {get('error_correlation'):.2f} between "
            "neighbours). The right mode was missed, the model is wrong, or the noise is not independent. "
            "Look at the residuals; raise guide.starts, or leave beta out."
        )
    if not get("limit_error", 0) <= CHECKS.limit_error:
        found.append(
            "The answer was still moving at the largest beta that could be reached. Leave beta out, so that "
            "it is learned, or give it a finite value."
        )
    return tuple(found)


def misfit_notes(misfit: float) -> tuple[str, ...]:
    if not CHECKS.notable_misfit < misfit <= CHECKS.gross_misfit:
        return ()
    return (f"The data prefer a smaller beta, by {misfit:.0f} nats or more. Leave beta out to learn it.",)


def model_error(beta: Floats, prior: BetaPrior, states: list[str], gap: float, misfit: float) -> ModelError:
    """`beta` is (draws, 1 or states), and `gap` the typical time between measurements."""
    at_fault = (beta > prior.upper / 10**CHECKS.invisible_decades).mean(axis=0) < CHECKS.error_found
    low, middle, high = np.quantile(beta, [0.05, 0.5, 0.95], axis=0)
    # A hidden state's gain can trade off against β, so a few draws have a large β and still drift visibly.
    at_fault |= beta.shape[1] == 1 and misfit > CHECKS.gross_misfit and high < prior.upper / 10

    def size(index: int) -> str:
        return (
            f"β is about {middle[index]:.3g} (90%: {low[index]:.3g} to {high[index]:.3g}), a drift of "
            f"{100 * np.sqrt(gap / (2 * middle[index])):.2g}% of a state's scale between measurements"
        )

    if at_fault.any() and beta.shape[1] == 1:
        more = " beta_schedule=learned_per_state shows which equation is at fault." * (len(states) > 1)
        blamed = tuple(states) if len(states) == 1 else ()
        caveat = "The intervals allow for random drift, but a missing term can still bias the parameters."
        return ModelError(True, f"Model error found: {size(0)}. {caveat}{more}", blamed)
    if at_fault.any():
        parts = "; ".join(f"{states[i]}, where {size(int(i))}" for i in np.flatnonzero(at_fault))
        blamed = tuple(np.array(states, object)[at_fault])
        return ModelError(True, f"Model error found in the equation of {parts}.", blamed)
    if beta.shape[1] > 1 and misfit > 1.5 * CHECKS.notable_misfit:
        return ModelError(True, "Model error found, but the data cannot tell which equation is at fault.")
    return ModelError(False, f"No model error found: β is above {low.min():.3g} with 95% probability.")
