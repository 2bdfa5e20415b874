"""The endogenous grid method across the stages of a period.

Between two choices of consumption lie Steps that only take expectations or make discrete choices.
Each finds the slope of its V by the envelope theorem, from the slopes of its targets, and so
passes marginal utility back to the Step that needs it.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NoReturn

import jax.numpy as jnp
import numpy as np

from lifestage._warnings import warn
from lifestage.exceptions import SolverError
from lifestage.kernels import Choice
from lifestage.problem import CONTINUATION, Axis, Chain, Function, Step, StepInputs, Target
from lifestage.solvers.derived import Lookup, constant, derivatives, derive, extended, slope_of
from lifestage.solvers.endogenous.form import Form
from lifestage.solvers.endogenous.method import EndogenousGrid
from lifestage.solvers.endogenous.options import logit_reduction
from lifestage.solvers.endogenous.reading import ORDER, Reading
from lifestage.solvers.endogenous.roles import SIGN, Names
from lifestage.solvers.endogenous.saver import Saver
from lifestage.solvers.endogenous.utility import exponent_of
from lifestage.solvers.interface import (
    Ahead,
    Derivation,
    Marginal,
    Solver,
    SolverBuildContext,
    SolverKernels,
)
from lifestage.solvers.refinement import search_kernels
from lifestage.solvers.search import Search, action_at
from lifestage.solvers.tables import link, positions, reader
from lifestage.spaces.interpolation import coordinate

VALUES, CHOICES, _EXPONENT = "<own values>", "<own choices>", "<exponent>"
_VALUE, _CHOICE, SLOPE = "<own value>", "<own choice>", "<own slope>"
_INDICES = "<own choices, or none>"
_MEANS = "<log-sum of the values>", "<mean of the slopes>"


@dataclass(frozen=True)
class StageEGM(Solver):
    """The endogenous grid method for one action. Any others take each of their nodes.

    Attributes:
        action: That action.
        monotone: Skip the upper envelope, and warn if it was needed.
    """

    action: str
    monotone: bool = False

    def build(self, context: SolverBuildContext) -> SolverKernels:
        """Return the method's kernels, or say which of its conditions fails."""
        step = context.step
        read = step.upstream(x for x in step.constraints if self.action in step.upstream([x]))
        sizes = {a.name: a.size for a in step.states if a.name in read and not a.is_discrete}
        state = max(sizes, key=sizes.__getitem__, default=None)
        on_overlap = partial(
            warn,
            f"EGM in stage {step.name!r} has `monotone: true`, but its Euler equation "
            "has several solutions, so choices may not be the best. Set `monotone: false`.",
        )
        names = Names("EGM", state, self.action)
        saver = Saver(context, Form(step, step), names, None, compares=not self.monotone)
        return EndogenousGrid(context, saver, on_overlap if self.monotone else None).kernels()


@dataclass(frozen=True)
class EnvelopeCondition(Solver):
    """Take the maximum over the actions' nodes, and find the slope of V in `state` as well."""

    state: str

    def build(self, context: SolverBuildContext) -> SolverKernels:
        """Return the method's kernels."""
        method = _Method(context, self.state)
        return replace(
            method.solver,
            endogenous=method,
            more_inputs=method.more_inputs,
            description=f"passes on the slope in {self.state}",
        )


def envelope_solvers(steps: Iterable[Step]) -> dict[Step, EnvelopeCondition]:
    """Return a solver for each Step that has none, and from which `StageEGM` needs a slope."""
    steps, found = list(steps), {}
    asking = list(steps)
    while asking:
        for target, axis in slopes_needed(asking.pop()).items():
            for step in steps:
                is_open = step.name == target.name and step.solver is None and step not in found
                if is_open and step.targets and _moved(step, axis.name) is not None:
                    found[step] = EnvelopeCondition(axis.name)
                    asking.append(replace(step, solver=found[step]))
    return found


def slopes_needed(step: Step) -> dict[Target, Axis]:
    """Return the state of each target along which the Step's solver reads a slope."""
    if isinstance(step.solver, StageEGM):
        return _moved(step, step.solver.action) or {}
    return (
        _moved(step, step.solver.state) or {} if isinstance(step.solver, EnvelopeCondition) else {}
    )


def marginal_of(value: Callable[..., Any], axes: Mapping[str, np.ndarray], state: str) -> Marginal:
    """Return the slope of a function on a grid, by differences that stay inside the grid."""
    points = dict(zip(axes, np.meshgrid(*axes.values(), indexing="ij"), strict=True))
    along, nodes = list(axes).index(state), axes[state]
    reach = 1e-4 * np.gradient(points[state], axis=along)
    low, high = ((points[state] + side * reach).clip(nodes[0], nodes[-1]) for side in (-1, 1))
    with np.errstate(all="ignore"):
        slopes = (value(**points | {state: high}) - value(**points | {state: low})) / (high - low)
        second = np.gradient(slopes, nodes, axis=along)
        exponents = exponent_of(slopes, second, np.gradient(second, nodes, axis=along))
    return Marginal(state, slopes, _typical([exponents]).reshape([1] * slopes.ndim))


class _Method(Search):
    def __init__(self, context: SolverBuildContext, state: str) -> None:
        step, moved = context.step, _moved(context.step, state) or {}
        slopes = {target: f"<slope towards target {k}>" for k, target in enumerate(moved)}
        self.reading = reading = Reading(step, moved, slopes, context)
        self._cell_chain = Chain(reading.links, reading.cells, reading.changing)
        self._cells = context.program_of(self._cell_chain)
        functions = {slopes[t]: slope_of(step, t.laws[a.name], state) for t, a in moved.items()}
        functions |= reading.functions | {SIGN: constant(-1.0), ORDER: constant(0)}
        levels = extended(step, functions, targets=reading.targets)
        super().__init__(
            levels,
            search_kernels(
                replace(context, step=levels, kernels=context.kernels_of(levels)), levels, None
            ),
        )
        self.state, self.searched = state, (step, {})
        self.marginal_shapes = step.shape, (1,) * len(step.shape)

        def slope(at: Lookup) -> Any:
            def line(x: Any, future: float) -> Any:
                return at(step.objective, {state: x, CONTINUATION: future})

            reward, gain = derivatives(lambda x: line(x, 0.0), at(state), 1)
            weight, growth = derivatives(
                lambda x: derivatives(partial(line, x), 0.0, 1)[1], at(state), 1
            )
            # The continuation value is the targets' slope here; their level follows from V.
            gain += jnp.where(growth == 0, 0.0, growth * (at(_VALUE) - reward) / weight)
            gain += jnp.where(weight == 0, 0.0, weight * at(CONTINUATION))
            # At minus infinity, only an infinite slope means anything: the limit lies right there.
            return jnp.where((at(_VALUE) == -np.inf) & (gain != np.inf), 0.0, gain)

        # With taste shocks each option has a slope, and that of V is their mean.
        stride, rows = 1, step.states + step.smoothed_actions
        for axis in reversed(step.actions[len(step.smoothed_actions) :]):
            args = {"index": _CHOICE} | ({"nodes": axis.points} if axis.points else {})
            functions[axis.name] = Function(axis.name, partial(action_at, stride, axis.size), args)
            stride *= axis.size
        functions |= {
            ORDER: constant(1),
            _VALUE: _entry(VALUES, rows),
            _CHOICE: _entry(CHOICES, rows),
            SLOPE: derive(
                step,
                "the slope",
                [step.objective, state, _VALUE, CONTINUATION],
                slope,
                varies=[state, CONTINUATION],
            ),
        }
        sloped = extended(step, functions, actions=(), constraints=(), targets=reading.targets)
        self._slopes = context.kernels_of(sloped)
        self._slope_chain = Chain((link(sloped, rows, {SLOPE: SLOPE}),), (SLOPE,))
        if step.taste_scale:
            (func, scales), place = logit_reduction(step), positions(step.states)
            tables = {"values": (VALUES, place), "slopes": (SLOPE, place)}
            mean = link(step, step.states, _MEANS, reader("the options", func, tables, **scales))
            self._slope_chain = Chain((*self._slope_chain.links, mean), _MEANS[1:])
            self._means = context.program_of(replace(self._slope_chain, results=_MEANS))
        exponents = [target.marginal[1] for target in moved]
        args = {f"x{k}": symbol for k, symbol in enumerate(exponents)} | {"median": _EXPONENT}
        median = link(step, (), ["<median>"], Function("the exponents", _median, args))
        self._median_chain = Chain((median,), ("<median>",))

    def more_inputs(self, given: StepInputs, ahead: Mapping[Target, Ahead]) -> StepInputs:
        marginals = self.reading.marginals(given, ahead)
        exponent = _typical(x.exponents for x in marginals.values() if x is not None)
        names, own = self.reading.cells, self.reading.inputs_of(marginals)
        cells = self._cells({**given, **own}, {}, 0) if names else ()
        return own | dict(zip(names, cells, strict=True)) | {_EXPONENT: exponent}

    def solve(self, inputs: StepInputs) -> tuple[np.ndarray, Marginal]:
        own = self._choices(inputs)
        if self.step.taste_scale:
            values, slopes = self._means({**inputs, **own}, {}, 0)
        else:
            values, [slopes] = own[VALUES], self._slopes.tabulate([SLOPE], {**inputs, **own}, {}, 0)
        exponents = inputs[_EXPONENT].reshape(self.marginal_shapes[1])
        return values, Marginal(str(self.state), slopes, exponents)

    def derive_inputs(self, inputs: StepInputs, ahead: Mapping[Target, Ahead]) -> list[Derivation]:
        cells = Derivation(self._cell_chain, inputs, [inputs[x] for x in self.reading.cells])
        return [*self.reading.derive_inputs(inputs, ahead), *[cells] * bool(cells.results)]

    def derive_solution(self, inputs: StepInputs, *solved: np.ndarray) -> list[Derivation]:
        own, of_options = {**inputs, **self._choices(inputs)}, []
        if self.step.taste_scale:
            of_options = self.derive_choice(inputs, Choice(own[VALUES], own[_INDICES], {}))
        else:
            own[VALUES] = solved[0]
        return [
            *of_options,
            *super().derive_solution(inputs, solved[0]),
            Derivation(self._slope_chain, own, solved[1:2]),
            Derivation(self._median_chain, inputs, solved[2:]),
        ]

    def _choices(self, inputs: StepInputs) -> dict[str, np.ndarray]:
        """Return the inputs from which the slopes are found."""
        if not self.step.actions:
            return {VALUES: self.solver.values(inputs)}
        shape = *self.step.shape, *(axis.size for axis in self.step.smoothed_actions)
        best, index = (x.reshape(shape) for x in self.solver.on_grid(self.step, inputs)[:2])
        return {VALUES: best, _INDICES: index, CHOICES: index.astype(np.int64).clip(min=0)}

    def solve_with_choice(self, inputs: StepInputs) -> NoReturn:
        raise SolverError(f"Policy iteration cannot pass slopes through {self.step.name!r}.")


def _moved(step: Step, variable: str) -> dict[Target, Axis] | None:
    """Return the state that `variable` moves in each target, or None if it does more than that."""
    if variable in step.upstream(step.chances):
        return None
    moved: dict[Target, Axis] = {}
    for target in step.targets:
        axes = [a for a in target.states if variable in step.upstream([target.laws[a.name]])]
        if len(axes) > 1 or any(axis.is_discrete or axis.size < 2 for axis in axes):
            return None
        moved.update((target, axis) for axis in axes)
    return moved


def _typical(exponents: Iterable[np.ndarray]) -> np.ndarray:
    known = np.concatenate([[], *(x[np.isfinite(x)] for x in exponents)])
    return np.asarray(np.median(known) if known.size else np.nan)


def _median(median: Any, **exponents: Any) -> tuple[Any]:
    """Return a known median as a formula: the mean of the nearest entries on either side."""
    known = jnp.concatenate([jnp.ravel(x) for x in exponents.values()] or [median[None]])
    below, above = (
        jnp.where(known <= median, known, -np.inf),
        jnp.where(known >= median, known, np.inf),
    )
    return ((below.max() + above.min()) / 2,)


def _entry(table: str, axes: tuple[Axis, ...]) -> Function:
    """Return the definition of an input's entry at a grid state."""

    def entry(table: Any, **given: Any) -> Any:
        index = [given[f"x{k}"] for k in range(len(axes))]
        for k, axis in enumerate(axes):
            if not axis.is_discrete:
                position = coordinate(jnp, axis.spacing, given[f"nodes{k}"], index[k])
                index[k] = jnp.rint(position).astype(int)
        return table[tuple(index)]

    args = {f"x{k}": axis.name for k, axis in enumerate(axes)}
    args |= {f"nodes{k}": axis.points for k, axis in enumerate(axes) if axis.points}
    return Function("the solution", entry, {"table": table, **args})
