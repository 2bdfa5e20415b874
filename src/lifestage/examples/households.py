"""The households of an Aiyagari economy, at the steady state of Krusell and Smith's.

They face persistent income risk and cannot borrow. `build(n_skills=7)` has the calibration and the
grids of the `krusell_smith` notebook of sequence-jacobian. `model` has more nodes of skill, since
seven leave mean assets 2% from their limit.
"""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np

import lifestage as ls
from lifestage.typing import ScalarInt


@ls.categorical(ordered=False)
class Status:
    """The one regime."""

    alive: ScalarInt


PERSISTENCE, SPREAD = 0.966, 0.5
N_SKILLS = 15


def mean_skill(n_skills):
    """Return the mean of exp(skill) on so many nodes, by which income is divided."""
    steps = n_skills - 1
    return np.cosh(SPREAD / steps**0.5) ** steps


MEAN = mean_skill(N_SKILLS)


def consumption(assets, skill, savings, interest_rate, wage, mean=MEAN):
    """Return what is not saved."""
    return (1 + interest_rate) * assets + wage * jnp.exp(skill) / mean - savings


assets = ls.IrregSpacedGrid(points=0.25 * (801 ** np.linspace(0, 1, 500) - 1))
skill = ls.RouwenhorstAR1Process(
    n_points=N_SKILLS, rho=PERSISTENCE, sigma=SPREAD * (1 - PERSISTENCE**2) ** 0.5, mu=0.0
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


def build(n_skills=N_SKILLS):
    """Return the model with so many nodes of skill."""
    states = {"assets": assets, "skill": replace(skill, n_points=n_skills)}
    return ls.Model(
        regimes={"alive": alive.replace(states=states)},
        ages=ls.InfiniteHorizon(),
        regime_id_class=Status,
        fixed_params={"mean": mean_skill(n_skills)},
        description=__doc__,
    )


model = build()

params = {"discount_factor": 0.981952788, "interest_rate": 0.01, "wage": 0.89}


def initial_conditions(n_subjects):
    """Return households of median skill and no assets."""
    start = {"regime_id": Status.alive, "assets": 0.0, "skill": 0.0}
    return {name: np.full(n_subjects, value) for name, value in start.items()}
