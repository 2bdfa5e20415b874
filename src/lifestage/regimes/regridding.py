"""Change the grids of a valid model."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from lifestage.regimes.outline import Outline
from lifestage.regimes.parameters import symbol_of
from lifestage.solvers.egm import EGM, NEGM
from lifestage.spaces.categories import DiscreteGrid
from lifestage.spaces.grids import Grid, nodes_of
from lifestage.spaces.processes import Process
from lifestage.spaces.regridding import SOLVER_GRIDS, GridChange


def regridded(outline: Outline, change: GridChange, values: Mapping[str, Any]) -> Outline:
    """Return a regime with changed grids. `values` holds the parameters, by symbol."""

    def changed(name: str, grid: Grid) -> Grid:
        if name not in change.names or isinstance(grid, DiscreteGrid):
            return grid
        if isinstance(grid, Process):
            width = values.get(symbol_of(outline.name, name, "n_std"), grid.params.get("n_std"))
            return change.process(grid, width)
        nodes = values.get(symbol_of(outline.name, name, "points"), nodes_of(grid))
        return change.grid(grid, nodes)

    def solver(old: Any) -> Any:
        grids = {x: getattr(old, x) for x in SOLVER_GRIDS if getattr(old, x, None) is not None}
        new: dict[str, Any] = {name: changed(name, grid) for name, grid in grids.items()}
        if isinstance(old, NEGM):
            return replace(old, inner=solver(old.inner), **new)
        return replace(old, **new) if isinstance(old, EGM) else old

    return replace(
        outline,
        regime=outline.regime.replace(solver=solver(outline.regime.solver)),
        states={name: changed(name, grid) for name, grid in outline.states.items()},
        actions={name: changed(name, grid) for name, grid in outline.actions.items()},
        aged_grids={
            name: {period: changed(name, grid) for period, grid in grids.items()}
            for name, grids in outline.aged_grids.items()
        },
    )
