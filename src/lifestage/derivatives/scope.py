"""The symbols of a Step in JAX, at given states and actions.

Points lie in a *frame* of some dimensions. An array has the size 1 along those that it does not
depend on, so each function runs on its own axes only. New dimensions go in front.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial, reduce
from itertools import product
from math import prod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from lifestage.derivatives.arithmetic import total
from lifestage.problem import CONTINUATION, Axis, Function, LotteryRule, Mean, Shock, Step, Target
from lifestage.problem.calling import call
from lifestage.solvers.derived import passed_on
from lifestage.spaces import interpolation

# Wider than the back ends' own tolerance, so that rounding cannot unsnap what they snapped.
_SNAP = 10 * interpolation.SNAP_TOLERANCE


class Cell(NamedTuple):
    """The node below a value, and the weight on the next one; None if there can be none."""

    lower: Any
    share: Any = None

    def corners(self) -> list[tuple[Any, Any]]:
        """Return each node with its weight, which is None for 1."""
        if self.share is None:
            return [(self.lower, None)]
        return [(self.lower, 1 - self.share), (self.lower + 1, self.share)]


class TracedScope:
    """The symbols of a Step on a frame, computed on demand.

    Attributes:
        rank: The number of the frame's dimensions.
        points: The states, actions and draws.
        places: For those that lie on a grid, the input that holds its nodes, and their positions.
    """

    def __init__(self, step: Step, inputs: Mapping[str, Any], rank: int) -> None:
        self.step, self.inputs, self.rank = step, inputs, rank
        self.points: dict[str, Any] = {}
        self.places: dict[str, tuple[str | None, Any]] = {}
        self._known: dict[str, Any] = {}

    @classmethod
    def on_grid(cls, step: Step, inputs: Mapping[str, Any], axes: Sequence[Axis]) -> "TracedScope":
        """Return the scope with a dimension for each axis. A joint shock has one."""
        dimensions = list(dict.fromkeys(axis.dimension for axis in axes))
        scope = cls(step, inputs, len(dimensions))
        for axis in axes:
            scope.place(axis, scope.along(dimensions.index(axis.dimension), axis.size))
        return scope

    def __getitem__(self, symbol: str) -> Any:
        """Return `symbol`, with the frame's dimensions first."""
        if symbol in self.points:
            return self.points[symbol]
        if symbol not in self._known:
            if symbol == CONTINUATION:
                self._known[symbol] = self._continuation()
            elif symbol in self.step.functions:
                self._known[symbol] = self.apply(self.step.functions[symbol])
            else:
                return jnp.asarray(self.inputs[symbol])[(None,) * self.rank]
        return self._known[symbol]

    def along(self, dimension: int, size: int) -> Any:
        """Return the positions along one dimension of the frame."""
        return jnp.arange(size).reshape([size if k == dimension else 1 for k in range(self.rank)])

    def place(self, axis: Axis, position: Any, symbol: str | None = None) -> None:
        """Put a variable at positions on its axis."""
        value = position.astype(int) if axis.is_discrete else take(self.nodes(axis), position)
        self.points[symbol or axis.name] = value
        self.places[symbol or axis.name] = axis.points, position

    def place_all(self, axes: Sequence[Axis], index: Any) -> None:
        """Put variables at a row-major index."""
        for axis in reversed(axes):
            size = jnp.asarray(axis.size, index.dtype)
            self.place(axis, jax.lax.rem(index, size))
            index = jax.lax.div(index, size)

    def nodes(self, axis: Axis) -> Any:
        """Return the nodes of a continuous axis."""
        return jnp.asarray(axis.nodes(self.inputs))

    def widened(
        self, count: int = 0, step: Step | None = None, points: Mapping[Any, Any] | None = None
    ) -> "TracedScope":
        """Return a scope with `count` more dimensions, and maybe another Step or other points.

        A point that is None is left out.
        """
        scope, points = self._blank(step or self.step, self.rank + count), dict(points or {})
        grow = partial(jax.tree.map, lambda x: x[(None,) * count] if count else x)
        scope.points = {x: y for x, y in (grow(self.points) | points).items() if y is not None}
        scope.places = {x: (n, grow(k)) for x, (n, k) in self.places.items() if x not in points}
        scope._known = {} if step or points else grow(self._known)
        return scope

    def apply(self, function: Function, **varying: Any) -> Any:
        """Call a function with its arguments, and with further ones that lie on the frame."""
        return self._mapped(partial(call, function), function, varying)

    def locate(self, axis: Axis, symbol: str) -> Cell:
        """Return where a symbol lies on an axis. On a node, the slope is that of one side."""
        if axis.is_discrete or axis.size == 1:
            return Cell(jnp.clip(self[symbol].astype(int), 0, axis.size - 1))
        origin = symbol if symbol in self.points else passed_on(self.step, symbol)
        points, position = self.places.get(origin, ("", None))
        if points == axis.points:
            return Cell(position)
        moving = self._coordinate(axis, self[symbol].astype(float))
        fixed = jax.lax.stop_gradient(moving)
        snapped = jnp.where(jnp.abs(fixed - jnp.rint(fixed)) <= _SNAP, jnp.rint(fixed), fixed)
        lower, share = interpolation.bracket(jnp, snapped, axis.size)
        return Cell(lower.astype(int), share + (moving - fixed))

    def weights(self, shock: Shock) -> Any:
        """Return the chance of each outcome, along a first axis."""
        if shock.given is None:
            weights = self[shock.weights]
        else:
            matrix = jnp.asarray(self.inputs[shock.weights])
            rows = self.locate(shock.row_axis, shock.given).corners()
            weights = sum(matrix[k] if w is None else w[..., None] * matrix[k] for k, w in rows)
        weights = jnp.moveaxis(weights, -1, 0)
        return weights / total(weights)

    def outcomes(self, shocks: Sequence[Shock]) -> tuple["TracedScope", Any]:
        """Return the scope with a first dimension for each shock, and the outcomes' chances."""
        marginals = [self.weights(shock) for shock in shocks]
        scope = self.widened(len(shocks))
        chance = jnp.ones([1] * scope.rank)
        for k, (shock, weights) in enumerate(zip(shocks, marginals, strict=True)):
            scope.place(shock.axis, scope.along(k, shock.axis.size), shock.draw)
            chance *= jnp.expand_dims(weights, [d for d in range(len(shocks)) if d != k])
        return scope, chance

    def _blank(self, step: Step, rank: int) -> "TracedScope":
        return TracedScope(step, self.inputs, rank)

    def _coordinate(self, axis: Axis, value: Any) -> Any:
        return interpolation.coordinate(jnp, axis.spacing, self.nodes(axis), value)

    def _mapped(self, func: Callable[..., Any], function: Function, varying: Any) -> Any:
        fixed = {}
        for keyword, symbol in function.args.items():
            if symbol in self.points or symbol in self.step.functions or symbol == CONTINUATION:
                varying[keyword] = self[symbol]
            else:
                fixed[keyword] = jax.tree.map(jnp.asarray, self.inputs[symbol])
        leaves, tree = jax.tree.flatten(varying)

        def mapped(*leaves: Any) -> Any:
            return func(fixed | jax.tree.unflatten(tree, leaves))

        idle = [[k for k in range(self.rank) if leaf.shape[k] == 1] for leaf in leaves]
        unused = [k for k in range(self.rank) if all(k in each for each in idle)]
        for k in reversed(range(self.rank)):
            if k not in unused:
                mapped = jax.vmap(mapped, tuple(None if k in each else 0 for each in idle))
        result = mapped(*map(jnp.squeeze, leaves, idle))
        return jax.tree.map(lambda x: jnp.expand_dims(x, unused), result)

    def _continuation(self) -> Any:
        rule = self.step.certainty_equivalent
        if isinstance(rule, LotteryRule):
            weights, values = zip(*map(self._listed, self._branches()), strict=True)
            return self.apply(rule.aggregate, weights=_joined(weights), values=_joined(values))
        mean = jnp.zeros([1] * self.rank)
        for scope, chance, weights, values in self._branches():
            if isinstance(rule, Mean):
                values = scope.apply(rule.transform, value=values)
            if scope.rank > self.rank:
                values = weigh(weights, values)
            for _ in range(scope.rank - self.rank):
                values = total(values)
            mean += weigh(chance, values)
        return self.apply(rule.inverse, value=mean) if isinstance(rule, Mean) else mean

    def _branches(self) -> Iterator[tuple["TracedScope", Any, Any, Any]]:
        """Yield each target's outcomes, its probability, and their chances and values."""
        for target in self.step.targets:
            table, reads = self._expected(target)
            late = {read.law for read in reads.values()}
            scope, weights = self.outcomes([x for x in target.shocks if x.draw not in late])
            chance = None if target.probability is None else self[target.probability]
            yield scope, chance, weights, scope._read(target, table, reads)

    def _listed(self, branch: tuple["TracedScope", Any, Any, Any]) -> list[Any]:
        """Return the weights and values of a branch, with the outcomes along a last axis."""
        scope, chance, weights, values = branch
        both = jnp.broadcast_arrays(weigh(chance, weights), values)
        frame = both[0].shape[scope.rank - self.rank :]
        return [jnp.moveaxis(x.reshape(-1, *frame), 0, -1) for x in both]

    def _expected(self, target: Target) -> tuple[Any, dict[str, "_Summed"]]:
        """Take expectations first: sum the target's values over each draw that only they read."""
        if target.reader is not None:
            return None, {}
        table, summed = jnp.asarray(self.inputs[target.values]), {}
        shocks = [] if self.step.certainty_equivalent is not None else target.shocks
        # Shocks without a row go first, since they leave a smaller table.
        for shock in sorted(shocks, key=lambda shock: shock.given is not None):
            axes = [
                x for x in target.states if shock.draw in self.step.upstream([target.laws[x.name]])
            ]
            if len(axes) != 1 or target.laws[axes[0].name] != shock.draw:
                continue
            if (axes[0].points, axes[0].size) != (shock.axis.points, shock.axis.size):
                continue
            if (found := self._matrix(shock)) is not None:
                matrix, row = found
                k = target.states.index(axes[0])
                matrix = matrix / matrix.sum(axis=1, keepdims=True)
                matrix = matrix.reshape(*matrix.shape, *[1] * (table.ndim - k - 1))
                table = weigh(matrix, jnp.expand_dims(table, k)).sum(axis=k + 1)
                summed[axes[0].name] = _Summed(shock.draw, row)
        return table, summed

    def _matrix(self, shock: Shock) -> tuple[Any, Cell] | None:
        """Return a shock's weights as rows, and which row applies, if they make a small matrix."""
        if shock.given is not None:
            return jnp.asarray(self.inputs[shock.weights]), self.locate(shock.row_axis, shock.given)
        read = [x for x in self.step.upstream([shock.weights]) if x in self.points]
        axes = [x for x in self.step.observed if x.is_discrete and [x.name] == read]
        if read and not axes:
            return None
        matrix = TracedScope.on_grid(self.step, self.inputs, axes)[shock.weights]
        return matrix.reshape(-1, shock.axis.size), Cell(self[read[0]] if read else 0)

    def _read(self, target: Target, table: Any, summed: Mapping[str, "_Summed"]) -> Any:
        """Return the target's value at the next states, weighing each corner of their cell."""
        cells = [
            summed[x.name].row if x.name in summed else self.locate(x, target.laws[x.name])
            for x in target.states
        ]
        zero, share = jnp.zeros([1] * self.rank, int), None
        if reader := target.reader:
            for state in (*reader.others, reader.state):
                k = [axis.name for axis in target.states].index(state)
                cells[k], share = Cell(cells[k].lower), cells[k].share
        terms = []
        for corner in product(*(cell.corners() for cell in cells)):
            index = tuple(zero + position for position, _ in corner)
            if reader:
                value = self.apply(
                    reader.function, index=index, share=zero * 0.0 if share is None else share
                )
            else:
                strides = (prod(table.shape[k + 1 :]) for k in range(table.ndim))
                value = take(table.ravel(), sum(map(jnp.multiply, index, strides), zero))
            weights = [weight for _, weight in corner if weight is not None]
            terms.append(weigh(reduce(jnp.multiply, weights) if weights else None, value))
        return reduce(jnp.add, terms)


class _Summed(NamedTuple):
    """An axis of a target that has been summed over `law`, and that now holds rows."""

    law: str
    row: Cell


def take(vector: Any, positions: Any) -> Any:
    """Return the entries at positions that are known to be valid."""
    return vector.at[positions].get(mode="promise_in_bounds", wrap_negative_indices=False)


def weigh(weight: Any, value: Any) -> Any:
    """Return `interpolation.weigh`, with a slope in the weight at zero too. None weighs by 1."""
    if weight is None:
        return value
    otherwise = jax.lax.stop_gradient(jnp.where(weight == 0, 0.0, value))
    return jnp.where(jnp.isfinite(value), weight * value, otherwise)


def _joined(lists: Sequence[Any]) -> Any:
    frame = jnp.broadcast_shapes(*(x.shape[:-1] for x in lists))
    return jnp.concatenate([jnp.broadcast_to(x, (*frame, x.shape[-1])) for x in lists], axis=-1)
