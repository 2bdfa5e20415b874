"""Estimate the costs of replacing and maintaining bus engines, as Rust (1987) did.

    python -m lifestage.examples.rust FILE

FILE has a row for each bus and month: `period`, `state` (the mileage in bins of 5,000 miles),
`usage` (the bins gained since the month before) and `decision` (1 if the engine is replaced).
"""

import sys
from dataclasses import make_dataclass

import jax.numpy as jnp
import numpy as np

import lifestage as ls


def categories(*labels):
    """Return a class of categories with the given labels."""
    fields = [(label, ls.typing.ScalarInt) for label in labels]
    return ls.categorical(ordered=False)(make_dataclass("Categories", fields))


def utility(state, decision, RC, theta):
    """Return minus the cost of the month."""
    return -jnp.where(decision == 1, RC, 0.001 * theta * state)


def next_state(state, decision, usage_shares):
    """Return the chance of each bin a month on. A new engine starts from zero."""
    reached = jnp.minimum(state * (1 - decision) + jnp.arange(len(usage_shares)), 89)
    return (jnp.arange(90)[:, None] == reached) @ usage_shares


bus = ls.Regime(
    transition=lambda: 0,
    states={"state": ls.DiscreteGrid(categories(*(f"bin_{k}" for k in range(90))))},
    actions={"decision": ls.DiscreteGrid(categories("keep", "replace"))},
    state_transitions={"state": ls.MarkovTransition(next_state)},
    functions={"utility": utility},
    taste_shocks=ls.ExtremeValueTasteShocks(),
)
model = ls.Model(regimes={"bus": bus}, ages=ls.InfiniteHorizon(), regime_id_class=categories("bus"))


def fit(path, discount_factor=0.9999):
    """Estimate the law of the mileage from its shares, and then the costs from the choices."""
    data = ls.read_data(path).query("period != 0")
    shares = np.bincount(data["usage"].astype(int)) / len(data)
    params = {"discount_factor": discount_factor, "scale": 1.0, "usage_shares": shares}
    return ls.estimate(model, params=params, free={"RC": 5.0, "theta": 5.0}, data=data)


if __name__ == "__main__":
    print(fit(sys.argv[1]).summary() if len(sys.argv) == 2 else __doc__)
