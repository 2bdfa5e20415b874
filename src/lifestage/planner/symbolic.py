"""An array namespace on nodes, so that the formulas of `spaces.interpolation` can be planned."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

from lifestage.planner import ops
from lifestage.planner.arrays import Array
from lifestage.planner.expr import ENTRY, Dim, Node, volume
from lifestage.spaces.interpolation import Spacing, bracket, coordinate

# An irregular grid gets a table of even buckets, if it is searched this often for each of them.
_BUCKETS_PER_NODE = 8
_USES_PER_BUCKET = 8


def locate(
    spacing: Spacing, nodes: Array, value: Node, *, keeps_rules: bool = False
) -> tuple[Node, Node]:
    """Return the lower of the two nodes around `value`, and the weight on the upper one.

    On a grid of one node, that is node 0, and a weight of zero unless `value` is NaN. With
    `keeps_rules`, a weight that is snapped to a node keeps its slope.
    """
    size = nodes.shape[0]
    vector, point = _Vector(nodes), Scalar(ops.convert(value, "f"))
    position = coordinate(_XP, spacing, vector, point)
    if size == 1:
        return ops.const(0), position.node
    if spacing.kind == "log" and len(spacing.segments) <= 1:
        position = _guessed(vector, point, otherwise=position)
    below, share = bracket(_XP, position, size)
    lower = ops.apply("int", below.node, attr=(0, size - 2))
    if keeps_rules:
        return ops.custom(lower, located=()), ops.custom(share.node, position.node, [point.node])
    return lower, share.node


def rough_cell(spacing: Spacing, nodes: Array, value: Node) -> Node | None:
    """Return the lower node around `value` or one beside it, if that is cheaper to find."""
    if spacing.kind == "irregular" or len(spacing.segments) > 1:
        return None
    cell = _guessed_cell(_Vector(nodes), Scalar(value), is_log=spacing.kind == "log")
    return ops.apply("int", cell.node, attr=(0, nodes.shape[0] - 2))


def _operator(op: str, *, swap: bool = False) -> Callable[..., "Scalar"]:
    def apply(*operands: Any) -> "Scalar":
        nodes = _promoted(*operands)
        return Scalar(ops.apply(op, *(nodes[::-1] if swap else nodes)))

    return apply


class Scalar:
    """A node with Python's operators."""

    def __init__(self, node: Node) -> None:
        self.node = node

    __add__, __radd__ = _operator("add"), _operator("add", swap=True)
    __sub__, __rsub__ = _operator("sub"), _operator("sub", swap=True)
    __mul__, __rmul__ = _operator("mul"), _operator("mul", swap=True)
    __neg__, __abs__, __and__ = _operator("neg"), _operator("abs"), _operator("and")
    __truediv__, __rtruediv__ = _operator("div"), _operator("div", swap=True)
    __lt__, __gt__ = _operator("lt"), _operator("lt", swap=True)
    __le__, __ge__ = _operator("le"), _operator("le", swap=True)


class _Vector:
    def __init__(self, array: Array) -> None:
        self.array = array

    def __len__(self) -> int:
        return self.array.shape[0]

    def __getitem__(self, position: Any) -> Scalar:
        return Scalar(self.array.at(*_promoted(position)))


def _promoted(*operands: Any) -> list[Node]:
    nodes = [x.node if isinstance(x, Scalar) else ops.const(x) for x in operands]
    is_float = any(node.kind == "f" for node in nodes)
    return [ops.convert(node, "f") for node in nodes] if is_float else nodes


def _guessed(nodes: _Vector, value: Scalar, *, otherwise: Scalar) -> Scalar:
    """Return the coordinate on a logarithmic grid from a guess at its cell, where that is right.

    This spares an exact logarithm and an exponential, except near nodes and beyond the grid.
    """
    cell = _XP.floor(_guessed_cell(nodes, value, is_log=True))
    below = Scalar(ops.apply("int", cell.node, attr=(0, len(nodes) - 2)))
    share = (value - nodes[below]) / (nodes[below + 1] - nodes[below])
    return _XP.where(_XP.abs(share - 0.5) <= 0.5, cell + share, otherwise)


def _guessed_cell(nodes: _Vector, value: Scalar, *, is_log: bool) -> Scalar:
    """Return a rough coordinate on an even grid, from the first cell to the start of the last."""
    last = len(nodes) - 1
    if is_log:
        per_step = float(last) / _XP.log(nodes[last] / nodes[0])
        guess = (_operator("rough_log")(value) - _XP.log(nodes[0])) * per_step
    else:
        guess = (value - nodes[0]) * (float(last) / (nodes[last] - nodes[0]))
    guess = _XP.where(guess > 0.0, guess, 0.0)
    return _XP.where(guess < last - 1.0, guess, last - 1.0)


def _searchsorted(nodes: _Vector, value: Scalar, *, side: str) -> Scalar:
    """Return the number of nodes that are at most `value`."""
    assert side == "right"
    array, size = nodes.array, len(nodes)
    bisected = _count(lambda k: ops.apply("le", array.at(k), value.node), size)
    buckets = Dim((ENTRY,), "bucket", _BUCKETS_PER_NODE * size)
    if size <= _BUCKETS_PER_NODE or volume(value.node.dims) < _USES_PER_BUCKET * buckets.size:
        return Scalar(bisected)

    def bucket(x: Node) -> Node:
        position = (Scalar(x) - nodes[0]) * (buckets.size / (nodes[size - 1] - nodes[0]))
        position = _XP.clip(_XP.where(position > 0.0, position, 0.0), 0.0, buckets.size - 1.0)
        return ops.apply("int", position.node, attr=(0, buckets.size - 1))

    # Even buckets replace most of the search. `bucket` never falls, even with rounding, so only
    # the nodes in the value's own bucket need comparing. Where those are several, bisect.
    this = ops.index(buckets)
    earlier = _count(lambda k: ops.apply("lt", bucket(array.at(k)), this), size)
    second = array.at(ops.apply("min", ops.apply("add", earlier, 1), size - 1))
    is_crowded = ops.apply("le", bucket(second), this)
    entry = ops.at(ops.tabulate(ops.select(is_crowded, -1, earlier)), buckets, bucket(value.node))
    is_passed = ops.apply("le", array.at(ops.clip(entry, 0, size - 1)), value.node)
    counted = ops.apply("add", entry, ops.convert(is_passed, "i"))
    return Scalar(ops.select(ops.apply("lt", entry, 0), bisected, counted))


def _count(holds: Callable[[Node], Node], size: int) -> Node:
    """Return how many positions pass a test that only the first few pass."""
    return ops.apply("add", ops.last_where(holds, size), ops.convert(holds(ops.const(0)), "i"))


_XP = SimpleNamespace(
    **{op: _operator(op) for op in ("log", "exp", "floor", "rint", "abs")},
    isnan=lambda x: _operator("ne")(x, x),
    where=lambda condition, *cases: Scalar(ops.select(condition.node, *_promoted(*cases))),
    clip=lambda *operands: Scalar(ops.clip(*_promoted(*operands))),
    searchsorted=_searchsorted,
)
