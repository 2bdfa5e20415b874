"""The functions and inputs of one Step, made from formulas and grids."""

from collections.abc import Callable, Collection
from functools import lru_cache
from typing import Any

import jax.numpy as jnp
import numpy as np

from lifestage.problem import Axis, Function
from lifestage.solvers.interpolated import Interpolation
from lifestage.spaces.interpolation import Spacing
from lifestage.stages.methods import Method
from lifestage.stages.operations import Program
from lifestage.stages.scope import Formula, NameScope
from lifestage.stages.state_space import Dimension, Space


class Symbols:
    """Gathers the definitions and the inputs of a Step.

    Args:
        numeric: The states that hold numbers even if their nodes are 0, 1, ...

    Attributes:
        constants: For each input that is a parameter, its scope and its name.
        terms: The formula behind each symbol that has one.
    """

    def __init__(self, numeric: Collection[str]) -> None:
        self.functions: dict[str, Function] = {}
        self.inputs: dict[str, Any] = {}
        self.constants: dict[str, tuple[NameScope, str]] = {}
        self.terms: dict[str, Formula] = {}
        self._numeric = numeric
        self._grids: dict[bytes, str] = {}

    def nodes(self, nodes: np.ndarray) -> str:
        """Return the input that holds some nodes. Equal grids share one, which the planner uses."""
        nodes = np.asarray(nodes, np.float64)
        symbol = self._grids.setdefault(nodes.tobytes(), f"<grid {len(self._grids)}>")
        self.inputs.setdefault(symbol, nodes)
        return symbol

    def axis(self, dimension: Dimension, name: str | None = None) -> Axis:
        """Return the axis of a state: codes, or else its nodes in rising order."""
        name, nodes = name or dimension.name, dimension.nodes
        if has_codes(dimension) and (dimension.labels or name not in self._numeric):
            return Axis(name, len(nodes), labels=dimension.labels)
        if (np.diff(nodes) > 0).all():
            return Axis(name, len(nodes), self.nodes(nodes), dimension.spacing)
        return self.listed(name, nodes)

    def listed(self, name: str, values: np.ndarray) -> Axis:
        """Return the axis of some values in any order."""
        nodes = np.unique(values)
        return Axis(name, len(nodes), self.nodes(nodes), Spacing("irregular"))

    def axes(self, space: Space, names: Collection[str] | None = None) -> tuple[Axis, ...]:
        """Return the axes of a perch, or those among `names`."""
        wanted = [name for name in space.dimensions if names is None or name in names]
        return tuple(self.axis(space.axis(name)) for name in wanted)

    def add(self, symbol: str, label: str, func: Callable[..., Any], /, **args: str) -> str:
        """Define a symbol, and return it."""
        self.functions[symbol] = Function(label, func, args)
        return symbol

    def number(self, symbol: str, value: Any) -> str:
        """Make an input of a number or an array, and return its symbol."""
        self.inputs[symbol] = value
        return symbol

    def define(self, symbol: str, formula: Formula, resolve: Callable[[str], str]) -> str:
        """Return the symbol of a formula, given that of each variable."""
        if formula.alias:
            return resolve(formula.alias)
        if np.ndim(formula.evaluate(np, dict.fromkeys(formula.variables, np.float64(0)))):
            raise formula.place.error(
                f"{formula.text!r} gives an array, not one number. Pick an entry, as in `x[0]`."
            )
        args, scope = {name: resolve(name) for name in formula.variables}, formula.scope
        for name in formula.constants:
            owner = "" if scope is scope.stage else f" of {scope.model.name}"
            args[name] = self.number(f"<parameter {name}{owner}>", scope.constant(name))
            self.constants[args[name]] = scope, name
        self.terms[symbol] = formula
        return self.add(symbol, formula.label, _traceable(formula.program), **args)


def has_codes(dimension: Dimension) -> bool:
    """Return whether a state can only be 0, 1, ..."""
    return dimension.discrete and np.array_equal(dimension.nodes, np.arange(len(dimension.nodes)))


def interpolation_of(space: Space, method: Method | None = None) -> Interpolation:
    """Return how the values on a perch are read: by its own method, unless one is given."""
    name, options = (method or space.interpolation)[:2]
    straight = tuple(name for name, axis in space.axes.items() if axis.discrete)
    return Interpolation(
        name, options["extrapolate"], options.get("bc_type", "not-a-knot"), straight
    )


@lru_cache(maxsize=4096)
def _traceable(program: Program) -> Callable[..., Any]:
    """Return one function for all equal formulas, by which equal Steps are recognised."""

    def func(**values: Any) -> Any:
        return program.run(jnp, values)[0]

    func.bad_index = program.bad_index  # type: ignore[attr-defined]
    return func
