"""A span of periods in one native call gives what the time loop gives, errors included."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from saver_models import labels, line, saver

import lifestage as ls
from lifestage.exceptions import (
    InvalidRegimeTransitionProbabilitiesError,
    InvalidValueFunctionError,
)
from lifestage.kernels.native import periods
from lifestage.solvers import spans

WEALTH = line(0.25, 9, 30)


@pytest.fixture
def calls(monkeypatch):
    """The number of periods in each native call for a span."""
    counts, run = [], periods.run_in_turn

    def counted(programs):
        counts.append(len(programs[0].results[0]) - 1)
        run(programs)

    monkeypatch.setattr(periods, "run_in_turn", counted)
    return counts


def life(solver):
    """Return workers who retire for good, with mortality, a bequest and an income by age."""

    def regime(chances, **own):
        return ls.Regime(
            transition=ls.MarkovTransition(chances),
            states={
                "m": WEALTH,
                "z": ls.RouwenhorstAR1Process(n_points=3, rho=0.8, sigma=0.1, mu=0.0),
            },
            actions={"c": line(0.01, 9, 60)},
            constraints={"budget": lambda c, m: c <= m},
            functions={"utility": lambda c, age: (1 + 0.01 * age) * jnp.log(c)},
            solver=solver,
            **own,
        )

    def working(age):
        dies = jnp.where(age < 11, 0.01 * age, 1.0)
        return jnp.array([0.8 * (1 - dies), 0.2 * (1 - dies), dies])

    def retired(age):
        dies = jnp.where(age < 11, 0.02 * age, 1.0)
        return jnp.array([0.0, 1 - dies, dies])

    def earned(m, c, next_z, age):
        return 1.02 * (m - c) + jnp.exp(next_z + 0.02 * age)

    regimes = {
        "working": regime(working, state_transitions={"m": earned}),
        "retired": regime(retired, state_transitions={"m": lambda m, c: m - c + 0.6}),
        "dead": ls.Regime(
            transition=None, states={"m": WEALTH}, functions={"utility": lambda m: jnp.log(1 + m)}
        ),
    }
    ages = ls.AgeGrid(start=0, stop=12, step="Y")
    return ls.Model(regimes=regimes, ages=ages, regime_id_class=labels(*regimes))


@pytest.mark.parametrize("solver", [ls.GridSearch(), ls.EGM()], ids=str)
def test_spans_give_the_values_and_the_mass_of_the_time_loop(solver, calls, monkeypatch):
    model, params = life(solver), {"discount_factor": 0.95}
    starts = {"regime_id": [0, 1, 0], "age": [0, 0, 6], "m": [1.0, 4.0, 8.0], "z": [0.0, 0.1, 0.0]}
    joined = model.distribution(params=params, initial_conditions=starts, log_level="off")
    assert len(calls) == 3  # One backward, and one forward on either side of the late entrant.
    monkeypatch.setattr(spans, "_FEWEST_PERIODS", 99)
    apart = model.distribution(params=params, initial_conditions=starts, log_level="off")
    assert len(calls) == 3
    for period, values in apart.solution.items():
        for name, array in values.items():
            assert_array_equal(joined.solution[period][name], array)
    for name in ("m", "c"):
        assert_allclose(joined.mean(name), apart.mean(name), rtol=1e-13)
    for name in ("working", "retired", "dead"):
        assert_allclose(joined.to_xarray(name), apart.to_xarray(name), rtol=1e-13, atol=1e-18)


def test_a_span_follows_new_parameters(calls):
    """Without income, a log saver with n periods left eats (1 - b) / (1 - b ** n) of the cake."""
    model = saver(ls.EGM(), n_periods=9, state_transitions={"m": lambda m, c: m - c})
    for factor in (0.9, 0.5, 0.9):
        eaten = model.solve(params={"discount_factor": factor}).policy(age=0, m=3.0)["c"]
        assert_allclose(eaten, 3 * (1 - factor) / (1 - factor**9), rtol=1e-9)
    assert len(calls) == 3


@pytest.mark.parametrize("widens_at", range(6, 11))
def test_a_bequest_is_read_on_the_grid_of_its_own_age(widens_at):
    """With log utility and a log bequest, V is `weight * log(m)` plus a constant."""
    grid = ls.AgeSpecializedGrid(
        build=lambda age: line(0.25, 9 if age < widens_at else 30, 30),
        signature=lambda age: age < widens_at,
    )
    lives = np.array([0.7, -0.7])
    model = saver(
        ls.EGM(),
        n_periods=10,
        transition=ls.MarkovTransition(lambda age: jnp.array([0, 1]) + (age < 9) * lives),
        state_transitions={"m": lambda m, c: m - c},
        end=ls.Regime(
            transition=None, states={"m": grid}, functions={"utility": lambda m: 3 * jnp.log(m)}
        ),
    )
    weight = 1 + 0.95 * 3
    for _ in range(9):
        weight = 1 + 0.95 * (0.7 * weight + 0.3 * 3)
    eaten = model.solve(params={"discount_factor": 0.95}).policy(age=0, m=4.0)["c"]
    assert_allclose(eaten, 4 / weight, rtol=1e-9)


def test_nan_inside_a_span_names_its_age(calls):
    utility = {"utility": lambda c, age: jnp.log(c) + jnp.where(age == 4, jnp.nan, 0.0)}
    with pytest.raises(InvalidValueFunctionError, match="age 4"):
        saver(ls.GridSearch(), n_periods=9, functions=utility).solve(params={"discount_factor": 1})
    assert calls


def test_a_check_that_fails_inside_a_span_names_its_age(calls):
    def chances(age):
        return jnp.where(age < 8, jnp.array([0.9, 0.1 + (age == 3)]), jnp.array([0.0, 1.0]))

    model = saver(ls.GridSearch(), n_periods=9, transition=ls.MarkovTransition(chances))
    with pytest.raises(InvalidRegimeTransitionProbabilitiesError, match="age 3"):
        model.solve(params={"discount_factor": 1})
    assert calls


def test_mass_that_leaves_the_grid_inside_a_span_is_reported(calls):
    law = {"m": lambda m, c, age: m - c + jnp.where(age == 4, 9.0, 1.0)}
    model = saver(ls.EGM(), n_periods=9, state_transitions=law)
    starts = {"regime_id": np.zeros(1, int), "m": np.ones(1)}
    with pytest.warns(ls.exceptions.AccuracyWarning) as caught:
        model.distribution(params={"discount_factor": 0.9}, initial_conditions=starts)
    assert any(
        "top edge of the grid of 'm' in regime 'alive' at age 5" in str(x.message) for x in caught
    )
    assert len(calls) == 2


@pytest.fixture
def queued(monkeypatch):
    """The number of periods that each queue on XLA has solved."""
    counts, run = [], spans._queued

    def counted(*args):
        counts.append(len(solved := run(*args)))
        return solved

    monkeypatch.setattr(spans, "_queued", counted)
    return counts


def test_a_queue_on_xla_gives_the_values_of_the_time_loop(queued, monkeypatch):
    model, options = life(ls.GridSearch()), {"params": {"discount_factor": 0.95}, "backend": "xla"}
    monkeypatch.setattr(spans, "_MOST_QUEUED", 1000)  # The values of four periods.
    joined = model.solve(**options)
    assert queued == [4, 4]
    monkeypatch.setattr(spans, "_FEWEST_PERIODS", 99)
    for period, values in model.solve(**options).items():
        for name, array in values.items():
            assert_array_equal(joined[period][name], array)


def test_a_fault_inside_a_queue_on_xla_names_its_age(queued):
    def chances(age, odd):
        return jnp.where(age < 8, jnp.array([0.9, 0.1 + (age == odd)]), jnp.array([0.0, 1.0]))

    model = saver(
        ls.GridSearch(),
        n_periods=9,
        transition=ls.MarkovTransition(chances),
        functions={"utility": lambda c, age, bad: jnp.log(c) + jnp.where(age == bad, jnp.nan, 0.0)},
    )
    with pytest.raises(InvalidRegimeTransitionProbabilitiesError, match="age 3"):
        model.solve(params={"discount_factor": 1, "odd": 3, "bad": -1}, backend="xla")
    with pytest.raises(InvalidValueFunctionError, match="age 4"):
        model.solve(params={"discount_factor": 1, "odd": -1, "bad": 4}, backend="xla")
    assert queued == [0, 0]
