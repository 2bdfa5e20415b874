"""A model small enough to solve by hand."""

import jax.numpy as jnp
import numpy as np

import lifestage as ls
from lifestage.typing import ScalarInt


@ls.categorical(ordered=False)
class Status:
    alive: ScalarInt
    dead: ScalarInt


@ls.categorical(ordered=False)
class Job:
    rest: ScalarInt
    work: ScalarInt


@ls.categorical(ordered=False)
class Skill:
    low: ScalarInt
    high: ScalarInt


def earner(**options):
    """Utility is `job * (pay - cost)`, with a pay of `x` or `2 x`. Nothing moves, over 3 years."""
    alive = ls.Regime(
        states={
            "x": ls.LinSpacedGrid(start=0, stop=4, n_points=5),
            "skill": ls.DiscreteGrid(Skill),
        },
        actions={"job": ls.DiscreteGrid(Job)},
        functions={
            "pay": lambda x, skill: x * (1 + skill),
            "income": lambda job, pay: job * pay,
            "utility": lambda job, income, cost: income - job * cost,
        },
        state_transitions={"x": lambda x: x, "skill": lambda skill: skill},
        transition=lambda age: jnp.where(age < 22, Status.alive, Status.dead),
        **options,
    )
    return ls.Model(
        regimes={
            "alive": alive,
            "dead": ls.Regime(transition=None, functions={"utility": lambda: 0.0}),
        },
        ages=ls.AgeGrid(start=20, stop=23, step="Y"),
        regime_id_class=Status,
    )


PARAMS = {"discount_factor": 0.5, "cost": 2.5}
PEOPLE = {
    "regime_id": np.zeros(5, int),
    "x": np.array([0.0, 1, 2, 3, 4]),
    "skill": np.array([0, 0, 1, 1, 1]),
}
