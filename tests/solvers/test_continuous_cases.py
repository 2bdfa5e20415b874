"""Usual models in which a further continuous action sits on a jump, a kink or a limit."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from saver_models import labels, line, saver
from scipy.optimize import brentq, minimize

import lifestage as ls
from lifestage.examples import crra

PARAMS = {"discount_factor": 0.95}
_DRAWS, _ODDS = np.polynomial.hermite_e.hermegauss(3)
CHANCES = _ODDS / _ODDS.sum()


def normal(mu, sigma):
    return ls.NormalIIDProcess(n_points=3, gauss_hermite=True, mu=mu, sigma=sigma, integrate=True)


def solved(model, params=PARAMS):
    """Return the solution, which no period has left to a search."""
    lines = str(model.explain(params=params)).splitlines()
    assert not [x for x in lines if "solver:" in x and "no endogenous grid" in x]
    return model.solve(params=params)


def owner(n_periods, cost, **constraints):
    return saver(
        ls.Continuous(),
        n_periods=n_periods,
        states={"m": line(0.5, 8, 20), "old": line(0.5, 4, 8)},
        actions={"c": line(0.01, 8, 30), "house": line(0.13, 4, 7)},
        state_transitions={"m": lambda a: a + 1, "old": lambda house: house},
        functions={
            "cost": cost,
            "a": lambda m, old, house, cost, c: m + old - house - cost - c,
            "utility": lambda c, house: 0.7 * jnp.log(c) + 0.3 * jnp.log(house),
        },
        constraints={"no_debt": lambda a: a >= 0, **constraints},
    )


@pytest.mark.parametrize(
    "limits",
    [
        {},
        {
            "exists": lambda house: (house >= 0.5) & (house <= 4),
            "near": lambda house, old: (house >= 0.2 * old) & (house <= 3 * old),
        },
    ],
    ids=["alone", "beside many limits"],
)
def test_a_fixed_cost_keeps_the_house_in_a_last_period(limits):
    """A mover spends 30% of all wealth on the house, and a stayer eats all cash."""
    model = owner(1, lambda house, old: 0.15 * (house != old), **limits)
    policy = solved(model).policy(age=0, m=np.array([2.0, 2.5, 3.0, 7.9]), old=1.1)
    assert_allclose(policy["house"][:3], 1.1, rtol=1e-12)
    assert_allclose(policy["c"][:3], [2.0, 2.5, 3.0], rtol=1e-12)
    assert_allclose([policy["house"][3], policy["c"][3]], [0.3 * 8.85, 0.7 * 8.85], rtol=1e-3)


def last_year(**states):
    """Return a regime whose one function reads cash and the old house alike."""
    return ls.Regime(
        transition=lambda: 2,
        states=states,
        actions={"c": line(0.01, 8, 30), "house": line(0.5, 4, 8)},
        state_transitions={"m": lambda a: a, "old": lambda house: house},
        functions={
            "a": lambda m, old, house, c: m + old - house - 0.15 * (house != old) - c,
            "utility": lambda c, house: 0.7 * jnp.log(c) + 0.3 * jnp.log(house),
        },
        constraints={"no_debt": lambda a: a >= 0},
        solver=ls.Continuous(),
        active=lambda age: age == 1,
    )


@pytest.mark.parametrize("saves", [True, False])
def test_the_old_house_is_not_taken_for_cash_in_a_regime_that_saves_nothing(saves):
    """The regime before tells which state is cash. Without that, the grids are searched."""
    states = {"m": line(0.5, 8, 16), "old": line(0.5, 4, 8)}
    first = ls.Regime(
        transition=lambda: 1,
        states=states,
        actions={"c": line(0.01, 8, 30)},
        state_transitions={"m": lambda m, c: m - c + 1, "old": lambda old: old}
        if saves
        else {"m": lambda m: m, "old": lambda old: old},
        functions={"utility": lambda c: jnp.log(c)},
        constraints={"budget": lambda c, m: c <= m},
        active=lambda age: age == 0,
    )
    dead = ls.Regime(transition=None, functions={"utility": lambda: 0.0})
    regimes = {"first": first, "last": last_year(**states), "dead": dead}
    ages = ls.AgeGrid(start=0, stop=2, step="Y")
    model = ls.Model(regimes=regimes, ages=ages, regime_id_class=labels(*regimes))
    assert ("continuous search" in str(model.explain(params=PARAMS))) != saves
    policy = model.solve(params=PARAMS).policy("last", age=1, m=2.5, old=1.0)
    assert_allclose([policy["house"], policy["c"]], [1.0, 2.5], rtol=1e-6)


def test_a_share_is_not_mixed_across_its_jump_between_the_nodes_of_a_shock():
    model = saver(
        ls.Continuous(),
        states={
            "m": line(0.5, 10, 30),
            "z": ls.RouwenhorstAR1Process(n_points=3, rho=0.8, sigma=0.3, mu=0.0),
            "excess": normal(0.04, 0.18),
        },
        actions={"c": line(0.01, 10, 30), "share": line(0, 1, 6)},
        state_transitions={
            "m": lambda m, c, share, next_excess: (m - c) * (1.02 + share * next_excess)
        },
        functions={"utility": lambda c, share, z: jnp.log(c) - (share > 0) * 0.02 * jnp.exp(-z)},
    )
    # With log utility, whoever pays the cost of entry holds nothing but stocks.
    z = np.linspace(-0.7, 0.7, 11)
    gain = 0.95 * CHANCES @ np.log(1 + (0.04 + 0.18 * _DRAWS) / 1.02)
    shares = solved(model).policy(age=0, m=3.0, z=z)["share"]
    assert_allclose(shares, gain > 0.02 * np.exp(-z), atol=1e-6)


@pytest.mark.parametrize("elasticity", [0.5, 1.5])
def test_epstein_zin_without_income_eats_a_fixed_share_for_ever(elasticity):
    alive = ls.Regime(
        transition=lambda: 0,
        states={"m": line(0.4, 10, 40), "luck": normal(0, 0.2)},
        actions={"c": line(0.01, 10, 60)},
        state_transitions={"m": lambda m, c, next_luck: 1.02 * (m - c) * jnp.exp(next_luck)},
        functions={"utility": lambda c: c},
        constraints={"budget": lambda c, m: c <= m},
        koopmans_aggregator=ls.CESAggregator(),
        certainty_equivalent=ls.PowerMean(),
        solver=ls.EGM(),
    )
    model = ls.Model(
        regimes={"alive": alive}, ages=ls.InfiniteHorizon(), regime_id_class=labels("alive")
    )
    tastes = {"risk_aversion": 3.0, "intertemporal_elasticity_of_substitution": elasticity}
    solution, cash = model.solve(params={"discount_factor": 0.9, **tastes}), np.array([0.7, 3, 6])
    safe = 1.02 * (CHANCES @ np.exp(-2 * 0.2 * _DRAWS)) ** -0.5
    eaten = 1 - 0.9**elasticity * safe ** (elasticity - 1)
    assert_allclose(solution.policy(m=cash)["c"], eaten * cash, rtol=1e-5)


def test_deposits_in_an_illiquid_asset_meet_their_first_order_conditions():
    """In the last period, a withdrawal stops where its marginal cost is 1, or at the balance."""
    model = saver(
        ls.Continuous(),
        states={"m": line(0.5, 8, 30), "k": line(0, 6, 97)},
        actions={"c": line(0.01, 12, 30), "d": line(-4, 4, 20)},
        state_transitions={"m": lambda a: 1.01 * a + 0.5, "k": lambda k, d: 1.1 * (k + d)},
        functions={"utility": lambda c: crra(c, 2.0), "a": lambda m, c, d: m - c - d - 0.2 * d**2},
        constraints={"no_debt": lambda a: a >= 0, "balance": lambda k, d: k + d >= 0},
    )

    def loss(choice, m, k):
        a, left = choice
        taken = min(1.1 * left, 2.5)
        now, later = m - a - (left - k) - 0.2 * (left - k) ** 2, 1.01 * a + 0.5 + taken
        return 1 / max(now, 1e-9) + 0.95 / (later - 0.2 * taken**2)

    solution = solved(model)
    assert_allclose(solution.policy(age=1, m=2.0, k=np.array([1.3, 4]))["d"], [-1.3, -2.5], 1e-3)
    for m, k in [(0.7, 1.1), (3.0, 2.0), (6.0, 0.3)]:
        best = minimize(loss, [0.1, k], (m, k), bounds=[(0, None)] * 2, tol=1e-13)
        policy = solution.policy(age=0, m=m, k=k)
        eaten, deposit = policy["c"], policy["d"]
        choice = m - eaten - deposit - 0.2 * deposit**2, k + deposit
        assert loss(choice, m, k) == pytest.approx(best.fun, rel=2e-4)


def test_hours_bunch_exactly_at_a_tax_bracket():
    """Hours solve `wage / c = 2 * hours`, and the wage falls from 1 to a half at 0.4."""

    def earnings(hours):
        return hours - 0.5 * jnp.maximum(hours - 0.4, 0)

    model = saver(
        ls.Continuous(),
        n_periods=1,
        states={"m": line(0, 6, 30)},
        actions={"a": line(0, 6, 30), "hours": line(0, 1, 4)},
        state_transitions={"m": lambda a: a},
        functions={
            "earnings": earnings,
            "c": lambda m, earnings, a: m + earnings - a,
            "utility": lambda c, hours: jnp.log(c) - hours**2,
        },
        constraints={"eats": lambda c: c > 0},
    )
    hours = solved(model).policy(age=0, m=np.array([0.1, 0.3, 0.8, 2.0]))["hours"]
    poor = brentq(lambda h: 0.5 / (0.3 + 0.5 * h) - 2 * h, 0, 1)
    assert_allclose(hours, [poor, 0.4, 0.4, 1.5**0.5 - 1], rtol=1e-6)
    assert_allclose(hours[1:3], 0.4, rtol=1e-12)


def test_two_shares_are_myopic_and_have_a_method_in_the_last_period_too():
    model = saver(
        ls.Continuous(),
        states={"m": line(0.5, 10, 30), "x": normal(0.04, 0.18), "y": normal(0.015, 0.1)},
        actions={"c": line(0.01, 10, 30), "stocks": line(0, 1, 4), "bonds": line(0, 1, 4)},
        state_transitions={
            "m": lambda m, c, stocks, bonds, next_x, next_y: (
                (m - c) * (1.02 + stocks * next_x + bonds * next_y)
            )
        },
        functions={"utility": lambda c: crra(c, 5.0)},
    )

    def loss(shares):
        gross = (
            1.02 + shares[0] * (0.04 + 0.18 * _DRAWS[:, None]) + shares[1] * (0.015 + _DRAWS / 10)
        )
        return CHANCES @ gross**-4 @ CHANCES

    best = minimize(loss, [0.3, 0.3], method="Nelder-Mead", tol=1e-9).x
    policy = solved(model).policy(age=0, m=4.0)
    assert_allclose([policy["stocks"], policy["bonds"]], best, atol=1e-3)


def test_effort_in_a_probability_is_chosen_beside_hours():
    """A job is worth `gain` in the last period, whatever is saved, so effort is linear in it."""
    model = saver(
        ls.Continuous(),
        states={"m": line(0, 6, 30), "job": ls.DiscreteGrid(labels("no", "yes"))},
        actions={"c": line(0.01, 6, 30), "hours": line(0, 1, 4), "effort": line(0, 1, 4)},
        state_transitions={
            "m": lambda a: a,
            "job": ls.MarkovTransition(lambda effort: jnp.array([1 - 0.9 * effort, 0.9 * effort])),
        },
        functions={
            "a": lambda m, c, hours: m + hours - c,
            "utility": lambda c, hours, effort, job, gain: (
                jnp.log(c) - hours**2 - 0.3 * effort**2 + gain * job
            ),
        },
        constraints={"no_debt": lambda a: a >= 0},
    )
    policy = solved(model, {**PARAMS, "gain": 0.4}).policy(age=0, m=np.array([1.0, 3.0]), job=0)
    assert_allclose(policy["effort"], 0.95 * 0.9 * 0.4 / 0.6, rtol=1e-5)
    assert_allclose(policy["hours"], 0.5 / policy["c"], rtol=1e-6)


def test_a_risky_amount_is_not_taken_for_the_action_of_the_euler_equation():
    model = saver(
        ls.Continuous(),
        states={"m": line(0.5, 10, 30), "excess": normal(0.04, 0.18)},
        actions={"risky": line(0, 10, 20), "c": line(0.01, 10, 30)},
        state_transitions={
            "m": lambda m, c, risky, next_excess: 1.02 * (m - c) + risky * next_excess
        },
        functions={"utility": lambda c: crra(c, 4.0)},
        constraints={"budget": lambda m, c, risky: c + risky <= m},
    )
    returns, cash = 0.04 + 0.18 * _DRAWS, np.array([1.5, 6.0])
    share = brentq(lambda x: CHANCES @ (returns * (1.02 + x * returns) ** -4), 0, 1)
    policy = solved(model).policy(age=0, m=cash)
    assert_allclose(policy["risky"] / (cash - policy["c"]), share, rtol=1e-3)


def test_one_who_works_no_hours_between_the_nodes_of_the_wage_splits_wealth_evenly():
    wealth = {"m": line(0, 20, 30)}
    model = saver(
        ls.Continuous(),
        n_periods=1,
        end=ls.Regime(
            transition=None, states=wealth, functions={"utility": lambda m: -1 / (m + 1)}
        ),
        states=wealth | {"z": ls.RouwenhorstAR1Process(n_points=3, rho=0.9, sigma=0.1, mu=0.0)},
        actions={"c": line(0.01, 20, 30), "h": line(0, 1, 11)},
        state_transitions={"m": lambda a: a},
        functions={
            "a": lambda m, z, h, c: m + jnp.exp(z) * h - c,
            "utility": lambda c, h, power: -1 / c - 0.2 * h - h**power,
        },
        constraints={"no_debt": lambda a: a >= 0},
    )
    cash = np.array([7.0, 9.5, 15.0])
    solution = model.solve(params={"discount_factor": 1.0, "power": 2.0})
    assert_allclose(solution.policy(age=0, m=cash, z=0.1)["c"], (cash + 1) / 2, rtol=1e-8)
