"""Rewrite 4: maximise one action at a time (variable elimination).

If Q is a sum of terms, the maximum over an action needs only the terms and constraints that
contain it, and so runs on their dimensions alone. Its result is one more term.
"""

from collections.abc import Mapping, Sequence
from itertools import permutations
from math import inf
from typing import NamedTuple

from lifestage.planner import ops
from lifestage.planner.expr import SUBJECTS, Dim, Node, dims_of, names, volume, walk
from lifestage.planner.peaks import best_from_peak
from lifestage.planner.plan import ELIMINATION
from lifestage.planner.pruning import pruned
from lifestage.planner.ranges import feasible_span, may_be_feasible
from lifestage.planner.rivals import Rivals
from lifestage.planner.workspace import Workspace

# With more actions than this, the order is chosen greedily.
_MAX_ORDERED_EXHAUSTIVELY = 5
# A loop such as `x = x + rate * x` doubles the terms in each turn.
_MAX_TERMS = 512


class Maximum(NamedTuple):
    """A maximum over some actions.

    Attributes:
        value: The maximum, or minus infinity.
        found: Whether any of those actions is feasible. Without it, a NaN in a term that is
            added later would count although no action could reach it.
        key: The actions' part of the row-major index of the first maximum.
    """

    value: Node
    found: Node = ops.TRUE
    key: Node = ops.const(0)


def maximise(
    space: Workspace, objective: Node, constraints: Sequence[Node], strides: Mapping[Dim, int]
) -> Maximum:
    """Maximise `objective` over the dimensions in `strides`, subject to `constraints`.

    The key adds up each position times its stride, so strides of zero ask for none.
    """
    actions = frozenset(dim for dim in strides if dim.size > 1)
    conditions = [part for constraint in constraints for part in _conjuncts(constraint)]
    terms = [objective]
    cost, order = _best_order(terms, conditions, actions)
    pieces = _terms(objective, actions)
    split_cost, split_order = _best_order(pieces, conditions, actions)
    if split_cost < 0.8 * cost:
        terms, order = pieces, split_order
    elif actions:
        _note_refusal(space, pieces, conditions)
    is_split = len(terms) > 1

    factors = [Maximum(term) for term in terms]
    contenders: Sequence[Node] = ()
    for action in order:
        inside = [factor for factor in factors if action in dims_of(factor)]
        limits = [condition for condition in conditions if action in condition.dims]
        value, exists, key = _add(inside)
        key = ops.apply("add", key, ops.apply("mul", ops.index(action), strides[action]))
        later, rivals = order[order.index(action) + 1 :], Rivals()
        if all(dims_of(factor).isdisjoint(later) for factor in factors if factor not in inside):
            rivals = Rivals(later, _all([x for x in conditions if x not in limits]))
        feasible = feasible_span(space, action, limits)
        span, bound, contest = pruned(space, action, value, limits, exists, feasible, rivals)
        if space.prunes and not bound and SUBJECTS in value.dims:
            is_read = may_be_feasible(space, action, value.dims & actions, conditions)
            span = span[0], ops.select(is_read, span[1], 0)
        if contenders:
            span = [*map(ops.apply, ("max", "min"), span, contenders)]
        parts = value, _all(limits), exists, key
        found, contenders = best_from_peak(space, action, parts, span, bound, rivals, contest)
        best = Maximum(*found)
        for node in best:
            space.origins.setdefault(node, f"the maximum over {action.name}")
        if is_split:
            where = names(best.value.dims) or "nothing else"
            space.note(ELIMINATION, f"{action.name}, for each {where}", applied=True)
        factors = [factor for factor in factors if factor not in inside] + [best]
        conditions = [condition for condition in conditions if condition not in limits]

    value, exists, key = _add(factors)
    if len(factors) > 1:
        value = ops.select(exists, value, -inf)
    allowed = _all(conditions)
    return Maximum(ops.select(allowed, value, -inf), ops.every([allowed, exists]), key)


def _add(factors: list[Maximum]) -> Maximum:
    # Small terms first, so that their partial sums can leave the inner loops.
    ordered = sorted(factors, key=lambda factor: volume(factor.value.dims))
    return Maximum(
        ops.total(factor.value for factor in ordered),
        ops.every(factor.found for factor in ordered),
        ops.total((factor.key for factor in ordered), 0),
    )


def _all(conditions: list[Node]) -> Node:
    return ops.every(sorted(conditions, key=lambda condition: volume(condition.dims)))


def _conjuncts(condition: Node) -> list[Node]:
    parts = walk([condition], operands=lambda node: node.args if node.op == "and" else ())
    return [part for part in parts if part.op != "and"]


def _terms(root: Node, actions: frozenset[Dim]) -> list[Node]:
    """Return terms whose sum is `root`, each with fewer dimensions; else `root` as written."""

    def linear_in(node: Node) -> Sequence[Node]:
        varying = [arg for arg in node.args if arg.dims & actions]
        if varying and node.op in ("add", "sub", "neg"):
            return node.args
        is_scaled = node.op == "mul" or (node.op == "div" and node.args[1] not in varying)
        return varying if is_scaled and len(varying) == 1 else ()

    split: dict[Node, list[Node]] = {}
    for node in walk([root], operands=linear_in):
        args, parts = node.args, linear_in(node)
        if not parts:
            terms = [node]
        elif node.op == "add":
            terms = split[args[0]] + split[args[1]]
        elif node.op in ("sub", "neg"):
            kept = split[args[0]] if node.op == "sub" else []
            terms = kept + [ops.apply("neg", term) for term in split[args[-1]]]
        else:
            terms = [
                ops.apply(node.op, *(term if arg is parts[0] else arg for arg in args))
                for term in split[parts[0]]
            ]
        is_whole = len(terms) > _MAX_TERMS or any(term.dims == node.dims for term in terms)
        split[node] = [node] if is_whole else terms
    return split[root]


def _best_order(
    terms: list[Node], conditions: list[Node], actions: frozenset[Dim]
) -> tuple[int, tuple[Dim, ...]]:
    """Return the order of elimination that visits the fewest points, and their number."""
    scopes = [node.dims for node in terms + conditions]
    # Among equals, the last action runs innermost: usually it is continuous, and the longest.
    candidates = sorted(actions, reverse=True)
    if len(actions) <= _MAX_ORDERED_EXHAUSTIVELY:
        order = min(permutations(candidates), key=lambda order: _points_visited(scopes, order))
    else:
        order = ()
        while candidates:
            chosen = min(candidates, key=lambda dim: _points_visited(scopes, (*order, dim)))
            candidates.remove(chosen)
            order = (*order, chosen)
    return _points_visited(scopes, order) + volume(dims_of(terms + conditions) - actions), order


def _points_visited(scopes: list[frozenset[Dim]], order: Sequence[Dim]) -> int:
    visited = 0
    for action in order:
        joint = frozenset([action]).union(*(scope for scope in scopes if action in scope))
        visited += volume(joint)
        scopes = [scope for scope in scopes if action not in scope] + [joint - {action}]
    return visited


def _note_refusal(space: Workspace, terms: list[Node], conditions: list[Node]) -> None:
    widest = max(terms + conditions, key=lambda node: volume(node.dims))
    # Blame the innermost function that has all these dimensions, not the sum around it.
    while wide := [arg for arg in widest.args if arg.dims == widest.dims]:
        widest = wide[0]
    origin = space.origins.get(widest, "Q")
    detail = f"{origin!r} has a term that depends on {names(widest.dims) or 'nothing'} at once"
    space.note(ELIMINATION, detail, applied=False)
