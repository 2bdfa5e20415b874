"""Initial conditions, supplied solutions and options of `simulate`."""

from fractions import Fraction

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from results_models import (
    CAREER_PARAMS,
    SAVER_PARAMS,
    career,
    career_start,
    life,
    saver,
    simulate_career,
)

from lifestage.exceptions import (
    InvalidInitialConditionsError,
    InvalidParamsError,
    InvalidSimulationInputError,
    InvalidValueFunctionError,
)


def table():
    return pd.DataFrame(
        {
            "regime_name": ["working", "working", "retired"],
            "age": [60, 60, 62],
            "wealth": [4, 8, 2],
            "health": ["good", "fair", "fair"],
            "place": ["city", "town", "coast"],
        }
    )


def changed(**columns):
    return {k: v for k, v in {**career_start(), **columns}.items() if v is not None}


@pytest.mark.parametrize(
    "start",
    [
        table(),
        table().set_axis([7, 0, 0]),
        table().set_axis(["c", "b", "a"]),
        table().astype({"health": "category", "regime_name": "category", "wealth": "Float32"}),
        {name: jnp.asarray(column) for name, column in career_start().items()},
        {name: column.tolist() for name, column in career_start().items()},
        changed(health=[1.0, 0.0, 1.0], place=["city", "town", "coast"]),
        changed(wealth=pd.Series([4, 8, 2], index=[2, 1, 0])),
    ],
)
def test_every_form_gives_the_same_subjects_in_row_order(start):
    expected = simulate_career().to_dataframe()
    pd.testing.assert_frame_equal(simulate_career(start).to_dataframe(), expected)


def test_without_ages_subjects_start_at_the_first():
    df = simulate_career(table()[:2].drop(columns="age")).to_dataframe()
    assert df.groupby("subject_id").age.min().tolist() == [60, 60]


def test_monthly_ages_are_found_after_rounding_to_float32():
    ages = tuple(70 + Fraction(k, 12) for k in range(3))
    model = life(ages, functions={"utility": lambda: 1.0})
    for age in (np.float32([70 + 1 / 12]), [ages[1]]):
        start = {"regime_id": [0], "age": age}
        df = model.simulate(params=SAVER_PARAMS, initial_conditions=start).to_dataframe()
        assert df.period.tolist() == [1, 2]


def test_entries_for_states_that_a_subjects_regime_lacks_are_ignored():
    starts = (
        changed(regime_id=[1, 1, 0], health=[1, 0, -99], place=[1, 0, np.nan]),
        table().assign(regime_name=["working", "working", "dead"], health=["good", "fair", None]),
    )
    for start in starts:
        last = simulate_career(start).to_dataframe().iloc[-1]
        assert (last.subject_id, last.regime_name, last.value) == (2, "dead", 2)


def test_the_result_does_not_share_memory_with_the_initial_conditions():
    start = {name: column[:1].copy() for name, column in career_start().items()}
    result = simulate_career(start)
    start["wealth"][0] = 99
    assert result.to_dataframe().wealth[0] == 4


@pytest.mark.parametrize("log_level", [None, "off"])
@pytest.mark.parametrize(
    ("start", "words"),
    [
        (changed(regime_id=None), "missing 'regime_id'"),
        (changed(wealth=None), "missing 'wealth'.*'working'"),
        (changed(wealth=[1.0, 2.0]), "unequal lengths.*'wealth': 2"),
        (changed(wealth=1.0), "'wealth' must be a one-dimensional array"),
        (changed(wealth=[[1.0], [1.0, 2.0], []]), "'wealth' must be a one-dimensional array"),
        (changed(wealth=[1, np.nan, 1]), "Subject 1 .*wealth=nan"),
        (changed(wealth=["1,5", "2", "3"]), "Subject 0 .*wealth='1,5'"),
        (changed(regime_id=[1, 1, 3]), "Subject 2 .*regime_id=3"),
        (changed(health=[1, 2, 0]), "Subject 1 .*health=2.*0 to 1"),
        (changed(health=[-1, 0, 0]), "Subject 0 .*health=-1"),
        (changed(health=[0.5, 0, 0]), "Subject 0 .*health=0.5"),
        (changed(age=[60, 60.5, 62]), "Subject 1 .*age=60.5.*60, 61, 62, 63"),
        (changed(age=[60, 60, np.nan]), "Subject 2 .*age=nan"),
        (changed(age=[60, 60, 60]), "Subject 2 .*'retired' at age 60.*not active"),
        ({name: [] for name in career_start()}, "empty"),
        ({}, "empty"),
        ([1, 2], "dict of arrays or a DataFrame, not list"),
    ],
)
def test_subjects_who_cannot_be_placed_are_refused_at_every_log_level(start, words, log_level):
    with pytest.raises(InvalidInitialConditionsError, match=words):
        simulate_career(start, log_level=log_level)


@pytest.mark.parametrize(
    ("start", "words"),
    [
        (table()[:0], "empty"),
        (table().drop(columns="regime_name"), "missing 'regime_name'"),
        (table().drop(columns="place"), "missing 'place'"),
        (table().assign(height=1), "unknown columns.*height"),
        (table().assign(regime_name="retird"), "'retird'.*Did you mean 'retired'"),
        (table().assign(health="poor"), "Subject 0 .*health='poor'.*'fair', 'good'"),
        (table().assign(health=["good", None, "fair"]), "Subject 1 .*health="),
        (table().assign(health=1), "health=1 in row 0, column .health.. Give a label"),
        (table().assign(wealth=pd.array([1, None, 2], "Int64")), "Subject 1 .*wealth="),
        (pd.concat([table(), table().age], axis=1), "repeat the columns.*age"),
    ],
)
def test_a_bad_dataframe_is_a_value_error(start, words):
    with pytest.raises(ValueError, match=words):
        simulate_career(start, log_level="off")


def test_an_unknown_key_follows_the_log_level(caplog):
    start = changed(welth=[1, 2, 3])
    with pytest.raises(InvalidInitialConditionsError, match="welth.*Did you mean 'wealth'"):
        simulate_career(start)
    assert simulate_career(start, log_level="warning").n_subjects == 3
    assert "welth" in caplog.text


def test_an_impossible_start_names_the_person(caplog):
    def simulate(**options):
        start = {"regime_id": [0, 0, 0], "m": [2.0, 0.25, 0.5]}
        return saver(1.0).simulate(params=SAVER_PARAMS, initial_conditions=start, **options)

    with pytest.raises(InvalidInitialConditionsError, match="subject 1 .*m=0.25.*: 1, 2"):
        simulate()
    first = simulate(log_level="warning").to_dataframe().query("period == 0")
    assert "no feasible action for subject 1" in caplog.text
    assert first.c.tolist() == [1.5, 1, 1]
    assert first.value[1:].tolist() == [-np.inf, -np.inf]


def values():
    solution = career().solve(params=CAREER_PARAMS)
    return {t: {name: np.array(v) for name, v in active.items()} for t, active in solution.items()}


def test_a_supplied_solution_is_followed_whatever_its_arrays_are():
    supplied = values()
    del supplied[0]  # Nobody looks ahead to the first period.
    supplied[1]["working"] = np.asfortranarray(supplied[1]["working"], np.float32)
    supplied[1]["retired"] = np.full((2, 2, 2), 100).tolist()
    df = simulate_career(period_to_regime_to_V_arr=supplied).to_dataframe()
    assert (df.job[0], df.value[0]) == ("rest", 50)


def test_a_solution_for_other_parameters_gives_the_future_and_params_the_present():
    richer = career().solve(params={**CAREER_PARAMS, "wage": 4.0})
    result = simulate_career(period_to_regime_to_V_arr=richer)
    assert result.period_to_regime_to_V_arr is richer
    assert result.to_dataframe().value[0] == pytest.approx(2 + 0.5 * (4 + 0.25 * (6 + 4)))


@pytest.mark.parametrize("log_level", [None, "off"])
@pytest.mark.parametrize(
    ("damage", "error", "words"),
    [
        (lambda v: v.pop(3), InvalidSimulationInputError, "'dead' in period 3"),
        (lambda v: v[1].pop("retired"), InvalidSimulationInputError, "'retired' in period 1"),
        (lambda v: v.update({"1": {}}), InvalidSimulationInputError, "maps '1'"),
        (lambda v: v.update({1: np.ones(2)}), InvalidSimulationInputError, "maps 1 to"),
        (lambda v: v[3].update(dead=None), InvalidSimulationInputError, "'dead' to None"),
        (lambda v: v[3].update(dead=np.ones(1)), InvalidValueFunctionError, r"\(1,\).*\(2,\)"),
        (
            lambda v: v[3].update(dead=np.ones((2, 1))),
            InvalidValueFunctionError,
            "'dead' at age 63",
        ),
    ],
)
def test_an_unfit_solution_is_refused_at_every_log_level(damage, error, words, log_level):
    supplied = values()
    damage(supplied)
    with pytest.raises(error, match=words):
        simulate_career(period_to_regime_to_V_arr=supplied, log_level=log_level)


def test_nan_in_a_supplied_solution_is_reported():
    supplied = values()
    supplied[2]["dead"][1] = np.nan
    with pytest.raises(InvalidValueFunctionError, match="NaN in regime 'dead' at age 62"):
        simulate_career(period_to_regime_to_V_arr=supplied)


def test_a_solution_with_more_periods_than_the_model_draws_a_warning(caplog):
    simulate_career(period_to_regime_to_V_arr={**values(), 4: {"dead": np.ones(2)}})
    assert "'dead' in period 4" in caplog.text


@pytest.mark.parametrize(
    "option",
    [{"seed": 1.5}, {"seed": "1"}, {"subject_batch_size": -1}, {"subject_batch_size": True}],
)
def test_a_bad_option_is_named(option):
    with pytest.raises(InvalidParamsError, match=f"{next(iter(option))} must be an integer"):
        simulate_career(**option)


def test_another_number_of_subjects_than_announced_only_warns(caplog):
    model = life((0, 1), n_subjects=2, functions={"utility": lambda: 1.0})
    model.simulate(params=SAVER_PARAMS, initial_conditions={"regime_id": [0, 0]})
    assert not caplog.records
    assert (
        model.simulate(params=SAVER_PARAMS, initial_conditions={"regime_id": [0]}).n_subjects == 1
    )
    assert "n_subjects=2" in caplog.text
