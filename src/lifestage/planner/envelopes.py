"""Concave envelopes of tables, as one line for each point: every line lies above all the points.

Any of the lines is therefore a bound anywhere, and the nearest is the tightest. Points are raised,
and lines are moved sideways, by more than rounding and the snap to a node can amount to.

For a block of actions, a line need only lie above the next few points. That is tight also where
the table is not concave.
"""

from dataclasses import dataclass
from math import inf, nan

from lifestage.planner import ops
from lifestage.planner.arrays import Array
from lifestage.planner.cost import own_cost
from lifestage.planner.curvature import EDGE, ROUNDING, Stretch
from lifestage.planner.expr import (
    BLOCK,
    ENTRY,
    SUBJECTS,
    Buffer,
    Dim,
    Node,
    Table,
    dims_of,
    intern,
    volume,
)
from lifestage.planner.symbolic import locate, rough_cell
from lifestage.planner.workspace import Workspace
from lifestage.problem import Axis
from lifestage.spaces.interpolation import SNAP_TOLERANCE

# An envelope's table holds an intercept and a slope for each point, then room to work in.
_PARTS = Dim((ENTRY, 100), "part", 3)
_COEFFICIENTS = Dim((ENTRY, 102), "coefficient", 2)
COPIES = _PARTS.size * _COEFFICIENTS.size
# The most points that a local line lies above. Besides its cells' lower nodes it needs an upper
# one, and maybe either end.
_WIDEST, _SPARE_POINTS = 40, 4
# A law that costs no more than this is computed twice, for its least and its greatest value.
_CHEAP_LAW = 20


@dataclass(frozen=True)
class Reach:
    """The range of a target's axis over which a law is interpolated or extrapolated.

    Attributes:
        nodes: The axis's nodes.
        law: The next value.
        position: The lower node that the interpolation reads.
        cell: The same, roughly and more cheaply.
        ends: Points beyond the grid on either side, which enclose the law at all grid states.
        shares: For each end, the weights on the upper node of the nearest cell at which it may
            be read. A logarithmic grid extrapolates along a curve, and so has two.
        shift: How far the law may be off through rounding and snapping.
        rounding: The relative error of a constant that is extrapolated.
        covers: Whether all this holds at the present state.
        cost: The cost of finding the ends.
    """

    nodes: Array
    law: Node
    position: Node
    cell: Node
    ends: tuple[Node, ...]
    shares: tuple[tuple[Node, ...], ...]
    shift: Node
    rounding: Node
    covers: Node
    cost: int

    @property
    def size(self) -> int:
        """The number of nodes."""
        return self.nodes.shape[0]

    def __hash__(self) -> int:
        return hash(self.position)


def along_action(stretch: Stretch, term: Node, allowed: Node) -> Node:
    """Return the envelope of `term` over the allowed actions, at each action."""
    action = stretch.action
    heights = ops.tabulate(ops.select(allowed, _raised(term), -inf))
    rows = {dim: ops.index(dim) for dim in sorted(heights.dims - {action})}
    return ops.tabulate(_on_action(stretch, heights, rows))


def along_row(stretch: Stretch, entry: Node, axis: int, where: Reach | None) -> Node:
    """Return the envelope of the row of a look-up, at the value of a law or of the action."""
    dims = dims_of_buffer(entry.attr)
    rows = {dim: i for k, (dim, i) in enumerate(zip(dims, entry.args, strict=True)) if k != axis}

    def row(position: Node | int) -> Node:
        indices = [ops.index(dim) for dim in dims]
        indices[axis] = ops.const(position)
        return ops.convert(ops.load(entry.attr, indices), "f")

    if where is None:
        return _on_action(stretch, _raised(row(ops.index(stretch.action))), rows)
    size = where.size
    points = Dim((ENTRY, 101), "point", size + 2)
    inner = ops.clip(ops.apply("sub", ops.index(points), 1), 0, size - 1)
    x, y = where.nodes.at(inner), _raised(row(inner))
    for k, cell, end, shares in zip(
        (0, size + 1), (0, size - 2), where.ends, where.shares, strict=True
    ):
        pair = row(cell), row(cell + 1)
        height = _greatest([ops.apply("mix", *pair, share) for share in shares])
        slack = ops.apply("mul", ops.total(ops.apply("abs", v) for v in pair), where.rounding)
        height = ops.select(ops.apply("eq", height, -inf), height, ops.total([height, slack]))
        is_end = ops.apply("eq", ops.index(points), k)
        x, y = ops.select(is_end, end, x), ops.select(is_end, height, y)
    if stretch.edge is None:
        return _line(points, x, y, where.shift, rows, ops.apply("add", where.cell, 1), where.law)
    cells = [ops.at(stretch.at_edge(where.position), EDGE, ops.const(k)) for k in (0, 1)]
    first, law = ops.apply("min", *cells), stretch.at_edge(where.law)
    window = _window(stretch, where)
    line = _local_line(points, x, y, where.shift, rows, first, law, window)
    needed = ops.apply("add", ops.apply("abs", ops.apply("sub", *cells)), _SPARE_POINTS)
    return ops.select(ops.apply("le", needed, window), line, nan)


def reach_of(
    space: Workspace, stretch: Stretch, axis: Axis, law: Node, position: Node
) -> Reach | None:
    """Return the reach of an affine law. A subject who goes beyond it is not covered."""
    reached, grid = stretch.at_ends(law), stretch.on_grid()
    is_empty, on_grid = grid.is_empty, grid.at_ends(ops.replace([law], space.states_on_grid)[0])
    if any(SUBJECTS in node.dims for node in (is_empty, *on_grid)):
        return None
    each, points = own_cost(on_grid[0]), dims_of([is_empty, *on_grid])
    if each > _CHEAP_LAW and space.fits(points):
        on_grid, each = [ops.tabulate(x) for x in on_grid], each // 2
    nodes, last = space.nodes(axis), axis.size - 1
    cells = [[nodes.at(ops.const(k + j)) for j in (0, 1)] for k in (0, last - 1)]
    widths = [ops.apply("sub", upper, lower) for lower, upper in cells]
    least = ops.apply("neg", _over_grid([ops.apply("neg", x) for x in on_grid], is_empty))
    least = ops.apply("min", least, cells[0][0])
    if axis.spacing.kind == "log":
        low = ops.apply("max", ops.apply("mul", least, 0.9), ops.apply("mul", cells[0][0], 1e-3))
    else:
        low = ops.apply("sub", least, widths[0])
    high = ops.apply("add", ops.apply("max", _over_grid(on_grid, is_empty), cells[1][1]), widths[1])
    space.credit([low, high], f"the range of next {axis.name}")

    shares = []
    for end, cell, width in zip((low, high), cells, widths, strict=True):
        straight = ops.apply("div", ops.apply("sub", end, cell[0]), width)
        curved = [locate(axis.spacing, nodes, end)[1]] if axis.spacing.kind == "log" else []
        shares.append((straight, *curved))
    rounding = ops.apply(
        "mul", _greatest([ops.apply("abs", s) for x in shares for s in x]), ROUNDING
    )
    scale = _greatest([ops.apply("abs", low), ops.apply("abs", high)])
    shift = ops.apply("mul", scale, 4 * SNAP_TOLERANCE)
    checks = [ops.apply("le", stretch.magnitude(law) or inf, ops.apply("mul", scale, 1000.0))]
    checks += [ops.apply("le", ops.apply("add", low, shift), x) for x in reached]
    checks += [ops.apply("le", x, ops.apply("sub", high, shift)) for x in reached]
    cost = 2 * (each + 16) * volume(points)
    rough = rough_cell(axis.spacing, nodes, law) or position
    covers = ops.every(checks)
    return Reach(
        nodes, law, position, rough, (low, high), tuple(shares), shift, rounding, covers, cost
    )


def dims_of_buffer(buffer: Buffer) -> tuple[Dim, ...]:
    """Return a dimension for each axis of a buffer."""
    if isinstance(buffer, Table):
        return buffer.dims
    return tuple(Dim((ENTRY, k), "row", size) for k, size in enumerate(buffer.shape))


def _on_action(stretch: Stretch, heights: Node, rows: dict[Dim, Node]) -> Node:
    action, x = stretch.action, stretch.variable
    shift = ops.apply("mul", stretch.largest, 100 * ROUNDING)
    if stretch.edge is None:
        return _line(action, x, heights, shift, rows, ops.index(action), x)
    at, window = stretch.at_edge(x), ops.const(BLOCK)
    return _local_line(action, x, heights, shift, rows, ops.index(action), at, window)


def _window(stretch: Stretch, reach: Reach) -> Node:
    """Return how many points a block of actions reads, if both grids are about even."""
    action, speed = stretch.action, ops.apply("abs", stretch.slope(reach.law))
    for dim in sorted(speed.dims):
        speed = ops.over("maximum", dim, speed)
    amounts = [ops.at(stretch.variable, action, ops.const(k)) for k in (action.size - 1, 0)]
    nodes = [reach.nodes.at(ops.const(k)) for k in (reach.size - 1, 0)]
    ratio = ops.apply("div", ops.apply("sub", *amounts), ops.apply("sub", *nodes))
    cells = ops.fold("mul", [speed, ratio, ops.const(BLOCK * reach.size / action.size)])
    # A window that would be too wide is of no use, so it should cost nothing.
    most = _WIDEST - _SPARE_POINTS - 1
    cells = ops.truncate(ops.select(ops.apply("lt", cells, most + 1.0), cells, 0.0), 0, most)
    return ops.tabulate(ops.apply("add", cells, _SPARE_POINTS + 1))


def _line(
    points: Dim, x: Node, y: Node, shift: Node, rows: dict[Dim, Node], point: Node, at: Node
) -> Node:
    """Return the line of one `point` of one row's envelope, at the abscissa `at`."""
    rows = {dim: position for dim, position in rows.items() if dim in y.dims}
    source = intern("envelope", (x, y, shift), points, "f")
    table = Table(source, (*rows, _PARTS, points, _COEFFICIENTS))
    intercept, slope = (
        ops.load(table, [*rows.values(), ops.const(0), point, ops.const(k)]) for k in (0, 1)
    )
    return ops.apply("add", intercept, ops.apply("mul", slope, at))


def _local_line(
    points: Dim,
    x: Node,
    y: Node,
    shift: Node,
    rows: dict[Dim, Node],
    point: Node,
    at: Node,
    window: Node,
) -> Node:
    """Return a line above a `window` of one row's points from `point` on, at the abscissa `at`."""
    following = Dim((ENTRY, 105), "next point", window.attr if window.op == "const" else _WIDEST)
    # The last point is repeated, so that a window's points are plain neighbours in memory.
    padded = Dim((ENTRY, 106), "point", points.size + following.size - 1)
    inner = ops.apply("min", ops.index(padded), points.size - 1)
    xy = [ops.tabulate(ops.at(z, points, inner)) for z in (x, y)]

    def ahead(steps: ops.Operand) -> list[Node]:
        return [ops.at(z, padded, ops.apply("add", ops.index(points), steps)) for z in xy]

    run, rise = (
        ops.apply("sub", *pair)
        for pair in zip(ahead(ops.apply("sub", window, 1)), ahead(0), strict=True)
    )
    slope = ops.apply("div", rise, run)
    slope = ops.select(ops.is_finite(slope), slope, 0.0)
    x, y = ahead(ops.index(following))
    through, zero = ops.apply("sub", y, ops.apply("mul", slope, x)), ops.const(0)
    is_inside = ops.apply("lt", ops.index(following), window)
    intercept = ops.best(following, through, is_inside, ops.TRUE, zero, (zero, window))[0]
    intercept = ops.apply("add", intercept, ops.apply("mul", ops.apply("abs", slope), shift))
    rows = {dim: position for dim, position in rows.items() if dim in y.dims}
    intercept, slope = (
        ops.load(Table(z, (*rows, points)), [*rows.values(), point]) for z in (intercept, slope)
    )
    return ops.apply("add", intercept, ops.apply("mul", slope, at))


def _over_grid(values: list[Node], is_empty: Node) -> Node:
    """Return the greatest finite value at any grid point that has a feasible range."""
    node = ops.select(ops.apply("lt", *values), values[1], values[0])
    node = ops.select(
        ops.every([ops.apply("not", is_empty), ops.apply("lt", node, inf)]), node, -inf
    )
    for dim in sorted(node.dims, key=lambda dim: (-dim.size, dim)):
        span = ops.const(0), ops.const(dim.size)
        node = ops.best(dim, node, ops.TRUE, ops.TRUE, ops.const(0), span)[0]
    return ops.tabulate(node)


def _greatest(nodes: list[Node]) -> Node:
    return nodes[0] if len(nodes) == 1 else ops.apply("max", nodes[0], _greatest(nodes[1:]))


def _raised(height: Node) -> Node:
    factor = ops.select(ops.apply("lt", height, 0.0), 1 - ROUNDING, 1 + ROUNDING)
    return ops.apply("mul", height, factor)
