"""Shortcuts for a durable good and for further states, against closed forms and brute force."""

from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from saver_models import line, saver

import lifestage as ls
from lifestage.examples import crra
from lifestage.solvers.endogenous import cells, nested
from lifestage.solvers.endogenous.levels import Levels

PATIENT = {"discount_factor": 1.0}
CASH, STOCKS = np.linspace(0.1, 6, 40), np.linspace(0, 4, 21)


def felicity(c, house):
    return -1 / (c**0.7 * (house + 0.1) ** 0.3)


def bequest(m, n):
    return 0.02 * n - 1 / m


def mover(cost, smallest=0.0):
    """Return one who sells a house and buys one, and leaves it with any savings."""
    states = {"m": line(0.1, 6, 40), "n": line(0, 4, 21)}
    return saver(
        ls.Continuous(),
        n_periods=1,
        end=ls.Regime(transition=None, states=states, functions={"utility": bequest}),
        states=states,
        actions={"c": line(0.01, 8, 30), "house": line(smallest, 4, 41)},
        state_transitions={"m": lambda a: a + 1, "n": lambda house: house},
        functions={
            "cost": cost,
            "a": lambda m, n, c, house, cost: m + n - house - cost - c,
            "utility": felicity,
        },
        constraints={"no_debt": lambda a: a >= 0},
    )


@pytest.mark.parametrize(
    ("cost", "smallest", "has_levels"),
    [
        (lambda house, n: 0.1 * n + 0.15 * (house != n), 0.53, True),
        (lambda house, n: 0.02 * house * n, 0.0, False),
    ],
    ids=["a loss on resale and a fee", "rising with both houses"],
)
def test_levels_stand_in_for_states_where_one_sum_matters(cost, smallest, has_levels, monkeypatch):
    monkeypatch.setattr(nested, "_MANY_PROBLEMS", 0 if has_levels else np.inf)
    answers, fit = [], Levels.fit
    monkeypatch.setattr(Levels, "fit", lambda *x: answers.append(fit(*x)) or answers[-1])
    values = mover(cost, smallest).solve(params=PATIENT)[0]["alive"]
    assert set(answers) == {has_levels}
    for i, j in product([0, 3, 4, 5, 9, 22, 39], [0, 1, 3, 7, 20]):
        m, n = CASH[i], STOCKS[j]
        house = np.append(np.linspace(smallest, 4, 500), max(n, smallest))[:, None]
        left = m + n - house - cost(house, n)
        saved = left * np.linspace(0, 0.6, 300)
        with np.errstate(all="ignore"):
            each = felicity(left - saved, house) + bequest(saved + 1, house)
        assert_allclose(values[i, j], np.where(left > 0, each, -np.inf).max(), rtol=2e-3)


def test_a_cost_of_zero_that_would_tell_the_states_apart_has_its_derivative():
    model = mover(lambda house, n, tax: tax * house * n)

    def value(tax):
        return model.solve(params=PATIENT | {"tax": tax})[0]["alive"][9, 20]

    assert_allclose(jax.jacfwd(value)(0.0), (value(2e-6) - value(1e-6)) / 1e-6, rtol=1e-2)


def test_the_levels_start_where_a_house_becomes_affordable():
    cash = 40 * np.linspace(0, 1, 40) ** 3 - 8
    states = {"m": ls.IrregSpacedGrid(points=tuple(cash)), "n": line(0, 10, 21)}
    model = saver(
        ls.Continuous(),
        n_periods=1,
        end=ls.Regime(transition=None, states=states, functions={"utility": lambda m, n: 0.1 * m}),
        states=states,
        actions={"c": line(0.01, 8, 30), "house": line(0.7, 10, 41)},
        state_transitions={"m": lambda a: a, "n": lambda house: house},
        functions={
            "a": lambda m, n, c, house, price: m + n - price * house - c,
            "utility": lambda c, house: 2 * jnp.sqrt(c) + 1.5 * house,
        },
        constraints={"no_debt": lambda a: a >= 0},
    )
    left = cash[:, None] + np.linspace(0, 10, 21) - 0.7
    is_poor = (left > 0) & (left < 0.15)

    def values(price):
        return model.solve(params=PATIENT | {"price": price}, log_level="off")[0]["alive"]

    # The poor buy the least house and eat the rest.
    assert (values(1.0)[left < 0] == -np.inf).all()
    assert_allclose(values(1.0)[is_poor], 2 * np.sqrt(left[is_poor]) + 1.05, rtol=1e-6)
    slope = jax.grad(lambda price: values(price)[is_poor].sum())(1.0)
    assert_allclose(slope, (-0.7 / np.sqrt(left[is_poor])).sum(), rtol=1e-6)


def earner():
    """Return one who eats all in the second period, when permanent income has moved."""
    return saver(
        ls.EGM(),
        states={
            "m": line(0.2, 8, 60),
            "p": line(0.4, 2.4, 41),
            "growth": ls.NormalIIDProcess(
                n_points=3, gauss_hermite=True, mu=0.0, sigma=0.1, integrate=True
            ),
        },
        state_transitions={
            "m": lambda m, c: m - c + 1,
            "p": lambda p, next_growth: p * jnp.exp(next_growth),
        },
        functions={"utility": lambda c, p: p**3 * crra(c, 2.0)},
    )


@pytest.mark.parametrize("large", [np.inf, 0], ids=["powers", "cubics"])
def test_marginal_utility_follows_its_curve_between_the_nodes_of_another_state(large, monkeypatch):
    monkeypatch.setattr(cells, "_LARGE", large)
    cash, income = np.meshgrid([2.0, 3.3, 5.1], np.linspace(0.4, 2.4, 41)[12:28:3])
    eaten = earner().solve(params=PATIENT).policy(age=0, m=cash, p=income)["c"]
    weight = (2 + np.cosh(3 * 0.1 * 3**0.5)) / 3
    # A straight line between the nodes would be off by up to 1e-4.
    assert_allclose(eaten, (cash + 1) / (1 + weight**0.5), rtol=1e-5)
