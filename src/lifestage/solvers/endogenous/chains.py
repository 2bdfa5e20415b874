"""The endogenous grid method as a chain of small Steps.

| Link | Fills, for each |
|---|---|
| cells | cell of a target: the shape of its V |
| budget | problem: the resources |
| savings | node: its amount |
| later actions | row and node: their positions |
| continuation, roots | the same: W and its slope, then the Euler equation's consumption |
| intervals, bounds | the same: the resources for which the node is a candidate |
| split, corners | problem: the best candidate, its value and its slope |
| finish | problem: the model's own value and actions |
| options | state: V and its slope |
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cache, cached_property, partial
from typing import Any

import jax.numpy as jnp
import numpy as np

from lifestage.kernels.interface import NO_ACTION
from lifestage.problem import Axis, Function, Step, Tabulation, position_in
from lifestage.problem.chain import TableKind
from lifestage.solvers.derived import Lookup, constant, derivatives, extended, parts, same_as
from lifestage.solvers.endogenous import corners, envelope, recursive
from lifestage.solvers.endogenous.continuation import LEVEL, MARGINAL, SAVINGS, SAVINGS_NODES
from lifestage.solvers.endogenous.frames import (
    ACTION,
    BELOW,
    COURSE,
    INDEX,
    NODE,
    PASSED,
    SAVED,
    SEVERAL,
    SLOPE,
    VALUE,
    WIDTH,
    Frame,
    Place,
    entry_of,
    own,
)
from lifestage.solvers.endogenous.options import chosen_link, state_links
from lifestage.solvers.endogenous.own_row import own_root
from lifestage.solvers.endogenous.roles import (
    CONSUMPTION,
    HIGH,
    LOW,
    RESOURCES,
    SIGN,
    UTILITY,
    YIELD,
    Felicity,
    Roles,
    start_of,
)
from lifestage.solvers.endogenous.rows import (
    IS_CONCAVE,
    IS_CUT,
    SUGGESTED,
    RowLinks,
    Variant,
    node_of,
)
from lifestage.solvers.endogenous.savings import SavingsGrid
from lifestage.solvers.endogenous.utility import SHAPE, TYPICAL, Local, safe_exponent
from lifestage.solvers.tables import Row, link, reader

EXPONENTS = "<exponents of V>"
# The greatest resources and the least action on the grid.
EXTENT = "<richest>", "<lowest>"
# The inputs that hold the tables `NODE` and `COURSE` of an earlier call.
RECORDED = "<recorded node>", "<recorded course>"
_SPLIT = VALUE, ACTION, INDEX, SLOPE, SAVED, PASSED, BELOW, WIDTH, NODE, COURSE, SEVERAL
_FIRST_ACTION = "<first action of the option>"


class Links:
    """Writes the links of one Step.

    Args:
        roles: The parts of its problem.
        utility: Its `utility_step`.
        continuation: The Step that has W.
        savings: Its amounts of savings.
        variant: What the inputs tell.
        batch_sizes: The number of points of `tested_in_batch` and of `in_batch`.
        compares: Whether to compare candidates, or to take the first one.
        kind: That of the tables of the grid's problems.

    Attributes:
        budget_symbols: The symbol of each table of the budget, by keyword.
        is_bent: Whether the slope of W has any `bends`.
        actions: The table of each continuous action of the model.
    """

    def __init__(
        self,
        roles: Roles,
        utility: Step,
        continuation: Step,
        savings: SavingsGrid,
        variant: Variant,
        batch_sizes: Sequence[int],
        *,
        compares: bool,
        kind: TableKind = "stored",
    ) -> None:
        self.roles, self.savings, self.variant = roles, savings, variant
        self._batch_sizes, self._compares, self._options = batch_sizes, compares, roles.options
        self.is_bent = len(continuation.targets) > len(roles.step.targets)
        signed = {SIGN: constant(variant.sign)}
        self.step, self._utility, self._continuation = (
            extended(step, signed) for step in (roles.step, utility, continuation)
        )
        self.budget_symbols = {"least": LOW, "most": HIGH, "resources": RESOURCES, "yields": YIELD}
        if roles.form.loose:
            self.step = extended(self.step, corners.end_functions(roles))
            for key, pair in {
                "end": corners.ENDS,
                "saved": corners.SAVED,
                "moves": corners.MOVES,
            }.items():
                self.budget_symbols |= {f"{key}{k}": symbol for k, symbol in enumerate(pair)}
        states = tuple(a for a in roles.step.observed if a in (*roles.rows, *roles.held))
        self.grid = Frame("on the grid", roles.rows, states, kind=kind)
        of_nodes = extended(variant.post.step, signed) if variant.post else self._continuation
        self.rows = RowLinks(roles, self._utility, of_nodes, savings.size, self.grid, variant)
        self.actions = roles.form.tables_of_actions(roles.options, roles.action, ACTION)
        self._starts = {start_of(x): f"<{x.name}, roughly>" for x in roles.form.within}
        # Chains share their links, so that each function is traced once.
        self.problems = cache(self._problems)

    @cached_property
    def extent(self) -> list[Tabulation]:
        """The links for the budget on the grid, its `EXTENT` and the typical consumption."""
        roles, grid = self.roles, self.grid
        axes = [*dict.fromkeys(axis.dimension for axis in (*grid.states, *self._options))]
        extent = partial(self.savings.extent, axes.index(roles.source.name))
        # The extremes for each node of the source come first, since they fill vector lanes.
        tables = {"resources": grid.table(RESOURCES), "low": grid.table(LOW)}
        reach = partial(self.savings.reach, axes.index(roles.source.name))
        ends = Function("the budget", reach, tables | {"k": position_in(roles.source)})
        tables = {"resources": tables["resources"], "most": "<most>", "least": "<least>"}
        return [
            self.budget(grid, self._options),
            link(self.step, [roles.source], ["<most>", "<least>"], ends),
            link(self.step, (), [*EXTENT, TYPICAL], Function("the budget", extent, tables)),
        ]

    @cached_property
    def nodes(self) -> Tabulation:
        """The link for the plain nodes."""
        roles, node = self.roles, Axis("<node>", self.savings.size)
        args = {"richest": EXTENT[0], "lowest": EXTENT[1], "k": position_in(node)}
        args |= {"source": str(roles.source.points), "action": str(roles.action.points)}
        amount = Function("the savings", lambda **given: (self.savings.amount(**given),), args)
        return link(self.step, [node], [SAVINGS_NODES], amount)

    @cached_property
    def solved_rows(self) -> list[Tabulation]:
        """The links that solve the rows of the grid at those nodes."""
        return [*self.rows.of(self.grid), *self.rows.of_grid()]

    @property
    def start(self) -> list[Tabulation]:
        """The links up to the plain nodes."""
        return [*self.extent, self.nodes]

    @property
    def grid_rows(self) -> list[Tabulation]:
        """The links up to the solved rows."""
        return [*self.start, *self.solved_rows]

    def on_grid(self) -> list[Tabulation]:
        """Return the links for the problems on the grid, and for V there."""
        states = state_links(self.step, self.grid, self._options)
        return [
            *self.grid_rows,
            *self._solved(self.grid, self.grid),
            *states,
            self.exponents(self.grid),
        ]

    def on_rows(self) -> list[Tabulation]:
        """Return the links for points whose states, but for the source, lie on their grids."""
        points = self._points((), has_own_rows=False)
        solved = self.budget(points, self._options), *self._solved(points, self.grid)
        return [*self.grid_rows, *solved, for_each_point(self.step, IS_CUT)]

    def between_rows(self) -> list[Tabulation]:
        """Return the links for any points. They hold where W is concave, and tell where not."""
        points = self._points(self.roles.rows, has_own_rows=True)
        solved = self.budget(points, self._options), *self._solved(points, points)
        return [*self.grid_rows, *self.rows.of(points), *solved, for_each_point(self.step, IS_CUT)]

    def derived_on_grid(self) -> list[Tabulation]:
        """Return the links of `on_grid`, and one for the choices."""
        tables = [VALUE, *self.actions.values()]
        return [*self.on_grid(), chosen_link(self.step, self.grid, self.step.observed, tables)]

    def derived_at_points(self) -> list[Tabulation]:
        """Return the links for any points, whose nodes of savings are `RECORDED`."""
        points = self._points(self.roles.rows, has_own_rows=True)
        solved = self.budget(points, self._options), *self._solved(points, points, is_recorded=True)
        chosen = chosen_link(self.step, points, (), [VALUE, *self.actions.values()])
        return [*self.grid_rows, *self.rows.of(points), *solved, chosen]

    def in_batch(self) -> list[Tabulation]:
        """Return the links for a batch of any points, which are inputs. Each gets a whole row."""
        batch = self._batch(self._batch_sizes[1])
        solved = self.budget(batch, self._options), *self._solved(batch, batch)
        return [*self.start, *self.rows.of(batch), *solved]

    def tested_in_batch(self) -> list[Tabulation]:
        """Return the links that tell whether the rows of such a batch are concave."""
        batch = self._batch(self._batch_sizes[0])
        return [*self.start, *self.rows.of(batch), self.rows.falls(batch)]

    def budget(
        self, frame: Frame, axes: Sequence[Axis], functions: Mapping[str, Function] | None = None
    ) -> Tabulation:
        """Return the link for the limits and the resources of each problem."""
        return frame.link(
            self.step, axes, {frame.table(x): x for x in self.budget_symbols.values()}, functions
        )

    def budget_of(self, frame: Frame, axes: Sequence[Axis]) -> dict[str, Place]:
        """Return where a problem finds those, by keyword."""
        return {key: (frame.table(x), frame.place(axes)) for key, x in self.budget_symbols.items()}

    def valued(
        self,
        frame: Frame,
        axes: Sequence[Axis],
        tables: Sequence[str],
        functions: Mapping[str, Function],
    ) -> Tabulation:
        """Return the link with Q and the slopes of u and W, given `SAVINGS` and `CONSUMPTION`."""
        args = {"now": UTILITY[0], "future": LEVEL}
        functions = {
            **functions,
            "<Q>": Function("savings", lambda now, future: now + future, args),
        }
        filled = dict(zip(tables, ("<Q>", UTILITY[1], MARGINAL), strict=True))
        return frame.link_of_rows(self._continuation, self.roles.held, axes, filled, functions)

    def finish(
        self, frame: Frame, axes: Sequence[Axis], functions: Mapping[str, Function]
    ) -> list[Tabulation]:
        """Return any link that takes the model's own value and actions from those of the form."""
        place, roles = frame.place(axes), self.roles
        tables = {table: name for name, table in self.actions.items() if table != ACTION}
        functions = {**functions, roles.action.name: entry_of(ACTION, place)}
        if roles.form.is_recursive:
            functions |= {f"<own {x}>": entry_of(x, place) for x in (VALUE, SLOPE)}
            args = {"value": f"<own {VALUE}>", "slope": f"<own {SLOPE}>", "resources": RESOURCES}
            restored = Function("the value", recursive.restored, args | {"power": recursive.POWER})
            functions |= parts(restored, ["<restored value>", "<restored slope>"])
            tables |= {VALUE: "<restored value>", SLOPE: "<restored slope>"}
        return [frame.link(self.step, axes, tables, functions)] if tables else []

    def action_for(self, saved: Any, eaten: Any, low: Any, high: Any) -> Any:
        """Return the action for a split of the resources. It lies exactly on a limit that binds."""
        if self.variant.sign > 0:
            return jnp.where(eaten == 0, low, high - saved)
        return jnp.where(eaten == 0, high, low + saved)

    def exponents(self, grid: Frame) -> Tabulation:
        """Return the link for the exponent of V's slope, in each row of a frame's states."""
        beside = [x for x in grid.states if x in self.step.states and x is not self.roles.source]
        place = self.rows.place(self.grid, SHAPE[2])
        functions = {x: constant(0) for x in place[1] if x not in map(position_in, beside)}
        functions["<exponent>"] = reader(
            "utility", lambda row: safe_exponent(row()), {"row": place}
        )
        return link(self.step, beside, {EXPONENTS: "<exponent>"}, functions)

    def _batch(self, size: int) -> Frame:
        point, roles = Axis("<point>", size), self.roles
        functions = {
            x.name: entry_of(column_of(x.name), [point.name]) for x in (*roles.rows, *roles.held)
        }
        of_rows = {axis.name: functions[axis.name] for axis in roles.rows}
        return Frame("in a batch", (point,), (point,), functions, of_rows)

    def _points(self, rows: tuple[Axis, ...], *, has_own_rows: bool) -> Frame:
        functions = {axis.name: same_as(own(axis.name)) for axis in self.roles.held}
        return Frame(
            "at the points", rows, (), functions, has_subjects=True, has_own_rows=has_own_rows
        )

    def _solved(self, frame: Frame, rows: Frame, *, is_recorded: bool = False) -> list[Tabulation]:
        later = self.rows.positions_at(rows, "<saved>") | {
            "<saved>": entry_of(SAVED, frame.place(self._options))
        }
        later |= {x: entry_of(y, frame.place(self._options)) for x, y in self._starts.items()}
        return [*self.problems(frame, rows, is_recorded), *self.finish(frame, self._options, later)]

    def _problems(self, frame: Frame, rows: Frame, is_recorded: bool = False) -> list[Tabulation]:
        """Return the links that fill the tables of the problems, from the nodes of `rows`."""
        roles, problem = self.roles, frame.place(self._options)
        names = ["low", "high", "course", *["highest", "lowest"] * (not rows.has_own_rows)]
        tables = self.rows.tables(rows) | {name: self.rows.place(rows, name) for name in names}
        tables |= self.budget_of(frame, self._options) | {"plain": (SAVINGS_NODES, ())}
        others = {"index": _FIRST_ACTION}
        if is_recorded:
            tables |= {"node": (RECORDED[0], problem), "its_course": (RECORDED[1], problem)}
        elif rows.has_own_rows:
            others["is_concave"] = IS_CONCAVE
            tables["suggested"] = self.rows.place(rows, SUGGESTED)
        read = reader("savings", self._split, tables, **others)

        def body(at: Lookup, level: Felicity) -> tuple[Any, ...]:
            return read.func(felicity=level, **{key: at(x) for key, x in read.args.items()})

        names = [*_SPLIT, *self._starts.values()]
        symbols = [f"<entry of {name}>" for name in names]
        functions = parts(roles.of_utility(read.args.values(), body), symbols)
        whole = roles.form.whole.actions
        places = {
            x.name: position_in(x) if x in self._options else x.name
            for x in whole
            if x.is_discrete or x in self._options
        }
        functions[_FIRST_ACTION] = Function("the options", partial(_first_action, whole), places)
        filled = dict(zip(names, symbols, strict=True))
        splits = frame.link_of_rows(self._utility, roles.held, self._options, filled, functions)
        return [splits, *self._corners(frame, rows)] if roles.form.loose else [splits]

    def _corners(self, frame: Frame, rows: Frame) -> list[Tabulation]:
        """Return the links that value both ends of the feasible range, and take the best."""
        side, budget = Axis("<end>", 2), self.budget_of(frame, self._options)
        tables = [frame.table(x) for x in ("Q at an end", "u' at an end", "W' at an end")]

        def plan(k: Any, resources: Row, saved0: Row, saved1: Row, **_: Row) -> tuple[Any, Any]:
            saved = jnp.where(k == 0, saved0(), saved1())
            return saved, jnp.maximum(resources() - saved, 0.0)

        def best(nodes: Row, yields: Row, resources: Row, **x: Row) -> tuple[Any, ...]:
            found = tuple(x[key]() for key in ("value", "action", "slope", "saved", "passed"))
            for k in (0, 1):
                slope, passed = corners.marginal_value(
                    x["spent"](k), x["future"](k), yields(), x[f"moves{k}"]()
                )
                end = x["q"](k), x[f"end{k}"](), slope, x[f"saved{k}"](), passed
                wins = (resources() >= 0) & (
                    (end[0] > found[0]) | ((found[0] == -np.inf) & (k == 0))
                )
                found = tuple(jnp.where(wins, *pair) for pair in zip(end, found, strict=True))
            return *found, envelope.last_where(lambda j: nodes(j) <= found[3], self.rows.node.size)

        functions = parts(reader("savings", plan, budget, k=side.name), [SAVINGS, CONSUMPTION])
        functions |= self.rows.positions_at(rows, SAVINGS)
        keys = "value", "action", "slope", "saved", "passed", "q", "spent", "future"
        own_tables = VALUE, ACTION, SLOPE, SAVED, PASSED, *tables
        read = {
            key: (x, frame.place(self._options)) for key, x in zip(keys, own_tables, strict=True)
        }
        pick = reader("savings", best, read | budget | {"nodes": self.rows.amounts(rows)})
        return [
            self.valued(frame, (*self._options, side), tables, functions),
            frame.link_of_rows(
                self._utility, self.roles.held, self._options, [*own_tables[:5], BELOW], pick
            ),
        ]

    def _split(
        self, *, felicity: Felicity, index: Any, is_concave: Any = None, **rows: Row
    ) -> tuple[Any, ...]:
        """Return the entries of `_SPLIT` for one problem, and where any roots lie about."""
        count, nodes, marginal = self.rows.node.size, rows["nodes"], rows["slope"]
        node_at = partial(_node_in, rows)
        low, high, resources, yields = (rows[x]() for x in ("least", "most", "resources", "yields"))
        utility: Callable[[Any], Sequence[Any]] = partial(derivatives, felicity, order=1)

        def candidate(j: Any, course: Any = None) -> tuple[envelope.Split, Any]:
            here, other = node_at(j), node_at(envelope.neighbour(j, count))
            if course is None:
                course = jnp.where(resources > here.resources, rows["course"](j), envelope.STAYS)
            found = envelope.split(resources, here, other, course, j == count - 1, utility)
            if "saved0" in rows:
                saved = resources - found.consumption
                is_beyond = (saved < rows["saved0"]()) | (saved > rows["saved1"]())
                found = found._replace(value=jnp.where(is_beyond, -np.inf, found.value))
            return found, course

        def interval(j: Any) -> tuple[Any, Any]:
            return rows["low"](j), rows["high"](j)

        course, starts = None, felicity.unknown_starts
        if "node" in rows:
            j, course, has_several = rows["node"](), rows["its_course"](), False
        elif is_concave is None:
            bounds = rows["highest"], lambda j: -rows["lowest"](count - 1 - j)
            value = (lambda j: candidate(j)[0].value) if self._compares else None
            j, has_several = envelope.best_node(resources, count, interval, bounds, value)
        else:
            j, local, is_found, starts = own_root(
                felicity, resources, count, nodes, marginal, rows["suggested"]
            )
            node_at, utility = partial(_local_node, rows, local), local.near
            first, last, course = envelope.interval(node_at, j, count)
            course = jnp.where(resources > node_at(j).resources, course, envelope.STAYS)
            # A natural borrowing limit makes W flat at low savings, maybe in this row alone.
            steepest, here, flattest = (marginal(k) for k in (0, j, count - 1))
            falls = jnp.maximum(here, flattest) <= steepest * (1 + 1e-9)
            is_sure = is_found & is_concave & falls & (rows["level"](j) > -np.inf)
            has_several = (resources >= 0) & ~(is_sure & (first <= resources) & (resources <= last))
        found, course = candidate(j, course)
        eaten, slope = found.consumption, found.slope * yields
        # Counted from the limit that binds, so that the action lies exactly on it.
        if self.variant.sign > 0:
            action = jnp.where(eaten == resources, high, low + eaten)
        else:
            action = jnp.where(eaten == 0, high, low + (resources - eaten))
        plain, size = rows["plain"], self.savings.size
        k = jnp.minimum(j * (size - 1) // (count - 1), size - 2)
        width = jnp.maximum(plain(k + 1), resources - eaten) - plain(k)
        saved = resources - eaten, slope * found.saved, j, width
        return (
            found.value,
            action,
            jnp.where(resources >= 0, index, NO_ACTION),
            slope,
            *saved,
            j,
            course,
            has_several,
            *starts,
        )


def column_of(state: str) -> str:
    """Return the input that holds a state at the points of a batch."""
    return f"<{state} at each point>"


def for_each_point(step: Step, table: str) -> Tabulation:
    """Return the link that repeats a number for each point, so that it can be a result."""
    return link(step, (), {table: "<repeated>"}, {"<repeated>": same_as(table)}, per_subject=True)


def _node_in(rows: Mapping[str, Row], j: Any) -> envelope.Node:
    return node_of(j, *(rows[x] for x in ("nodes", "level", "slope", "eaten", "utility")))


def _local_node(rows: Mapping[str, Row], local: Local, j: Any) -> envelope.Node:
    slope = rows["slope"](j)
    return envelope.Node(rows["nodes"](j), rows["level"](j), slope, *local.inverse(slope))


def _first_action(actions: Sequence[Axis], /, **positions: Any) -> Any:
    """Return the row-major index over all actions of an option's first one."""
    index = jnp.asarray(0)
    for axis in actions:
        index = index * axis.size + positions.get(axis.name, 0)
    return index
