"""Cake eating: spend a stock that earns interest, over a number of years or for ever.

Consumption is a known share of the cake, whatever its size.
"""

import jax.numpy as jnp
import numpy as np

import lifestage as ls
from lifestage.examples import crra
from lifestage.typing import ScalarInt


@ls.categorical(ordered=False)
class Status:
    """The regimes."""

    eating: ScalarInt
    done: ScalarInt


def build(solver=None, n_years=40, n_points=100):
    """Return the model, by default solved by EGM. With `n_years=None` the horizon is infinite."""
    grid = ls.LogSpacedGrid(start=0.01, stop=20, n_points=n_points)
    eating = ls.Regime(
        transition=(lambda age: jnp.where(age < n_years, 0, 1)) if n_years else lambda: 0,
        states={"cake": grid},
        actions={"consumption": ls.LogSpacedGrid(start=1e-4, stop=20, n_points=2 * n_points)},
        state_transitions={
            "cake": lambda cake, consumption, gross_return: gross_return * (cake - consumption)
        },
        functions={"utility": crra},
        constraints={"budget": lambda consumption, cake: consumption < cake},
        solver=solver or ls.EGM(),
    )
    return ls.Model(
        regimes={
            "eating": eating,
            "done": ls.Regime(transition=None, functions={"utility": lambda: 0.0}),
        },
        ages=ls.AgeGrid(start=1, stop=n_years + 1, step="Y") if n_years else ls.InfiniteHorizon(),
        regime_id_class=Status,
        description=__doc__,
    )


model = build()

params = {"discount_factor": 0.96, "gross_return": 1.03, "risk_aversion": 2.0}


def initial_conditions(n_subjects):
    """Return eaters with cakes from 1 to 10."""
    return {"regime_id": np.zeros(n_subjects, int), "cake": np.linspace(1, 10, n_subjects)}
