"""lifestage's API, except that each regime gets ten times the action points.

`workloads/measure.py --api more_actions` uses it to show that memory does not follow the actions.
"""

import sys

import numpy as np

import lifestage

FACTOR = 10

sys.modules[f"{__name__}.typing"] = lifestage.typing


def __getattr__(name):
    return getattr(lifestage, name)


def Regime(**arguments):
    actions = dict(arguments.get("actions", {}))
    continuous = [name for name, grid in actions.items() if hasattr(grid, "n_points")]
    if continuous:
        actions[continuous[0]] = _finer(actions[continuous[0]])
    elif actions:
        actions["intensity"] = lifestage.LinSpacedGrid(start=0.5, stop=1.5, n_points=FACTOR)
        arguments["functions"] = {**arguments["functions"], "H": _with_intensity}
    return lifestage.Regime(**{**arguments, "actions": actions})


def _finer(grid):
    n = grid.n_points
    if isinstance(grid, lifestage.IrregSpacedGrid):
        points = np.interp(np.linspace(0, n - 1, FACTOR * n), np.arange(n), grid.points)
        return lifestage.IrregSpacedGrid(points=points)
    return grid.replace(n_points=FACTOR * n)


def _with_intensity(utility, intensity, E_next_V, discount_factor):
    return intensity * utility - intensity**2 + discount_factor * E_next_V
