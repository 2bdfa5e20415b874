"""Seeded random smooth models, and the answers of each that the release d7b1a2b recorded.

The fixtures are of these very models, so do not change them. To record the answers, run this file
with that release's `src` on PYTHONPATH.
"""

import json
import tempfile
import warnings
from dataclasses import make_dataclass
from pathlib import Path

import jax.numpy as jnp
import numpy as np

import lifestage as ls
from lifestage.examples import crra
from lifestage.typing import ScalarInt

FIXTURES = Path(__file__).parent / "fixtures"
ANSWERS = FIXTURES / "answers.npz"
# To measure the release's error, each cell of a continuous solver's grids is split into this many.
FINER = 32
N_SUBJECTS = 40
OFF = {"log_level": "off"}

CASES = {
    "grid": lambda k: saver(0, ls.GridSearch(), k, works=True),
    "grid-tastes-infinite": lambda k: saver(1, ls.GridSearch(), k, tastes=True, n_ages=None),
    "grid-epstein-zin": lambda k: saver(2, ls.GridSearch(), k, is_recursive=True),
    "refined": lambda k: saver(3, ls.GridSearch(refine=True), k, works=True),
    "refined-infinite": lambda k: saver(4, ls.GridSearch(refine=True), k, n_ages=None),
    "egm": lambda k: saver(5, ls.EGM(), k),
    "egm-infinite": lambda k: saver(6, ls.EGM(), k, n_ages=None),
    "dcegm": lambda k: saver(7, ls.DCEGM(), k, works=True),
    "dcegm-tastes": lambda k: saver(8, ls.DCEGM(), k, tastes=True),
    "dcegm-tastes-infinite": lambda k: saver(9, ls.DCEGM(), k, tastes=True, n_ages=None),
    "negm": lambda k: durables(10, k),
    "file-egm": lambda k: model_file(11, k, 4),
    "file-egm-infinite": lambda k: model_file(12, k, "infinite"),
}


def answers(case, split=1):
    """Return the values, policies, means and panel of a case, on grids that are `split` finer."""
    model, params, regime, states = CASES[case](split)
    is_infinite, wealth = case.endswith("infinite"), next(iter(states))
    solution = model.solve(params=params, **OFF)
    values = solution.to_xarray(regime)["value"].isel({wealth: slice(None, None, split)})
    first = values.isel(age=0) if "age" in values.dims else values
    mesh = np.meshgrid(*(_nodes(first[name]) for name in first.dims), indexing="ij")
    places = {"on": dict(zip(first.dims, map(np.ravel, mesh), strict=True)), "off": states}
    found = {"values": values}
    for place, at in places.items():
        found[f"value {place} the grid"] = solution.value(regime, **at)
        policy = solution.policy(regime, **at)
        found |= {f"{name} {place} the grid": action for name, action in policy.items()}
    if "tastes" in case:
        found["choice probabilities"] = solution.choice_probabilities(regime, **states)

    run = {"params": params, "solution": solution, **OFF}
    run["initial_conditions"] = {**states, "regime_name": [regime] * N_SUBJECTS}
    people = model.distribution(**run)
    # The release's mean of "value" was wrong under taste shocks.
    names = [wealth, *policy, *([] if "tastes" in case else ["value"])]
    found |= {f"mean of {name}": people.mean(name, regime) for name in names}
    panel = model.simulate(**run, seed=1, **({"n_periods": 4} if is_infinite else {}))
    rows = panel.to_dataframe(use_labels=False).query(f"regime_name == '{regime}'")
    found |= {f"panel's {x}": rows[x] for x in ["subject_id", "period", "value", *states, *policy]}
    return {name: np.asarray(array, float) for name, array in found.items()}


def saver(seed, solver, split=1, *, works=False, tastes=False, is_recursive=False, n_ages=4):
    """Return a model of saving, its parameters, its first regime and some states off the grid."""
    rng, works = np.random.default_rng(seed), works or tastes
    aversion, debt, rate = rng.uniform(0.6, 3), rng.choice([0, 0.3]), rng.uniform(0, 0.05)
    felicity = [
        lambda c: crra(c, aversion),
        lambda c: -jnp.exp(-aversion * c / 2),
        lambda c: crra(c, aversion) + jnp.log(c),  # Its slope has no closed inverse.
        lambda c: crra(c + 0.5, aversion),
    ][seed // 2 % 4]
    points = np.linspace(0, 1, 20 * split + 1) ** 1.5
    wealth = ls.IrregSpacedGrid(points=12 * points - 0.35)
    functions = {
        "utility": lambda c, effort, health: felicity(c) * (1 + 0.3 * health) - 0.25 * effort,
        "effort": (lambda work: work) if works else lambda: 1.0,
        "cash": lambda wealth, shock, effort: wealth + 0.8 + 0.8 * effort * jnp.exp(shock),
    }
    if seed % 2:
        functions["c"] = lambda cash, saved: cash - saved
        actions = {"saved": ls.IrregSpacedGrid(points=13 * points - debt)}
        constraints = {"eats": lambda c: c > 0}
    else:
        functions["saved"] = lambda cash, c: cash - c
        actions = {"c": line(0.05, 14, 60)}
        constraints = {"limit": lambda saved: saved >= -debt}
    params = {"discount_factor": rng.uniform(0.85, 0.95)} | ({"scale": 0.1} if tastes else {})
    preferences = {}
    if is_recursive:
        functions["utility"] = lambda c, health: c * (1 + 0.3 * health)
        preferences = {
            "koopmans_aggregator": ls.CESAggregator(),
            "certainty_equivalent": ls.PowerMean(),
        }
        params |= {"risk_aversion": 2 * aversion, "intertemporal_elasticity_of_substitution": 0.6}

    def survival(health, age=0):
        dies = jnp.where(age < (n_ages or 2) - 1, 0.1 - 0.05 * health, 1)
        return jnp.array([1 - dies, dies])

    def next_health(health):
        return 0.5 + jnp.array([-1, 1]) * (0.3 * health - 0.1)

    alive = ls.Regime(
        transition=ls.MarkovTransition(survival if n_ages else lambda health: survival(health)),
        states={
            "wealth": wealth,
            "shock": ls.RouwenhorstAR1Process(n_points=3, rho=0.8, sigma=0.15, mu=0.0),
            "health": ls.DiscreteGrid(labels("ill", "well")),
        },
        actions=actions | ({"work": ls.DiscreteGrid(labels("no", "yes"))} if works else {}),
        state_transitions={
            "wealth": lambda saved: (1 + rate) * saved - 0.003 * saved**2,
            "health": ls.MarkovTransition(next_health),
        },
        functions=functions,
        constraints=constraints,
        taste_shocks=ls.ExtremeValueTasteShocks() if tastes else None,
        solver=solver,
        **preferences,
    )
    dead = ls.Regime(
        transition=None,
        states={"wealth": wealth},
        functions={"utility": lambda wealth: 0.5 * jnp.log(wealth + 2)},
    )
    states = {
        "wealth": rng.uniform(-0.2, 7, N_SUBJECTS),
        "shock": rng.uniform(-0.3, 0.3, N_SUBJECTS),
        "health": rng.integers(2, size=N_SUBJECTS),
    }
    return life(alive, dead, n_ages), params, "alive", states


def durables(seed, split=1):
    """Return the same for a model in which it costs to move the stock of a durable."""
    rng = np.random.default_rng(seed)
    aversion, fee, stocks = rng.uniform(1, 3), rng.uniform(0.1, 0.3), line(0.5, 2.5, 5)
    alive = ls.NestedConsumptionSavingsRegime(
        transition=lambda age: (age >= 2) * 1,
        liquid=ls.LiquidMargin("m", "c", ls.NetOfAdjustmentCost("net", "m", "cost"), "a"),
        outer_continuous=ls.OuterContinuousMargin("d", "buy", "stock", ls.outer_unchanged),
        states={"m": line(0.5, 10, 20 * split + 1), "d": stocks},
        actions={"c": line(0.01, 14, 20), "buy": line(-3, 3, 5)},
        state_transitions={"m": lambda a: 1.02 * a + 1, "d": lambda stock: stock},
        functions={
            "utility": lambda c, stock: crra(c, aversion) + 0.3 * jnp.log(stock),
            "stock": lambda d, buy: d + buy,
            "cost": lambda buy: buy + fee * (buy != 0),
            "a": lambda net, c: net - c,
        },
        solver=ls.NEGM(ls.DCEGM(savings_grid=line(0, 12, 30 * split + 1)), stocks),
    )
    dead = ls.Regime(transition=None, functions={"utility": lambda: 0.0})
    states = {"m": rng.uniform(0.6, 6, N_SUBJECTS), "d": rng.uniform(0.5, 2.5, N_SUBJECTS)}
    return life(alive, dead, 3), {"discount_factor": 0.95}, "alive", states


def model_file(seed, split, horizon, method="EGM"):
    """Return the same for a model file with a persistent shock."""
    rng = np.random.default_rng(seed)

    def grid(low, high):
        return {"grid": {"type": "linspace", "min": low, "max": high, "points": 30 * split + 1}}

    config = {
        "name": "saving",
        "parameters": {"beta": rng.uniform(0.85, 0.95), "crra": rng.uniform(1.5, 3), "R": 1.03},
        "functions": {"utility": {"inputs": ["c"], "expr": "c**(1 - crra) / (1 - crra)"}},
        "shocks": {"z": {"shock_method": "rouwenhorst", "rho": 0.8, "sigma": 0.15, "n_points": 3}},
        "state": {"a": grid(0, 6), "m": grid(0.5, 8)},
        "state_space": {
            "arrival": {"dimensions": ["a", "z"]},
            "decision": {"dimensions": ["m", "z"]},
            "continuation": {"dimensions": ["a", "z"]},
        },
        "substages": {
            "arvl_to_dcsn": {"functions": {"cash": {"expr": "m = R*a + exp(z)"}}},
            "dcsn_to_cntn": {"functions": {"save": {"expr": "a = m - c"}}},
            "cntn_to_dcsn": {"methods": {"optimization": method}},
        },
        "problem": {
            "horizon": horizon,
            "shocks": {"z": {"given": "z"}},
            "controls": {"c": {"min": 0, "max": "m"}},
            "reward": "utility(c)",
            "discount": "beta",
        }
        | ({} if horizon == "infinite" else {"terminal": "5 * utility(1 + a/5)"}),
    }
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "saving.yml")).write_text(json.dumps(config), encoding="utf-8")
        model = ls.load(path)
    states = {"m": rng.uniform(0.6, 5, N_SUBJECTS), "z": rng.uniform(-0.3, 0.3, N_SUBJECTS)}
    return model, {}, "saving", states


def life(alive, dead, n_ages):
    ages = (
        ls.AgeGrid(start=0, stop=n_ages, step="Y")
        if n_ages
        else ls.InfiniteHorizon(tolerance=1e-13)
    )
    regimes = {"alive": alive, "dead": dead}
    return ls.Model(regimes=regimes, ages=ages, regime_id_class=labels(*regimes))


def labels(*names):
    return ls.categorical(ordered=False)(make_dataclass("Labels", [(x, ScalarInt) for x in names]))


def line(start, stop, n_points):
    return ls.LinSpacedGrid(start=start, stop=stop, n_points=n_points)


def _nodes(axis):
    return axis.to_numpy() if axis.dtype.kind == "f" else np.arange(axis.size)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    recorded = {}
    for case in CASES:
        # A continuous solver's answers are kept as one row, above those on the finer grids.
        rows = [answers(case, split) for split in ([1] if "grid" in case else [1, FINER])]
        recorded |= {f"{case}: {name}": np.stack([x[name] for x in rows]) for name in rows[0]}
    np.savez_compressed(ANSWERS, **recorded)
