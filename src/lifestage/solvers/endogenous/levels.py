"""States that matter to an outer action only through one sum, such as cash plus a stock's resale.

Every candidate's resources then move one for one with those of a reference. So the best candidate
is found once for each *level* of those, and a state of the grid reads the two levels around it.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache, partial
from math import prod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lifestage.kernels import Kernels
from lifestage.kernels.interface import NO_ACTION
from lifestage.problem import Axis, Function, Step, StepInputs, Tabulation, position_in
from lifestage.solvers.derived import constant, copies, extended, parts, same_as, slope_of
from lifestage.solvers.endogenous.candidates import BEST_WANTED, Candidates
from lifestage.solvers.endogenous.cells import Cell, cell_between, in_cell
from lifestage.solvers.endogenous.chains import Links
from lifestage.solvers.endogenous.frames import (
    ACTION,
    INDEX,
    SAVED,
    SLOPE,
    VALUE,
    WIDTH,
    Frame,
    Place,
    entry_of,
)
from lifestage.solvers.endogenous.outer import WANTED, between_nodes
from lifestage.solvers.endogenous.roles import (
    HIGH,
    LOW,
    RESOURCES,
    SIGN,
    YIELD,
    Roles,
)
from lifestage.solvers.endogenous.utility import SHAPE, safe_exponent
from lifestage.solvers.memo import Memo
from lifestage.solvers.tables import Row, link, positions, reader
from lifestage.solvers.transitions import cell_of

# A state's level, its slope in the source, and a candidate's resources at a level.
_OWN, _YIELD, _AT_LEVEL = "<own level>", "<yield of the level>", "<resources at the level>"
_LEVEL, _DIFFERS = "<level>", "<levels do not tell the resources>"
_NEEDED = "<least level that affords the candidate>"
# The levels are spaced as the source's nodes are, with at least so many steps.
_FEWEST = 96
# They are worth it if there are so many states for each.
_STATES_PER_LEVEL = 4
# A choice jumps between two levels if an amount changes by more than so many times their distance.
_JUMP = 3
_ROUNDING = 1e-12


class _Choice(NamedTuple):
    """The best choice at one level."""

    level: Any
    resources: Any
    value: Any
    slope: Any
    wanted: Any
    saved: Any
    index: Any
    width: Any


class _Span(NamedTuple):
    """The choices from one level to the next.

    Attributes:
        switch: The share of the way at which the choice jumps, or NaN if it moves evenly.
        start: Where the lower level lies in the `Cell`, which is 0 unless that is the next one's.
    """

    switch: Any
    start: Any
    wanted: Any
    next_wanted: Any
    saved: Any
    next_saved: Any
    index: Any
    width: Any


_TABLES = tuple(f"<entry {k} of each span>" for k in range(len(Cell._fields + _Span._fields)))


class Levels:
    """Finds whether levels can stand in for the states that a lattice's rows lack.

    Args:
        roles: The parts of the lattice's problem.
        kernels_of: Gives the operations on a Step.
        may_idle: Whether another branch has the special points, and so spares a stock that stays.
    """

    def __init__(self, roles: Roles, kernels_of: Callable[[Step], Kernels], may_idle: bool) -> None:
        self._roles, self._kernels_of = roles, kernels_of
        *self._options, candidate = roles.options
        self._parts = -(-_FEWEST // (roles.source.size - 1))
        self._axis = Axis("<levels>", (roles.source.size - 1) * self._parts + 1)
        self._functions = _definitions(roles, candidate)
        args = {"one": RESOURCES, "other": _AT_LEVEL, "own": _OWN, "wanted": WANTED}
        args |= {f"x{k}": axis.name for k, axis in enumerate(roles.form.pooled * may_idle)}
        args["typical"] = self._functions[_AT_LEVEL].args["room"]
        functions = {_LEVEL: same_as(_OWN), _DIFFERS: Function("the budget", _differs, args)}
        self._test = extended(
            roles.step,
            self._functions | functions,
            states=(*roles.rows, *roles.held),
            actions=roles.options,
            integrals=(),
            objective=_DIFFERS,
            constraints=(),
            targets=(),
        )
        self._grids = {str(axis.points) for axis in (*self._test.states, *roles.form.whole.actions)}
        self._read = [x for x in (*self._test.upstream([_DIFFERS]), *self._grids) if x != SIGN]
        self._found, self._found_nearby = Memo[bool](), Memo[bool]()
        self.links = cache(self._links)

    def fit(self, inputs: StepInputs, sign: float, is_derived: bool) -> bool:
        """Return whether they can, at every state of the grid, and are worth it.

        For derivatives they must also fit at other parameters nearby, and so not by chance.
        """
        n_states = prod(axis.size for axis in self._roles.held)
        if self._roles.form.loose or n_states < _STATES_PER_LEVEL * self._axis.size:
            return False

        def holds(changes: StepInputs) -> bool:
            given = {**inputs, **changes, SIGN: np.float64(sign)}
            return not self._kernels_of(self._test).values(given).any()

        def holds_nearby() -> bool:
            moved = partial(_moved, np.random.default_rng(0))
            free = [x for x in self._read if x in inputs and x not in self._grids]
            return holds({x: jax.tree.map(moved, inputs[x]) for x in free})

        return self._found.get(inputs, self._read, partial(holds, {})) and (
            not is_derived or self._found_nearby.get(inputs, self._read, holds_nearby)
        )

    def _links(self, links: Links, grid: Frame) -> list[Tabulation]:
        """Return the links that fill the tables of the grid's problems, as `Candidates` does."""
        roles, step = self._roles, extended(links.step, self._functions)
        beside = *roles.rows, *self._options
        row, nodes = positions(beside), str(roles.source.points)
        ends = {"least": ("<least level>", row), "most": ("<greatest level>", row)}
        own = {"own": ("<level of each state>", row)}
        own["needed"] = "<level for each candidate>", row
        extremes = reader("the budget", _extremes, own)
        level = reader("the budget", self._level, ends, nodes=nodes, k=position_in(self._axis))
        functions = {**self._functions, **roles.at_reference(), _LEVEL: level}
        functions |= {RESOURCES: self._functions[_AT_LEVEL], YIELD: constant(1.0)}
        frame = Frame("at the levels", roles.rows, (*roles.rows, self._axis), functions)
        return [
            link(step, (*beside, *roles.held), {own["own"][0]: _OWN}),
            link(step, (*roles.rows, *roles.options), {own["needed"][0]: _NEEDED}),
            link(step, beside, [table for table, _ in ends.values()], extremes),
            *Candidates(links, frame, refines=True).links(),
            *self._spans(links, frame),
            self._at_states(links, step, replace(grid, kind="inlined"), ends),
        ]

    def _level(self, least: Row, most: Row, nodes: Any, k: Any) -> Any:
        share = (between_nodes(self._parts, nodes, k) - nodes[0]) / (nodes[-1] - nodes[0])
        return least() + share * (most() - least())

    def _spans(self, links: Links, frame: Frame) -> list[Tabulation]:
        """Return the links for the `_Span` and the shape of V from each level to the next."""
        beside, last = (*self._roles.rows, *self._options), self._axis.size - 1
        tables = VALUE, SLOPE, BEST_WANTED, SAVED, INDEX, WIDTH
        functions = {
            WANTED if x == BEST_WANTED else f"<entry of {x}>": entry_of(
                x, frame.place(self._options)
            )
            for x in tables
        }
        symbols = dict(zip(_Choice._fields, (_LEVEL, RESOURCES, *functions), strict=True))
        kept = {f"<{key} at each level>": symbol for key, symbol in symbols.items()}
        functions |= frame.functions
        rows = {"exponent": links.rows.place(links.grid, SHAPE[2])}
        rows |= {key: (x, positions(beside)) for key, x in zip(symbols, kept, strict=True)}

        def span(k: Any, exponent: Row, **rows: Row) -> tuple[Any, ...]:
            lower, upper, third = [
                _Choice(**{key: row(jnp.minimum(k + j, last)) for key, row in rows.items()})
                for j in range(3)
            ]
            return _span(lower, upper, third, safe_exponent(exponent()))

        read = reader("the levels", span, rows, k="<span>")
        first = extended(links.step, {position_in(self._roles.options[-1]): constant(0)})
        return [
            link(links.step, (*beside, self._axis), kept, functions),
            link(first, (*beside, Axis("<span>", last)), _TABLES, read),
        ]

    def _at_states(
        self, links: Links, step: Step, grid: Frame, ends: Mapping[str, Place]
    ) -> Tabulation:
        """Return the link that reads the levels at the grid's problems."""
        source, size = self._roles.source, self._parts

        def plan(own: Any, nodes: Any, least: Row, most: Row, **rows: Row) -> tuple[Any, ...]:
            reach = (nodes[-1] - nodes[0]) / (most() - least())
            point = nodes[0] + jnp.where(reach < np.inf, (own - least()) * reach, 0.0)
            lower, share = cell_of(point, nodes, spacing=source.spacing, clamps=True)
            part = jnp.minimum(jax.lax.stop_gradient(share * size).astype(int), size - 1)
            entries = [rows[f"x{k}"](lower * size + part) for k in range(len(_TABLES))]
            cell, span = entries[: len(Cell._fields)], entries[len(Cell._fields) :]
            return _read(Cell(*cell), _Span(*span), share * size - part)

        def best(value: Any, slope: Any, saved: Any, index: Any, **budget: Any) -> tuple[Any, ...]:
            is_open, resources = budget["resources"] >= 0, budget["resources"]
            saved = jnp.maximum(jnp.minimum(saved, resources), 0.0)
            return (
                jnp.where(is_open, value, -np.inf),
                jnp.where(is_open, index, NO_ACTION),
                jnp.where(is_open, slope * budget["yields"], 0.0),
                links.action_for(saved, resources - saved, budget["low"], budget["high"]),
            )

        rows = {f"x{k}": (table, ends["least"][1]) for k, table in enumerate(_TABLES)}
        read = reader("the levels", plan, {**rows, **ends}, own=_OWN, nodes=str(source.points))
        args = {key: f"<{key} from the levels>" for key in ("value", "slope", "saved", "index")}
        functions = parts(read, [*args.values(), WANTED, "<width from the levels>"])
        args |= {"low": LOW, "high": HIGH, "resources": RESOURCES, "yields": _YIELD}
        tables = {x: f"<entry of {x}>" for x in (VALUE, INDEX, SLOPE, ACTION)}
        functions |= parts(Function("the levels", best, args), [*tables.values()])
        tables |= {BEST_WANTED: WANTED, WIDTH: "<width from the levels>"}
        return grid.link(step, self._options, tables, functions)


def _definitions(roles: Roles, candidate: Axis) -> dict[str, Function]:
    """Return those of `_OWN`, `_YIELD`, `_AT_LEVEL` and `_NEEDED`.

    The candidate and the state to which they refer lie between nodes, so neither is ever a point
    of no adjustment.
    """
    step, room, wanted = roles.step, "<high less low>", "<wanted by the reference>"
    references = {axis.name: f"<reference {axis.name}>" for axis in roles.held}
    functions = {
        references[axis.name]: Function(axis.name, _off_middle, {"nodes": str(axis.points)})
        for axis in roles.held
    }
    functions[room] = Function("the budget", _room, {"low": LOW, "high": HIGH})
    pair = {}
    for k, key in enumerate(("lower", "upper"), start=candidate.size // 2):
        copied, renamed = copies(step, [WANTED], {candidate.name: f"<candidate {k}>"})
        functions |= copied | {f"<candidate {k}>": constant(k)}
        pair[key] = renamed[WANTED]
    functions[wanted] = Function("the candidates", _off_nodes, pair)
    step, names = extended(step, functions), []
    for changes in ({WANTED: wanted}, references, {WANTED: wanted} | references):
        copied, renamed = copies(step, [room, RESOURCES], changes)
        functions |= copied
        names.append(renamed)
    args = {"resources": names[1][RESOURCES], "room": names[1][room], "reference": names[2][room]}
    functions[_AT_LEVEL] = Function("the budget", _at_level, args | {"level": _LEVEL})
    functions[_NEEDED] = Function("the budget", _needed, args)
    functions[_OWN] = same_as(names[0][room])
    return functions | {_YIELD: slope_of(extended(step, functions), _OWN, roles.source.name)}


def _moved(rng: np.random.Generator, value: Any) -> Any:
    if np.result_type(value).kind != "f":
        return value
    return value + 1e-4 * (1 + rng.random(np.shape(value))) * np.where(value == 0, 1, value)


def _off_middle(nodes: Any) -> Any:
    return _off_nodes(nodes[len(nodes) // 2 - 1], nodes[len(nodes) // 2])


def _off_nodes(lower: Any, upper: Any) -> Any:
    return lower + (upper - lower) / np.pi


def _room(low: Any, high: Any) -> Any:
    return high - low


def _at_level(level: Any, resources: Any, room: Any, reference: Any) -> Any:
    """Take a candidate's resources and room at the reference state, and the reference's room."""
    return jnp.where(resources == room, level + (room - reference), -1.0)


def _needed(resources: Any, room: Any, reference: Any) -> Any:
    return jnp.where(resources == room, reference - room, np.inf)


def _extremes(own: Row, needed: Row) -> tuple[Any, Any]:
    """Return the first and the last level. V bends most where a purchase becomes affordable."""
    return jnp.clip(needed().min(), own().min(), own().max()), own().max()


def _differs(one: Any, other: Any, own: Any, typical: Any, wanted: Any, **stocks: Any) -> Any:
    """Take the true resources, those at the level, two amounts for scale, and any idle stocks."""
    rounding = _ROUNDING * (jnp.abs(own) + jnp.abs(typical))
    agrees = (jnp.abs(one - other) <= rounding) | ((one < 0) & (other < 0))
    for stock in stocks.values():
        agrees |= (wanted == stock) & (one > other)
    return jnp.where(agrees & (rounding < np.inf), 0.0, 1.0)


def _span(lower: _Choice, upper: _Choice, third: _Choice, exponent: Any) -> tuple[Any, ...]:
    """Return the entries of the `Cell` and the `_Span` between two levels."""
    width = upper.level - lower.level
    # Where a choice first becomes feasible, the shape comes from above.
    begins = (lower.value == -np.inf) & (lower.slope != np.inf) & (third.level > upper.level)
    left, right = (
        [jnp.where(begins, getattr(y, key), getattr(x, key)) for key in ("level", "value", "slope")]
        for x, y in ((lower, upper), (upper, third))
    )
    # So it does where V's slope is infinite, since V there would swamp the derivatives.
    left[1] = jnp.where(lower.slope == np.inf, -np.inf, left[1])
    cell = cell_between(left, right, exponent, is_first=begins)
    stretch = jnp.where(begins, width / (third.level - upper.level), 1.0)

    moves = upper.saved - lower.saved, upper.resources - lower.resources - width
    is_smooth = ~begins & (jnp.maximum(*map(jnp.abs, moves)) <= _JUMP * width)
    # Across a jump, each level's choice holds up to where the tangents of V meet.
    meet = (upper.value - lower.value - upper.slope * width) / ((lower.slope - upper.slope) * width)
    meet = jnp.where(upper.slope > lower.slope, meet, 0.5)
    meet = jnp.where(lower.value == -np.inf, -1.0, meet)
    spans = (
        jnp.where(is_smooth, np.nan, jax.lax.stop_gradient(meet)),
        jnp.where(begins, -stretch, 0.0),
    )
    index = jnp.maximum(lower.index, upper.index)
    # A state lies this near a level, so interpolation explains what those resources are worth.
    explained = upper.width + width / 2
    return *cell, *spans, lower.wanted, upper.wanted, lower.saved, upper.saved, index, explained


def _read(cell: Cell, span: _Span, share: Any) -> tuple[Any, ...]:
    """Return V, its slope, the savings, the index, what is wanted and the width."""
    along = jnp.where(span.start < 0, span.start * (1 - share), share)
    weight = jnp.where(span.switch == span.switch, 1.0 * (share > span.switch), share)
    saved, wanted = (
        jnp.where(weight == 1, y, x + weight * (y - x))
        for x, y in ((span.saved, span.next_saved), (span.wanted, span.next_wanted))
    )
    return *in_cell(cell, along), saved, span.index, wanted, span.width
