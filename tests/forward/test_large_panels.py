"""Panels with enough subjects and actions for the fast paths, against the plain ones."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import lifestage as ls
from lifestage.typing import ScalarInt


@ls.categorical(ordered=False)
class Id:
    alive: ScalarInt
    dead: ScalarInt


@ls.categorical(ordered=True)
class Level:
    low: ScalarInt
    middle: ScalarInt
    high: ScalarInt


def consumption(wealth, saving, hours, luck):
    return wealth + 0.6 * hours * jnp.exp(luck) - saving


def utility(consumption, hours, effort, habit, saving):
    # NaN where the saving cannot be afforded, and a bonus that makes the maximum jump.
    bonus = 0.2 * (jnp.abs(saving - 3) < 0.3)
    return jnp.log(consumption) + bonus - 0.1 * hours**2 - 0.05 * (effort - habit) ** 2


def survival(age):
    p = jnp.where(age >= 4, 0.0, 0.9)
    return jnp.array([p, 1 - p])


def saver(n_savings=40, next_habit=lambda effort: effort):
    """Effort meets saving only in the continuation value, and hours only in the budget."""
    wealth = ls.LinSpacedGrid(start=0.0, stop=8.0, n_points=n_savings)
    alive = ls.Regime(
        transition=ls.MarkovTransition(survival),
        active=lambda age: age < 5,
        states={
            "wealth": wealth,
            "habit": ls.DiscreteGrid(Level),
            "luck": ls.RouwenhorstAR1Process(n_points=3, rho=0.8, sigma=0.3, mu=0.0),
        },
        actions={
            "hours": ls.DiscreteGrid(Level),
            "effort": ls.DiscreteGrid(Level),
            "saving": wealth,
        },
        state_transitions={"wealth": lambda saving: saving, "habit": next_habit},
        constraints={"affordable": lambda consumption: consumption > 0.01},
        functions={"utility": utility, "consumption": consumption},
    )
    dead = ls.Regime(
        transition=None,
        states={"wealth": wealth, "habit": ls.DiscreteGrid(Level)},
        functions={"utility": lambda wealth, habit: (1 + 0.3 * habit) * jnp.log(1 + wealth)},
    )
    ages = ls.AgeGrid(start=0, stop=5, step="Y")
    return ls.Model(regimes={"alive": alive, "dead": dead}, ages=ages, regime_id_class=Id)


def simulate(model, n, **options):
    start = {
        "regime_id": np.zeros(n, int),
        "wealth": np.arange(n) * 0.618 % 9,
        "habit": np.arange(n) % 3,
        "luck": np.arange(n) % 7 * 0.3 - 0.9,
    }
    return model.simulate(
        params={"discount_factor": 0.9},
        initial_conditions=start,
        seed=3,
        log_level="off",
        **options,
    )


@pytest.mark.parametrize("form", [(), (300, lambda habit: habit)], ids=["in full", "pruned"])
def test_subjects_choose_as_on_the_reference_back_end(form):
    model = saver(*form)
    solution = model.solve(params={"discount_factor": 0.9}, log_level="off")
    ours, plain = (
        simulate(model, n, period_to_regime_to_V_arr=solution, backend=backend).to_dataframe()
        for n, backend in [(4200, "native"), (100, "reference")]
    )
    assert plain["saving"].nunique() > 10
    pd.testing.assert_frame_equal(ours[: len(plain)], plain, rtol=1e-12)


@pytest.mark.parametrize("terminal_rows", ["first", "all"])
def test_a_long_table_has_each_subjects_values_in_its_rows(terminal_rows):
    result = simulate(saver(), 9001)
    table = result.to_dataframe(["affordable"], terminal_rows=terminal_rows)
    assert len(table) > 2**15
    assert table.set_index(["subject_id", "period"]).index.is_monotonic_increasing
    assert (table["age"] == table["period"]).all()
    for (regime, period), rows in table.groupby(["regime_name", "period"], observed=True):
        raw, subjects = result.raw_results[regime][period], rows["subject_id"].to_numpy()
        np.testing.assert_array_equal(rows["value"], np.asarray(raw.V_arr)[subjects])
        np.testing.assert_array_equal(rows["wealth"], np.asarray(raw.states["wealth"])[subjects])
        codes = np.asarray(raw.states["habit"])[subjects]
        np.testing.assert_array_equal(rows["habit"].cat.codes, codes)
        assert rows["hours"].isna().all() if regime == "dead" else rows["affordable"].all()


def owner(spending):
    """Each of some houses has its own search over spending, and a wavy V leaves many unsettled."""

    def leftover(cash, spend, house):
        return cash - spend - house

    def bequest(cash, waves):
        return 2 * jnp.log(cash + 1) + waves * jnp.sin(3 * cash)

    cash = ls.LinSpacedGrid(start=0.0, stop=12.0, n_points=100)
    alive = ls.Regime(
        transition=lambda: Id.dead,
        active=lambda age: age < 1,
        states={"cash": cash},
        actions={"house": ls.LinSpacedGrid(start=0.5, stop=4.0, n_points=12), "spend": spending},
        state_transitions={"cash": lambda leftover: leftover},
        constraints={
            "no_debt": lambda leftover: leftover >= 0,
            "on_offer": lambda house, cash: jnp.abs(house - 0.2 * cash) > 0.3,
        },
        functions={
            "leftover": leftover,
            "utility": lambda spend, house: jnp.sqrt(spend * jnp.sqrt(house)),
        },
    )
    dead = ls.Regime(transition=None, states={"cash": cash}, functions={"utility": bequest})
    ages = ls.AgeGrid(start=0, stop=1, step="Y")
    return ls.Model(regimes={"alive": alive, "dead": dead}, ages=ages, regime_id_class=Id)


@pytest.mark.parametrize("grid", [ls.LinSpacedGrid, ls.LogSpacedGrid])
def test_a_search_is_dropped_only_if_another_action_is_better(grid):
    model = owner(grid(start=0.05, stop=10.0, n_points=200))
    start = {"regime_id": np.zeros(400, int), "cash": np.linspace(1.2, 12, 400)}
    for waves in (0.0, 0.01, 0.05, 0.3):
        options = {"params": {"discount_factor": 0.9, "waves": waves}, "log_level": "off"}
        ours, plain = (
            model.simulate(initial_conditions=start, backend=backend, **options).to_dataframe()
            for backend in ("native", "reference")
        )
        pd.testing.assert_frame_equal(ours, plain, rtol=1e-12)
