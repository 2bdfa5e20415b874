"""The endogenous grid method for one form of a Step.

    V(x) = max over c of  u(c) + W(resources(x) - c)

At each amount saved, the Euler equation u'(c) = W' gives c, and so the resources at which that
amount is chosen. `chains` writes that as a plan, and this module runs it.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache
from math import prod
from typing import Any

import numpy as np

from lifestage.kernels import Choice, Points
from lifestage.kernels.interface import Program
from lifestage.kernels.planned import padded
from lifestage.kernels.reference import integral_weights
from lifestage.planner.expr import SUBJECTS
from lifestage.problem import Axis, Chain, Step, StepInputs, grid_shape, position_in
from lifestage.solvers.choices import Logit, over_options
from lifestage.solvers.endogenous import chains, frames
from lifestage.solvers.endogenous.continuation import SAVINGS
from lifestage.solvers.endogenous.frames import ACTION, INDEX, SEVERAL, VALUE, WIDTH, entry_of
from lifestage.solvers.endogenous.options import ALL_VALUES, SLOPES, chosen
from lifestage.solvers.endogenous.roles import SIGN, position_of
from lifestage.solvers.endogenous.rows import FALLS, IS_CUT
from lifestage.solvers.endogenous.saver import Saver
from lifestage.solvers.interface import (
    Derivation,
    Lottery,
    Marginal,
    SolverBuildContext,
    SolverKernels,
)
from lifestage.solvers.points import take
from lifestage.solvers.tables import positions

SOLUTION = ALL_VALUES, SLOPES, chains.EXPONENTS
_LOTTERY = VALUE, frames.BELOW, frames.SAVED, frames.PASSED


class EndogenousGrid:
    """Solves one Step.

    Args:
        context: The Step and the back end.
        saver: Its form.
        on_overlap: Called if a saver that takes the first candidate meets several.

    Attributes:
        options: The actions that take each of their nodes.
        used: The states and integrated shocks on which anything depends.
    """

    searched: tuple[Step, StepInputs] | None = None
    state: str | None
    marginal_shapes: tuple[tuple[int, ...], ...]

    def __init__(
        self,
        context: SolverBuildContext,
        saver: Saver,
        on_overlap: Callable[[], None] | None = None,
    ) -> None:
        self._step, self.saver, self._on_overlap = context.step, saver, on_overlap
        self.roles = roles = saver.roles
        self.state, self.reading = roles.source.name, saver.continuation.reading
        self.options = self._options()
        self.used = tuple(x for x in self._step.observed if x in (*roles.rows, *roles.held))
        self._n_options = prod(axis.size for axis in self.options)
        self.n_points = prod(grid_shape((*roles.rows, *roles.options))) * saver.savings.size
        self.marginal_shapes = roles.marginal_shapes()
        self._shape = self.marginal_shapes[0]
        self._actions = roles.form.tables_of_actions(self.options, roles.action, ACTION)
        self.continuous = self.smooth = tuple(self._actions)
        self._choice = VALUE, INDEX, *self._actions.values()
        self._chosen = tuple(map(chosen, (VALUE, *self._actions.values())))
        self._program_of, self._chain = cache(context.program_of), cache(self._written)
        self._at_nodes = cache(self._step_at_nodes)
        self.derive_inputs = self.reading.derive_inputs

    def kernels(self) -> SolverKernels:
        """Return the solver's kernels."""
        return kernels_of(self, self.reading.inputs, self.description())

    def description(self) -> str:
        """Return how each action is found."""
        roles = self.roles
        spent, size = roles.form.spent or roles.action.name, self.saver.savings.size
        euler = (
            f"{roles.names.method}: the Euler equation gives {spent} at {size:,} amounts of "
            f"savings, with resources from {roles.source.name}"
        )
        corners = ["each end of its range is a candidate, since a limit moves or caps it"]
        return "; ".join([euler, *corners * bool(roles.form.loose), *roles.form.notes])

    def prepare(self, each: Sequence[StepInputs]) -> None:
        """Test the conditions of many periods at once."""
        self.saver.conditions.verify_all(each)

    def verify(self, inputs: StepInputs) -> None:
        """Raise unless the conditions hold."""
        self.saver.conditions.verify(inputs)

    def has_verified(self, inputs: StepInputs) -> bool:
        """Return whether they are known to."""
        return self.saver.conditions.has_verified(inputs)

    def solve(self, inputs: StepInputs) -> tuple[np.ndarray, Marginal]:
        """Return V on the grid of states, and its slope in the source."""
        return self._solution(*self._on_grid(inputs)[:3])

    def program(self, each: Sequence[StepInputs]) -> Program | None:
        """Return the chain that solves all these periods, unless Python must look at each."""
        if self._on_overlap or self.saver.continuation.post_decision.axes:
            return None
        links, *others = {self._links(inputs) for inputs in each}
        return None if others else self._program(links, "on_grid", (*self._grid_tables(), IS_CUT))

    def derive_solution(self, inputs: StepInputs, *solved: np.ndarray) -> list[Derivation]:
        """Return how V, its slopes and their exponents came about."""
        unwanted = [None] * len(self._chosen)
        return [Derivation(self._derived(inputs, "derived_on_grid"), inputs, [*solved, *unwanted])]

    def derive_choice(
        self, inputs: StepInputs, choice: Choice, states: Points | None = None, count: int = 0
    ) -> list[Derivation]:
        """Return how a choice on the grid or at a block of states came about."""
        wanted = [choice.values, *map(choice.continuous.get, self._actions)]
        if states is None:
            return [
                Derivation(self._derived(inputs, "derived_on_grid"), inputs, [None] * 3 + wanted)
            ]
        given = {**inputs, **self._record(inputs, take(states, slice(count)), count)}
        return [
            Derivation(
                self._derived(inputs, "derived_at_points"), given, wanted, self._points(states)
            )
        ]

    def solve_with_choice(self, inputs: StepInputs) -> tuple[np.ndarray, Marginal, Lottery | None]:
        """Return the same, and each choice as a mixture of the two nodes around it."""
        if self.roles.form.is_recursive:
            return *self.solve(inputs), None
        later = tuple(map(position_of, self.roles.form.later))

        def tables(links: Any) -> tuple[str, ...]:
            return (
                *SOLUTION,
                *_LOTTERY,
                links.rows.amounts(links.grid)[0],
                *map(links.grid.table, later),
            )

        links, (values, slopes, exponents, *rest) = self._run("on_grid", tables, inputs)
        given = {**inputs, SIGN: np.float64(links.variant.sign)}
        given |= dict(zip(tables(links)[7:], rest[4:], strict=True))
        with np.errstate(all="ignore"):
            lottery = self._lottery(links, given, slopes, *rest[:5])
        return *self._solution(values, slopes, exponents), lottery

    def choose(self, inputs: StepInputs, states: Points, count: int) -> Choice:
        """Return the best actions at states that may lie off their grids."""
        return over_options(
            self._step, self._each(self.at_points(self._choice, inputs, states, count))
        )

    def choose_on_grid(self, inputs: StepInputs) -> Choice:
        """Return the best actions at each grid point of the states and integrated shocks."""
        return self.choices([x[None] for x in self._on_grid(inputs)[3:]])[0]

    def choices(self, tables: Sequence[np.ndarray]) -> list[Choice]:
        """Return the same in each of some periods, from a stack of each table of the choice."""
        observed, count = self._step.observed, len(tables[0])
        sizes = {a.dimension: a.size if a in self.used else 1 for a in observed}.values()
        whole = count, *grid_shape(observed), self._n_options
        stacks = [
            np.broadcast_to(x.reshape(count, *sizes, -1), whole)
            for x in tables[: len(self._choice)]
        ]
        found = list(
            map(self._each, zip(*(x.reshape(count, -1, whole[-1]) for x in stacks), strict=True))
        )
        is_apart = self._n_options == prod(grid_shape(self._step.smoothed_actions))
        return found if is_apart else [over_options(self._step, choice) for choice in found]

    def problems(self, inputs: StepInputs) -> tuple[Choice, np.ndarray]:
        """Return the best actions for each used state and option, and `WIDTH` there."""
        *tables, width = self._on_grid(inputs)[3:]
        return self._each(tables), width.reshape(-1, self._n_options)

    def at_points(
        self, tables: tuple[str, ...], inputs: StepInputs, states: Points, count: int
    ) -> list[np.ndarray]:
        """Return some of the problems' tables at states that may lie off their grids."""
        states, points = {axis.name: states[axis.name] for axis in self.used}, self._points(states)
        if (is_on_row := self._are_on_rows(inputs, states, count)).all():
            places = {position_in(x): _positions(x, inputs, states) for x in self.roles.rows}
            return self._run("on_rows", lambda _: tables, inputs, {**points, **places}, count)[1]
        if is_on_row.any():  # The two ways differ a little, and no point may depend on the others.
            groups = np.flatnonzero(is_on_row), np.flatnonzero(~is_on_row)
            each = [self.at_points(tables, inputs, take(states, x), len(x)) for x in groups]
            order = np.argsort(np.concatenate(groups))
            return [np.concatenate(pair)[order] for pair in zip(*each, strict=True)]
        links, found, sizes = self._links(inputs), list[np.ndarray](), self.saver.batch_sizes
        unsure: Any = np.ones(count, bool)
        if links.variant.has_breakpoints:
            links = self._run("on_grid", lambda _: self._grid_tables(), inputs)[0]
        else:
            program = self._program(links, "between_rows", (*tables, SEVERAL, IS_CUT))
            *found, several, cut = program(inputs, points, count)
            links = self._links(inputs, has_natural_limit=(is_cut := bool(cut[0])))
            unsure = unsure if is_cut else several.reshape(count, -1).any(axis=1)
        is_full, rows = np.zeros(count, bool), {x.name: states[x.name] for x in self.roles.rows}
        if post := links.variant.post:
            is_full = post.fails(self.saver.with_nodes(inputs), rows, count)
        beyond = self._beyond_rows(inputs, states, count) & ~unsure & ~is_full
        for batch, given in self._batches(inputs, states, beyond, sizes[0]):
            [falls] = self._program(links, "tested_in_batch", (FALLS,))(given, {}, 0)
            unsure[batch] = ~falls[: len(batch)].reshape(len(batch), -1).all(axis=1)
        full = self.saver.links(links.variant._replace(post=None)) if is_full.any() else links
        for flagged, own in ((unsure & ~is_full, links), (is_full, full)):
            for batch, given in self._batches(inputs, states, flagged, sizes[1]):
                results = self._watched(own, "in_batch", tables, given, {}, 0)
                found = found or [np.empty((count, *x.shape[1:]), x.dtype) for x in results]
                for array, result in zip(found, results, strict=True):
                    array[batch] = result[: len(batch)]
        return found

    def _options(self) -> tuple[Axis, ...]:
        return self.roles.options

    def _links(self, inputs: StepInputs, *, is_derived: bool = False, **changes: Any) -> Any:
        """Return the writer of the links. For derivatives, no axis cancels only by chance."""
        variant = self.saver.variant(inputs, cancels=not is_derived)
        is_derived &= bool(self.roles.form.later)
        return self.saver.links(variant._replace(is_derived=is_derived, **changes))

    def _points(self, states: Points) -> Points:
        rows = {axis.name: states[axis.name] for axis in self.roles.rows}
        return rows | {frames.own(axis.name): states[axis.name] for axis in self.roles.held}

    def _record(self, inputs: StepInputs, states: Points, count: int) -> StepInputs:
        """Return what the derivative at some states needs to know of their choices."""
        found = self.at_points((frames.NODE, frames.COURSE), inputs, states, count)
        return {x: padded(y, SUBJECTS.size) for x, y in zip(chains.RECORDED, found, strict=True)}

    def _grid_tables(self) -> tuple[str, ...]:
        return *SOLUTION, *self._choice, WIDTH

    def _on_grid(self, inputs: StepInputs) -> list[np.ndarray]:
        return self._run("on_grid", lambda _: self._grid_tables(), inputs)[1]

    def _each(self, tables: Sequence[np.ndarray]) -> Choice:
        """Return the best actions for each combination of the options."""
        values, index, *actions = (table.reshape(-1, self._n_options) for table in tables)
        return Choice(values, index, dict(zip(self._actions, actions, strict=True)))

    def _derived(self, inputs: StepInputs, purpose: str) -> Chain:
        """Return a chain for derivatives. On the grid, one serves both V and the choices."""
        is_cut = self._program(self._links(inputs), "on_grid", (IS_CUT,))(inputs, {}, 0)[0]
        links = self._links(inputs, is_derived=True, has_natural_limit=bool(is_cut))
        return self._chain(links, purpose, SOLUTION * (purpose == "derived_on_grid") + self._chosen)

    def _run(
        self,
        purpose: str,
        tables: Callable[[Any], tuple[str, ...]],
        inputs: StepInputs,
        points: Points | None = None,
        count: int = 0,
    ) -> tuple[Any, list[np.ndarray]]:
        """Return the links that fit the targets' values, and some of their tables."""
        links, given = self._links(inputs), (inputs, points or {}, count)
        *found, is_cut = self._watched(links, purpose, (*tables(links), IS_CUT), *given)
        if is_cut.any():
            links = self._links(inputs, has_natural_limit=True)
            found = self._watched(links, purpose, tables(links), *given)
        return links, found

    def _watched(
        self, links: Any, purpose: str, tables: tuple[str, ...], *given: Any
    ) -> list[np.ndarray]:
        if self._on_overlap is None:
            return self._program(links, purpose, tables)(*given)
        *found, has_several = self._program(links, purpose, (*tables, SEVERAL))(*given)
        if has_several.any():
            self._on_overlap()
        return found

    def _program(self, links: Any, purpose: str, tables: tuple[str, ...]) -> Program:
        return self._program_of(self._chain(links, purpose, tables))

    def _written(self, links: Any, purpose: str, tables: tuple[str, ...]) -> Chain:
        return Chain(
            (*self.reading.links, *getattr(links, purpose)()), tables, self.reading.changing
        )

    def _batches(
        self, inputs: StepInputs, states: Points, flagged: np.ndarray, size: int
    ) -> Iterator[tuple[np.ndarray, StepInputs]]:
        """Yield the numbers of the flagged points in batches, each with the inputs that hold it."""
        rows = np.flatnonzero(flagged)
        for batch in (rows[start : start + size] for start in range(0, len(rows), size)):
            columns = {chains.column_of(x): padded(y, size) for x, y in take(states, batch).items()}
            yield batch, {**inputs, **columns}

    def _are_on_rows(self, inputs: StepInputs, states: Points, count: int) -> np.ndarray:
        is_on_row = np.ones(count, bool)
        for axis in self.roles.rows:
            if not axis.is_discrete:
                is_on_row &= not axis.joint and np.isin(states[axis.name], axis.nodes(inputs))
        return is_on_row

    def _beyond_rows(self, inputs: StepInputs, states: Points, count: int) -> np.ndarray:
        """Return which points lie beyond the outer rows, whose concavity says nothing there."""
        is_beyond = np.zeros(count, bool)
        for axis in self.roles.rows:
            if not axis.is_discrete:
                nodes, position = axis.nodes(inputs), states[axis.name]
                is_beyond |= (position < nodes.min()) | (position > nodes.max())
        return is_beyond

    def _solution(self, values: Any, slopes: Any, exponents: Any) -> tuple[np.ndarray, Marginal]:
        slopes, exponents = slopes.reshape(self._shape), exponents.reshape(self.marginal_shapes[1])
        return values, Marginal(self.roles.source.name, slopes, exponents)

    def _step_at_nodes(self, links: Any) -> Step:
        """Return the Step of W, with the targets as the model reads them."""
        rows, step, roles = links.rows, self.saver.continuation.step, self.roles
        places = {x: rows.place(links.grid, x) for x in map(position_of, roles.form.later)}
        places[SAVINGS] = rows.amounts(links.grid)
        functions = {
            x: entry_of(y, (*at, *positions([rows.node]))) for x, (y, at) in places.items()
        }
        states = *roles.rows, *roles.options, rows.node
        return replace(
            step,
            functions={**step.functions, **functions},
            states=states,
            targets=roles.step.targets,
        )

    def _lottery(
        self, links: Any, inputs: StepInputs, slopes: np.ndarray, values: Any, *choices: np.ndarray
    ) -> Lottery:
        step, (nodes, saved, passed, savings), count = self._step, choices, links.rows.node.size
        along = self.used.index(self.roles.source)
        rows = *values.shape[:along], 1, *values.shape[along + 1 :]
        below = np.minimum(nodes, count - 2) + count * np.arange(prod(rows)).reshape(rows)
        at = below if savings.ndim > 1 else np.minimum(nodes, count - 2)
        lower, upper = savings.take(at), savings.take(at + 1)
        shares = (saved - lower) / (upper - lower)
        shares[np.isnan(shares)] = 0.0
        tables = [values, below, shares, passed]
        n_smooth = prod(axis.size for axis in step.smoothed_actions)
        if (n_others := self._n_options // n_smooth) > 1:  # Of those, only the best counts.
            at = np.arange(0, values.size, n_others) + values.reshape(-1, n_others).argmax(axis=1)
            tables = [table.take(at) for table in tables]
        values, below, shares, passed = (table.reshape(*self._shape, -1) for table in tables)
        chances = np.ones((values.size // n_smooth, n_smooth))
        if step.taste_scale is not None:
            odds = Logit.of(step, inputs.__getitem__).probabilities(values.reshape(chances.shape))
            chances = np.fmax(odds, 0.0)  # Not NaN.
        weights = integral_weights([x for x in step.integrals if x.axes[0] in self.used], inputs)
        chances = (chances.reshape(-1, len(weights), n_smooth) * weights[:, None]).reshape(
            values.shape
        )
        passed = chances * passed / slopes.reshape(*self._shape, 1)
        is_steady = not (self.roles.form.later or links.variant.has_natural_limit)
        found = below, shares, chances, passed, is_steady
        return Lottery(self._at_nodes(links), inputs, self.roles.law_slopes, *found)


def kernels_of(
    method: Any, more_inputs: Callable[..., StepInputs], description: str, **more: Any
) -> SolverKernels:
    """Return the kernels of a `Method` that also chooses and prepares."""
    return SolverKernels(
        values=lambda inputs: method.solve(inputs)[0],
        choose=method.choose,
        endogenous=method,
        choose_on_grid=method.choose_on_grid,
        prepare=method.prepare,
        more_inputs=more_inputs,
        description=description,
        **more,
    )


def _positions(axis: Axis, inputs: StepInputs, states: Points) -> np.ndarray:
    """Return the node of an axis on which each point lies."""
    column = states[axis.name]
    return column if axis.is_discrete else np.searchsorted(axis.nodes(inputs), column)
