"""The scalar operations, and constructors that simplify as they build.

No simplification changes a floating-point result.

| Operations | Meaning |
|---|---|
| const, index, load | a number; a dimension's position; an entry of a buffer, always in bounds |
| add sub mul div rem neg abs max min | as in XLA: integers divide towards zero, NaN spreads |
| sqrt floor ceil rint exp log pow, math | on floats; `math` is the C function named by `attr` |
| rough_log | a quick guess at the logarithm, on which no result may depend |
| lt le eq ne, and or xor not, shl shr | comparisons; logical or bitwise; shifts |
| float, int, single | to float; to an integer known to be within `attr`; round to float32 |
| bits, from_bits | a float's bits as an integer, and back |
| select | `args[1] if args[0] else args[2]`; the other side may or may not be computed |
| weigh, mix | as in `spaces.interpolation` |
| sum product maximum minimum | of numbers, over a dimension |
| logsum | the log of the sum of exponentials over a dimension |
| best, key, found | see `best` |
| while, carried, final | see `loop` |
| running | the maximum so far along a dimension, as all that a table holds |
| scatter | fills a table by adding amounts at positions; see `scatter` |
| custom | a value with another node's derivative; see `custom`. No back end sees one |
| envelope | fills a table with the lines of a concave envelope; see `planner.envelopes` |
| vector | the values along a dimension, as one operand of a `call` |
| call, item | a JAX operation that has no scalar form, and an entry of its flattened results |
"""

import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np

from lifestage.planner.expr import (
    BY_PRODUCTS,
    ENTRY,
    REDUCTIONS,
    Buffer,
    Constant,
    Dim,
    Kind,
    Node,
    Scatter,
    Table,
    While,
    dims_of,
    intern,
    walk,
    without_proxy,
)

Operand = Node | bool | int | float

# The key of a "best" node that found nothing. Sums of a few such keys do not overflow.
NO_KEY = 2**56

_COMPARISONS = frozenset({"lt", "le", "eq", "ne"})
# Back ends have only logical operations on booleans. These are NumPy's equivalents.
_ON_BOOLEANS = {"add": "or", "max": "or", "mul": "and", "min": "and"}
_FOLDS: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "abs", "xor")},
    **{name: getattr(operator, name) for name in _COMPARISONS},
    "and": operator.and_,
    "or": operator.or_,
    "not": np.invert,
    "max": np.maximum,
    "min": np.minimum,
    "float": float,
}


def const(value: Operand) -> Node:
    """Return a number as a node."""
    if isinstance(value, Node):
        return value
    if isinstance(value, bool | np.bool_):
        return intern("const", (), bool(value), "b")
    if isinstance(value, int | np.integer):
        return intern("const", (), int(value), "i", (int(value), int(value)))
    return intern("const", (), float(value), "f")


TRUE, FALSE = const(True), const(False)


def index(dim: Dim) -> Node:
    """Return the position along `dim`."""
    return const(0) if dim.size == 1 else intern("index", (), dim, "i", (0, dim.size - 1))


def load(buffer: Buffer, indices: Sequence[Node]) -> Node:
    """Return an entry of `buffer`. The indices must be in bounds, whatever the inputs."""
    bounds = buffer.source.bounds if isinstance(buffer, Table) else None
    if isinstance(buffer, Constant):
        if all(i.op == "const" for i in indices):
            return const(buffer.array[tuple(i.attr for i in indices)])
        if buffer.kind == "i":
            bounds = int(buffer.array.min()), int(buffer.array.max())
    return intern("load", tuple(indices), buffer, buffer.kind, bounds)


def tabulate(node: Node) -> Node:
    """Return `node` as a look-up in a table on its own dimensions."""
    dims = tuple(sorted(node.dims))
    return load(Table(node, dims), [index(dim) for dim in dims])


def apply(op: str, *operands: Operand, attr: Any = None) -> Node:
    """Return the elementwise operation `op` on operands of matching kinds."""
    args = tuple(map(const, operands))
    if args[0].kind == "b" and op in _ON_BOOLEANS:
        op = _ON_BOOLEANS[op]
    elif args[0].kind == "b" and op in _COMPARISONS:
        args = tuple(convert(arg, "i") for arg in args)
    kind: Kind = "b" if op in _COMPARISONS else args[-1].kind
    kind = "f" if op in ("float", "from_bits") else "i" if op in ("int", "bits") else kind
    if op in _FOLDS and all(arg.op == "const" for arg in args):
        with np.errstate(all="ignore"):
            return const(_FOLDS[op](*(np.asarray(arg.attr)[()] for arg in args)))
    simpler = _simplify(op, args)
    if simpler is not None:
        return simpler
    bounds = _bounds(op, args, attr) if kind == "i" else None
    if bounds is not None and bounds[0] == bounds[1]:
        return const(bounds[0])
    return intern(op, args, attr, kind, bounds)


def select(condition: Node, if_true: Operand, if_false: Operand) -> Node:
    """Return `if_true if condition else if_false`."""
    return apply("select", condition, if_true, if_false)


def convert(node: Node, kind: Kind) -> Node:
    """Return `node` as another kind."""
    if node.kind == kind:
        return node
    if kind == "b":
        return apply("ne", node, 0.0 if node.kind == "f" else 0)
    if node.kind == "b":
        return select(node, 1.0, 0.0) if kind == "f" else select(node, 1, 0)
    return apply("float", node) if kind == "f" else truncate(node, -(2**63), 2**63 - 1)


def truncate(node: Node, low: int, high: int) -> Node:
    """Return a float cut towards zero and limited to a range. NaN gives zero."""
    if node.op == "float" and (ends := node.args[0].bounds) and max(map(abs, ends)) <= 2**53:
        return clip(node.args[0], low, high)
    top = min(high, 2**63 - 1024)  # The greatest float that 64 bits hold.
    safe = clip(select(apply("eq", node, node), node, 0.0), float(low), float(top))
    whole = apply("int", safe, attr=(low, top))
    return whole if top == high else select(apply("lt", float(top), node), high, whole)


def clip(node: Node, low: Operand, high: Operand) -> Node:
    """Return `node` limited to a range."""
    return apply("min", apply("max", node, low), high)


def is_finite(node: Node) -> Node:
    """Return whether a float is neither infinite nor NaN."""
    return apply("lt", apply("abs", node), np.inf)


def fold(op: str, nodes: Iterable[Node]) -> Node:
    """Return some nodes combined from left to right."""
    return reduce(partial(apply, op), nodes)


def total(nodes: Iterable[Node], zero: Operand = 0.0) -> Node:
    """Return the sum from left to right."""
    return fold("add", list(nodes) or [const(zero)])


def every(nodes: Iterable[Node]) -> Node:
    """Return whether all hold."""
    return fold("and", [TRUE, *nodes])


def some(nodes: Iterable[Node]) -> Node:
    """Return whether any holds."""
    return fold("or", [FALSE, *nodes])


def last_where(holds: Callable[[Node], Node], size: int) -> Node:
    """Return the last position below `size` that passes a test, or 0, by bisection.

    The positions that pass must come first.
    """
    found = const(0)
    while size > 1:
        half = size // 2
        probe = apply("add", found, half)
        found = select(holds(probe), probe, found)
        size -= half
    return found


def over(op: str, dim: Dim, body: Node) -> Node:
    """Return a reduction of `body` over `dim`, such as its "sum"."""
    return body if dim.size == 1 else intern(op, (body,), dim, body.kind)


def best(
    dim: Dim,
    value: Node,
    allowed: Node,
    exists: Node,
    key: Node,
    span: Sequence[Node],
    bound: Sequence[Node] = (),
) -> tuple[Node, Node, Node]:
    """Maximise `value` over the positions along `dim` where `allowed` and `exists` hold.

    Args:
        dim: The dimension to run over.
        value: What to maximise.
        allowed: Tested first, so that the other operands can be skipped.
        exists: A further condition, which is as costly as `value`.
        key: An integer to report from the maximum. Among ties, the least wins.
        span: A start and a stop, outside which `allowed` is known to be false.
        bound: Two terms, the second free of `dim`. Their sum is NaN, or else at least some
            concave function that is nowhere below `value` within the span. A third node may be
            `Best.origin`, an integer, or `Best.ceiling`, a float.

    Returns:
        The maximum, which is NaN if any candidate is and minus infinity if there is none;
        whether there is a candidate; and the key.
    """
    node = intern("best", (value, allowed, exists, key, *span, *bound), dim, "f")
    found = TRUE if allowed is TRUE and exists is TRUE else intern("found", (node,), None, "b")
    return node, found, key if key.op == "const" else intern("key", (node,), None, "i")


def loop(
    dim: Dim, initial: Sequence[Node], turn: Callable[[list[Node]], tuple[Node, Sequence[Node]]]
) -> list[Node]:
    """Return some variables after turns that go on, at each point, for as long as a test holds.

    Args:
        dim: An ITERATION that no loop around this one has. Its size is a guess at the turns.
        initial: The variables at the start.
        turn: Gives the test and the next values, from the variables.
    """
    drafts = _variables(dim, initial, ())
    goes_on, following = turn(drafts)
    node = _while(dim, While(goes_on, tuple(initial), tuple(drafts), tuple(following)))
    return [intern("final", (node,), k, x.kind) for k, x in enumerate(initial)]


def running_maximum(dim: Dim, body: Node) -> Node:
    """Return the maximum of `body` up to each position along `dim`, which must be stored."""
    return body if dim.size == 1 else intern("running", (body, index(dim)), dim, body.kind)


def scatter(shape: Sequence[int], loops: Sequence[Dim], terms: Iterable[Sequence[Node]]) -> Table:
    """Return the table that sums amounts over some loops: the transpose of a load.

    Each term has a position in bounds along every axis, and then the amount. They are added in
    the order of the loops, so the sums do not depend on the number of threads.
    """
    operands = tuple(node for term in terms for node in term)
    node = intern("scatter", operands, Scatter(tuple(loops), len(shape)), "f")
    return Table(node, tuple(Dim((ENTRY, k), "entry", size) for k, size in enumerate(shape)))


def custom(value: Node, proxy: Operand = 0.0, located: Sequence[Node] | None = None) -> Node:
    """Return `value` with the derivative of `proxy`.

    For a result of locating a value on a grid, `located` has that value, or nothing.
    """
    args = value, const(proxy), *(located or ())
    return intern("custom", args, located is not None, value.kind, value.bounds)


def replace(roots: Sequence[Node], replacements: Mapping[Node, Node]) -> list[Node]:
    """Return `roots` with some nodes under them replaced. Tables' sources stay as they are."""
    new = dict(replacements)
    keeps_dims = all(old.dims == other.dims for old, other in replacements.items())
    for node in walk(roots, known=replacements):
        new[node] = _rebuilt(node, tuple(new[arg] for arg in node.args), keeps_dims=keeps_dims)
    return [new[root] for root in roots]


def without_rules(root: Node, known: dict[Node, Node]) -> Node:
    """Return `root` with each "custom" node's value in its place. `known` keeps the results."""
    for node in walk([root], known, without_proxy):
        args = tuple(known[arg] for arg in without_proxy(node))
        known[node] = args[0] if node.op == "custom" else _rebuilt(node, args, keeps_dims=False)
    return known[root]


def at(node: Node, dim: Dim, position: Node) -> Node:
    """Return `node` at a given position along `dim`."""
    return replace([node], {index(dim): position})[0] if dim in node.dims else node


def unshadow(roots: Sequence[Node], loops: Iterable[Dim]) -> Sequence[Node]:
    """Return `roots` with no reduction over a dimension that is among `loops`."""
    taken = set(loops)
    while taken and (
        inner := next((n for n in walk(roots) if n.op in REDUCTIONS and n.attr in taken), None)
    ):
        dim = inner.attr
        while dim in taken or dim in inner.dims:
            dim = Dim((*dim.rank, 0), dim.name, dim.size)
        body = at(inner.args[0], inner.attr, index(dim))
        roots = replace(roots, {inner: over(inner.op, dim, body)})
    return roots


def _rebuilt(node: Node, args: tuple[Node, ...], *, keeps_dims: bool) -> Node:
    if args == node.args:
        return node
    if node.op == "load":
        return load(node.attr, args)
    if node.op == "while" and not keeps_dims:
        return _while(node.attr, While.of(intern("while", args, node.attr, node.kind)))
    if node.op in (*REDUCTIONS, *BY_PRODUCTS, "call", "item", "carried", "scatter", "custom"):
        bounds = args[0].bounds if node.op == "custom" else None
        return intern(node.op, args, node.attr, node.kind, bounds)
    return apply(node.op, *args, attr=node.attr)


def _while(dim: Dim, loop: While) -> Node:
    """Return the node of a loop, with variables that vary along just what it reads."""
    body, drafts = [loop.goes_on, *loop.following], _variables(dim, loop.initial, ())
    # What comes from outside stays, though it may hold an earlier loop with the same variables.
    inside = walk(body, operands=lambda node: node.args if dim in node.dims else ())
    kept = {node: node for node in inside if dim not in node.dims}
    body = replace(body, kept | dict(zip(loop.carried, drafts, strict=True)))
    carried = _variables(dim, loop.initial, dims_of([*body, *loop.initial]) - {dim})
    goes_on, *following = replace(body, kept | dict(zip(drafts, carried, strict=True)))
    operands = goes_on, *loop.initial, *carried, *following
    return intern("while", operands, dim, loop.initial[0].kind)


def _variables(dim: Dim, initial: Sequence[Node], dims: Iterable[Dim]) -> list[Node]:
    along = tuple(index(each) for each in (dim, *sorted(dims)))
    return [intern("carried", along, (k, x.kind), x.kind) for k, x in enumerate(initial)]


def _simplify(op: str, args: tuple[Node, ...]) -> Node | None:
    first, last = args[0], args[-1]
    if op == "select":
        if first.op == "const" or args[1] is last:
            return last if first is FALSE else args[1]
        return first if (args[1], last) == (TRUE, FALSE) else None
    if op in ("and", "or") and first.kind == "b":
        neutral = TRUE if op == "and" else FALSE
        for one, other in (args, args[::-1]):
            if one.op == "const":
                return other if one is neutral else one
        return first if first is last else None
    if op == "weigh" and first.op == "const" and first.attr == 0:
        return const(0.0)
    if op in ("mul", "weigh") and first.op == "const" and first.attr == 1:
        return last
    if op in ("mul", "div", "pow") and last.op == "const" and last.attr == 1:
        return first
    if op == "pow" and last.op == "const" and last.attr in (2, -1):
        return apply("mul", first, first) if last.attr == 2 else apply("div", 1.0, first)
    if first.kind == "i" and len(args) == 2:
        return _simplify_integers(op, first, last)
    return None


def _simplify_integers(op: str, left: Node, right: Node) -> Node | None:
    if op in ("add", "sub") and right.bounds == (0, 0):
        return left
    if op == "add" and left.bounds == (0, 0):
        return right
    if left.bounds is None or right.bounds is None:
        return None
    below, above = left.bounds[1] < right.bounds[0], left.bounds[0] > right.bounds[1]
    at_most, at_least = left.bounds[1] <= right.bounds[0], left.bounds[0] >= right.bounds[1]
    outcomes = {
        "lt": (below, TRUE, at_least, FALSE),
        "le": (at_most, TRUE, above, FALSE),
        "eq": (left is right, TRUE, below or above, FALSE),
        "ne": (left is right, FALSE, below or above, TRUE),
        "max": (at_most, right, at_least, left),
        "min": (at_most, left, at_least, right),
    }
    if op not in outcomes:
        return None
    case, result, other_case, other_result = outcomes[op]
    return result if case else other_result if other_case else None


def _bounds(op: str, args: tuple[Node, ...], attr: Any) -> tuple[int, int] | None:
    """Return the range of an integer operation, which lets clamps and range checks fall away."""
    if op == "int":
        return attr
    operands = args[1:] if op == "select" else args
    ranges = [arg.bounds or (-(2**63), 2**63 - 1) for arg in operands]
    if op == "select":
        ends = [*ranges[0], *ranges[1]]
    elif op in ("add", "sub", "mul", "max", "min"):
        combine = {"max": max, "min": min}.get(op, _FOLDS[op])
        ends = [combine(a, b) for a in ranges[0] for b in ranges[1]]
    elif op == "and" and ranges[1][0] >= 0:
        ends = [0, ranges[1][1]]
    elif op == "div" and ranges[0][0] >= 0 and ranges[1][0] > 0:
        ends = [ranges[0][0] // ranges[1][1], ranges[0][1] // ranges[1][0]]
    elif op == "rem" and ranges[0][0] >= 0 and ranges[1][0] > 0:
        is_known = all(low == high for low, high in ranges)
        ends = [ranges[0][0] % ranges[1][0]] if is_known else [0, ranges[1][1] - 1]
    else:
        return None
    return (min(ends), max(ends)) if min(ends) >= -(2**63) and max(ends) < 2**63 else None
