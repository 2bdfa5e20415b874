"""`SimulationResult`: its table, additional targets and attributes."""

from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from lifestage.result import PeriodRegimeSimulationData
from results_models import Id, career, life, lin, simulate_career

import lifestage as ls
from lifestage.exceptions import InvalidAdditionalTargetsError

NAN = np.nan


@pytest.fixture(scope="module")
def result():
    return simulate_career()


def test_the_table_matches_the_paths_worked_out_by_hand(result):
    w, r, d = "working", "retired", "dead"
    expected = pd.DataFrame(
        {
            "subject_id": np.int32([0, 0, 0, 0, 1, 1, 1, 2, 2]),
            "period": np.int32([0, 1, 2, 3, 0, 1, 2, 2, 3]),
            "regime_name": pd.Categorical([w, w, r, d, w, r, d, r, d], [w, r, d]),
            "value": [4.0, 4, 4, 8, 2, 4, 8, 1, 2],
            # Ordered labels merge into their joint order, unordered ones into their union.
            "health": pd.Categorical(
                ["good", "good", "fair", None, "fair", "poor", None, "fair", None],
                ["poor", "fair", "good"],
                ordered=True,
            ),
            "place": pd.Categorical(
                ["city", "city", "coast", None, "town", "town", None, "coast", None],
                ["town", "city", "coast"],
            ),
            "wealth": [4.0, 6, 8, 8, 8, 8, 8, 2, 2],
            "job": pd.Categorical(
                ["work"] * 2 + [None] * 2 + ["rest"] + [None] * 4, ["rest", "work"]
            ),
            "age": np.int32([60, 61, 62, 63, 60, 61, 62, 62, 63]),
        }
    )
    pd.testing.assert_frame_equal(result.to_dataframe(), expected, check_index_type=True)


def test_without_labels_names_are_strings_and_codes_are_each_regimes_own(result):
    df = result.to_dataframe(use_labels=False)
    assert not isinstance(df.regime_name.dtype, pd.CategoricalDtype)
    assert df.regime_name[1:4].tolist() == ["working", "retired", "dead"]
    np.testing.assert_array_equal(df.health, [1, 1, 1, NAN, 0, 0, NAN, 1, NAN])


def test_codes_are_integers_when_none_is_missing():
    grid = {"kind": ls.DiscreteGrid(Id)}
    utility = {"utility": lambda kind: 1.0 * kind}
    alive = ls.Regime(
        transition=lambda: Id.dead,
        states=grid,
        state_transitions={"kind": lambda kind: 1 - kind},
        functions=utility,
    )
    model = ls.Model(
        regimes={
            "alive": alive,
            "dead": ls.Regime(transition=None, states=grid, functions=utility),
        },
        ages=ls.AgeGrid(start=0, stop=1, step="Y"),
        regime_id_class=Id,
    )
    start = {"regime_id": [0], "kind": [1]}
    result = model.simulate(params={"discount_factor": 1.0}, initial_conditions=start)
    kind = result.to_dataframe(use_labels=False).kind
    assert (kind.dtype, kind.tolist()) == (np.int32, [1, 0])


def test_all_terminal_rows_repeat_while_the_regime_is_active(result):
    df = result.to_dataframe(["utility"], terminal_rows="all")
    dead = df[df.regime_name == "dead"]
    assert list(zip(dead.subject_id, dead.age, dead.wealth, dead.utility, strict=True)) == [
        (0, 63, 8, 8),
        (1, 62, 8, 8),
        (1, 63, 8, 8),
        (2, 63, 2, 2),
    ]
    with pytest.raises(ValueError, match="'first' or 'all', not 'last'"):
        result.to_dataframe(terminal_rows="last")


def test_additional_targets_come_last_and_are_nan_where_a_regime_lacks_them(result):
    df = result.to_dataframe(["utility", "earnings"])
    assert list(df.columns[-3:]) == ["age", "utility", "earnings"]
    np.testing.assert_array_equal(df.utility, [2, 2, 0, 8, 0, 0, 8, 0, 2])
    np.testing.assert_array_equal(df.earnings, [2, 2, NAN, NAN, 0, NAN, NAN, NAN, NAN])
    everything = result.to_dataframe("all")
    assert list(everything.columns[-3:]) == ["earnings", "fit", "utility"]
    assert everything.fit.dropna().tolist() == [True] * 3


@pytest.mark.parametrize(
    ("name", "words"), [("earning", "Did you mean 'earnings'"), ("H", "'H'"), ("wealth", "'fit'")]
)
def test_an_unknown_target_is_named(result, name, words):
    with pytest.raises(InvalidAdditionalTargetsError, match=words):
        result.to_dataframe([name])


def test_changing_a_table_leaves_the_result_alone(result):
    df = result.to_dataframe()
    df.loc[0, ["wealth", "value"]] = -1.0
    assert result.to_dataframe().loc[0, ["wealth", "value"]].tolist() == [4, 4]


def test_attributes(result):
    assert result.regime_names == ["working", "retired", "dead"]
    assert result.state_names == ["health", "place", "wealth"]
    assert result.action_names == ["job"]
    assert result.available_targets == ["earnings", "fit", "utility"]
    assert (result.n_periods, result.n_subjects) == (4, 3)
    assert result.flat_params["working"]["earnings__wage"] == 2
    assert result.period_to_regime_to_V_arr[3]["dead"].tolist() == [0, 10]


def test_raw_results_run_over_all_subjects_in_each_active_period(result):
    raw = result.raw_results
    assert {name: list(periods) for name, periods in raw.items()} == {
        "working": [0, 1],
        "retired": [1, 2],
        "dead": [2, 3],
    }
    data = raw["working"][1]
    assert isinstance(data, PeriodRegimeSimulationData)
    assert isinstance(data.V_arr, jax.Array)
    assert data.in_regime.tolist() == [True, False, False]
    np.testing.assert_array_equal(data.V_arr, [4, NAN, NAN])
    np.testing.assert_array_equal(data.states["wealth"], [6, NAN, NAN])
    assert (data.actions["job"].dtype, data.actions["job"].tolist()) == (np.int32, [1, -1, -1])
    assert raw["dead"][3].in_regime.all()


def test_regimes_that_nobody_visits_keep_their_columns():
    start = {"regime_id": [0], "age": [62], "wealth": [3.0]}
    result = simulate_career(start)
    df = result.to_dataframe("all")
    assert df.value.tolist() == [3]
    assert df[["health", "job", "earnings"]].isna().all(axis=None)
    assert not result.raw_results["working"][0].in_regime.any()
    assert set(career().user_regimes) == set(df.regime_name.cat.categories)


def test_a_carried_state_moves_by_its_law_while_decisions_use_the_derived_value():
    model = life(
        (0, Fraction(1, 4), Fraction(1, 2)),
        states={"points": ls.Phased(solve=lambda: 1.0, simulate=lin(0, 9, 2))},
        state_transitions={"points": lambda points, effort: points + effort},
        actions={"effort": lin(0, 3, 4)},
        functions={
            "utility": lambda effort, points: -((effort - points) ** 2),
            "pair": lambda points: jnp.array([points, 2 * points]),
        },
    )
    start = {"regime_id": [0], "points": [3.0]}
    result = model.simulate(params={"discount_factor": 1.0}, initial_conditions=start)
    df = result.to_dataframe(["utility", "pair"])
    assert df.age.tolist() == [0, 0.25, 0.5]
    assert df[["points", "effort", "value", "utility"]][:2].to_numpy().tolist() == [
        [3, 1, 0, -4],
        [4, 1, 0, -9],
    ]
    assert df.pair[1] == [4, 8]


def test_a_variable_may_not_take_the_name_of_a_standard_column():
    model = life(
        (0, 1), actions={"value": lin(0, 1, 2)}, functions={"utility": lambda value: value}
    )
    result = model.simulate(params={"discount_factor": 1.0}, initial_conditions={"regime_id": [0]})
    with pytest.raises(ValueError, match=r"Rename \['value'\]"):
        result.to_dataframe()
