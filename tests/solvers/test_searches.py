"""Refined and monotone grid search."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from saver_models import line, saver, smooth_model

import lifestage as ls
from lifestage.exceptions import InvalidValueFunctionError, SolverError

REFINED, PATIENT = ls.GridSearch(refine=True), {"discount_factor": 1.0}


def test_refined_search_is_exact_at_a_binding_constraint():
    solution = saver(REFINED).solve(params=PATIENT)
    cash = [0.3, 0.5, 0.777]
    assert_allclose(solution.policy(m=cash)["c"], cash, rtol=1e-15)
    assert_allclose(solution.value(m=cash), np.log(cash), rtol=1e-14)


def test_refined_search_is_never_worse_than_the_grid():
    wavy = {"functions": {"utility": lambda c: jnp.log(c) + jnp.sin(40 * c) + (c > 1.3)}}
    grid, refined = (saver(x, **wavy).solve(params=PATIENT) for x in (ls.GridSearch(), REFINED))
    gains = refined[1]["alive"] - grid[1]["alive"]
    assert gains.min() >= 0
    assert gains.max() > 0.01


def test_two_continuous_actions_are_refined_together():
    model = saver(
        REFINED,
        n_periods=1,
        actions={"c": line(0.01, 6, 25), "g": line(0.01, 6, 25)},
        functions={"utility": lambda c, g: jnp.log(c) + 2 * jnp.log(g)},
        constraints={"budget": lambda c, g, m: c + g <= m},
    )
    policy = model.solve(params=PATIENT).policy(m=3.3)
    assert_allclose([policy["c"], policy["g"]], [1.1, 2.2], atol=1e-6)


def test_a_limit_on_which_a_log_grid_has_no_place_is_approached():
    model = saver(
        REFINED,
        states={"m": ls.LogSpacedGrid(start=0.25, stop=5, n_points=20)},
        state_transitions={"m": lambda m, c: m - c},
        functions={"utility": lambda c, age: jnp.log(c) * (age == 0)},
    )
    assert model.solve(params=PATIENT).policy(m=2.0)["c"] == pytest.approx(2, abs=1e-12)


def test_nan_between_two_grid_points_is_reported():
    hole = {"utility": lambda c: -((c - 1.5) ** 2) + 0 * jnp.sqrt((c - 1.2) * (c - 1.8))}
    model = saver(REFINED, actions={"c": line(0, 4, 5)}, functions=hole)
    with pytest.raises(InvalidValueFunctionError, match=r"'utility' returns NaN for \(c=1.2"):
        model.solve(params=PATIENT)


@pytest.mark.parametrize("seed", [1, 3, 5])
def test_monotone_search_finds_the_values_of_full_search(seed):
    cases = [smooth_model(seed, ls.GridSearch(monotone=x), 100) for x in (False, "wealth")]
    full, monotone = (model.solve(params=params) for model, params, _ in cases)
    assert_allclose(monotone[0]["alive"], full[0]["alive"], rtol=1e-13)


def test_a_broken_promise_of_monotonicity_is_reported():
    falling = {"functions": {"utility": lambda c, m: jnp.cos(c - 2 - jnp.sin(3 * m))}}
    model = saver(ls.GridSearch(monotone=True), constraints={}, **falling)
    with pytest.raises(SolverError, match="'c' does not rise with 'm'"):
        model.solve(params=PATIENT)


def test_a_misspelt_monotone_state_gets_the_nearest_name():
    model, params, _ = smooth_model(1, ls.GridSearch(monotone="welth"), 10)
    with pytest.raises(SolverError, match="Did you mean 'wealth'"):
        model.solve(params=params)
