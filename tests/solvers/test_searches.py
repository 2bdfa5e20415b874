"""Refined and monotone grid search."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln
from numpy.testing import assert_allclose
from saver_models import labels, line, saver, smooth_model
from scipy.optimize import minimize_scalar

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


PEAKS = {
    "smooth": (lambda c: -((c - 1.234) ** 2), 1.234),
    "kink": (lambda c: -jnp.abs(c - 1.234) * jnp.where(c < 1.234, 1, 30), 1.234),
    "jump up": (lambda c: (c >= 1.234) - c / 2, 1.234),
    "jump down": (lambda c: c - 9 * (c > 1.234), 1.234),
    "minus infinity": (lambda c: jnp.where(c < 1.234, -jnp.inf, -c), 1.234),
    "first point": (lambda c: -c, 0.01),
    "last point": (lambda c: c, 6),
    "plateau": (lambda c: 0 * c, 0.01),
}


@pytest.mark.parametrize("backend", ["native", "xla", "reference"])
def test_refined_search_finds_each_kind_of_peak(backend):
    shapes, peaks = zip(*PEAKS.values(), strict=True)
    model = saver(
        REFINED,
        n_periods=1,
        states={"kind": ls.DiscreteGrid(labels(*(f"k{k}" for k in range(len(PEAKS)))))},
        state_transitions={"kind": lambda kind: kind},
        functions={"utility": lambda c, kind: jnp.array([shape(c) for shape in shapes])[kind]},
        constraints={},
    )
    solution = model.solve(params=PATIENT, backend=backend, log_level="off")
    assert_allclose(solution.policy(kind=np.arange(len(PEAKS)))["c"], peaks, rtol=1e-14)


def test_refined_search_agrees_with_the_reference():
    model, params, states = smooth_model(2, REFINED, 12)
    own, right = (
        model.solve(params=params, backend=x, log_level="off") for x in ("native", "reference")
    )
    assert_allclose(own[0]["alive"], right[0]["alive"], rtol=1e-9)
    assert_allclose(own.value(**states), right.value(**states), rtol=1e-9)


class MeanLessVariance(ls.CertaintyEquivalent):
    param_names = frozenset({"risk_aversion"})

    def aggregate(self, *, values, weights, params):
        mean = (weights * values).sum(axis=-1)
        return mean - params["risk_aversion"] * ((weights * values**2).sum(axis=-1) - mean**2)


@pytest.mark.parametrize(
    ("rule", "value", "backend"),
    [
        (ls.PowerMean(), lambda x: 6 / (1 / x + 4 / (x + 1) + 1 / (x + 2)), "xla"),
        (MeanLessVariance(), lambda x: x + 1 - 2 / 3, "native"),
    ],
)
def test_refined_search_applies_a_certainty_equivalent_to_each_trial(rule, value, backend):
    """The next value is m - c plus 0, 1 or 2, at odds of 1 to 4 to 1."""
    model = saver(
        REFINED,
        n_periods=1,
        states={
            "m": line(0.25, 5, 20),
            "z": ls.NormalIIDProcess(
                n_points=3, gauss_hermite=True, mu=1.0, sigma=3**-0.5, integrate=True
            ),
        },
        state_transitions={"m": lambda m, c, next_z: m - c + next_z},
        constraints={"budget": lambda c, m: c < m},
        certainty_equivalent=rule,
        end=ls.Regime(
            transition=None, states={"m": line(0, 8, 3)}, functions={"utility": lambda m: m}
        ),
    )
    solution = model.solve(
        params=PATIENT | {"risk_aversion": 2.0}, backend=backend, log_level="off"
    )
    right = minimize_scalar(
        lambda c: -np.log(c) - value(3 - c), bounds=(0.1, 3), options={"xatol": 1e-9}
    )
    assert solution.value(m=3.0) == pytest.approx(-right.fun, rel=1e-12)


def test_refined_search_takes_the_mean_of_a_log_sum_of_exact_maxima():
    """The best of log(c) - price * c is -log(price) - 1. `gammaln` has no native form."""
    model = saver(
        REFINED,
        n_periods=1,
        states={
            "z": ls.NormalIIDProcess(
                n_points=3, gauss_hermite=True, mu=0.0, sigma=0.1, integrate=True
            )
        },
        actions={"c": line(0.01, 6, 9), "dear": ls.DiscreteGrid(labels("no", "yes"))},
        state_transitions={},
        functions={
            "utility": lambda c, dear, z: gammaln(c + 1) - gammaln(c) - (1 + dear) * jnp.exp(z) * c
        },
        constraints={},
        taste_shocks=ls.ExtremeValueTasteShocks(),
    )
    solution = model.solve(params=PATIENT | {"scale": 1.0}, log_level="off")
    assert_allclose(solution[0]["alive"], np.log(1 + 1 / 2) - 1, rtol=1e-12)


def test_three_refined_actions_follow_a_budget_line_far_from_the_best_grid_point():
    model = saver(
        REFINED,
        n_periods=1,
        states={"m": line(3, 4, 2)},
        actions={"c": line(0.01, 6, 200), "g": line(0.01, 6, 4), "h": line(0.01, 6, 4)},
        state_transitions={"m": lambda m: m},
        functions={"utility": lambda c, g, h: jnp.log(c) + 2 * jnp.log(g) + 3 * jnp.log(h)},
        constraints={"budget": lambda c, g, h, m: c + g + h <= m},
    )
    values = model.solve(params=PATIENT, log_level="off")[0]["alive"]
    shares = np.array([1, 2, 3])
    assert_allclose(values, np.log(np.outer([3, 4], shares / 6)) @ shares, rtol=1e-12)


def test_monotone_search_is_refined_to_the_values_of_full_search():
    cases = [smooth_model(5, ls.GridSearch(refine=True, monotone=x), 40) for x in (False, "wealth")]
    full, monotone = (model.solve(params=params, log_level="off") for model, params, _ in cases)
    assert_allclose(monotone[0]["alive"], full[0]["alive"], rtol=1e-10)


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
