import copy
import math
import pickle

import cloudpickle
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from older_models import (
    CONSUMPTION,
    LATER_WEALTH,
    PARAMS,
    RETIREMENT,
    WEALTH,
    WHOLE,
    WORK,
    Frailty,
    Health,
    Work,
    borrowing_constraint,
    first_values,
    handover,
    income,
    next_wealth,
    retire,
    single,
    utility,
)

import lifestage as ls
from lifestage import DiscreteGrid, LinspaceGrid, Model, Regime
from lifestage.params import as_leaf
from lifestage.typing import ScalarInt

FLAT = {"disutility": 0.4, "wage": 3.0, "interest_rate": 0.05, "bonus": 1.5}
START = {"wealth": jnp.array([2.0, 7.5, 18.0])}


@pytest.fixture(scope="module")
def model():
    return Model(regimes=[WORK, RETIREMENT])


@pytest.fixture(scope="module")
def current():
    @ls.categorical(ordered=False)
    class RegimeId:
        working: ScalarInt
        retired: ScalarInt
        last: ScalarInt

    def with_bonus(wealth, consumption, income, interest_rate, bonus):
        return next_wealth(wealth, consumption, income, interest_rate) + bonus

    retired = Regime(
        transition={"last": ls.MarkovTransition(lambda: 1.0)},
        active=lambda age: age == 3,
        states={"wealth": LATER_WEALTH},
        state_transitions={"wealth": next_wealth},
        functions={"work": lambda: 0},
    )
    return Model(
        regimes={
            "working": Regime(
                transition=lambda age: jnp.where(age < 2, RegimeId.working, RegimeId.retired),
                active=lambda age: age < 3,
                states={"wealth": WEALTH},
                actions={"work": DiscreteGrid(Work)},
                state_transitions={"wealth": {"working": next_wealth, "retired": with_bonus}},
            ),
            "retired": retired,
            "last": retired.replace(
                transition=None, active=lambda age: age == 4, state_transitions={}
            ),
        },
        ages=ls.AgeGrid(start=0, stop=4, step="Y"),
        regime_id_class=RegimeId,
        actions={"consumption": CONSUMPTION},
        functions={"utility": utility, "income": income},
        constraints={"limit": borrowing_constraint},
    )


@pytest.mark.parametrize("enable_jit", [True, False])
def test_values_are_those_of_the_dict_spelling(current, enable_jit):
    solution = Model(regimes=[RETIREMENT, WORK], enable_jit=enable_jit).solve(PARAMS)
    backend = None if enable_jit else "reference"
    expected = current.solve(params={"discount_factor": 0.9, **FLAT}, backend=backend)
    assert list(solution) == [0, 1, 2, 3, 4]
    for period, values in solution.items():
        np.testing.assert_array_equal(values, *expected[period].values())


def test_paths_are_those_of_the_dict_spelling(model, current):
    frame = model.simulate(PARAMS, START, model.solve(PARAMS), additional_targets=["income"])
    expected = current.simulate(
        params={"discount_factor": 0.9, **FLAT}, initial_conditions={"regime_id": [0] * 3, **START}
    ).to_dataframe(["income"], use_labels=False)
    assert list(frame) == [*expected, "_period"]
    by_subject = frame.sort_values(["subject_id", "period"])
    for name in expected.columns.drop("regime_name"):
        np.testing.assert_array_equal(by_subject[name], expected[name])
    assert by_subject["regime_name"].tolist() == (["work"] * 3 + ["retirement"] * 2) * 3
    assert frame.equals(model.solve_and_simulate(PARAMS, START, additional_targets=["income"]))


def test_a_cake_is_eaten_as_the_closed_form_says():
    # With log utility and beta = 1/2, a cake of 7 goes as 4, 2 and 1.
    grid = LinspaceGrid(start=1, stop=7, n_points=7)
    functions = {
        "utility": lambda eaten: jnp.log(eaten),
        "next_cake": lambda cake, eaten: cake - eaten,
        "crumb_filter": lambda cake, eaten, _period: cake - eaten >= 2 - _period,
    }
    cake = single(3, actions={"eaten": grid}, states={"cake": grid}, functions=functions)
    solution = cake.solve({"beta": 0.5})
    assert solution[0][-1] == pytest.approx(math.log(4) + math.log(2) / 2, abs=1e-14)
    assert solution[0][:2].tolist() == [-math.inf] * 2
    np.testing.assert_allclose(solution[2], np.log(np.arange(1, 8)), atol=1e-15)
    frame = cake.simulate({"beta": 0.5}, {"cake": [7.0]}, V_arr_dict=solution)
    assert frame["eaten"].tolist() == [4, 2, 1]
    assert set(frame["regime_name"]) == {"default"}


def test_the_table_can_be_read_in_the_older_and_the_current_way(model):
    frame = model.solve_and_simulate(PARAMS, START, additional_targets=["work", "next_wealth"])
    assert frame.loc[0]["wealth"].tolist() == [2.0, 7.5, 18.0]
    assert frame.xs(1, level="initial_state_id")["_period"].tolist() == [0, 1, 2, 3, 4]
    assert frame.reset_index()["period"].tolist() == np.repeat(range(5), 3).tolist()
    assert frame.groupby("period")["age"].mean().tolist() == [0, 1, 2, 3, 4]
    assert frame.loc[(0, 0), "work"] == Work.yes
    assert frame.query("period >= 3")["work"].tolist() == [0] * 6
    np.testing.assert_allclose(frame.loc[3]["wealth"], frame.loc[2]["next_wealth"] + 1.5)


def test_the_model_shows_what_was_declared(model):
    assert (isinstance(model, Model), isinstance(WORK, Regime)) == (True, True)
    assert (model.computed_n_periods, model.n_periods, model.is_regime_model) == (5, 5, True)
    assert model.regimes == [WORK, RETIREMENT]
    assert model.regime_transition_dag == {"work": {"retirement": retire}, "retirement": {}}
    assert (WORK.name, WORK.active, WORK.states) == ("work", range(3), {"wealth": WEALTH})
    spaces = model.state_action_spaces
    assert [list(x.actions) for x in spaces.values()] == (
        [["consumption", "work"]] * 3 + [["consumption"]] * 2
    )
    assert spaces[2].discrete_actions["work"].tolist() == [0, 1]
    assert list(spaces[2].continuous_actions) == ["consumption"]
    np.testing.assert_allclose(spaces[2]["wealth"], np.linspace(1, 20, 12))
    np.testing.assert_allclose(spaces[3].states["wealth"], np.geomspace(0.5, 30, 9))
    for text in (model.describe(), model.explain(), model.explain(params=PARAMS), repr(model)):
        assert "retirement" in text
        assert "respelled" not in text
    with pytest.raises(AttributeError, match="cannot assign"):
        WORK.name = "play"


def test_the_older_grid_names_are_the_same_classes():
    assert (ls.LinspaceGrid, ls.grids.LogspaceGrid) == (ls.LinSpacedGrid, ls.LogSpacedGrid)


def test_the_single_regime_model_warns_at_the_callers_line():
    with pytest.warns(DeprecationWarning, match="deprecated") as caught:
        model = Model(2, {}, {"x": WHOLE}, {"utility": lambda x: x, "next_x": lambda x: x})
    assert caught[0].filename == __file__
    assert (model.is_regime_model, model.computed_n_periods) == (False, 2)
    assert [regime.name for regime in model.regimes] == ["default"]
    assert model.states == {"x": WHOLE}
    with pytest.warns(DeprecationWarning, match="deprecated"):
        assert first_values(model.replace(n_periods=3)) == [0, 3, 6, 9, 12]


def test_one_period_needs_no_law_and_no_discount_factor():
    model = single(1, actions={"a": WHOLE}, states={"x": WHOLE}, functions={"utility": lambda a: a})
    assert model.solve({})[0].tolist() == first_values(model) == [4] * 5
    assert model.solve_and_simulate({}, {"x": [0.5]})["a"].tolist() == [4]


def test_a_model_survives_copying(model):
    expected = model.solve(PARAMS)[0]
    for twin in (copy.deepcopy(model), pickle.loads(cloudpickle.dumps(model))):
        np.testing.assert_array_equal(twin.solve(PARAMS)[0], expected)
        assert [regime.name for regime in twin.regimes] == ["work", "retirement"]


def test_debug_mode_logs_progress(model, caplog):
    model.solve(PARAMS, debug_mode=False)
    assert not caplog.records
    model.solve(PARAMS)
    assert "Solved the model" in caplog.text


def test_the_template_has_a_dict_for_each_function_and_can_be_filled(model):
    template = model.get_params_template()
    assert {key: x if key == "beta" else list(x) for key, x in template.items()} == {
        "beta": pytest.approx(math.nan, nan_ok=True),
        "utility": ["disutility"],
        "income": ["wage"],
        "next_wealth": ["interest_rate"],
        "borrowing_constraint": [],
        "work": [],
        "work_to_retirement": ["bonus"],
    }
    fresh = model.replace()
    fresh.params_template["beta"] = 0.9
    for level in (x for x in fresh.params_template.values() if isinstance(x, dict)):
        level.update({name: FLAT[name] for name in level})
    np.testing.assert_array_equal(fresh.solve(fresh.params_template)[0], model.solve(PARAMS)[0])


@pytest.mark.parametrize(
    "params",
    [
        {"beta": 0.9, **FLAT},
        {"discount_factor": 0.9, **FLAT},
        {
            "work": {"beta": 0.9, **FLAT},
            "retirement": {key: x for key, x in PARAMS.items() if key != "retire"},
        },
    ],
)
def test_parameters_may_be_flat_or_by_regime(model, params):
    np.testing.assert_array_equal(model.solve(params)[0], model.solve(PARAMS)[0])


def test_a_functions_own_beta_need_not_be_the_discount_factor():
    model = single(functions={"utility": lambda beta: beta})
    assert model.solve({"beta": 0.5, "utility": {"beta": 4.0}})[0] == 6
    assert model.solve({"discount_factor": 0.5, "beta": 4.0})[0] == 6
    assert model.solve({"beta": 0.5})[0] == 0.75
    functions = {"utility": lambda beta: beta, "next_beta": lambda beta: beta}
    typed = single(states={"beta": WHOLE}, functions=functions)
    assert first_values(typed, beta=0.5) == [0, 1.5, 3, 4.5, 6]


def test_the_period_has_three_names():
    model = single(3, functions={"utility": lambda _period, period, age: _period * period * age})
    assert [float(x) for x in model.solve({"beta": 0.5}).values()] == [2.5, 5, 8]
    assert model.solve_and_simulate({"beta": 0.5}, {})["value"].tolist() == [2.5, 5, 8]


def test_a_function_may_be_called_age_or_H():
    functions = {
        "age": lambda _period: _period + 18,
        "H": lambda age, /, scale=2: scale * age,
        "utility": lambda H: H,
    }
    model = single(functions=functions)
    frame = model.solve_and_simulate({"beta": 1.0}, {}, additional_targets=["age", "H"])
    assert frame[["value", "age", "H"]].to_numpy().tolist() == [[74, 18, 36], [38, 19, 38]]
    assert "age" not in model.solve_and_simulate({"beta": 1.0}, {})
    assert first_values(model, H={"scale": 1}) == 37


def test_a_state_may_be_called_age():
    functions = {"utility": lambda age: age, "next_age": lambda age: age + 2}
    model = single(states={"age": WHOLE}, functions=functions)
    frame = model.solve_and_simulate({"beta": 1.0}, {"age": [1.0]})
    assert frame[["value", "age"]].to_numpy().tolist() == [[4, 1], [3, 3]]


def test_a_constraint_may_read_a_law_that_the_mapping_replaces():
    laws = {"next_x": lambda x: x - 1, "debt_constraint": lambda next_x: next_x >= 0}
    model = handover(lambda next_x: 2 * next_x, laws=laws)
    assert first_values(model) == [-math.inf, 0, 2, 4, 6]


@pytest.mark.parametrize(
    ("mapping", "expected"),
    [
        (lambda x: {"x": x / 2}, [0, 0.5, 1, 1.5, 2]),
        (lambda x: {"next_x": x / 2}, [0, 0.5, 1, 1.5, 2]),
        (lambda x: x / 2, [0, 0.5, 1, 1.5, 2]),
        (lambda x: {}, [1, 2, 3, 4, 5]),
        (lambda: 3, [3] * 5),
        (lambda next_x, double, _period: next_x + double + _period, [1, 4, 7, 10, 13]),
    ],
)
def test_forms_of_a_mapping(mapping, expected):
    laws = {"next_x": lambda x: x + 1, "double": lambda x: 2 * x}
    assert first_values(handover(mapping, laws=laws)) == expected


def test_a_mapping_recodes_drops_and_adds_states_and_leaves_the_rest_to_their_laws():
    model = handover(
        lambda health, tenure, codes: {"health": codes[health], "pension": tenure},
        laws={"next_x": lambda x: x / 2},
        before={"x": WHOLE, "tenure": WHOLE, "health": DiscreteGrid(Health)},
        after={"x": WHOLE, "pension": WHOLE, "health": DiscreteGrid(Frailty)},
        reward=lambda x, pension, health: x + 10 * pension + 100 * health,
    )
    health, x, tenure = np.ix_([0, 1, 1], range(5), range(5))
    expected = x / 2 + 10 * tenure + 100 * health
    np.testing.assert_allclose(first_values(model, codes=np.array([0, 1, 1])), expected)


def test_a_mapping_runs_only_in_the_last_period_of_each_regime():
    def stage(name, active, **transitions):
        functions = {"utility": lambda x: x, "next_x": lambda x: x + 1}
        return Regime(name, active, {}, {"x": WHOLE}, functions, transitions)

    regimes = [
        stage("early life", range(2), middle=lambda x, period: 10 * x + period),
        stage("middle", range(2, 3), late=lambda next_x: -next_x),
        stage("late", range(3, 5)),
    ]
    frame = Model(regimes).solve_and_simulate({"beta": 1.0}, {"x": [1.0]})
    assert frame["x"].tolist() == [1, 2, 21, -22, -21]
    assert frame["value"].iloc[0] == pytest.approx(-19)


def test_a_mapping_that_only_its_real_parameters_can_run():
    model = handover(
        lambda x, rule: {"y": rule.data["slope"] * x},
        laws={"next_x": lambda x: x},
        after={"x": WHOLE, "y": WHOLE},
        reward=lambda x, y: x + y,
    )
    assert first_values(model, rule=as_leaf({"slope": 2.0})) == [0, 3, 6, 9, 12]


def test_random_states_cross_to_the_next_regime():
    shock = ls.NormalIIDProcess(n_points=3, gauss_hermite=True, mu=0.0)
    model = handover(
        lambda next_health: {"x": next_health},
        laws={"next_health": ls.MarkovTransition(lambda health, chances: chances[health])},
        before={"health": DiscreteGrid(Frailty)},
        after={"x": WHOLE, "health": DiscreteGrid(Frailty), "shock": shock},
        reward=lambda x, health, shock: 8 * x * health + shock**2,
    )
    params = {"chances": np.array([[0.75, 0.25], [0.5, 0.5]]), "shock": {"sigma": 2.0}}
    assert first_values(model, **params) == pytest.approx([6, 8])
    frames = [
        model.solve_and_simulate({"beta": 1.0, **params}, {"health": [0] * 40}, seed=seed)
        for seed in (1, 1, 2)
    ]
    assert frames[0].loc[1]["x"].tolist() == frames[0].loc[1]["health"].tolist()
    assert (frames[0].equals(frames[1]), frames[0].equals(frames[2])) == (True, False)


def test_a_series_is_aligned_by_the_older_name_of_the_period():
    model = single(functions={"utility": lambda _period, pay: pay[_period]})
    pay = pd.Series({1: 10.0, 0: 1.0}).rename_axis("age")
    assert first_values(model, beta=0.5, pay=pay) == 6
