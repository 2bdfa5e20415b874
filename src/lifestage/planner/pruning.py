"""Rewrite 5: stop a search over an action where a concave upper bound on Q rules out the rest.

Let B be concave in the action, and nowhere below Q. Once B at some action is below a Q that was
found on one side of it, B and Q stay below on the whole other side. So a search may start anywhere
and stop early, and still finds the maximum and all its ties. Nothing is assumed about Q itself.

B is a weighted sum of one bound for each term of Q. What the proof needs of the inputs, such as a
weight that is not negative or a table without NaN, is tested at run time. Where that fails, B is
NaN, and the search visits every action.

Where Q is far from concave, B leaves a long way to search. On a fine grid, the same proof with a
straight line for each term then gives a ceiling on each short block of actions.
"""

from collections.abc import Sequence
from math import inf, nan
from typing import NamedTuple

from lifestage.planner import envelopes, extremes, ops
from lifestage.planner.cost import VISITS, op_cost
from lifestage.planner.curvature import EDGE, MAX_DEPTH, ROUNDING, Stretch
from lifestage.planner.envelopes import Reach
from lifestage.planner.expr import SUBJECTS, Dim, Node, dims_of, volume, walk
from lifestage.planner.means import Means, NoMeanError, Term
from lifestage.planner.plan import PRUNING
from lifestage.planner.rivals import Contest, Rivals, contest_of, contested
from lifestage.planner.workspace import Workspace, subjects_codes

_ZERO = ops.const(0.0)

# What the envelopes may cost in all, and one of them, as shares of visiting every action.
_ALL_ENVELOPES = 0.06
_ONE_ENVELOPE = 0.03
# The most parts of Q that a proof looks at. A loop may double them in each turn.
_MAX_PARTS = 4096


class _Bound(NamedTuple):
    """A bound as a sum of two parts, of which the second is free of the action."""

    varying: Node = _ZERO
    fixed: Node = _ZERO


class _NoBoundError(Exception):
    """Says why a term has no concave bound."""


def pruned(
    space: Workspace,
    action: Dim,
    value: Node,
    limits: list[Node],
    exists: Node,
    span: tuple[Node, Node],
    rivals: Rivals,
) -> tuple[Sequence[Node], Sequence[Node], Contest | None]:
    """Return the span and the bound for `ops.best`, and any contest that is left to subjects.

    The bound is empty if none would pay.
    """
    is_action = any(axis.name == action.name for axis in space.step.actions)
    if not (space.prunes and is_action and action in value.dims):
        return span, (), None
    budget, points = space.budget, volume(dims_of([value, *limits]))
    plain = 3 * points + sum(
        op_cost(node) * volume(node.dims) for node in walk([value]) if action in node.dims
    )
    try:
        if action.size < budget.shortest_search:
            raise _NoBoundError("it has too few points")
        if plain * action.size < budget.search_overhead * points:
            raise _NoBoundError("visiting every point costs less than a search")
        prover = _Prover(space, Stretch(space, action, span), limits, plain)
        bound = prover.bound(value, ops.const(1.0))
        if prover.spent() > _ALL_ENVELOPES * plain:
            raise _NoBoundError("the bounds would cost more than they are sure to save")
    except _NoBoundError as reason:
        if action.size >= budget.shortest_search or not space.is_discrete(action):
            space.note(PRUNING, f"{action.name} is searched in full: {reason}", applied=False)
        return span, (), None
    bounds = [*bound, *_ceiling(prover, value)]
    space.credit(bounds, f"a bound on Q along {action.name}")
    space.searched.add(action)
    space.note(PRUNING, f"the search over {action.name} stops early", applied=True)
    q = ops.select(ops.every([*limits, exists]), value, -inf)
    reach = next(iter(prover.reaches)) if len(prover.reaches) == 1 else None
    contest = contest_of(space, prover.stretch, reach, q, bound, rivals)
    if contest is None or SUBJECTS in contest.ceiling.dims:
        return prover.stretch.span, bounds, contest
    narrowed = contested(space, prover.stretch, contest, ops.select(rivals.allowed, q, -inf))
    return narrowed, [*bounds, contest.guess], None


def _ceiling(concave: "_Prover", value: Node) -> list[Node]:
    """Return any `Best.ceiling`. Its terms are straight, so it is highest at an edge of a block."""
    space, action = concave.space, concave.action
    if action.size < space.budget.shortest_blocks or SUBJECTS in dims_of([value, *concave.limits]):
        return []
    prover = _Prover(space, concave.stretch.in_blocks(), concave.limits, concave.plain)
    try:
        varying, fixed = prover.bound(value, ops.const(1.0))
    except _NoBoundError as reason:
        space.note(PRUNING, f"no blocks of {action.name} are skipped: {reason}", applied=False)
        return []
    space.note(PRUNING, f"it also skips blocks of {action.name}", applied=True)
    return [_plus(ops.apply("max", *(ops.at(varying, EDGE, ops.const(k)) for k in (0, 1))), fixed)]


class _Prover:
    def __init__(self, space: Workspace, stretch: Stretch, limits: list[Node], plain: int) -> None:
        self.space = space
        self.stretch = stretch
        self.action = stretch.action
        self.limits = limits
        self.plain = plain
        self.costs: dict[object, int] = {}
        # Those of the laws that are read, and None if some term is bounded by a curve.
        self.reaches: set[Reach | None] = set()
        self.depth = self.parts = 0

    def spent(self) -> int:
        return sum(self.costs.values())

    def bound(self, node: Node, weight: Node, reach: Reach | None = None) -> _Bound:
        """Return a concave bound on `weight * node`, where a weight of zero leaves nothing.

        With a `reach`, `node` is the lower of two values that are interpolated, and the bound
        is on the result. Interpolation is linear, so it moves down to the tables that are read.
        """
        if self.action not in node.dims:
            term = ops.apply("mul", weight, node)
            slack = ops.apply("mul", ops.apply("abs", term), reach.rounding if reach else ROUNDING)
            return _Bound(fixed=_plus(term, slack))
        if reach is not None:
            return self._by_parts(node, weight, reach)
        # One envelope is tighter than several, but must be cheap beside the search that is left.
        share = 1 if node.dims == {self.action} else min(1, 2 * VISITS / self.action.size)
        if whole := self._tabulated(node, weight, share):
            return whole
        costs = dict(self.costs)
        try:
            return self._by_parts(node, weight, None)
        except _NoBoundError:
            self.costs = costs
            if whole := self._tabulated(node, weight, 1):
                return whole
            raise

    def _by_parts(self, node: Node, weight: Node, reach: Reach | None) -> _Bound:
        if self.depth == MAX_DEPTH or self.parts == _MAX_PARTS:
            raise _NoBoundError(f"{self._who(node)} is too long a formula")
        self.depth, self.parts = self.depth + 1, self.parts + 1
        try:
            return self._by_operation(node, weight, reach)
        finally:
            self.depth -= 1

    def _by_operation(self, node: Node, weight: Node, reach: Reach | None) -> _Bound:
        if node.op == "load":
            return self._looked_up(node, weight, reach)
        if reach is None and node in self.space.plain:
            return self._of_means(node, weight)
        if linear := self._linear(node, weight, reach):
            return linear
        if reach is None and node.op == "mix":
            return self._interpolated(node, weight)
        if reach is None and (branches := self.stretch.branches(node)):
            holds, is_settled, *sides = branches
            return _provided(is_settled, _either(holds, *(self.bound(x, weight) for x in sides)))
        if reach is None and (curve := self.stretch.concave_curve(node, weight)):
            self.reaches.add(None)
            return _Bound(*curve)
        if reach is None and node.op in ("pow", "sqrt", "log", "exp", "mul", "div"):
            return self._of_means(node, weight)
        raise self._no_bound(node)

    def _of_means(self, node: Node, weight: Node) -> _Bound:
        def plain(part: Node) -> Node:
            return self.space.plain[part]() if part in self.space.plain else part

        if whole := self._tabulated(node, weight, 1):  # It needs no condition on signs.
            return whole
        if self.stretch.edge is not None:
            raise _NoBoundError(f"{self._who(node)} has no straight bound")
        self.reaches.add(None)
        try:
            bound, holds = Means(self.action, self._term, plain).bound(node, weight)
        except NoMeanError:
            raise self._no_bound(node) from None
        return _provided(holds, _Bound(bound))

    def _term(self, node: Node, sign: float) -> Term | None:
        """Return `sign * node` as a term of a mean, if its extremes are known."""
        space, weight = self.space, ops.const(sign)
        ends = extremes.of_formula(space, self.stretch, node)
        if (ends is None or node.dims == {self.action}) and (
            bound := self._tabulated(node, weight, 1)
        ):
            # A power of an exact zero is its limit, and no overflow.
            ends = extremes.of_table(space, self.action, node, self.limits, skips_zero=sign > 0)
        elif ends is None:
            return None
        elif size := self.stretch.magnitude(node):
            bound = _Bound(ops.apply("mul", weight, node), ops.apply("mul", size, ROUNDING))
        else:
            bound = self.bound(node, weight)
        least, greatest = ends if sign > 0 else (ops.apply("neg", x) for x in reversed(ends))
        is_proven = ops.apply("eq", bound.fixed, bound.fixed)
        return Term(_plus(*bound), ops.select(is_proven, least, nan), greatest)

    def _no_bound(self, node: Node) -> _NoBoundError:
        return _NoBoundError(f"{self._who(node)} has a term with no concave bound that is cheap")

    def _linear(self, node: Node, weight: Node, reach: Reach | None) -> _Bound | None:
        """Return the bound of a weighted sum from those of its terms."""
        op, args = node.op, node.args
        is_free = [self.action not in arg.dims for arg in args]

        def part(term: Node, factor: Node | float = 1.0, how: str = "mul") -> _Bound:
            return self.bound(term, ops.apply(how, weight, factor), reach)

        def weighed(factor: Node, term: Node) -> _Bound:
            positive = _provided(ops.apply("lt", 0.0, factor), part(term, factor))
            return _either(ops.apply("eq", factor, 0.0), _Bound(), positive)

        if op in ("add", "sub"):
            return _add(part(args[0]), part(args[1], 1.0 if op == "add" else -1.0))
        if op == "neg":
            return part(args[0], -1.0)
        if (op == "mul" and any(is_free)) or (op == "div" and is_free[1]):
            factor, term = args if is_free[0] else args[::-1]
            size = ops.apply("abs", factor)
            is_plain = ops.every([ops.apply("lt", 0.0, size), ops.apply("lt", size, inf)])
            return _provided(is_plain, part(term, factor, op))
        if op == "select" and is_free[0]:
            return _either(args[0], part(args[1]), part(args[2]))
        if op == "weigh" and is_free[0]:
            return weighed(*args)
        if op == "mix" and is_free[2]:
            return _add(weighed(ops.apply("sub", 1.0, args[2]), args[0]), weighed(args[2], args[1]))
        if op == "sum":
            each = part(args[0])
            return _Bound(*(x if x is _ZERO else ops.over("sum", node.attr, x) for x in each))
        if op == "weigh":
            raise _NoBoundError(f"the probabilities from {self._who(args[0])} depend on it")
        return None

    def _tabulated(self, node: Node, weight: Node, share: float) -> _Bound | None:
        """Return the envelope of a term, if it costs at most a `share` of what one may."""
        codes = self.space.codes_on_grid
        term, *limits = ops.replace([node, *self.limits], codes)
        cost = self.space.budget.envelope_entry * volume(term.dims)
        if SUBJECTS in term.dims or not self.space.fits(term.dims, copies=envelopes.COPIES):
            return None
        if cost > share * _ONE_ENVELOPE * self.plain:
            return None
        allowed = ops.every(limit for limit in limits if limit.dims <= term.dims)
        back = subjects_codes(codes)

        def side(sign: float) -> Node:
            self.costs[term, sign] = cost
            signed = ops.apply("mul", sign, term if term.op == "load" else ops.tabulate(term))
            line = envelopes.along_action(self.stretch, signed, allowed)
            factor = ops.apply("mul", sign, weight)
            return ops.apply("mul", factor, ops.replace([line], back)[0])

        if weight.op == "const":
            return _Bound(side(1.0 if weight.attr > 0 else -1.0))
        is_positive = ops.apply("le", 0.0, weight)
        if 10 * cost > _ONE_ENVELOPE * self.plain:
            return _provided(is_positive, _Bound(side(1.0)))
        return _Bound(ops.select(is_positive, side(1.0), side(-1.0)))

    def _looked_up(self, node: Node, weight: Node, reach: Reach | None) -> _Bound:
        """Return the envelope of the row of a table that is read, along one of its axes."""
        position = reach.position if reach else ops.index(self.action)
        moving = [k for k, arg in enumerate(node.args) if self.action in arg.dims]
        size = reach.size if reach else self.action.size
        if [(node.args[k], node.attr.shape[k]) for k in moving] != [(position, size)]:
            raise _NoBoundError(f"{self._who(node.args[moving[-1]])} looks up a table with it")
        dims = envelopes.dims_of_buffer(node.attr)
        if SUBJECTS in dims or not self.space.fits(dims, copies=envelopes.COPIES):
            raise _NoBoundError(f"the envelope of {self._who(node)} would be too large")
        self.costs[node.attr, reach] = self.space.budget.envelope_entry * volume(dims)
        line = envelopes.along_row(self.stretch, node, moving[0], reach)
        return _provided(ops.apply("le", 0.0, weight), _Bound(ops.apply("mul", weight, line)))

    def _interpolated(self, node: Node, weight: Node) -> _Bound:
        lower, upper, share = node.args
        axis, law, position = self.space.located.get(share, (None, share, share))
        if axis is None or self.stretch.magnitude(law) is None:
            raise _NoBoundError(f"{self._who(law)} is not affine in it")
        if self.action not in position.dims:
            raise _NoBoundError(f"the grid of {axis.name} has a single cell")
        if ops.replace([lower], {position: ops.apply("add", position, 1)}) != [upper]:
            raise _NoBoundError(f"{self._who(law)} is not the only law that reads it")
        reach = envelopes.reach_of(self.space, self.stretch, axis, law, position)
        if reach is None:
            raise _NoBoundError(f"the range of {self._who(law)} is not known in advance")
        self.costs[law] = reach.cost
        self.reaches.add(reach)
        try:
            return _provided(reach.covers, self.bound(lower, weight, reach))
        except _NoBoundError:
            mixes = [x for x in walk([lower]) if x.op == "mix" and self.action in x.args[2].dims]
            if mixes:
                raise _NoBoundError("it moves more than one continuous state") from None
            raise

    def _who(self, node: Node) -> str:
        return repr(self.space.origins.get(node, "Q"))


def _add(one: _Bound, other: _Bound) -> _Bound:
    return _Bound(*map(_plus, one, other))


def _plus(one: Node, other: Node) -> Node:
    return other if one is _ZERO else one if other is _ZERO else ops.apply("add", one, other)


def _either(holds: Node, one: _Bound, other: _Bound) -> _Bound:
    return _Bound(*(ops.select(holds, x, y) for x, y in zip(one, other, strict=True)))


def _provided(holds: Node, bound: _Bound) -> _Bound:
    return _Bound(bound.varying, ops.select(holds, bound.fixed, nan))
