"""Simulated paths against closed forms, the value function and the shocks' laws."""

import logging

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import lifestage as ls
from lifestage.exceptions import (
    InvalidRegimeTransitionProbabilitiesError,
    InvalidStateTransitionProbabilitiesError,
    InvalidValueFunctionError,
)
from lifestage.typing import ScalarInt


@ls.categorical(ordered=False)
class Id:
    alive: ScalarInt
    dead: ScalarInt


@ls.categorical(ordered=True)
class Health:
    poor: ScalarInt
    fair: ScalarInt
    good: ScalarInt


@ls.categorical(ordered=False)
class Job:
    rest: ScalarInt
    work: ScalarInt


def lin(start, stop, n):
    return ls.LinSpacedGrid(start=start, stop=stop, n_points=n)


def life(last, transition=None, **alive):
    """Alive until `last`, then dead and worth nothing."""

    def certain(age):
        return jnp.where(age >= last - 1, Id.dead, Id.alive)

    return ls.Model(
        regimes={
            "alive": ls.Regime(transition=transition or certain, **alive),
            "dead": ls.Regime(transition=None, functions={"utility": lambda: 0.0}),
        },
        ages=ls.AgeGrid(start=0, stop=last, step="Y"),
        regime_id_class=Id,
    )


def simulate(model, n, states, params=None, **options):
    start = {name: np.resize(value, n) for name, value in {"regime_id": 0, **states}.items()}
    result = model.simulate(
        params={"discount_factor": 0.9, **(params or {})},
        initial_conditions=start,
        **{"seed": 0, **options},
    )
    return result.to_dataframe()


HEALTH_CHAIN = jnp.array([[0.6, 0.4, 0.0], [0.2, 0.5, 0.3], [0.0, 0.3, 0.7]])


def survival(age, health):
    p = jnp.where(age >= 3, 0.0, 0.7 + 0.1 * health)
    return jnp.array([p, 1 - p])


@pytest.fixture(scope="module")
def busy():
    """Every kind of draw: the regime, a Markov state, a process and taste shocks."""
    return life(
        4,
        ls.MarkovTransition(survival),
        states={
            "wealth": lin(1, 10, 7),
            "health": ls.DiscreteGrid(Health),
            "wage": ls.RouwenhorstAR1Process(n_points=3, rho=0.7, sigma=0.2, mu=0.0),
        },
        state_transitions={
            "wealth": lambda wealth, spend, job, wage: wealth - spend + 1 + job * jnp.exp(wage),
            "health": ls.MarkovTransition(lambda health: HEALTH_CHAIN[health]),
        },
        actions={"job": ls.DiscreteGrid(Job), "spend": lin(0.5, 6, 12)},
        constraints={"no_debt": lambda spend, wealth: spend <= wealth},
        functions={"utility": lambda spend, job, health: jnp.log(spend) - job / (2.0 + health)},
        taste_shocks=ls.ExtremeValueTasteShocks(),
    )


BUSY_START = {
    "wealth": [2.2, 5.0, 7.7],
    "health": [0, 1, 2, 1],
    "wage": 0.1,
    "age": [0, 0, 0, 0, 1],
}
BUSY_PARAMS = {"scale": 0.3}


@pytest.mark.parametrize(("n", "batch_size"), [(60, 1), (60, 7), (60, 1000), (1, 0), (23, 0)])
@pytest.mark.parametrize("backend", ["native", "xla", "reference"])
def test_a_path_depends_on_neither_batch_size_nor_other_subjects(busy, n, batch_size, backend):
    everyone = simulate(busy, 60, BUSY_START, BUSY_PARAMS, backend=backend)
    options = {"backend": backend, "subject_batch_size": batch_size}
    some = simulate(busy, n, BUSY_START, BUSY_PARAMS, **options)
    pd.testing.assert_frame_equal(some, everyone[everyone.subject_id < n], check_exact=True)


def test_another_seed_or_none_gives_other_paths(busy):
    frames = [simulate(busy, 20, BUSY_START, BUSY_PARAMS, seed=s) for s in (0, 1, None, None)]
    assert len({frame.wage.sum() for frame in frames}) == 4


def test_choice_frequencies_match_the_choice_probabilities(busy):
    state = {"wealth": 3.3, "health": 1, "wage": 0.1}
    solution = busy.solve(params={"discount_factor": 0.9, **BUSY_PARAMS})
    chance = float(solution.choice_probabilities(**state).sel(job="work"))
    first = simulate(busy, 10_000, state, BUSY_PARAMS).query("period == 0")
    assert 0.2 < chance < 0.8
    assert (first.job == "work").mean() == pytest.approx(chance, abs=0.02)
    # The value column has no noise: it is one of two numbers, whose log-sum is V.
    log_sum = 0.3 * np.log(np.exp(first.value.unique() / 0.3).sum())
    assert log_sum == pytest.approx(solution.value(**state), abs=1e-12)


def test_markov_states_and_regimes_follow_their_probabilities(busy):
    second = simulate(busy, 10_000, {**BUSY_START, "health": 2, "age": 0}, BUSY_PARAMS)
    second = second.query("period == 1")
    assert (second.regime_name == "alive").mean() == pytest.approx(0.9, abs=0.012)
    shares = second.health.value_counts(normalize=True)
    assert shares["poor"] == 0
    assert shares["good"] == pytest.approx(0.7, abs=0.02)


def test_mean_discounted_utility_is_the_value():
    # Wealth stays on whole numbers, so there is sampling error but no grid error.
    model = life(
        4,
        ls.MarkovTransition(survival),
        states={"wealth": lin(1, 12, 12), "health": ls.DiscreteGrid(Health)},
        state_transitions={
            "wealth": lambda wealth, spend, health: jnp.minimum(wealth - spend + 1 + health, 12),
            "health": ls.MarkovTransition(lambda health: HEALTH_CHAIN[health]),
        },
        actions={"spend": lin(1, 8, 8)},
        constraints={"no_debt": lambda spend, wealth: spend <= wealth},
        functions={"utility": lambda spend, health: (1 + health) * jnp.sqrt(spend)},
    )
    df = simulate(model, 20_000, {"wealth": 6.0, "health": 1})
    flow = 0.9**df.period * (1 + df.health.cat.codes) * np.sqrt(df.spend)
    totals = flow.groupby(df.subject_id).sum()
    value = model.solve(params={"discount_factor": 0.9})[0]["alive"][1, 5]
    assert totals.sem() < 0.005 * value
    assert totals.mean() == pytest.approx(value, abs=4 * totals.sem())


MIXTURE = {"n_std": 2.0, "p1": 0.25, "mu1": -3.0, "sigma1": 2.0, "mu2": 1.0, "sigma2": 0.5}
NORMAL = {"gauss_hermite": True, "mu": 0.2, "sigma": 0.4}
AR1 = {"rho": 0.5, "sigma": 0.4, "mu": 1.0}
# Mean, variance and third central moment of the next value, from a current value of 0.6.
# The mixture has mean 0, variance (9 + 4)/4 + 3(1 + 1/4)/4 and third moment -63/4 + 21/16.
PROCESSES = {
    "uniform": (ls.UniformIIDProcess, {"start": 1.0, "stop": 4.0}, (2.5, 0.75, 0)),
    "normal": (ls.NormalIIDProcess, NORMAL, (0.2, 0.16, 0)),
    "log_normal": (ls.LogNormalIIDProcess, NORMAL, (1.323130, 0.303761, 0.221302)),
    "mixture": (ls.NormalMixtureIIDProcess, MIXTURE, (0, 4.1875, -14.4375)),
    "tauchen": (ls.TauchenAR1Process, {"gauss_hermite": True, **AR1}, (1.3, 0.16, 0)),
    "rouwenhorst": (ls.RouwenhorstAR1Process, AR1, (1.3, 0.16, 0)),
    "tauchen_mixture": (
        ls.TauchenNormalMixtureAR1Process,
        {"rho": 0.5, "mu": 1.0, **MIXTURE},
        (1.3, 4.1875, -14.4375),
    ),
}


@pytest.mark.parametrize("name", PROCESSES)
def test_a_process_is_drawn_from_its_continuous_law(name):
    process, arguments, (mean, variance, third) = PROCESSES[name]
    model = life(
        2, states={"y": process(n_points=3, **arguments)}, functions={"utility": lambda y: y}
    )
    y = simulate(model, 40_000, {"y": 0.6}).query("period == 1").y
    assert y.nunique() == 40_000
    for power, expected in enumerate([0, variance, third], start=1):
        moment = (y - mean) ** power
        assert moment.mean() == pytest.approx(expected, abs=4 * moment.sem())


def test_the_action_is_optimal_at_the_subjects_own_state_not_interpolated():
    model = life(
        1,
        states={"wealth": lin(1, 9, 2)},
        state_transitions={"wealth": ls.fixed_transition("wealth")},
        actions={"spend": lin(1, 4, 4)},
        functions={"utility": lambda spend, wealth: -((spend**2 - wealth) ** 2)},
    )
    first = simulate(model, 3, {"wealth": [4.0, 4.5, 16.0]}).query("period == 0")
    assert first.spend.tolist() == [2, 2, 4]
    assert first.value.tolist() == [0, -0.25, 0]


def test_choices_follow_beliefs_and_states_follow_the_truth():
    model = life(
        2,
        states={"wealth": lin(0, 10, 2)},
        state_transitions={
            "wealth": ls.Phased(solve=lambda job: 5.0 * job, simulate=lambda job: 0.5 * job)
        },
        actions={"job": ls.DiscreteGrid(Job)},
        functions={"utility": lambda wealth, job: wealth - job},
    )
    df = simulate(model, 1, {"wealth": 0.0})
    assert df.job[:2].tolist() == ["work", "rest"]
    assert df.value[:2].tolist() == pytest.approx([-1 + 0.9 * 5, 0.5])
    assert df.wealth[1] == 0.5


def test_without_a_feasible_action_later_on_the_first_is_taken_at_minus_infinity():
    model = life(
        2,
        states={"wealth": lin(1, 3, 3)},
        state_transitions={"wealth": ls.Phased(solve=lambda: 2.0, simulate=lambda: 0.25)},
        actions={"spend": lin(1, 2, 2)},
        constraints={"no_debt": lambda spend, wealth: spend <= wealth},
        functions={"utility": lambda spend: spend},
    )
    df = simulate(model, 1, {"wealth": 3.0})
    assert (df.value[1], df.spend[1]) == (-np.inf, 1)


def wrong_in_truth(health=None, wealth=None, transition=None):
    """A model that solves cleanly, with the given laws in simulation only."""
    chain = ls.MarkovTransition(lambda health: HEALTH_CHAIN[health])
    same = chain if isinstance(health, ls.MarkovTransition) else lambda health: health
    return life(
        4,
        transition and ls.Phased(solve=ls.MarkovTransition(survival), simulate=transition),
        states={"health": ls.DiscreteGrid(Health), "wealth": lin(0, 2, 2)},
        state_transitions={
            "health": ls.Phased(solve=same, simulate=health or same),
            "wealth": ls.Phased(solve=lambda: 1.0, simulate=wealth or (lambda: 1.0)),
        },
        functions={"utility": lambda health, wealth: health + wealth},
    )


def markov(*when_good):
    """Probabilities that put all mass on the first outcome unless health is good."""
    first = jnp.eye(len(when_good))[0]
    return ls.MarkovTransition(lambda health: jnp.where(health == 2, jnp.array(when_good), first))


TWO_SUBJECTS = {"health": [0, 2], "wealth": [1.0, -1.0]}


@pytest.mark.parametrize(
    ("laws", "error", "words"),
    [
        ({"health": lambda health: health + 1}, InvalidValueFunctionError, "next_health.*health=3"),
        ({"health": lambda health: health / 4}, InvalidValueFunctionError, "next_health.*=0.5"),
        (
            {"wealth": lambda wealth: jnp.sqrt(wealth)},
            InvalidValueFunctionError,
            "next_wealth.*NaN",
        ),
        (
            {"health": markov(0.0, 0.0, 0.0)},
            InvalidStateTransitionProbabilitiesError,
            "next_health",
        ),
        ({"health": markov(1, np.nan, 0)}, InvalidStateTransitionProbabilitiesError, "next_health"),
        (
            {"transition": markov(0.0, 0.0)},
            InvalidRegimeTransitionProbabilitiesError,
            "next_regime",
        ),
        ({"transition": markov(np.nan, 1)}, InvalidRegimeTransitionProbabilitiesError, "nan"),
    ],
)
def test_a_move_that_cannot_be_made_raises_even_with_checks_off(laws, error, words):
    with pytest.raises(error, match=words) as caught:
        simulate(wrong_in_truth(**laws), 2, TWO_SUBJECTS, log_level="off")
    assert "subject 1 in regime 'alive' at age 0" in str(caught.value)


def test_mass_on_inactive_regimes_only_raises_even_with_checks_off():
    model = wrong_in_truth(transition=markov(1.0, 0.0))
    with pytest.raises(InvalidRegimeTransitionProbabilitiesError, match="subject 0 .* age 3"):
        simulate(model, 2, TWO_SUBJECTS, log_level="off")


def test_a_regime_with_no_active_target_does_not_pass_for_terminal():
    utility = {"utility": lambda: 1.0}
    alive = ls.Regime(transition=lambda: Id.dead, active=lambda age: age == 0, functions=utility)
    dead = ls.Regime(transition=None, active=lambda age: age == 2, functions=utility)
    model = ls.Model(
        regimes={"alive": alive, "dead": dead},
        ages=ls.AgeGrid(start=0, stop=2, step="Y"),
        regime_id_class=Id,
    )
    with pytest.raises(InvalidRegimeTransitionProbabilitiesError, match="subject 0 .* age 0"):
        simulate(model, 2, {}, log_level="off")


def test_probabilities_are_checked_at_the_subjects_own_states_as_the_log_level_says(caplog):
    model = wrong_in_truth(health=markov(0.2, 0.2, 0.2))
    with pytest.raises(InvalidStateTransitionProbabilitiesError, match="subject 1 .*health=good"):
        simulate(model, 2, TWO_SUBJECTS)
    assert len(simulate(model, 2, TWO_SUBJECTS, log_level="off")) == 10
    assert not caplog.records
    assert len(simulate(model, 2, TWO_SUBJECTS, log_level="warning")) == 10
    assert caplog.records[0].levelno == logging.WARNING
    assert "subject 1" in caplog.records[0].message


def test_a_nan_value_off_the_grid_names_the_subject_and_the_function():
    model = life(
        1,
        states={"wealth": lin(1, 2, 2)},
        state_transitions={"wealth": ls.fixed_transition("wealth")},
        functions={"utility": lambda wealth: jnp.sqrt(wealth)},
    )
    with pytest.raises(
        InvalidValueFunctionError, match="subject 1.*wealth=-1.*'utility'"
    ) as caught:
        simulate(model, 2, {"wealth": [4.0, -1.0]})
    assert caught.value.diagnostics["subject"] == 1
    values = simulate(model, 2, {"wealth": [4.0, -1.0]}, log_level="off").value
    np.testing.assert_array_equal(values, [2, 0, np.nan, 0])
