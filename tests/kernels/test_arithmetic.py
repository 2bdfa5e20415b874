"""Ties, minus infinity and NaN follow the same rules on every back end."""

import jax.numpy as jnp
import numpy as np
import pytest
from small_models import categories, two_periods

import lifestage as ls
from lifestage.exceptions import InvalidValueFunctionError

pytestmark = pytest.mark.parametrize("backend", ["native", "xla", "reference"])

FIVE = ls.LinSpacedGrid(start=0, stop=4, n_points=5)


def minus_infinity_at(*nodes):
    return lambda x: jnp.where(jnp.isin(x, jnp.array(nodes)), -jnp.inf, x)


@pytest.mark.parametrize(
    ("next_x", "expected"),
    [
        (1.0, 1.0),  # On a node beside minus infinity.
        (0.1 * 3 / 0.3 - 3e-16, 1.0),  # Within rounding of that node.
        (1.0 - 1e-8, -np.inf),
        (1.5, 1.5),
        (4.0, 4.0),
        (4.5, -np.inf),  # Node 3 has a negative weight.
        (-1.0, -np.inf),
    ],
)
def test_any_weight_but_zero_keeps_minus_infinity(backend, next_x, expected):
    model = two_periods(
        states={"x": FIVE}, laws={"x": lambda to: to}, later=minus_infinity_at(0.0, 3.0)
    )
    values = model.solve(params={"discount_factor": 1.0, "to": next_x}, backend=backend)
    np.testing.assert_array_equal(values[0]["now"], np.full(5, expected))


def test_an_outcome_of_probability_zero_contributes_nothing(backend):
    model = two_periods(
        states={"x": ls.DiscreteGrid(categories("x", 3))},
        laws={
            "x": ls.MarkovTransition(
                lambda x: jnp.where(x == 0, jnp.array([0.5, 0, 0.5]), jnp.array([0.5, 0.25, 0.25]))
            )
        },
        later=minus_infinity_at(1),
    )
    values = model.solve(params={"discount_factor": 1.0}, backend=backend)
    np.testing.assert_array_equal(values[0]["now"], [1.0, -np.inf, -np.inf])


def separable(utility, constraints):
    """Return a model whose Q splits into a term in `a`, and one in `b` and the state."""
    return two_periods(
        states={"x": ls.LinSpacedGrid(start=0, stop=39, n_points=40)},
        laws={"x": ls.fixed_transition("x")},
        actions={"a": ls.DiscreteGrid(categories("a", 6)), "b": FIVE},
        utility=utility,
        constraints=constraints,
        later=lambda x: 0 * x,
    )


def test_ties_go_to_the_first_action_in_row_major_order(backend):
    model = separable(
        lambda a, b, x: 1.0 * ((a == 2) | (a == 4)) + 1.0 * (b >= x),
        {"joint": lambda a, b: (a != 2) | (b != 1)},
    )
    policy = model.solve(params={"discount_factor": 1.0}, backend=backend).policy(x=[0, 1, 3, 9])
    np.testing.assert_array_equal(policy["a"], [2, 2, 2, 2])
    np.testing.assert_array_equal(policy["b"], [0, 2, 3, 0])


def test_if_every_action_is_worth_minus_infinity_the_first_feasible_one_is_taken(backend):
    model = separable(
        lambda a, b, x: a + jnp.where(x > 1, -jnp.inf, b),
        {"least": lambda a, b: (a >= 1) & (b >= 2)},
    )
    policy = model.solve(params={"discount_factor": 1.0}, backend=backend).policy(x=[0, 2])
    np.testing.assert_array_equal(policy["a"], [5, 1])
    np.testing.assert_array_equal(policy["b"], [4, 2])


def test_nan_at_an_infeasible_action_is_harmless(backend):
    # At a = 0 the first term is NaN, and only the joint constraint rules that out.
    model = separable(lambda a, b, x: jnp.sqrt(a - 1.0) + b * x, {"joint": lambda a, b: b < a})
    values = model.solve(params={"discount_factor": 1.0}, backend=backend)
    np.testing.assert_array_equal(values[0]["now"], 2 + 4 * np.arange(40))


def test_nan_at_a_feasible_action_is_reported_where_it_arose(backend):
    model = separable(lambda a, b, x: a + jnp.where((x == 7) & (b == 3), jnp.nan, b), {})
    params = {"discount_factor": 1.0}
    with pytest.raises(
        InvalidValueFunctionError, match="'now' at age 0, x=7, a=a_0, b=3.*'utility'"
    ):
        model.solve(params=params, backend=backend)
    values = model.solve(params=params, backend=backend, log_level="off")[0]["now"]
    np.testing.assert_array_equal(values, np.where(np.arange(40) == 7, np.nan, 9))


@pytest.mark.parametrize(
    ("grid", "law", "message"),
    [
        (
            ls.DiscreteGrid(categories("x", 3)),
            lambda x: x + 1,
            "x=3 in 'later', which is out of range",
        ),
        (
            ls.DiscreteGrid(categories("x", 3)),
            lambda x: x / 2,
            "x=0.5 in 'later', which is out of range",
        ),
        (
            ls.LogSpacedGrid(start=1, stop=4, n_points=3),
            lambda x: x - 2,
            "x=-1 in 'later'.* log grid",
        ),
        (FIVE, lambda x: jnp.sqrt(x - 1), "'next_x' returns NaN for \\(x=0\\)"),
    ],
)
def test_a_law_that_leaves_its_grid_is_named(backend, grid, law, message):
    model = two_periods(states={"x": grid}, laws={"x": law}, later=lambda x: 1.0 * x)
    with pytest.raises(InvalidValueFunctionError, match=message):
        model.solve(params={"discount_factor": 1.0}, backend=backend)


@pytest.mark.parametrize("slope", [1.03, -0.7, 0.0])
def test_a_constraint_holds_exactly_where_numpy_says(backend, slope):
    grid = ls.LinSpacedGrid(start=0.1, stop=10, n_points=100)
    model = two_periods(
        states={"x": grid},
        laws={"x": ls.fixed_transition("x")},
        actions={"a": grid},
        utility=lambda a, slope: slope * a,
        constraints={
            "border": lambda a, x, slope: slope * (a / 3 + 0.1) - slope * (x + 0.3) / 3 <= 0
        },
        later=lambda x: 0 * x,
    )
    a = np.asarray(grid.to_jax())
    feasible = slope * (a / 3 + 0.1) - slope * (a[:, None] + 0.3) / 3 <= 0
    values = model.solve(params={"discount_factor": 1.0, "slope": slope}, backend=backend)
    np.testing.assert_array_equal(
        values[0]["now"], np.where(feasible, slope * a, -np.inf).max(axis=1)
    )


def test_an_irregular_grid_is_read_rightly_where_it_is_crowded_and_where_it_is_not(backend):
    nodes = np.concatenate([np.geomspace(1e-6, 0.01, 12), np.linspace(0.5, 9, 18), [9.001, 10]])
    heights = np.random.default_rng(0).normal(size=nodes.size)
    places = np.concatenate([nodes, np.geomspace(1e-6, 10, 1500), np.linspace(1e-6, 10, 1500)])
    model = two_periods(
        states={"x": ls.IrregSpacedGrid(points=nodes)},
        laws={"x": lambda x: x * 1.0 + 0.0},
        actions={"a": ls.LinSpacedGrid(start=0, stop=1, n_points=2)},
        utility=lambda a, x: 0 * a * x,
        later=lambda x: jnp.interp(x, jnp.asarray(nodes), jnp.asarray(heights)),
    )
    solution = model.solve(params={"discount_factor": 1.0}, backend=backend)
    beyond = heights[-1] + (heights[-1] - heights[-2]) / 0.999
    np.testing.assert_allclose(
        solution.value("now", x=[*places, 11.0]),
        [*np.interp(places, nodes, heights), beyond],
        rtol=0,
        atol=1e-9,  # Coordinates snap to a node within 1e-10.
    )
