"""Pieces from which the engine's tests build models."""

from dataclasses import make_dataclass

import lifestage as ls
from lifestage.typing import ScalarInt


def labelled(labels):
    fields = [(label, ScalarInt) for label in labels]
    return ls.categorical(ordered=False)(make_dataclass("Labels", fields))


def categories(name, size):
    return labelled(f"{name}_{k}" for k in range(size))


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
