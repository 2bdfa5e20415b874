"""Closed forms and published figures, by every method that applies."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from saver_models import line, saver
from scipy.optimize import brentq

import lifestage as ls
from lifestage.examples import (
    buffer_stock,
    bus_engines,
    cake_eating,
    crra,
    growth,
    households,
    retirement,
)

SOLVERS = {
    "grid": ls.GridSearch(),
    "refined": ls.GridSearch(refine=True),
    "monotone": ls.GridSearch(monotone=True),
    "egm": ls.EGM(),
    "dcegm": ls.DCEGM(),
}
CAKE_CASES = [("egm", 30, 1e-6), ("dcegm", 30, 1e-6), ("grid", 1000, 0.01), ("refined", 600, 0.01)]


@pytest.mark.parametrize(("method", "n_points", "tolerance"), CAKE_CASES)
def test_cake_eating_over_a_finite_horizon(method, n_points, tolerance):
    solution = cake_eating.build(SOLVERS[method], 40, n_points).solve(params=cake_eating.params)
    at = {"age": [39, 31, 1], "cake": 10.0}
    consumption = solution.policy(**at)["consumption"]
    assert_allclose(consumption, [5.087967, 1.165621, 0.457826], rtol=tolerance)
    assert_allclose(solution.value(**at), [-0.386288, -7.360128, -47.708839], rtol=tolerance)


@pytest.mark.parametrize(("method", "n_points", "tolerance"), CAKE_CASES)
def test_cake_eating_for_ever(method, n_points, tolerance):
    solution = cake_eating.build(SOLVERS[method], None, n_points).solve(params=cake_eating.params)
    assert solution.policy(cake=10.0)["consumption"] == pytest.approx(0.345784, rel=tolerance)
    assert solution.value(cake=10.0) == pytest.approx(-83.635337, rel=tolerance)
    assert solution.n_iterations < 100


@pytest.mark.parametrize(
    ("method", "iteration"),
    [
        *((method, None) for method in SOLVERS),
        *(("grid", x) for x in ("value_iteration", "policy_iteration", "newton")),
        ("egm", "value_iteration"),
    ],
)
def test_brock_and_mirman(method, iteration):
    solution = growth.build(SOLVERS[method], iteration).solve(params=growth.params)
    at = {"capital": [0.2, 0.1], "productivity": np.log([1.0, 1.1])}
    assert_allclose(solution.policy(**at)["investment"], [0.193617, 0.165946], atol=0.45 / 499)
    assert_allclose(solution.value(**at), [-25.514064, -24.824460], atol=1e-3)
    assert (solution.n_iterations > 400) == (iteration == "value_iteration")


# Periods after this one, cash, further periods of work, consumption and value.
RETIREMENT = np.array(
    [
        [1, 10, 1, 10, 4.238403],
        [1, 25, 1, 22.727273, 5.164861],
        [1, 40, 0, 20.202020, 5.931651],
        [2, 35, 1, 18.704938, 7.553203],
        [5, 25, 5, 21.856967, 12.531669],
        [5, 60, 3, 21.023564, 14.162279],
        [5, 150, 0, 26.279455, 18.376356],
        [19, 50, 19, 25.083230, 35.143482],
        [19, 200, 10, 24.067966, 40.753829],
        [19, 300, 2, 20.457771, 45.219189],
    ]
)


@pytest.fixture(scope="module", params=[("dcegm", 2500), ("refined", 12_000)], ids=lambda x: x[0])
def retiring(request):
    method, n_points = request.param
    model = retirement.build(SOLVERS[method], n_points=n_points)
    return model, model.solve(params=retirement.params)


def test_retirement_without_shocks(retiring):
    _, solution = retiring
    later, cash, working, consumption, value = RETIREMENT.T
    policy = solution.policy("working", age=20 - later, cash=cash)
    assert_allclose(policy["consumption"], consumption, atol=0.01)
    assert policy["work"].tolist() == (working > 0).tolist()
    assert_allclose(solution.value("working", age=20 - later, cash=cash), value, atol=1e-4)


def test_choices_are_right_on_both_sides_of_a_jump(retiring):
    model, solution = retiring
    thresholds = np.array([[30.438194], [49.373727], [104.449464], [322.492305]])
    ages = 20 - np.array([[1], [2], [5], [19]])
    policy = solution.policy("working", age=ages, cash=thresholds + np.array([-0.02, 0.02]))
    assert policy["work"].tolist() == [[1, 0]] * 4

    # The planned years of work drop from two to one, though this year's choice stays.
    cash = 30.562618 + np.array([-0.02, 0.02])
    expected = (cash + np.array([40, 20])) / (1 + 0.98 + 0.98**2)
    assert_allclose(
        solution.policy("working", age=18, cash=cash)["consumption"], expected, atol=0.01
    )
    panel = model.simulate(
        params=retirement.params,
        initial_conditions={"regime_id": [0, 0], "age": [18, 18], "cash": cash},
        period_to_regime_to_V_arr=solution,
    ).to_dataframe()
    assert_allclose(panel.query("age == 18")["consumption"], expected, atol=0.01)
    assert panel.query("age == 19")["work"].tolist() == ["yes", "no"]


def test_retirement_with_interest():
    params = retirement.params | {"discount_factor": 0.95, "gross_return": 1.03}
    solution = retirement.model.solve(params=params)
    policy = solution.policy("working", age=15, cash=[90, 93.473429 - 0.02, 93.473429 + 0.02])
    assert policy["consumption"][0] == pytest.approx(20.651968, abs=1e-5)
    assert policy["work"].tolist() == [1, 1, 0]
    assert solution.value("working", age=15, cash=90) == pytest.approx(14.771149, abs=1e-5)


def test_bus_engines_take_few_newton_steps():
    solution = bus_engines.model.solve(params=bus_engines.params)
    chances = solution.choice_probabilities(mileage=[20, 40, 89], usage="none")
    assert solution.value(mileage=0, usage="none") == pytest.approx(-1278.506, abs=1e-3)
    assert_allclose(chances.sel(decision="replace"), [0.001308, 0.010754, 0.072703], atol=1e-6)
    assert solution.n_iterations < 30


def test_households_at_the_borrowing_limit():
    solution = households.build(n_skills=7).solve(params=households.params)
    savings = solution.policy(assets=0.0, skill=0.0)["savings"]
    assert 0.89 / households.mean_skill(7) - savings == pytest.approx(0.776024, abs=1e-6)


@pytest.mark.parametrize(
    ("method", "n_points", "tolerance"),
    [("egm", 1500, 1e-4), ("dcegm", 1500, 1e-4), ("refined", 400, 5e-3), ("grid", 600, 5e-3)],
)
def test_buffer_stock_consumer(method, n_points, tolerance):
    solution = buffer_stock.build(SOLVERS[method], n_points).solve(params=buffer_stock.params)

    def consumption(cash):
        return solution.policy(cash=cash, permanent=0, transitory=0)["consumption"]

    expected = [0.5, 0.855177, 1.085602, 1.366100]
    assert_allclose(consumption([0.5, 1, 2, 5]), expected, atol=tolerance)
    target = brentq(lambda m: consumption(m) - m * (1 - 1.01 / 1.03) - 1.01 / 1.03, 1, 2)
    assert target == pytest.approx(1.54488, abs=1e-4 if "egm" in method else 0.03)


@pytest.mark.parametrize("backend", ["native", "xla", "reference"])
def test_the_kink_and_the_value_where_the_limit_binds(backend):
    solution = saver(ls.EGM()).solve(params={"discount_factor": 1.0}, backend=backend)
    assert_allclose(solution.policy(m=[0.5, 1, 3])["c"], [0.5, 1, 2], rtol=1e-12)
    assert_allclose(solution.value(m=[0.5, 0.6, 3]), np.log([0.5, 0.6, 4]), rtol=1e-12)


@pytest.mark.parametrize("method", ["grid", "refined", "egm"])
def test_risk_aversion_of_exactly_one(method):
    model = saver(
        SOLVERS[method],
        states={"m": line(0.25, 2, 8)},
        actions={"consumption": line(0, 2, 9)},
        state_transitions={"m": lambda m, consumption: m - consumption},
        functions={"utility": crra},
        constraints={"budget": lambda m, consumption: consumption <= m},
    )
    solution = model.solve(params={"discount_factor": 1.0, "risk_aversion": 1.0})
    assert solution.policy(m=2.0)["consumption"] == pytest.approx(1, abs=1e-9)
    assert solution.value(m=2.0) == pytest.approx(0, abs=1e-10)  # Nodes snap within that.


def test_crra_at_zero_and_below():
    assert crra(0.0, 3.0) == -np.inf
    assert crra(np.array([-1.0, 0.0, 2.0]), 3.0).tolist() == [-np.inf, -np.inf, -0.125]
