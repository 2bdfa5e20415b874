"""Seeded random smooth models, and the numbers of each whose derivatives are checked."""

import warnings

import jax.numpy as jnp
import numpy as np
from differences import finite_mean
from small_models import labelled

import lifestage as ls

SOLVERS = {"grid": ls.GridSearch(), "refined": ls.GridSearch(refine=True), "egm": ls.DCEGM()}
MIXTURE = {"n_std": 2.0, "p1": 0.3, "mu1": -0.1, "sigma1": 0.2, "mu2": 0.05, "sigma2": 0.1}
AR1, NORMAL = {"rho": 0.7, "sigma": 0.15, "mu": 0.02}, {"mu": 0.03, "sigma": 0.2}
PROCESSES = [
    (ls.RouwenhorstAR1Process(n_points=3), AR1),
    (ls.NormalIIDProcess(n_points=3, gauss_hermite=True, integrate=True), NORMAL),
    (ls.TauchenAR1Process(n_points=3, gauss_hermite=False), AR1 | {"n_std": 1.5}),
    (
        ls.MultivariateNormalIIDProcess(names=["shock", "mood"], nodes="gauss_hermite", n_points=2),
        {"mu": np.array([0.02, 0.1]), "covariance": np.array([[0.04, 0.01], [0.01, 0.09]])},
    ),
    (ls.UniformIIDProcess(n_points=2), {"start": -0.2, "stop": 0.3}),
    (ls.TauchenNormalMixtureAR1Process(n_points=3), MIXTURE | {"rho": 0.6, "mu": 0.01}),
    (
        ls.LogNormalIIDProcess(n_points=2, gauss_hermite=False),
        {"mu": -2.0, "sigma": 0.4, "n_std": 1.0},
    ),
]


class Cautious(ls.CertaintyEquivalent):
    """The mean less a share of the variance, which needs the whole lottery."""

    param_names = frozenset({"caution"})

    def aggregate(self, values, weights, params):
        mean = (weights * values).sum(axis=-1)
        return mean - params["caution"] * (weights * (values - mean) ** 2).sum(axis=-1)


def smooth_case(seed, solver, *, is_infinite, with_distribution=False):
    """Return a function of the parameters, and a point at which to differentiate it."""
    rng = np.random.default_rng(seed)
    process, arguments = PROCESSES[seed % len(PROCESSES)]
    is_joint = isinstance(process, ls.MultivariateNormalIIDProcess)
    key = "risk" if is_joint else "shock"
    has_tastes = seed % 2 == 0 or with_distribution
    is_linear = has_tastes or solver == "egm" or _is_integrated(process)
    risk = None if is_linear else [Cautious(), ls.PowerMean()][seed // 2 % 2]
    params = {
        "discount_factor": 0.85,
        "aversion": 1.7,
        "rate": 0.04,
        "debt": 0.2,
        "bequest": 0.5,
        "toil": np.array([0.45, 0.3]),
        "recovery": np.array([[0.3, 0.2], [0.9, 0.8]]),
        "hazard": 0.1,
        "alive": {key: arguments},
    }
    params |= {"scale": 0.2} if has_tastes else {}
    params |= dict.fromkeys(risk.param_names, 0.3) if risk else {}
    params = _jittered(params, rng)
    points = 7 * np.linspace(0, 1, 9) ** 1.5 - 0.3
    wealth = ls.IrregSpacedGrid(points=points)

    def utility(c, work, health, mood, aversion, toil):
        return 4 + (c + 0.3) ** (1 - aversion) / (1 - aversion) + work * (mood - toil[health])

    def next_health(health, work, recovery):
        return jnp.array([1 - recovery[health, work], recovery[health, work]])

    def survival(health, hazard, age=0):
        dies = jnp.where(age < 2, hazard * (2 - health), 1.0)
        return jnp.array([1 - dies, dies])

    alive = ls.Regime(
        transition=ls.MarkovTransition(
            (lambda health, hazard: survival(health, hazard)) if is_infinite else survival
        ),
        states={
            "wealth": wealth,
            "health": ls.DiscreteGrid(labelled(["ill", "well"])),
            key: process,
        },
        actions={
            "work": ls.DiscreteGrid(labelled(["no", "yes"])),
            "c": ls.LinSpacedGrid(start=0.0, stop=9, n_points=40),
        },
        state_transitions={
            "wealth": lambda saved, rate: (1 + rate) * saved,
            "health": ls.MarkovTransition(next_health),
        },
        functions={
            "utility": utility,
            "saved": lambda wealth, work, shock, c: wealth + 0.5 + work * jnp.exp(shock) - c,
        }
        | ({} if is_joint else {"mood": lambda: 0.0}),
        constraints={"limit": lambda saved, debt: saved >= -debt},
        taste_shocks=ls.ExtremeValueTasteShocks() if has_tastes else None,
        certainty_equivalent=risk,
        solver=SOLVERS[solver],
    )
    dead = ls.Regime(
        transition=None,
        states={"wealth": wealth},
        functions={"utility": lambda wealth, bequest: 3 + bequest * jnp.log(wealth + 2)},
    )
    model = ls.Model(
        regimes={"alive": alive, "dead": dead},
        ages=ls.InfiniteHorizon(tolerance=1e-13)
        if is_infinite
        else ls.AgeGrid(start=0, stop=3, step="Y"),
        regime_id_class=labelled(["alive", "dead"]),
    )
    states = {"wealth": np.array([-0.25, 0.9, 4.2]), "health": np.array([0, 1, 1])}
    shocks = {"shock": np.array([0.11, 0.13, 0.15])} | ({"mood": 0.1} if is_joint else {})
    starts = {"regime_id": np.zeros(3, int), **states} | ({} if _is_integrated(process) else shocks)

    def numbers(params):
        if is_joint:  # A covariance matrix must stay symmetric.
            own = params["alive"][key]
            symmetric = (own["covariance"] + own["covariance"].T) / 2
            params = params | {"alive": {key: own | {"covariance": symmetric}}}
        if with_distribution:
            with warnings.catch_warnings(action="ignore"):
                found = model.distribution(params=params, initial_conditions=starts)
            parts = [found.mean(name, "alive") for name in ("wealth", "c", "utility", "value")]
            parts += [found.shares("work"), found.mass("alive")]
        else:
            solution = model.solve(params=params)
            parts = [finite_mean(solution[0]["alive"]), solution.value("alive", **states, **shocks)]
            if has_tastes:
                parts.append(solution.choice_probabilities(**states, **shocks))
            if solver == "egm":
                parts.append(solution.policy(**states, **shocks)["c"])
        return jnp.concatenate([jnp.ravel(jnp.asarray(part)) for part in parts])

    return numbers, params


def _is_integrated(process):
    return getattr(process, "integrate", False)


def _jittered(params, rng):
    if isinstance(params, dict):
        return {name: _jittered(value, rng) for name, value in params.items()}
    return params * rng.uniform(0.95, 1.05)
