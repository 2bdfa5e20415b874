"""Subjects in the same discrete states read one table of expectations."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from small_models import categories, labelled

import lifestage as ls
from lifestage.planner import planning

COUNT = 60


def chances(health, habit, effort):
    # Nobody starts with the last habit or can reach it, so its NaN must stay out of the panel.
    p = jnp.where(habit == 3, jnp.nan, 0.2 + 0.3 * health + 0.1 * effort + 0.05 * habit)
    return jnp.array([1 - p, p])


def habits():
    wealth = ls.LinSpacedGrid(start=0, stop=8, n_points=60)
    states = {
        "wealth": wealth,
        "health": ls.DiscreteGrid(categories("health", 2)),
        "habit": ls.DiscreteGrid(categories("habit", 4)),
        "luck": ls.RouwenhorstAR1Process(n_points=3, rho=0.7, sigma=0.3, mu=0.0),
    }
    now = ls.Regime(
        transition=lambda: 1,
        states=states,
        state_transitions={
            "wealth": lambda saving: saving,
            "health": ls.MarkovTransition(chances),
            "habit": lambda effort: effort,
        },
        actions={"effort": ls.DiscreteGrid(categories("effort", 3)), "saving": wealth},
        functions={"utility": lambda wealth, saving, effort: jnp.sin(wealth - saving) - effort / 7},
        constraints={"affordable": lambda wealth, saving: saving <= wealth},
    )

    def later(wealth, health, habit, luck):
        return jnp.sqrt(wealth) * (0.3 + health) * jnp.exp(luck) - habit / 50

    regimes = {
        "now": now,
        "later": ls.Regime(transition=None, states=states, functions={"utility": later}),
    }
    ages = ls.AgeGrid(start=0, stop=1, step="Y")
    return ls.Model(regimes=regimes, ages=ages, regime_id_class=labelled(regimes))


@pytest.mark.parametrize("backend", ["native", "xla"])
def test_a_table_for_all_discrete_states_gives_the_plain_panel(backend, monkeypatch):
    loops, schedule = [], planning.schedule

    def recorded(*arguments):
        nests = schedule(*arguments)
        loops.extend({dim.name for dim in nest.loops} for nest in nests)
        return nests

    rng, model = np.random.default_rng(0), habits()
    run = {"params": {"discount_factor": 0.9}, "log_level": "off"}
    start = {
        "age": np.zeros(COUNT),
        "regime_id": np.zeros(COUNT, int),
        "wealth": rng.uniform(0, 8, COUNT),
        "health": rng.integers(2, size=COUNT),
        "habit": rng.integers(3, size=COUNT),
        "luck": rng.uniform(-0.8, 0.8, COUNT),
    }
    run |= {"period_to_regime_to_V_arr": model.solve(**run), "initial_conditions": start, "seed": 1}
    monkeypatch.setattr(planning, "schedule", recorded)
    ours, plain = (model.simulate(backend=x, **run).to_dataframe() for x in (backend, "reference"))
    pd.testing.assert_frame_equal(ours, plain, rtol=1e-12, atol=1e-12)
    assert ours["effort"].nunique() > 1
    assert {"health", "habit", "node of luck", "effort", "saving"} in loops
