"""The plain formula, with no rewrite: every state, action, target and outcome in turn.

This is the oracle for the other back ends. It calls the model's own functions and shares
nothing with the planner.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from math import prod
from typing import Any, NamedTuple

import jax
import numpy as np

from lifestage.kernels.as_written import jit_as_written
from lifestage.kernels.devices import on_host
from lifestage.kernels.interface import NO_ACTION, Choice, Points, Program
from lifestage.problem import (
    CONTINUATION,
    SUBJECT,
    Axis,
    Chain,
    Check,
    Function,
    Integral,
    Loop,
    LotteryRule,
    Mean,
    Shock,
    Step,
    StepInputs,
    Substitution,
    Target,
    grid_positions,
    grid_shape,
    position_in,
)
from lifestage.problem.bracket import bracket_around, narrowed
from lifestage.problem.calling import call
from lifestage.spaces.interpolation import bracket, coordinate, mix, weigh

_POINTS_PER_CALL = 2048
_POINTS_IN_MEMORY = 2**17


class ReferenceBackend:
    """Evaluates model functions point by point, and everything else in NumPy."""

    def __init__(self) -> None:
        self._mapped: dict[tuple[int, tuple[str, ...]], tuple[Function, Callable[..., Any]]] = {}

    def kernels(self, step: Step) -> "ReferenceKernels":
        """Return the kernels of `step`."""
        return ReferenceKernels(step, self)

    def program(self, chain: Chain) -> Program:
        """Return what fills each table of a chain in full, and gives the results."""

        def run(inputs: StepInputs, points: Points, count: int) -> list[np.ndarray]:
            known = dict(inputs)
            for link in chain.links:
                given = {**points, SUBJECT: np.arange(count)} if link.per_subject else {}
                free = [axis for axis in link.step.states if axis.name not in given]
                shape = (*[count] * link.per_subject, *grid_shape(free))
                places = [Axis(position_in(axis), axis.size, joint=axis.dimension) for axis in free]
                rows = crossed(given, count if link.per_subject else 1, [*free, *places], known)
                scope = Scope(self.kernels(link.step), known, *rows)
                if link.kind == "scattered":
                    known |= {x: _scattered(link.shape, scope[y]) for x, y in link.tables.items()}
                    continue
                tables = {name: scope[x].reshape(shape) for name, x in link.tables.items()}
                if link.kind == "running":
                    tables = {name: np.maximum.accumulate(x, -1) for name, x in tables.items()}
                known |= tables
            return [known[name] for name in chain.results]

        return run

    def map(
        self, function: Function, fixed: dict[str, Any], varying: dict[str, Any], count: int
    ) -> Any:
        """Call `function` at each of `count` points, in pieces of one size to compile once."""
        key = (id(function.func), tuple(varying))
        pieces = []
        with on_host():  # A GPU would fuse multiply-adds.
            if key not in self._mapped:
                mapped = jax.vmap(
                    lambda fixed, varying: call(function, fixed | varying),
                    in_axes=(None, 0),
                    axis_size=_POINTS_PER_CALL,
                )
                self._mapped[key] = function, jit_as_written(mapped, optimise=False)
            for start in range(0, count, _POINTS_PER_CALL):
                rows = np.arange(start, start + _POINTS_PER_CALL).clip(max=count - 1)
                piece = jax.tree.map(lambda column, rows=rows: column[rows], varying)
                pieces.append(self._mapped[key][1](fixed, piece))
        return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *pieces)


class ReferenceKernels:
    """The operations on one Step."""

    def __init__(self, step: Step, backend: ReferenceBackend) -> None:
        self.step = step
        self.backend = backend

    def values(self, inputs: StepInputs) -> np.ndarray:
        """Return V on the grid of states."""
        step = self.step
        states = mesh(step.states, inputs)
        return mean_value(step, self.choose, inputs, states, prod(step.shape)).reshape(step.shape)

    def choose(self, inputs: StepInputs, states: Points, count: int) -> Choice:
        """Maximise Q over the action grid, and then between its points if the Step says so."""
        start = self._search_grid(inputs, states, count)
        if not self.step.refined_actions:
            return start
        points, _ = crossed(states, count, self.step.options, inputs)
        best = self._refine(inputs, points, start.values.ravel(), start.actions.ravel())
        values, *actions = (column.reshape(count, -1) for column in best)
        names = (axis.name for axis in self.step.refined_actions)
        return Choice(values, start.actions, dict(zip(names, actions, strict=True)))

    def _refine(
        self, inputs: StepInputs, points: Points, values: np.ndarray, index: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """Return the maximum near each point's best grid actions, then the actions there."""
        step, positions = self.step, grid_positions(self.step.actions, index.clip(min=0))
        assert step.refinement is not None
        (axis, *later), nodes = step.refined_actions, step.refined_actions[0].nodes(inputs)
        limits = tuple(x for x in step.constraints if x not in step.refinement.only_on_grid)
        inner = self.backend.kernels(replace(step, actions=tuple(later), constraints=limits))
        best = values, *(x.nodes(inputs)[positions[x.name]] for x in step.refined_actions)
        bracket = bracket_around(best, positions[axis.name], nodes)
        with np.errstate(invalid="ignore"):
            while (is_open := bracket.is_open(narrows=step.refinement.narrows)).any():
                q, _, rest = inner.choose(inputs, {**points, axis.name: bracket.trial}, len(index))
                found = q[:, 0], bracket.trial, *(column[:, 0] for column in rest.values())
                following = narrowed(bracket, found, nodes)
                bracket = jax.tree.map(partial(np.where, is_open), following, bracket)
        return bracket.best

    def _search_grid(self, inputs: StepInputs, states: Points, count: int) -> Choice:
        n_actions = prod(axis.size for axis in self.step.actions)
        n_options = prod(axis.size for axis in self.step.options)
        block = max(1, _POINTS_IN_MEMORY // n_actions)
        values, actions = [], []
        for start in range(0, count, block):
            size = min(block, count - start)
            part = {name: column[start : start + size] for name, column in states.items()}
            scope = self.all_actions(inputs, part, size)
            feasible = scope.feasible().reshape(size, n_options, -1)
            q = np.where(feasible, scope[self.step.objective].reshape(feasible.shape), -np.inf)
            best = q.max(axis=2)
            first = (feasible & ~(q < best[..., None])).argmax(axis=2)
            first += np.arange(n_options) * q.shape[2]
            values.append(best)
            actions.append(np.where(feasible.any(axis=2), first, NO_ACTION))
        return Choice(np.concatenate(values), np.concatenate(actions), {})

    def choose_on_grid(self, inputs: StepInputs) -> Choice:
        """Maximise Q at every grid point."""
        return self.choose(inputs, *crossed({}, 1, self.step.observed, inputs))

    def evaluate(
        self, symbols: Sequence[str], inputs: StepInputs, points: Points, count: int
    ) -> dict[str, np.ndarray]:
        """Return each symbol at each point."""
        scope = Scope(self, inputs, points, count)
        return {symbol: scope[symbol] for symbol in symbols}

    def tabulate(
        self, symbols: Sequence[str], inputs: StepInputs, points: Points, count: int
    ) -> list[np.ndarray]:
        """Return each symbol on the grid of the states that are not given."""
        free = [axis for axis in self.step.states if axis.name not in points]
        shape = grid_shape(free)
        scope = Scope(self, inputs, *crossed(points, count if points else 1, free, inputs))
        return [scope[symbol].reshape([count, *shape] if points else shape) for symbol in symbols]

    def violations(self, inputs: StepInputs) -> list[tuple[Check, dict[str, int]]]:
        """Return each failed check, with its first failing grid point."""
        failed = []
        for check in self.step.checks:
            axes = self.step.variables_read(check.holds)
            holds = Scope(self, inputs, mesh(axes, inputs), prod(grid_shape(axes)))[check.holds]
            if not holds.all():
                failed.append((check, grid_positions(axes, holds.argmin())))
        return failed

    def all_actions(self, inputs: StepInputs, states: Points, count: int) -> "Scope":
        """Return the scope of every pair of a state and a grid action, actions running fastest.

        Integrated shocks that are not given run over their nodes.
        """
        axes = [axis for axis in self.step.integrated if axis.name not in states]
        return Scope(self, inputs, *crossed(states, count, [*axes, *self.step.actions], inputs))


class Outcome(NamedTuple):
    """One branch of the lottery over targets and draws, at each point of a scope."""

    target: Target
    scope: "Scope"
    weight: np.ndarray
    value: np.ndarray


class Scope:
    """The symbols of a Step at a list of points, computed on demand."""

    def __init__(
        self, kernels: ReferenceKernels, inputs: StepInputs, points: Points, count: int
    ) -> None:
        self.kernels = kernels
        self.step = kernels.step
        self.inputs = inputs
        self._given = points
        self.known: dict[str, Any] = dict(points)
        self.count = count

    def __getitem__(self, symbol: str) -> Any:
        """Return `symbol` with the points along its first axis."""
        if symbol not in self.known:
            if symbol == CONTINUATION:
                with np.errstate(all="ignore"):
                    self.known[symbol] = self._continuation()
            elif isinstance(function := self.step.functions.get(symbol), Substitution):
                changes = {key: self[x] for key, x in function.args.items()}
                self.known[symbol] = self._with(changes)[function.symbol]
            elif isinstance(function, Loop):
                self.known[symbol] = self._loop(function)
            elif function is not None:
                self.known[symbol] = self._apply(function)
            else:
                value = self.inputs[symbol]
                return np.broadcast_to(value, (self.count, *np.shape(value)))
        return self.known[symbol]

    def feasible(self) -> np.ndarray:
        """Return where all constraints hold."""
        holds = np.ones(self.count, dtype=bool)
        for constraint in self.step.constraints:
            holds &= self[constraint] != 0
        return holds

    def outcomes(self) -> Iterator[Outcome]:
        """Yield every target with every joint outcome of its shocks."""
        for target in self.step.targets:
            draws = {shock.draw for shock in target.shocks}
            for symbol in self.step.upstream(target.laws.values()):
                if symbol in self.step.functions and draws.isdisjoint(self.step.upstream([symbol])):
                    self[symbol]  # Computed once, for all outcomes.
            chance = np.ones(self.count) if target.probability is None else self[target.probability]
            marginals = [self._weights(shock) for shock in target.shocks]
            for indices in product(*(range(shock.axis.size) for shock in target.shocks)):
                scope = Scope(self.kernels, self.inputs, self.known, self.count)
                weight = np.ones(self.count)
                for shock, marginal, k in zip(target.shocks, marginals, indices, strict=True):
                    scope.known[shock.draw] = np.full(self.count, shock.axis.nodes(self.inputs)[k])
                    weight = weight * marginal[:, k]
                weight = np.where(chance == 0, 0.0, chance * weight)
                value = scope._read(target)
                if target.scale is not None:
                    value = weigh(np, scope[target.scale], value)
                yield Outcome(target, scope, weight, value)

    def _with(self, changes: Points) -> "Scope":
        return Scope(self.kernels, self.inputs, {**self._given, **changes}, self.count)

    def _loop(self, loop: Loop) -> tuple[np.ndarray, ...]:
        now = {key: self[symbol] for key, symbol in loop.args.items()}
        while (goes_on := (scope := self._with(now))[loop.goes_on]).any():
            pairs = zip(now.items(), scope[loop.following], strict=True)
            now = {key: np.where(goes_on, new, old) for (key, old), new in pairs}
        return tuple(now.values())

    def _continuation(self) -> np.ndarray:
        rule = self.step.certainty_equivalent
        if isinstance(rule, LotteryRule):
            outcomes = list(self.outcomes())
            weights = np.stack([outcome.weight for outcome in outcomes], axis=1)
            values = np.stack([outcome.value for outcome in outcomes], axis=1)
            return self._apply(rule.aggregate, values=values, weights=weights)
        total = np.zeros(self.count)
        for _, _, weight, value in self.outcomes():
            term = self._apply(rule.transform, value=value) if isinstance(rule, Mean) else value
            total = total + weigh(np, weight, term)
        return self._apply(rule.inverse, value=total) if isinstance(rule, Mean) else total

    def _weights(self, shock: Shock) -> np.ndarray:
        if shock.given is None:
            weights = self[shock.weights]
        else:
            matrix = self.inputs[shock.weights]
            lower, upper, share = locate(shock.row_axis, self.inputs, self[shock.given])
            weights = mix(np, matrix[lower], matrix[upper], share[:, None])
        return weights / weights.sum(axis=1, keepdims=True)

    def _read(self, target: Target) -> np.ndarray:
        """Return the target's value at the next states, weighing each corner of their cell."""
        cells = [locate(axis, self.inputs, self[target.laws[axis.name]]) for axis in target.states]
        corners = [
            [(lower, 1 - share)] + ([(upper, share)] if share.any() else [])
            for lower, upper, share in cells
        ]
        if reader := target.reader:
            for state in (*reader.others, reader.state):
                along = [axis.name for axis in target.states].index(state)
                corners[along] = [(cells[along][0], np.ones(self.count))]
        total = np.zeros(self.count)
        for corner in product(*corners):
            weight = prod((weight for _, weight in corner), start=np.ones(self.count))
            index = tuple(position for position, _ in corner)
            if reader:
                value = self._apply(reader.function, index=index, share=cells[along][2])
            else:
                value = self.inputs[target.values][index]
            total = total + weigh(np, weight, value)
        return total

    def _apply(self, function: Function, **varying: Any) -> Any:
        fixed = {}
        for keyword, symbol in function.args.items():
            if symbol in self.known or symbol in self.step.functions or symbol == CONTINUATION:
                varying[keyword] = self[symbol]
            else:
                fixed[keyword] = self.inputs[symbol]
        return self.kernels.backend.map(function, fixed, varying, self.count)


def mesh(axes: Sequence[Axis], inputs: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """Return every combination of the axes' outcomes, in row-major order."""
    positions = grid_positions(axes, np.arange(prod(grid_shape(axes))))
    return {axis.name: axis.nodes(inputs)[positions[axis.name]] for axis in axes}


def crossed(
    points: Points, count: int, axes: Sequence[Axis], inputs: StepInputs
) -> tuple[Points, int]:
    """Return each point with each outcome of the axes, those running fastest, and their number."""
    size = prod(grid_shape(axes))
    pairs = {name: np.repeat(column, size) for name, column in points.items()}
    pairs |= {name: np.tile(column, count) for name, column in mesh(axes, inputs).items()}
    return pairs, count * size


def mean_value(
    step: Step,
    choose: Callable[[StepInputs, Points, int], Choice],
    inputs: StepInputs,
    states: Points,
    count: int,
) -> np.ndarray:
    """Return V at each state: the best Q, averaged over the integrated shocks that are not given.

    Under taste shocks, the log-sum over the discrete actions replaces their maximum.
    """
    unknown = [integral for integral in step.integrals if integral.axes[0].name not in states]
    axes = [axis for integral in unknown for axis in integral.axes]
    block, means = max(1, _POINTS_IN_MEMORY // prod(grid_shape(axes))), []
    for start in range(0, count, block):
        part = {name: column[start : start + block] for name, column in states.items()}
        best = choose(inputs, *crossed(part, min(block, count - start), axes, inputs)).values
        means.append(mean_of(step, inputs, best, unknown))
    return np.concatenate(means)


def mean_of(
    step: Step, inputs: StepInputs, best: np.ndarray, over: Sequence[Integral] | None = None
) -> np.ndarray:
    """Return V from the values of a `Choice` whose points run over integrated shocks fastest.

    Args:
        step: The Step.
        inputs: Its inputs.
        best: The values.
        over: Those shocks; by default all.
    """
    top = best.max(axis=1)
    with np.errstate(invalid="ignore"):
        if step.taste_scale is not None:
            nests = [_log_sum(best[:, x.options], inputs[x.scale]) for x in step.nests]
            alone = np.delete(best, [k for nest in step.nests for k in nest.options], axis=1)
            top = _log_sum(
                np.column_stack([alone, *nests]) if nests else best, inputs[step.taste_scale]
            )
        weights = integral_weights(step.integrals if over is None else over, inputs)
        if len(weights) == 1:
            return top
        return weigh(np, weights, top.reshape(-1, len(weights))).sum(axis=1)


def _log_sum(values: np.ndarray, scale: float) -> np.ndarray:
    top = values.max(axis=1)
    total = np.exp((values - top[:, None]) / scale).sum(axis=1)
    return np.where(np.isinf(top), top, top + scale * np.log(total))


def integral_weights(integrals: Sequence[Integral], inputs: StepInputs) -> np.ndarray:
    """Return the chance of each combination of the shocks' nodes, in row-major order."""
    weights = np.ones(1)
    for integral in integrals:
        weights = np.outer(weights, inputs[integral.weights]).ravel()
    return weights


def locate(
    axis: Axis, inputs: StepInputs, value: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the two nodes around `value` and the upper one's weight, NaN for a bad code."""
    if axis.is_discrete:
        valid = np.isin(value, np.arange(axis.size))
        code = np.where(valid, value, 0).astype(np.int64)
        return code, code, np.where(valid, 0.0, np.nan)
    position = coordinate(np, axis.spacing, axis.nodes(inputs), value.astype(np.float64))
    if axis.size == 1:
        return np.zeros(value.shape, np.int64), np.zeros(value.shape, np.int64), position
    below, share = bracket(np, position, axis.size)
    return below.astype(np.int64), below.astype(np.int64) + 1, share


def _scattered(shape: tuple[int, ...], terms: Sequence[Sequence[np.ndarray]]) -> np.ndarray:
    table = np.zeros(prod(shape))
    for *positions, amounts in terms:
        index = np.ravel_multi_index([x.astype(int) for x in positions], shape, mode="clip")
        table += np.bincount(np.broadcast_to(index, len(amounts)), amounts, len(table))
    return table.reshape(shape)
