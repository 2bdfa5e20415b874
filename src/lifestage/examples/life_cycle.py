"""Work, saving and retirement over a life of uncertain length.

A worker with a risky wage chooses how much to save and, from 60, whether to retire for good on
a flat pension. Money is counted in typical yearly wages at 25. The numbers are illustrative.
"""

import jax.numpy as jnp
import numpy as np

import lifestage as ls
from lifestage.typing import ScalarInt

FIRST_AGE, PENSION_AGE, LAST_AGE = 25, 60, 95


@ls.categorical(ordered=False)
class Status:
    """The regimes."""

    working: ScalarInt
    retired: ScalarInt
    dead: ScalarInt


@ls.categorical(ordered=False)
class Job:
    """A worker's choice at the start of the year."""

    work: ScalarInt
    retire: ScalarInt


def income(job, productivity, age, pension):
    """Return the wage, which peaks at 50, or the pension."""
    years = age - FIRST_AGE
    wage = jnp.exp(productivity + 0.03 * years - 0.0006 * years**2)
    return jnp.where(job == Job.work, wage, pension)


def consumption(wealth, income, saving, interest_rate):
    """Return what is left after saving."""
    return (1 + interest_rate) * wealth + income - saving


def utility_retired(consumption):
    """Return the utility of consumption, with a relative risk aversion of two."""
    return -1 / consumption


def utility_working(consumption, job, age, work_cost):
    """Subtract a cost of work that grows with age."""
    effort = work_cost * jnp.exp(0.05 * (age - PENSION_AGE))
    return utility_retired(consumption) - effort * (job == Job.work)


def survival(age):
    """Return the chance of living another year, by a Gompertz law."""
    return jnp.where(age + 1 < LAST_AGE, 1 - 0.0005 * jnp.exp(0.085 * (age - FIRST_AGE)), 0.0)


def status_after_work(job, survival):
    """Return the probabilities of working, being retired and being dead next year."""
    return jnp.array([survival * (job == Job.work), survival * (job == Job.retire), 1 - survival])


# Points crowd near zero, where the value function bends most. At the top, even the best paid
# would rather spend than save more.
assets = ls.IrregSpacedGrid(points=90 * np.linspace(0, 1, 300) ** 2)

retired = ls.Regime(
    transition={
        "retired": ls.MarkovTransition(lambda survival: survival),
        "dead": ls.MarkovTransition(lambda survival: 1 - survival),
    },
    states={"wealth": assets},
    actions={"saving": assets},
    state_transitions={"wealth": lambda saving: saving},
    functions={
        "utility": utility_retired,
        "income": lambda pension: pension,
        "consumption": consumption,
        "survival": survival,
    },
    constraints={
        "eats": lambda consumption: consumption > 0,
        "no_debt": lambda saving: saving >= 0,
    },
)
working = retired.replace(
    transition=ls.MarkovTransition(status_after_work),
    states={"wealth": assets, "productivity": ls.RouwenhorstAR1Process(n_points=7, mu=0.0)},
    actions={"job": ls.DiscreteGrid(Job), "saving": assets},
    functions={**retired.functions, "utility": utility_working, "income": income},
    constraints={
        **retired.constraints,
        "old_enough": lambda job, age: (job == Job.work) | (age >= PENSION_AGE),
    },
)
dead = ls.Regime(transition=None, functions={"utility": lambda: 0.0})

model = ls.Model(
    regimes={"working": working, "retired": retired, "dead": dead},
    ages=ls.AgeGrid(start=FIRST_AGE, stop=LAST_AGE, step="Y"),
    regime_id_class=Status,
    description=__doc__,
)

params = {
    "discount_factor": 0.95,
    "interest_rate": 0.02,
    "pension": 0.5,
    "work_cost": 0.4,
    "working": {"productivity": {"rho": 0.95, "sigma": 0.12}},
}


def initial_conditions(n_subjects):
    """Return young workers of typical productivity, with up to a year's wage in wealth."""
    return {
        "regime_id": np.full(n_subjects, Status.working),
        "age": np.full(n_subjects, FIRST_AGE),
        "wealth": np.linspace(0, 1, n_subjects),
        "productivity": np.zeros(n_subjects),
    }
