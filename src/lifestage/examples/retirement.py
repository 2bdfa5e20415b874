"""Saving and retirement (Iskhakov, Jørgensen, Rust and Schjerning, 2017).

A worker consumes, and works or retires for good. The wage arrives a period after the work.
Consumption jumps wherever the planned age of retirement changes.
"""

import jax.numpy as jnp
import numpy as np

import lifestage as ls
from lifestage.examples import crra
from lifestage.typing import ScalarInt


@ls.categorical(ordered=False)
class Status:
    """The regimes."""

    working: ScalarInt
    retired: ScalarInt
    dead: ScalarInt


@ls.categorical(ordered=False)
class Work:
    """Whether to go on working."""

    no: ScalarInt
    yes: ScalarInt


def utility(consumption, work, risk_aversion, disutility):
    """Return the utility of a worker."""
    return crra(consumption, risk_aversion) - disutility * work


def next_cash(cash, consumption, work, next_luck, gross_return, wage):
    """Return savings with interest, and the wage of this period's work."""
    return gross_return * (cash - consumption) + wage * next_luck * work


def build(solver=None, n_periods=20, n_points=2500, n_wages=1, taste_shocks=False, n_actions=1000):
    """Return the model, by default solved by DCEGM. Wages are risky if `n_wages` is above 1."""
    cash = ls.LogSpacedGrid(start=1, stop=700, n_points=n_points)
    luck = ls.LogNormalIIDProcess(n_points=n_wages, gauss_hermite=True, mu=0.0, integrate=True)
    retired = ls.Regime(
        transition=lambda age: jnp.where(age < n_periods, Status.retired, Status.dead),
        states={"cash": cash},
        actions={"consumption": ls.LogSpacedGrid(start=0.01, stop=700, n_points=n_actions)},
        state_transitions={
            "cash": lambda cash, consumption, gross_return: gross_return * (cash - consumption)
        },
        functions={"utility": crra},
        constraints={"budget": lambda consumption, cash: consumption < cash},
        solver=solver or ls.DCEGM(),
    )
    working = retired.replace(
        transition=lambda age, work: jnp.where(age < n_periods, 1 - work, Status.dead),
        states={"cash": cash, "luck": luck},
        actions={**retired.actions, "work": ls.DiscreteGrid(Work)},
        state_transitions={"cash": next_cash},
        functions={"utility": utility},
        taste_shocks=ls.ExtremeValueTasteShocks() if taste_shocks else None,
    )
    dead = ls.Regime(transition=None, functions={"utility": lambda: 0.0})
    return ls.Model(
        regimes={"working": working, "retired": retired, "dead": dead},
        ages=ls.AgeGrid(start=1, stop=n_periods + 1, step="Y"),
        regime_id_class=Status,
        description=__doc__,
    )


model = build()

params = {
    "discount_factor": 0.98,
    "gross_return": 1.0,
    "wage": 20.0,
    "disutility": 1.0,
    "risk_aversion": 1.0,
    "sigma": 0.0,
}


def initial_conditions(n_subjects):
    """Return workers with cash from 5 to 300."""
    return {"regime_id": np.zeros(n_subjects, int), "cash": np.linspace(5, 300, n_subjects)}
