"""Where each diagnostic fails. Shifts are in posterior standard deviations."""

from dataclasses import dataclass


@dataclass(frozen=True)
class CheckLimits:
    checked_draws: int = 16  # give an sd to a fifth, which is enough for a threshold
    settled: float = 0.07  # the shift at which refining stops: half of what fails, since the measure is noisy
    movement: float = 0.15  # about the Monte Carlo error of a tail quantile, twice over
    laplace_error, limit_error = 0.5, 0.5  # bounds that are seldom tight, so they get more room
    failed_share: float = 0.02  # less than that cannot move a 90% interval much
    correlation: float = 0.5  # of successive errors; it halves the data's worth and more
    gross_misfit, notable_misfit = 12.0, 4.0  # nats by which the data prefer a smaller β
    suspect_scatter: float = 2.0  # standard errors by which the errors exceed the noise, to look for a misfit
    invisible_decades: int = 2  # the top of β's prior, where the data cannot tell the ODE from an exact one
    error_found: float = 0.01  # posterior probability of those decades; their prior probability is about 0.2
    separation: float = 6.0  # between modes that count as separate
    lightest_mode: float = 0.01  # a lighter one does not show in a 90% interval


CHECKS = CheckLimits()
