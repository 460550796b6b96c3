"""When the spline's route gives way to the solver's."""

import math

import numpy as np

from experiments.studies.generated.problems import problem as generated
from ift.data.reader import read_data
from ift.inference.hooks import silent
from ift.inference.marginals.pushed import PushedMarginal
from ift.inference.numerics.environment import quiet_numerics
from ift.inference.problem import Problem
from ift.inference.structured.routes import by_solver, by_spline
from ift.model.reader import read_model
from ift.settings.basis import Basis
from ift.settings.beta import BetaSchedule
from ift.settings.structured import Structured


@quiet_numerics()
def test_a_ladder_that_strays_to_a_huge_hidden_gain_gives_way_to_the_solver():
    """A protein is measured and its mRNA is not, under vague priors."""
    source = generated(4141)
    model = read_model(source.model)
    given = Problem(model, read_data(model, source.data).experiments), Structured(), Basis()
    route = by_spline(*given, BetaSchedule("learned"), np.random.default_rng(0), silent)
    assert isinstance(route.marginal, PushedMarginal)

    # The prior of β must reach the ODE's own posterior, however much the equations amplify a drift.
    exact = by_solver(*given, BetaSchedule("fixed", math.inf), np.random.default_rng(1), silent)
    assert abs(route.survey.rungs[-1][1] - exact.peaks[0].log_mass) < 2
