"""What a solution method records on the host, and the formula that it then is in JAX."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from math import prod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lifestage.derivatives.arithmetic import LARGE, smooth_max
from lifestage.derivatives.scope import TracedScope, weigh
from lifestage.exceptions import SolverError
from lifestage.kernels import Choice, Points
from lifestage.kernels.interface import NO_ACTION
from lifestage.kernels.reference import crossed, mean_of
from lifestage.problem import Function, Inputs, Step, StepInputs, grid_shape
from lifestage.solvers.derived import extended, given_actions
from lifestage.solvers.engine import Engine
from lifestage.solvers.interface import Inner

# The row-major index of the best action for each option, or `NO_ACTION` if it has no finite value.
INDEX = "<index>"
_LONG = 16

# Arrays by name, with a first axis for the options and then those of the points.
Record = dict[str, Any]
# A Step's value array, followed by the slopes and exponents of its marginal if it has one.
TracedValues = tuple[Any, ...]


class Options(NamedTuple):
    """The value of each option, and the actions that lie between grid points."""

    values: Any
    continuous: dict[str, Any]


class TracedSearch:
    """Grid search. An action on a grid stays where it is as the parameters move a little.

    Attributes:
        inner: The Step whose actions are recorded, which a solver may have derived.
        extra: The further inputs that it reads.
        between: Its actions that are recorded between grid points.
        continuous: The real actions that lie between grid points.
        smooth: Those of them that move smoothly with the parameters.
        state: The state of the Step's marginal, if it has one.
    """

    smooth: tuple[str, ...] = ()
    state: str | None = None

    def __init__(self, step: Step, engine: Engine) -> None:
        self.engine, self.step = engine, step
        self.n_options = prod(axis.size for axis in step.smoothed_actions)
        self._searches = len(step.actions) > len(step.smoothed_actions)
        self._solver = solver = engine.solver(step)
        names = tuple(x.name for x in step.actions if solver.is_exact and not x.is_discrete)
        inner = solver.inner or Inner(step, {}, solver.choose, names, names)
        self.inner, self.extra, self._search, self.continuous, self.between = inner

    @property
    def stepped(self) -> list[str]:
        """The actions that move in steps: neither taste shocks nor the solver smooth them."""
        axes = self.step.actions[len(self.step.smoothed_actions) :]
        return [axis.name for axis in axes if axis.size > 1 and axis.name not in self.smooth]

    def inputs(self, inputs: Inputs, period: int) -> StepInputs:
        """Return the inputs that the formula reads, but for what its targets have solved."""
        return dict(inputs[period][self.step.name])

    def given(self, inputs: StepInputs, ahead: Sequence[TracedValues]) -> StepInputs:
        """Return those inputs with the solution of each target."""
        given = {**inputs, **jax.tree.map(jnp.asarray, self.extra)}
        return self.step.with_values(given, [solved[0] for solved in ahead])

    def solved_shapes(self) -> TracedValues:
        """Return the shapes of the Step's solution."""
        return (jax.ShapeDtypeStruct(self.step.shape, float),)

    def record_shapes(self, count: int | None = None) -> Record:
        """Return the shapes of the record for `count` points, or for the grid."""
        shape = (self.n_options, *(grid_shape(self.step.observed) if count is None else [count]))
        if count is None and not self._searches:
            return {INDEX: jax.ShapeDtypeStruct(self._constrained, np.int8)}
        dtype = np.min_scalar_type(-prod(axis.size for axis in self.inner.actions))
        floats = dict.fromkeys(self.between, jax.ShapeDtypeStruct(shape, float))
        return {INDEX: jax.ShapeDtypeStruct(shape, dtype), **floats}

    def solve(self, given: StepInputs) -> tuple[np.ndarray, Any, Record]:
        """Return V, its marginal and the record of the grid, on the host."""
        step = self.step
        if not self._searches:
            return *self.engine.solve(step, given), {INDEX: self._feasible(given)}
        if self._solver.inner is None:
            choice = self.engine.choose_on_grid(step, given)
        else:
            choice = self._search({**given, **self.extra}, *crossed({}, 1, step.observed, given))
        self._check(choice)
        is_plain = step.taste_scale is None and not step.integrals
        values = choice.values if is_plain else mean_of(step, given, choice.values)
        return values.reshape(step.shape), None, self._record(choice, grid_shape(step.observed))

    def choose(self, given: StepInputs, points: Points, count: int) -> tuple[Choice, Record]:
        """Return the choice at some points and its record, on the host."""
        choice = inner = self._solver.choose(given, points, count)
        if self._solver.inner is not None:
            inner = self._search({**given, **self.extra}, points, count)
        self._check(inner)
        return choice, self._record(inner, (count,))

    def values(self, given: StepInputs, record: Record, known: Any) -> TracedValues:
        """Return the Step's solution in JAX, whose value array is `known` from the host."""
        # XLA vectorises the last dimension only, so short axes at the end share one.
        axes, shape = self.step.observed, grid_shape(self.step.observed)
        outer = max((k for k in range(len(shape)) if prod(shape[k:]) >= _LONG), default=0)
        frame, own = (
            (*shape[:outer], prod(shape[outer:])),
            [*dict.fromkeys(x.dimension for x in axes)],
        )
        states = TracedScope(self.step, given, len(frame))
        positions = [states.along(k, size) for k, size in enumerate(shape[:outer])]
        positions += [jnp.asarray(x).reshape(*[1] * outer, -1) for x in np.indices(shape[outer:])]
        for axis in axes:
            states.place(axis, positions[own.index(axis.dimension)])

        def framed(array: Any) -> Any:
            first = array.shape[: outer + 1]
            return jnp.broadcast_to(array, (*first, *shape[outer:])).reshape(*first, -1)

        near = None if self.step.integrals or prod(shape) < LARGE else known.reshape(frame)
        values = self.options(states, jax.tree.map(framed, record)).values
        values = jnp.broadcast_to(self.smoothed(given, values, near), frame)
        return (self.mean(given, values.reshape(shape)),)

    def options(
        self, states: TracedScope, record: Record, *, with_actions: bool = False
    ) -> Options:
        """Return Q at the recorded actions, in JAX.

        Args:
            states: The states and integrated shocks.
            record: The choices there.
            with_actions: Whether the derivatives of the continuous actions are needed.
        """
        scope = self.at_choice(states, record)
        return Options(jnp.where(record[INDEX] < 0, -jnp.inf, scope[self.step.objective]), {})

    def at_choice(self, states: TracedScope, record: Record) -> TracedScope:
        """Return the scope of the actions on their grids, with a first dimension of options."""
        scope = states.widened(1, self.inner)
        smoothed = scope.step.smoothed_actions
        scope.place_all(smoothed, scope.along(0, self.n_options))
        index = jnp.maximum(record[INDEX], 0).astype(jnp.int32)
        scope.place_all(scope.step.actions[len(smoothed) :], index)
        return scope.widened(points={name: record[name] for name in self.between})

    def smoothed(self, given: StepInputs, values: Any, near: Any = None) -> Any:
        """Return the log-sum of the options' values, or the only one. See `smooth_max`."""
        if self.step.taste_scale is None:
            return values[0]
        return smooth_max(values, given[self.step.taste_scale], near)

    def mean(self, given: StepInputs, array: Any) -> Any:
        """Return the mean over the integrated shocks, on the whole grid of states."""
        for integral in reversed(self.step.integrals):
            array = weigh(given[integral.weights], array).sum(axis=-1)
        return jnp.broadcast_to(array, self.step.shape)

    def _check(self, choice: Choice) -> None:
        if unknown := set(choice.continuous) - set(self.between):
            raise SolverError(
                f"JAX cannot follow how the solver of {self.step.name!r} picks {sorted(unknown)}. "
                "Use GridSearch(refine=True) or one of the EGM family."
            )

    def _record(self, choice: Choice, shape: tuple[int, ...]) -> Record:
        index = np.where(choice.values > -np.inf, choice.actions, NO_ACTION)
        columns = {INDEX: index, **choice.continuous}
        return {name: x.T.reshape(self.n_options, *shape) for name, x in columns.items()}

    @cached_property
    def _constrained(self) -> tuple[int, ...]:
        """The shape of the options and the grid, with the size 1 where no constraint varies."""
        step, read = self.step, self.step.upstream(self.step.constraints)
        used = {axis.dimension for axis in step.observed if axis.name in read}
        sizes = {x.dimension: x.size if x.dimension in used else 1 for x in step.observed}
        return (self.n_options, *sizes.values())

    def _feasible(self, given: StepInputs) -> np.ndarray:
        """Return the record of a Step with nothing to search. Only the host knows the borders."""
        if not self.step.constraints:
            return np.zeros(self._constrained, np.int8)
        kernels = self.engine.kernels(self.engine.derived(self.step, _with_feasibility))
        [holds] = kernels.tabulate([INDEX], given, {}, 0)
        options = [axis.size for axis in self.step.actions]
        holds = np.broadcast_to(holds, (*self._constrained[1:], *options))
        return np.moveaxis(holds.reshape(*self._constrained[1:], -1), -1, 0).astype(np.int8) - 1


def _with_feasibility(step: Step) -> Step:
    args: Mapping[str, str] = {f"c{k}": symbol for k, symbol in enumerate(step.constraints)}
    feasible = Function("the constraints", _all_hold, args)
    states = (*step.observed, *step.actions)
    return extended(
        given_actions(step, step.actions), {INDEX: feasible}, states=states, integrals=()
    )


def _all_hold(**constraints: Any) -> Any:
    return jnp.all(jnp.array([holds != 0 for holds in constraints.values()]))
