"""Further continuous actions, kinks and recursive preferences, against closed forms and roots."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from saver_models import labels, line, saver
from scipy.optimize import brentq, minimize_scalar

import lifestage as ls
from lifestage.examples import crra
from lifestage.exceptions import SolverError
from lifestage.kernels.native.program import NativeProgram

PATIENT = {"discount_factor": 1.0}
CASH = np.array([0.6, 1.3, 2.5, 4.0])
EXCESS = ls.NormalIIDProcess(n_points=5, gauss_hermite=True, mu=0.04, sigma=0.18, integrate=True)
_DRAWS, _ODDS = np.polynomial.hermite_e.hermegauss(5)
RETURNS, CHANCES = 0.04 + 0.18 * _DRAWS, _ODDS / _ODDS.sum()
RECURSIVE = {"koopmans_aggregator": ls.CESAggregator(), "certainty_equivalent": ls.PowerMean()}


@pytest.fixture(autouse=True)
def all_native(monkeypatch):
    """A loop that falls to XLA would be right, and a hundred times slower."""
    monkeypatch.delattr(NativeProgram, "_compile_with_xla")


def method_of(model, params):
    return next(x for x in str(model.explain(params=params)).splitlines() if "solver:" in x)


def myopic_share(aversion):
    return brentq(lambda x: CHANCES @ (RETURNS * (1.02 + x * RETURNS) ** -aversion), 0, 1)


def investor(solver, utility, end=None, **more):
    return saver(
        solver,
        n_periods=3,
        end=end,
        states={"m": line(0.5, 8, 12), "excess": EXCESS},
        actions={"c": line(0.01, 8, 30), "share": line(0, 1, 5)},
        state_transitions={
            "m": lambda m, c, share, next_excess: (m - c) * (1.02 + share * next_excess)
        },
        functions={"utility": utility},
        **more,
    )


def test_without_income_the_share_is_myopic_and_so_is_its_derivative():
    model = investor(ls.Continuous(), lambda c, aversion: crra(c, aversion))
    params = {"discount_factor": 0.95, "aversion": 3.0}
    solution, share = model.solve(params=params), myopic_share(3.0)
    assert "chosen at each amount of savings" in method_of(model, params)
    factor = (0.95 * CHANCES @ (1.02 + share * RETURNS) ** -2) ** (1 / 3)
    policy = solution.policy(age=0, m=CASH)
    assert_allclose(policy["share"], share, atol=2e-6)
    assert_allclose(policy["c"], CASH / (1 + factor + factor**2), rtol=1e-7)
    assert np.nanmax(solution.euler_errors(age=0, m=CASH)) < -6

    def chosen(aversion):
        return model.solve(params=params | {"aversion": aversion}).policy(age=0, m=2.0)["share"]

    assert_allclose(
        jax.grad(chosen)(3.0), (myopic_share(3.001) - myopic_share(2.999)) / 0.002, rtol=1e-4
    )


@pytest.mark.parametrize("elasticity", [0.4, 1.0, 1.5])
def test_epstein_zin_separates_the_share_from_the_elasticity(elasticity, recursive_investor):
    params = {"discount_factor": 0.9, "risk_aversion": 5.0}
    params["intertemporal_elasticity_of_substitution"] = elasticity
    solution, share, rho = (
        recursive_investor.solve(params=params),
        myopic_share(5.0),
        1 - 1 / elasticity,
    )
    certain = (CHANCES @ (1.02 + share * RETURNS) ** -4) ** -0.25
    eaten = worth = 1.0  # The bequest is worth its amount, and so all values are in proportion.
    for _ in range(3):
        eaten = 1 / (1 + 9**elasticity * (worth * certain) ** (elasticity - 1))
        later = worth * certain * (1 - eaten)
        worth = (
            (0.1 * eaten**rho + 0.9 * later**rho) ** (1 / rho) if rho else eaten**0.1 * later**0.9
        )
    policy = solution.policy(regime="alive", age=0, m=CASH)
    assert_allclose(policy["share"], share, atol=2e-6)
    assert_allclose(policy["c"], eaten * CASH, rtol=1e-6)
    assert_allclose(solution.value(regime="alive", age=0, m=CASH), worth * CASH, rtol=1e-7)
    assert np.nanmax(solution.euler_errors(regime="alive", age=0, m=CASH)) < -5


@pytest.fixture(scope="module")
def recursive_investor():
    heirs = ls.Regime(
        transition=None, states={"m": line(0.5, 8, 12)}, functions={"utility": lambda m: m}
    )
    return investor(ls.EGM(), lambda c: c, heirs, **RECURSIVE)


def test_a_risky_amount_may_share_the_budget_with_consumption():
    model = saver(
        ls.EGM(),
        states={"m": line(0.5, 8, 12), "excess": EXCESS},
        actions={"c": line(0.01, 8, 5), "risky": line(0, 8, 5)},
        state_transitions={
            "m": lambda m, c, risky, next_excess: (m - c) * 1.02 + risky * next_excess
        },
        functions={"utility": lambda c: crra(c, 3.0)},
        constraints={"budget": lambda m, c, risky: c + risky <= m},
    )
    policy = model.solve(params=PATIENT).policy(age=0, m=CASH)
    assert_allclose(policy["risky"] / (CASH - policy["c"]), myopic_share(3.0), atol=1e-5)


@pytest.mark.parametrize("chooses", ["consumption", "savings"])
def test_cobb_douglas_leisure_and_its_corner(chooses):
    """Both periods are alike, so half of wealth and of the two wages is spent in each."""
    functions = {"utility": lambda c, leisure: crra(c**0.6 * leisure**0.4, 2.0)}
    actions = {"leisure": line(0, 1, 6)}
    if chooses == "savings":
        functions["c"] = lambda m, wage, leisure, s: m + wage * (1 - leisure) - s
        actions["s"], constraints = line(0, 6, 120), {"eats": lambda c: c > 0}
    else:
        functions["s"] = lambda m, wage, leisure, c: m + wage * (1 - leisure) - c
        actions["c"], constraints = line(0.01, 8, 6), {"limit": lambda s: s >= 0}
    model = saver(
        ls.EGM(),
        states={"m": line(0, 6, 120)},
        actions=actions,
        state_transitions={"m": lambda s: s},
        functions=functions,
        constraints=constraints,
    )
    params, cash = PATIENT | {"wage": 1.2}, np.array([0.5, 2.0, 5.0])
    policy = model.solve(params=params).policy(age=0, m=cash)
    assert "first-order condition" in method_of(model, params)
    assert_allclose(policy["leisure"][:2], 0.4 * (cash[:2] / 2 + 1.2) / 1.2, rtol=1e-6)
    assert policy["leisure"][2] == 1
    saved = (
        policy["s"] if chooses == "savings" else cash + 1.2 * (1 - policy["leisure"]) - policy["c"]
    )
    assert_allclose(saved, cash / 2, rtol=1e-5)


def test_hours_bunch_where_the_tax_rate_rises():
    def earned(hours, threshold):
        return hours - 0.4 * jnp.maximum(hours - threshold, 0)

    model = saver(
        ls.EGM(),
        actions={"s": line(0, 5, 80), "hours": line(0, 2, 5)},
        states={"m": line(0, 5, 80)},
        state_transitions={"m": lambda s: s},
        functions={
            "earned": earned,
            "c": lambda m, earned, s: m + earned - s,
            "utility": lambda c, hours: jnp.log(c) - hours**2 / 2,
        },
        constraints={"eats": lambda c: c > 0},
    )

    def hours(threshold):
        return model.solve(params=PATIENT | {"threshold": threshold}).policy(age=0, m=cash)["hours"]

    cash = np.array([0.4, 1.0, 4.0])
    assert_allclose(hours(0.7)[:2], 0.7, atol=1e-12)
    assert_allclose(hours(0.7)[2], 2**0.5 - 1, rtol=1e-4)
    assert_allclose(jax.jacfwd(hours)(0.7), [1, 1, 0], atol=1e-4)


def test_effort_raises_the_chance_of_a_job():
    model = saver(
        ls.EGM(),
        states={"m": line(0.2, 6, 60), "job": ls.DiscreteGrid(labels("no", "yes"))},
        actions={"c": line(0.01, 6, 20), "effort": line(0, 1, 4)},
        state_transitions={
            "m": lambda m, c, next_job: m - c + 0.3 + next_job,
            "job": ls.MarkovTransition(lambda effort: jnp.array([1 - effort, effort])),
        },
        functions={"utility": lambda c, effort: jnp.log(c) - effort**2 / 2},
    )

    def effort(saved):
        return min(1.0, np.log((saved + 1.3) / (saved + 0.3)))

    def euler(saved, cash):
        return (
            effort(saved) / (saved + 1.3) + (1 - effort(saved)) / (saved + 0.3) - 1 / (cash - saved)
        )

    saved = np.array([0.0, *(brentq(euler, 0.3, x - 0.1, args=(x,)) for x in (3.0, 5.0))])
    policy = model.solve(params=PATIENT).policy(age=0, m=[0.6, 3.0, 5.0], job="no")
    assert_allclose(policy["c"], [0.6, 3.0, 5.0] - saved, rtol=2e-4)
    assert_allclose(policy["effort"], [*map(effort, saved)], rtol=5e-4)


@pytest.mark.parametrize(
    ("constraint", "right"),
    [
        (lambda m, c, age: (c <= m) & ((age > 0) | (c <= 1.5)), lambda m, c: np.minimum(c, 1.5)),
        (lambda m, c: (c <= m) & (m - c <= 0.5), lambda m, c: np.maximum(c, m - 0.5)),
        (
            lambda m, c, age: c <= jnp.where(age > 0, 1, 0.7) * m,
            lambda m, c: np.minimum(c, 0.7 * m),
        ),
    ],
    ids=["consumption", "savings", "withdrawal"],
)
def test_caps_and_moving_limits_hold_exactly(constraint, right):
    solution = saver(ls.EGM(), constraints={"budget": constraint}).solve(params=PATIENT)
    eaten = right(CASH, np.minimum(CASH, (CASH + 1) / 2))
    assert_allclose(solution.policy(age=0, m=CASH)["c"], eaten, rtol=1e-9)
    assert_allclose(solution.value(age=0, m=CASH), np.log(eaten * (CASH - eaten + 1)), atol=1e-9)


def test_people_bunch_just_below_a_means_test_and_move_with_it():
    law = {"m": lambda m, c, most: m - c + 0.5 + jnp.where(m - c < most, 0.5, 0.0)}
    model = saver(ls.EGM(), state_transitions=law)

    def saved(most):
        return cash - model.solve(params=PATIENT | {"most": most}).policy(age=0, m=cash)["c"]

    cash = np.array([2.0, 3.0, 4.0, 7.0])
    assert_allclose(saved(0.8), [0.5, 0.8, 0.8, 3.25], atol=1e-9)
    assert (saved(0.8)[1:3] < 0.8).all()
    assert_allclose(jax.jacfwd(saved)(0.8), [0, 1, 1, 0], atol=1e-6)


def owner(solver, cost, **more):
    """Return the owner of a house, who may change it at a cost in each of two periods."""
    stock = line(0, 4, 21)
    return saver(
        solver,
        states={"m": line(0.2, 6, 40), "n": stock},
        actions={"c": line(0.01, 8, 30), "house": stock},
        state_transitions={"m": lambda a: a + 1, "n": lambda house: house},
        functions={
            "cost": cost,
            "a": lambda m, n, c, house, cost: m + n - house - cost - c,
            "utility": lambda c, house: crra(c**0.7 * (house + 0.1) ** 0.3, 2.0),
        },
        constraints={"no_debt": lambda a: a >= 0},
        **more,
    )


@pytest.mark.parametrize(
    "cost",
    [
        lambda house, n: 0.15 * (house != n),
        lambda house, n: 0.1 * jnp.abs(house - n) + (house - n) ** 2,
    ],
    ids=["fixed", "convex"],
)
def test_a_durable_is_left_alone_or_changed_as_brute_force_says(cost):
    solution = owner(ls.Continuous(), cost).solve(params=PATIENT)
    cash, stock = np.array([1.0, 2.0, 4.5, 3.0]), np.array([0.35, 1.0, 0.6, 3.0])
    policy = solution.policy(age=1, m=cash, n=stock)
    for m, n, house, value in zip(
        cash, stock, policy["house"], solution.value(age=1, m=cash, n=stock), strict=True
    ):
        houses = np.append(np.linspace(0, 4, 4001), n)
        eaten = np.maximum(m + n - houses - np.asarray(cost(houses, n)), 1e-9)
        values = np.asarray(crra(eaten**0.7 * (houses + 0.1) ** 0.3, 2.0))
        assert_allclose(house, houses[values.argmax()], atol=0 if values.argmax() == 4001 else 0.02)
        assert_allclose(value, values.max(), atol=3e-4)
    assert (policy["house"] == stock).any()


def test_an_answer_that_the_conditions_let_through_is_caught():
    """Utility has a prize at one point of the grid of consumption, which no sample would meet."""
    prize = line(0.01, 6, 37).to_jax()[2]
    functions = {"utility": lambda c: jnp.log(c) + 5.0 * (c == prize)}
    with pytest.raises(
        SolverError, match=r"its answer is wrong: at m=.* but c=0\.34\d+ has the value"
    ):
        saver(ls.EGM(), functions=functions).solve(params=PATIENT)
    model = saver(ls.Continuous(), functions=functions)
    with pytest.warns(UserWarning, match="searches from the best grid point in regime 'alive'"):
        solution = model.solve(params=PATIENT)
    starts = {"regime_id": [0], "m": [3.0]}
    panel = model.simulate(
        params=PATIENT, solution=solution, initial_conditions=starts
    ).to_dataframe()
    assert (panel["c"][:2] == prize).all()


def test_a_search_takes_over_where_no_euler_equation_holds():
    model = saver(ls.Continuous(), functions={"utility": lambda c, m: jnp.log(c) - 0.1 * c * m})
    assert "no endogenous grid applies" in method_of(model, PATIENT)
    right = minimize_scalar(lambda c: 0.1 * c * 4.5 - np.log(c), bounds=(0.1, 4.5)).x
    assert_allclose(model.solve(params=PATIENT).policy(age=1, m=4.5)["c"], right, rtol=1e-5)
