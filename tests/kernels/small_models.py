"""Pieces from which the engine's tests build models."""

from dataclasses import make_dataclass

import numpy as np

import lifestage as ls
from lifestage.typing import ScalarInt


def labelled(labels):
    fields = [(label, ScalarInt) for label in labels]
    return ls.categorical(ordered=False)(make_dataclass("Labels", fields))


def categories(name, size):
    return labelled(f"{name}_{k}" for k in range(size))


def even(start, stop, n_points):
    return ls.LinSpacedGrid(start=start, stop=stop, n_points=n_points)


def dense_below(start, stop, n_points, power=2):
    return ls.IrregSpacedGrid(points=start + (stop - start) * np.linspace(0, 1, n_points) ** power)


def life(n_periods, *, dead=None, kind=ls.Regime, **alive):
    """Return a model of the regimes "alive" and "dead". With None, the horizon is infinite."""
    ends = (lambda age: (age >= n_periods - 1) * 1) if n_periods else lambda: 0
    return ls.Model(
        regimes={
            "alive": kind(**{"transition": ends, **alive}),
            "dead": dead or ls.Regime(transition=None, functions={"utility": lambda: 0.0}),
        },
        ages=ls.AgeGrid(start=0, stop=n_periods, step="Y") if n_periods else ls.InfiniteHorizon(),
        regime_id_class=labelled(["alive", "dead"]),
    )


def two_periods(*, states, laws, later, actions=None, utility=lambda x: 0.0 * x, constraints=None):
    """Return a model that is in the regime "now", then in "later" with the utility `later`."""
    now = ls.Regime(
        transition=lambda: 1,
        states=states,
        state_transitions=laws,
        actions=actions or {},
        functions={"utility": utility},
        constraints=constraints or {},
    )
    return ls.Model(
        regimes={
            "now": now,
            "later": ls.Regime(transition=None, states=states, functions={"utility": later}),
        },
        ages=ls.AgeGrid(start=0, stop=1, step="Y"),
        regime_id_class=labelled(["now", "later"]),
    )
