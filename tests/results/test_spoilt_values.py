"""Values that extrapolation, minus infinity, gaps or death spoil get a warning, and no others."""

import re
from dataclasses import replace

import jax.numpy as jnp
import models
import numpy as np
import pandas as pd
import pytest
from small_models import dense_below, even, labelled, life

import lifestage as ls
from lifestage.exceptions import AccuracyWarning, SolverError
from lifestage.results.checks.extrapolation import Extrapolation
from lifestage.results.solution import solution_record

pytestmark = pytest.mark.filterwarnings("error::lifestage.exceptions.AccuracyWarning")

PATIENT = {"discount_factor": 0.96}
YES_OR_NO = ls.DiscreteGrid(labelled(["no", "yes"]))


def text_of(heard):
    return "\n".join(str(warning.message) for warning in heard)


def people(count=200, **states):
    return {name: np.full(count, value) for name, value in {"regime_id": 0, **states}.items()}


def uses(model, params, **states):
    """Return each way to look at a solution from some states."""
    solution = model.solve(params=params, log_level="off")
    options = {"params": params, "initial_conditions": people(**states), "solution": solution}
    length = {"n_periods": 60} if isinstance(model.ages, ls.InfiniteHorizon) else {}
    return {
        "panel": lambda: model.simulate(**options, **length, seed=0),
        "distribution": lambda: model.distribution(**options),
        "policy": lambda: model.solve(params=params).policy(**states),
    }


def saver(n_periods, bottom, top, lowest=1.0):
    """Return a saver whose income is rarely as low as `lowest` times the usual."""
    cash = dense_below(bottom, top, 80)
    risk = ls.MarkovTransition(lambda: jnp.array([0.02, 0.98]))

    def earned(next_z, next_job):
        return jnp.exp(next_z) * jnp.where(next_job == 1, 1.0, lowest)

    retires = (lambda earned, age: jnp.where(age < 28, earned, 0.5)) if n_periods else None
    return life(
        n_periods,
        states={
            "m": cash,
            "job": YES_OR_NO,
            "z": ls.RouwenhorstAR1Process(n_points=3, rho=0.9, sigma=0.15, mu=0.0),
        },
        actions={"c": dense_below(0.005, 8, 400)},
        state_transitions={"m": lambda m, c, income: 1.03 * (m - c) + income, "job": risk},
        functions={
            "utility": lambda c: -1 / c,
            "earned": earned,
            "income": retires or (lambda earned: earned),
        },
        constraints={"budget": lambda c, m: c <= m},
    )


@pytest.mark.parametrize("use", ["panel", "distribution", "policy"])
@pytest.mark.parametrize("n_periods", [40, None])
def test_a_grid_that_ends_below_what_people_save(n_periods, use):
    with pytest.warns(AccuracyWarning, match="(?i)extrapolat") as heard:
        uses(saver(n_periods, 0.3, 2), PATIENT, m=1.5, job=1, z=0.0)[use]()
    text = str(heard[0].message)
    assert all(words in text for words in ["top", "grid of 'm'", "Extend"])
    assert ("age" in text.replace("lifestage", "")) == bool(n_periods)


@pytest.mark.parametrize("use", ["panel", "policy"])
def test_a_rare_disaster_below_the_grid(use):
    with pytest.warns(AccuracyWarning, match="below 0.6, the bottom of the grid of 'm'"):
        uses(saver(40, 0.6, 40, lowest=0.01), PATIENT, m=1.0, job=1, z=0.0)[use]()


@pytest.mark.parametrize("n_periods", [40, None])
def test_a_grid_that_covers_where_people_go_gets_no_warning(n_periods):
    results = [
        use() for use in uses(saver(n_periods, 0.3, 40), PATIENT, m=1.5, job=1, z=0.0).values()
    ]
    assert results[-1]["c"] == pytest.approx(1.0, abs=0.1)


@pytest.mark.parametrize("power", [-9.0, -4.0])
def test_extrapolation_that_feeds_on_itself_is_found_by_the_solve(power):
    """An investor with a risk aversion of 10 or 5, in units of permanent income."""
    normal = ls.NormalIIDProcess(n_points=5, gauss_hermite=True, mu=0.0, sigma=0.1)
    model = life(
        60,
        states={
            "m": dense_below(0.3, 100, 80, 3),
            "r": replace(normal, sigma=0.157, integrate=True),
            "p": normal,
        },
        actions={"s": dense_below(0, 100, 200, 3), "share": even(0, 1, 3)},
        state_transitions={"m": lambda s, gain, next_p: s * gain * jnp.exp(-next_p) + 1},
        functions={
            "gain": lambda share, next_r: 1.02 + share * (0.04 + next_r),
            "utility": lambda m, s: (m - s) ** power / power,
            "H": lambda utility, E_next_V, p: jnp.exp(power * p) * (utility + 0.96 * E_next_V),
        },
        constraints={"eats": lambda m, s: m > s},
    )
    with pytest.warns(AccuracyWarning, match="Extrapolation spoils.*above 100"):
        solution = model.solve()
    assert solution[0]["alive"].max() > 0  # No sum of these utilities is positive.


def test_extrapolation_that_is_exact_gets_no_warning():
    model = life(
        10,
        states={"k": even(0, 2, 11)},
        actions={"i": even(0, 2, 21)},
        state_transitions={"k": lambda k, i: k + i},
        functions={"utility": lambda k, i: k - i**2 / 2},
    )
    panel = model.simulate(params=PATIENT, initial_conditions=people(k=0.0)).to_dataframe()
    assert panel["k"].max() > 10


def test_taste_shocks_are_drawn_anew_for_those_who_are_followed():
    """Rust (1987). Hardly any engine lasts 30 periods, but one with the same draws would."""
    model = life(
        None,
        states={"x": even(0, 30, 31), "e": ls.UniformIIDProcess(n_points=3, integrate=True)},
        actions={"new": YES_OR_NO},
        taste_shocks=ls.ExtremeValueTasteShocks(),
        state_transitions={"x": lambda x, new, next_e: (1 - new) * x + next_e},
        functions={"utility": lambda x, new: jnp.where(new == 1, -5, -0.1 * x)},
    )
    params = {"discount_factor": 0.95, "scale": 1.0, "start": 0.0, "stop": 2.0}
    assert model.solve(params=params).policy(x=0.0)["new"] == 0


def cake(action):
    laws = {"c": lambda a, c: a - c, "s": lambda s: s}
    return life(
        30,
        states={"a": even(0, 10, 100)},
        actions={action: even(0.001, 10, 1000) if action == "c" else even(0, 10, 100)},
        state_transitions={"a": laws[action]},
        functions={"utility": lambda c: jnp.log(c)}
        | ({"c": lambda a, s: a - s} if action == "s" else {}),
        constraints={"budget": lambda a, c: (c > 0) & (c <= a)},
    )


@pytest.mark.parametrize("use", ["panel", "distribution", "policy"])
@pytest.mark.parametrize("action", ["c", "s"])
@pytest.mark.parametrize("size", [2.0, 6.0], ids=["has reached them", "holds them back"])
def test_minus_infinity_that_spreads_from_an_empty_cake(size, action, use):
    with pytest.warns(AccuracyWarning) as heard:
        uses(cake(action), {"discount_factor": 0.9}, a=size)[use]()
    assert re.search("(?i)minus infinity.* at (the )?age.*Start the grid", text_of(heard))


def test_minus_infinity_beyond_a_true_limit_gets_no_warning():
    """Debts must be repaid, so all end with exactly nothing, next to minus infinity."""
    assets = even(-2, 4, 61)
    repaid = ls.Regime(
        transition=None,
        states={"a": assets},
        functions={"utility": lambda a: jnp.where(a > -1e-9, 0.0, -jnp.inf)},
    )
    model = life(
        4,
        dead=repaid,
        states={"a": assets},
        actions={"s": assets},
        state_transitions={"a": lambda s: s},
        functions={"utility": lambda a, s: jnp.log(a + 1 - s)},
        constraints={"eats": lambda a, s: s < a + 1},
    )
    panel, _, policy = (use() for use in uses(model, {"discount_factor": 1.0}, a=-0.8).values())
    assert policy["s"] == pytest.approx(-0.6)
    assert panel.to_dataframe().query("age == 4")["a"].to_numpy() == pytest.approx(0, abs=1e-9)


def test_subjects_who_come_to_have_no_feasible_action():
    model = life(
        3,
        states={"m": even(0, 4, 5)},
        actions={"c": even(1, 4, 4)},
        state_transitions={
            "m": ls.Phased(solve=lambda m, c: m - c + 1, simulate=lambda m, c: m - c)
        },
        functions={"utility": lambda c: jnp.log(c)},
        constraints={"budget": lambda c, m: c <= m},
    )
    options = {"params": PATIENT, "initial_conditions": people(3, m=1.0)}
    message = "3 of the subjects have no feasible action at the ages 1, 2.*subject 0.*m=0.*Extend"
    with pytest.warns(AccuracyWarning) as heard:
        model.simulate(**options)
    assert re.search(message, text_of(heard))
    model.simulate(**options, log_level="off")


def worker(solver=None, **constraints):
    return life(
        5,
        solver=solver or ls.GridSearch(),
        states={"a": even(0, 10, 21)},
        actions={"s": even(0, 10, 21), "job": YES_OR_NO},
        state_transitions={"a": lambda s: s},
        functions={
            "c": lambda a, s, job, wage, period: a + jnp.where(job == 1, wage[period], 0.2) - s,
            "utility": lambda c: jnp.log(c),
        },
        constraints={"eats": lambda c: c > 0, **constraints},
    )


def by_age(ages):
    return pd.Series(2.0, index=pd.Index(ages, name="age"))


@pytest.mark.parametrize("wage", [by_age([0, 1, 2, 4]), np.array([2, 2, 2, np.nan, 2, 2])])
def test_a_missing_wage_that_makes_work_infeasible(wage):
    with pytest.warns(AccuracyWarning, match="'wage' of 'c' has missing entries.* the ages 3, for"):
        worker().solve(params=PATIENT | {"wage": wage})


def test_a_missing_wage_is_named_where_the_solver_fails_on_it():
    named = pytest.warns(AccuracyWarning, match="'wage' of 'c' has missing entries")
    with named, pytest.raises(SolverError, match="NaN"):
        worker(ls.DCEGM()).solve(params=PATIENT | {"wage": by_age([0, 1, 2, 4])})


def test_two_tables_that_lack_the_same_age():
    model = worker(pays=lambda job, net, period: (job == 0) | (net[period] > 0))
    with pytest.warns(AccuracyWarning) as heard:
        model.solve(params=PATIENT | dict.fromkeys(["wage", "net"], by_age([0, 1, 2, 4])))
    assert sorted(re.findall(r"'(\w+)' of .* at the ages 3,", text_of(heard))) == ["net", "wage"]


@pytest.mark.parametrize("scale", [1, 0], ids=["binds", "binds at no other age"])
def test_a_missing_threshold_that_decides_a_branch(scale):
    model = life(
        3,
        states={"a": even(0, 4, 5)},
        state_transitions={"a": lambda a: a},
        functions={"utility": lambda a, limit, period: jnp.where(a < limit[period], 1.0, 0.0)},
    )
    with pytest.warns(AccuracyWarning, match="'limit' of 'utility' has missing.* the ages 1, for"):
        model.solve(params=PATIENT | {"limit": scale * by_age([0, 2])})


def test_missing_wages_after_retirement_get_no_warning():
    model = worker(retired=lambda job, age: (job == 0) | (age < 3))
    solution = model.solve(params=PATIENT | {"wage": by_age([0, 1, 2])})
    assert solution.policy(a=1.0, age=[2, 3])["job"].tolist() == [1, 0]


def test_nan_from_a_models_own_arithmetic_stays_infeasible():
    model = worker(root=lambda s: jnp.sqrt(s - 1) >= 0)
    solution = model.solve(params=PATIENT | {"wage": by_age(range(5))})
    assert solution.policy(a=1.0, age=4)["s"] == 1


def mortal(dead, crra, elasticity, survival=0.9):
    """Return consumption at 10 units of wealth, two periods from the end."""
    model = life(
        2,
        dead=ls.Regime(transition=None, functions={"utility": lambda: dead}),
        transition=ls.MarkovTransition(
            lambda age: jnp.where(
                age < 1, jnp.array([survival, 1 - survival]), jnp.array([0.0, 1.0])
            )
        ),
        states={"w": even(0.01, 10, 1000)},
        actions={"c": even(0.01, 10, 1000)},
        state_transitions={"w": lambda w, c: jnp.maximum(w - c, 0.01)},
        functions={"utility": lambda c: c},
        constraints={"limit": lambda c, w: c <= w},
        koopmans_aggregator=ls.CESAggregator(),
        certainty_equivalent=ls.PowerMean(),
    )
    tastes = {"risk_aversion": crra, "intertemporal_elasticity_of_substitution": elasticity}
    return model.solve(params=PATIENT | tastes).policy(w=10.0)["c"]


@pytest.mark.parametrize(
    ("dead", "crra", "elasticity"), [(np.inf, 2, 0.5), (np.inf, 5, 1.5), (0.0, 0.5, 2)]
)
def test_a_death_that_adds_nothing_under_epstein_zin(dead, crra, elasticity):
    """The future is a power of survival times consumption, so the Euler equation is closed."""
    patience = 0.96 * 0.9 ** ((1 - 1 / elasticity) / (1 - crra))
    assert mortal(dead, crra, elasticity) == pytest.approx(
        10 / (1 + patience**elasticity), abs=0.02
    )


@pytest.mark.parametrize(
    ("dead", "crra", "elasticity"), [(0.0, 2, 0.5), (1e-6, 5, 1.5), (np.inf, 0.5, 0.5), (0.0, 1, 2)]
)
def test_a_value_at_death_that_makes_survival_irrelevant(dead, crra, elasticity):
    with pytest.warns(AccuracyWarning, match="those who survive.*The value in 'dead' is.*jnp.inf"):
        mortal(dead, crra, elasticity)


def test_survival_is_irrelevant_where_most_die():
    assert mortal(np.inf, 2, 0.5, 0.3) == pytest.approx(10 / (1 + (0.96 * 0.3) ** 0.5), abs=0.02)
    with pytest.warns(AccuracyWarning, match="The value in 'dead' is 0"):
        mortal(0.0, 2, 0.5, 0.3)


@pytest.mark.parametrize("name", models.BUILDERS)
def test_the_workloads_get_no_warning(name):
    model, params, subjects = models.BUILDERS[name](ls, "small")
    result = model.simulate(params=params, initial_conditions=subjects(300), seed=0)
    assert np.isfinite(result.to_dataframe()["value"]).all()
    assert not list(
        Extrapolation(solution_record(result.period_to_regime_to_V_arr).solved).suspects()
    )  # Following takes time.


def test_a_value_that_retirement_straightens_is_no_suspect():
    model, params, _ = models.retirement(ls, "full")
    assert not list(Extrapolation(solution_record(model.solve(params=params)).solved).suspects())
