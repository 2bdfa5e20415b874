"""Search for actions that lie between limits which depend on the state.

The candidates are even shares of the way from one limit to the other. So every state has as
many, however narrow its range, and both limits are among them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lifestage.kernels import Choice, Points
from lifestage.kernels.interface import NO_ACTION
from lifestage.kernels.reference import crossed, mean_value
from lifestage.problem import Axis, Function, Refinement, StepInputs
from lifestage.problem.bracket import ZOOM
from lifestage.solvers.choices import actions_of
from lifestage.solvers.derived import extended
from lifestage.solvers.interface import Inner, Solver, SolverBuildContext, SolverKernels
from lifestage.solvers.points import take
from lifestage.solvers.refinement import search_kernels
from lifestage.spaces.interpolation import Spacing


@dataclass(frozen=True)
class IntervalSearch(Solver):
    """Maximise over a Step's last actions between their limits, and over the others' nodes.

    Attributes:
        limits: Each of those actions, with the symbols of its least and its greatest value. The
            size of its axis is the number of candidates.
        refine: Go on from the best candidate to the best action near it.
        exhaustive: If false, try every eighth candidate, and then those around the best.
    """

    limits: tuple[tuple[str, tuple[str, str]], ...]
    refine: bool = True
    exhaustive: bool = True

    def build(self, context: SolverBuildContext) -> SolverKernels:
        """Return the method's kernels."""
        step, limits = context.step, dict(self.limits)
        skips = not self.exhaustive and (self.refine or len(limits) == 1)
        functions, actions, shares = {}, [], {}
        for axis in step.actions:
            if axis.is_discrete:
                actions.append(axis)
            elif axis.name in limits:
                name, points = f"<share of {axis.name}>", f"<shares of {axis.name}>"
                stride = ZOOM if skips and axis is step.actions[-1] else 1
                shares[points] = np.arange(0, axis.size - 1 + stride, stride) / (axis.size - 1)
                actions.append(Axis(name, len(shares[points]), points, Spacing("linear")))
                low, high = limits[axis.name]
                args = {"share": name, "low": low, "high": high}
                functions[axis.name] = Function(axis.name, _between, args)
            else:
                actions.append(Axis(f"<number of {axis.name}>", axis.size))
                args = {"number": actions[-1].name, "nodes": str(axis.points)}
                functions[axis.name] = Function(axis.name, _listed, args)
        inner = extended(step, functions, actions=tuple(actions))
        kernels = context.kernels_of(inner)
        refinement = Refinement(narrows=self.refine) if self.refine or skips else None
        within = search_kernels(context, inner, refinement)
        search = within.choose
        if self.refine and len(step.constraints) > 2 * len(limits):
            search = partial(_also_near_limits, search, shares)
        n_own, n_inner = (
            prod(axis.size for axis in each[-len(limits) :]) for each in (step.actions, actions)
        )

        def choose(inputs: StepInputs, states: Points, count: int) -> Choice:
            inputs = {**inputs, **shares}
            choice = search(inputs, states, count)
            each = {name: x.repeat(choice.values.shape[1]) for name, x in states.items()}
            each |= actions_of(actions, inputs, jax.tree.map(np.ravel, choice))
            found = kernels.evaluate(list(limits), inputs, each, choice.values.size)
            index = choice.actions.astype(np.int64)
            index = np.where(index == NO_ACTION, NO_ACTION, index // n_inner * n_own)
            return Choice(
                choice.values, index, {x: y.reshape(index.shape) for x, y in found.items()}
            )

        def values(inputs: StepInputs) -> np.ndarray:
            inputs = {**inputs, **shares}
            # Under taste shocks, V would not show that one option has no candidate.
            if search is within.choose or not step.taste_scale:
                found = within.values(inputs)
                if search is within.choose or not (found == -np.inf).any():
                    return found
            states = crossed({}, 1, step.states, inputs)
            return mean_value(inner, search, inputs, *states).reshape(step.shape)

        counts = [f"{a.size:,} values of {a.name}" for a in step.actions if a.name in limits]
        description = (
            f"{'a coarse search among' if skips else 'a search through'} {' x '.join(counts)}, "
            f"from limit to limit{', then between them' * self.refine}"
        )
        between = [a.name for a in actions if not a.is_discrete] if refinement else []
        return SolverKernels(
            values=values,
            choose=choose,
            inner=Inner(inner, shares, search, tuple(limits), tuple(between)),
            is_exact=self.refine,
            description=description,
        )


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def last_feasible(slack: Callable[[Any, Any], Any], args: Any) -> Any:
    """Return, under a trace, the greatest positive x with `slack(x, args) >= 0`, or zero."""

    def holds(value: Any) -> Any:
        return slack(value, args) >= 0

    low = jnp.asarray(2.0**-64)
    for power in (64, 32, 16, 8, 4, 2, 1):
        low = jnp.where(holds(low * 2.0**power), low * 2.0**power, low)
    width = low
    for _ in range(52):
        width = width / 2
        low = jnp.where(holds(low + width), low + width, low)
    return jnp.where(holds(low), low, 0.0)


@last_feasible.defjvp
def _moving_root(slack: Callable[[Any, Any], Any], primals: Any, tangents: Any) -> tuple[Any, Any]:
    """Keep the slack at zero. The bisection itself has no derivative."""
    root = last_feasible(slack, *primals)
    slope = jax.jvp(lambda x: slack(x, *primals), (root,), (jnp.ones(()),))[1]
    change = jax.jvp(partial(slack, root), primals, tangents)[1]
    return root, change * jnp.where((root > 0) & (slope < 0), -1 / slope, 0.0)


def _also_near_limits(
    search: Callable[[StepInputs, Points, int], Choice],
    shares: dict[str, np.ndarray],
    inputs: StepInputs,
    states: Points,
    count: int,
) -> Choice:
    """Search again beside each limit, where constraints have ruled out every candidate."""
    choice = search(inputs, states, count)
    for depth, end in ((1, 0), (1, 1), (2, 0)):
        rows = np.flatnonzero((choice.values == -np.inf).any(axis=1))
        if not rows.size:
            break
        near = {key: end + (x / x[-1] - end) * x[1] ** depth for key, x in shares.items()}
        again = search({**inputs, **near}, take(states, rows), rows.size)
        gains = (choice.values[rows] == -np.inf) & (again.values > -np.inf)
        for old, new in zip(jax.tree.leaves(choice), jax.tree.leaves(again), strict=True):
            old[rows] = np.where(gains, new, old[rows])
    return choice


def _between(share: Any, low: Any, high: Any) -> Any:
    return jnp.where(share >= 1, high, low + share * (high - low))


def _listed(number: Any, nodes: Any) -> Any:
    return nodes[number]
