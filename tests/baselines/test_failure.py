"""A baseline that fails costs the fit a warning, and nothing more."""

import ift

NUTS = {"name": "nuts", "warmup": 100, "draws": 300, "start": "truth"}


def test_only_a_baseline_that_fails_is_a_warning_of_the_fit(decay_file):
    kept = ift.fit(decay_file, beta=100, baseline=NUTS)
    assert (kept.warnings, kept.baseline.posterior.method) == ((), "nuts")
    # No grid is this accurate: rounding alone moves the density by more.
    lost = ift.fit(decay_file, beta=100, baseline=NUTS | {"solver_tolerance": 1e-300})
    (warning,) = lost.warnings
    assert warning.startswith("baseline=nuts failed, so only the fit was kept. NUTS found no step size")
    assert lost.baseline is None
    assert lost.parameters.equals(kept.parameters)
