"""Gradients through the endogenous grid methods, against differences. Each is slow to compile."""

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
