"""When to replace a bus engine (Rust, 1987), at the estimates for bus group 4.

Mileage is counted in 90 bins of 5,000 miles. Both choices carry extreme-value taste shocks.
"""

import jax.numpy as jnp
import numpy as np

import lifestage as ls
from lifestage.typing import ScalarInt


@ls.categorical(ordered=False)
class Status:
    """The one regime."""

    running: ScalarInt


@ls.categorical(ordered=False)
class Decision:
    """What happens to the engine this month."""

    keep: ScalarInt
    replace: ScalarInt


@ls.categorical(ordered=True)
class Usage:
    """How many bins a bus moves on in a month."""

    none: ScalarInt
    one: ScalarInt
    two: ScalarInt


def utility(mileage, decision, replacement_cost, maintenance_cost):
    """Return minus the cost of the month."""
    return -jnp.where(
        decision == Decision.keep, 0.001 * maintenance_cost * mileage, replacement_cost
    )


def next_mileage(mileage, decision, next_usage):
    """Return the mileage a month on. A new engine starts from zero."""
    return jnp.minimum(jnp.where(decision == Decision.keep, mileage, 0) + next_usage, 89)


running = ls.Regime(
    transition=lambda: Status.running,
    states={
        "usage": ls.DiscreteGrid(Usage),
        "mileage": ls.LinSpacedGrid(start=0, stop=89, n_points=90),
    },
    actions={"decision": ls.DiscreteGrid(Decision)},
    state_transitions={
        "usage": ls.MarkovTransition(lambda usage_shares: usage_shares),
        "mileage": next_mileage,
    },
    functions={"utility": utility},
    taste_shocks=ls.ExtremeValueTasteShocks(),
)

model = ls.Model(
    regimes={"running": running},
    ages=ls.InfiniteHorizon(),
    regime_id_class=Status,
    description=__doc__,
)

params = {
    "discount_factor": 0.9999,
    "replacement_cost": 10.0750,
    "maintenance_cost": 2.2930,
    "usage_shares": np.array([1682, 2555, 55]) / 4292,
    "scale": 1.0,
}


def initial_conditions(n_subjects):
    """Return buses with new engines."""
    start = {"regime_id": Status.running, "usage": Usage.none, "mileage": 0.0}
    return {name: np.full(n_subjects, value) for name, value in start.items()}
