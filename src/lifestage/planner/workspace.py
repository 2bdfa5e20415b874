"""The state of one planning run: a Step's symbols as nodes, and the notes made so far."""

from collections.abc import Callable, Iterable, Mapping
from copy import copy
from math import inf, prod
from typing import Any

import jax
import numpy as np

from lifestage.planner import ops
from lifestage.planner.arrays import Array
from lifestage.planner.cost import VISITS, Budget
from lifestage.planner.expr import (
    ACTION,
    ITERATION,
    STATE,
    SUBJECTS,
    Dim,
    Input,
    Kind,
    Node,
    Table,
    dims_of,
    intern,
    kind_of,
    made_from,
    volume,
    walk,
)
from lifestage.planner.plan import Note
from lifestage.planner.tracing import Tracer
from lifestage.problem import (
    CONTINUATION,
    SUBJECT,
    Axis,
    Function,
    Loop,
    Step,
    StepInputs,
    Substitution,
    grid_shape,
    position_in,
)

# What the cost model takes for the turns of a `Loop`, and how many of those may be nested.
_LIKELY_TURNS, _DEEPEST = 5, 100


class Workspace:
    """A Step's symbols as symbolic arrays, built on demand.

    Args:
        step: The Step.
        inputs: Its inputs, of which only the shapes and types matter.
        tracer: Traces its functions.
        budget: The planner's thresholds.
        points: The kind of each symbol that is given per subject. States, integrated shocks
            and actions that are not among them range over their grids.
        continuation: Plans the continuation value, when something first reads it.
        tables: Arrays that earlier Steps of a chain have made, by input.
        prunes: Whether the back end can stop a search early.

    Attributes:
        located: For each weight of an interpolation, its axis, its law and its lower node.
        plain: For some results of functions, what makes their `Function.plain` form.
        is_plain: Whether that form takes each function's place.
        searched: The actions whose search stops early.
        together: For a table, all those that one nest should fill with it, to share a loop.
        counts_on_pruning: Whether a table was left out since such a search would read little of it.
        shares: Whether subjects take expectations from a table for all their discrete states.
        jumps: Whether the back end can pass over a side of a select that no lane takes.
        could_share: Whether that pays, unless a search would then need too many envelopes.
        spares_subjects: Whether few entries are read for each subject, so that no table pays.
        states_on_grid: For each state that is given per subject, the same state on its grid.
        codes_on_grid: The part of that for discrete states.
        fixed: The symbols that no function computes.
        depth: How many loops lie around.
    """

    def __init__(
        self,
        step: Step,
        inputs: StepInputs,
        tracer: Tracer,
        budget: Budget,
        points: Mapping[str, Kind],
        continuation: Callable[["Workspace"], Node],
        tables: Mapping[str, Array] | None = None,
        *,
        prunes: bool = False,
    ) -> None:
        self.prunes = self.jumps = prunes
        self.located: dict[Node, tuple[Axis, Node, Node]] = {}
        self.plain: dict[Node, Callable[[], Node]] = {}
        self.is_plain = False
        self.searched: set[Dim] = set()
        self.together: dict[Table, list[Table]] = {}
        self.counts_on_pruning = self.spares_subjects = self.shares = self.could_share = False
        self._continuation = continuation
        self.step = step
        self.inputs = inputs
        self.tracer = tracer
        self.budget = budget
        self.limit = budget.limit(prod(step.shape))
        self.notes: dict[Note, None] = {}
        self.origins: dict[Node, str] = {}
        self.dims: dict[str, Dim] = {}
        self.known: dict[str, Any] = dict(tables or {})
        self._tables = tables or {}
        for group, axes in ((STATE, step.observed), (ACTION, step.actions)):
            loops = [axis.dimension for axis in axes]
            for axis in axes:
                rank = group, loops.index(axis.dimension)
                dim = self.dims[axis.name] = Dim(rank, axis.dimension, axis.size)
                self.known[axis.name] = Array.scalar(self.outcome(axis, dim))
                self.known[position_in(axis)] = Array.scalar(ops.index(dim))
        self.known[SUBJECT] = Array.scalar(ops.index(SUBJECTS))
        # So that a law which looks a node up is seen to land on the grid.
        ahead = (axis for target in step.targets for axis in target.states)
        self.known |= {axis.points: self.nodes(axis) for axis in ahead if axis.points}
        for symbol, kind in points.items():
            column = Input(symbol, 0, (SUBJECTS.size,), kind, per_subject=True)
            self.known[symbol] = Array.scalar(ops.load(column, [ops.index(SUBJECTS)]))
        self.states_on_grid = {
            (state := self.known[axis.name].at()): ops.convert(
                self.outcome(axis, self.dims[axis.name]), state.kind
            )
            for axis in step.observed
            if axis.name in points
        }
        actions = [axis.size for axis in step.actions]
        self._visited = inf
        if prunes and max(actions, default=0) >= budget.shortest_search:
            states = SUBJECTS.size if points else prod(grid_shape(step.observed))
            self._visited = VISITS * states * prod(actions) / max(actions)
        self.codes_on_grid = {x: k for x, k in self.states_on_grid.items() if k.op == "index"}
        self.fixed, self.depth = dict(self.known), 0

    def given(self, values: Mapping[str, Any]) -> "Workspace":
        """Return the workspace in which some symbols have other values."""
        inside = copy(self)
        inside.fixed = {**self.fixed, **values}
        inside.known = dict(inside.fixed)
        return inside

    def value(self, symbol: str, draws: dict[str, Any] | None = None) -> Any:
        """Return `symbol` as a pytree of arrays.

        `draws` holds a target's draws, and gains whatever is computed from them.
        """
        if draws and symbol in draws:
            return draws[symbol]
        if symbol in self.known:
            return self.known[symbol]
        result: Any
        if symbol == CONTINUATION:
            result = Array.scalar(self._continuation(self))
        elif isinstance(function := self.step.functions.get(symbol), Substitution):
            inside = self.given({key: self.value(x) for key, x in function.args.items()})
            result = inside.value(function.symbol)
        elif isinstance(function, Loop):
            result = self._loop(function)
        elif function is not None:
            result = self.call(function, draws)
            if draws and not draws.keys().isdisjoint(function.args.values()):
                draws[symbol] = result
                return result
        else:
            leaves, tree = jax.tree.flatten(self.inputs[symbol])
            result = jax.tree.unflatten(
                tree,
                [Array.of(Input(symbol, k, np.shape(x), kind_of(x))) for k, x in enumerate(leaves)],
            )
        self.known[symbol] = result
        return result

    def scalar(self, symbol: str, kind: Kind, draws: dict[str, Any] | None = None) -> Node:
        """Return a symbol that is one number."""
        return ops.convert(self.value(symbol, draws).at(), kind)

    def call(self, function: Function, draws: dict[str, Any] | None = None, **extra: Any) -> Any:
        """Apply `function` to its arguments, and remember which nodes come from it."""
        arguments = {key: self.value(symbol, draws) for key, symbol in function.args.items()}
        plain = function.plain
        result = self.tracer.apply(
            plain if plain and self.is_plain else function, arguments | extra
        )
        if plain and not (self.is_plain or extra):
            self.plain[result.at()] = lambda: self.tracer.apply(plain, arguments).at()
        for leaf in jax.tree.leaves(result):
            if not leaf.shape:
                self.credit([leaf.at()], function.label)
        return result

    def outcome(self, axis: Axis, dim: Dim) -> Node:
        """Return the code or the node of `axis` at each position along `dim`."""
        if axis.points is None:
            return ops.index(dim)
        return self.nodes(axis).at(ops.index(dim))

    def nodes(self, axis: Axis) -> Array:
        """Return the nodes of a continuous axis."""
        assert axis.points is not None
        if axis.points in self._tables:
            return self._tables[axis.points]
        return Array.of(Input(axis.points, 0, (axis.size,), "f", rising=axis.joint is None))

    def is_discrete(self, action: Dim) -> bool:
        """Return whether the outcomes of an action are codes."""
        return any(axis.is_discrete and axis.name == action.name for axis in self.step.actions)

    def fits(self, dims: Iterable[Dim], copies: int = 1) -> bool:
        """Return whether a table on `dims` is small enough to keep."""
        dims = list(dims)
        is_ruled_out = any(dim.rank[0] == ITERATION for dim in dims) or (
            self.spares_subjects and SUBJECTS in dims and len(dims) > 1
        )
        return copies * volume(dims) <= self.limit and not is_ruled_out

    def is_read(self, dims: Iterable[Dim]) -> bool:
        """Return whether searches that stop early would still read much of a table on `dims`."""
        if volume(dims) > self._visited:
            self.counts_on_pruning = True
        return volume(dims) <= self._visited

    def credit(self, nodes: Iterable[Node], label: str) -> None:
        """Attribute to `label` the nodes, and those under them, that have no origin yet."""
        new = walk(nodes, known=self.origins, operands=made_from)
        self.origins.update({node: label for node in new if node.op not in ("const", "index")})

    def label(self, symbol: str) -> str:
        """Return the user's name for a symbol."""
        function = self.step.functions.get(symbol)
        return symbol if function is None else function.label

    def note(self, rewrite: str, detail: str, *, applied: bool) -> None:
        """Record a rewrite that was applied or refused."""
        self.notes[Note(rewrite, applied, detail)] = None

    def _loop(self, loop: Loop) -> tuple[Array, ...]:
        initial = [self.value(symbol).at() for symbol in loop.args.values()]
        turns = Dim((ITERATION, self.depth - _DEEPEST), f"turns of {loop.label}", _LIKELY_TURNS)
        # These stand for the variables while a turn is planned, so that the cost model knows how
        # often they vary.
        along = tuple(map(ops.index, sorted({*self.dims.values(), *dims_of(initial), turns})))
        drafts = [
            intern("carried", along, (x, y.kind), y.kind)
            for x, y in zip(loop.args, initial, strict=True)
        ]
        inside = self.given(dict(zip(loop.args, map(Array.scalar, drafts), strict=True)))
        inside.depth += 1
        body = [inside.scalar(loop.goes_on, "b"), *(x.at() for x in inside.value(loop.following))]

        def turn(variables: list[Node]) -> tuple[Node, list[Node]]:
            goes_on, *following = ops.replace(body, dict(zip(drafts, variables, strict=True)))
            return goes_on, following

        keeps = self.tracer.keeps_rules
        found = ops.loop(turns, initial, turn)
        return tuple(Array.scalar(ops.custom(x) if keeps and x.kind == "f" else x) for x in found)


def subjects_codes(codes: Mapping[Node, Node]) -> dict[Node, Node]:
    """Return what undoes some of `Workspace.codes_on_grid`, staying within each table."""
    return {code: ops.clip(x, 0, code.attr.size - 1) for x, code in codes.items()}
