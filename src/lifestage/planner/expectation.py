"""Rewrites 2 and 3: take expectations and interpolate on small tables, before the action loop.

Each target's moves run in the order that keeps the array smallest, and the array is tabulated
wherever that saves work. Targets whose last moves agree are added up before those moves.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

from lifestage.planner import ops
from lifestage.planner.arrays import Array, pick
from lifestage.planner.cost import LOOKUP, own_cost
from lifestage.planner.expr import SUBJECTS, Dim, Node, names, volume
from lifestage.planner.lottery import Branch, Move, branch_of
from lifestage.planner.plan import EXPECTATION, INTERPOLATION, MERGE
from lifestage.planner.workspace import Workspace
from lifestage.problem import LotteryRule, Mean

_LABEL = "the continuation value"
# A table for all discrete states is worth its room in the cache below this share of the cost.
_WORTH_SHARING = 0.7


@dataclass(frozen=True)
class _Route:
    """A way to compute part of the continuation value.

    Attributes:
        start: A value array, or routes to add up, each with its probability.
        steps: The moves from there, and None wherever the result so far is tabulated.
        dims: The dimensions of the result.
        spent: The cost of its tables.
        each: The cost of one value of the result, given the tables.
    """

    start: Node | tuple[tuple[Node, "_Route"], ...]
    steps: tuple[Move | None, ...]
    dims: frozenset[Dim]
    spent: int
    each: int

    @property
    def cost(self) -> int:
        return self.spent + self.each * volume(self.dims)


def continuation(space: Workspace) -> Node:
    """Return the expectation, or the certainty equivalent, of the targets' values."""
    rule = space.step.certainty_equivalent
    if isinstance(rule, LotteryRule):
        return _whole_lottery(space, rule)
    groups: dict[Move | None, list[Branch]] = {}
    for target in space.step.targets:
        branch = branch_of(space, target)
        moves = _cheapest_moves(space, branch)
        groups.setdefault(moves[-1] if moves else None, []).append(replace(branch, moves=moves))
    parts = [part for group in groups.values() for part in _add_up(space, group)]
    lists = [", ".join(branch.name for branch in group) for last, group in groups.items() if last]
    if len(lists) > 1:
        space.note(MERGE, f"these differ in their grids or laws: {'; '.join(lists)}", applied=False)
    result = ops.total(sorted(parts, key=lambda part: volume(part.dims)))
    space.credit([result], _LABEL)
    if isinstance(rule, Mean):
        result = ops.convert(space.call(rule.inverse, value=Array.scalar(result)).at(), "f")
        if rule.transform.plain and rule.inverse.plain and not space.is_plain:
            plain = space.given({})
            plain.is_plain = True
            space.plain[result] = lambda: continuation(plain)
    return result


def _cheapest_moves(space: Workspace, branch: Branch) -> tuple[Move, ...]:
    """Return the moves in order. Subjects may share those that read only their discrete states."""
    own, codes, shared = _ordered(branch.values.dims, branch.moves), space.codes_on_grid, []
    for move in branch.moves:
        on_grid = replace(move, args=tuple(ops.replace(move.args, codes)))
        shared.append(move if SUBJECTS in on_grid.reads or move.transform else on_grid)
    if space.tracer.keeps_rules or all(x in own for x in shared if x.kind == "sum"):
        return own
    for state, code in codes.items():
        if any(code.attr in move.reads for move in shared):
            position = ops.clip(state, 0, code.attr.size - 1)
            shared.append(Move("index", code.attr, (position, ops.TRUE), code.attr.name))
    ordered, trial = _ordered(branch.values.dims, shared), space.given({})
    costs = [_advance(trial, _origin(branch.values), moves).cost for moves in (own, ordered)]
    pays = costs[1] < _WORTH_SHARING * costs[0]
    space.could_share |= pays
    return ordered if pays and space.shares else own


def _add_up(space: Workspace, group: list[Branch]) -> list[Node]:
    """Return terms whose sum is the group's part, merging its targets if that is cheapest."""
    separate = [_advance(space, _origin(branch.values), branch.moves) for branch in group]
    longest = max((branch.moves for branch in group), key=len)
    merges = [_merged(space, group, longest[cut:]) for cut in range(len(longest))]
    merged = min(filter(None, merges), key=lambda route: route.cost, default=None)
    apart = sum(
        route.spent + (route.each + 3) * volume(route.dims | branch.probability.dims)
        for branch, route in zip(group, separate, strict=True)
    )
    who = ", ".join(branch.name for branch in group)
    if merged is not None and merged.cost < apart:
        if len(group) > 1:
            space.note(MERGE, f"{who} are added up, then read once", applied=True)
        # A law may be undefined on the way to a target that cannot come.
        possible = ops.some(ops.apply("ne", branch.probability, 0.0) for branch in group)
        return [_if_possible(space, possible, _build(space, merged, who))]
    if len(group) > 1 and longest:
        space.note(MERGE, f"a table of {who} would cost more than it saves", applied=False)
    return [
        _if_possible(
            space,
            ops.apply("ne", branch.probability, 0.0),
            ops.apply("weigh", branch.probability, _build(space, route, branch.name)),
        )
        for branch, route in zip(group, separate, strict=True)
    ]


def _if_possible(space: Workspace, possible: Node, weighted: Node) -> Node:
    """Return what a probability weighs, or zero. A derivative keeps its slope at a chance of 0."""
    if space.tracer.keeps_rules:
        possible = ops.some([possible, ops.apply("eq", weighted, 0.0)])
    return ops.select(possible, weighted, 0.0)


def _merged(space: Workspace, group: list[Branch], shared: tuple[Move, ...]) -> _Route | None:
    """Return the route that weighs and adds the targets, then makes the `shared` moves."""
    parts = []
    for branch in group:
        own = [move for move in branch.moves if move not in shared]
        # Mixing rows leaves a target without that shock unchanged.
        has_all = all(move in branch.moves or move.kind == "row" for move in shared)
        if not has_all or any(_must_wait(move, shared, branch.moves) for move in own):
            return None
        parts.append((branch.probability, _advance(space, _origin(branch.values), own)))
    if any(move.kind == "transform" for move in shared):
        return None  # Probabilities weigh transformed values.
    start = _Route(
        start=tuple(parts),
        steps=(),
        dims=frozenset().union(*(chance.dims | route.dims for chance, route in parts)),
        spent=sum(route.spent for _, route in parts),
        each=sum(route.each + 3 for _, route in parts),
    )
    return _advance(space, start, shared)


def _origin(values: Node) -> _Route:
    return _Route(values, (), values.dims, 0, LOOKUP if values.op == "load" else own_cost(values))


def _ordered(dims: frozenset[Dim], moves: Sequence[Move]) -> tuple[Move, ...]:
    """Return the moves, each time taking the one that leaves the smallest array."""
    pending, order = list(moves), []
    while pending:
        ready = [move for move in pending if not _must_wait(move, pending, moves)]
        order.append(min(ready, key=lambda move: volume(_after(dims, move))))
        dims = _after(dims, order[-1])
        pending.remove(order[-1])
    return tuple(order)


def _must_wait(move: Move, pending: Sequence[Move], moves: Sequence[Move]) -> bool:
    """Return whether one of the `pending` moves must come before `move`."""
    if any(move.dim in other.reads for other in pending):
        return True
    # A transform applies to interpolated values, and sums apply to transformed ones.
    earlier = {"transform": ("mix", "scale"), "sum": ("transform",)}.get(move.kind, ())
    is_nonlinear = any(other.kind == "transform" for other in moves)
    return is_nonlinear and any(other.kind in earlier for other in pending)


def _after(dims: frozenset[Dim], move: Move) -> frozenset[Dim]:
    return (dims | move.reads) - {move.dim}


def _advance(space: Workspace, start: _Route, moves: Sequence[Move]) -> _Route:
    """Return the cheapest way to make the moves in order, tabulating between them or not."""
    routes = [start]
    for move in moves:
        cheapest = min(routes, key=lambda route: route.cost)
        if cheapest.each > LOOKUP and space.fits(cheapest.dims) and space.is_read(cheapest.dims):
            spent = cheapest.cost + volume(cheapest.dims) + space.budget.nest_overhead
            steps = (*cheapest.steps, None)
            routes.append(replace(cheapest, steps=steps, spent=spent, each=LOOKUP))
        routes = [
            replace(
                route,
                steps=(*route.steps, move),
                dims=_after(route.dims, move),
                each=_cost_after(route.each, move),
            )
            for route in routes
        ]
    return min(routes, key=lambda route: route.cost)


def _cost_after(each: int, move: Move) -> int:
    if move.kind == "sum":
        assert move.dim is not None
        return move.dim.size * (each + 4)
    return {"index": each + 1, "scale": each + 3, "transform": each + 70}.get(
        move.kind, 2 * each + 6
    )


def _build(space: Workspace, route: _Route, who: str, later: Sequence[Move | None] = ()) -> Node:
    """Return the node that a route computes, noting what was done ahead of the action loop."""
    if isinstance(route.start, Node):
        node = route.start
    else:
        node = ops.total(
            ops.apply("weigh", chance, _build(space, part, who, (*route.steps, *later)))
            for chance, part in route.start
        )
    for k, move in enumerate(route.steps):
        if move is None:
            space.credit([node], _LABEL)
            node = ops.tabulate(node)
        else:
            node = move.apply(node)
            is_tabulated = None in (*route.steps[k:], *later)
            _note(space, move, route, node, who, is_tabulated=is_tabulated)
    return node


def _note(
    space: Workspace, move: Move, route: _Route, node: Node, who: str, *, is_tabulated: bool
) -> None:
    if move.kind in ("transform", "row") or move.dim is None:
        return
    rewrite = EXPECTATION if move.kind == "sum" else INTERPOLATION
    what = f"{'the sum over' if move.kind == 'sum' else 'reading'} {move.dim.name} in {who}"
    in_loop = {*space.dims.values()} if SUBJECTS not in route.dims else {SUBJECTS}
    in_loop |= {space.dims[axis.name] for axis in space.step.actions}
    is_last_and_small = space.fits(route.dims) and volume(route.dims) < volume(in_loop)
    if is_tabulated or is_last_and_small:
        space.note(rewrite, f"{what}, on {names(node.dims) or 'a scalar'}", applied=True)
        return
    others = [step for step in route.steps if step is not None and step is not move]
    readers = [other.function for other in others if move.dim in other.reads]
    transforms = [other.function for other in others if other.kind == "transform"]
    if move.kind == "sum" and readers:
        reason = f"{readers[0]!r} reads the draw"
    elif move.kind == "sum" and transforms:
        reason = f"{transforms[0]!r} is nonlinear, and applies to interpolated values"
    elif move.kind == "sum" and len(move.reads) < 2:
        reason = "a table would cost more than the loop"
    else:
        reason = f"{move.function!r} depends on {names(move.reads) or 'nothing'}"
        reason += ", so a table would cost more than the loop"
    space.note(rewrite, f"{what} stays in the action loop: {reason}", applied=False)


def _whole_lottery(space: Workspace, rule: LotteryRule) -> Node:
    """Return a certainty equivalent that needs every outcome's value and weight at once."""
    values, weights = [], []
    for target in space.step.targets:
        branch = branch_of(space, target, mix_rows_last=False)
        value, weight = branch.values, ops.const(1.0)
        for move in branch.moves:
            if move.kind == "sum":
                weight = ops.apply("mul", weight, move.args[0])
            else:
                value = move.apply(value)
        possible = ops.apply("ne", branch.probability, 0.0)
        weight = _if_possible(space, possible, ops.apply("mul", branch.probability, weight))
        dims = [move.dim for move in branch.moves if move.kind == "sum" and move.dim]
        for outcome in product(*(range(dim.size) for dim in dims)):
            fixed = {ops.index(d): ops.const(k) for d, k in zip(dims, outcome, strict=True)}
            pair = ops.replace([value, weight], fixed)
            values.append(pair[0])
            weights.append(pair[1])
    space.credit(values + weights, _LABEL)
    space.note(EXPECTATION, f"{rule.aggregate.label!r} takes the whole lottery", applied=False)
    result = space.call(rule.aggregate, values=_vector(values), weights=_vector(weights))
    return ops.convert(result.at(), "f")


def _vector(nodes: list[Node]) -> Array:
    options = [lambda node=node: node for node in nodes]
    return Array((len(nodes),), "f", lambda index: pick(index[0], options))
