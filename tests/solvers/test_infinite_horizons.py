"""Stationary models: several regimes, every method, warm starts and failures."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from saver_models import labels, line

import lifestage as ls
from lifestage.examples import bus_engines, cake_eating, growth
from lifestage.exceptions import ConvergenceError, InvalidParamsError, SolverError

WAGES = np.linspace(1, 5, 9)


def job_search(**horizon):
    """Return McCall's model, in which jobs end and people die, leaving a value of -3."""

    def chances(employed):
        return jnp.array([0.98 * (1 - employed), 0.98 * employed, 0.02])

    searching = ls.Regime(
        transition=ls.MarkovTransition(lambda accept: chances(accept)),
        states={"offer": ls.UniformIIDProcess(n_points=9, start=1, stop=5)},
        actions={"accept": ls.DiscreteGrid(labels("no", "yes"))},
        state_transitions={"wage": {"employed": lambda offer: offer}},
        functions={"utility": lambda: 1.5},
    )
    employed = ls.Regime(
        transition=ls.MarkovTransition(lambda: chances(0.9)),
        states={"wage": line(1, 5, 9)},
        state_transitions={"wage": ls.fixed_transition("wage")},
        functions={"utility": lambda wage: wage},
    )
    dead = ls.Regime(transition=None, functions={"utility": lambda: -3.0})
    return ls.Model(
        regimes={"searching": searching, "employed": employed, "dead": dead},
        ages=ls.InfiniteHorizon(**horizon),
        regime_id_class=labels("searching", "employed", "dead"),
    )


@pytest.mark.parametrize("backend", ["native", "reference"])
@pytest.mark.parametrize("method", [None, "value_iteration", "policy_iteration", "newton"])
def test_several_regimes_and_a_terminal_one(method, backend):
    searching = employed = np.zeros(9)
    for _ in range(1000):
        searching = 1.5 + 0.95 * (0.98 * np.maximum(employed, searching.mean()) - 0.06)
        employed = WAGES + 0.95 * (0.98 * (0.9 * employed + 0.1 * searching.mean()) - 0.06)
    solution = job_search(method=method).solve(params={"discount_factor": 0.95}, backend=backend)
    assert list(solution) == [0]
    assert_allclose(solution[0]["searching"], searching, atol=1e-8, rtol=0)
    assert_allclose(solution[0]["employed"], employed, atol=1e-8, rtol=0)
    assert solution.residual < 1e-8
    assert (solution.n_iterations < 10) == (method != "value_iteration")


def test_a_warm_start_is_quick_and_leaves_the_earlier_solution_unchanged():
    first = bus_engines.model.solve(params=bus_engines.params)
    before = np.array(first[0]["running"])
    params = bus_engines.params | {"replacement_cost": 10.1}
    warm = bus_engines.model.solve(params=params, initial_values=first)
    assert_allclose(warm[0]["running"], bus_engines.model.solve(params=params)[0]["running"])
    assert warm.n_iterations < first.n_iterations
    assert (first[0]["running"] == before).all()


def test_not_converging_raises_with_the_residual_and_the_last_iterate():
    model = job_search(method="value_iteration", max_iterations=5)
    with pytest.raises(ConvergenceError, match="after 5 iterations.*Raise `max_iter") as caught:
        model.solve(params={"discount_factor": 0.95})
    assert caught.value.residual > 1
    assert caught.value.partial_solution[0]["dead"] == -3


def test_values_that_grow_without_bound_are_never_returned():
    with pytest.raises(ConvergenceError, match="Check that the future is discounted"):
        job_search().solve(params={"discount_factor": 1.2})


def test_steady_growth_is_given_up_long_before_it_overflows():
    with pytest.raises(ConvergenceError, match="explode") as caught:
        job_search(method="value_iteration").solve(params={"discount_factor": 1.2})
    assert caught.value.residual < 1e15


def cake(method, n_points):
    return ls.Model(
        regimes=dict(cake_eating.build(n_years=None, n_points=n_points).user_regimes),
        ages=ls.InfiniteHorizon(method=method, max_iterations=3000),
        regime_id_class=cake_eating.Status,
    )


@pytest.mark.parametrize(
    ("beta", "gross", "gamma"), [(0.96, 0.8, 1), (0.9, 0.95, 2), (0.7, 0.95, 6), (0.99, 0.9, 0.2)]
)
@pytest.mark.parametrize("n_points", [20, 500])
def test_rounding_does_not_build_up_below_the_grid_as_a_cake_shrinks(beta, gross, gamma, n_points):
    params = {"discount_factor": beta, "gross_return": gross, "risk_aversion": gamma}
    share = 1 - (beta * gross ** (1 - gamma)) ** (1 / gamma)
    solution = cake("value_iteration", n_points).solve(params=params)
    assert solution.policy(cake=10.0)["consumption"] == pytest.approx(10 * share, rel=1e-6)


def test_a_cake_without_a_finite_value_gets_none():
    params = {"discount_factor": 0.96, "gross_return": 0.9, "risk_aversion": 2.0}
    with pytest.raises(ConvergenceError, match="explode"):
        cake(None, 50).solve(params=params)


def test_a_value_of_minus_infinity_everywhere_warns():
    eating = ls.Regime(
        transition=lambda: 0,
        states={"m": line(0, 4, 5)},
        actions={"c": line(1, 4, 4)},
        state_transitions={"m": lambda m, c: m - c},
        functions={"utility": lambda c: jnp.log(c)},
        constraints={"budget": lambda c, m: c <= m},
    )
    done = ls.Regime(transition=None, functions={"utility": lambda: 0.0})
    model = ls.Model(
        regimes={"eating": eating, "done": done},
        ages=ls.InfiniteHorizon(),
        regime_id_class=cake_eating.Status,
    )
    with pytest.warns(UserWarning, match="minus infinity at every state"):
        model.solve(params={"discount_factor": 0.9})


def recursive(method):
    """Return Epstein-Zin preferences over an endowment that follows a Markov chain."""
    regime = ls.Regime(
        transition=lambda: 0,
        states={"growth": ls.RouwenhorstAR1Process(n_points=2, rho=0.6, sigma=0.4, mu=0.0)},
        functions={"utility": lambda growth: jnp.exp(growth)},
    )
    return ls.Model(
        regimes={"alive": regime},
        ages=ls.InfiniteHorizon(method=method),
        regime_id_class=labels("alive"),
        koopmans_aggregator=ls.CESAggregator(),
        certainty_equivalent=ls.PowerMean(),
    )


def test_recursive_preferences_take_howard_steps():
    params = {
        "discount_factor": 0.9,
        "risk_aversion": 5.0,
        "intertemporal_elasticity_of_substitution": 2.0,
    }
    value, chain = np.ones(2), np.array([[0.8, 0.2], [0.2, 0.8]])
    for _ in range(1000):
        value = (0.1 * np.exp([-0.25, 0.25]) + 0.9 * (chain @ value**-4) ** -0.125) ** 2
    solution = recursive("policy_iteration").solve(params=params)
    assert_allclose(solution[0]["alive"], value, atol=1e-8, rtol=0)
    assert solution.n_iterations < 20
    with pytest.raises(SolverError, match="method='newton'.*certainty equivalent is nonlinear"):
        recursive("newton").solve(params=params)


def test_a_simulation_settles_at_the_steady_state():
    params = growth.params | {"producing": {"productivity": {"rho": 0.9, "sigma": 1e-9}}}
    run = {"params": params, "initial_conditions": growth.initial_conditions(3)}
    panel = growth.build(ls.EGM()).simulate(**run, n_periods=30).to_dataframe()
    assert len(panel) == 90
    assert_allclose(panel.query("period == 29")["capital"], 0.190117, atol=1e-6)
    with pytest.raises(InvalidParamsError, match="n_periods=100"):
        growth.model.simulate(**run)


def test_explain_says_that_value_iteration_is_slow():
    assert (
        "value iteration; faster: policy iteration"
        in job_search(method="value_iteration").explain()
    )


def part_timer(solver, n_points):
    """Return a saver who may work, whose policy jumps for want of taste shocks."""
    regime = ls.Regime(
        transition=lambda: 0,
        states={"m": line(0.5, 8, n_points)},
        actions={"work": ls.DiscreteGrid(labels("no", "yes")), "c": line(0.1, 8, n_points)},
        state_transitions={"m": lambda m, c, work: 1.04 * (m - c) + 0.5 + work},
        functions={"utility": lambda c, work, toil: jnp.log(c) - toil * work},
        constraints={"budget": lambda c, m: c <= m},
        solver=solver,
    )
    ages = ls.InfiniteHorizon(max_iterations=2000)
    return ls.Model(regimes={"alive": regime}, ages=ages, regime_id_class=labels("alive"))


def test_jumping_policies_converge_and_a_cycle_on_a_coarse_grid_is_reported():
    params, cash = {"discount_factor": 0.9, "toil": 0.9}, [1, 3, 6]
    expected = part_timer(ls.GridSearch(refine=True), 300).solve(params=params).value(m=cash)
    assert_allclose(
        part_timer(ls.DCEGM(), 100).solve(params=params).value(m=cash), expected, atol=5e-3
    )
    with pytest.warns(UserWarning, match="keeps switching.*finer grid"):
        coarse = part_timer(ls.DCEGM(), 10).solve(params=params)
    assert_allclose(coarse.value(m=cash), expected, atol=0.05)
