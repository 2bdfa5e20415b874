"""Small models with known parameters, and seeded samples from them."""

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import lifestage as ls
from lifestage.examples import occupations
from lifestage.examples.occupations import Activity, Status
from lifestage.typing import ScalarInt


@ls.categorical(ordered=False)
class Answer:
    no: ScalarInt
    yes: ScalarInt


def life(n_years, **active):
    return ls.Model(
        regimes={
            "active": ls.Regime(transition=lambda age: 1 * (age >= n_years - 1), **active),
            "done": ls.Regime(transition=None, functions={"utility": lambda: 0.0}),
        },
        ages=ls.AgeGrid(start=0, stop=n_years, step="Y"),
        regime_id_class=Status,
    )


def panel(model, params, start, seed, targets=None):
    start = {"regime_id": np.zeros(len(next(iter(start.values())))), **start}
    rows = model.simulate(params=params, initial_conditions=start, seed=seed).to_dataframe(targets)
    return rows[rows.regime_name == "active"].drop(columns=["value", "period"])


# Work adds to skill, which pays. Keen people mind work less.
YEARS = 7
WORKERS = life(
    YEARS,
    states={
        "keen": ls.DiscreteGrid(Answer),
        "skill": ls.LinSpacedGrid(start=0, stop=19, n_points=20),
    },
    actions={"work": ls.DiscreteGrid(Answer)},
    state_transitions={
        "keen": ls.fixed_transition("keen"),
        "skill": lambda skill, work: jnp.minimum(skill + work, 19),
    },
    functions={
        "utility": lambda work, skill, keen, age, pay, cost, zeal, trend: (
            work * (pay * skill - cost + zeal * keen - trend * age)
        )
    },
    taste_shocks=ls.ExtremeValueTasteShocks(),
)
TRUTH = {"discount_factor": 0.9, "scale": 1.0, "pay": 0.15, "cost": 2.0, "zeal": 2.5, "trend": 0.0}
KEEN = 0.4


def with_latent_types(seed, n_subjects=1000):
    """Return whole lives, without the type."""
    rng = np.random.default_rng(seed)
    start = {"keen": rng.random(n_subjects) < KEEN, "skill": rng.integers(6, size=n_subjects)}
    return panel(WORKERS, TRUTH, start, seed).drop(columns="keen")


def short_cohorts(seed, n_subjects=600, **changes):
    """Return three cohorts that are seen for three years. Most of their spread in skill lasts."""
    rng = np.random.default_rng(seed)
    entry = 2 * rng.integers(3, size=n_subjects)
    start = {"keen": 0 * entry, "skill": entry + rng.integers(12, size=n_subjects), "age": entry}
    rows = panel(WORKERS, TRUTH | changes, start, seed)
    return rows[rows.age < entry[rows.subject_id] + 3]


def profiles(rows):
    """Return mean skill and work by age, in plain NumPy since a benchmark calls it so often."""
    age = rows["age"].to_numpy(int)
    totals = (rows["skill"].to_numpy(), rows["work"].array.codes)
    return np.concatenate([np.bincount(age, x) / np.bincount(age) for x in totals])


# Keane and Wolpin's (1994) first data set. The constants are those of the log wages.
CAREER = {
    "discount_factor": 0.95,
    "constants": np.array([9.21, 8.48]),
    "to_schooling": np.array([0.038, 0.07]),
    "to_experience": np.array([0.033, 0.067]),
    "school": 0.0,
    "home": 17750.0,
    "spread": np.array([0.2, 0.25, 1500.0, 1500.0]),
    "measurements": {"error": 0.1},
}


def careers(n_years=40, n_nodes=512):
    """Return that model with its coefficients as parameters, and standard normal shocks."""

    def log_wage(
        activity, schooling, in_a, in_b, e_a, e_b, constants, to_schooling, to_experience, spread
    ):
        own = jnp.array([in_a, in_b])
        skill = constants + to_schooling * schooling + to_experience * own
        skill += jnp.array([0, 0.022 * in_a - 0.0005 * in_a**2]) - jnp.array([5e-4, 1e-3]) * own**2
        return jnp.where(
            activity == Activity.a, skill[0] + spread[0] * e_a, skill[1] + spread[1] * e_b
        )

    def utility(activity, log_wage, enrolled, e_school, e_home, school, home, spread):
        school += spread[2] * e_school - 4000.0 * (enrolled == Answer.no)
        other = jnp.where(activity == Activity.school, school, home + spread[3] * e_home)
        return jnp.where(activity <= Activity.b, jnp.exp(log_wage), other)

    years = ls.LinSpacedGrid(start=0, stop=n_years, n_points=n_years + 1)
    shipped = occupations.model.user_regimes["active"]
    names = ["e_a", "e_b", "e_school", "e_home"]
    return life(
        n_years,
        states={
            "enrolled": ls.DiscreteGrid(Answer),
            "schooling": ls.LinSpacedGrid(start=10, stop=20, n_points=11),
            "in_a": years,
            "in_b": years,
            "shocks": ls.MultivariateNormalIIDProcess(
                names=names, nodes="sobol", n_points=n_nodes, mu=0.0, covariance=np.eye(4)
            ),
        },
        actions=shipped.actions,
        state_transitions=shipped.state_transitions,
        functions={"utility": utility, "log_wage": log_wage},
        constraints=shipped.constraints,
    )


def wage_density(observed, log_wage, error):
    return norm.logpdf(jnp.log(observed), log_wage, error)


def with_wages(model, seed, n_subjects):
    """Return careers without their shocks, and with noisy wages of those who work."""
    start = {"enrolled": 1, "schooling": 10.0, "in_a": 0.0, "in_b": 0.0}
    start = {name: np.full(n_subjects, x) for name, x in start.items()}
    rows = panel(model, CAREER, start, seed, ["log_wage"])
    noise = np.random.default_rng(seed).normal(0, CAREER["measurements"]["error"], len(rows))
    wage = np.exp(rows.log_wage + noise).where(rows.activity.isin(["a", "b"]))
    return rows[["subject_id", "age", *start, "activity"]].assign(wage=wage)
