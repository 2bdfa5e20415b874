"""The endogenous grid method inside a search over one more continuous action.

Each *branch* solves the Euler equation for some candidates of that action, and takes the best. On a
lattice, a parabola through its neighbours then suggests a better action. At a state between the
grid's rows, their choices suggest what to save. Whatever is suggested is valued where it lies.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lifestage.kernels import Points
from lifestage.kernels.interface import NO_ACTION
from lifestage.problem import Axis, Function, Step, StepInputs, Tabulation, position_in
from lifestage.solvers.derived import parts, same_as
from lifestage.solvers.endogenous import corners, rows
from lifestage.solvers.endogenous.ascent import peak_offset
from lifestage.solvers.endogenous.chains import Links, for_each_point
from lifestage.solvers.endogenous.continuation import SAVINGS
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
    own,
)
from lifestage.solvers.endogenous.method import EndogenousGrid
from lifestage.solvers.endogenous.options import chosen_link, state_links
from lifestage.solvers.endogenous.outer import WANTED
from lifestage.solvers.endogenous.roles import CONSUMPTION
from lifestage.solvers.endogenous.saver import Saver
from lifestage.solvers.interface import Marginal, SolverBuildContext
from lifestage.solvers.tables import Row, link, reader

_MIXED, _NEAREST, _BEST = "<mixed savings>", "<savings in the nearest row>", "<best candidate>"
_WANTED = "<what is wanted>"
# On the grid, a lattice is first scanned in steps of so many nodes.
_STRIDE = 3
# A lattice counts as this share of the resources in the error that interpolation explains.
_COARSENESS = 0.01


class Branch(NamedTuple):
    """A form whose last option runs over candidates.

    Attributes:
        saver: That form.
        codes: The discrete actions that it holds fixed.
        refines: Whether to go on between the candidates.
    """

    saver: Saver
    codes: tuple[tuple[Axis, int], ...] = ()
    refines: bool = False


class NestedGrid(EndogenousGrid):
    """Solves one Step by the best of some branches. `note` says how, for `explain()`."""

    def __init__(self, context: SolverBuildContext, branches: Sequence[Branch], note: str) -> None:
        self._branches, self._note = branches, note
        super().__init__(context, branches[0].saver)
        self._joined = cache(
            lambda *each: _Nest(self._step, self.used, self.options, branches, each)
        )

    def description(self) -> str:
        """Return how each action is found."""
        return f"{super().description()}; {self._note}"

    def prepare(self, each: Sequence[StepInputs]) -> None:
        """Test the conditions of many periods at once."""
        for branch in self._branches:
            branch.saver.conditions.verify_all(each)

    def verify(self, inputs: StepInputs) -> None:
        """Raise unless the conditions hold."""
        for branch in self._branches:
            branch.saver.conditions.verify(inputs)

    def has_verified(self, inputs: StepInputs) -> bool:
        """Return whether they are known to."""
        return all(branch.saver.conditions.has_verified(inputs) for branch in self._branches)

    def solve_with_choice(self, inputs: StepInputs) -> tuple[np.ndarray, Marginal, None]:
        """Return no choices, since those between candidates are no mixture of nodes."""
        return *self.solve(inputs), None

    def at_points(
        self, tables: tuple[str, ...], inputs: StepInputs, states: Points, count: int
    ) -> list[np.ndarray]:
        """Return some of the problems' tables at states that may lie off their grids."""
        return self._run("at_points", lambda _: tables, inputs, self._points(states), count)[1]

    def _options(self) -> tuple[Axis, ...]:
        return tuple(axis for axis in self._step.actions if axis.is_discrete)

    def _links(self, inputs: StepInputs, *, is_derived: bool = False, **changes: Any) -> Any:
        savers = (branch.saver for branch in self._branches)
        return self._joined(
            *(
                x.links(x.variant(inputs, cancels=not is_derived)._replace(**changes))
                for x in savers
            )
        )

    def _points(self, states: Points) -> Points:
        return {own(axis.name): states[axis.name] for axis in self.used}

    def _record(self, inputs: StepInputs, states: Points, count: int) -> StepInputs:
        return {}


class _Nest:
    """Writes the links of all branches, as `Links` does for one form."""

    def __init__(
        self,
        step: Step,
        used: tuple[Axis, ...],
        options: tuple[Axis, ...],
        branches: Sequence[Branch],
        each: Sequence[Links],
    ) -> None:
        self._step, self._options, self._each = (
            step,
            options,
            list(zip(branches, each, strict=True)),
        )
        self._grid = Frame("on the grid", (), used)
        true = {axis.name: same_as(own(axis.name)) for axis in used}
        self._points = Frame("at the points", (), (), true, has_subjects=True)
        self._tables = VALUE, INDEX, SLOPE, WIDTH, *each[0].actions.values()
        self._solved = cache(self._best_branch)

    def on_grid(self) -> list[Tabulation]:
        states = state_links(self._step, self._grid, self._options)
        return [*self._solved(self._grid), *states, self._each[-1][1].exponents(self._grid)]

    def at_points(self) -> list[Tabulation]:
        return [*self._solved(self._points), for_each_point(self._step, rows.IS_CUT)]

    def derived_on_grid(self) -> list[Tabulation]:
        tables = [VALUE, *self._tables[4:]]
        return [*self.on_grid(), chosen_link(self._step, self._grid, self._step.observed, tables)]

    def derived_at_points(self) -> list[Tabulation]:
        return [
            *self.at_points(),
            chosen_link(self._step, self._points, (), [VALUE, *self._tables[4:]]),
        ]

    def _best_branch(self, frame: Frame) -> list[Tabulation]:
        links, cuts, read = [], {}, dict[str, Place]()
        for k, (branch, own_links) in enumerate(self._each):
            options = own_links.roles.options[:-1]
            kept = {f"<{x} in branch {k}>": entry_of(x, frame.place(options)) for x in self._tables}
            links += [
                *own_links.grid_rows,
                *_Candidates(own_links, frame, refines=branch.refines).links(),
            ]
            # The next branch fills tables of the same names.
            links.append(
                replace(frame, kind="inlined").link(
                    self._step,
                    options,
                    {x: f"<{x}>" for x in kept},
                    {f"<{x}>": y for x, y in kept.items()},
                )
            )
            cuts[f"x{k}"] = f"<is cut in branch {k}>"
            links.append(link(self._step, (), {cuts[f"x{k}"]: rows.IS_CUT}))
            read |= {f"x{k}_{j}_": (name, frame.place(options)) for j, name in enumerate(kept)}

        def best(**given: Any) -> tuple[Any, ...]:
            found: list[Any] = []
            for k, (branch, _) in enumerate(self._each):
                value, index, *rest = (given[f"x{k}_{j}_"]() for j in range(len(self._tables)))
                fits = jnp.array([given[x.name] == code for x, code in branch.codes], bool).all()
                entries = [
                    jnp.where(fits, value, -np.inf),
                    jnp.where(fits, index, NO_ACTION),
                    *rest,
                ]
                found = _better(entries, found) if found else entries
            return tuple(found)

        codes = {axis.name: axis.name for axis, _ in self._each[0][0].codes}
        is_cut = Function("savings", lambda **each: (jnp.array([*each.values()]).any(),), cuts)
        return [
            *links,
            link(self._step, (), [rows.IS_CUT], is_cut),
            frame.link(
                self._step, self._options, self._tables, reader("the options", best, read, **codes)
            ),
        ]


class _Candidates:
    """Writes the links that take the best candidate of one branch, for each other option."""

    def __init__(self, links: Links, frame: Frame, *, refines: bool) -> None:
        self._links, self._roles = links, links.roles
        *self._options, self._candidate = links.roles.options
        self._refines = refines and self._candidate.size > 2
        true_rows = {
            x.name: frame.functions[x.name] for x in links.roles.rows if frame.has_subjects
        }
        self._frame = replace(frame, name="of the plans", row_functions=true_rows)

    def links(self) -> list[Tabulation]:
        frame, options, links = self._frame, self._options, self._links
        every = *options, self._candidate
        wanted = replace(frame, kind="inlined").link(links.step, every, {_WANTED: WANTED})
        solved = (
            self._between_rows() if frame.has_subjects else links.problems(links.grid, links.grid)
        )

        def best(values: Row, index: Row) -> tuple[Any]:
            def visit(state: tuple[Any, ...]) -> tuple[Any, ...]:
                count, centre, found, top = state
                # After the coarse scan, the candidates around its best one follow.
                centre, later = (
                    jnp.where(count == n_coarse, found, centre),
                    count - n_coarse - stride + 1,
                )
                k = jnp.clip(
                    jnp.where(count < n_coarse, count * stride, centre + later + (later >= 0)),
                    0,
                    size - 1,
                )
                # Among candidates that are all worth minus infinity, a feasible one goes first.
                value = jnp.where((values(k) == -np.inf) & (index(k) >= 0), -1e308, values(k))
                wins = (value > top) | jnp.isnan(value)
                return count + 1, centre, jnp.where(wins, k, found), jnp.where(wins, value, top)

            size = self._candidate.size
            stride = _STRIDE if self._refines and not frame.has_subjects else 1
            n_coarse, start = -(-(size - 1) // stride) + 1, (0, 0, 0, -np.inf)
            found = jax.lax.while_loop(lambda x: x[0] < n_coarse + 2 * (stride - 1), visit, start)
            return (found[2] * (size > 1),)

        read = reader("the candidates", best, self._places({"values": VALUE, "index": INDEX}))
        found = [*solved, wanted, frame.link(links.step, options, [_BEST], read), *self._plans()]
        return [
            *found,
            *links.finish(frame, options, {WANTED: entry_of(_WANTED, frame.place(options))}),
        ]

    def _places(
        self, tables: Mapping[str, str], *axes: Axis
    ) -> dict[str, tuple[str, Sequence[str]]]:
        return {
            key: (table, self._frame.place([*self._options, *axes]))
            for key, table in tables.items()
        }

    def _between_rows(self) -> list[Tabulation]:
        """Return the links that solve each point's problems in the rows around it, and mix."""
        links, frame, axes = self._links, self._frame, self._roles.rows
        corner = Axis("<corner>", 2 ** sum(not x.is_discrete and x.size > 1 for x in axes))
        located = rows.corner_args(axes, own)

        def place(k: Any, **given: Any) -> tuple[Any, ...]:
            return tuple(
                jnp.array(x)[k]
                for x in zip(*(x for x, _ in rows.corners(axes, given)), strict=True)
            )

        functions = parts(
            Function("the rows", place, {"k": corner.name, **located}), list(map(position_in, axes))
        )
        functions |= {
            x.name: entry_of(x.points, [position_in(x)]) if x.points else same_as(position_in(x))
            for x in axes
        }
        around = replace(
            frame, name="in the rows around", states=(corner,), row_functions=functions
        )
        every = *self._options, self._candidate

        def mix(values: Row, saved: Row, index: Row, **given: Any) -> tuple[Any, ...]:
            at, weights = (
                [given[f"at{k}"] for k in range(len(every))],
                [x for _, x in rows.corners(axes, given)],
            )
            inside = jnp.maximum(jnp.array(weights), 0.0)
            value = (
                sum(jnp.where(x > 0, x * values(k, *at), 0.0) for k, x in enumerate(inside))
                / inside.sum()
            )
            mixed = sum(x * saved(k, *at) for k, x in enumerate(weights))
            return value, mixed, saved(jnp.argmax(inside), *at), index(0, *at)

        tables = {
            key: (x, frame.place(()))
            for key, x in {"values": VALUE, "saved": SAVED, "index": INDEX}.items()
        }
        read = reader(
            "the rows",
            mix,
            tables,
            **located,
            **{f"at{k}": position_in(x) for k, x in enumerate(every)},
        )
        mixed = replace(frame, kind="inlined").link(
            links.step, every, [VALUE, _MIXED, _NEAREST, INDEX], read
        )
        return [links.budget(around, every), *links.problems(around, links.grid), mixed]

    def _plans(self) -> list[Tabulation]:
        """Return the links that value what the best candidate suggests, and keep the best."""
        frame, options, links, size = self._frame, self._options, self._links, self._candidate.size
        beside = Axis("<neighbour>", 3 if self._refines else 1)
        tables = {"value": VALUE, "index": INDEX, "wanted": _WANTED}
        if frame.has_subjects:
            tables |= {"saved": _MIXED, "nearest": _NEAREST}
        else:
            tables |= {"saved": SAVED, "action": ACTION, "slope": SLOPE, "width": WIDTH}

        def first(best: Any) -> Any:
            return jnp.clip(best - beside.size // 2, 0, size - beside.size)

        def around(best: Row, k: Any, **given: Row) -> tuple[Any, ...]:
            return tuple(given[key](first(best()) + k) for key in tables)

        near = {key: f"<{key} around the best>" for key in tables}
        read = reader(
            "the candidates", around, self._places(tables | {"best": _BEST}), k=beside.name
        )
        found = [frame.link(links.step, (*options, beside), list(near.values()), read)]
        near["best"] = _BEST
        # At a point: the suggestion, and the nearest row's choice. On the grid, that has its value.
        plan = Axis("<plan>", 2 if frame.has_subjects else int(self._refines))

        def plans(best: Row, k: Any, **x: Row) -> tuple[Any, Any]:
            at = best() - first(best())
            wanted, saved = (
                _refined(x["value"], x["wanted"], x["saved"])
                if self._refines
                else (x["wanted"](0), x["saved"](0))
            )
            is_found = (k == 0) & ~jnp.isnan(wanted + saved)
            plain = jnp.where(k == 0, x["saved"](at), x.get("nearest", x["saved"])(at))
            return jnp.where(is_found, wanted, x["wanted"](at)), jnp.where(is_found, saved, plain)

        axes, valued = (
            (*options, plan),
            {"q": "<Q of a plan>", "spent": "<u' of a plan>", "future": "<W' of a plan>"},
        )
        planned = {"plan_wanted": "<wanted by a plan>", "plan_saved": "<saved by a plan>"}
        if plan.size:
            chosen = {WANTED: entry_of(planned["plan_wanted"], frame.place(axes))}
            budget = links.budget_of(frame, axes) | self._places(
                {"plan_saved": planned["plan_saved"]}, plan
            )
            split = parts(
                reader("savings", lambda **x: _within_budget(x)[:2], budget), [SAVINGS, CONSUMPTION]
            )
            found += [
                frame.link(
                    links.step,
                    axes,
                    list(planned.values()),
                    reader("the candidates", plans, self._places(near), k=plan.name),
                ),
                links.budget(frame, axes, chosen),
                links.valued(frame, axes, list(valued.values()), chosen | split),
            ]
            near |= (
                valued
                | planned
                | {key: table for key, (table, _) in links.budget_of(frame, axes).items()}
            )

        def pick(best: Row, **x: Row) -> tuple[Any, ...]:
            at, kept = best() - first(best()), []
            index, width = x["index"](at), x["width"](at) if "width" in x else 0.0
            if not frame.has_subjects:
                kept = [x["value"](at), index, x["slope"](at), x["action"](at), x["wanted"](at)]
            for k in range(plan.size):
                of_plan = {key: (lambda row=row, k=k: row(k)) for key, row in x.items()}
                saved, eaten, moves = _within_budget(of_plan)
                low, high, resources = (x[key](k) for key in ("least", "most", "resources"))
                slope = corners.marginal_value(
                    x["spent"](k), x["future"](k), x["yields"](k), moves
                )[0]
                action = (
                    jnp.where(eaten == 0, low, high - saved)
                    if links.variant.sign > 0
                    else jnp.where(eaten == 0, high, low + saved)
                )
                is_open = resources >= 0
                entries = [
                    jnp.where(is_open, x["q"](k), -np.inf),
                    jnp.where(is_open, index, NO_ACTION),
                    slope,
                    action,
                    x["plan_wanted"](k),
                ]
                kept = _better(entries, kept) if kept else entries
                width += _COARSENESS * jnp.maximum(resources, 0.0)
            return *kept, width

        read = reader("the candidates", pick, self._places(near))
        return [
            *found,
            frame.link(links.step, options, [VALUE, INDEX, SLOPE, ACTION, _WANTED, WIDTH], read),
        ]


def _refined(values: Row, wanted: Row, saved: Row) -> tuple[Any, Any]:
    """Return the vertex of the parabola through three candidates and the savings there, or NaN."""
    left, right = wanted(1) - wanted(0), wanted(2) - wanted(1)
    drops = [values(1) - values(k) for k in (0, 2)]
    is_peak = jnp.isfinite(drops[0] + drops[1]) & (drops[0] * right + drops[1] * left > 0)
    offset = peak_offset(left, right, *(jnp.where(is_peak, x, 1.0) for x in drops))
    offset = jnp.clip(offset, -left, right)
    amount = saved(1) + offset * jnp.where(
        offset < 0, (saved(1) - saved(0)) / left, (saved(2) - saved(1)) / right
    )
    return jnp.where(is_peak, wanted(1) + offset, np.nan), amount


def _within_budget(given: Mapping[str, Any]) -> tuple[Any, Any, Any]:
    """Return a plan's feasible savings, its consumption, and the slope of a limit that binds it."""
    resources, saved, moves = given["resources"](), given["plan_saved"](), jnp.zeros(())
    if "saved0" in given:
        least, most = given["saved0"](), given["saved1"]()
        moves = jnp.where(
            saved <= least, given["moves0"](), jnp.where(saved >= most, given["moves1"](), 0.0)
        )
        saved = jnp.clip(saved, least, most)
    saved = jnp.maximum(jnp.minimum(saved, resources), 0.0)
    return saved, jnp.maximum(resources - saved, 0.0), moves


def _better(new: Sequence[Any], old: Sequence[Any]) -> list[Any]:
    """Return the better of two choices, each a value, an index and more. NaN must show."""
    wins = (new[0] > old[0]) | jnp.isnan(new[0]) | ((old[1] == NO_ACTION) & (new[1] != NO_ACTION))
    return [jnp.where(wins, *pair) for pair in zip(new, old, strict=True)]
