"""Grids from recipes, and the state space of a perch with its meshes."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from lifestage.exceptions import GridInitializationError, ModelFileError
from lifestage.spaces.grids import ChebyshevGrid, LinSpacedGrid, LogSpacedGrid, nodes_of
from lifestage.spaces.interpolation import Spacing
from lifestage.spaces.interpolators import interpolator
from lifestage.spaces.regridding import GridChange, is_even
from lifestage.spaces.spelling import check_among
from lifestage.stages.methods import GRIDS, Method, Slot, check_options, choose, options_of, require
from lifestage.stages.notes import note
from lifestage.stages.references import Names, reference_in
from lifestage.stages.tree import Place, Section, number_in, place_of, put, transfer

MAX_POINTS = 10_000_000

PERCH_ALIASES = {"arrival": "arvl", "decision": "dcsn", "continuation": "cntn"}
_SPACED: dict[str, Any] = {
    "linspace": LinSpacedGrid,
    "geomspace": LogSpacedGrid,
    "chebyshev": ChebyshevGrid,
}
_SMALLEST_LOG_NODE = 1e-10


def perch_name(name: str) -> str:
    """Return the short name of a perch: `cntn_own` for `continuation_own`."""
    first, bar, branch = name.partition("_")
    return PERCH_ALIASES.get(first, first) + bar + branch


class Perches(Section):
    """A section by perch, in which the long and the short name of a perch both work."""

    def __missing__(self, name: str) -> Any:
        for key, value in self.items():
            if isinstance(name, str) and perch_name(key) == perch_name(name):
                return value
        raise KeyError(name)

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and perch_name(name) in map(perch_name, self)

    def get(self, name: str, default: Any = None) -> Any:
        """Return the entry of a perch, or else `default`."""
        return self[name] if name in self else default  # noqa: SIM401


@dataclass(frozen=True, eq=False)
class Dimension:
    """One axis of a perch.

    Attributes:
        name: The state's name.
        nodes: Its values. Those of a list or a shock are as given, so they need not rise.
        spacing: How the engine locates a value among rising nodes.
        discrete: Whether the nodes are all the values that the state can take.
        labels: The names of the nodes, if they have any.
        shock: The shock whose nodes these are, if any.
        place: Where the grid is written.
    """

    name: str
    nodes: np.ndarray
    place: Place
    # Log grids count as irregular, so that they extrapolate in levels, as SciPy does.
    spacing: Spacing = Spacing("irregular")
    discrete: bool = False
    labels: tuple[str, ...] | None = None
    shock: str | None = None

    def changed(self, change: GridChange | None) -> "Dimension":
        """Return the axis with a change of its grid, if it is continuous and is named."""
        if change is None or self.name not in change.names or self.discrete:
            return self
        nodes = change.nodes(np.sort(self.nodes).astype(float), "irregular")
        is_linear = self.spacing.kind == "linear" and is_even(nodes)
        return replace(self, nodes=nodes, spacing=Spacing("linear" if is_linear else "irregular"))

    def labelled(self) -> dict[str, float]:
        """Return the value of each label."""
        return dict(zip(self.labels, self.nodes.tolist(), strict=True)) if self.labels else {}

    def index_of(self, value: Any) -> Any:
        """Return the position of the nearest node, or of the very node or label if discrete."""
        points = np.asarray(value)
        if points.dtype.kind in "UO":
            matches = points[..., None] == np.array(self.labels or ("",))
            index, is_node = matches.argmax(axis=-1), matches.any(axis=-1)
        else:
            order = np.argsort(self.nodes, kind="stable")
            index = order[
                np.searchsorted((self.nodes[order][1:] + self.nodes[order][:-1]) / 2, points)
            ]
            is_near = np.isclose(self.nodes[index], points, rtol=1e-9, atol=1e-12)
            is_node = is_near if self.discrete else ~np.isnan(points)
        if not np.all(is_node):
            raise self.place.error(
                f"{points[~is_node].tolist()[0]!r} is no value of `{self.name}`. Use one of "
                f"{list(self.labels or self.nodes[:20].tolist())}."
            )
        return index[()]

    def value_at(self, index: Any) -> Any:
        """Return the nodes at some positions."""
        positions = np.asarray(index)
        if (
            positions.dtype.kind not in "iu"
            or ((positions < 0) | (positions >= len(self.nodes))).any()
        ):
            raise self.place.error(
                f"{index!r} is no index of `{self.name}`. Use whole numbers from 0 to "
                f"{len(self.nodes) - 1}."
            )
        return self.nodes[positions]


class Space(Mapping[str, Any]):
    """The state space of a perch. It reads by attribute or by key, and makes meshes on demand.

    Attributes:
        dimensions: The names of the axes, in order.
        axes: The dimensions that have a grid.
        interpolation: The method that `interpolator` uses.
    """

    def __init__(
        self,
        dimensions: list[str],
        axes: dict[str, Dimension],
        interpolation: Method,
        place: Place,
        *,
        has_mesh: bool,
    ) -> None:
        self.dimensions = dimensions
        self.axes = axes
        self.interpolation = interpolation
        self.place = place
        self._keys = ["dimensions", "grids", "labels"]
        if has_mesh and len(axes) == len(dimensions):
            self._keys += ["grid", "mesh", "tensor"]

    def __getitem__(self, key: str) -> Any:
        if key not in self._keys:
            raise KeyError(key)
        return getattr(self, key)

    def __contains__(self, key: object) -> bool:
        return key in self._keys

    def __iter__(self) -> Iterator[str]:
        return iter(self._keys)

    def __len__(self) -> int:
        return len(self._keys)

    def __repr__(self) -> str:
        sizes = ", ".join(f"{name}: {len(axis.nodes)}" for name, axis in self.axes.items())
        return f"<state space ({sizes})>"

    def axis(self, name: str) -> Dimension:
        """Return a dimension, or raise if it has no grid."""
        if name in self.axes:
            return self.axes[name]
        check_among(name, self.dimensions, f"There is no dimension `{name}`.", self.place.error)
        raise self.place.error(
            f"The dimension `{name}` has no grid. Add to this perch:\n  grid:\n    {name}: "
            "{type: linspace, min: 0, max: 10, points: 100}"
        )

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of nodes of each dimension."""
        return tuple(len(self.axis(name).nodes) for name in self.dimensions)

    @cached_property
    def grids(self) -> Section:
        """The nodes of each dimension."""
        return Section({name: axis.nodes for name, axis in self.axes.items()})

    @cached_property
    def labels(self) -> Section:
        """The labels of each dimension that has some."""
        return Section({name: list(axis.labels) for name, axis in self.axes.items() if axis.labels})

    @cached_property
    def grid(self) -> Section:
        """Each dimension on the whole mesh, as a read-only view that takes no memory."""
        if "grid" not in self._keys:
            raise AttributeError(
                f"{self.place} has no mesh: it is switched off, or a dimension has no grid."
            )
        sparse = np.meshgrid(
            *(self.grids[name] for name in self.dimensions), indexing="ij", sparse=True
        )
        views = (np.broadcast_to(axis, self.shape) for axis in sparse)
        return Section(zip(self.dimensions, views, strict=True))

    @cached_property
    def mesh(self) -> Section:
        """Each dimension at all points, flat and in C order."""
        return Section({name: view.flatten() for name, view in self.grid.items()})

    @cached_property
    def tensor(self) -> np.ndarray:
        """All points, with a row for each and a column for each dimension."""
        views = [view for _, view in self.grid.items()]
        return np.stack(views, axis=-1).reshape(-1, len(views)) if views else np.empty((1, 0))

    def to_indices(self, /, **values: Any) -> Section:
        """Return the position of each value or label: of the nearest node, if it is continuous."""
        return Section({name: self.axis(name).index_of(value) for name, value in values.items()})

    def to_values(self, /, **indices: Any) -> Section:
        """Return the nodes at some positions."""
        return Section({name: self.axis(name).value_at(index) for name, index in indices.items()})

    def interpolator(self, values: Any) -> Callable[..., Any]:
        """Return the function of the states, by keyword or position, with `values` on the mesh."""
        axes = [self.axis(name) for name in self.dimensions]
        table = np.asarray(values)
        read = interpolator(
            [axis.nodes for axis in axes],
            table.reshape(self.shape) if table.shape == (math.prod(self.shape),) else table,
            self.interpolation.name,
            discrete=[at for at, axis in enumerate(axes) if axis.discrete],
            **self.interpolation.options,
        )

        def interpolate(*points: Any, **states: Any) -> Any:
            rest = self.dimensions[len(points) :]
            if len(points) > len(axes) or set(rest) != set(states):
                raise self.place.error(f"Give each of the states {self.dimensions} once.")
            return read(*points, *(states[name] for name in rest))

        return interpolate


def recipe_at(section: Section, key: str, names: Names) -> Section:
    """Return the recipe that an entry stands for. A list is its `values`, a word its `type`."""
    found = names.follow(section, key)
    if isinstance(found.value, Mapping):
        return (
            found.value if isinstance(found.value, Section) else Section(found.value, found.place)
        )
    recipe = Section(place=place_of(section, key))
    if GRIDS.named(found.missing or found.value):
        put(recipe, "type", found.missing or found.value, found.place)
    elif isinstance(found.value, Real):
        raise names.wrong(
            section, key, "a list of nodes, or a recipe such as {min: 0, max: 1, points: 9}"
        )
    else:
        transfer(section, key, recipe, "values")
    return recipe


def make_dimension(
    name: str, recipe: Section, fallback: list[Section], default: list[Slot], names: Names
) -> Dimension:
    """Return the grid of a recipe.

    Args:
        name: The state.
        recipe: Its own keys.
        fallback: Where to look for keys that the recipe and the options of its type lack.
        default: The slots that give the type, unless the recipe's keys do.
        names: The scopes of references.
    """
    method = choose(GRIDS, [(recipe, "type")], names)
    if not method.name:
        for keys in (recipe, *fallback):
            implied = (
                "custom"
                if {"values", "labels"} & set(keys)
                else "int_range"
                if "stop" in keys
                else ""
            )
            if implied or set(keys) & {"min", "max", "points"}:
                break
        if implied and (keys is recipe or "type" not in keys):
            method = method._replace(name=implied)
        else:
            types = [(keys, "type") for keys in fallback]
            method = choose(GRIDS, default + types if recipe else types + default, names)
    kind = method.name or "linspace"
    check_options(recipe, GRIDS, kind, ["type"])
    options = options_of(GRIDS, method._replace(name=kind), [recipe], names, fallback)
    what, place = f"The {kind} grid of `{name}`", place_of(recipe)
    if kind in _SPACED:
        require(options, ("min", "max", "points"), what, [recipe])
        spacing = Spacing("linear" if kind == "linspace" else "irregular")
        return Dimension(name, _spaced(kind, options, names), place, spacing)
    if kind == "int_range":
        require(options, ("start", "stop"), what, [recipe])
        nodes = _integers(options, names)
        return Dimension(name, nodes, place, Spacing("linear"), True, _labels(options, len(nodes)))
    require(options, () if "labels" in options else ("values",), what, [recipe])
    nodes, labels = listed_values(options, names, is_enum=kind == "enum")
    return Dimension(name, nodes, place, discrete=kind == "enum" or bool(labels), labels=labels)


def listed_values(
    options: Section, names: Names, *, is_enum: bool = False
) -> tuple[np.ndarray, tuple[str, ...] | None]:
    """Return the `values` and `labels` of a grid or a shock. Words get the codes 0, 1, ..."""
    if "values" not in options:
        labels = _labels(options, None)
        return np.arange(len(labels or ())), labels
    found = names.follow(options, "values")
    items = found.value
    if not found.missing and _are_labels(items, names, found.place, is_enum=is_enum):
        words = Section({"labels": items}, found.place)
        return np.arange(len(items)), _labels(options if "labels" in options else words, len(items))
    nodes = np.atleast_1d(names.array(options, "values"))
    if nodes.ndim > 1 or not nodes.size or not np.isfinite(nodes).all():
        raise names.wrong(options, "values", "a list of finite numbers")
    return nodes, _labels(options, len(nodes))


def _are_labels(items: Any, names: Names, place: Place, *, is_enum: bool) -> bool:
    """Return whether a list holds the names of categories, and not those of numbers."""
    if not (isinstance(items, list) and items and all(isinstance(item, str) for item in items)):
        return False
    if any(number_in(item) is not None or reference_in(item) for item in items):
        return False
    if any(names.is_expression(item, place) for item in items):
        return False
    defined = [names.look_up(item) is not None for item in items]
    return not (all(defined) and names.nested) if is_enum else not any(defined)


def _labels(options: Section, n_nodes: int | None) -> tuple[str, ...] | None:
    given = options.get("labels")
    if given is None:
        return None
    labels = tuple(map(str, given)) if isinstance(given, list | tuple) else ()
    if not labels or len(set(labels)) < len(labels) or len(labels) != (n_nodes or len(labels)):
        raise place_of(options, "labels").error(
            f"There must be {n_nodes or 'a list of'} different labels. Give one for each value."
        )
    return labels


def _spaced(kind: str, options: Section, names: Names) -> np.ndarray:
    low, high = names.number(options, "min"), names.number(options, "max")
    n_points = names.count(options, "points", most=MAX_POINTS)
    if kind == "geomspace" and low <= 0:
        text = (
            f"A logarithmic grid needs a positive `min`, so {low:g} becomes {_SMALLEST_LOG_NODE}."
        )
        note(place_of(options, "min"), text)
        low = _SMALLEST_LOG_NODE
    if n_points == 1 and low == high:
        return np.array([low])
    if low >= high:
        raise names.wrong(options, "max", f"above `min`, which is {low:g}")
    try:
        with np.errstate(all="ignore"):
            return np.array(nodes_of(_SPACED[kind](low, high, n_points)))
    except GridInitializationError as error:
        raise ModelFileError(f"{place_of(options)}: {error} Change `min` or `max`.") from None


def _integers(options: Section, names: Names) -> np.ndarray:
    start, stop = (names.count(options, key, least=-(2**53)) for key in ("start", "stop"))
    step = names.count(options, "step", 1, least=-(2**53))
    if not step or (stop - start) * step < 0:
        key = "step" if "step" in options else "stop"
        raise names.wrong(options, key, f"such that steps lead from {start} to {stop}")
    if (stop - start) // step >= MAX_POINTS:
        raise names.wrong(options, "stop", f"within the limit of {MAX_POINTS:,} points")
    return start + step * np.arange((stop - start) // step + 1)
