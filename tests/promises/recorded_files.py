"""The calls by which the release d7b1a2b wrote the files in `fixtures/files.zip`.

To write them again, run this file with that release's `src` on PYTHONPATH.
"""

import shutil
import tempfile
import warnings
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
from recorded_models import CASES, FIXTURES, N_SUBJECTS, OFF, labels, life, line

import lifestage as ls

FILES = FIXTURES / "files.zip"
CHECKPOINTS = ["grid", "grid-epstein-zin", "refined", "egm", "dcegm-tastes", "negm", "file-egm"]
SAVED = ["grid", "dcegm-tastes", "file-egm-infinite"]
LOGS = ["likelihood", "nelder-mead", "multistart", "moments", "simulated"]


def spender(solver, n_points, bonus=lambda age, m: 0.0):
    """Return a model and its parameters. Unless it is for EGM, it has Epstein-Zin preferences."""
    params, rules, utility = (
        {"discount_factor": 0.95},
        {},
        lambda c, age: jnp.log(c) + bonus(age, 0),
    )
    if not isinstance(solver, ls.EGM):
        params |= {"risk_aversion": 3.0, "intertemporal_elasticity_of_substitution": 0.6}
        rules = {"koopmans_aggregator": ls.CESAggregator(), "certainty_equivalent": ls.PowerMean()}
        utility = lambda c, age, m: c + bonus(age, m)  # noqa: E731
    alive = ls.Regime(
        transition=lambda age: (age >= 4) * 1,
        states={"m": line(0.5, 8, n_points)},
        actions={"c": line(0.1, 8, 12)},
        state_transitions={"m": lambda m, c: m - c + 1},
        functions={"utility": utility},
        constraints={"budget": lambda c, m: c <= m},
        solver=solver,
        **rules,
    )
    return life(alive, ls.Regime(transition=None, functions={"utility": lambda: 1.0}), 5), params


def simulated(case, **options):
    model, params, regime, states = CASES[case](1)
    starts = {**states, "regime_name": [regime] * N_SUBJECTS}
    options |= {"n_periods": 3} if case.endswith("infinite") else {}
    return model.simulate(params=params, initial_conditions=starts, seed=1, **options)


def estimated(case, bought=30, **options):
    """Fit a logit to its choices, or a saver to moments."""
    if case in ("moments", "simulated"):
        model, params = spender(ls.EGM(), 12)
        starts = {"m": np.linspace(1, 7, 20), "regime_name": ["alive"] * 20}
        moments = {"moments": {"c": pd.Series({0: 1.8, 2: 1.6})}}
        if case == "simulated":
            moments = {"moments": _mean_consumption, "targets": [1.8, 1.6]}
        free = {"discount_factor": (0.5, 1.2)}
        return ls.estimate(model, params, free, initial_conditions=starts, **moments, **options)
    alive = ls.Regime(
        transition=lambda age: (age >= 1) * 1,
        actions={"buy": ls.DiscreteGrid(labels("no", "yes"))},
        functions={"utility": lambda buy, age, level, trend: buy * (level + trend * age)},
        taste_shocks=ls.ExtremeValueTasteShocks(),
    )
    model = life(alive, ls.Regime(transition=None, functions={"utility": lambda: 0.0}), 2)
    rows = np.arange(200)
    buy = rows // 2 < np.where(rows % 2, 60, bought)
    data = pd.DataFrame({"subject_id": rows // 2, "age": rows % 2, "buy": buy * 1})
    params = {"discount_factor": 0.9, "scale": 1.0, "level": 2.0, "trend": 0.0}
    options |= {"algorithm": "scipy_neldermead"} if case == "nelder-mead" else {}
    options |= {"multistart": 2} if case == "multistart" else {}
    free = {"level": (-9, 9), "trend": (-9, 9)}
    return ls.estimate(model, params, free, data, derivatives=False, **options)


def _mean_consumption(panel):
    return panel[panel.age.isin([0, 2])].groupby("age").c.mean().to_numpy()


def _record(folder):
    for case in CHECKPOINTS:
        model, params, *_ = CASES[case](1)
        model.solve(params=params, checkpoint_dir=folder / "checkpoints" / case, **OFF)
    for name, solver, n_points in [("long", ls.GridSearch(), 1500), ("smooth", ls.EGM(), 100)]:
        model, params = spender(solver, n_points)
        model.solve(params=params, checkpoint_dir=folder / "checkpoints" / name, **OFF)
    for case in SAVED:
        (own := folder / "saved" / case).mkdir(parents=True)
        model, params, *_ = CASES[case](1)
        model.solve(params=params, log_level="debug", log_path=own).save(own / "solution.h5")
        simulated(case, log_level="debug", log_path=own).save(own / "result")
    for case in LOGS:
        estimated(case, log_path=folder / "logs" / f"{case}.jsonl")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as name:
        _record(Path(name))
        shutil.make_archive(str(FILES.with_suffix("")), "zip", name)
