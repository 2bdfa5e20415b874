from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from differences import assert_derivatives, central_differences, finite_mean, quick_jit
from small_models import labelled, two_periods
from smooth_models import PROCESSES, smooth_case

import lifestage as ls
from lifestage.derivatives.tape import Recorder
from lifestage.examples import bus_engines
from lifestage.exceptions import InvalidParamsError, NoDerivativeError
from lifestage.solvers import traced_splines
from lifestage.solvers.engine import KernelCache
from lifestage.solvers.interval import last_feasible
from lifestage.spaces import interpolators

BUSES = bus_engines.params | {"discount_factor": 0.95}


def line(start, stop, n_points):
    return ls.LinSpacedGrid(start=start, stop=stop, n_points=n_points)


def saver(solver):
    """Return two periods of log utility, with an income tomorrow and a limit on debt."""
    cash = {"m": line(0, 8, 9)}
    now = ls.Regime(
        transition=lambda: 1,
        states=cash,
        actions={"c": line(0, 9, 19)},
        state_transitions={"m": lambda m, c, income: m - c + income},
        functions={"utility": lambda c: jnp.log(c)},
        constraints={"limit": lambda c, m, debt: c <= m + debt},
        solver=solver,
    )
    later = ls.Regime(transition=None, states=cash, functions={"utility": lambda m: jnp.log(m)})
    return ls.Model(
        regimes={"now": now, "later": later},
        ages=ls.AgeGrid(start=0, stop=1, step="Y"),
        regime_id_class=labelled(["now", "later"]),
    )


SAVER = {"debt": 0.25, "discount_factor": 1.0, "income": 2.6}


@pytest.fixture(scope="module")
def on_grid():
    return saver(ls.GridSearch())


@pytest.mark.parametrize(("seed", "is_infinite"), [(1, False), (5, False), (2, True)])
def test_random_smooth_models_agree_with_differences(seed, is_infinite):
    assert_derivatives(*smooth_case(seed, "grid", is_infinite=is_infinite))


def test_a_random_smooth_model_under_refined_search_agrees_with_differences():
    # At a kink, the search leaves noise of 1e-11 in the values, which a shorter step would show.
    assert_derivatives(*smooth_case(4, "refined", is_infinite=False), step=1e-5)


@pytest.mark.parametrize(("process", "arguments"), PROCESSES)
def test_shock_processes_agree_with_differences(process, arguments):
    def chain(arguments):
        if "covariance" in arguments:  # The identity has a repeated eigenvalue.
            given = arguments["covariance"]
            arguments = arguments | {"covariance": (given + given.T) / 2}
        nodes = process.compute_gridpoints(**arguments)
        return jnp.append(nodes, process.compute_transition_probs(**arguments)[0])

    assert_derivatives(chain, arguments | {x: np.eye(2) for x in arguments if x == "covariance"})


def test_the_euler_equation_and_a_binding_limit_move_consumption():
    def both(params):
        solution = saver(ls.EGM()).solve(params=params)
        return solution.policy(m=np.array([0.5, 4.0]))["c"]

    # c = m + debt where the limit binds, and else (m + income) / (1 + discount_factor).
    found = quick_jit(jax.jacfwd(both))(SAVER)
    assert found["debt"] == pytest.approx([1, 0], abs=1e-9)
    assert found["income"] == pytest.approx([0, 0.5], abs=1e-9)
    assert found["discount_factor"] == pytest.approx([0, -6.6 / 4], abs=1e-9)


def test_refined_search_follows_a_limit_a_node_and_an_interior_optimum():
    model, cash = saver(ls.GridSearch(refine=True)), np.array([0.5, 3.4, 4.4])

    def both(params):
        solution = model.solve(params=params)
        return solution.policy(m=cash)["c"], solution.value(m=cash)

    # The second saves up to the node 3, and the third has 1 / c = discount_factor * log(4 / 3).
    actions, values = quick_jit(jax.jacrev(both))(SAVER)
    assert actions["debt"] == pytest.approx([1, 0, 0], abs=1e-7)
    assert actions["income"] == pytest.approx([0, 1, 0], abs=1e-7)
    assert actions["discount_factor"] == pytest.approx([0, 0, -1 / np.log(4 / 3)], abs=1e-6)
    assert values["debt"] == pytest.approx([1 / 0.75 - np.log(1.5), 0, 0], abs=1e-7)
    assert values["income"] == pytest.approx([np.log(1.5), 1 / 3, np.log(4 / 3)], abs=1e-7)


def test_minus_infinity_and_untaken_branches_leave_gradients_finite():
    model = two_periods(
        states={"x": line(0, 3, 4)},
        laws={"x": lambda x: x},
        utility=lambda x, k: jnp.where(x > 1, jnp.sqrt(k * (x - 1)), 0.0),
        later=lambda x, k: k * jnp.log(x),
    )

    def total(params):
        return finite_mean(model.solve(params=params)[0]["now"])

    found = jax.grad(total)({"k": 4.0, "discount_factor": 0.5})
    assert found["k"] == pytest.approx((0.5 * np.log(6) + (1 + 2**0.5) / 4) / 4)
    assert found["discount_factor"] == pytest.approx(np.log(6))
    myopic = jax.grad(total)({"k": 4.0, "discount_factor": 0.0})
    assert myopic["discount_factor"] == pytest.approx(np.log(6))


def test_a_policy_on_a_grid_has_no_derivative_but_may_be_compiled(on_grid):
    def consumption(params):
        return on_grid.solve(params=params).policy(m=4.0)["c"]

    assert quick_jit(consumption)(SAVER) == consumption(SAVER) == 3.5
    advice = "'c'.*step function.*Continuous.*refine=True.*no derivatives"
    with pytest.raises(NoDerivativeError, match=advice):
        jax.make_jaxpr(jax.grad(consumption))(SAVER)


def test_a_solution_passes_through_jit_and_vmap(on_grid):
    solution, plain = (
        quick_jit(lambda p: on_grid.solve(params=p))(SAVER),
        on_grid.solve(params=SAVER),
    )
    np.testing.assert_array_equal(solution[0]["now"], plain[0]["now"])
    assert solution.policy(m=3.3) == plain.policy(m=3.3)
    assert jax.tree.structure(solution) == jax.tree.structure(plain)
    batch = jax.vmap(lambda y: on_grid.solve(params=SAVER | {"income": y}))(jnp.array([1.0, 2.6]))
    np.testing.assert_array_equal(batch[0]["now"][1], plain[0]["now"])
    with pytest.raises(ValueError, match="further axes"):
        batch.value(m=1.0)


def test_a_failed_check_gives_nan_and_says_why(caplog):
    def value(scale):
        return bus_engines.model.solve(params=BUSES | {"scale": scale})[0]["running"][0, 0]

    values, slopes = quick_jit(jax.vmap(jax.value_and_grad(value)))(jnp.array([-1.0, 1.0]))
    assert np.isnan([values[0], slopes[0]]).all()
    assert values[1] == value(1.0)
    assert slopes[1] == pytest.approx(central_differences(value, 1.0)[0], rel=1e-6)
    assert "scale of taste shocks must be one positive" in caplog.text


def test_a_simulation_refuses_traced_parameters(on_grid):
    starts = {"regime_id": np.zeros(1, int), "m": np.ones(1)}
    with pytest.raises(InvalidParamsError, match="use distribution"):
        jax.grad(lambda p: on_grid.simulate(params=p, initial_conditions=starts))(SAVER)


def test_a_large_recursion_is_solved_forwards_and_transposed():
    rng = np.random.default_rng(0)
    matrix = 0.999 * (0.7 * np.eye(700, k=1) + 0.3 * np.eye(700)[rng.integers(700, size=700)])
    right, inverse = rng.normal(size=700), np.linalg.inv(np.eye(700) - matrix)
    recorder, (before, after, b) = Recorder(KernelCache()), (np.zeros(700) for _ in range(3))
    with recorder.fixed_point([before], [after], np.ones(700)):
        recorder.add_product(np.hstack([matrix, np.eye(700)]), [before, b], [after])
    for reverse, expected in ((False, inverse @ right), (True, right @ inverse)):
        [found] = recorder.tape([b], [after]).derived((True,), reverse).run([b, after, right])
        np.testing.assert_allclose(found, expected, atol=1e-8)


@pytest.mark.parametrize("bc_type", ["not-a-knot", "natural", "clamped"])
def test_traced_splines_match_scipy_on_runs_of_any_length(bc_type):
    rng = np.random.default_rng(0)
    nodes, values = rng.uniform(0.5, 1, 20).cumsum(), rng.normal(size=(20, 2))
    values[[1, 4, 8, 13], 0] = -np.inf
    given = values, np.isfinite(values), nodes
    found = quick_jit(lambda *x: traced_splines.curvature(*x, 0, bc_type))(*given)
    np.testing.assert_allclose(found, interpolators.curvature(*given, 0, bc_type), atol=1e-10)


def test_a_limit_found_by_bisection_moves():
    def root(cash):
        return last_feasible(lambda c, args: args["cash"] - c**2, {"cash": cash})

    assert quick_jit(jax.value_and_grad(root))(9.0) == pytest.approx((3, 1 / 6))


def test_grid_points_and_a_process_that_varies_with_the_age_move():
    sigma = pd.Series([0.1, 0.3], index=pd.Index([0, 1], name="age"))
    model = two_periods(
        states={"x": ls.IrregSpacedGrid(n_points=3), "z": ls.RouwenhorstAR1Process(n_points=2)},
        laws={"x": lambda x, z: 0.8 * x + z},
        later=lambda x, z: jnp.exp(x * z),
    )

    def values(params):
        fixed = {"sigma": sigma, "mu": 0.1, "discount_factor": 0.9}
        return model.solve(params=params | fixed)[0]["now"]

    assert_derivatives(values, {"points": np.array([0.0, 1.0, 2.5]), "rho": 0.6}, mode=jax.jacfwd)


def test_second_derivatives_are_exact_on_a_grid_and_refused_off_it(on_grid):
    def value(model, income):
        return model.solve(params=SAVER | {"income": 2.6 * income, "discount_factor": income})[0][
            "now"
        ][4]

    # At m = 4 the next state is 0.5 + 2.6 x, between the nodes 3 and 4, and it is weighed by x.
    assert quick_jit(jax.hessian(partial(value, on_grid)))(1.0) == pytest.approx(
        5.2 * np.log(4 / 3)
    )
    with pytest.raises(NoDerivativeError, match="no second derivatives"):
        jax.make_jaxpr(jax.hessian(partial(value, saver(ls.GridSearch(refine=True)))))(1.0)


def test_a_stationary_distribution_agrees_with_differences():
    starts = bus_engines.initial_conditions(1)

    def moments(params):
        found = bus_engines.model.distribution(params=params, initial_conditions=starts)
        return jnp.append(jnp.asarray(found.shares("decision")), found.mean("mileage"))

    assert_derivatives(moments, BUSES)


def test_moments_of_a_policy_on_a_grid_have_no_derivative(on_grid):
    starts = {"regime_id": np.zeros(1, int), "m": np.array([4.0])}

    def mean(params):
        return on_grid.distribution(params=params, initial_conditions=starts).mean("m")

    assert quick_jit(mean)(SAVER) == pytest.approx([4.0, 3.1])
    with pytest.raises(NoDerivativeError, match="moments are step functions.*no derivatives"):
        jax.make_jaxpr(jax.jacfwd(mean))(SAVER)


def test_two_refined_actions_and_their_distribution_have_their_closed_form():
    cash = {"m": line(-1, 7, 3)}
    now = ls.Regime(
        transition=lambda: 1,
        states=cash,
        actions={"hours": line(0, 0.95, 6), "c": line(0.05, 4, 8)},
        state_transitions={"m": lambda saved: saved},
        functions={
            "utility": lambda c, hours: jnp.log(c) + 0.5 * jnp.log(1 - hours),
            "saved": lambda m, hours, c, wage: m + wage * hours - c,
        },
        constraints={"limit": lambda saved, debt: saved >= -debt},
        solver=ls.GridSearch(refine=True),
    )
    later = ls.Regime(transition=None, states=cash, functions={"utility": lambda m: m})
    model = ls.Model(
        regimes={"now": now, "later": later},
        ages=ls.AgeGrid(start=0, stop=1, step="Y"),
        regime_id_class=labelled(["now", "later"]),
    )

    def means(x):
        params = dict(zip(["discount_factor", "wage", "debt"], x, strict=True))
        found = model.distribution(params=params, initial_conditions={"m": [-1.0, 3.0]})
        return jnp.array(
            [found.mean("c", age=0), found.mean("hours", age=0), found.mean("m", age=1)]
        )

    def exact(x):
        beta, wage, debt = x
        c = jnp.array([(wage + debt - 1) / 1.5, 1 / beta])  # The limit binds for the poor alone.
        hours = 1 - 0.5 * c / wage
        return jnp.array([c, hours, jnp.array([-1, 3]) + wage * hours - c]).mean(axis=1)

    x = np.array([0.8, 2.0, 0.25])
    expected = quick_jit(jax.jacfwd(exact))(x)
    np.testing.assert_allclose(quick_jit(jax.jacfwd(means))(x), expected, atol=1e-6)


def test_the_power_mean_has_a_slope_in_risk_aversion_at_zero():
    def mean(risk_aversion):
        values, weights = jnp.array([1.0, 3.0]), jnp.array([0.5, 0.5])
        return ls.PowerMean().aggregate(values, weights, {"risk_aversion": risk_aversion})

    assert mean(0.0) == 2
    assert jax.grad(mean)(0.0) == pytest.approx(2 * np.log(2) - 1.5 * np.log(3))
