"""Small economies that the tests share, so that each compiles once."""

from functools import cache

import jax.numpy as jnp
import numpy as np
from small_models import dense_below, even, labelled, life

import lifestage as ls

N_AGES = 5
SAVER = {"discount_factor": 0.9, "rate": 0.04, "wage": 1.0}
NEWBORN = {"assets": [0.0], "skill": [0.0]}
CAPITAL_SHARE, PATIENCE, GROWTH = 0.3, 0.6, 0.2


def _consumption(assets, skill, savings, rate, wage):
    return (1 + rate) * assets + wage * jnp.exp(skill) - savings


def _aging(assets, skill, savings, rate, wage, period, premium):
    return _consumption(assets, skill, savings, rate + premium[period], wage * (1 - period / 5))


@cache
def saver(has_ages=False, solver=None):
    """Return a model of saving with log utility, and the arguments for its steady state."""
    grid = dense_below(0, 25, 150 if solver == ls.GridSearch() else 40)
    skill = ls.RouwenhorstAR1Process(n_points=3, rho=0.7, sigma=0.4, mu=0.0)
    model = life(
        N_AGES if has_ages else None,
        states={"assets": grid, "skill": skill},
        actions={"savings": grid},
        state_transitions={"assets": lambda savings: savings},
        functions={
            "consumption": _aging if has_ages else _consumption,
            "utility": lambda consumption: jnp.log(consumption),
        },
        constraints={"eats": lambda consumption: consumption > 0},
        solver=solver or ls.EGM(),
    )
    if not has_ages:
        return model, {"params": SAVER}
    return model, {"params": SAVER | {"premium": np.zeros(N_AGES)}, "initial_conditions": NEWBORN}


@cache
def _worker(has_ages, solver):
    def survival(health, hazard, age=0):
        dies = jnp.where(age < 3, hazard * (2 - health), 1.0)
        return jnp.array([1 - dies, dies])

    def next_health(work, recovery):
        return jnp.array([1 - recovery[work], recovery[work]])

    wealth = dense_below(0, 9, 14, 1.5)
    return life(
        4 if has_ages else None,
        transition=ls.MarkovTransition(
            survival if has_ages else lambda health, hazard: survival(health, hazard)
        ),
        states={
            "wealth": wealth,
            "health": ls.DiscreteGrid(labelled(["ill", "well"])),
            "shock": ls.RouwenhorstAR1Process(n_points=3, mu=0.0),
        },
        actions={"work": ls.DiscreteGrid(labelled(["no", "yes"])), "c": even(0, 12, 40)},
        state_transitions={
            "wealth": lambda saved, rate: (1 + rate) * saved,
            "health": ls.MarkovTransition(next_health),
        },
        functions={
            "utility": lambda c, work, health, toil: 3 - 1 / (c + 0.2) - toil * work / (1 + health),
            "saved": lambda wealth, work, shock, c: wealth + 0.4 + work * jnp.exp(shock) - c,
        },
        constraints={"limit": lambda saved: saved >= 0},
        taste_shocks=ls.ExtremeValueTasteShocks(),
        solver=solver,
        dead=ls.Regime(
            transition=None,
            states={"wealth": wealth},
            functions={"utility": lambda wealth, bequest: bequest * jnp.log(wealth + 1)},
        ),
    )


def worker(seed, has_ages, solver=None):
    """Return a model with death, bequests, health and a choice of work, at random parameters."""
    rng = np.random.default_rng(seed)
    usual = {"discount_factor": 0.9, "rate": 0.04, "toil": 0.6, "hazard": 0.08, "bequest": 0.7}
    usual |= {"scale": 0.3, "rho": 0.6, "sigma": 0.25, "recovery": np.array([0.8, 0.6])}
    params = {name: value * rng.uniform(0.9, 1.1) for name, value in usual.items()}
    newborn = {"wealth": [0.3, 1.1], "health": [0, 1], "shock": [0.1, -0.15]}
    return _worker(has_ages, solver or ls.DCEGM()), {
        "params": params,
        "initial_conditions": newborn,
    }


@cache
def diamond():
    """Return people who live for two periods, the second in a terminal regime."""
    grid = dense_below(1e-4, 1, 60)
    young = ls.Regime(
        transition=lambda: 1,
        active=lambda age: age == 0,
        states={"assets": grid},
        actions={"savings": grid},
        state_transitions={"assets": lambda savings: savings},
        functions={
            "consumption": lambda assets, savings, wage: assets - 1e-4 + wage - savings,
            "utility": lambda consumption: jnp.log(consumption),
        },
        constraints={"eats": lambda consumption: consumption > 0},
        solver=ls.EGM(),
    )
    old = ls.Regime(
        transition=None,
        active=lambda age: age == 1,
        states={"assets": grid},
        functions={
            "consumption": lambda assets, gross: gross * assets,
            "utility": lambda consumption: jnp.log(consumption),
        },
    )
    return ls.Model(
        regimes={"young": young, "old": old},
        ages=ls.AgeGrid(start=0, stop=1, step="Y"),
        regime_id_class=labelled(["young", "old"]),
    )


def lagged(steady, path):
    return jnp.append(steady, path[:-1])


def bump(horizon, date, size):
    return size * (np.arange(horizon) == date)
