"""Grids: the outcomes that a state or an action can take.

Nodes are made in NumPy, since JAX is slow to start. The public members convert them.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from numbers import Real
from typing import Any, ClassVar, Literal, Self

import jax
import jax.numpy as jnp
import numpy as np

from lifestage.exceptions import GridInitializationError
from lifestage.spaces.arguments import as_count, as_flag, as_float, check_span
from lifestage.spaces.interpolation import Spacing, coordinate
from lifestage.spaces.intervals import Interval, check_neighbours, read_interval
from lifestage.spaces.spelling import check_among


@dataclass(frozen=True, repr=False)
class Grid(ABC):
    """The outcomes of a state or an action. Grids are frozen and compare by value.

    Attributes:
        batch_size: PyLCM's option for a state. Here it changes only the order of V's axes.
        distributed: Whether to shard a model-level discrete state over devices.
    """

    batch_size: int = field(default=0, kw_only=True)
    distributed: bool = field(default=False, kw_only=True)

    _kind: ClassVar[Literal["linear", "log", "irregular"]] = "irregular"

    def __post_init__(self) -> None:
        self._set(
            batch_size=as_count(self.batch_size, self._what("batch_size"), least=0),
            distributed=as_flag(self.distributed, self._what("distributed")),
        )

    def __repr__(self) -> str:
        shown = [
            f"{entry.name}={value.__name__ if isinstance(value, type) else repr(value)}"
            for entry in sorted(fields(self), key=lambda entry: entry.kw_only is True)
            if entry.repr and (value := getattr(self, entry.name)) != entry.default
        ]
        return f"{type(self).__name__}({', '.join(shown)})"

    def to_jax(self) -> jax.Array:
        """Return the points."""
        return jnp.asarray(self._known_nodes())

    @abstractmethod
    def _make_nodes(self) -> np.ndarray | None:
        """Return the points, or None if they depend on parameters."""

    @cached_property
    def _nodes(self) -> np.ndarray | None:
        nodes = self._make_nodes()
        return None if nodes is None else read_only(nodes)

    @cached_property
    def _spacing(self) -> Spacing:
        return Spacing(self._kind)

    def _known_nodes(self) -> np.ndarray:
        if self._nodes is None:
            raise GridInitializationError(
                f"The points of {self!r} depend on parameters, so they are known only while a "
                "model is solved. To read them now, give the grid all of its arguments."
            )
        return self._nodes

    def _what(self, argument: str) -> str:
        return f"`{argument}` of {type(self).__name__}"

    def _set(self, **values: Any) -> None:
        self.__dict__.update(values)


@dataclass(frozen=True, repr=False)
class ContinuousGrid(Grid):
    """Rising points, between and beyond which values are interpolated linearly.

    Attributes:
        n_points: The number of points.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.distributed:
            raise GridInitializationError(
                f"{type(self).__name__} cannot be distributed, since interpolation reads across "
                "its points. Set distributed=True on a DiscreteGrid instead."
            )

    def get_coordinate(self, value: Any) -> jax.Array:
        """Return where `value` lies: 2.25 is a quarter of the way from point 2 to point 3."""
        nodes = jnp.asarray(self._known_nodes())
        return coordinate(jnp, self._spacing, nodes, jnp.asarray(value, dtype=float))


@dataclass(frozen=True, repr=False)
class UniformContinuousGrid(ContinuousGrid):
    """Points from `start` to `stop`, both included, evenly spaced on some scale."""

    start: float
    stop: float
    n_points: int

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(
            start=as_float(self.start, self._what("start")),
            stop=as_float(self.stop, self._what("stop")),
            n_points=as_count(self.n_points, self._what("n_points"), least=1),
        )
        _check_bounds(self._kind, self.start, self.stop, type(self).__name__)
        _check_rising(self._known_nodes(), f"The points of {self!r}")

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some arguments changed."""
        names = [entry.name for entry in fields(self)]
        for name in changes:
            fault = f"{type(self).__name__} has no argument {name!r}."
            check_among(name, names, fault, GridInitializationError)
        return replace(self, **changes)


class LinSpacedGrid(UniformContinuousGrid):
    """`n_points` evenly spaced points from `start` to `stop`, both included."""

    _kind = "linear"

    def _make_nodes(self) -> np.ndarray:
        return np.linspace(self.start, self.stop, self.n_points)


class LogSpacedGrid(UniformContinuousGrid):
    """`n_points` points from `start` > 0 to `stop`, both included, evenly spaced in logarithms."""

    _kind = "log"

    def _make_nodes(self) -> np.ndarray:
        return np.geomspace(self.start, self.stop, self.n_points)


class ChebyshevGrid(UniformContinuousGrid):
    """The `n_points` rising roots of a Chebyshev polynomial, between `start` and `stop`."""

    def _make_nodes(self) -> np.ndarray:
        # As a sine of symmetric angles, the middle root is exactly the centre.
        angles = np.arange(1 - self.n_points, self.n_points, 2) * np.pi / (2 * self.n_points)
        return (self.start + self.stop) / 2 + (self.stop - self.start) / 2 * np.sin(angles)


@dataclass(frozen=True, repr=False)
class IrregSpacedGrid(ContinuousGrid):
    """Any strictly rising points.

    Attributes:
        points: Two or more numbers, as a sequence or a 1-D array. If left out, they are the
            parameter `[regime][variable]["points"]`.
        n_points: Their number. Required only without `points`.
    """

    points: Any = None
    n_points: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.n_points is not None:
            self._set(n_points=as_count(self.n_points, self._what("n_points"), least=2))
        elif self.points is None:
            raise GridInitializationError(
                "IrregSpacedGrid needs `points`, or else `n_points` if the points are a parameter."
            )
        if self.points is not None:
            points = checked_points(self.points, self.n_points)
            self._set(points=tuple(points.tolist()), n_points=len(points))

    def _make_nodes(self) -> np.ndarray | None:
        return None if self.points is None else np.array(self.points)


@dataclass(frozen=True)
class PiecewiseGridSegment:
    """One stretch of a piecewise grid.

    Attributes:
        interval: A string such as "[0, 10)" or "(10, 50]", or a `portion.Interval`. The point
            at an open end lies one float inside it.
        n_points: The number of points, at least two.
    """

    interval: Any
    n_points: int


@dataclass(frozen=True, repr=False)
class _PiecewiseGrid(ContinuousGrid):
    segments: Sequence[PiecewiseGridSegment]
    n_points: int = field(init=False, repr=False, compare=False)
    _pieces: tuple[tuple[Interval, int], ...] = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        name, segments = type(self).__name__, self.segments
        if not (
            isinstance(segments, tuple | list)
            and segments
            and all(isinstance(segment, PiecewiseGridSegment) for segment in segments)
        ):
            raise GridInitializationError(
                f"`segments` of {name} must be a tuple of one or more PiecewiseGridSegment, "
                f"not {segments!r}."
            )
        pieces = []
        for segment in segments:
            what = f"segment {segment.interval!r} of {name}"
            interval = read_interval(segment.interval, what)
            _check_bounds(self._kind, interval.lower, interval.upper, f"The {what}")
            pieces.append((interval, as_count(segment.n_points, f"`n_points` of {what}", least=2)))
        check_neighbours([interval for interval, _ in pieces], name)
        counts = tuple(count for _, count in pieces)
        self._set(
            segments=tuple(segments),
            n_points=sum(counts),
            _pieces=tuple(pieces),
            _spacing=Spacing(self._kind, counts),
        )
        _check_rising(self._known_nodes(), f"The points of {self!r}")

    def _make_nodes(self) -> np.ndarray:
        spread = np.geomspace if self._kind == "log" else np.linspace
        return np.concatenate([spread(*interval.ends, count) for interval, count in self._pieces])


class PiecewiseLinSpacedGrid(_PiecewiseGrid):
    """Evenly spaced `segments`, joined at bounds that exactly one neighbour includes."""

    _kind = "linear"


class PiecewiseLogSpacedGrid(_PiecewiseGrid):
    """Log-spaced `segments`, joined at bounds that exactly one neighbour includes."""

    _kind = "log"


def size_of(grid: Grid) -> int:
    """Return the number of outcomes of any grid or process."""
    return getattr(grid, "n_points", None) or len(grid._known_nodes())


def argument_title(grid: Grid, argument: str) -> str:
    """Return how a message names an argument of a grid or process."""
    return grid._what(argument)


def spacing_of(grid: Grid) -> Spacing:
    """Return how a value is located among the nodes of a grid or process."""
    return grid._spacing


def nodes_of(grid: Grid) -> np.ndarray | None:
    """Return the nodes as read-only float64, or None if they depend on parameters."""
    return grid._nodes


def checked_points(points: Any, n_points: int | None) -> np.ndarray:
    """Return the points of an irregular grid as a read-only float64 copy.

    Raises:
        GridInitializationError: Unless they are `n_points` finite, strictly rising numbers.
    """
    what = "The `points` of IrregSpacedGrid"
    try:
        array: Any = points if isinstance(points, jax.core.Tracer) else np.asarray(points)
        is_numeric = array.dtype.kind in "iuf" or (
            array.dtype == object and all(isinstance(point, Real) for point in array)
        )
    except (TypeError, ValueError):
        is_numeric = False
    if not is_numeric or array.ndim != 1 or len(array) < 2:
        raise GridInitializationError(
            f"{what} must be a sequence or 1-D array of two or more numbers, not {points!r}."
        )
    if n_points is not None and len(array) != n_points:
        raise GridInitializationError(
            f"{what} are {len(array)} in number, but n_points={n_points}. Make the two agree."
        )
    if isinstance(array, jax.core.Tracer):
        return array.astype(np.float64)  # type: ignore[return-value]
    nodes = read_only(array.astype(np.float64))
    _check_rising(nodes, what)
    return nodes


def read_only(array: np.ndarray) -> np.ndarray:
    """Lock `array` against writing, so that it can be shared, and return it."""
    array.flags.writeable = False
    return array


def _check_bounds(kind: str, start: float, stop: float, what: str) -> None:
    check_span(start, stop, what)
    if kind == "log" and start <= 0:
        raise GridInitializationError(
            f"{what} needs positive bounds, but start={start}. For points that crowd near zero "
            "or below it, use IrregSpacedGrid."
        )


def _check_rising(nodes: np.ndarray, what: str) -> None:
    if not (finite := np.isfinite(nodes)).all():
        at = finite.argmin()
        raise GridInitializationError(f"{what} must be finite, but point {at} is {nodes[at]}.")
    if not (rising := nodes[1:] > nodes[:-1]).all():
        at = rising.argmin()
        raise GridInitializationError(
            f"{what} must rise strictly, but point {at} is {nodes[at]} and point {at + 1} is "
            f"{nodes[at + 1]}."
        )
