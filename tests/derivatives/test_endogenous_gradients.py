"""Gradients through the endogenous grid methods, against differences."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from differences import assert_derivatives
from small_models import dense_below, even, life
from smooth_models import smooth_case

import lifestage as ls
from lifestage.examples import crra


def test_dcegm_with_taste_shocks():
    assert_derivatives(*smooth_case(0, "egm", is_infinite=False), mode=jax.jacfwd)


def test_a_distribution_has_one_gradient_with_and_without_its_solution():
    model = life(
        4,
        states={"m": dense_below(0.4, 6, 8)},
        actions={"c": even(0.01, 7, 5)},
        state_transitions={"m": lambda m, c, gross: gross * (m - c) + 1},
        functions={"utility": lambda c, aversion: crra(c, aversion)},
        constraints={"budget": lambda c, m: c <= m},
        solver=ls.EGM(),
    )

    def numbers(params, *, solves_first=False):
        solution = model.solve(params=params) if solves_first else None
        start = {"m": [2.2, 4.1], "age": [1, 1]}
        found = model.distribution(params=params, initial_conditions=start, solution=solution)
        means = [found.mean(name, "alive", age=[1, 2, 3]) for name in ("m", "c", "value")]
        return jnp.concatenate([*map(jnp.asarray, [*means, found.solution[0]["alive"]])])

    params = {"discount_factor": 0.9, "gross": 1.04, "aversion": 1.7}
    expected = assert_derivatives(numbers, params)
    for mode, solves_first in ((jax.jacfwd, False), (jax.jacrev, True)):
        found = mode(partial(numbers, solves_first=solves_first))(params)
        np.testing.assert_allclose(np.stack(jax.tree.leaves(found), 1), expected, 1e-10, 1e-12)


def test_stationary_egm():
    model = life(
        None,
        states={"m": dense_below(0.4, 6, 8)},
        actions={"c": even(0.01, 7, 5)},
        state_transitions={"m": lambda m, c, gross: gross * (m - c) + 1},
        functions={"utility": lambda c, aversion: crra(c, aversion)},
        constraints={"budget": lambda c, m: c <= m},
        solver=ls.EGM(),
    )

    def numbers(params):
        solution = model.solve(params=params)
        return jnp.append(solution[0]["alive"], solution.policy(m=np.array([0.7, 2.3]))["c"])

    params = {"discount_factor": 0.9, "gross": 1.04, "aversion": 1.7}
    assert_derivatives(numbers, params, step=1e-5)


def test_negm():
    stocks = even(0.5, 2.5, 3)
    model = life(
        2,
        kind=ls.NestedConsumptionSavingsRegime,
        liquid=ls.LiquidMargin("m", "c", ls.NetOfAdjustmentCost("net", "m", "cost"), "a"),
        outer_continuous=ls.OuterContinuousMargin("d", "buy", "stock", ls.outer_unchanged),
        states={"m": even(0.6, 6, 6), "d": stocks},
        actions={"c": even(0.01, 8, 5), "buy": even(-2, 2, 3)},
        state_transitions={"m": lambda a, income: a + income, "d": lambda stock: stock},
        functions={
            "utility": lambda c, stock, taste: jnp.log(c) + taste * jnp.log(stock),
            "stock": lambda d, buy: d + buy,
            "cost": lambda buy, fee: buy + fee * (buy != 0),
            "a": lambda net, c: net - c,
        },
        solver=ls.NEGM(ls.DCEGM(savings_grid=even(0, 8, 9)), stocks),
    )
    params = {"discount_factor": 0.9, "income": 1.1, "taste": 0.45, "fee": 0.13}
    assert_derivatives(
        lambda params: model.solve(params=params)[0]["alive"], params, mode=jax.jacfwd
    )


def test_a_parameter_whose_zero_alone_allows_egm_has_no_derivative(caplog):
    model = life(
        2,
        states={"m": even(0.5, 6, 12)},
        actions={"c": even(0.01, 7, 5)},
        state_transitions={"m": lambda m, c, rate: (1 + rate) * (m - c) + 1},
        functions={"utility": lambda c, m, pride: jnp.log(c) + pride * jnp.log(m)},
        constraints={"budget": lambda c, m: c <= m},
        solver=ls.Continuous(),
    )

    def value(pride, rate):
        params = {"discount_factor": 1.0, "pride": pride, "rate": rate}
        return model.solve(params=params)[0]["alive"][5]

    # With cash of 3, consumption is 2 in both periods, and the rate is earned on savings of 1.
    np.testing.assert_allclose(jax.grad(value, 1)(0.0, 0.0), 1 / 2, 1e-9)
    assert not caplog.text
    assert np.isnan(jax.grad(value, 0)(0.0, 0.0))
    assert "pride" in caplog.text
    assert "exactly 0" in caplog.text
