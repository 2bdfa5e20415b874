"""A log-sum that takes each option on its own states equals the plain one."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import entr, logsumexp, softmax
from small_models import categories, labelled

import lifestage as ls
from lifestage.planner import differentiation, planning
from lifestage.planner.cost import Budget

STATES = {"kind": 9, "first": 5, "second": 6}


def chooser(utility):
    now = ls.Regime(
        transition=lambda: 1,
        states={name: ls.DiscreteGrid(categories(name, size)) for name, size in STATES.items()},
        state_transitions={name: ls.fixed_transition(name) for name in STATES},
        actions={"job": ls.DiscreteGrid(categories("job", 3))},
        functions={"utility": utility},
        constraints={"admitted": lambda job, kind: (job != 2) | (kind > 2)},
        taste_shocks=ls.ExtremeValueTasteShocks(),
    )
    return ls.Model(
        regimes={"now": now, "end": ls.Regime(transition=None, functions={"utility": lambda: 0.0})},
        ages=ls.AgeGrid(start=0, stop=1, step="Y"),
        regime_id_class=labelled(["now", "end"]),
    )


def pay(job, kind, first, second, one, other):
    return jnp.select([job == 0, job == 1], [one[kind, first], other[kind, second]], 0.5)


@pytest.fixture(autouse=True)
def eager(monkeypatch):
    monkeypatch.setattr(planning, "Budget", lambda: replace(Budget(), nest_overhead=0))


def test_options_on_their_own_states_keep_extreme_values():
    rng, model = np.random.default_rng(0), chooser(pay)
    for scale in (1.0, 0.1, 2e-3, 1e-6):
        one, other = rng.normal(size=(9, 5)), rng.normal(size=(9, 6))
        one[0], other[0, :2], one[3, 1], other[4, 2] = -np.inf, -np.inf, np.nan, 1e4
        params = {"one": one, "other": other, "discount_factor": 0.9}
        params["now"] = {"taste_shocks": {"scale": scale}}
        found = model.solve(params=params, log_level="off")[0]["now"]
        third = np.where(np.arange(9) > 2, 0.5, -np.inf)[:, None, None]
        options = np.array(np.broadcast_arrays(one[:, :, None], other[:, None], third))
        expected = scale * logsumexp(options / scale, axis=0)
        np.testing.assert_allclose(found, expected, rtol=1e-13, atol=1e-13)
    assert "take each option on its own states: all share only kind" in model.explain(params=params)


def test_options_on_their_own_states_have_the_derivatives_of_the_log_sum(monkeypatch):
    monkeypatch.setattr(differentiation, "_MANY", 16)
    monkeypatch.setattr(differentiation, "_FEW", 3)
    rng, model = np.random.default_rng(0), chooser(pay)
    one, other, weights = (rng.normal(size=x) for x in [(9, 5), (9, 6), (9, 5, 6)])
    # Some states have no option at all, and some lie far below the best of their kind.
    one[0], other[0, :2], other[4, 2], other[5, 1] = -np.inf, -np.inf, 1e3, 30.0
    third = np.where(np.arange(9) > 2, 0.5, -np.inf)[:, None, None]
    options = np.array(np.broadcast_arrays(one[:, :, None], other[:, None], third))
    has_option = np.isfinite(options).any(axis=0)
    options, weights = np.where(has_option, options, 0.0), weights * has_option
    finite = np.where(np.isfinite(options), options, 0.0)

    def total(scale, one):
        params = {"one": one, "other": other, "discount_factor": 0.9}
        params["now"] = {"taste_shocks": {"scale": scale}}
        values = model.solve(params=params, log_level="off")[0]["now"]
        return (weights * jnp.where(has_option, values, 0.0)).sum()

    for scale in (1.0, 0.2, 0.01):
        chances = softmax(options / scale, axis=0)
        gaps = finite - (chances * finite).sum(axis=0)
        entropy, variance = entr(chances).sum(axis=0), (chances * gaps**2).sum(axis=0)
        in_scale, in_one = jax.grad(total, (0, 1))(scale, one)
        assert in_scale == pytest.approx((weights * entropy).sum(), abs=1e-9)
        np.testing.assert_allclose(in_one, (weights * chances[0]).sum(axis=2), atol=1e-11)
        assert jax.jacfwd(total)(scale, one) == pytest.approx(float(in_scale), abs=1e-9)
        curvature = (weights * variance).sum() / scale**3
        assert jax.hessian(total)(scale, one) == pytest.approx(curvature, rel=1e-7)


def test_options_that_share_their_states_are_left_together():
    model = chooser(lambda job, kind, first, second: jnp.sin(job + kind * first + second))
    assert "the options depend on nearly the same states" in model.explain()
