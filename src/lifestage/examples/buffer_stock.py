"""A buffer-stock consumer, with the defaults of HARK's tests, in units of permanent income.

Permanent income grows by the factor Gψ. So next period's cash is divided by that factor, and
next period's value is multiplied by (Gψ)^(1-γ), which is the regime's `value_scale`.
"""

from dataclasses import make_dataclass
from statistics import NormalDist

import jax.numpy as jnp
import numpy as np

import lifestage as ls
from lifestage.examples import crra
from lifestage.typing import ScalarInt


def equiprobable(sigma, n_nodes=7):
    """Return the means of a log-normal of mean 1 over equally likely ranges."""
    normal = NormalDist()
    cuts = [normal.cdf(normal.inv_cdf(k / n_nodes) - sigma) for k in range(1, n_nodes)]
    return n_nodes * np.diff([0, *cuts, 1])


def numbered(*labels):
    """Return a categorical class with the given labels."""
    return ls.categorical(ordered=True)(make_dataclass("Labels", [(x, ScalarInt) for x in labels]))


PERMANENT = equiprobable(0.1)
TRANSITORY = np.array([0.3, *equiprobable(0.2) * 0.985 / 0.95])


def rise(next_permanent, growth):
    """Return next period's permanent income over this period's."""
    return growth * jnp.asarray(PERMANENT)[next_permanent]


def next_cash(cash, consumption, rise, next_transitory, gross_return):
    """Return savings with interest and income, over next period's permanent income."""
    return gross_return * (cash - consumption) / rise + jnp.asarray(TRANSITORY)[next_transitory]


def build(solver=None, n_points=1500):
    """Return the model, by default solved by EGM."""
    points = 0.3 + 30 * np.linspace(0, 1, n_points) ** 3
    alive = ls.Regime(
        transition=lambda: 0,
        states={
            "permanent": ls.DiscreteGrid(numbered(*(f"p{k}" for k in range(7)))),
            "transitory": ls.DiscreteGrid(numbered("unemployed", *(f"t{k}" for k in range(7)))),
            "cash": ls.IrregSpacedGrid(points=points),
        },
        actions={"consumption": ls.LogSpacedGrid(start=0.1, stop=5, n_points=n_points)},
        state_transitions={
            "cash": next_cash,
            "transitory": ls.MarkovTransition(lambda: jnp.array([0.05, *[0.95 / 7] * 7])),
            "permanent": ls.MarkovTransition(lambda: jnp.full(7, 1 / 7)),
        },
        functions={
            "utility": crra,
            "rise": rise,
            "discount_factor": lambda patience, survival: patience * survival,
        },
        value_scale=lambda rise, risk_aversion: rise ** (1 - risk_aversion),
        constraints={"budget": lambda consumption, cash: consumption <= cash},
        solver=solver or ls.EGM(),
    )
    return ls.Model(
        regimes={"alive": alive},
        ages=ls.InfiniteHorizon(),
        regime_id_class=numbered("alive"),
        description=__doc__,
    )


model = build()

params = {
    "patience": 0.96,
    "survival": 0.98,
    "gross_return": 1.03,
    "growth": 1.01,
    "risk_aversion": 2.0,
}


def initial_conditions(n_subjects):
    """Return consumers who hold one period's income."""
    start = {"regime_id": 0, "permanent": 3, "transitory": 4, "cash": 1.0}
    return {name: np.full(n_subjects, value) for name, value in start.items()}
