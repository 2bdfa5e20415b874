"""The endogenous grid method as a chain of small Steps.

| Link | Fills, for each |
|---|---|
| cells | cell of a target: the shape of its V |
| budget | *problem*, which is a state with an option: the resources |
| savings | node: its amount |
| continuation, roots | *row* and node: W and its slope, then the Euler equation's consumption |
| intervals, bounds | the same: the resources for which the node is a candidate |
| split | problem: the best candidate, its value and its slope |
| options | state: V and its slope |

A row is a combination of the options and of the states other than the source.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from typing import Any

import jax.numpy as jnp
import numpy as np

from lifestage.kernels.interface import NO_ACTION
from lifestage.problem import MARGINAL_VALUE, Axis, Function, Step, Tabulation, position_in
from lifestage.solvers.choices import log_sum
from lifestage.solvers.derived import Lookup, constant, derivatives, extended, parts, same_as
from lifestage.solvers.endogenous import envelope
from lifestage.solvers.endogenous.breakpoints import ARE_SMOOTH, smoothness
from lifestage.solvers.endogenous.continuation import RESULT, SAVINGS_NODES
from lifestage.solvers.endogenous.envelope import Node
from lifestage.solvers.endogenous.roles import HIGH, LOW, RESOURCES, SIGN, YIELD, Roles
from lifestage.solvers.endogenous.savings import SavingsGrid
from lifestage.solvers.endogenous.utility import INVERSE, SHAPE, TYPICAL, safe_exponent
from lifestage.solvers.tables import Row, link, positions, reader
from lifestage.spaces.interpolation import weigh

# The tables with an entry for each problem.
VALUE, ACTION, INDEX, SLOPE, SAVED, PASSED, NODE, COURSE, SEVERAL = PROBLEM_TABLES = tuple(
    f"<{name}>"
    for name in (
        "value of each problem, its action, its index among all actions, its slope, its savings, "
        "its slope times the share saved, its node, its course, may have other candidates"
    ).split(", ")
)
# The tables with an entry for each state that is read, and V for all states.
VALUES, SLOPES, EXPONENTS = "<V>", "<slopes of V>", "<exponents of V>"

ALL_VALUES = "<V on the whole grid>"
# For each row of a batch: whether W is finite, and its slope falls throughout.
FALLS = "<the slope of W falls>"
# For derivatives: the value and the action of each `Choice`.
CHOSEN = ("<chosen value>", "<chosen action>")
# The inputs that hold the tables `NODE` and `COURSE` of an earlier call.
RECORDED = "<recorded node>", "<recorded course>"

# The symbol under which a point gives its source. The rows take theirs at one fixed amount.
SOURCE = "<source>"

_BUDGET = (LOW, HIGH, RESOURCES, YIELD)
_FIRST_ACTION = "<first action of the option>"
_IS_CONCAVE = "<intervals never overlap>"


@dataclass(frozen=True)
class Frame:
    """Where the rows and the problems of a chain lie.

    Attributes:
        name: Tells its tables from those of another frame in the chain.
        rows: The axes of the rows, without the options.
        states: The axes of the problems, without the options.
        functions: Definitions of the states that are no axes.
        has_subjects: Whether there is a problem for each point of a call.
        has_own_rows: Whether each point has a row of its own, which is computed where it is read.
    """

    name: str
    rows: tuple[Axis, ...]
    states: tuple[Axis, ...]
    functions: Mapping[str, Function] = field(default_factory=dict, compare=False)
    has_subjects: bool = False
    has_own_rows: bool = False

    def table(self, symbol: str) -> str:
        """Return the name of the table that holds a symbol."""
        return f"<table of {symbol} {self.name}>"


class Links:
    """Writes the links of one Step.

    Args:
        roles: The parts of its problem.
        utility: Its `utility_step`.
        continuation: The Step that has W.
        savings: Its amounts of savings.
        sign: The value of `SIGN`, which as a constant simplifies the budget.
        batch_size: The number of points of `in_batch`.
        compares: Whether to compare candidates, or to take the first one.
    """

    def __init__(
        self,
        roles: Roles,
        utility: Step,
        continuation: Step,
        savings: SavingsGrid,
        sign: float,
        batch_size: int,
        *,
        compares: bool,
    ) -> None:
        self._roles, self._savings, self._sign = roles, savings, sign
        self._batch_size, self._compares = batch_size, compares
        signed = {SIGN: constant(sign)}
        self._step, self._utility, self._continuation = (
            extended(step, signed) for step in (roles.step, utility, continuation)
        )
        self._options = roles.options
        states = [a for a in roles.step.observed if a in roles.rows or a is roles.source]
        self.grid = Frame("on the grid", roles.rows, tuple(states))
        # Chains share their links, so that each function is traced once.
        self.rows = cache(self._rows)
        self.splits = cache(self._splits)

    def on_grid(self) -> list[Tabulation]:
        """Return the links for the problems on the grid, and for V there."""
        step, splits = self._roles.step, self.splits(self.grid, self.grid)
        place = positions([x for x in self.grid.states if x in step.states])
        values = reader("the values", lambda row: (row(),), {"row": (VALUES, place)})
        whole = link(self._step, step.states, [ALL_VALUES], values)
        return [*self.rows(self.grid), splits, *self.options(), whole]

    def on_rows(self) -> list[Tabulation]:
        """Return the links for points whose states, but for the source, lie on their grids."""
        points = Frame("at the points", (), (), has_subjects=True)
        return [*self.rows(self.grid), self.budget(points), self.splits(points, self.grid)]

    def between_rows(self) -> list[Tabulation]:
        """Return the links for any points. They hold where W is concave, and tell where not."""
        points = Frame("at the points", self._roles.rows, (), has_subjects=True, has_own_rows=True)
        own = *self.rows(points), self.budget(points), self.splits(points, points)
        return [*self.rows(self.grid), self.concavity(), *own]

    def derived_on_grid(self) -> list[Tabulation]:
        """Return the links of `on_grid`, and those for the further tables of derivatives."""
        return [*self.on_grid(), self._chosen(self.grid, self._roles.step.observed)]

    def derived_at_points(self) -> list[Tabulation]:
        """Return the links for any points, whose nodes of savings are `RECORDED`."""
        points = Frame("at the points", self._roles.rows, (), has_subjects=True, has_own_rows=True)
        splits = self.splits(points, points, is_recorded=True)
        return [*self.rows(points), self.budget(points), splits, self._chosen(points, ())]

    def in_batch(self) -> list[Tabulation]:
        """Return the links for a batch of any points, which are inputs. Each gets a whole row."""
        point = Axis("<point>", self._batch_size)
        functions = {
            x.name: Function(x.name, _entry, {"column": column_of(x.name), "k": point.name})
            for x in (*self._roles.rows, self._roles.source)
        }
        batch = Frame("in a batch", (point,), (point,), functions)
        slopes = {"w": (batch.table(RESULT), self._row(batch))}
        falls = link(
            self._step, (point, *self._options), [FALLS], reader("savings", _falls, slopes)
        )
        return [*self.rows(batch), falls, self.budget(batch), self.splits(batch, batch)]

    def budget(self, frame: Frame) -> Tabulation:
        """Return the link for the limits and the resources of each problem."""
        tables = {frame.table(symbol): symbol for symbol in _BUDGET}
        axes = *frame.states, *self._options
        own = {self._roles.source.name: same_as(SOURCE)} if frame.has_subjects else frame.functions
        return link(self._step, axes, tables, own, per_subject=frame.has_subjects)

    @cached_property
    def savings(self) -> list[Tabulation]:
        """Return the links for the typical consumption and the amounts of savings."""
        roles, grid, node = self._roles, self.grid, Axis("<node>", self._savings.size)
        axes = [*dict.fromkeys(axis.dimension for axis in (*grid.states, *self._options))]
        extent = partial(self._savings.extent, axes.index(roles.source.name))
        # The extremes for each node of the source come first, since they fill vector lanes.
        tables = {"resources": grid.table(RESOURCES), "low": grid.table(LOW)}
        reach = partial(self._savings.reach, axes.index(roles.source.name))
        ends = Function("the budget", reach, tables | {"k": position_in(roles.source)})
        tables = {"resources": tables["resources"], "most": "<most>", "least": "<least>"}
        names = "<richest>", "<lowest>", TYPICAL
        args = {"richest": names[0], "lowest": names[1], "k": position_in(node)}
        args |= {"source": str(roles.source.points), "action": str(roles.action.points)}
        amount = Function("the savings", lambda **given: (self._savings.amount(**given),), args)
        return [
            self.budget(grid),
            link(self._step, [roles.source], ["<most>", "<least>"], ends),
            link(self._step, (), names, Function("the budget", extent, tables)),
            link(self._step, [node], [SAVINGS_NODES], amount),
        ]

    def _rows(self, frame: Frame) -> list[Tabulation]:
        """Return the links that solve the Euler equation at the nodes of each row."""
        count, own = self._savings.size, frame.table
        kind: Any = "inlined" if frame.has_own_rows else "stored"
        make = partial(link, per_subject=frame.has_own_rows, kind=kind)
        rows, place = (*frame.rows, *self._options), self._row(frame)
        states = {x: y for x, y in frame.functions.items() if x != self._roles.source.name}
        order, node = self._continuation.states[-2:]
        at_node = position_in(node)
        slope = reader("savings", lambda w, j: w(1, j), {"w": (own(RESULT), place)}, j=at_node)
        shapes = {x: reader("utility", lambda row: row(), {"row": (own(x), place)}) for x in SHAPE}

        def intervals(j: Any, nodes: Any, **tables: Row) -> tuple[Any, ...]:
            return envelope.interval(partial(_node, nodes, **tables), j, count)

        spans = reader("savings", intervals, self._nodes(frame), j=at_node, nodes=SAVINGS_NODES)
        roots = {**states, **shapes, MARGINAL_VALUE: slope}
        links = [
            make(self._continuation, (*rows, order, node), {own(RESULT): RESULT}, states),
            make(self._utility, rows, {own(x): x for x in SHAPE}, states),
            make(self._utility, (*rows, node), {own(x): x for x in INVERSE}, roots),
            make(self._step, (*rows, node), [own(x) for x in ("low", "high", "course")], spans),
        ]
        if frame.has_own_rows:
            return links
        # The least from a node on is minus a running maximum from the other end.
        ends = {"low": (own("low"), place), "high": (own("high"), place)}
        bounds = reader(
            "savings", lambda low, high, j: (high(j), -low(count - 1 - j)), ends, j=at_node
        )
        return [
            *links,
            link(
                self._step, (*rows, node), [own("highest"), own("lowest")], bounds, kind="running"
            ),
        ]

    def concavity(self) -> Tabulation:
        """Return the link that tells whether the grid's W is concave, and stays so between rows.

        A law with a breakpoint in savings might have one only between the rows.
        """

        def follow(low: Any, high: Any, are_smooth: Any) -> Any:
            return are_smooth & jnp.all(high[..., :-1] <= low[..., 1:])

        args = {name: self.grid.table(name) for name in ("low", "high")} | {
            "are_smooth": ARE_SMOOTH
        }
        symbol = f"<entry of {_IS_CONCAVE}>"
        functions = smoothness(self._roles) | {symbol: Function("savings", follow, args)}
        return link(self._step, (), {_IS_CONCAVE: symbol}, functions)

    def _chosen(self, frame: Frame, axes: Sequence[Axis]) -> Tabulation:
        """Return the link that takes the best of the options without taste shocks."""
        smoothed = self._roles.step.smoothed_actions
        place = positions([*frame.states, *smoothed], per_subject=frame.has_subjects)

        def best(values: Row, actions: Row) -> tuple[Any, Any]:
            option = jnp.argmax(jnp.ravel(values()))
            return jnp.ravel(values())[option], jnp.ravel(actions())[option]

        read = reader("the options", best, {"values": (VALUE, place), "actions": (ACTION, place)})
        return link(self._step, [*axes, *smoothed], CHOSEN, read, per_subject=frame.has_subjects)

    def _splits(self, frame: Frame, rows: Frame, *, is_recorded: bool = False) -> Tabulation:
        """Return the link that fills `PROBLEM_TABLES`, from the nodes of the frame `rows`."""
        place = self._row(rows)
        names = ["low", "high", "course", *["highest", "lowest"] * (not rows.has_own_rows)]
        tables = self._nodes(rows) | {name: (rows.table(name), place) for name in names}
        axes: Sequence[Axis] = () if frame.has_subjects else frame.states
        problem = positions([*axes, *self._options], per_subject=frame.has_subjects)
        tables |= {key: (frame.table(x), problem) for key, x in zip(_KEYS, _BUDGET, strict=True)}
        others = {"nodes": SAVINGS_NODES, "index": _FIRST_ACTION}
        if is_recorded:
            tables |= {"node": (RECORDED[0], problem), "its_course": (RECORDED[1], problem)}
        elif rows.has_own_rows:
            others["is_concave"] = _IS_CONCAVE
        read = reader("savings", self._split, tables, **others)

        def body(at: Lookup, level: Callable[[Any], Any]) -> tuple[Any, ...]:
            return read.func(level=level, **{key: at(x) for key, x in read.args.items()})

        symbols = [f"<entry of {name}>" for name in PROBLEM_TABLES]
        functions = parts(self._roles.of_utility(read.args.values(), body), symbols)
        places = {x.name: position_in(x) for x in self._options}
        functions[_FIRST_ACTION] = Function("the options", self._first_action, places)
        source = self._roles.source
        # Utility is that of the rows, which is taken at one amount of the source.
        axes = [replace(a, name=SOURCE, joint=a.name) if a is source else a for a in axes]
        kept = {x: y for x, y in frame.functions.items() if x != source.name}
        filled = dict(zip(PROBLEM_TABLES, symbols, strict=True))
        axes = [*axes, *self._options]
        return link(self._utility, axes, filled, kept | functions, per_subject=frame.has_subjects)

    def options(self) -> list[Tabulation]:
        """Return the links that take V and its slope from the problems of each state."""
        step, grid = self._roles.step, self.grid
        states = [axis for axis in grid.states if axis in step.states]
        smoothed = [axis for axis in self._options if axis in step.smoothed_actions]
        others = self._options[len(smoothed) :]
        integrals = [x for x in step.integrals if x.axes[0] in grid.states]
        # Each removes the last axes of the tables before it.
        reductions: list[tuple[Sequence[Axis], Any, dict[str, str]]] = []
        if others:
            reductions.append((others, _best, {}))
        if smoothed:
            reductions.append((smoothed, _smoothed, {"scale": str(step.taste_scale)}))
        reductions += [(x.axes, _mean, {"weights": x.weights}) for x in reversed(integrals)]
        axes, before, links = [*grid.states, *self._options], (VALUE, SLOPE), []
        reductions = reductions or [((), _kept, {})]
        for k, (removed, func, args) in enumerate(reductions, start=1):
            axes = [axis for axis in axes if axis not in removed]
            rows = {"values": (before[0], positions(axes)), "slopes": (before[1], positions(axes))}
            is_last = k == len(reductions)
            before = (VALUES, SLOPES) if is_last else (f"<values {k}>", f"<slopes {k}>")
            links.append(link(self._step, axes, before, reader("the options", func, rows, **args)))

        def exponent(row: Row) -> tuple[Any]:
            return (safe_exponent(row(*[0] * (len(self._row(grid)) - len(beside)))),)

        beside = [axis for axis in states if axis is not self._roles.source]
        first = reader("utility", exponent, {"row": (grid.table(SHAPE[2]), positions(beside))})
        return [*links, link(self._step, beside, [EXPONENTS], first)]

    def _row(self, frame: Frame) -> tuple[str, ...]:
        axes = self._options if frame.has_own_rows else (*frame.rows, *self._options)
        return positions(axes, per_subject=frame.has_own_rows)

    def _nodes(self, frame: Frame) -> dict[str, tuple[str, Sequence[str]]]:
        symbols = {"w": RESULT, "eaten": INVERSE[0], "utility": INVERSE[1]}
        return {key: (frame.table(symbol), self._row(frame)) for key, symbol in symbols.items()}

    def _split(
        self,
        *,
        level: Callable[[Any], Any],
        nodes: Any,
        index: Any,
        is_concave: Any = None,
        **rows: Row,
    ) -> tuple[Any, ...]:
        """Return the entries of `PROBLEM_TABLES` for one problem."""
        count = self._savings.size
        node_at = partial(_node, nodes, w=rows["w"], eaten=rows["eaten"], utility=rows["utility"])
        low, high, resources, yields = (rows[key]() for key in _KEYS)
        utility = partial(derivatives, level, order=1)

        def candidate(j: Any, course: Any = None) -> tuple[envelope.Split, Any]:
            here, other = node_at(j), node_at(envelope.neighbour(j, count))
            if course is None:
                course = jnp.where(resources > here.resources, rows["course"](j), envelope.STAYS)
            return envelope.split(resources, here, other, course, j == count - 1, utility), course

        def saves_more(j: Any) -> Any:
            return (resources > nodes[j]) & (utility(resources - nodes[j])[1] < rows["w"](1, j))

        def interval(j: Any) -> tuple[Any, Any]:
            return rows["low"](j), rows["high"](j)

        course = None
        if "node" in rows:
            j, course, has_several = rows["node"](), rows["its_course"](), False
        elif is_concave is None:
            bounds = rows["highest"], lambda j: -rows["lowest"](count - 1 - j)
            value = (lambda j: candidate(j)[0].value) if self._compares else None
            j, has_several = envelope.best_node(resources, count, interval, bounds, value)
        else:
            # Between concave rows of the grid, W is as a rule concave too, and the Euler equation
            # has one root. Bisection finds it, and reads W at a few nodes only.
            j = envelope.last_where(saves_more, count)
            first, last = interval(j)
            # A natural borrowing limit makes W flat at low savings, maybe in this row alone.
            steepest, here, flattest = (rows["w"](1, k) for k in (0, j, count - 1))
            falls = jnp.maximum(here, flattest) <= steepest * (1 + 1e-9)
            is_sure = is_concave & falls & (rows["w"](0, j) > -np.inf)
            has_several = (resources >= 0) & ~(is_sure & (first <= resources) & (resources <= last))
        found, course = candidate(j, course)
        eaten, slope = found.consumption, found.slope * yields
        # Counted from the limit that binds, so that the action lies exactly on it.
        if self._sign > 0:
            action = jnp.where(eaten == resources, high, low + eaten)
        else:
            action = jnp.where(eaten == 0, high, low + (resources - eaten))
        saved = resources - eaten, slope * found.saved
        index = jnp.where(resources >= 0, index, NO_ACTION)
        return found.value, action, index, slope, *saved, j, course, has_several

    def _first_action(self, **positions: Any) -> Any:
        """Return the row-major index over all actions of an option's first one."""
        index = jnp.asarray(0)
        for axis in self._roles.step.actions:
            index = index * axis.size + positions.get(axis.name, 0)
        return index


def column_of(state: str) -> str:
    """Return the input that holds a state at the points of a batch."""
    return f"<{state} at each point>"


_KEYS = ("least", "most", "resources", "yields")


def _node(nodes: Any, j: Any, *, w: Row, eaten: Row, utility: Row) -> Node:
    return Node(Row(nodes, ())(j), w(0, j), w(1, j), eaten(j), utility(j))


def _falls(w: Row) -> tuple[Any]:
    return (jnp.all(w(1)[1:] <= w(1)[:-1]) & (w(0, 0) > -np.inf) & (w(1)[-1] > 0),)


def _entry(column: Any, k: Any) -> Any:
    return column[k]


def _kept(values: Row, slopes: Row) -> tuple[Any, Any]:
    return values(), slopes()


def _best(values: Row, slopes: Row) -> tuple[Any, Any]:
    each, best = jnp.ravel(slopes()), jnp.argmax(jnp.ravel(values()))
    return _at_limit(jnp.ravel(values())[best], each[best], each)


def _smoothed(values: Row, slopes: Row, scale: Any) -> tuple[Any, Any]:
    each, (value, logs) = jnp.ravel(slopes()), log_sum(jnp.ravel(values()), scale)
    return _at_limit(value, weigh(jnp, jnp.exp(logs), each).sum(), each)


def _mean(values: Row, slopes: Row, weights: Any) -> tuple[Any, Any]:
    value, slope = (weigh(jnp, weights, row()).sum() for row in (values, slopes))
    return _at_limit(value, slope, slopes())


def _at_limit(value: Any, slope: Any, slopes: Any) -> tuple[Any, Any]:
    """At minus infinity, only an infinite slope means anything: the limit lies right there."""
    return value, jnp.where(
        value == -np.inf, jnp.where(jnp.any(slopes == np.inf), np.inf, 0), slope
    )
