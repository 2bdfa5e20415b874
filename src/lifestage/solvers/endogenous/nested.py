"""The endogenous grid method inside a search over one more continuous action.

Each *branch* solves the Euler equation for some candidates of that action, and the best one wins.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, cached_property
from math import prod
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from lifestage.kernels import Points
from lifestage.kernels.interface import NO_ACTION
from lifestage.problem import Axis, Function, Step, StepInputs, Tabulation, grid_shape
from lifestage.solvers.derived import same_as
from lifestage.solvers.endogenous.candidates import BEST_WANTED, Candidates, better
from lifestage.solvers.endogenous.chains import EXTENT, Links, for_each_point
from lifestage.solvers.endogenous.frames import (
    INDEX,
    SLOPE,
    VALUE,
    WIDTH,
    Frame,
    Place,
    entry_of,
    own,
)
from lifestage.solvers.endogenous.levels import Levels
from lifestage.solvers.endogenous.method import SOLUTION, EndogenousGrid
from lifestage.solvers.endogenous.options import chosen_link, state_links
from lifestage.solvers.endogenous.outer import WANTED
from lifestage.solvers.endogenous.rows import IS_CUT
from lifestage.solvers.endogenous.saver import Saver
from lifestage.solvers.interface import Marginal, SolverBuildContext
from lifestage.solvers.tables import Row, link, reader

# With so many, a plan that leaves out the choices is worth compiling as well.
_MANY_PROBLEMS = 2**17


class Branch(NamedTuple):
    """A form whose last option runs over candidates.

    Attributes:
        saver: That form.
        codes: The discrete actions that it holds fixed.
        refines: Whether to go on between the candidates.
        levels: What may stand in for the states that the rows lack.
    """

    saver: Saver
    codes: tuple[tuple[Axis, int], ...] = ()
    refines: bool = False
    levels: Levels | None = None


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

    def solve(self, inputs: StepInputs) -> tuple[np.ndarray, Marginal]:
        """Return V and its slope."""
        if prod(grid_shape((*self.used, *self.options))) < _MANY_PROBLEMS:
            return super().solve(inputs)
        return self._solution(*self._run("values_on_grid", lambda _: SOLUTION, inputs)[1])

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
        each: list[Links] = []
        for saver, _, _, levels in self._branches:
            variant = saver.variant(
                inputs, each[0].variant if each else None, cancels=not is_derived
            )
            fit = levels is not None and levels.fit(inputs, variant.sign, is_derived)
            each.append(saver.links(variant._replace(has_levels=fit, **changes)))
        return self._joined(*each)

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

    def values_on_grid(self) -> list[Tabulation]:
        joined = self._solved(self._grid)[-1]
        return [replace(x, kind="inlined") if x is joined else x for x in self.on_grid()]

    def at_points(self) -> list[Tabulation]:
        return [*self._solved(self._points), for_each_point(self._step, IS_CUT)]

    def derived_on_grid(self) -> list[Tabulation]:
        tables = [VALUE, *self._tables[4:]]
        return [*self.on_grid(), chosen_link(self._step, self._grid, self._step.observed, tables)]

    def derived_at_points(self) -> list[Tabulation]:
        return [
            *self.at_points(),
            chosen_link(self._step, self._points, (), [VALUE, *self._tables[4:]]),
        ]

    @cached_property
    def _common_extent(self) -> list[Tabulation]:
        """The links that give all branches the same amounts of savings, to share W's tables."""
        links, args = [], {"source": str(self._each[0][1].roles.source.points)}
        for k, (_, of_branch) in enumerate(self._each):
            own = {f"<{x} in branch {k}>": x for x in EXTENT}
            links += [*of_branch.extent, link(self._step, (), own)]
            args |= {f"x{k}_{j}": name for j, name in enumerate(own)}
        return [*links, link(self._step, (), EXTENT, Function("the budget", _common, args))]

    def _best_branch(self, frame: Frame) -> list[Tabulation]:
        step, inlined = self._step, replace(frame, kind="inlined")
        first, cuts, read = self._each[0][1], {}, dict[str, Place]()
        *links, extent = self._common_extent
        for k, (branch, of_branch) in enumerate(self._each):
            options = of_branch.roles.options[:-1]
            nodes = (first if of_branch.savings.is_like(first.savings) else of_branch).nodes
            links += [*of_branch.extent, extent, nodes, *of_branch.solved_rows]
            if branch.levels and of_branch.variant.has_levels and frame is self._grid:
                links += branch.levels.links(of_branch, frame)
            else:
                links += Candidates(of_branch, frame, refines=branch.refines).links()
            wanted = {WANTED: entry_of(BEST_WANTED, frame.place(options))}
            links += of_branch.finish(inlined, options, wanted)
            # The next branch fills tables of the same names.
            kept, place = [f"<{x} in branch {k}>" for x in self._tables], frame.place(options)
            copy = reader(
                "a table", _entries, {f"x{j}": (x, place) for j, x in enumerate(self._tables)}
            )
            cuts[f"x{k}"] = f"<is cut in branch {k}>"
            links += [
                inlined.link(step, options, kept, copy),
                link(step, (), {cuts[f"x{k}"]: IS_CUT}),
            ]
            read |= {f"x{k}_{j}_": (name, place) for j, name in enumerate(kept)}

        def best(**given: Any) -> tuple[Any, ...]:
            found: list[Any] = []
            for k, (branch, _) in enumerate(self._each):
                value, index, *rest = (given[f"x{k}_{j}_"]() for j in range(len(self._tables)))
                fits = jnp.array([given[x.name] == code for x, code in branch.codes], bool).all()
                value, index = jnp.where(fits, value, -np.inf), jnp.where(fits, index, NO_ACTION)
                found = better([value, index, *rest], found)
            return tuple(found)

        codes = {axis.name: axis.name for axis, _ in self._each[0][0].codes}
        is_cut = Function("savings", lambda **each: (jnp.array([*each.values()]).any(),), cuts)
        joined = frame.link(
            step, self._options, self._tables, reader("the options", best, read, **codes)
        )
        return [*links, link(step, (), [IS_CUT], is_cut), joined]


def _common(source: Any, **extents: Any) -> tuple[Any, Any]:
    """Return one extent for all. Savings that would leave the source's grid need no nodes."""
    richest, lowest = (jnp.array([x for key, x in extents.items() if key[-1] == j]) for j in "01")
    return jnp.clip(source[-1] - source[0], richest.min(), richest.max()), lowest.min()


def _entries(**rows: Row) -> tuple[Any, ...]:
    return tuple(rows[f"x{j}"]() for j in range(len(rows)))
