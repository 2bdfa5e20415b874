"""An array namespace on nodes, so that the formulas of `spaces.interpolation` can be planned."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

from lifestage.planner import ops
from lifestage.planner.arrays import Array
from lifestage.planner.expr import Node
from lifestage.spaces.interpolation import Spacing, bracket, coordinate


def locate(spacing: Spacing, nodes: Array, value: Node) -> tuple[Node, Node]:
    """Return the lower of the two nodes around `value`, and the weight on the upper one.

    On a grid of one node, that is node 0, and a weight of zero unless `value` is NaN.
    """
    size = nodes.shape[0]
    position = coordinate(_XP, spacing, _Vector(nodes), _Scalar(ops.convert(value, "f")))
    if size == 1:
        return ops.const(0), position.node
    below, share = bracket(_XP, position, size)
    return ops.apply("int", below.node, attr=(0, size - 2)), share.node


def _operator(op: str, *, swap: bool = False) -> Callable[..., "_Scalar"]:
    def apply(*operands: Any) -> "_Scalar":
        nodes = _promoted(*operands)
        return _Scalar(ops.apply(op, *(nodes[::-1] if swap else nodes)))

    return apply


class _Scalar:
    def __init__(self, node: Node) -> None:
        self.node = node

    __add__, __radd__ = _operator("add"), _operator("add", swap=True)
    __sub__, __mul__ = _operator("sub"), _operator("mul")
    __truediv__, __rtruediv__ = _operator("div"), _operator("div", swap=True)
    __lt__, __gt__ = _operator("lt"), _operator("lt", swap=True)
    __le__, __ge__ = _operator("le"), _operator("le", swap=True)


class _Vector:
    def __init__(self, array: Array) -> None:
        self.array = array

    def __len__(self) -> int:
        return self.array.shape[0]

    def __getitem__(self, position: Any) -> _Scalar:
        return _Scalar(self.array.at(*_promoted(position)))


def _promoted(*operands: Any) -> list[Node]:
    nodes = [x.node if isinstance(x, _Scalar) else ops.const(x) for x in operands]
    is_float = any(node.kind == "f" for node in nodes)
    return [ops.convert(node, "f") for node in nodes] if is_float else nodes


def _count_at_most(nodes: _Vector, value: _Scalar, *, side: str) -> _Scalar:
    assert side == "right"

    def is_passed(position: ops.Operand) -> Node:
        return ops.apply("le", nodes.array.at(position), value.node)

    last = ops.last_where(is_passed, len(nodes))
    return _Scalar(ops.apply("add", last, ops.convert(is_passed(0), "i")))


_XP = SimpleNamespace(
    **{op: _operator(op) for op in ("log", "exp", "floor", "rint", "abs")},
    isnan=lambda x: _operator("ne")(x, x),
    where=lambda condition, *cases: _Scalar(ops.select(condition.node, *_promoted(*cases))),
    clip=lambda *operands: _Scalar(ops.clip(*_promoted(*operands))),
    searchsorted=_count_at_most,
)
