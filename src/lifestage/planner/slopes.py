"""The derivative of each operation in its operands, which serves forward and reverse mode alike.

Reverse mode sends zeros through each side of a select that is not taken, where a slope may be
infinite or undefined. So every such slope counts as `_STEEP`, and zero times that stays zero.
"""

from collections.abc import Callable, Container, Iterator, Sequence
from functools import partial
from itertools import count
from math import inf, prod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from lifestage.planner import ops
from lifestage.planner.arrays import Array, flat_index, unravel
from lifestage.planner.expr import TERM, Buffer, Dim, Input, Node, Table, walk
from lifestage.planner.symbolic import Scalar
from lifestage.planner.tracing import Foreign, Tracer
from lifestage.problem import Function

# No result can hide a number of this size.
_STEEP = 1e100
_STEPWISE = frozenset({"floor", "ceil", "rint", "rough_log"})
_ZERO, _ONE = ops.const(0.0), ops.const(1.0)
_loops = count()


class Slope(NamedTuple):
    """A node changes by `factor` times the change in `operand`, where a condition holds.

    Attributes:
        operand: What it depends on.
        factor: A finite number.
        holds: The condition.
        over: A dimension of the three over which the changes add up, if any.
    """

    operand: Node
    factor: Node = _ONE
    holds: Node = ops.TRUE
    over: Dim | None = None

    def times(self, change: Node) -> Node:
        """Return the slope times a tangent or an adjoint."""
        return ops.select(self.holds, ops.apply("mul", self.factor, change), 0.0)


class Slopes:
    """The slopes of nodes in those of their operands that depend on some inputs.

    Args:
        tracer: Traces the derivatives that JAX gives.
        inputs: The symbol and the leaf of each of those inputs.
    """

    def __init__(self, tracer: Tracer, inputs: Container[tuple[str, int]]) -> None:
        self._tracer, self._inputs = tracer, inputs
        self._moving: dict[Node, bool] = {}
        self._slopes: dict[Node, list[Slope]] = {}

    def moves(self, root: Node) -> bool:
        """Return whether a node can have a derivative other than zero."""
        for node in walk([root], self._moving, _differentiable_operands):
            buffers = [x for *_, x in node.attr.operands] if node.op == "call" else [node.attr]
            self._moving[node] = any(map(self._is_moving_input, buffers)) or any(
                self._moving[operand] for operand in _differentiable_operands(node)
            )
        return self._moving[root]

    def of(self, node: Node) -> list[Slope]:
        """Return the slopes of a node that is no load and no scatter."""
        if node not in self._slopes:
            found = self._item(node) if node.op == "item" else self._operation(node)
            self._slopes[node] = [
                slope._replace(factor=tamed(slope.factor))
                for slope in found
                if slope.factor is not _ZERO and slope.holds is not ops.FALSE
            ]
        return self._slopes[node]

    def _is_moving_input(self, buffer: Any) -> bool:
        return isinstance(buffer, Input) and (buffer.symbol, buffer.leaf) in self._inputs

    def _operation(self, node: Node) -> Iterator[Slope]:
        for k, operand in enumerate(node.args):
            if not self.moves(operand) or (node.op == "custom" and k != 1):
                continue
            if node.op == "math":
                func = _math_slope(node.attr, k)
                yield Slope(operand, self._apply(func, list(map(Array.scalar, node.args))).at())
            else:
                yield _slope(node, k)

    def _item(self, node: Node) -> Iterator[Slope]:
        """Yield the slopes of one entry of a foreign operation's results, which JAX knows."""
        call, position = node.args
        foreign: Foreign = call.attr
        loose = iter(call.args)
        arrays = [_operand(shape, buffer, loose) for shape, _, buffer in foreign.operands]
        depth = 1 + max((dim.rank[1] for dim in node.dims if dim.rank[0] == TERM), default=0)
        dims = [Dim((TERM, depth, next(_loops)), "entry", prod(x.shape)) for x in arrays]
        indices = {k: unravel(ops.index(d), arrays[k].shape) for k, d in enumerate(dims) if d.size}
        moving = tuple(k for k, index in indices.items() if self.moves(arrays[k].at(*index)))
        func = _gradient(foreign, node.attr, moving)
        for k, gradient in self._apply(func, [*arrays, Array.scalar(position)]).items():
            over = dims[k] if dims[k].size > 1 else None
            yield Slope(arrays[k].at(*indices[k]), gradient.at(*indices[k]), over=over)

    def _apply(self, func: Callable[..., Any], operands: Sequence[Array]) -> Any:
        return self._tracer.apply(Function("a derivative", func, {}), {"operands": operands})


def _differentiable_operands(node: Node) -> Sequence[Node]:
    if node.kind != "f" or node.op in _STEPWISE:
        return ()
    if node.op == "load":
        return [node.attr.source] if isinstance(node.attr, Table) else ()
    return node.args[1:2] if node.op == "custom" else node.args


def _slope(node: Node, k: int) -> Slope:
    """Return the slope of a node in its operand number `k`."""
    op, operand, result = node.op, node.args[k], Scalar(node)
    x, y = Scalar(node.args[0]), Scalar(node.args[-1])
    other = y if k == 0 else x
    if op in ("add", "custom", "single") or (op, k) == ("sub", 0):
        return Slope(operand)
    if op in ("sub", "neg"):
        return Slope(operand, ops.const(-1.0))
    if op == "select":
        condition = node.args[0]
        # `where(x == 0, 0, x)` is x itself. `searchsorted` has that, and knots at 0 may move too.
        if (
            k == 2
            and condition.op == "eq"
            and condition.args == (operand, _ZERO) == node.args[:0:-1]
        ):
            return Slope(operand)
        return Slope(operand, holds=condition if k == 1 else ops.apply("not", condition))
    if op in ("max", "min"):  # A tie is shared, as in JAX.
        is_tie = ops.apply("eq", *node.args)
        return Slope(operand, ops.select(is_tie, 0.5, 1.0), ops.apply("eq", operand, node))
    if op == "weigh":  # An infinite value has no derivative, with or without weight.
        return Slope(operand, other.node, ops.is_finite(y.node))
    if op == "mix":
        rise = Scalar(node.args[1]) - x
        return Slope(
            operand, (1.0 - y, y, rise)[k].node, ops.is_finite(rise.node if k == 2 else operand)
        )
    if op in ("sum", "product", "maximum", "minimum", "logsum"):
        return _term_slope(node)
    if op == "pow" and k == 1:
        return Slope(operand, (result * _of("log", x)).node, ops.apply("ne", x.node, 0.0))
    if op == "pow":
        is_flat = ops.some([(y > 1.0).node, ops.apply("eq", y.node, 0.0)])
        at_zero = ops.select(is_flat, 0.0, ops.select(ops.apply("eq", y.node, 1.0), 1.0, inf))
        return Slope(
            operand, ops.select(ops.apply("eq", x.node, 0.0), at_zero, (y * result / x).node)
        )
    factors: dict[str, Callable[[], Scalar]] = {
        "mul": lambda: other,
        "div": lambda: -result * (1.0 / y) if k else 1.0 / y,
        "abs": lambda: Scalar(ops.select((x < 0.0).node, -1.0, 1.0)),
        "sqrt": lambda: 0.5 / result,
        "exp": lambda: result,
        "log": lambda: 1.0 / x,
    }
    return Slope(operand, factors[op]().node)


def _term_slope(node: Node) -> Slope:
    """Return the slope of a reduction in its term: 1, a softmax, or 1 at the extreme."""
    [term], dim = node.args, node.attr
    if node.op == "sum":
        return Slope(term, over=dim)
    if node.op == "logsum":
        chance = ops.apply("exp", ops.apply("sub", term, node))
        return Slope(term, chance, ops.is_finite(term), dim)
    own = Dim((*dim.rank, next(_loops)), dim.name, dim.size)
    another = ops.at(term, dim, ops.index(own))
    if node.op == "product":
        is_this = ops.apply("eq", ops.index(own), ops.index(dim))
        return Slope(term, ops.over("product", own, ops.select(is_this, 1.0, another)), over=dim)
    ties = ops.over("sum", own, ops.convert(ops.apply("eq", another, node), "f"))
    return Slope(term, ops.apply("div", 1.0, ties), ops.apply("eq", term, node), dim)


def _of(op: str, x: Scalar) -> Scalar:
    return Scalar(ops.apply(op, x.node))


def tamed(factor: Node) -> Node:
    """Return a slope that is finite."""
    cases = factor.args[1:] if factor.op == "select" else [factor]
    if all(case.op == "const" and abs(case.attr) < _STEEP for case in cases):
        return factor
    return ops.select(ops.apply("lt", ops.apply("abs", factor), _STEEP), factor, _STEEP)


def _operand(shape: tuple[int, ...], buffer: Buffer | None, loose: Iterator[Node]) -> Array:
    """Return an operand of a foreign call as an array again."""
    if buffer is not None:
        return Array.of(buffer)
    node = next(loose)
    if node.op != "vector":
        return Array(shape, node.kind, lambda _: node)
    return Array(shape, node.kind, lambda i: ops.at(node.args[0], node.attr, flat_index(i, shape)))


def _gradient(foreign: Foreign, number: int, moving: tuple[int, ...]) -> Callable[..., Any]:
    def gradient(operands: Sequence[Any]) -> dict[int, Any]:
        def entry(changed: dict[int, Any]) -> Any:
            given = (
                changed.get(k, operands[k]).astype(dtype)
                for k, (_, dtype, _) in enumerate(foreign.operands)
            )
            result = foreign.run(*given)[number].astype(float)
            return result.ravel()[operands[-1]] if result.shape else result

        point = {k: operands[k] for k in moving}
        try:
            return jax.grad(entry)(point)
        except ValueError:  # JAX has only forward mode for a `while_loop`.
            return jax.jacfwd(entry)(point)

    return foreign.gradients.setdefault((number, moving), gradient)


def _math_slope(name: str, k: int) -> Callable[..., Any]:
    func: Any = {"fmod": jax.lax.rem, "log2": jnp.log2}.get(name) or getattr(jax.lax, name)
    return partial(
        lambda operands: 1.0 - k if name == "nextafter" else jax.grad(func, k)(*operands)
    )
