"""Scalar expressions over named dimensions: the form in which the planner works.

Every node knows the dimensions that it depends on, and equal expressions are one object. Nodes
are made by `planner.ops`, which also lists the operations.
"""

from collections.abc import Callable, Container, Iterable, Sequence
from dataclasses import dataclass, field
from math import prod
from typing import Any, Literal, NamedTuple, cast
from weakref import WeakValueDictionary

import numpy as np

from lifestage.problem.calling import wide_dtype

# Float, integer or boolean, as in `numpy.dtype.kind`. Numbers have 64 bits.
Kind = Literal["f", "i", "b"]
DTYPES: dict[str, np.dtype] = {"f": np.dtype("f8"), "i": np.dtype("i8"), "b": np.dtype("?")}

# Reductions that combine their terms by one elementwise operation.
FOLDS = {"sum": "add", "product": "mul", "maximum": "max", "minimum": "min"}

# Operations that run over a dimension, which is their `attr`.
REDUCTIONS = frozenset({*FOLDS, "best", "logsum", "envelope", "vector", "while"})

# The first part of a dimension's rank. Subjects come before all of these. A TERM runs over an array
# inside a model function, and the next part of its rank is how deeply its loop is nested.
# An ITERATION counts the turns of a "while", which follow one another and so span no table.
STATE, NEXT_STATE, ACTION, ENTRY, TERM, ITERATION = 1, 2, 3, 4, 5, 6

# The positions along an action that a search may skip at a time.
BLOCK = 16

# Further results of a "best" or a "while" node, which is their argument.
BY_PRODUCTS = frozenset({"key", "found", "final"})


class Dim(NamedTuple):
    """A dimension to loop over. Sorting gives the default order of loops, outermost first."""

    rank: tuple[int, ...]
    name: str
    size: int


# The points of a simulation, taken a block at a time. The plan is made for a full block,
# however many there are, so that a subject's result cannot depend on the others.
SUBJECTS = Dim((0,), "subject", 2048)


class Node:
    """One scalar value at each combination of its dimensions.

    Attributes:
        op: The operation.
        args: Its operands.
        attr: Whatever else defines it: a constant's value, a dimension, a buffer.
        kind: The type of the result.
        dims: The dimensions that it varies with.
        bounds: For an integer, its least and greatest possible values, if known.
    """

    __slots__ = ("__weakref__", "args", "attr", "bounds", "dims", "kind", "op")
    op: str
    args: tuple["Node", ...]
    attr: Any
    kind: Kind
    dims: frozenset[Dim]
    bounds: tuple[int, int] | None

    def __repr__(self) -> str:
        return f"<{self.op} over {names(self.dims) or 'nothing'}>"


@dataclass(frozen=True)
class Input:
    """An array that is supplied at run time: one leaf of the pytree under a symbol."""

    symbol: str
    leaf: int
    shape: tuple[int, ...]
    kind: Kind
    per_subject: bool = False
    rising: bool = False


@dataclass(frozen=True, eq=False)
class Constant:
    """An array that a model function closes over."""

    array: np.ndarray = field(repr=False)
    shape: tuple[int, ...]
    kind: Kind


@dataclass(frozen=True)
class Table:
    """The values of `source` at every combination of `dims`, computed by the plan."""

    source: Node
    dims: tuple[Dim, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        """The size of each dimension."""
        return tuple(dim.size for dim in self.dims)

    @property
    def kind(self) -> Kind:
        """The type of the entries."""
        return self.source.kind


Buffer = Input | Constant | Table

_NODES: WeakValueDictionary[tuple[Any, ...], Node] = WeakValueDictionary()


def intern(
    op: str, args: tuple[Node, ...], attr: Any, kind: Kind, bounds: tuple[int, int] | None = None
) -> Node:
    """Return the one node with this definition."""
    # By repr, NaN equals itself and 0.0 differs from -0.0.
    key = (op, args, repr(attr) if op == "const" else attr)
    node = _NODES.get(key)
    if node is None:
        node = Node()
        node.op, node.args, node.attr, node.kind, node.bounds = op, args, attr, kind, bounds
        node.dims = frozenset([attr]) if op == "index" else dims_of(args)
        if op in REDUCTIONS:
            node.dims -= {attr}
        node = _NODES.setdefault(key, node)
    return node


def walk(
    roots: Iterable[Node],
    known: Container[Node] = (),
    operands: Callable[[Node], Sequence[Node]] = lambda node: node.args,
) -> list[Node]:
    """Return the nodes under `roots`, each after its operands, stopping at those in `known`."""
    order: dict[Node, None] = {}
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        node, ready = stack.pop()
        if ready:
            order[node] = None
        elif node not in order and node not in known:
            stack.append((node, True))
            stack += [(arg, False) for arg in reversed(operands(node))]
    return list(order)


class Best(NamedTuple):
    """The operands of a "best" node, which `ops.best` describes."""

    value: Node
    allowed: Node
    exists: Node
    key: Node
    start: Node
    stop: Node
    bound: tuple[Node, ...]

    @classmethod
    def of(cls, node: Node) -> "Best":
        """Return the operands of a node."""
        value, allowed, exists, key, start, stop, *bound = node.args
        return cls(value, allowed, exists, key, start, stop, tuple(bound))

    @property
    def origin(self) -> Node | None:
        """The position at which a search is to start, if the plan has found one."""
        return next((x for x in self.bound[2:] if x.kind == "i"), None)

    @property
    def ceiling(self) -> Node | None:
        """What no value exceeds in the `BLOCK` from each position on, if that lies in the span."""
        return next((x for x in self.bound[2:] if x.kind == "f"), None)


class While(NamedTuple):
    """The operands of a "while" node: a test, and for each variable three nodes.

    Attributes:
        goes_on: Whether to take another turn.
        initial: The variables at the start.
        carried: What stands for them in `goes_on` and `following`.
        following: The variables after a turn.
    """

    goes_on: Node
    initial: tuple[Node, ...]
    carried: tuple[Node, ...]
    following: tuple[Node, ...]

    @classmethod
    def of(cls, node: Node) -> "While":
        """Return the operands of a node."""
        count, rest = len(node.args) // 3, node.args[1:]
        return cls(node.args[0], rest[:count], rest[count : 2 * count], rest[2 * count :])


class Scatter(NamedTuple):
    """What defines a "scatter" node, whose operands are `rank` positions and an amount, in turn."""

    loops: tuple[Dim, ...]
    rank: int

    def terms(self, operands: Sequence[Any]) -> list[Sequence[Any]]:
        """Return the operands, or their values, term by term."""
        size = self.rank + 1
        return [operands[start : start + size] for start in range(0, len(operands), size)]


def is_search(node: Node) -> bool:
    """Return whether `node` is a maximum with a bound, which lets it stop early."""
    return node.op == "best" and bool(Best.of(node).bound)


def made_from(node: Node) -> Sequence[Node]:
    """Return a node's operands, and the source of the table that it reads, if any."""
    return (*node.args, node.attr.source) if isinstance(node.attr, Table) else node.args


def without_proxy(node: Node) -> Sequence[Node]:
    """Return the operands on which a node's value depends."""
    return node.args[:1] if node.op == "custom" else node.args


def without_bound(node: Node) -> Sequence[Node]:
    """Return a node's operands, but for a search's bound, which is computed at few positions."""
    return node.args[: -len(Best.of(node).bound)] if is_search(node) else node.args


def dims_of(nodes: Iterable[Node]) -> frozenset[Dim]:
    """Return the dimensions that any of the nodes varies with."""
    return frozenset().union(*[node.dims for node in nodes])


def kind_of(value: Any) -> Kind:
    """Return the kind that holds a number, an array or a dtype."""
    dtype = getattr(value, "dtype", value)
    return cast(
        Kind, wide_dtype(dtype if isinstance(dtype, np.dtype) else np.result_type(dtype)).kind
    )


def volume(dims: Iterable[Dim]) -> int:
    """Return the number of combinations of the dimensions."""
    return prod(dim.size for dim in dims)


def names(dims: Iterable[Dim]) -> str:
    """Return the dimensions as words, such as "income x wealth"."""
    return " x ".join(dim.name for dim in sorted(dims))
