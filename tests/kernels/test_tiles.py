"""Maxima that are taken a tile of states at a time equal those of the plain formula."""

import jax.numpy as jnp
import numpy as np
import pytest
from small_models import categories, labelled

import lifestage as ls
from lifestage.kernels.native import codegen, jit, layout

SIZES = {"row": 19, "column": 13, "pick": 7, "part": 2}


def pairing():
    """Return a model whose Q adds two tables, of which one has a maximum of its own."""
    grids = {name: ls.DiscreteGrid(categories(name, size)) for name, size in SIZES.items()}
    now = ls.Regime(
        transition=lambda: 1,
        states={name: grids[name] for name in ("row", "column")},
        state_transitions={name: ls.fixed_transition(name) for name in ("row", "column")},
        actions={name: grids[name] for name in ("pick", "part")},
        functions={
            "utility": lambda row, column, pick, part, left, right: (
                left[row, pick, part] + right[column, pick]
            )
        },
        constraints={
            "open": lambda row, pick, part, doors: doors[row, pick, part] > 0,
            "near": lambda column, pick, reach: jnp.abs(column - 2 * pick) <= reach,
        },
    )
    return ls.Model(
        regimes={"now": now, "end": ls.Regime(transition=None, functions={"utility": lambda: 0.0})},
        ages=ls.AgeGrid(start=0, stop=1, step="Y"),
        regime_id_class=labelled(["now", "end"]),
    )


@pytest.mark.parametrize("width", [2, 4, 8])
def test_tiles_keep_nan_infinities_and_constraints(width, monkeypatch):
    tiled, original = [], codegen.tiles.outermost_maxima
    monkeypatch.setattr(layout, "_WORTH_LONG_CODE", 0)
    monkeypatch.setattr(jit, "vector_width", lambda: width)
    monkeypatch.setattr(
        codegen.tiles, "outermost_maxima", lambda x: tiled.append(len(original(x))) or original(x)
    )
    rng, model = np.random.default_rng(width), pairing()
    for _ in range(20):
        left, right = rng.normal(size=(19, 7, 2)), rng.normal(size=(13, 7))
        for table in (left, right):
            table.flat[rng.integers(table.size, size=3)] = rng.choice(
                [np.nan, np.inf, -np.inf, 0], 3
            )
        doors, reach = rng.random((19, 7, 2)) < rng.choice([0.1, 0.6, 1.0]), rng.choice([0, 4, 20])
        params = {"left": left, "right": right, "doors": 1.0 * doors, "reach": float(reach)}
        found = model.solve(params=params | {"discount_factor": 0.9}, log_level="off")[0]["now"]
        is_near = np.abs(np.arange(13)[:, None] - 2 * np.arange(7)) <= reach
        with np.errstate(invalid="ignore"):
            q = left[:, None] + right[:, :, None]
        expected = np.where(doors[:, None] & is_near[:, :, None], q, -np.inf).max(axis=(2, 3))
        np.testing.assert_array_equal(found, expected)
    assert max(tiled) > 1
