"""The axes of each regime's variables, and the inputs that hold their nodes and weights."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from lifestage.exceptions import GridInitializationError, InvalidParamsError
from lifestage.problem import Axis, Function
from lifestage.regimes.mistakes import Mistakes
from lifestage.regimes.outline import Outline
from lifestage.regimes.parameters import grid_arguments, symbol_of
from lifestage.spaces.categories import DiscreteGrid
from lifestage.spaces.grids import Grid, checked_points, nodes_of, size_of, spacing_of
from lifestage.spaces.processes import AR1Process, Process, discretise, sample


class _Symbols(NamedTuple):
    """The inputs of a continuous grid. Only a process has weights."""

    nodes: str
    weights: str


class Axes:
    """Names the nodes of every grid in a model. Equal grids that never change share a name.

    Args:
        outlines: The regimes.
        fixed: The values of the fixed parameters, by symbol.

    Attributes:
        static: The nodes and weights that are the same in every solve, by symbol.
    """

    def __init__(self, outlines: Mapping[str, Outline], fixed: Mapping[str, Any]) -> None:
        self.static: dict[str, np.ndarray] = {}
        self._symbols: dict[tuple[str, str], _Symbols] = {}
        self._runtime: dict[tuple[str, str], Grid] = {}
        by_value: dict[tuple[Any, ...], str] = {}
        mistakes = Mistakes()
        for regime, outline in outlines.items():
            for name, grid in outline.variables.items():
                symbols = [f"{part} of {regime}.{name}" for part in _Symbols._fields]
                if any(symbol_of(regime, name, key) not in fixed for key in grid_arguments(grid)):
                    self._runtime[regime, name] = grid
                elif not isinstance(grid, DiscreteGrid) and name not in outline.aged_grids:
                    for at, array in enumerate(_arrays(regime, name, grid, fixed, mistakes)):
                        key = at, array.shape, array.tobytes()
                        symbols[at] = by_value.setdefault(key, symbols[at])
                        self.static[symbols[at]] = array
                self._symbols[regime, name] = _Symbols(*symbols)
        mistakes.raise_if_any()

    def axis(self, outline: Outline, name: str, period: int, *, ahead: bool = False) -> Axis:
        """Return a variable's axis in `period`; with `ahead`, as the period before names it."""
        grid = outline.states.get(name) or outline.actions[name]
        if isinstance(grid, DiscreteGrid):
            return Axis(name, size_of(grid), labels=grid.categories, ordered=grid.ordered)
        points = self._symbols[outline.name, name].nodes
        if name in outline.aged_grids:
            grid, points = outline.aged_grids[name][period], "next " * ahead + points
        return Axis(name, size_of(grid), points, spacing_of(grid))

    def states(self, outline: Outline, period: int, *, ahead: bool = False) -> tuple[Axis, ...]:
        """Return the axes of a regime's value array, in order. Carried states have none."""

        def rank(name: str) -> tuple[Any, ...]:
            grid = outline.states[name]
            is_continuous = not isinstance(grid, DiscreteGrid | Process)
            return is_continuous, not grid.distributed, grid.batch_size or np.inf

        carried = outline.carried
        names = sorted((name for name in outline.states if name not in carried), key=rank)
        return tuple(self.axis(outline, name, period, ahead=ahead) for name in names)

    def actions(self, outline: Outline) -> tuple[Axis, ...]:
        """Return the axes of a regime's actions, in the order that breaks ties."""
        axes = [self.axis(outline, name, 0) for name in outline.actions]
        return tuple(sorted(axes, key=lambda axis: not axis.is_discrete))

    def weights(self, outline: Outline, name: str) -> str:
        """Return the input that holds the matrix of an AR(1), or the weights of an i.i.d. shock."""
        return self._symbols[outline.name, name].weights

    def sampler(self, outline: Outline, name: str) -> Function:
        """Return what draws a process's next value in a simulation."""
        process: Any = outline.states[name]
        args = {key: symbol_of(outline.name, name, key) for key in grid_arguments(process)}
        if isinstance(process, AR1Process):
            args["current"] = name
        return Function(f"next_{name}", partial(sample, process), args)

    def aged(self, outline: Outline, period: int, *, ahead: bool = False) -> dict[str, Any]:
        """Return the nodes of a regime's age-specialised grids in `period`, by symbol."""
        return {
            str(self.axis(outline, name, period, ahead=ahead).points): nodes_of(grids[period])
            for name, grids in outline.aged_grids.items()
            if name in outline.states
        }

    def runtime(self, values: Mapping[str, Any]) -> dict[str, np.ndarray]:
        """Return the nodes and weights that depend on parameters, given those by symbol."""
        found: dict[str, np.ndarray] = {}
        mistakes = Mistakes()
        for (regime, name), grid in self._runtime.items():
            arrays = _arrays(regime, name, grid, values, mistakes)
            found.update(zip(self._symbols[regime, name], arrays, strict=False))
        mistakes.raise_if_any()
        return found


def _arrays(
    regime: str, name: str, grid: Grid, values: Mapping[str, Any], mistakes: Mistakes
) -> tuple[Any, ...]:
    """Return the nodes of a continuous grid and, for a process, its weights."""
    args = {key: values[symbol_of(regime, name, key)] for key in grid_arguments(grid)}
    try:
        if not isinstance(grid, Process):
            return (checked_points(args["points"], size_of(grid)) if args else nodes_of(grid),)
        nodes, matrix = discretise(grid, **args)
    except GridInitializationError as error:
        mistakes.add(
            (InvalidParamsError, GridInitializationError),
            f"The parameters of {name!r} in regime {regime!r} make no grid. {error}",
        )
        return ()
    return nodes, matrix if isinstance(grid, AR1Process) else matrix[0]
