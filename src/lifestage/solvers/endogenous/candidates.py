"""The links that take the best candidate of an outer action, in one branch.

On a lattice, a parabola through the best candidate's neighbours suggests a better action. At a
state between the grid's rows, their choices suggest what to save. Each such *plan* is valued where
it lies, so none seems better than it is.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lifestage.kernels.interface import NO_ACTION
from lifestage.problem import Axis, Function, Tabulation, position_in
from lifestage.problem.chain import TableKind
from lifestage.solvers.derived import parts, same_as
from lifestage.solvers.endogenous.ascent import peak_offset
from lifestage.solvers.endogenous.chains import Links
from lifestage.solvers.endogenous.continuation import SAVINGS
from lifestage.solvers.endogenous.corners import marginal_value
from lifestage.solvers.endogenous.frames import (
    ACTION,
    INDEX,
    SAVED,
    SLOPE,
    VALUE,
    WIDTH,
    Frame,
    entry_of,
    own,
)
from lifestage.solvers.endogenous.outer import WANTED
from lifestage.solvers.endogenous.roles import CONSUMPTION
from lifestage.solvers.endogenous.rows import corner_args, corners
from lifestage.solvers.tables import Row, reader

# The table of what each problem's best plan wants.
BEST_WANTED = "<wanted by the best plan>"
_WANTED, _BEST, _NEAREST = "<what is wanted>", "<best candidate>", "<savings in the nearest row>"
# The tables of the plans, by keyword.
_PLANNED = {"plan_wanted": "<wanted by a plan>", "plan_saved": "<saved by a plan>"}
_VALUED = {"q": "<Q of a plan>", "spent": "<u' of a plan>", "future": "<W' of a plan>"}
# A lattice is first scanned in steps of so many nodes. Between rows, that writes out the code for
# each of them, so only up to so many.
_STRIDE, _MOST_CORNERS = 3, 4
# A lattice counts as this share of the resources in the error that interpolation explains.
_COARSENESS = 0.01
# Slopes that follow their bends may differ from those of V's straight lines by this share. A plan
# that seems better by no more than that explains is passed over.
_BENT = 0.02


class Candidates:
    """Writes those links, for each of a form's options but the last, which has the candidates.

    Args:
        links: Those of the form.
        frame: The problems: on the grid, or else at any points.
        refines: Whether to go on between the candidates.
    """

    def __init__(self, links: Links, frame: Frame, *, refines: bool) -> None:
        self._links, self._on_grid = links, not frame.has_subjects
        *self._options, self._candidate = self._every = links.roles.options
        self._neighbour = Axis("<neighbour>", 3 if refines else 1)
        # At a point the nearest row's choice is a plan too. On the grid its value is known.
        self._plan = Axis("<plan>", int(refines) if self._on_grid else 2)
        n_between = sum(not x.is_discrete and x.size > 1 for x in links.roles.rows)
        self._corner = Axis("<corner>", 2**n_between)
        self._is_strided = refines and (self._on_grid or self._corner.size <= _MOST_CORNERS)
        rows = {} if self._on_grid else {x.name: frame.functions[x.name] for x in links.roles.rows}
        self._frame = replace(frame, name="of the plans", row_functions=rows)

    def links(self) -> list[Tabulation]:
        """Return the links that fill the problems' tables."""
        links, frame, size = self._links, self._frame, self._candidate.size
        inlined = replace(frame, name="of the candidates", kind="inlined")
        if self._on_grid:
            solved = [links.budget(inlined, self._every), *links.problems(inlined, links.grid)]
        else:
            solved = self._between_rows()
        stride = _STRIDE if self._is_strided else 1
        tables = {"value": VALUE, "index": INDEX, "wanted": _WANTED, "saved": SAVED}
        tables |= (
            {"action": ACTION, "slope": SLOPE, "width": WIDTH}
            if self._on_grid
            else {"nearest": _NEAREST}
        )
        near = {key: f"<{key} around the best>" for key in tables}

        def around(best: Row, k: Any, **rows: Row) -> tuple[Any, ...]:
            return tuple(rows[key](self._first(best()) + k) for key in tables)

        kind: TableKind = "stored" if self._plan.size else "inlined"
        found = [
            *solved,
            inlined.link(links.step, self._every, {_WANTED: WANTED}),
            self._link([_BEST], partial(_scan, size, stride), {"values": VALUE, "index": INDEX}),
            self._link([*near.values()], around, tables | {"best": _BEST}, self._neighbour, kind),
        ]
        near["best"] = _BEST
        if self._plan.size:
            found += [
                self._link([*_PLANNED.values()], self._plans, near, self._plan),
                *self._valued(),
            ]
            near |= _PLANNED | _VALUED
            near |= {key: frame.table(symbol) for key, symbol in links.budget_symbols.items()}
        filled = [VALUE, INDEX, SLOPE, ACTION, BEST_WANTED, SAVED, WIDTH]
        return [*found, self._link(filled, self._pick, near, kind="inlined")]

    def _link(
        self,
        tables: list[str],
        func: Any,
        read: Mapping[str, str],
        axis: Axis | None = None,
        kind: TableKind = "stored",
    ) -> Tabulation:
        """Return a link that reads each problem's part of some tables. `k` runs along any axis."""
        rows = {key: (table, self._frame.place(self._options)) for key, table in read.items()}
        function = reader("the candidates", func, rows, **({"k": axis.name} if axis else {}))
        return replace(self._frame, kind=kind).link(
            self._links.step, [*self._options, *filter(None, [axis])], tables, function
        )

    def _first(self, best: Any) -> Any:
        """Return the first of the neighbours of the best candidate."""
        count = self._neighbour.size
        return jnp.clip(best - count // 2, 0, self._candidate.size - count)

    def _between_rows(self) -> list[Tabulation]:
        """Return the links that solve each point's problems in the rows around it, and mix."""
        links, frame, axes = self._links, self._frame, self._links.roles.rows
        corner, kind = self._corner, "inlined" if self._is_strided else frame.kind
        located, places = corner_args(axes, own), list(map(position_in, axes))

        def place(k: Any, **given: Any) -> tuple[Any, ...]:
            indices = [index for index, _ in corners(axes, given)]
            return tuple(jnp.array(along)[k] for along in zip(*indices, strict=True))

        def mix(values: Row, saved: Row, index: Row, **given: Any) -> tuple[Any, ...]:
            at = [given[f"at{k}"] for k in range(len(self._every))]
            weights = [weight for _, weight in corners(axes, given)]
            inside = jnp.maximum(jnp.array(weights), 0.0)
            value = sum(jnp.where(x > 0, x * values(k, *at), 0.0) for k, x in enumerate(inside))
            mixed = sum(x * saved(k, *at) for k, x in enumerate(weights))
            return value / inside.sum(), mixed, saved(jnp.argmax(inside), *at), index(0, *at)

        functions = parts(Function("the rows", place, {"k": corner.name, **located}), places)
        for axis, position in zip(axes, places, strict=True):
            functions[axis.name] = (
                entry_of(axis.points, [position]) if axis.points else same_as(position)
            )
        around = replace(
            frame, name="in the rows around", states=(corner,), row_functions=functions, kind=kind
        )
        tables = {"values": VALUE, "saved": SAVED, "index": INDEX}
        rows = {key: (table, frame.place(())) for key, table in tables.items()}
        options = {f"at{k}": position_in(axis) for k, axis in enumerate(self._every)}
        read, filled = (
            reader("the rows", mix, rows, **located, **options),
            [VALUE, SAVED, _NEAREST, INDEX],
        )
        mixed = replace(frame, kind="inlined").link(links.step, self._every, filled, read)
        return [links.budget(around, self._every), *links.problems(around, links.grid), mixed]

    def _plans(self, k: Any, best: Row, wanted: Row, saved: Row, **rows: Row) -> tuple[Any, Any]:
        """Return what a plan wants of the outer action, and what it saves."""
        at = best() - self._first(best())
        plain = wanted(at), jnp.where(k == 0, saved(at), rows.get("nearest", saved)(at))
        if self._neighbour.size == 1:
            return plain
        vertex, amount = _refined(rows["value"], wanted, saved)
        is_refined = (k == 0) & ~jnp.isnan(vertex + amount)
        return jnp.where(is_refined, vertex, plain[0]), jnp.where(is_refined, amount, plain[1])

    def _valued(self) -> list[Tabulation]:
        """Return the links for the budget of each plan, and for its value."""
        links, frame, axes = self._links, self._frame, (*self._options, self._plan)
        wanted, saved = ((table, frame.place(axes)) for table in _PLANNED.values())
        budget = links.budget_of(frame, axes) | {"plan_saved": saved}
        split = reader("savings", lambda **rows: _within_budget(rows)[:2], budget)
        chosen = {WANTED: entry_of(*wanted)}
        functions = chosen | parts(split, [SAVINGS, CONSUMPTION])
        return [
            links.budget(frame, axes, chosen),
            links.valued(frame, axes, [*_VALUED.values()], functions),
        ]

    def _pick(self, best: Row, **rows: Row) -> tuple[Any, ...]:
        at, found = best() - self._first(best()), []
        width: Any = 0.0
        if self._on_grid:
            keys = "value", "index", "slope", "action", "wanted", "saved"
            found = [rows[key](at) for key in keys]
            width = rows["width"](at)
        for k in range(self._plan.size):
            saved, eaten, moves = _within_budget(rows, k)
            low, high, resources, yields = (
                rows[x](k) for x in ("least", "most", "resources", "yields")
            )
            action = self._links.action_for(saved, eaten, low, high)
            slope, _ = marginal_value(rows["spent"](k), rows["future"](k), yields, moves)
            value = jnp.where(resources >= 0, rows["q"](k), -np.inf)
            index = jnp.where(resources >= 0, rows["index"](at), NO_ACTION)
            plan = [value, index, slope, action, rows["plan_wanted"](k), saved]
            margin: Any = 0.0
            if k and self._links.is_bent:
                margin = _BENT * rows["spent"](k) * jnp.abs(saved - found[-1])
                margin = jnp.where(margin < np.inf, margin, 0.0)
            found = better(plan, found, margin)
            width += _COARSENESS * jnp.maximum(resources, 0.0)
        return *found, width


def better(new: Sequence[Any], old: Sequence[Any], margin: Any = 0.0) -> list[Any]:
    """Return the better of two choices, each a value, an index and more. The old may be empty."""
    if not old:
        return list(new)
    wins = (
        (new[0] > old[0] + margin)
        | jnp.isnan(new[0])
        | ((old[1] == NO_ACTION) & (new[1] != NO_ACTION))
    )
    return [jnp.where(wins, *pair) for pair in zip(new, old, strict=True)]


def _scan(size: int, stride: int, values: Row, index: Row) -> tuple[Any]:
    """Return the best of every `stride`-th candidate, and of those around the best of these."""
    if size == 1:
        return (jnp.asarray(0),)
    n_coarse = -(-(size - 1) // stride) + 1

    def visit(state: tuple[Any, ...]) -> tuple[Any, ...]:
        count, centre, found, top = state
        centre = jnp.where(count == n_coarse, found, centre)
        offset = count - n_coarse - stride + 1
        k = jnp.where(count < n_coarse, count * stride, centre + offset + (offset >= 0))
        k = jnp.clip(k, 0, size - 1)
        # Among candidates that are all worth minus infinity, a feasible one goes first.
        value = jnp.where((values(k) == -np.inf) & (index(k) >= 0), -1e308, values(k))
        wins = (value > top) | jnp.isnan(value)
        return count + 1, centre, jnp.where(wins, k, found), jnp.where(wins, value, top)

    turns = n_coarse + 2 * (stride - 1)
    return (jax.lax.while_loop(lambda state: state[0] < turns, visit, (0, 0, 0, -np.inf))[2],)


def _refined(values: Row, wanted: Row, saved: Row) -> tuple[Any, Any]:
    """Return the vertex of the parabola through three candidates and the savings there, or NaN."""
    left, right = wanted(1) - wanted(0), wanted(2) - wanted(1)
    drops = [values(1) - values(k) for k in (0, 2)]
    is_peak = jnp.isfinite(drops[0] + drops[1]) & (drops[0] * right + drops[1] * left > 0)
    offset = peak_offset(left, right, *(jnp.where(is_peak, x, 1.0) for x in drops))
    offset = jnp.clip(offset, -left, right)
    slope = jnp.where(offset < 0, (saved(1) - saved(0)) / left, (saved(2) - saved(1)) / right)
    return jnp.where(is_peak, wanted(1) + offset, np.nan), saved(1) + offset * slope


def _within_budget(rows: Mapping[str, Row], *plan: int) -> tuple[Any, Any, Any]:
    """Return a plan's feasible savings, its consumption, and the slope of a limit that binds it."""
    resources, saved, moves = rows["resources"](*plan), rows["plan_saved"](*plan), jnp.zeros(())
    if "saved0" in rows:
        least, most, *slopes = (rows[x](*plan) for x in ("saved0", "saved1", "moves0", "moves1"))
        moves = jnp.where(saved <= least, slopes[0], jnp.where(saved >= most, slopes[1], 0.0))
        saved = jnp.clip(saved, least, most)
    saved = jnp.maximum(jnp.minimum(saved, resources), 0.0)
    return saved, jnp.maximum(resources - saved, 0.0), moves
