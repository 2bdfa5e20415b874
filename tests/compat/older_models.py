"""Small models as scripts in the older spellings write them."""

from dataclasses import dataclass

import jax.numpy as jnp
import pytest

from lifestage import DiscreteGrid, LinspaceGrid, LogspaceGrid, Model, Regime


@dataclass
class Work:
    no: int = 0
    yes: int = 1


@dataclass
class Health:
    poor: int = 0
    fair: int = 1
    good: int = 2


@dataclass
class Frailty:
    frail: int = 0
    fit: int = 1


WEALTH = LinspaceGrid(start=1, stop=20, n_points=12)
LATER_WEALTH = LogspaceGrid(start=0.5, stop=30, n_points=9)
CONSUMPTION = LinspaceGrid(start=0.5, stop=15, n_points=25)
WHOLE = LinspaceGrid(start=0, stop=4, n_points=5)


def utility(consumption, work, disutility):
    return jnp.log(consumption) - disutility * work


def income(work, wage):
    return work * wage


def next_wealth(wealth, consumption, income, interest_rate):
    return (1 + interest_rate) * (wealth - consumption) + income + 0.5


def borrowing_constraint(consumption, wealth):
    return consumption <= wealth


def retire(next_wealth, bonus):
    return {"wealth": next_wealth + bonus}


FUNCTIONS = {
    "utility": utility,
    "income": income,
    "next_wealth": next_wealth,
    "borrowing_constraint": borrowing_constraint,
}
WORK = Regime(
    name="work",
    active=range(3),
    actions={"consumption": CONSUMPTION, "work": DiscreteGrid(Work)},
    states={"wealth": WEALTH},
    functions=FUNCTIONS,
    regime_transitions={"retirement": retire},
)
RETIREMENT = Regime(
    name="retirement",
    active=range(3, 5),
    actions={"consumption": CONSUMPTION},
    states={"wealth": LATER_WEALTH},
    functions=FUNCTIONS | {"work": lambda: 0},
    regime_transitions={},
)
PARAMS = {
    "beta": 0.9,
    "utility": {"disutility": 0.4},
    "income": {"wage": 3.0},
    "next_wealth": {"interest_rate": 0.05},
    "borrowing_constraint": {},
    "retire": {"bonus": 1.5},
}


def single(n_periods=2, **arguments):
    with pytest.warns(DeprecationWarning, match="deprecated"):
        return Model(n_periods=n_periods, **arguments)


def handover(mapping, *, laws=None, before=None, after=None, reward=lambda x: x):
    """Return a model of two periods, in which only the second has utility."""
    return Model(
        regimes=[
            Regime(
                name="young",
                active=range(1),
                states={"x": WHOLE} if before is None else before,
                functions={"utility": lambda: 0.0, **(laws or {})},
                regime_transitions={"old": mapping},
            ),
            Regime(
                name="old",
                active=range(1, 2),
                states={"x": WHOLE} if after is None else after,
                functions={"utility": reward},
            ),
        ]
    )


def first_values(model, **params):
    return model.solve({"beta": 1.0, **params}, debug_mode=False)[0].tolist()
