"""Move mass in JAX, as `forward.routes` does: by the transpose of taking expectations."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lifestage.derivatives.choices import choice_in_run
from lifestage.derivatives.methods import method_of
from lifestage.derivatives.queries import SMOOTH_SOLVERS
from lifestage.derivatives.scope import TracedScope, weigh
from lifestage.derivatives.solving import Results
from lifestage.derivatives.tangents import steady, without_derivative
from lifestage.forward.routes import integrals_of, mass_axes
from lifestage.kernels import Choice
from lifestage.kernels.reference import mesh
from lifestage.problem import CONTINUATION, Axis, Phases, Shock, Step, StepInputs, grid_shape
from lifestage.solvers.choices import log_sum
from lifestage.solvers.engine import Engine
from lifestage.solvers.interpolated import within_grid
from lifestage.spaces.arguments import namespace

# For one Step: the chance of each option, the index of its actions, and those between grid points.
Acts = tuple[Any, Any, dict[str, Any]]


class TracedFlow:
    """What those on the grid of one Step do, and where they go.

    Args:
        move: The phase that gives what is realised.
        phases: All three.
        ahead: The names of the mass axes of each target.
    """

    def __init__(self, move: Step, phases: Phases, ahead: Sequence[Sequence[str]]) -> None:
        self.phases, self.axes = phases, mass_axes(phases)
        self.name, self.shape = move.name, grid_shape(self.axes)
        targets = tuple(
            replace(x, states=tuple({a.name: a for a in x.states}[name] for name in names))
            for x, names in zip(move.targets, ahead, strict=True)
        )
        self.step = replace(move, targets=targets, certainty_equivalent=None)

    def reads_actions(self, symbols: Sequence[str]) -> bool:
        """Return whether any of the symbols depends on the choice."""
        return any(axis.name in self.step.upstream(symbols) for axis in self.step.actions)

    def acts(self, engine: Engine, results: Results, periods: list[int]) -> Acts:
        """Return what is done on the grid, with a first axis for the periods."""
        step = self.phases.decide
        choice, chances = self._choice(engine, results, periods, with_actions=True)
        for name in method_of(engine, periods[0], step.name, "decide").stepped:
            message = (
                f"The action {name!r} of {step.name!r} lies on a grid, so the distribution and its "
                "moments are step functions of the parameters, and have no useful derivative. "
                f"{SMOOTH_SOLVERS}"
            )
            chances = without_derivative(chances, choice.values, message)
        return chances, choice.actions, dict(choice.continuous)

    def values(self, engine: Engine, results: Results, periods: list[int]) -> Any:
        """Return the mean value of the choice at each state, without taste shocks, by period."""
        step = self.phases.decide
        if step is self.phases.solve and step.taste_scale is None:
            return jnp.stack([results.values[t][step.name] for t in periods])
        choice, chances = self._choice(engine, results, periods, with_actions=False)
        for k, integral in enumerate(step.integrals):
            weights = jnp.stack([results.inputs[t][step.name][integral.weights] for t in periods])
            after = prod(x.axes[0].size for x in step.integrals[k + 1 :]) * choice.values.shape[-1]
            chances = chances.reshape(len(periods), -1, weights.shape[1], after)
            chances *= weights[:, None, :, None]
        both = (x.reshape(len(periods), *step.shape, -1) for x in (chances, choice.values))
        return steady(lambda *both: weigh(*both).sum(axis=-1), *both)

    def scope(self, inputs: StepInputs, acts: Acts | None, reads: Any) -> tuple[TracedScope, Any]:
        """Return all that may happen at each state, and its chance. The states' axes come last."""
        decide, read = self.phases.decide, self.step.upstream(reads)
        seen = {axis.dimension for axis in decide.integrated} if acts else set()
        integrals = [
            x
            for x in integrals_of(self.phases)
            if any(axis.name in read or axis.dimension in seen for axis in x.axes)
        ]
        axes = [*(axis for integral in integrals for axis in integral.axes), *self.axes]
        scope = _Clamped.on_grid(self.step, inputs, axes).widened(1)
        chance = jnp.ones([1] * scope.rank)
        for k, integral in enumerate(integrals):
            chance *= inputs[integral.weights][scope.along(k + 1, integral.axes[0].size)]
        if acts is None:
            return scope, chance
        # The choice has no axes for carried states, and its own order of the others.
        own = list(dict.fromkeys(axis.dimension for axis in decide.observed))
        frame = list(dict.fromkeys(axis.dimension for axis in axes))
        order = [len(own), *(own.index(name) for name in frame if name in own)]
        lacking = [k + 1 for k, name in enumerate(frame) if name not in own]
        chances, index, continuous = jax.tree.map(
            lambda x: jnp.expand_dims(
                x.reshape(*grid_shape(decide.observed), -1).transpose(order), lacking
            ),
            acts,
        )
        scope.place_all(decide.actions, jnp.maximum(index, 0))
        between = {x: jnp.where(index < 0, scope[x], y) for x, y in continuous.items()}
        return scope.widened(points=between), chance * chances

    def total(self, symbol: str, inputs: StepInputs, acts: Acts | None, mass: Any) -> Any:
        """Return the sum of mass times a symbol."""
        scope, chance = self.scope(inputs, acts, [symbol])
        if np.ndim(value := scope[symbol]) != scope.rank:
            raise ValueError(f"{symbol!r} gives more than one number. Add a function for one.")
        return weigh(chance * mass, value.astype(float)).sum()

    def push(self, inputs: StepInputs, acts: Acts | None, mass: Any) -> list[Any]:
        """Return the mass that arrives on the grid of each target."""
        targets = self.step.targets
        scope, chance = self.scope(inputs, acts, self.step.motion)
        total = sum(1.0 if x.probability is None else scope[x.probability] for x in targets)
        weight = jnp.where(total > 0, chance * mass / total, 0.0)

        def expected(values: list[Any]) -> Any:
            own = scope.widened()
            own.inputs = {**inputs, **{x.values: y for x, y in zip(targets, values, strict=True)}}
            return weigh(weight, own[CONTINUATION]).sum()

        return jax.grad(expected)([jnp.zeros(grid_shape(x.states)) for x in targets])

    def _choice(
        self, engine: Engine, results: Results, periods: list[int], *, with_actions: bool
    ) -> tuple[Choice, Any]:
        """Return the choice on the grid and the chance of each option, by period."""
        step = self.phases.decide
        method, inputs = method_of(engine, periods[0], step.name, "decide"), results.inputs
        meshes = [mesh(step.observed, inputs[t][step.name]) for t in periods]
        states = jax.tree.map(lambda *x: namespace(x).stack(x), *meshes)
        count = prod(grid_shape(step.observed))
        choice = choice_in_run(results, method, periods, states, count, with_actions=with_actions)
        values, index, chances = choice.values, choice.actions, jnp.ones(choice.values.shape)
        if step.taste_scale is not None:
            scales = jnp.stack([inputs[t][step.name][step.taste_scale] for t in periods])
            total, logs = log_sum(values, scales[:, None])
            first = (index >= 0).argmax(axis=-1, keepdims=True) == np.arange(values.shape[-1])
            chances = jnp.where(total[..., None] == -np.inf, first, jnp.exp(logs))
        return choice, chances


def entering(phases: Phases, inputs: StepInputs, points: Mapping[str, Any], mass: Any) -> Any:
    """Return the mass of starting subjects on a Step's grid, which may move with the parameters."""
    axes = mass_axes(phases)
    scope: TracedScope = _Clamped(phases.move, inputs, 1)
    scope.points = {name: jnp.asarray(column) for name, column in points.items()}
    fresh = [x for x in phases.fresh if x.axis in axes and x.draw not in points]
    scope, chance = scope.outcomes(fresh)
    corners = [(jnp.zeros((), int), chance * mass)]
    for axis in axes:
        sides = scope.locate(axis, axis.name).corners()
        corners = [(at * axis.size + k, weigh(x, w)) for at, w in corners for k, x in sides]
    grid = jnp.zeros(prod(grid_shape(axes)))
    for corner in corners:
        at, weight = jnp.broadcast_arrays(*corner)
        grid = grid.at[at].add(weight)
    return grid.reshape(grid_shape(axes))


class _Clamped(TracedScope):
    """A scope in which mass stays on the grids, and what is undefined has no weight."""

    def weights(self, shock: Shock) -> Any:
        weights = super().weights(shock)
        return jnp.where(weights >= 0, weights, 0.0)

    def _blank(self, step: Step, rank: int) -> TracedScope:
        return _Clamped(step, self.inputs, rank)

    def _coordinate(self, axis: Axis, value: Any) -> Any:
        nodes = self.nodes(axis)
        value = within_grid(jnp.where(jnp.isnan(value), nodes[0], value), nodes)
        return super()._coordinate(axis, value)
