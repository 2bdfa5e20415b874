"""The households of an Aiyagari economy, at the steady state of Krusell and Smith's.

They face persistent income risk and cannot borrow. The calibration and the grids are those of
the `krusell_smith` notebook of sequence-jacobian.
"""

from math import comb

import jax.numpy as jnp
import numpy as np

import lifestage as ls
from lifestage.typing import ScalarInt


@ls.categorical(ordered=False)
class Status:
    """The one regime."""

    alive: ScalarInt


PERSISTENCE, SPREAD = 0.966, 0.5
# The mean of exp(skill), by which income is divided.
MEAN = np.exp(SPREAD * 6**0.5 * np.linspace(-1, 1, 7)) @ [comb(6, k) / 64 for k in range(7)]


def consumption(assets, skill, savings, interest_rate, wage):
    """Return what is not saved."""
    return (1 + interest_rate) * assets + wage * jnp.exp(skill) / MEAN - savings


assets = ls.IrregSpacedGrid(points=0.25 * (801 ** np.linspace(0, 1, 500) - 1))
skill = ls.RouwenhorstAR1Process(
    n_points=7, rho=PERSISTENCE, sigma=SPREAD * (1 - PERSISTENCE**2) ** 0.5, mu=0.0
)

alive = ls.Regime(
    transition=lambda: Status.alive,
    states={"assets": assets, "skill": skill},
    actions={"savings": assets},
    state_transitions={"assets": lambda savings: savings},
    functions={"utility": lambda consumption: jnp.log(consumption), "consumption": consumption},
    constraints={"eats": lambda consumption: consumption > 0},
    solver=ls.EGM(),
)

model = ls.Model(
    regimes={"alive": alive}, ages=ls.InfiniteHorizon(), regime_id_class=Status, description=__doc__
)

params = {"discount_factor": 0.981952788, "interest_rate": 0.01, "wage": 0.89}


def initial_conditions(n_subjects):
    """Return households of median skill and no assets."""
    start = {"regime_id": Status.alive, "assets": 0.0, "skill": 0.0}
    return {name: np.full(n_subjects, value) for name, value in start.items()}
