"""What perches hold: functions of their states, made by lifestage or by the user."""

import inspect
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np

from lifestage.exceptions import InvalidValueFunctionError
from lifestage.io.entries import valid_entries
from lifestage.results.policies import defined_choice
from lifestage.solvers.bound_step import BoundStep
from lifestage.solvers.choices import actions_of, likeliest_option
from lifestage.solvers.interpolated import Interpolation
from lifestage.spaces.interpolators import interpolator
from lifestage.spaces.spelling import did_you_mean
from lifestage.stages.solving.symbols import interpolation_of
from lifestage.stages.state_space import Space


class OnPerch:
    """A function of a perch's states. They go by name or in order, and arrays broadcast."""

    def __init__(self, space: Space, func: Callable[[dict[str, np.ndarray]], Any]) -> None:
        self._space, self._func = space, func

    def __call__(self, /, *ordered: Any, **named: Any) -> Any:
        """Return the function at some states, which may be labels."""
        names = self._space.dimensions
        states = dict(zip(names, ordered, strict=False)) | named
        if len(ordered) + len(named) != len(names) or states.keys() != set(names):
            hint = "".join(did_you_mean(name, names) for name in named if name not in names)
            raise TypeError(f"Give each of the states {names} once, not {list(states)}.{hint}")
        for name, value in states.items():
            if np.asarray(value).dtype.kind in "UO":
                states[name] = self._space.axis(name).nodes[self._space.axis(name).index_of(value)]
        arrays = np.broadcast_arrays(*(np.asarray(states[name]) for name in names))
        result = self._func(dict(zip(names, arrays, strict=True)))
        return np.array(np.broadcast_to(result, arrays[0].shape if arrays else ()))[()]

    @cached_property
    def values(self) -> Any:
        """The array on the perch's grid."""
        return self(*np.ix_(*(self._space.axis(x).nodes for x in self._space.dimensions)))


class Values(OnPerch):
    """The value on a perch, read between its nodes by the perch's interpolation.

    Attributes:
        policy: At a decision perch, a function of the states for each control and the branch.
    """

    def __init__(
        self, space: Space, values: np.ndarray, method: Interpolation | None = None
    ) -> None:
        super().__init__(space, lambda states: self._read(*states.values()))
        self._rising, self._method = values, method or interpolation_of(space)
        self.policy: dict[str, OnPerch] = {}

    @cached_property
    def values(self) -> np.ndarray:
        """The array on the perch's grid."""
        return _as_listed(self._space, self._rising)

    @cached_property
    def _read(self) -> Callable[..., Any]:
        method, names = self._method, self._space.dimensions
        return interpolator(
            list(rising_nodes(self._space).values()),
            self._rising,
            method.kind,
            extrapolate=method.extrapolate,
            bc_type=method.bc_type,
            discrete=[names.index(name) for name in method.straight],
        )


class Mass(OnPerch):
    """The mass at each node of a perch. There is none between nodes."""

    def __init__(self, space: Space, values: np.ndarray) -> None:
        super().__init__(space, self._at)
        self._rising = values.reshape([len(nodes) for nodes in rising_nodes(space).values()])

    @cached_property
    def values(self) -> np.ndarray:
        """The array on the perch's grid. Nodes that coincide share their mass."""
        mass = _as_listed(self._space, self._rising)
        if mass.shape == self._rising.shape:
            return mass
        counts = (np.bincount(at)[at] for at in _ranks(self._space))
        return mass / reduce(np.multiply.outer, counts)

    def _at(self, states: dict[str, np.ndarray]) -> np.ndarray:
        index, is_node = [], np.array(True)
        for name, nodes in rising_nodes(self._space).items():
            index.append(np.searchsorted((nodes[1:] + nodes[:-1]) / 2, states[name]))
            is_node = is_node & np.isclose(states[name], nodes[index[-1]], rtol=1e-9, atol=1e-12)
        return np.where(is_node, self._rising[tuple(index)], 0.0)


class Renamed(OnPerch):
    """A later perch's solution as a function of this perch's states, with its attributes."""

    def __init__(self, space: Space, sol: Any, sources: Mapping[str, str | float]) -> None:
        def read(states: dict[str, np.ndarray]) -> Any:
            later = {x: states[y] if isinstance(y, str) else y for x, y in sources.items()}
            return call(sol, dict(zip(later, np.broadcast_arrays(*later.values()), strict=True)))

        super().__init__(space, read)
        self._sol = sol

    @cached_property
    def values(self) -> Any:
        """The array on this perch's grid, unless a user's solution has `values` of its own."""
        if not isinstance(self._sol, OnPerch) and hasattr(self._sol, "values"):
            return self._sol.values
        return super().values

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._sol, name)


def policies(space: Space, bind: Callable[[], BoundStep], names: list[str]) -> dict[str, OnPerch]:
    """Return the choice at any state, for each action of a Step."""

    def chosen(action: str, states: dict[str, np.ndarray]) -> np.ndarray:
        bound, shape = bind(), np.broadcast_shapes(*map(np.shape, states.values()))
        points = {axis.name: valid_entries(axis, states[axis.name]) for axis in bound.step.states}
        if 0 in shape:
            return np.empty(shape)
        choice = defined_choice(bound, points, int(np.prod(shape)))
        best = likeliest_option(bound.step, bound.inputs, choice)
        return actions_of(bound.step.actions, bound.inputs, best)[action].reshape(shape)

    return {name: OnPerch(space, partial(chosen, name)) for name in names}


def space_of(content: OnPerch) -> Space:
    """Return the state space of the perch on which a function was made."""
    return content._space  # noqa: SLF001


def rising_nodes(space: Space) -> dict[str, np.ndarray]:
    """Return the nodes on which the engine keeps a perch's arrays."""
    return {name: np.unique(space.axis(name).nodes) for name in space.dimensions}


def _ranks(space: Space) -> list[np.ndarray]:
    return [np.unique(space.axis(x).nodes, return_inverse=True)[1] for x in space.dimensions]


def _as_listed(space: Space, array: np.ndarray) -> np.ndarray:
    """Return an array on the rising nodes in the order of the file, as `perch.grid` has them."""
    ranks = _ranks(space)
    return array if all((np.diff(at) == 1).all() for at in ranks) else array[np.ix_(*ranks)]


def summed(space: Space, mass: np.ndarray) -> np.ndarray:
    """Return the mass on a perch's grid as that on its rising nodes."""
    total = np.zeros([len(nodes) for nodes in rising_nodes(space).values()])
    np.add.at(total, np.ix_(*_ranks(space)), mass)
    return total


def same_grid(one: Space, other: Space) -> bool:
    """Return whether two perches have the same states and nodes."""
    return one.dimensions == other.dimensions and all(
        np.array_equal(one.axis(x).nodes, other.axis(x).nodes) for x in one.dimensions
    )


def is_readable(content: Any) -> bool:
    """Return whether what is on a perch is a function or numbers."""
    with suppress(TypeError, ValueError):
        return callable(content) or np.asarray(content).dtype.kind in "biuf"
    return False


def as_function(content: Any, space: Space, what: str) -> Callable[..., Any]:
    """Return what the user put on a perch as a function of its states by name."""
    if callable(content):
        return lambda **states: call(content, states)
    with suppress(TypeError, ValueError):
        array = np.asarray(content, np.float64)
        if array.ndim == 0:
            return OnPerch(space, lambda _: array)
        array = array.reshape(space.shape) if array.ndim == 1 else array
        if array.shape == space.shape:
            firsts = (
                np.unique(space.axis(x).nodes, return_index=True)[1] for x in space.dimensions
            )
            return Values(space, array[np.ix_(*firsts)])
    raise InvalidValueFunctionError(
        f"{what} is a {type(content).__name__}, which lifestage's solvers cannot read. Make it a "
        f"function of {space.dimensions}, or an array of shape {space.shape}."
    )


def tabulated(content: Any, space: Space, what: str) -> np.ndarray:
    """Return what a perch holds as an array on its rising nodes."""
    nodes = rising_nodes(space)
    shape = tuple(map(len, nodes.values()))
    if isinstance(content, Values | Mass) and space_of(content) is space:
        return content._rising  # noqa: SLF001
    mesh = dict(zip(nodes, np.meshgrid(*nodes.values(), indexing="ij"), strict=True))
    with np.errstate(divide="ignore"):
        result = np.asarray(as_function(content, space, what)(**mesh), np.float64)
    if result.shape not in ((), shape) or np.isnan(result).any():
        fault = "NaN" if result.shape in ((), shape) else f"the shape {result.shape}"
        raise InvalidValueFunctionError(
            f"{what} gives {fault} on the grid of {list(nodes)}, whose shape is {shape}. Make it "
            "give one number at each state."
        )
    return np.array(np.broadcast_to(result, shape))


def call(func: Callable[..., Any], states: Mapping[str, Any]) -> Any:
    """Call a user's function with those states that it names, or else with all in order."""
    try:
        signature = inspect.signature(func)
    except (TypeError, ValueError):
        return func(*states.values())
    kinds = {parameter.kind for parameter in signature.parameters.values()}
    if inspect.Parameter.VAR_KEYWORD in kinds:
        return func(**states)
    named = {name: value for name, value in states.items() if name in signature.parameters}
    try:
        signature.bind(**named)
    except TypeError:
        return func(*states.values())
    return func(**named) if named or not kinds else func(*states.values())
