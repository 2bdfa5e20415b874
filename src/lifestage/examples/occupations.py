"""Schooling and two occupations (Keane and Wolpin, 1994, data set one).

Each year a person sees four normal shocks, then works in A or B, goes to school or stays home.
The shocks are integrated out, so V has no axis for them.
"""

import jax.numpy as jnp
import numpy as np

import lifestage as ls
from lifestage.typing import ScalarInt


@ls.categorical(ordered=False)
class Status:
    """The regimes."""

    active: ScalarInt
    done: ScalarInt


@ls.categorical(ordered=False)
class Activity:
    """What a person does for a year."""

    a: ScalarInt
    b: ScalarInt
    school: ScalarInt
    home: ScalarInt


@ls.categorical(ordered=False)
class Enrolled:
    """Whether last year was spent at school."""

    no: ScalarInt
    yes: ScalarInt


def utility(activity, schooling, in_a, in_b, enrolled, e_a, e_b, e_school, e_home, tuition):
    """Return the reward of the year."""
    skill_a = 9.21 + 0.038 * schooling + 0.033 * in_a - 0.0005 * in_a**2
    skill_b = 8.48 + 0.07 * schooling + 0.067 * in_b - 0.001 * in_b**2
    skill_b += 0.022 * in_a - 0.0005 * in_a**2
    school = e_school - tuition * (schooling >= 12) - 4000.0 * (enrolled == Enrolled.no)
    wages = [jnp.exp(skill_a) * jnp.exp(e_a), jnp.exp(skill_b) * jnp.exp(e_b)]
    return jnp.array([*wages, school, 17750.0 + e_home])[activity]


def build(n_years=40, n_nodes=512):
    """Return the model, with `n_nodes` Sobol points for the shocks."""
    years = ls.LinSpacedGrid(start=0, stop=n_years, n_points=n_years + 1)
    shocks = ls.MultivariateNormalIIDProcess(
        names=["e_a", "e_b", "e_school", "e_home"], nodes="sobol", n_points=n_nodes, mu=0.0
    )
    active = ls.Regime(
        transition=lambda age: jnp.where(age < n_years, Status.active, Status.done),
        states={
            "enrolled": ls.DiscreteGrid(Enrolled),
            "schooling": ls.LinSpacedGrid(start=10, stop=20, n_points=11),
            "in_a": years,
            "in_b": years,
            "shocks": shocks,
        },
        actions={"activity": ls.DiscreteGrid(Activity)},
        state_transitions={
            "enrolled": lambda activity: activity == Activity.school,
            "schooling": lambda schooling, activity: schooling + (activity == Activity.school),
            "in_a": lambda in_a, activity: in_a + (activity == Activity.a),
            "in_b": lambda in_b, activity: in_b + (activity == Activity.b),
        },
        functions={"utility": utility},
        constraints={
            "open": lambda activity, schooling: (activity != Activity.school) | (schooling < 20)
        },
    )
    return ls.Model(
        regimes={
            "active": active,
            "done": ls.Regime(transition=None, functions={"utility": lambda: 0.0}),
        },
        ages=ls.AgeGrid(start=1, stop=n_years + 1, step="Y"),
        regime_id_class=Status,
        description=__doc__,
    )


model = build()

params = {
    "discount_factor": 0.95,
    "tuition": 0.0,
    "covariance": np.diag([0.2, 0.25, 1500.0, 1500.0]) ** 2,
}


def initial_conditions(n_subjects):
    """Return pupils with ten years of school. Their first shocks are drawn."""
    start = {"enrolled": Enrolled.yes, "schooling": 10.0, "in_a": 0.0, "in_b": 0.0}
    return {x: np.full(n_subjects, y) for x, y in {"regime_id": Status.active, **start}.items()}
