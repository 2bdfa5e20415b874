"""The endogenous grid method as a formula.

The record says on which segment or corner each choice lies, and what is consumed at the nodes of
savings beside it. Those consumptions move by the Euler equation, and the rest is the method's own
interpolation. So the derivatives are those of the very numbers that it gives.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from lifestage.derivatives.scope import TracedScope, take, weigh
from lifestage.derivatives.search import INDEX, Options, Record, TracedSearch, TracedValues
from lifestage.kernels import Choice, Points
from lifestage.kernels.reference import crossed
from lifestage.problem import Inputs, Step, StepInputs, grid_shape
from lifestage.solvers.choices import over_options
from lifestage.solvers.endogenous import (
    chains,
    continuation,
    envelope,
    envelope_condition,
    reading,
    roles,
)
from lifestage.solvers.endogenous.cells import cell_table, cells_of
from lifestage.solvers.endogenous.method import EndogenousGrid
from lifestage.solvers.endogenous.utility import SHAPE, TYPICAL, exponent_of, safe_exponent
from lifestage.solvers.engine import Engine
from lifestage.solvers.interface import Marginal

# The tables of the method that the record holds.
_FIELDS = (chains.NODE, chains.AT_NODE, chains.AT_NEIGHBOUR, chains.EATEN)
_MARGINALS = "<marginals>"

# For each target: its Step if its value is only a formula, or else the state of its marginal.
Ahead = tuple[Step | str | None, ...]


def endogenous_method(step: Step, engine: Engine, ahead: Ahead) -> TracedSearch:
    """Return the formula of a Step whose solver gives a marginal."""
    is_own = isinstance(engine.solver(step).endogenous, EndogenousGrid)
    return (_Endogenous if is_own else _Passing)(step, engine, ahead)


def ahead_of(engine: Engine, step: Step, period: int) -> Ahead:
    """Return where each target's marginal comes from."""
    found: list[Step | str | None] = []
    for target in step.targets:
        then = engine.problem.periods[engine.problem.arrival(period, target)][target.name].solve
        if (method := engine.solver(then).endogenous) is not None:
            found.append(method.state)
        else:
            found.append(None if then.actions or then.targets or then.integrals else then)
    return tuple(found)


class _Reader(TracedSearch):
    """A method that reads its targets' slopes, and leaves its own."""

    def __init__(self, step: Step, engine: Engine, ahead: Ahead) -> None:
        super().__init__(step, engine)
        method: Any = engine.solver(step).endogenous
        self.method = method
        self.state, self._ahead = method.state, ahead
        self._along = [axis.name for axis in step.states].index(self.state)

    def inputs(self, inputs: Inputs, period: int) -> StepInputs:
        own = dict(super().inputs(inputs, period))
        for target, then in zip(self.step.targets, self._ahead, strict=True):
            if isinstance(then, Step):
                later = self.engine.problem.arrival(period, target)
                own[f"<inputs of {target.values}>"] = dict(inputs[later][target.name])
        return own

    def given(self, inputs: StepInputs, ahead: Sequence[TracedValues]) -> StepInputs:
        given, marginals = dict(super().given(inputs, ahead)), []
        for target, then, (values, *marginal) in zip(
            self.step.targets, self._ahead, ahead, strict=True
        ):
            if (axis := self.method.reading.moved.get(target)) is None:
                continue
            if isinstance(then, Step):
                marginal = _differentiated(then, given[f"<inputs of {target.values}>"], axis.name)
            elif then != axis.name:
                marginal = []
            marginals.append(marginal)
            if target.reader is None:
                slopes = Marginal(axis.name, *marginal) if marginal else None
                nodes, along = jnp.asarray(axis.nodes(given)), target.states.index(axis)
                cells = cell_table(jnp.asarray(values), slopes, nodes, along)
                given.update(zip(cells_of(target, axis), cells, strict=True))
        return given | {_MARGINALS: marginals}

    def solved_shapes(self) -> TracedValues:
        shape = self.step.shape
        rows = (*shape[: self._along], 1, *shape[self._along + 1 :])
        return tuple(jax.ShapeDtypeStruct(each, float) for each in (shape, shape, rows))

    def _solved(self, *arrays: Any) -> TracedValues:
        pairs = zip(arrays, self.solved_shapes(), strict=True)
        return tuple(jnp.broadcast_to(array, like.shape) for array, like in pairs)


class _Passing(_Reader):
    """A choice among nodes, or a mere expectation, that passes slopes back."""

    def __init__(self, step: Step, engine: Engine, ahead: Ahead) -> None:
        super().__init__(step, engine, ahead)
        self.inner = self.method.levels.step

    def solve(self, given: StepInputs) -> tuple[np.ndarray, Any, Record]:
        return *self.engine.solve(self.step, given), super().solve(given)[2]

    def values(self, given: StepInputs, record: Record, known: Any) -> TracedValues:
        [values] = super().values(given, record, known)
        index = jnp.broadcast_to(jnp.maximum(record[INDEX][0], 0), values.shape).astype(int)
        own = {**given, envelope_condition.VALUES: values, envelope_condition.CHOICES: index}
        slopes = TracedScope.on_grid(self.method.slopes.step, own, self.step.states)[
            envelope_condition.SLOPE
        ]
        known = [marginal[1].ravel() for marginal in given[_MARGINALS] if marginal]
        return self._solved(values, slopes, jnp.nanmedian(jnp.concatenate([*known, _NAN])))


class _Endogenous(_Reader):
    """EGM, DCEGM and NEGM."""

    def __init__(self, step: Step, engine: Engine, ahead: Ahead) -> None:
        super().__init__(step, engine, ahead)
        self._roles: roles.Roles = self.method.roles
        self.inner = self._roles.step
        # Under NEGM, the outer action takes the place of another on the derived Step.
        outer = [axis.name for axis in step.actions if axis not in self.inner.actions]
        self.continuous = (self._roles.action.name, *outer)
        self.smooth = self.continuous[:1]
        self.extra = {
            str(axis.points): np.arange(axis.size, dtype=float)
            for axis in self.inner.actions
            if axis not in step.actions
        }

    def record_shapes(self, count: int | None = None) -> Record:
        each = super().record_shapes(count)[INDEX]
        scalar, floats = (jax.ShapeDtypeStruct(shape, float) for shape in ((), each.shape))
        return {INDEX: each, roles.SIGN: scalar, **dict.fromkeys(_FIELDS, floats)}

    def solve(self, given: StepInputs) -> tuple[np.ndarray, Any, Record]:
        states, count = crossed({}, 1, self.step.observed, given)
        record = self._recorded(given, states, count, grid_shape(self.step.observed))
        return *self.engine.solve(self.step, given), record

    def choose(self, given: StepInputs, points: Points, count: int) -> tuple[Choice, Record]:
        choice = self.method.choose(given, points, count)
        return choice, self._recorded(given, points, count, (count,))

    def values(self, given: StepInputs, record: Record, known: Any) -> TracedValues:
        given = {**given, roles.SIGN: record[roles.SIGN]}
        scope, values, slopes = self._split(
            TracedScope.on_grid(self.inner, given, self.step.observed), record
        )
        level = self.smoothed(given, values)
        if self.step.taste_scale is not None:
            chances = jnp.exp((values - level) / given[self.step.taste_scale])
            slopes = weigh(jnp.where(values > -jnp.inf, chances, 0.0), slopes)
        slopes = self.mean(given, (slopes * scope[roles.YIELD]).sum(axis=0))
        return self._solved(self.mean(given, level), slopes, self._exponents(given))

    def options(
        self, states: TracedScope, record: Record, *, with_actions: bool = False
    ) -> Options:
        states.inputs = {**states.inputs, roles.SIGN: record[roles.SIGN]}
        scope, values, _ = self._split(states, record)
        return Options(values, {name: scope[name] for name in self.continuous})

    def _recorded(self, given: StepInputs, points: Points, count: int, shape: Any) -> Record:
        tables = chains.VALUE, chains.ACTION, chains.FEASIBLE, *_FIELDS
        found = self.method.at_points(tables, given, points, count)
        each = self.method.each_option(*found[:3])
        fields = {x: y.reshape(each.values.shape) for x, y in zip(_FIELDS, found[3:], strict=True)}
        best = over_options(self.inner, each._replace(continuous=fields))
        return self._record(best, shape) | {roles.SIGN: np.float64(self.method.sign(given))}

    def _split(self, states: TracedScope, record: Record) -> tuple[TracedScope, Any, Any]:
        """Return the scope of the best actions, their values, and marginal utility there."""
        scope, action = self.at_choice(states, record), self._roles.action.name
        scope = scope.widened(points={action: None})
        rows = scope.widened(0, self.method.utility, {self.state: None})
        total, savings = scope[roles.RESOURCES], self._savings(scope.inputs)

        # Each of these pairs has the node of the choice, then its neighbour.
        node = jnp.clip(record[chains.NODE], 0, len(savings) - 1).astype(int)
        is_last = node == len(savings) - 1
        saved = take(savings, jnp.stack([node, envelope.neighbour(node, len(savings))]))
        order = jnp.arange(2).reshape(-1, *[1] * saved.ndim)
        points = {reading.ORDER: order, continuation.SAVINGS: saved[None]}
        table = rows.widened(2, self.method.continuation.step, points)[continuation.RESULT]
        w, slope = jnp.broadcast_to(table, (2, *saved.shape))
        c = jnp.stack([record[chains.AT_NODE], record[chains.AT_NEIGHBOUR]])
        u, first, second = _utility(rows, 1, c)
        gap = slope - first
        shift = (gap - stop_gradient(gap)) / stop_gradient(second)
        shift = jnp.where((c > 0) & jnp.isfinite(shift), shift, 0.0)
        c, u = c + shift, u + jnp.where(jnp.isfinite(first), stop_gradient(first) * shift, 0.0)

        here, other = (envelope.Node(*(x[k] for x in (saved, w, slope, c, u))) for k in (0, 1))
        is_flat = is_last & (record[chains.EATEN] == record[chains.AT_NODE])
        course = jnp.where(is_flat, envelope.TAKES_ALL, envelope.RISES)
        course = jnp.where(jnp.isnan(record[chains.AT_NODE]), envelope.STAYS, course)
        found = envelope.split(
            total, here, other, course, is_last, lambda x: _utility(rows, 0, x)[:2]
        )
        values, eaten, marginal, _ = found

        low, high = scope[roles.LOW], scope[roles.HIGH]
        chosen = jnp.where(record[roles.SIGN] > 0, low + eaten, high - eaten)
        values = jnp.where(record[INDEX] < 0, -jnp.inf, values)
        return scope.widened(points={action: chosen}), values, marginal

    def _extent(self, given: StepInputs) -> tuple[Any, Any, Any]:
        axes = (self._roles.source, *self._roles.rows, *self._roles.options)
        scope = TracedScope.on_grid(self.inner, given, axes)
        tables = (
            jnp.broadcast_to(scope[x], grid_shape(axes)) for x in (roles.RESOURCES, roles.LOW)
        )
        return self.method.savings.extent(0, *tables)

    def _savings(self, given: StepInputs) -> Any:
        grids = (
            jnp.asarray(axis.nodes(given)) for axis in (self._roles.source, self._roles.action)
        )
        nodes = np.arange(self.method.savings.size)
        return self.method.savings.amount(nodes, *self._extent(given)[:2], *grids)

    def _exponents(self, given: StepInputs) -> Any:
        """Return the exponent of utility for each row's first option."""
        given = {**given, TYPICAL: self._extent(given)[2]}
        rows = TracedScope.on_grid(self.method.utility, given, self.step.states)
        rows = rows.widened(points={self.state: None})
        for axis in (*self.step.integrated, *self._roles.options):
            rows.place(axis, jnp.zeros([1] * rows.rank, int))
        return safe_exponent(rows[SHAPE[2]])


_NAN = np.full(1, np.nan)


def _utility(rows: TracedScope, count: int, consumption: Any) -> list[Any]:
    """Return utility and its first two derivatives."""
    scope = rows.widened(count, points={roles.CONSUMPTION: consumption})
    return [scope[symbol] for symbol in roles.UTILITY]


def _differentiated(step: Step, inputs: StepInputs, state: str) -> list[Any]:
    scope = TracedScope.on_grid(reading.with_derivatives(step, state), inputs, step.states)
    tables = [jnp.broadcast_to(scope[x], step.shape) for x in reading.DERIVATIVES[1:]]
    along = [axis.name for axis in step.states].index(state)
    middle: Any = (x.take(np.array([step.shape[along] // 2]), along) for x in tables)
    return [tables[0], exponent_of(*middle)]
