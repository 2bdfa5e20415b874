"""The endogenous grid method for one Step."""

from collections.abc import Callable, Mapping
from functools import partial
from math import ceil, prod
from typing import Any, NamedTuple

import numpy as np

from lifestage.kernels import Choice, Points
from lifestage.kernels.interface import NO_ACTION
from lifestage.kernels.reference import crossed, integral_weights, mean_of, mesh
from lifestage.problem import Step, StepInputs, Target, grid_positions, grid_shape
from lifestage.solvers.choices import option_probabilities, over_options
from lifestage.solvers.derived import extended
from lifestage.solvers.endogenous.conditions import Conditions
from lifestage.solvers.endogenous.continuation import SAVINGS_NODES, Continuation
from lifestage.solvers.endogenous.envelope import Curves, Split, upper_envelope
from lifestage.solvers.endogenous.lottery import fill_lottery
from lifestage.solvers.endogenous.roles import HIGH, LOW, RESOURCES, SIGN, YIELD, Names, Roles
from lifestage.solvers.endogenous.utility import Shape, Utility, safe_exponent
from lifestage.solvers.endogenous.windows import windows
from lifestage.solvers.interface import Lottery, Marginal, SolverBuildContext, SolverKernels
from lifestage.solvers.memo import Memo
from lifestage.solvers.site import take
from lifestage.spaces.arguments import namespace

_NODES_IN_MEMORY = 2**20


class Setup(NamedTuple):
    """All that does not depend on the future.

    Attributes:
        inputs: The sign and the savings nodes.
        rows: Each combination of the other states and the options.
        shape: Utility in those rows.
        row: For each grid point and option, its row.
        low: The least feasible action there.
        high: The greatest.
        resources: Their distance.
        yields: Its slope in the source.
    """

    inputs: StepInputs
    rows: Points
    shape: Shape
    row: np.ndarray
    low: np.ndarray
    high: np.ndarray
    resources: np.ndarray
    yields: np.ndarray


class EndogenousGrid:
    """Solves one Step.

    Args:
        context: The Step and the back end.
        names: What the user said about the roles.
        savings: The rising nodes of savings, or None to have them chosen.

    Attributes:
        on_overlap: Set it to skip the upper envelope; see `upper_envelope`.
    """

    on_overlap: Callable[[], None] | None = None

    def __init__(
        self, context: SolverBuildContext, names: Names, savings: np.ndarray | None
    ) -> None:
        step = self._step = context.step
        roles = self.roles = Roles(step, names)
        self._savings = savings
        # If no law reads the source, the action is the savings, and its grid is made for them.
        self._uses_action_grid = bool(roles.moved) and not any(
            roles.reads(symbol, roles.source) for symbol in step.motion
        )
        self._n_nodes = max(100, ceil(1.5 * roles.source.size))
        if savings is not None or self._uses_action_grid:
            self._n_nodes = max(2, roles.action.size) if savings is None else len(savings)
        self._conditions = Conditions(roles, context.kernels_of)
        self.continuation = Continuation(roles, context, self._n_nodes)
        self.utility = Utility(roles, context.kernels_of)
        self.state, self.reading = roles.source.name, self.continuation.reading

        self._integrals = [x for x in step.integrals if x.axes[0] in roles.rows]
        states = [axis for axis in roles.rows if axis in step.states]
        self._states = (*states, roles.source)
        # Results have an axis for each of those, then one of size 1 for each other state.
        laid = [*self._states, *(axis for axis in step.states if axis not in self._states)]
        self._order, self._idle = (
            [*map(laid.index, step.states)],
            [1] * (len(laid) - len(self._states)),
        )
        self._axes = (*self._states, *roles.rows[len(states) :], *roles.options)
        self._budget = context.kernels_of(
            extended(roles.step, {}, states=self._axes, actions=(), integrals=())
        )
        self._n_options = prod(axis.size for axis in roles.options)
        self.n_points = prod(grid_shape(roles.rows)) * self._n_options * self._n_nodes
        self._setup = Memo[Setup]()

    def kernels(self) -> SolverKernels:
        """Return the solver's kernels."""
        roles = self.roles
        return SolverKernels(
            values=lambda inputs: self.solve(inputs)[0],
            choose=self.choose,
            endogenous=self,
            more_inputs=self.continuation.cells,
            description=(
                f"{roles.names.method}: the Euler equation gives {roles.action.name} at "
                f"{self._n_nodes:,} amounts of savings, with resources from {roles.source.name}"
            ),
        )

    def setup(self, inputs: StepInputs) -> Setup:
        """Test the conditions and lay the problem out, unless nothing in them has changed."""
        self._conditions.verify(inputs)
        return self._setup.get(inputs, self._conditions.static, lambda: self._set_up(inputs))

    def solve(self, inputs: StepInputs) -> tuple[np.ndarray, Marginal, Callable[[], Lottery]]:
        """Return V on the grid of states, its slope in the source, and what gives the choices."""
        setup = self.setup(inputs)
        inputs = {**inputs, **setup.inputs}
        split = self._split_on_grid(inputs, setup, setup.row, setup.resources)
        n_rows = prod(grid_shape(self._states[:-1]))
        with np.errstate(all="ignore"):
            values, slopes, at, chances = split.values, split.slopes * setup.yields, None, None
            if self._n_options > 1 or self._integrals:
                values, at, chances = self._weighed(inputs, values)
                at_limit = (slopes.reshape(len(values), -1) == np.inf).any(axis=1)
                slopes = np.einsum("ij->i", np.where(chances == 0, 0.0, chances * slopes[at]))
                slopes = np.where(values == -np.inf, np.where(at_limit, np.inf, 0.0), slopes)
        exponents = safe_exponent(setup.shape.exponent.reshape(n_rows, -1)[:, 0])
        whole = np.empty(self._step.shape)
        whole[...] = self._laid_out(values)
        marginal = Marginal(self.roles.source.name, *map(self._laid_out, (slopes, exponents)))
        return whole, marginal, partial(self._lottery, setup, split, slopes, at, chances)

    def at_nodes(self, inputs: StepInputs) -> tuple[Step, Points, Mapping[Target, str]]:
        """Return the Step, and the states and actions that lead to each row's nodes."""
        roles, setup = self.roles, self.setup(inputs)
        inputs, n_rows = {**inputs, **setup.inputs}, self.n_points // self._n_nodes
        points = {
            axis.name: np.full(n_rows, axis.nodes(inputs)[axis.size // 2])
            for axis in self._step.observed
        }
        low, high, *_ = self.budget(inputs, points := points | dict(setup.rows), n_rows)
        nodes = inputs[SAVINGS_NODES]
        action = high[:, None] - nodes if inputs[SIGN] > 0 else low[:, None] + nodes
        points = {name: np.repeat(column, len(nodes)) for name, column in points.items()}
        return roles.step, points | {roles.action.name: action.ravel()}, roles.law_slopes

    def choose(self, inputs: StepInputs, states: Points, count: int) -> Choice:
        """Return the best actions at states that may lie off their grids."""
        each, _ = self.each_option(inputs, states, count)
        return self._pick({**inputs, **self.setup(inputs).inputs}, each, states)

    def each_option(self, inputs: StepInputs, states: Points, count: int) -> tuple[Choice, Split]:
        """Return the best action for each combination of the options, and how it was found."""
        roles, setup, n_options = self.roles, self.setup(inputs), self._n_options
        inputs = {**inputs, **setup.inputs}
        low, high, resources, _ = self.budget(
            inputs, *crossed(states, count, roles.options, inputs)
        )
        if (row := self._grid_rows(inputs, states, count)) is not None:
            row = (row[:, None] * n_options + np.arange(n_options)).ravel()
            split = self._split_on_grid(inputs, setup, row, resources)
        else:
            states = {axis.name: states[axis.name] for axis in roles.rows}
            split = self._split_between(inputs, setup, states, resources.reshape(count, n_options))
        return self._choice(inputs, split, low, high, resources), split

    def budget(self, inputs: StepInputs, points: Points, count: int) -> list[np.ndarray]:
        """Return the action's limits, the resources and their slope in the source."""
        points = {axis.name: points[axis.name] for axis in self._axes}
        return [
            *self._budget.evaluate([LOW, HIGH, RESOURCES, YIELD], inputs, points, count).values()
        ]

    def _grid_rows(self, inputs: StepInputs, states: Points, count: int) -> np.ndarray | None:
        """Return each point's row of the grid, or None if some lie between the rows."""
        row = np.zeros(count, np.int64)
        for axis in self.roles.rows:
            position = states[axis.name]
            if not axis.is_discrete:
                nodes = axis.nodes(inputs)
                position = np.searchsorted(nodes, position).clip(max=axis.size - 1)
                if axis.joint or (nodes[position] != states[axis.name]).any():
                    return None
            row = row * axis.size + position
        return row

    def _set_up(self, inputs: StepInputs) -> Setup:
        roles, shape = self.roles, grid_shape(self._axes)
        own: dict[str, Any] = {SIGN: np.float64(self._conditions.verify(inputs))}
        inputs = {**inputs, **own}
        low, high, resources, yields = (
            np.broadcast_to(table, shape).flatten()
            for table in self._budget.tabulate([LOW, HIGH, RESOURCES, YIELD], inputs, {}, 0)
        )
        if np.isnan(resources).any():
            raise roles.refuse(f"the limits of {roles.action.name!r} are NaN at some grid states")
        feasible = resources > 0
        positive = resources[feasible] if feasible.any() else np.ones(1)
        own[SAVINGS_NODES] = self.savings_nodes(
            inputs, positive.max(), low[feasible].min(initial=np.inf)
        )
        along = len(self._states) - 1
        row_shape = (*shape[:along], 1, *shape[along + 1 :])
        rows = mesh((*roles.rows, *roles.options), inputs)
        row = np.broadcast_to(np.arange(prod(row_shape)).reshape(row_shape), shape).flatten()
        utility = self.utility.shape(inputs, rows, prod(row_shape), float(np.median(positive)) / 2)
        return Setup(own, rows, utility, row, low, high, resources, yields)

    def savings_nodes(self, inputs: StepInputs, richest: Any, lowest: Any) -> Any:
        """Return the amounts of savings, counted from the borrowing limit. JAX can trace it."""
        xp = namespace(richest, lowest)
        if self._savings is not None:
            return xp.asarray(self._savings - self._savings[0])
        # They follow the state's grid, and crowd towards the limit, where consumption bends most.
        grid = self.roles.source.nodes(inputs)
        shares = np.linspace(0, 1, self._n_nodes) ** 1.5
        nodes = xp.interp(shares, np.linspace(0, 1, len(grid)), grid - grid[0])
        nodes, grid = nodes * (richest / nodes[-1]), self.roles.action.nodes(inputs)
        if not self._uses_action_grid or len(grid) < 2:
            return nodes
        own = (grid - grid[0]) * ((grid[-1] - lowest) / (grid[-1] - grid[0]))
        return xp.where(lowest < grid[-1], own, nodes)

    def _split_on_grid(
        self, inputs: StepInputs, setup: Setup, row: np.ndarray, resources: np.ndarray
    ) -> Split:
        """Solve problems that lie in the rows of the grid."""
        table = self.continuation.on_grid(inputs)
        first = np.zeros(len(table), np.int64)
        return self._split(inputs, setup.rows, setup.shape, first, table, row, resources)

    def _split_between(
        self, inputs: StepInputs, setup: Setup, states: Points, resources: np.ndarray
    ) -> Split:
        """Solve problems that each have a row of their own. Resources have an axis of options."""
        block, parts = max(1, _NODES_IN_MEMORY // (self._n_options * self._n_nodes)), []
        for start in range(0, len(resources), block):
            some, amounts = take(states, slice(start, start + block)), resources[start:][:block]
            table, amounts = self.continuation.at(inputs, some, len(amounts)), amounts.ravel()
            rows, count = crossed(some, len(amounts) // self._n_options, self.roles.options, inputs)
            parts.append(found := np.empty((len(Split._fields), count)))
            slope = partial(self.utility.slope, inputs, rows)
            for at, nodes in windows(inputs[SAVINGS_NODES], table, amounts, slope):
                own, part = take(rows, at), table[at[:, None, None], [[0], [1]], nodes[:, None]]
                shape = self.utility.shape(inputs, own, len(at), setup.shape.typical)
                found[:, at] = self._split(
                    inputs, own, shape, nodes[:, 0], part, np.arange(len(at)), amounts[at]
                )
        return Split(*np.hstack(parts))

    def _split(
        self,
        inputs: StepInputs,
        rows: Points,
        shape: Shape,
        first: np.ndarray,
        table: np.ndarray,
        row: np.ndarray,
        resources: np.ndarray,
    ) -> Split:
        """Solve problems, given W and its slope in their rows from the nodes `first` on."""
        level, slope = table[:, 0].copy(), table[:, 1].copy()
        solutions = self.utility.inverse(inputs, rows, shape, slope)
        return upper_envelope(
            Curves(inputs[SAVINGS_NODES], first, level, slope, *solutions),
            row,
            resources,
            lambda row, consumption: self.utility.at(inputs, rows, row, consumption, 1),
            self.on_overlap,
        )

    def _choice(
        self, inputs: StepInputs, split: Split, low: Any, high: Any, resources: np.ndarray
    ) -> Choice:
        """Return the best action for each combination of the options."""
        roles, eaten, shape = self.roles, split.consumption, (-1, self._n_options)
        # Counted from the limit that binds, so that the action lies exactly on it.
        if inputs[SIGN] > 0:
            action = np.where(eaten == resources, high, low + eaten)
        else:
            action = np.where(eaten == 0, high, low + (resources - eaten))
        positions, index = grid_positions(roles.options, np.arange(self._n_options)), 0
        for axis in self._step.actions:
            index = index * axis.size + positions.get(axis.name, 0)
        return Choice(
            np.where(np.isnan(resources), np.nan, split.values).reshape(shape),
            np.where((resources >= 0).reshape(shape), index, NO_ACTION),
            {roles.action.name: action.reshape(shape)},
        )

    def _pick(self, inputs: StepInputs, each: Choice, states: Points) -> Choice:
        return over_options(self._step, each)

    def _weighed(self, inputs: StepInputs, values: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return V, and for each state the problems that count in it, with their chances."""
        step, n_smooth = self._step, prod(axis.size for axis in self._step.smoothed_actions)
        at = np.arange(0, len(values), self._n_options // n_smooth)
        if len(at) < len(values):
            at += values.reshape(len(at), -1).argmax(axis=1)
        best, weights = values[at].reshape(-1, n_smooth), integral_weights(self._integrals, inputs)
        chances = np.ones(best.shape)
        if step.taste_scale is not None:
            chances = np.fmax(option_probabilities(best, inputs[step.taste_scale]), 0.0)  # Not NaN.
        chances = chances.reshape(-1, len(weights), n_smooth) * weights[:, None]
        values = mean_of(step, inputs, best, self._integrals)
        return values, at.reshape(len(values), -1), chances.reshape(len(values), -1)

    def _lottery(
        self, setup: Setup, split: Split, slopes: np.ndarray, at: Any, chances: Any
    ) -> Lottery:
        if at is None:
            at, chances = np.arange(len(slopes))[:, None], np.ones((len(slopes), 1))
        shape = len(at), 2 * at.shape[1]
        lottery = Lottery(np.empty(shape, np.int64), np.empty(shape), np.empty(shape))
        with np.errstate(all="ignore"):
            saved, passed = setup.resources - split.consumption, split.slopes * setup.yields
            problems = setup.row, split.nodes, saved, passed * split.saved
        fill_lottery(setup.inputs[SAVINGS_NODES], *problems, slopes, at, chances, *lottery)
        return Lottery(*map(self._laid_out, lottery))

    def _laid_out(self, flat: np.ndarray) -> np.ndarray:
        """Return an array on the Step's states, with the size 1 where it does not vary."""
        rest, sizes = flat.shape[1:], [axis.size for axis in self._states[:-1]]
        array = flat.reshape(*sizes, -1, *self._idle, *rest)
        return array.transpose([*self._order, *range(len(self._order), array.ndim)])
