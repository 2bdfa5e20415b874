"""Stochastic growth with log utility and full depreciation (Brock and Mirman, 1972).

The solution is known: the share `alpha * discount_factor` of output is saved.
"""

import jax.numpy as jnp
import numpy as np

import lifestage as ls
from lifestage.typing import ScalarInt


@ls.categorical(ordered=False)
class Status:
    """The one regime."""

    producing: ScalarInt


def consumption(capital, productivity, investment, alpha):
    """Return the output that is not invested. Productivity is in logarithms."""
    return jnp.exp(productivity) * capital**alpha - investment


capital = ls.LinSpacedGrid(start=0.05, stop=0.5, n_points=500)

producing = ls.Regime(
    transition=lambda: Status.producing,
    states={"capital": capital, "productivity": ls.RouwenhorstAR1Process(n_points=7, mu=0.0)},
    actions={"investment": capital},
    state_transitions={"capital": lambda investment: investment},
    functions={"utility": lambda consumption: jnp.log(consumption), "consumption": consumption},
    constraints={"eats": lambda consumption: consumption > 0},
)


def build(solver=None, method=None):
    """Return the model, solved by grid search unless another solver is given."""
    return ls.Model(
        regimes={"producing": producing.replace(solver=solver or ls.GridSearch())},
        ages=ls.InfiniteHorizon(method=method),
        regime_id_class=Status,
        description=__doc__,
    )


model = build()

params = {
    "discount_factor": 0.96,
    "alpha": 0.36,
    "producing": {"productivity": {"rho": 0.9, "sigma": 0.02}},
}


def initial_conditions(n_subjects):
    """Return economies of typical productivity, from poor to rich."""
    return {
        "regime_id": np.full(n_subjects, Status.producing),
        "capital": np.linspace(0.05, 0.5, n_subjects),
        "productivity": np.zeros(n_subjects),
    }
