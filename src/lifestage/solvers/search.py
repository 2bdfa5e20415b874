"""A solver that searches over the actions, as a `Method`.

With its choices known, V is a plain formula: Q at those actions (the envelope theorem). An action
on a grid stays where it is as the parameters move a little. One that a continuous search has
found moves with the conditions of its optimum.
"""

from collections.abc import Mapping, Sequence
from functools import cache, partial
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lifestage.exceptions import SolverError
from lifestage.kernels import Choice, Points
from lifestage.kernels.interface import Program
from lifestage.kernels.planned import PlannedKernels, padded
from lifestage.kernels.reference import crossed, mean_of
from lifestage.planner.expr import SUBJECTS
from lifestage.problem import Chain, Function, Step, StepInputs, Target, grid_shape
from lifestage.solvers.derived import extended
from lifestage.solvers.interface import Ahead, Derivation, Inner, Marginal, Optimum, SolverKernels
from lifestage.solvers.points import take
from lifestage.solvers.tables import Row, link, positions, reader

# The input with the row-major index of each option's best action, and the symbols that read it.
_INDICES, _INDEX, _IS_FEASIBLE = "<recorded indices>", "<recorded index>", "<has an action>"
_VALUE = "<value of the recorded choice>"


class Search:
    """Wraps the kernels of any solver that leaves no marginal."""

    state: str | None = None
    marginal_shapes: tuple[tuple[int, ...], ...] = ()
    n_points = 0

    def __init__(self, step: Step, solver: SolverKernels) -> None:
        self.step, self.solver = step, solver
        names = tuple(x.name for x in step.actions if solver.is_exact and not x.is_discrete)
        self._inner = inner = solver.inner or Inner(step, {}, solver.choose, names, names)
        self.searched: tuple[Step, StepInputs] | None = inner.step, inner.inputs
        self.continuous, self.smooth = inner.continuous, inner.continuous * solver.is_exact
        self._searches = len(step.actions) > len(step.smoothed_actions)
        # Made once, so that each is planned once.
        self._recorded, self._choice = cache(self._recorded_step), cache(self._choice_chain)
        self._optimum = cache(self._optimal_actions)

    def verify(self, inputs: StepInputs) -> None:
        """Do nothing, since a search has no conditions."""

    def solve(self, inputs: StepInputs) -> tuple[np.ndarray, Marginal | None]:
        """Return V on the grid of states."""
        return self.solver.values(inputs), None

    def solve_with_choice(self, inputs: StepInputs) -> tuple[np.ndarray, Marginal | None, Choice]:
        """Return the same, and the choices there."""
        choice = self.solver.on_grid(self.step, inputs)
        return mean_of(self.step, inputs, choice.values).reshape(self.step.shape), None, choice

    def program(self, each: Sequence[StepInputs]) -> Program | None:
        """Return the back end's program for V, if the solver leaves V to that alone."""
        kernels = getattr(self.solver.values, "__self__", None)
        is_plain = self.state is None and self.solver.more_inputs is None
        return kernels.values_program if is_plain and isinstance(kernels, PlannedKernels) else None

    def choices(self, tables: Sequence[np.ndarray]) -> list[Choice]:
        """Return none, since that program gives V alone."""
        return []

    def derive_inputs(self, inputs: StepInputs, ahead: Mapping[Target, Ahead]) -> list[Derivation]:
        """Return nothing, since a search reads the Step's own inputs."""
        return []

    def derive_solution(self, inputs: StepInputs, *solved: np.ndarray) -> list[Derivation]:
        """Return how V came about, for which the search runs again."""
        given, found = self._record(inputs, None, None, 0, only_held=True)
        return [*found, Derivation(self._recorded(False), given, solved)]

    def derive_choice(
        self, inputs: StepInputs, choice: Choice, states: Points | None = None, count: int = 0
    ) -> list[Derivation]:
        """Return how a choice on the grid or at a block of states came about."""
        wanted = tuple(name for name in self.smooth if name in choice.continuous)
        known = choice if self.solver.inner is None else None
        if known and not known.continuous.keys() >= {*self.continuous}:
            known = None
        given, found = self._record(inputs, known, states, count, only_held=not wanted)
        results = [choice.values, *(choice.continuous[name] for name in wanted)]
        return [
            *found,
            Derivation(self._choice(states is not None, wanted), given, results, states),
        ]

    def _record(
        self,
        inputs: StepInputs,
        choice: Choice | None,
        states: Points | None,
        count: int,
        *,
        only_held: bool,
    ) -> tuple[StepInputs, list[Derivation]]:
        """Return the inputs with the actions that were found, and how those move."""
        step, inner, given = self.step, self._inner, {**inputs, **self._inner.inputs}
        if not self._searches:
            return given, []
        if choice is None and states is not None:
            choice = inner.choose(given, take(states, slice(count)), count)
            choice = jax.tree.map(partial(padded, rows=SUBJECTS.size), choice)
        elif choice is None and self.solver.inner is None:
            choice = self.solver.on_grid(step, given)
        elif choice is None:
            choice = inner.choose(given, *crossed({}, 1, step.observed, given))
        if unknown := set(choice.continuous) - set(inner.between):
            raise SolverError(
                f"JAX cannot follow how the solver of {step.name!r} picks {sorted(unknown)}. "
                "Use GridSearch(refine=True) or one of the EGM family."
            )
        shape = [SUBJECTS.size] if states is not None else grid_shape(step.observed)
        shape = *shape, *grid_shape(step.smoothed_actions)
        dtype = np.min_scalar_type(-prod(axis.size for axis in inner.step.actions))
        given[_INDICES] = choice.actions.astype(dtype).reshape(shape)
        found = {_input_of(name): choice.continuous[name].reshape(shape) for name in inner.between}
        if not self.smooth:
            return given | found, []
        moved = {symbol: array.view() for symbol, array in found.items()}
        optimum = self._optimum(states is not None, only_held)
        return given | moved, [Derivation(optimum, given | found, [*moved.values()], states)]

    def _recorded_step(self, per_subject: bool) -> Step:
        """Return the Step that has only the actions with taste shocks, and looks the others up."""
        step, between = self._inner.step, self._inner.between
        if not self._searches:
            return extended(step, {})
        axes = (*(() if per_subject else step.observed), *step.smoothed_actions)
        place = positions(axes, per_subject=per_subject)
        functions = {
            _INDEX: reader("the choice", _entry, {"row": (_INDICES, place)}),
            _IS_FEASIBLE: Function("the choice", lambda index: index >= 0, {"index": _INDEX}),
        }
        for k, axis in list(enumerate(step.actions))[len(step.smoothed_actions) :]:
            args = {"index": _INDEX} | ({"nodes": axis.points} if axis.points else {})
            stride = prod(later.size for later in step.actions[k + 1 :])
            functions[axis.name] = Function(axis.name, partial(action_at, stride, axis.size), args)
        for name in between:
            functions[name] = reader(name, _entry, {"row": (_input_of(name), place)})
        return extended(step, functions, actions=step.smoothed_actions, constraints=(_IS_FEASIBLE,))

    def _choice_chain(self, per_subject: bool, wanted: tuple[str, ...]) -> Chain:
        step = self._recorded(per_subject)
        args = {f"holds{k}": symbol for k, symbol in enumerate(step.constraints)}
        value = Function("the choice", _where_feasible, {"value": step.objective, **args})
        return self._chain(per_subject, [_VALUE, *wanted], {_VALUE: value})

    def _optimal_actions(self, per_subject: bool, only_held: bool) -> Optimum:
        step, symbols = self._inner.step, []
        functions: dict[str, Function] = {}
        for axis in (axis for axis in step.actions if axis.name in self._inner.between):
            ends = {f"<end {k} of {axis.name}>": partial(_node, k) for k in (0, -1)}
            functions |= {
                x: Function(axis.name, y, {"nodes": str(axis.points)}) for x, y in ends.items()
            }
            symbols += [axis.name, *ends]
        chain = self._chain(per_subject, [*symbols, step.objective, *step.constraints], functions)
        return Optimum(chain, len(self._inner.between), only_held)

    def _chain(
        self, per_subject: bool, symbols: list[str], functions: Mapping[str, Function]
    ) -> Chain:
        """Return the chain that has some symbols for each point and option."""
        step, tables = (
            self._recorded(per_subject),
            {f"<table {k}>": x for k, x in enumerate(symbols)},
        )
        axes = *step.observed, *step.smoothed_actions
        return Chain((link(step, axes, tables, functions, per_subject=per_subject),), tuple(tables))


def action_at(stride: int, size: int, index: Any, nodes: Any = None) -> Any:
    """Return an action, given the row-major index of all and its own place among them."""
    number = jax.lax.rem(jax.lax.div(jnp.maximum(index, 0), stride), size)
    return number if nodes is None else Row(nodes, ())(number)


def _input_of(action: str) -> str:
    return f"<recorded {action}>"


def _entry(row: Row) -> Any:
    return row()


def _node(position: int, nodes: Any) -> Any:
    return nodes[position]


def _where_feasible(value: Any, **constraints: Any) -> Any:
    return jnp.where(
        jnp.all(jnp.array([x != 0 for x in constraints.values()], bool)), value, -np.inf
    )
