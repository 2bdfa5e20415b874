"""Small consumption-saving models that the tests of the solvers vary."""

from dataclasses import make_dataclass

import jax.numpy as jnp
import numpy as np

import lifestage as ls
from lifestage.examples import crra
from lifestage.typing import ScalarInt


def labels(*names):
    return ls.categorical(ordered=False)(make_dataclass("Labels", [(x, ScalarInt) for x in names]))


def line(start, stop, n_points):
    return ls.LinSpacedGrid(start=start, stop=stop, n_points=n_points)


def saver(solver, *, n_periods=2, kind=ls.Regime, end=None, **changes):
    """Return the model with u = log c, c <= m and m' = m - c + 1, or with some slots changed."""
    slots = {
        "transition": lambda age: jnp.where(age < n_periods - 1, 0, 1),
        "states": {"m": line(0.25, 5, 20)},
        "actions": {"c": line(0.01, 6, 37)},
        "state_transitions": {"m": lambda m, c: m - c + 1},
        "functions": {"utility": lambda c: jnp.log(c)},
        "constraints": {"budget": lambda c, m: c <= m},
    }
    return ls.Model(
        regimes={
            "alive": kind(solver=solver, **slots | changes),
            "dead": end or ls.Regime(transition=None, functions={"utility": lambda: 0.0}),
        },
        ages=ls.AgeGrid(start=0, stop=n_periods, step="Y"),
        regime_id_class=labels("alive", "dead"),
    )


def smooth_model(seed, solver, n_points):
    """Return a random model that meets the conditions of DCEGM, its parameters and some states.

    Successive seeds go through the combinations of the first few features.
    """
    rng = np.random.default_rng(seed)
    works, has_tastes, chooses_savings = seed % 3 > 0, seed % 3 == 2, seed % 2 == 1
    aversion, debt, rate = rng.uniform(0.6, 3), rng.choice([0, 0.3]), rng.uniform(0, 0.06)
    felicity = [
        lambda c: crra(c, aversion),
        lambda c: -jnp.exp(-aversion * c / 2),
        lambda c: crra(c, aversion) + jnp.log(c),  # Its slope has no closed inverse.
        lambda c: crra(c + 0.5, aversion),
    ][seed // 2 % 4]
    shock = [
        ls.RouwenhorstAR1Process(n_points=3, rho=0.8, sigma=0.15, mu=0.0),
        ls.NormalIIDProcess(n_points=3, gauss_hermite=True, mu=0.0, sigma=0.2),
    ][rng.integers(2)]
    wealth = ls.IrregSpacedGrid(points=14 * np.linspace(0, 1, n_points) ** 1.5 - 0.35)
    functions = {
        "utility": lambda c, effort, health: felicity(c) * (1 + 0.3 * health) - 0.25 * effort,
        "effort": (lambda work: work) if works else lambda: 1.0,
        "cash": lambda wealth, shock, effort: wealth + 0.6 + 0.8 * effort * jnp.exp(shock),
    }
    if chooses_savings:
        functions["c"] = lambda cash, saved: cash - saved
        actions = {
            "saved": ls.IrregSpacedGrid(points=15 * np.linspace(0, 1, n_points) ** 1.5 - debt)
        }
        constraints = {"eats": lambda c: c > 0}
    else:
        functions["saved"] = lambda cash, c: cash - c
        actions = {"c": line(0.01, 16, 200)}
        constraints = {"limit": lambda saved: saved >= -debt}
    alive = ls.Regime(
        transition=ls.MarkovTransition(
            lambda age, health: (
                jnp.array([-1.0, 1.0]) * jnp.where(age < 3, 0.1 - 0.05 * health, 1)
                + jnp.array([1.0, 0.0])
            )
        ),
        states={"wealth": wealth, "shock": shock, "health": ls.DiscreteGrid(labels("ill", "well"))},
        actions=actions | ({"work": ls.DiscreteGrid(labels("no", "yes"))} if works else {}),
        state_transitions={
            "wealth": lambda saved: (1 + rate) * saved - 0.003 * saved**2,
            "health": ls.MarkovTransition(
                lambda health, effort: (
                    jnp.array([0.5, 0.5]) + jnp.array([-1, 1]) * (0.3 * health - 0.1 * effort)
                )
            ),
        },
        functions=functions,
        constraints=constraints,
        taste_shocks=ls.ExtremeValueTasteShocks() if has_tastes else None,
        solver=solver,
    )
    dead = ls.Regime(
        transition=None,
        states={"wealth": wealth},
        functions={"utility": lambda wealth: 0.5 * jnp.log(wealth + 2)},
    )
    model = ls.Model(
        regimes={"alive": alive, "dead": dead},
        ages=ls.AgeGrid(start=0, stop=4, step="Y"),
        regime_id_class=labels("alive", "dead"),
    )
    params = {"discount_factor": rng.uniform(0.9, 1)} | ({"scale": 0.1} if has_tastes else {})
    states = {
        "wealth": rng.uniform(-0.2, 8, 200),
        "shock": rng.uniform(-0.2, 0.2, 200),
        "health": rng.integers(2, size=200),
    }
    return model, params, states
