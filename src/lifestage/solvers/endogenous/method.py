"""The endogenous grid method for one Step.

    V(x) = max over c of  u(c) + W(resources(x) - c)

At each amount saved, the Euler equation u'(c) = W' gives c, and so the resources at which that
amount is chosen. `chains` writes that as a plan, and this module runs it.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache, cached_property
from math import prod
from typing import Any

import numpy as np

from lifestage.kernels import Choice, Points
from lifestage.kernels.interface import Program
from lifestage.kernels.planned import padded
from lifestage.kernels.reference import integral_weights
from lifestage.planner.expr import SUBJECTS
from lifestage.problem import (
    Chain,
    Step,
    StepInputs,
    grid_shape,
    position_in,
)
from lifestage.solvers.choices import option_probabilities, over_options
from lifestage.solvers.endogenous import chains
from lifestage.solvers.endogenous.chains import Links
from lifestage.solvers.endogenous.conditions import Conditions
from lifestage.solvers.endogenous.continuation import SAVINGS_NODES, Continuation
from lifestage.solvers.endogenous.post_decision import PostDecisionStep
from lifestage.solvers.endogenous.roles import SIGN, Names, Roles
from lifestage.solvers.endogenous.savings import SavingsGrid
from lifestage.solvers.endogenous.utility import utility_step
from lifestage.solvers.interface import (
    Derivation,
    Lottery,
    Marginal,
    SolverBuildContext,
    SolverKernels,
)
from lifestage.solvers.points import take

# Points that need all the nodes of a row of their own go in batches of about so many nodes.
_NODES_IN_A_BATCH = 2**16
_SOLUTION = chains.ALL_VALUES, chains.SLOPES, chains.EXPONENTS
_CHOICE = chains.VALUE, chains.ACTION, chains.INDEX
_RECORD = chains.NODE, chains.COURSE
_LOTTERY = chains.VALUE, chains.NODE, chains.SAVED, chains.PASSED, SAVINGS_NODES


class EndogenousGrid:
    """Solves one Step.

    Args:
        context: The Step and the back end.
        names: What the user said about the roles.
        savings: The rising nodes of savings, or None to have them chosen.
        on_overlap: If given, the first candidate is taken, and this is called if there are more.
    """

    searched: tuple[Step, StepInputs] | None = None
    state: str | None
    marginal_shapes: tuple[tuple[int, ...], ...]
    continuous: tuple[str, ...]
    smooth: tuple[str, ...]

    def __init__(
        self,
        context: SolverBuildContext,
        names: Names,
        savings: np.ndarray | None,
        on_overlap: Callable[[], None] | None = None,
    ) -> None:
        step = self._step = context.step
        roles = self.roles = Roles(step, names)
        self._context, self._on_overlap = context, on_overlap
        self.conditions = Conditions(roles, context.kernels_of)
        self.savings = SavingsGrid(roles, savings)
        self.continuation = Continuation(roles, context, self.savings)
        self.utility = utility_step(roles)
        self.state, self.reading = roles.source.name, self.continuation.reading
        self._used = (*roles.rows, roles.source)
        self._n_options = prod(axis.size for axis in roles.options)
        self.n_points = prod(grid_shape(roles.rows)) * self._n_options * self.savings.size
        n_nodes = self._n_options * self.savings.size
        self._batch_size = int(np.clip(_NODES_IN_A_BATCH // n_nodes, 4, 256))
        # The shape of V with the size 1 for states that nothing reads, and for the source too.
        self._shape = [axis.size if axis in self._used else 1 for axis in step.states]
        self._row_shape = [axis.size if axis in roles.rows else 1 for axis in step.states]
        self._links: dict[tuple[float, PostDecisionStep | None], Links] = {}
        self._chains: dict[tuple[Any, ...], Chain] = {}
        self._program_of = cache(context.program_of)
        self.marginal_shapes = tuple(self._shape), tuple(self._row_shape)
        self.continuous = self.smooth = (roles.action.name,)
        self.derive_inputs = self.reading.derive_inputs

    def kernels(self) -> SolverKernels:
        """Return the solver's kernels."""
        roles = self.roles
        return SolverKernels(
            values=lambda inputs: self.solve(inputs)[0],
            choose=self.choose,
            endogenous=self,
            choose_on_grid=self.choose_on_grid,
            prepare=self.conditions.verify_all,
            more_inputs=self.reading.inputs,
            description=(
                f"{roles.names.method}: the Euler equation gives {roles.action.name} at "
                f"{self.savings.size:,} amounts of savings, with resources from {roles.source.name}"
            ),
        )

    def sign(self, inputs: StepInputs) -> float:
        """Raise unless the conditions hold, and return the value of `SIGN`."""
        return self.conditions.verify(inputs)

    def verify(self, inputs: StepInputs) -> None:
        """Raise unless the conditions hold."""
        self.sign(inputs)

    def solve(self, inputs: StepInputs) -> tuple[np.ndarray, Marginal]:
        """Return V on the grid of states, and its slope in the source."""
        return self._solution(*self.on_grid(_SOLUTION + _CHOICE, inputs)[:3])

    def program(self, each: Sequence[StepInputs]) -> Program | None:
        """Return the chain that solves all these periods, unless Python must look at each."""
        if self._on_overlap or self.continuation.post_decision.axes:
            return None
        sign, *others = {self.sign(inputs) for inputs in each}
        return None if others else self._program(Links.on_grid, _SOLUTION + _CHOICE, sign, None)

    def derive_solution(self, inputs: StepInputs, *solved: np.ndarray) -> list[Derivation]:
        """Return how V, its slopes and their exponents came about."""
        return [Derivation(self._derived_on_grid(inputs), inputs, [*solved, None, None])]

    def derive_choice(
        self, inputs: StepInputs, choice: Choice, states: Points | None = None, count: int = 0
    ) -> list[Derivation]:
        """Return how a choice on the grid or at a block of states came about."""
        chosen = [choice.values, choice.continuous.get(self.roles.action.name)]
        if states is None:
            return [Derivation(self._derived_on_grid(inputs), inputs, [None] * 3 + chosen)]
        found = self.at_points(_RECORD, inputs, take(states, slice(count)), count)
        record = {x: padded(y, SUBJECTS.size) for x, y in zip(chains.RECORDED, found, strict=True)}
        chain = self._chain(Links.derived_at_points, chains.CHOSEN, self.sign(inputs), None)
        return [Derivation(chain, {**inputs, **record}, chosen, self._points(states))]

    def solve_with_choice(self, inputs: StepInputs) -> tuple[np.ndarray, Marginal, Lottery]:
        """Return the same, and each choice as a mixture of the two nodes around it."""
        values, slopes, exponents, *choices = self.on_grid(_SOLUTION + _LOTTERY, inputs)
        with np.errstate(all="ignore"):
            lottery = self._lottery(inputs, slopes, *choices)
        return *self._solution(values, slopes, exponents), lottery

    def choose(self, inputs: StepInputs, states: Points, count: int) -> Choice:
        """Return the best actions at states that may lie off their grids."""
        each = self.each_option(*self.at_points(_CHOICE, inputs, states, count))
        return self._pick(inputs, each, states)

    def choose_on_grid(self, inputs: StepInputs) -> Choice:
        """Return the best actions at each grid point of the states and integrated shocks."""
        return self.choices([x[None] for x in self.on_grid(_SOLUTION + _CHOICE, inputs)[3:]])[0]

    def choices(self, tables: Sequence[np.ndarray]) -> list[Choice]:
        """Return the same in each of some periods, from a stack of each table of the choice."""
        observed, count = self._step.observed, len(tables[0])
        sizes = {a.dimension: a.size if a in self._used else 1 for a in observed}.values()
        whole = count, *grid_shape(observed), self._n_options
        stacks = [np.broadcast_to(x.reshape(count, *sizes, -1), whole) for x in tables]
        each = zip(*(x.reshape(count, -1, self._n_options) for x in stacks), strict=True)
        found = [self.each_option(*own) for own in each]
        is_apart = self._n_options == prod(grid_shape(self._step.smoothed_actions))
        return found if is_apart else [over_options(self._step, choice) for choice in found]

    def each_option(self, *tables: np.ndarray) -> Choice:
        """Return the best action for each combination of the options, from three of the tables."""
        values, action, index = [table.reshape(-1, self._n_options) for table in tables]
        return Choice(values, index, {self.roles.action.name: action})

    def on_grid(self, tables: tuple[str, ...], inputs: StepInputs) -> list[np.ndarray]:
        """Return some tables of the chain, with the problems on the grid."""
        sign = self.sign(inputs)
        return self._run(
            Links.on_grid, tables, sign, self._post_decision(inputs, sign)[0], inputs, {}, 0
        )

    def at_points(
        self, tables: tuple[str, ...], inputs: StepInputs, states: Points, count: int
    ) -> list[np.ndarray]:
        """Return some of the problems' tables at states that may lie off their grids."""
        sign = self.sign(inputs)
        post, signed = self._post_decision(inputs, sign)
        states, points = {axis.name: states[axis.name] for axis in self._used}, self._points(states)
        if (places := self._grid_rows(inputs, states)) is not None:
            return self._run(Links.on_rows, tables, sign, post, inputs, {**points, **places}, count)
        *found, is_unsure = self._program(
            Links.between_rows, (*tables, chains.SEVERAL), sign, post
        )(inputs, points, count)
        unsure: Any = is_unsure.reshape(count, -1).any(axis=1)
        is_full = (
            post.fails(signed, self._row_states(states), count) if post else np.zeros(count, bool)
        )
        beyond = self._beyond_rows(inputs, states, count) & ~unsure & ~is_full
        for batch, given in self._batches(inputs, states, beyond):
            [falls] = self._program(Links.in_batch, (chains.FALLS,), sign, post)(given, {}, 0)
            unsure[batch] = ~falls[: len(batch)].reshape(len(batch), -1).all(axis=1)
        for flagged, own in ((unsure & ~is_full, post), (is_full, None)):
            for batch, given in self._batches(inputs, states, flagged):
                results = self._run(Links.in_batch, tables, sign, own, given, {}, 0)
                for array, result in zip(found, results, strict=True):
                    array[batch] = result[: len(batch)]
        return found

    def _batches(
        self, inputs: StepInputs, states: Points, flagged: np.ndarray
    ) -> Iterator[tuple[np.ndarray, StepInputs]]:
        """Yield the numbers of the flagged points in batches, each with the inputs that hold it."""
        rows, size = np.flatnonzero(flagged), self._batch_size
        for batch in (rows[start : start + size] for start in range(0, len(rows), size)):
            columns = {chains.column_of(x): padded(y, size) for x, y in take(states, batch).items()}
            yield batch, {**inputs, **columns}

    def _derived_on_grid(self, inputs: StepInputs) -> Chain:
        """Return one chain for V and the choices. It holds no axis that cancels only here."""
        tables = *_SOLUTION, *chains.CHOSEN
        return self._chain(Links.derived_on_grid, tables, self.sign(inputs), None)

    def _points(self, states: Points) -> Points:
        return {**self._row_states(states), chains.SOURCE: states[self.roles.source.name]}

    def _row_states(self, states: Points) -> Points:
        return {axis.name: states[axis.name] for axis in self.roles.rows}

    def _post_decision(
        self, inputs: StepInputs, sign: float
    ) -> tuple[PostDecisionStep | None, StepInputs]:
        """Return the Step without the axes that cancel out, and the inputs that its test reads."""
        if not self.continuation.post_decision.axes:
            return None, inputs
        [nodes] = self._program(Links.on_grid, (SAVINGS_NODES,), sign, None)(inputs, {}, 0)
        signed = {**inputs, SIGN: np.float64(sign), SAVINGS_NODES: nodes}
        return self.continuation.post_decision.at(signed), signed

    def _run(
        self,
        write: Any,
        tables: tuple[str, ...],
        sign: float,
        post: PostDecisionStep | None,
        *given: Any,
    ) -> list[np.ndarray]:
        if self._on_overlap is None:
            return self._program(write, tables, sign, post)(*given)
        *found, has_several = self._program(write, (*tables, chains.SEVERAL), sign, post)(*given)
        if has_several.any():
            self._on_overlap()
        return found

    def _program(self, *which: Any) -> Program:
        return self._program_of(self._chain(*which))

    def _chain(
        self, write: Any, tables: tuple[str, ...], sign: float, post: PostDecisionStep | None
    ) -> Chain:
        if (key := (write, tables, sign, post)) not in self._chains:
            if (sign, post) not in self._links:
                continuation = post.step if post else self.continuation.step
                self._links[sign, post] = Links(
                    self.roles,
                    self.utility,
                    continuation,
                    self.savings,
                    sign,
                    self._batch_size,
                    compares=self._on_overlap is None,
                )
            links = self._links[sign, post]
            self._chains[key] = Chain(
                (*self.reading.links, *links.savings, *write(links)), tables, self.reading.changing
            )
        return self._chains[key]

    def _grid_rows(self, inputs: StepInputs, states: Points) -> dict[str, np.ndarray] | None:
        """Return each point's position along the rows, or None if some lie between the rows."""
        places = {}
        for axis in self.roles.rows:
            position = states[axis.name]
            if not axis.is_discrete:
                nodes = axis.nodes(inputs)
                if axis.joint or position[0] not in nodes:
                    return None
                position = np.searchsorted(nodes, position).clip(max=axis.size - 1)
                if (nodes[position] != states[axis.name]).any():
                    return None
            places[position_in(axis)] = position
        return places

    def _beyond_rows(self, inputs: StepInputs, states: Points, count: int) -> np.ndarray:
        """Return which points lie beyond the outer rows, whose concavity says nothing there."""
        is_beyond = np.zeros(count, bool)
        for axis in self.roles.rows:
            if not axis.is_discrete:
                nodes, position = axis.nodes(inputs), states[axis.name]
                is_beyond |= (position < nodes.min()) | (position > nodes.max())
        return is_beyond

    def _pick(self, inputs: StepInputs, each: Choice, states: Points) -> Choice:
        return over_options(self._step, each)

    def _solution(self, values: Any, slopes: Any, exponents: Any) -> tuple[np.ndarray, Marginal]:
        slopes, exponents = slopes.reshape(self._shape), exponents.reshape(self._row_shape)
        return values, Marginal(self.roles.source.name, slopes, exponents)

    @cached_property
    def _at_nodes(self) -> Step:
        """The Step of W, with the targets as the model reads them."""
        *rows, _, nodes = (step := self.continuation.step).states
        return replace(step, states=(*rows, nodes), targets=self.roles.step.targets)

    def _lottery(
        self, inputs: StepInputs, slopes: np.ndarray, values: Any, *choices: np.ndarray
    ) -> Lottery:
        step, (nodes, saved, passed, savings) = self._step, choices
        along = [a for a in step.states if a in self._used].index(self.roles.source)
        rows = *values.shape[:along], 1, *values.shape[along + 1 :]
        below = np.minimum(nodes, len(savings) - 2)
        shares = (saved - savings.take(below)) / (savings[1:] - savings[:-1]).take(below)
        shares[np.isnan(shares)] = 0.0
        below += np.arange(0, self.n_points, len(savings)).reshape(rows)
        tables = [values, below, shares, passed]
        n_smooth = prod(axis.size for axis in step.smoothed_actions)
        if (n_others := self._n_options // n_smooth) > 1:  # Of those, only the best counts.
            at = np.arange(0, values.size, n_others) + values.reshape(-1, n_others).argmax(axis=1)
            tables = [table.take(at) for table in tables]
        values, below, shares, passed = (table.reshape(*self._shape, -1) for table in tables)
        chances = np.ones((values.size // n_smooth, n_smooth))
        if step.taste_scale is not None:
            odds = option_probabilities(values.reshape(chances.shape), inputs[step.taste_scale])
            chances = np.fmax(odds, 0.0)  # Not NaN.
        weights = integral_weights([x for x in step.integrals if x.axes[0] in self._used], inputs)
        chances = (chances.reshape(-1, len(weights), n_smooth) * weights[:, None]).reshape(
            values.shape
        )
        passed = chances * passed / slopes.reshape(*self._shape, 1)
        given = {**inputs, SIGN: np.float64(self.sign(inputs)), SAVINGS_NODES: savings}
        return Lottery(self._at_nodes, given, self.roles.law_slopes, below, shares, chances, passed)
