"""Sums, products and extremes over the axes of an array inside a model function.

A short one is written out term by term, which the rewrites can see through. A long one is a loop
over a dimension of its own, so the size of its code does not grow with its length.
"""

from collections.abc import Callable, Sequence
from itertools import product
from math import prod
from typing import Any

from lifestage.planner import ops
from lifestage.planner.arrays import Array, Index, NoScalarFormError, along
from lifestage.planner.expr import TERM, Dim, Kind, Node, dims_of, walk

_MAX_UNROLLED = 64
# With more terms than this for all entries of the result, as in a product of matrices, even a
# reduction of middling length is a loop.
_MAX_UNROLLED_IN_ALL = 1024
_ALWAYS_UNROLLED = 16
# An entry is computed anew wherever it is read, so a chain of matrix products would take
# exponential time. XLA computes any product that follows this many, as a whole array.
_MAX_NESTED_LOOPS = 2

_COMBINE = {
    f"reduce_{name}": {"sum": "add", "prod": "mul"}.get(name, name)
    for name in ("sum", "prod", "max", "min", "and", "or")
}
_OF_NOTHING = {"reduce_sum": 0, "reduce_prod": 1, "reduce_and": -1, "reduce_or": 0}
_LOOPS = {"add": "sum", "mul": "product", "max": "maximum", "min": "minimum"}


def reduced_sizes(eqn: Any) -> list[int] | None:
    """Return the lengths of the axes that a JAX equation reduces, if it is a reduction."""
    name = eqn.primitive.name
    if name == "dot_general":
        axes = eqn.params["dimension_numbers"][0][0]
    elif name in (*_COMBINE, "argmax", "argmin"):
        axes = eqn.params["axes"]
    else:
        return None
    return [eqn.invars[0].aval.shape[axis] for axis in axes]


def is_loop(eqn: Any) -> bool:
    """Return whether a JAX equation is a reduction that is too long to write out."""
    count = prod(reduced_sizes(eqn) or ())
    return count > _MAX_UNROLLED or (
        count > _ALWAYS_UNROLLED and count * eqn.outvars[0].aval.size > _MAX_UNROLLED_IN_ALL
    )


def reduction_rule(eqn: Any, args: list[Array]) -> Callable[[Index], Node] | None:
    """Return the rule for the entries of a reduction, or None for another equation."""
    if (sizes := reduced_sizes(eqn)) is None:
        return None
    name, loops = eqn.primitive.name, is_loop(eqn)
    is_bitwise = name in ("reduce_and", "reduce_or") and args[0].kind != "b"
    is_deep = max(arg.nested_loops for arg in args) >= _MAX_NESTED_LOOPS
    if 0 in sizes and name in _OF_NOTHING:
        return lambda _: ops.convert(ops.const(_OF_NOTHING[name]), args[0].kind)
    if 0 in sizes or (loops and (is_bitwise or is_deep)):
        raise NoScalarFormError

    def entry(i: Index) -> Node:
        def term(k: Sequence[ops.Operand]) -> Node:
            if name == "dot_general":
                return _product(args, eqn.params["dimension_numbers"], i, k)
            bound, free = dict(zip(eqn.params["axes"], k, strict=True)), iter(i)
            rank = len(args[0].shape)
            return args[0].at(*(bound[a] if a in bound else next(free) for a in range(rank)))

        op = _COMBINE.get(name, "add" if name == "dot_general" else name)
        if loops:
            # It must differ from the dimensions of the loops that read this entry.
            depth = 1 + max((d.rank[1] for d in dims_of(i) if d.rank[0] == TERM), default=0)
            dim = Dim((TERM, depth), "term", prod(sizes))
            body = along(dim, sizes, term)
            if not _is_listed(body, dim):
                return _looped(op, dim, body)
        return _unrolled(op, [term(k) for k in product(*map(range, sizes))])

    return entry


def _product(args: list[Array], numbers: Any, i: Index, k: Sequence[ops.Operand]) -> Node:
    """Return term `k` of entry `i` of a product of two arrays."""
    summed, batched = numbers
    kind: Kind = "f" if "f" in (args[0].kind, args[1].kind) else "i"
    free = iter(i[len(batched[0]) :])
    factors = []
    for array, its_summed, its_batched in zip(args, summed, batched, strict=True):
        bound: dict[int, Any] = dict(zip((*its_summed, *its_batched), (*k, *i), strict=False))
        index = [bound[a] if a in bound else next(free) for a in range(len(array.shape))]
        factors.append(ops.convert(array.at(*index), kind))
    return ops.apply("mul", *factors)


def _is_listed(body: Node, dim: Dim) -> bool:
    """Return whether each term has its own formula, so that a loop would run all in each turn."""
    nodes = walk([body], operands=lambda node: node.args if dim in node.dims else ())
    cases = {node.args[0] for node in nodes if node.op == "select" and node.args[0].dims == {dim}}
    return 2 * len(cases) >= dim.size


def _looped(op: str, dim: Dim, body: Node) -> Node:
    number = ops.convert(body, "i") if body.kind == "b" else body
    if op not in ("argmax", "argmin"):
        loop = _LOOPS[{"or": "max", "and": "min"}.get(op, op)]
        return ops.convert(ops.over(loop, dim, number), body.kind)
    extreme = ops.over(_LOOPS[op.removeprefix("arg")], dim, number)
    wins = ops.some([ops.apply("eq", number, extreme), ops.apply("ne", number, number)])
    first = ops.over("minimum", dim, ops.select(wins, ops.index(dim), dim.size - 1))
    return ops.clip(first, 0, dim.size - 1)


def _unrolled(op: str, terms: list[Node]) -> Node:
    if op not in ("argmax", "argmin"):
        return ops.fold(op, terms)
    is_max, position, extreme = op == "argmax", ops.const(0), terms[0]
    if extreme.kind == "b":
        for k in reversed(range(len(terms))):
            position = ops.select(terms[k], *((k, position) if is_max else (position, k)))
        return position
    for k, value in enumerate(terms[1:], start=1):
        beats = ops.apply("lt", *((extreme, value) if is_max else (value, extreme)))
        is_first_nan = ops.every([ops.apply("ne", value, value), ops.apply("eq", extreme, extreme)])
        wins = ops.some([beats, is_first_nan])
        position, extreme = ops.select(wins, k, position), ops.select(wins, value, extreme)
    return position
