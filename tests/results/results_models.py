"""Small models whose answers can be worked out by hand."""

from functools import cache

import jax.numpy as jnp
import numpy as np

import lifestage as ls
from lifestage.typing import ScalarInt


@ls.categorical(ordered=False)
class Id:
    alive: ScalarInt
    dead: ScalarInt


@ls.categorical(ordered=False)
class Stage:
    dead: ScalarInt
    working: ScalarInt
    retired: ScalarInt


@ls.categorical(ordered=True)
class WorkHealth:
    fair: ScalarInt
    good: ScalarInt


@ls.categorical(ordered=True)
class LateHealth:
    poor: ScalarInt
    fair: ScalarInt


@ls.categorical(ordered=False)
class WorkPlace:
    town: ScalarInt
    city: ScalarInt


@ls.categorical(ordered=False)
class LatePlace:
    coast: ScalarInt
    town: ScalarInt


@ls.categorical(ordered=False)
class Job:
    rest: ScalarInt
    work: ScalarInt


def lin(start, stop, n):
    return ls.LinSpacedGrid(start=start, stop=stop, n_points=n)


def life(ages, *, n_subjects=None, **alive):
    """Alive until the last of `ages`, then dead and worth nothing."""
    last_alive = len(ages) - 2
    return ls.Model(
        regimes={
            "alive": ls.Regime(
                transition=lambda period: jnp.where(period >= last_alive, Id.dead, Id.alive),
                **alive,
            ),
            "dead": ls.Regime(transition=None, functions={"utility": lambda: 0.0}),
        },
        ages=ls.AgeGrid(exact_values=ages),
        regime_id_class=Id,
        n_subjects=n_subjects,
    )


@cache
def saver(lowest=0.5):
    """Two periods, u = log(c - need), m' = m - c + 1: c = min(m, (m + 1)/2) if need is 0."""
    return life(
        (20, 21, 22),
        states={"m": lin(0.5, 4, 8)},
        state_transitions={"m": lambda m, c: m - c + 1},
        actions={"c": lin(lowest, 4, round(4 * (4 - lowest)) + 1)},
        constraints={"no_debt": lambda c, m: c <= m},
        functions={"utility": lambda c, need=0.0: jnp.log(c - need)},
    )


SAVER_PARAMS = {"discount_factor": 1.0}


@cache
def career():
    """Work at 60 and 61 unless resting, retire until 62, and leave the wealth from then on."""
    wealth = lin(0, 10, 2)
    working = ls.Regime(
        transition=lambda age, job: jnp.where(
            (job == Job.rest) | (age >= 61), Stage.retired, Stage.working
        ),
        active=lambda age: age < 62,
        states={
            "wealth": wealth,
            "health": ls.DiscreteGrid(WorkHealth),
            "place": ls.DiscreteGrid(WorkPlace),
        },
        state_transitions={
            "wealth": lambda wealth, earnings: wealth + earnings,
            "health": {"working": lambda health: health, "retired": lambda health: health},
            "place": {"working": lambda place: place, "retired": lambda place: 1 - place},
        },
        actions={"job": ls.DiscreteGrid(Job)},
        constraints={"fit": lambda job, health: job <= health},
        functions={
            "utility": lambda earnings, place: earnings + 0.0 * place,
            "earnings": lambda job, wage: wage * job,
        },
    )
    retired = ls.Regime(
        transition=lambda age, health: jnp.where(
            (health == LateHealth.poor) | (age >= 62), Stage.dead, Stage.retired
        ),
        active=lambda age: 60 < age < 63,
        states={
            "wealth": wealth,
            "health": ls.DiscreteGrid(LateHealth),
            "place": ls.DiscreteGrid(LatePlace),
        },
        state_transitions={
            "wealth": ls.fixed_transition("wealth"),
            "health": {"retired": lambda health: health},
            "place": {"retired": lambda place: place},
        },
        functions={"utility": lambda place, wealth: 0.0 * place * wealth},
    )
    dead = ls.Regime(
        transition=None,
        active=lambda age: age > 61,
        states={"wealth": wealth},
        functions={"utility": lambda wealth: wealth},
    )
    return ls.Model(
        regimes={"working": working, "retired": retired, "dead": dead},
        ages=ls.AgeGrid(start=60, stop=63, step="Y"),
        regime_id_class=Stage,
    )


CAREER_PARAMS = {"discount_factor": 0.5, "wage": 2.0}


def career_start():
    """A fit worker, an unfit worker, and someone who enters retired at 62."""
    return {
        "regime_id": np.array([1, 1, 2]),
        "age": np.array([60.0, 60.0, 62.0]),
        "wealth": np.array([4.0, 8.0, 2.0]),
        "health": np.array([1, 0, 1]),
        "place": np.array([1, 0, 0]),
    }


def simulate_career(start=None, **options):
    start = career_start() if start is None else start
    return career().simulate(params=CAREER_PARAMS, initial_conditions=start, **options)
