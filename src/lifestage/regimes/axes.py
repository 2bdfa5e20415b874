"""The axes of each regime's variables, and the inputs that hold their nodes and weights."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from lifestage.exceptions import GridInitializationError, InvalidParamsError
from lifestage.problem import Axis, Integral, Sampler
from lifestage.regimes.mistakes import joint, raise_together
from lifestage.regimes.outline import Outline
from lifestage.regimes.parameters import grid_arguments, symbol_of
from lifestage.results.run import AHEAD
from lifestage.spaces.ages import AgeGrid, InfiniteHorizon
from lifestage.spaces.by_age import ByAge
from lifestage.spaces.categories import DiscreteGrid
from lifestage.spaces.grids import Grid, checked_points, nodes_of, size_of, spacing_of
from lifestage.spaces.joint import MultivariateNormalIIDProcess, drawn_with, key_of
from lifestage.spaces.process_paths import chains_by_age
from lifestage.spaces.processes import AR1Process, Process, discretise, sample, variates_of


class _Symbols(NamedTuple):
    """The inputs of a continuous grid. Only a process has weights."""

    nodes: str
    weights: str


class Axes:
    """Names the nodes of every grid in a model. Equal grids that never change share a name.

    Args:
        outlines: The regimes.
        fixed: The values of the fixed parameters, by symbol.
        ages: The model's ages.

    Attributes:
        static: The nodes and weights that are the same in every solve, by symbol.
    """

    def __init__(
        self,
        outlines: Mapping[str, Outline],
        fixed: Mapping[str, Any],
        ages: AgeGrid | InfiniteHorizon,
    ) -> None:
        self.static: dict[str, np.ndarray] = {}
        self._outlines, self._ages = outlines, ages
        self._symbols: dict[tuple[str, str], _Symbols] = {}
        # These depend on parameters. A process among them may also depend on the age.
        self._runtime: dict[tuple[str, str], Grid] = {}
        by_value: dict[tuple[Any, ...], str] = {}
        mistakes: list[Exception] = []
        for regime, outline in outlines.items():
            for name, grid in outline.variables.items():
                symbols = [f"{part} of {regime}.{name}" for part in _Symbols._fields]
                args = _arguments(regime, name, grid)
                if any(isinstance(fixed.get(x), ByAge | None) for x in args.values()):
                    self._runtime[regime, name] = grid
                elif not isinstance(grid, DiscreteGrid) and name not in outline.aged_grids:
                    for at, array in enumerate(self._arrays(regime, name, fixed, mistakes)[0]):
                        key = at, array.shape, array.tobytes(), len(drawn_with(name, grid))
                        symbols[at] = by_value.setdefault(key, symbols[at])
                        self.static[symbols[at]] = array
                self._symbols[regime, name] = _Symbols(*symbols)
        raise_together(mistakes)

    def axis(self, outline: Outline, name: str, period: int, *, ahead: bool = False) -> Axis:
        """Return a variable's axis in `period`; with `ahead`, as the period before names it."""
        grid = outline.states.get(name) or outline.actions[name]
        if isinstance(grid, DiscreteGrid):
            return Axis(name, size_of(grid), labels=grid.categories, ordered=grid.ordered)
        points = self._timed(outline, name, self._symbols[outline.name, name].nodes, ahead)
        if isinstance(grid, MultivariateNormalIIDProcess):
            return Axis(name, grid.n_nodes, points, joint=key_of(name, grid))
        if name in outline.aged_grids:
            grid, points = outline.aged_grids[name][period], AHEAD * ahead + points
        return Axis(name, size_of(grid), points, spacing_of(grid))

    def states(self, outline: Outline, period: int, *, ahead: bool = False) -> tuple[Axis, ...]:
        """Return the axes of a regime's value array, in order."""

        def rank(name: str) -> tuple[Any, ...]:
            grid = outline.states[name]
            is_continuous = not isinstance(grid, DiscreteGrid | Process)
            return is_continuous, not grid.distributed, grid.batch_size or np.inf

        off_grid = outline.off_grid
        names = sorted((name for name in outline.states if name not in off_grid), key=rank)
        return tuple(self.axis(outline, name, period, ahead=ahead) for name in names)

    def integrals(self, outline: Outline) -> tuple[Integral, ...]:
        """Return the shocks that a regime's V is averaged over."""
        groups: dict[str, list[Axis]] = {}
        for name in outline.integrated:
            axis = self.axis(outline, name, 0)
            groups.setdefault(axis.dimension, []).append(axis)
        return tuple(
            Integral(tuple(axes), self.weights(outline, axes[0].name)) for axes in groups.values()
        )

    def actions(self, outline: Outline) -> tuple[Axis, ...]:
        """Return the axes of a regime's actions, in the order that breaks ties."""
        axes = [self.axis(outline, name, 0) for name in outline.actions]
        return tuple(sorted(axes, key=lambda axis: not axis.is_discrete))

    def weights(self, outline: Outline, name: str, *, ahead: bool = False) -> str:
        """Return the input that holds the matrix of an AR(1), or the weights of an i.i.d. shock."""
        return self._timed(outline, name, self._symbols[outline.name, name].weights, ahead)

    def sampler(self, outline: Outline, name: str, *, ahead: bool = False) -> Sampler:
        """Return what draws a process's value in a simulation."""
        process: Any = outline.states[name]
        symbols = _arguments(outline.name, name, process)
        args = {key: self._timed(outline, name, x, ahead) for key, x in symbols.items()}
        if isinstance(process, AR1Process):
            args["current"] = name
        return Sampler(f"next_{name}", partial(sample, process), args, variates_of(process))

    def aged(self, outline: Outline, period: int, *, ahead: bool = False) -> dict[str, Any]:
        """Return the nodes of a regime's age-specialised grids in `period`, by symbol."""
        return {
            str(self.axis(outline, name, period, ahead=ahead).points): nodes_of(grids[period])
            for name, grids in outline.aged_grids.items()
            if name in outline.states
        }

    def runtime(self, values: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, list[Any]]]:
        """Return the inputs that follow from parameters: those that last, and those by period."""
        lasting: dict[str, Any] = {}
        by_period: dict[str, list[Any]] = {}
        mistakes: list[Exception] = []
        for (regime, name), grid in self._runtime.items():
            rows = self._arrays(regime, name, values, mistakes)
            symbols = [*self._symbols[regime, name], *_arguments(regime, name, grid).values()]
            for symbol, *column in zip(symbols, *rows, strict=False):
                if len(rows) == 1:
                    lasting[symbol] = lasting[AHEAD + symbol] = column[0]
                else:
                    by_period[symbol], by_period[AHEAD + symbol] = column, column[1:] + column[:1]
        raise_together(mistakes)
        return lasting, by_period

    def _timed(self, outline: Outline, name: str, symbol: str, ahead: bool) -> str:
        may_vary = ahead and (outline.name, name) in self._runtime and outline.has_process(name)
        return AHEAD * may_vary + symbol

    def _arrays(
        self, regime: str, name: str, values: Mapping[str, Any], mistakes: list[Exception]
    ) -> list[tuple[Any, ...]]:
        """Return one row, or one for each period: the nodes, then any weights.

        The arguments of a process that may vary come after them.
        """
        outline = self._outlines[regime]
        grid = outline.variables[name]
        own = grid.params if isinstance(grid, Process) else {}
        args = {k: values.get(x, own.get(k)) for k, x in _arguments(regime, name, grid).items()}
        try:
            if not isinstance(grid, Process):
                return [
                    (checked_points(args["points"], size_of(grid)) if args else nodes_of(grid),)
                ]
            if any(isinstance(value, ByAge) for value in args.values()):
                chains = chains_by_age(grid, args, self._ages, outline.periods)
            else:
                chains = [(discretise(grid, **args), args)]
        except GridInitializationError as error:
            fault = f"The parameters of {key_of(name, grid)!r} in regime {regime!r} make no grid."
            mistakes.append(joint(InvalidParamsError, GridInitializationError)(f"{fault} {error}"))
            return [()]
        column = drawn_with(name, grid).index(name)
        return [
            (
                nodes if nodes.ndim == 1 else nodes[:, column].copy(),
                (matrix if isinstance(grid, AR1Process) else matrix[0]).copy(),
                *(used.values() if (regime, name) in self._runtime else ()),
            )
            for (nodes, matrix), used in chains
        ]


def _arguments(regime: str, name: str, grid: Grid) -> dict[str, str]:
    """Return the symbol of each argument that is a parameter, or that varies with the age."""
    own = grid.params if isinstance(grid, Process) else {}
    keys = [*grid_arguments(grid), *(key for key in own if isinstance(own[key], ByAge))]
    return {key: symbol_of(regime, key_of(name, grid), key) for key in keys}
