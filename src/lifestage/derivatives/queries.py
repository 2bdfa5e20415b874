"""Values, policies and choice probabilities from choices that may be traced."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lifestage.derivatives.bridge import without_derivative
from lifestage.kernels import Choice
from lifestage.problem import Axis, Inputs, Step
from lifestage.solvers.choices import Logit
from lifestage.solvers.engine import Engine
from lifestage.spaces.arguments import namespace
from lifestage.spaces.interpolation import weigh

SMOOTH_SOLVERS = (
    "Give discrete actions taste shocks, and continuous ones a smooth solver: "
    "Continuous() or GridSearch(refine=True). Or use an optimiser that needs no derivatives."
)


class Rows:
    """Points of one regime or stage, each in a period of its own.

    Attributes:
        periods: The period of each point.
        points: Its states and integrated shocks.
        steps: The Step of each period that occurs.
    """

    def __init__(
        self,
        engine: Engine,
        inputs: Inputs,
        name: str,
        phase: str,
        periods: np.ndarray,
        points: Mapping[str, Any],
    ) -> None:
        self.engine, self._inputs, self.name, self.phase = engine, inputs, name, phase
        self.periods, self.points = periods, dict(points)
        self.steps: dict[int, Step] = {
            t: getattr(engine.problem.periods[t][name], phase)
            for t in np.flatnonzero(np.bincount(periods)).tolist()
        }

    def input(self, symbol: Any) -> Any:
        """Return an input at each point."""
        found = [self._inputs[t][self.name][symbol] for t in self.steps]
        if all(x is found[0] for x in found):
            return namespace(found).broadcast_to(found[0], (len(self.periods), *found[0].shape))
        return namespace(found).stack(found)[np.searchsorted(list(self.steps), self.periods)]

    def entries(self, symbol: Any, positions: Any) -> Any:
        """Return one entry of an input at each point."""
        found = jnp.stack([self._inputs[t][self.name][symbol] for t in self.steps])
        return found[np.searchsorted(list(self.steps), self.periods), positions]

    def cross(self, axes: tuple[Axis, ...]) -> None:
        """Repeat each point for each node of some axes that share a dimension."""
        size, count = axes[0].size, len(self.periods)
        columns = {
            x.name: np.tile(np.arange(size), count)
            if x.is_discrete
            else self.input(x.points).ravel()
            for x in axes
        }
        self.points = {name: x.repeat(size) for name, x in self.points.items()} | columns
        self.periods = self.periods.repeat(size)

    def integrate(self) -> Any:
        """Cross the points with each shock that they lack. Return the chances, by former point."""
        count, chances = len(self.periods), np.ones(len(self.periods))
        for step in self.steps.values():
            for integral in step.integrals:
                if integral.axes[0].name not in self.points:
                    chances = (chances[:, None] * self.input(integral.weights)).ravel()
                    self.cross(integral.axes)
        return chances.reshape(count, -1)


def stepped_actions(engine: Engine, step: Step) -> list[str]:
    """Return the actions that move in steps: neither taste shocks nor the solver smooth them."""
    axes, smooth = step.actions[len(step.smoothed_actions) :], engine.method(step).smooth
    return [axis.name for axis in axes if axis.size > 1 and axis.name not in smooth]


def mean_value(rows: Rows, choose: Callable[[Rows], Choice]) -> Any:
    """Return V at each point, averaged over the shocks that it lacks."""
    chances, step = rows.integrate(), next(iter(rows.steps.values()))
    values = choose(rows).values
    values = Logit.of(step, rows.input).log_sum(values)[0] if step.taste_scale else values[:, 0]
    values = values.reshape(chances.shape)
    finite = jnp.where(jnp.isinf(values), 0.0, values)
    return (chances * finite + jax.lax.stop_gradient(weigh(jnp, chances, values - finite))).sum(
        axis=1
    )


@jax.tree_util.register_pytree_node_class
class Policy(Mapping[str, Any]):
    """The best actions by name. One that has no derivative objects only if it is looked up."""

    def __init__(self, actions: Mapping[str, Callable[[], Any]]) -> None:
        self._actions = actions

    def __getitem__(self, name: str) -> Any:
        return self._actions[name]()

    def __iter__(self) -> Iterator[str]:
        return iter(self._actions)

    def __len__(self) -> int:
        return len(self._actions)

    def __repr__(self) -> str:
        return repr(dict(self))

    def tree_flatten(self) -> tuple[list[Any], tuple[str, ...]]:
        """Return all actions, and their names."""
        return list(self.values()), tuple(self)

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], actions: Any) -> "Policy":
        """Reverse `tree_flatten`."""
        return cls({name: lambda x=x: x for name, x in zip(names, actions, strict=True)})


def policy(rows: Rows, choice: Choice, shape: tuple[int, ...]) -> Policy:
    """Return the actions of the likeliest option; where none is feasible, the first on the grid."""
    first, (values, actions, continuous) = next(iter(rows.steps.values())), choice
    axes = first.actions
    if first.nests and values.shape[1] > 1:
        values = Logit.of(first, rows.input).as_plain(values)
    # Among options that are all worth minus infinity, a feasible one goes first.
    is_hopeless = values.max(axis=1) == -np.inf
    option = jnp.where(is_hopeless, (actions >= 0).argmax(axis=1), values.argmax(axis=1))
    each, is_undefined = np.arange(len(values)), jnp.isnan(values).any(axis=1)
    index = actions[each, option]
    methods = [rows.engine.method(step) for step in rows.steps.values()]

    def action(axis: Axis, position: Any) -> Any:
        if axis.is_discrete:
            found = jnp.where(is_undefined, -1, position).astype(jnp.int32)
        else:
            found = jnp.where(is_undefined, jnp.nan, rows.entries(axis.points, position))
        if axis.name in continuous:
            is_stuck = (index < 0) & ~is_undefined
            found = jnp.where(is_stuck, found, continuous[axis.name][each, option])
        if all(axis.name in method.smooth for method in methods):
            return found.reshape(shape)
        message = (
            f"The policy for {axis.name!r} in {rows.name!r} lies on a grid, so it is a step "
            f"function of the parameters, and has no useful derivative. {SMOOTH_SOLVERS}"
            + " With taste shocks, differentiate choice_probabilities()."
            * axis.is_discrete
        )
        return without_derivative(found.reshape(shape), values, message)

    positions = jnp.unravel_index(jnp.maximum(index, 0), [axis.size for axis in axes])
    return Policy({x.name: partial(action, x, k) for x, k in zip(axes, positions, strict=True)})
