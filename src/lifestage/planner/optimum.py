"""The derivative of actions that a continuous search has found.

Such an action is either held by a *switch*, a smooth function that is zero where Q has a border
or a kink, or it makes the slope of Q zero. Switches are the constraints, the ends of the action's
grid, each comparison in a model function, and each node between which a target is interpolated.
With one such condition F = 0 for each action, the implicit function theorem gives

    da = -(dF/da)^-1 dF.
"""

from collections.abc import Iterator, Sequence
from functools import reduce
from operator import add

from lifestage.planner import ops
from lifestage.planner.arrays import unravel
from lifestage.planner.differentiation import Tangents
from lifestage.planner.expr import ITERATION, Dim, Node, intern, made_from, volume, walk
from lifestage.planner.symbolic import Scalar
from lifestage.planner.tracing import Tracer

# A switch holds an action that lies this close to its zero, as a share of the grid's range.
_NEAR = 1e-8

_Vector = list[Scalar]


def optimal_actions(
    tracer: Tracer,
    actions: Sequence[Node],
    ends: Sequence[tuple[Node, Node]],
    objective: Node,
    constraints: Sequence[Node],
    *,
    only_held: bool,
) -> list[Node]:
    """Return the actions, with the derivatives that keep them optimal.

    Args:
        tracer: Traces the derivatives that JAX gives.
        actions: Entries of inputs.
        ends: The least and the greatest value of each.
        objective: What they maximise.
        constraints: Subject to what.
        only_held: Whether to leave out the moves along which Q is flat, which V does not feel.
    """
    ranges = [ops.custom(ops.apply("sub", high, low)) for low, high in ends]
    along = [
        Tangents(tracer, {(x.attr.symbol, 0): lambda _, unit=unit: unit})
        for x, unit in zip(actions, ranges, strict=True)
    ]

    def gradient(node: Node) -> _Vector:
        return [Scalar(tangents.of(node)) for tangents in along]

    # Borders come before the kinks that may coincide with them.
    limits = [
        ops.apply("sub", x, end) for x, pair in zip(actions, ends, strict=True) for end in pair
    ]
    gaps = dict.fromkeys([*_switches(constraints), *limits, *_switches([objective])])
    switches = {
        x: gradient(x)
        for x in gaps
        if any(y.node.op != "const" or y.node.attr for y in gradient(x))
    }
    frame = frozenset().union(*(action.dims for action in actions))

    basis: list[_Vector] = []
    conditions = []
    for _ in actions:
        is_held, switch, normal = _first_active(switches, basis, frame)
        free = _free_direction(basis, len(actions))
        direction = _unit(
            [_where(is_held, x, y) for x, y in zip(_rest(normal, basis), free, strict=True)]
        )
        slope = Scalar(ops.const(0.0)) if only_held else _dot(direction, gradient(objective))
        conditions.append(_where(is_held, switch, slope))
        basis.append(direction)

    # In this basis the system is triangular but for its last block, which is definite.
    rows = [[_dot(gradient(x.node), y) for y in basis] for x in conditions]
    moves = _solved([[Scalar(ops.custom(x.node)) for x in row] for row in rows], conditions)
    found = []
    for k, (action, unit) in enumerate(zip(actions, ranges, strict=True)):
        shift = _dot([Scalar(ops.custom(direction[k].node)) for direction in basis], moves)
        found.append(ops.custom(action, (-Scalar(unit) * shift).node))
    return found


def _switches(roots: Sequence[Node]) -> Iterator[Node]:
    """Yield what is zero where an operation under `roots` has a kink or a step."""

    def operands(node: Node) -> Sequence[Node]:
        if node.op == "custom":
            return node.args[2:] if node.attr else node.args[:1]
        return made_from(node)

    for node in walk(roots, operands=operands):
        if (
            not node.args
            or node.args[0].kind != "f"
            or any(x.rank[0] == ITERATION for x in node.dims)
        ):
            continue
        op, x = node.op, node.args[0]
        if op in ("lt", "le", "max", "min"):
            yield ops.apply("sub", *node.args)
        elif op == "item" and x.attr.name == "sort":
            for step in (-1, 1):
                beside = ops.clip(ops.apply("add", node.args[1], step), 0, x.attr.entries - 1)
                yield ops.apply("sub", node, intern("item", (x, beside), node.attr, "f"))
        elif op == "abs":
            yield x
        elif op in ("maximum", "minimum"):
            yield ops.apply("sub", x, node)
        elif op in ("floor", "ceil", "int", "rint") or (op == "custom" and node.attr):
            x = node.args[1] if op == "custom" else ops.apply("add", x, 0.5) if op == "rint" else x
            yield ops.apply("sub", x, ops.apply("rint", x))
        elif op == "math" and node.attr in ("fmod", "round"):
            x = ops.apply("div", *node.args) if node.attr == "fmod" else ops.apply("add", x, 0.5)
            yield ops.apply("sub", x, ops.apply("rint", x))


def _first_active(
    switches: dict[Node, _Vector], basis: Sequence[_Vector], frame: frozenset[Dim]
) -> tuple[Node, Scalar, _Vector]:
    """Return whether a switch holds the actions in a new direction, the first, and its gradient."""
    is_held, found = ops.FALSE, [ops.const(0.0)] * (1 + len(next(iter(switches.values()))))
    for switch, gradient in reversed(switches.items()):
        length, rest = _dot(gradient, gradient), _rest(gradient, basis)
        is_near = (Scalar(switch) * Scalar(switch) <= _NEAR**2 * length) & (length < 1e100)
        holds = (is_near & (_dot(rest, rest) > 1e-12 * length)).node
        own = [switch, *(x.node for x in gradient)]
        # It may stand for one in each outcome of some shocks.
        if dims := sorted(holds.dims - frame):
            each, sizes = Dim(dims[0].rank, "outcome", volume(dims)), [dim.size for dim in dims]

            def at(
                position: Node, nodes: list[Node], dims: list[Dim] = dims, sizes: list[int] = sizes
            ) -> list[Node]:
                return ops.replace(
                    nodes, dict(zip(map(ops.index, dims), unravel(position, sizes), strict=True))
                )

            numbers = ops.select(at(ops.index(each), [holds])[0], ops.index(each), each.size - 1)
            holds, *own = at(
                ops.clip(ops.over("minimum", each, numbers), 0, each.size - 1), [holds, *own]
            )
        is_held = ops.some([holds, is_held])
        found = [ops.select(holds, new, old) for new, old in zip(own, found, strict=True)]
    return is_held, Scalar(found[0]), list(map(Scalar, found[1:]))


def _free_direction(basis: Sequence[_Vector], size: int) -> _Vector:
    """Return what is left of the first axis that lies well outside the span of `basis`."""
    axes = [[Scalar(ops.const(float(j == k))) for j in range(size)] for k in range(size)]
    found = _rest(axes[-1], basis)
    for rest in (_rest(axis, basis) for axis in reversed(axes[:-1])):
        is_long = (_dot(rest, rest) > 0.9 / size).node
        found = [_where(is_long, new, old) for new, old in zip(rest, found, strict=True)]
    return found


def _solved(rows: list[_Vector], right: _Vector) -> _Vector:
    """Solve a small system without exchanging rows. An unknown with no pivot is zero."""
    if not rows:
        return []
    inverse = (1.0 / rows[0][0]).node
    pivot = Scalar(ops.select(ops.is_finite(inverse), inverse, 0.0))
    later = _solved(
        [
            [x - row[0] * pivot * y for x, y in zip(row[1:], rows[0][1:], strict=True)]
            for row in rows[1:]
        ],
        [x - row[0] * pivot * right[0] for x, row in zip(right[1:], rows[1:], strict=True)],
    )
    return [pivot * (right[0] - _dot(rows[0][1:], later) if later else right[0]), *later]


def _rest(vector: _Vector, basis: Sequence[_Vector]) -> _Vector:
    """Return the part of a vector that is orthogonal to an orthonormal basis."""
    for direction in basis:
        overlap = _dot(vector, direction)
        vector = [x - overlap * y for x, y in zip(vector, direction, strict=True)]
    return vector


def _unit(vector: _Vector) -> _Vector:
    if len(vector) == 1:
        return [Scalar(ops.const(1.0))]
    length = Scalar(ops.apply("sqrt", _dot(vector, vector).node))
    return [x / length for x in vector]


def _dot(one: Sequence[Scalar], other: Sequence[Scalar]) -> Scalar:
    return reduce(add, (x * y for x, y in zip(one, other, strict=True)))


def _where(condition: Node, one: Scalar, other: Scalar) -> Scalar:
    return Scalar(ops.select(condition, one.node, other.node))
