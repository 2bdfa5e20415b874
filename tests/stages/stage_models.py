"""Small models for the tests of solving, as dicts, with answers from plain NumPy."""

import json
from copy import deepcopy
from pathlib import Path

import numpy as np

import lifestage
from lifestage.stages import Stage

EXAMPLES = Path(lifestage.__file__).parent / "examples"


def grid(low, high, points):
    return {"grid": {"type": "linspace", "min": low, "max": high, "points": points}}


def perches(arrival, decision, continuation):
    names = {"arrival": arrival, "decision": decision, "continuation": continuation}
    return {perch: {"dimensions": states.split()} for perch, states in names.items()}


def changed(config, **blocks):
    """Return a copy in which each block has the given entries. None removes a block or an entry."""
    config = deepcopy(config)
    for name, entries in blocks.items():
        merged = {**config.pop(name, {}), **(entries or {})}
        if entries is not None:
            config[name] = {key: value for key, value in merged.items() if value is not None}
    return config


def by(config, method, **keys):
    mover = {"methods": {"optimization": {"method": method, **keys}}}
    return changed(config, substages={"cntn_to_dcsn": mover})


def loaded(folder, config, **options):
    path = folder / "model.yml"
    path.write_text(json.dumps(config), encoding="utf-8")
    return lifestage.load(path, **options)


def solved(config, **options):
    stage = Stage(config=config, **options)
    stage.solve_backward()
    return stage


# The complete flat model of the dialect's specification.
BUFFER = {
    "parameters": {"beta": 0.95, "crra": 2.0, "R": 1.02},
    "functions": {"utility": {"inputs": ["c"], "expr": "c**(1-crra)/(1-crra)"}},
    "shocks": {"y": {"shock_method": "discrete", "values": [0.7, 1.3], "probs": [0.5, 0.5]}},
    "state": {"a": grid(0, 10, 500), "m": grid(0.5, 12, 500)},
    "state_space": perches("a", "m", "a"),
    "substages": {
        "arvl_to_dcsn": {"functions": {"cash": {"expr": "R*a + y"}}},
        "dcsn_to_cntn": {"functions": {"save": {"expr": "m - c"}}},
        "cntn_to_dcsn": {"methods": {"optimization": "EGM"}},
    },
    "problem": {
        "horizon": "infinite",
        "controls": {"c": {"min": 0, "max": "m"}},
        "reward": "utility(c)",
        "discount": "beta",
    },
}
BUFFER_M = np.array([0.7, 1.0, 2.0, 4.0])
BUFFER_C = [0.7, 0.900742, 1.102571, 1.295406]
BUFFER_V = [-21.084613, -20.632125, -19.658693, -18.277852]

CAKE = {
    "parameters": {"beta": 0.9, "R": 1.05},
    "functions": {"utility": {"inputs": ["c"], "expr": "log(c)"}},
    "state": {"w": grid(0.05, 8, 400)},
    "state_space": perches("w", "w", "w"),
    "substages": {"dcsn_to_cntn": {"functions": {"left": {"expr": "R*(w - c)"}}}},
    "problem": {
        "horizon": 3,
        "controls": {"c": {"min": 0, "max": "w - 0.05/R"}},
        "reward": "utility(c)",
        "discount": "beta",
        "terminal": "log(w)",
        "initial": {"w": 6},
    },
}


def cake(w, n, beta=0.9, gross=1.05):
    """Return consumption and the value with `n` periods left, and then log(w)."""
    first, value = w / sum(beta**k for k in range(n + 1)), 0.0
    for k in range(n + 1):
        value += beta**k * np.log(first * (beta * gross) ** k)
    return first, value


# A machine's wear, on whole numbers, with a choice to replace it.
MACHINE = {
    "parameters": {"beta": 0.9, "price": 3.0},
    "shocks": {"jump": {"shock_method": "discrete", "values": [0, 1], "probs": [0.4, 0.6]}},
    "state": {"x": {"grid": {"type": "int_range", "start": 0, "stop": 5}}},
    "state_space": perches("x", "x", "x"),
    "problem": {
        "horizon": "infinite",
        "arrival": {"x": "min(x + jump, 5)"},
        "controls": {"new": {"values": [0, 1]}},
        "transition": {"x": "0 if new == 1 else x"},
        "reward": "-price if new == 1 else -0.5*x",
        "discount": "beta",
    },
}


def machine(n_iterations, damping=0.0, price=3.0):
    """Return the decision values after some iterations from zero."""
    x, arrival, decision = np.arange(6), np.zeros(6), np.zeros(6)
    for _ in range(n_iterations):
        new = np.maximum(-0.5 * x + 0.9 * arrival, -price + 0.9 * arrival[0])
        decision = damping * decision + (1 - damping) * new
        mean = 0.4 * new + 0.6 * new[np.minimum(x + 1, 5)]
        arrival = damping * arrival + (1 - damping) * mean
    return decision
