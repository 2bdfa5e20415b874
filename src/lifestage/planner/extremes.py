"""The least and the greatest value of a term over the feasible range of an action, or wider."""

from collections.abc import Sequence
from math import inf, nan

from lifestage.planner import ops
from lifestage.planner.curvature import MAX_DEPTH, ROUNDING, Stretch
from lifestage.planner.envelopes import dims_of_buffer
from lifestage.planner.expr import ENTRY, SUBJECTS, Dim, Node, Table
from lifestage.planner.workspace import Workspace, subjects_codes

Extremes = tuple[Node, Node]


def of_table(
    space: Workspace, action: Dim, node: Node, limits: Sequence[Node], *, skips_zero: bool
) -> Extremes:
    """Return the extremes of a term on few dimensions, over the actions that are allowed."""
    codes = space.codes_on_grid
    term, *limits = ops.replace([node, *limits], codes)
    term = term if term.op == "load" else ops.tabulate(term)
    counts = [limit for limit in limits if limit.dims <= term.dims]
    counts += [ops.apply("ne", term, 0.0)] * skips_zero
    least, greatest = (
        ops.tabulate(ops.over(op, action, ops.select(ops.every(counts), term, nothing)))
        for op, nothing in (("minimum", inf), ("maximum", -inf))
    )
    back = subjects_codes(codes)
    least, greatest = ops.replace([least, greatest], back)
    return least, greatest


def of_formula(space: Workspace, stretch: Stretch, node: Node) -> Extremes | None:
    """Return the extremes of an affine formula, or of a multiple of values that are looked up."""

    def of(node: Node, position: Node, first: Node, depth: int = 0) -> Extremes | None:
        op, args = node.op, node.args
        is_free = [stretch.action not in arg.dims for arg in args]
        if stretch.action not in node.dims:
            return node, node
        if size := stretch.magnitude(node):
            least, greatest = _hull(stretch.at_ends(node))
            error = ops.apply("mul", size, ROUNDING)
            return ops.apply("sub", least, error), ops.apply("add", greatest, error)
        if op == "load":
            return _from_position(space, node, stretch.action, position, first)
        if op == "mix" and not is_free[2] and args[2] in space.located:
            # Within a cell the values are monotone, so only nodes and the two ends count.
            cell = space.located[args[2]][2]
            inner = ops.apply("add", ops.apply("min", *stretch.at_ends(cell)), 1)
            nodes = of(args[0], cell, inner, depth + 1)
            return nodes and _hull([*nodes, *stretch.at_ends(node)])
        is_linear = op in ("neg", "add", "sub") or (op == "mul" and any(is_free))
        is_linear |= (op in ("div", "mix") and is_free[-1]) or (op == "select" and is_free[0])
        if not is_linear or depth > MAX_DEPTH:
            return None
        corners: list[list[Node]] = [[]]
        for arg in args:
            if (ends := of(arg, position, first, depth + 1)) is None:
                return None
            corners = [[*corner, end] for corner in corners for end in dict.fromkeys(ends)]
        return _hull([ops.apply(op, *corner) for corner in corners])

    return of(node, ops.index(stretch.action), stretch.ends[0])


def _from_position(
    space: Workspace, entry: Node, action: Dim, position: Node, first: Node
) -> Extremes | None:
    """Return the extremes of the row that is read at `position`, from `first` to its end."""
    dims = dims_of_buffer(entry.attr)
    moving = [k for k, arg in enumerate(entry.args) if action in arg.dims]
    if [entry.args[k] for k in moving] != [position] or SUBJECTS in dims or not space.fits(dims):
        return None
    axis, last = moving[0], dims[moving[0]].size - 1
    backward = Dim((ENTRY, 103), "point", last + 1)
    indices = [ops.index(dim) for dim in dims]
    indices[axis] = ops.apply("sub", last, ops.index(backward))
    row = ops.convert(ops.load(entry.attr, indices), "f")
    others = [k for k in range(len(dims)) if k != axis]
    at = [*(entry.args[k] for k in others), ops.clip(ops.apply("sub", last, first), 0, last)]

    def greatest(values: Node) -> Node:
        source = ops.running_maximum(backward, ops.select(ops.apply("eq", row, row), values, inf))
        found = ops.load(Table(source, (*(dims[k] for k in others), backward)), at)
        return ops.select(ops.apply("lt", found, inf), found, nan)

    return ops.apply("neg", greatest(ops.apply("neg", row))), greatest(row)


def _hull(values: Sequence[Node]) -> Extremes:
    return ops.fold("min", values), ops.fold("max", values)
