from dataclasses import FrozenInstanceError
from fractions import Fraction

import jax.numpy as jnp
import numpy as np
import pytest
from lifestage.ages import AgeGrid

from lifestage.exceptions import GridInitializationError


def test_whole_years_include_the_stop():
    ages = AgeGrid(start=20, stop=26, step="2Y")
    assert (ages.values.tolist(), ages.values.dtype) == ([20, 22, 24, 26], jnp.int32)
    assert (ages.exact_values, ages.n_periods, ages.is_integer) == ((20, 22, 24, 26), 4, True)
    assert (ages.step_size, ages.exact_step_size) == (2.0, 2)
    assert ages.period_to_age(1) == 22
    assert type(ages.period_to_age(1)) is int
    assert ages.age_to_period(24.0) == ages.age_to_period(jnp.int32(24)) == 2
    assert ages.get_periods_where(lambda age: age > 22) == (2, 3)


def test_quarters():
    ages = AgeGrid(start=Fraction(41, 2), stop=21, step="q")
    assert ages.exact_values == (Fraction(41, 2), Fraction(83, 4), 21)
    assert (ages.values.tolist(), ages.values.dtype) == ([20.5, 20.75, 21.0], jnp.float64)
    assert (ages.is_integer, ages.step_size, ages.exact_step_size) == (False, 0.25, Fraction(1, 4))
    assert type(ages.period_to_age(2)) is float


def test_months_are_found_despite_rounding():
    ages = AgeGrid(start=0, stop=10, step="M")
    summed = np.cumsum([0] + [1 / 12] * 120)
    assert [ages.age_to_period(age) for age in summed] == list(range(121))


def test_twelve_months_are_a_year():
    ages = AgeGrid(20, 22, "12M")
    assert ages.is_integer
    assert {ages} == {AgeGrid(20, 22, "Y")}
    assert repr(ages) == "AgeGrid(start=20, stop=22, step='1Y')"
    with pytest.raises(FrozenInstanceError):
        ages.exact_values = ()


@pytest.mark.parametrize("listed", [[1, 2, Fraction(10, 2)], np.array([1, 2, 5]), iter((1, 2, 5))])
def test_listed_ages_have_no_step(listed):
    ages = AgeGrid(exact_values=listed)
    assert (ages.exact_values, ages.is_integer) == ((1, 2, 5), True)
    assert ages.step_size is ages.exact_step_size is None


@pytest.mark.parametrize("period", [-1, 3])
def test_unknown_period(period):
    with pytest.raises(IndexError, match="0 to 2"):
        AgeGrid(20, 22, "Y").period_to_age(period)


@pytest.mark.parametrize("age", [19, 20.5, np.nan, "20"])
def test_unknown_age(age):
    with pytest.raises(ValueError, match="not among the ages"):
        AgeGrid(20, 22, "Y").age_to_period(age)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "got none"),
        ({"start": 0, "stop": 2}, "got \\['start', 'stop'\\]"),
        ({"start": 0, "stop": 2, "step": "Y", "exact_values": [0]}, "either"),
        ({"start": -1, "stop": 2, "step": "Y"}, "negative"),
        ({"start": 0, "stop": 2.0, "step": "Y"}, "`stop`.*not 2.0"),
        ({"start": 2, "stop": 2, "step": "Y"}, "start below"),
        ({"start": 0, "stop": 5, "step": "2Y"}, "Stop at 4 or 6"),
        *[({"start": 0, "stop": 2, "step": s}, "`step`") for s in (1, "0Y", "-1Y", "0.5Y", "W")],
        ({"exact_values": []}, "one or more"),
        ({"exact_values": 3}, "one or more"),
        ({"exact_values": [1, 1.5]}, "not 1.5"),
        ({"exact_values": [1, 3, 3]}, "3 follows 3"),
    ],
)
def test_mistakes_are_named(arguments, message):
    with pytest.raises(GridInitializationError, match=message):
        AgeGrid(**arguments)
