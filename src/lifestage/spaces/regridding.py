"""Finer and wider versions of grids and processes, with which accuracy is measured.

A changed grid keeps all its nodes, so a law that landed on them still does.
"""

from dataclasses import dataclass, replace
from math import ceil
from typing import Any, Literal

import numpy as np

from lifestage.spaces.grids import (
    Grid,
    IrregSpacedGrid,
    LinSpacedGrid,
    LogSpacedGrid,
    spacing_of,
)
from lifestage.spaces.joint import MultivariateNormalIIDProcess, with_n_points
from lifestage.spaces.processes import Process

How = Literal["finer", "wider above", "wider below", "more nodes", "wider"]

# The names under which a change applies to a solver's own grids.
SOLVER_GRIDS = ("savings_grid", "outer_grid")
# Halving the steps too often leaves the nearest node to a jump where it was.
_FINER = 3
_WIDER_SHOCK = 1.5


@dataclass(frozen=True)
class GridChange:
    """One change to the grids of some variables. Its last two kinds are for shocks."""

    names: tuple[str, ...]
    how: How

    def nodes(self, nodes: np.ndarray, kind: str) -> np.ndarray:
        """Return the changed nodes. Those of the `kind` "linear" or "log" stay evenly spaced."""
        if len(nodes) < 2 or self.how in ("more nodes", "wider"):
            return nodes
        if kind == "log":
            logs = np.log(nodes)
            if self.how == "finer":
                return np.geomspace(nodes[0], nodes[-1], _FINER * (len(nodes) - 1) + 1)
            return np.exp(self._widened(logs, np.log(2 if self.how == "wider above" else 4)))
        if self.how == "finer":
            positions = np.arange(_FINER * (len(nodes) - 1) + 1) / _FINER
            return np.unique(np.interp(positions, np.arange(len(nodes)), nodes))
        span = nodes[-1] - nodes[0]
        if self.how == "wider above":
            return self._widened(nodes, span)
        # A positive grid stays positive.
        return self._widened(nodes, span / 4) if nodes[0] <= 0 else _towards_zero(nodes)

    def grid(self, grid: Grid, nodes: np.ndarray) -> Grid:
        """Return a continuous grid with the change, given its nodes."""
        spacing = spacing_of(grid)
        kind = "irregular" if spacing.segments else spacing.kind
        if (new := self.nodes(nodes, kind)) is nodes:
            return grid
        if kind == "irregular" or not is_even(new if kind == "linear" else np.log(new)):
            return IrregSpacedGrid(points=new, batch_size=grid.batch_size)
        spaced = LinSpacedGrid if kind == "linear" else LogSpacedGrid
        return spaced(new[0], new[-1], len(new), batch_size=grid.batch_size)

    def shock(self, n_points: int, width: Any) -> tuple[int, Any]:
        """Return a shock's number of nodes, and its width in standard deviations if it has one."""
        if n_points > 1 and self.how == "more nodes":
            return _FINER * n_points, width
        if n_points > 1 and self.how == "wider" and isinstance(width, float):
            return ceil(_WIDER_SHOCK * (n_points - 1)) + 1, _WIDER_SHOCK * width
        return n_points, width

    def process(self, process: Process, width: Any) -> Process:
        """Return a process with the change, given its `n_std` if it has one."""
        if isinstance(process, MultivariateNormalIIDProcess):
            n = process.n_points  # That of a product rule counts the nodes of each component.
            more = 4 * n if process.nodes == "sobol" else n + 2
            return with_n_points(process, more if self.how == "more nodes" else n)
        n_points, wider = self.shock(process.n_points, width)
        changes = {"n_std": wider} if wider is not width else {}
        return replace(process, n_points=n_points, **changes)

    def _widened(self, nodes: np.ndarray, reach: float) -> np.ndarray:
        """Go on with the outer step for `reach`, or with longer ones if those are too many."""
        is_top = self.how == "wider above"
        step = nodes[-1] - nodes[-2] if is_top else nodes[1] - nodes[0]
        count = ceil(reach / step - 1e-9)
        moves = step * np.arange(1, count + 1) if count <= len(nodes) else _even(reach, len(nodes))
        return np.r_[nodes, nodes[-1] + moves] if is_top else np.r_[nodes[0] - moves[::-1], nodes]


def is_even(nodes: np.ndarray) -> bool:
    """Return whether nodes are evenly spaced, but for rounding."""
    return bool(np.allclose(np.diff(nodes), (nodes[-1] - nodes[0]) / (len(nodes) - 1), 1e-9, 0))


def _towards_zero(nodes: np.ndarray) -> np.ndarray:
    reach = 0.75 * nodes[0]
    count = min(max(2, ceil(reach / (nodes[1] - nodes[0]))), len(nodes))
    return np.r_[nodes[0] - _even(reach, count)[::-1], nodes]


def _even(reach: float, count: int) -> np.ndarray:
    return reach * np.arange(1, count + 1) / count
