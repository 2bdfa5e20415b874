"""A scattered table holds what `np.add.at` gives, on every back end."""

import jax.numpy as jnp
import numpy as np
import pytest

from lifestage.kernels import xla
from lifestage.problem import Axis, Chain, Function, Step, Tabulation
from lifestage.solvers.engine import BACKENDS, KernelCache


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("n_points", [3, 701])
def test_amounts_add_up_at_their_clipped_positions(backend, n_points, monkeypatch):
    for device in ("CPU", "ACCELERATOR"):
        monkeypatch.setattr(xla, device, xla.CPU._replace(block_entries=500))

    def terms(row, x):
        cell = jnp.floor(x).astype(int)
        return (row, cell, jnp.exp(-x) * (row + 1)), (0, cell + 1, x)

    functions = {
        "terms": Function("terms", terms, {"row": "row", "x": "x"}),
        "sum": Function("sum", lambda x: ((x**2,),), {"x": "x"}),
    }
    step = Step("s", (Axis("row", 3), Axis("x", n_points, "nodes")), (), functions, "sum")
    links = (
        Tabulation(step, {"table": "terms"}, kind="scattered", shape=(3, 5)),
        Tabulation(step, {"total": "sum"}, kind="scattered"),
    )
    nodes = np.linspace(-1.5, 6.2, n_points)
    program = KernelCache(backend).backend.program(Chain(links, ("table", "total")))

    expected, cells = np.zeros((3, 5)), np.floor(nodes).astype(int)
    for row in range(3):
        np.add.at(expected[row], cells.clip(0, 4), np.exp(-nodes) * (row + 1))
        np.add.at(expected[0], (cells + 1).clip(0, 4), nodes)
    for _ in range(2):
        table, total = program({"nodes": nodes}, {}, 0)
        np.testing.assert_allclose(table, expected, rtol=1e-13)
        assert total == pytest.approx(3 * (nodes**2).sum(), rel=1e-13)
