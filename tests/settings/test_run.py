import contextlib
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ift import InputError
from ift.settings.run import GROUPS, KEYS, settings_from


def test_beta_is_learned_unless_it_is_given():
    assert settings_from({}).beta_schedule.name == "learned"
    schedule = settings_from({"beta": "inf"}).beta_schedule
    assert (schedule.name, schedule.beta) == ("fixed", math.inf)


def test_a_group_is_a_name_a_dict_or_dotted_keys():
    nested = settings_from({"guide": {"name": "meanfield", "steps": 2e4}, "seed": np.int64(3)})
    assert nested == settings_from({"guide": "meanfield", "guide.steps": "20000", "seed": 3})
    assert type(nested.guide.steps) is type(nested.seed) is int


@pytest.mark.parametrize("options", [{}, {"beta": 3, "baseline": "bpinn", "optimizer.learning_rate": 0.1}])
def test_resolved_options_give_the_same_settings(options):
    assert settings_from(settings_from(options).options()) == settings_from(options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bta": 1}, "Did you mean 'beta'"),
        ({"t": 1}, "Did you mean 'T'"),
        ({"guide": "meanfeld"}, "Did you mean 'meanfield'"),
        ({"guide.steps": 5}, "guide=structured has no setting 'guide.steps'"),
        ({"baseline.draws": 5}, "baseline=none has no setting"),
        ({"beta": 0}, "beta must be a positive"),
        ({"beta": "nan"}, "beta must be a number"),
        ({"beta": True}, "beta must be a number"),
        ({"seed": 1.5}, "whole number"),
        ({"seed": -1}, "seed must be from 0"),
        ({"T": math.inf}, "T must be"),
        ({"max_seconds": 0}, "max_seconds must be"),
        ({"forecast": -1}, "forecast must be"),
        ({"plots": "maybe"}, "true or false"),
        ({"truth": 3}, "truth takes names"),
        ({"guide.effective_size": 0}, "guide.effective_size must be"),
        ({"beta_schedule": "annealed"}, "needs a value"),
        ({"beta_schedule": "learned", "beta": 1}, "estimates β"),
        ({"beta_schedule.start": 1, "beta": 5}, "no effect"),
        ({"beta_schedule": {"name": "annealed", "start": 9}, "beta": 5}, "at most beta"),
        ({"guide": "none"}, "needs one"),
        ({"optimizer": "adam"}, "Adam serves"),
        ({"guide": "meanfield", "beta": math.inf}, "finite beta"),
        ({"baseline": "smc2", "beta": math.inf}, "finite beta"),
        ({"baseline": "bpinn"}, "cannot learn"),
        ({"reuse": True}, "needs out"),
        ({"reuse": True, "overwrite": True, "out": "a"}, "Drop one"),
    ],
)
def test_nonsense_is_refused_by_name(options, message):
    with pytest.raises(InputError, match=message):
        settings_from(options)


NAMES = st.sampled_from([name for choices in GROUPS.values() for name in choices])
VALUES = st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=4) | NAMES


@settings(derandomize=True, database=None, deadline=None)
@given(st.dictionaries(st.sampled_from([*KEYS, "guide.starts", "basis.size", "truth.a"]), VALUES, max_size=3))
def test_any_options_are_understood_or_refused(options):
    with contextlib.suppress(InputError):
        resolved = settings_from(options).options()
        assert settings_from(resolved).options() == resolved
