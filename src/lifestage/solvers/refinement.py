"""Continuous search around the best grid point.

It compares values only, so kinks, jumps and constraints need no special care. The best point so
far is always among those compared, so the result is never worse than the grid's.
"""

from math import prod
from typing import Any

import jax.numpy as jnp
import numpy as np

from lifestage.kernels import Choice, Points
from lifestage.kernels.interface import NO_ACTION
from lifestage.kernels.reference import crossed
from lifestage.problem import Axis, Function, StepInputs
from lifestage.solvers.choices import over_options
from lifestage.solvers.derived import extended, given_actions
from lifestage.solvers.interface import SolverBuildContext
from lifestage.solvers.points import points_at, take

_CENTRE, _REACH, _TRIAL = "<centre>", "<reach>", "<trial>"
# The last action is tried at 15 points at once. The next round spans the best one's neighbours.
ZOOM = 8
_OFFSETS = np.array([0, *(side * k for k in range(1, ZOOM) for side in (-1, 1))]) / ZOOM
_ROUNDS, _COARSE_ROUNDS = 17, 8
_NUDGE = 2**-0.01
# Each trial of an earlier action costs a whole search of the later ones, so it stops sooner.
_OUTER_PRECISION = 2.0**-40


class Refinement:
    """The continuous choices of one Step, for each combination of its discrete actions."""

    def __init__(self, context: SolverBuildContext, rounds: int = _ROUNDS) -> None:
        step = self._step = context.step
        self._rounds = rounds
        self._options = [axis for axis in step.actions if axis.is_discrete]
        self._actions = [axis for axis in step.actions if not axis.is_discrete]
        fixed = [[*self._options, *self._actions[:k]] for k in range(len(self._actions) + 1)]
        *searches, all_given = (given_actions(step, axes) for axes in fixed)
        self._searches = [context.kernels_of(search) for search in searches]
        last = self._actions[-1]
        args = {"centre": _CENTRE, "reach": _REACH, "trial": _TRIAL, "nodes": str(last.points)}
        self._lattice = context.kernels_of(
            extended(
                all_given,
                {last.name: Function(last.name, _trial, args)},
                states=all_given.states[:-1],
                actions=(Axis(_TRIAL, len(_OFFSETS)),),
            )
        )

    def choose(self, inputs: StepInputs, states: Points, count: int) -> Choice:
        """Maximise Q at each state."""
        points, size = crossed(states, count, self._options, inputs)
        return self.refine(inputs, points, self._searches[0].choose(inputs, points, size))

    def refine(self, inputs: StepInputs, points: Points, start: Choice) -> Choice:
        """Return the Step's Choice, given the best grid actions at points that include options."""
        values, actions = self._improve(inputs, points, start, 0)
        n_options, index = prod(axis.size for axis in self._options), start.actions[:, 0]
        first = np.arange(len(index)) % n_options * prod(axis.size for axis in self._actions)
        index = np.where(index == NO_ACTION, NO_ACTION, first + index)
        continuous = {name: column.reshape(-1, n_options) for name, column in actions.items()}
        each = Choice(values.reshape(-1, n_options), index.reshape(-1, n_options), continuous)
        return over_options(self._step, each)

    def _search(
        self, inputs: StepInputs, points: Points, count: int, depth: int
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Return the best values and the actions from `depth` on. The points hold the others."""
        start = self._searches[depth].choose(inputs, points, count)
        return self._improve(inputs, points, start, depth)

    def _improve(
        self, inputs: StepInputs, points: Points, start: Choice, depth: int
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        axis, values = self._actions[depth], start.values[:, 0].copy()
        actions = points_at(self._actions[depth:], inputs, start.actions[:, 0].clip(min=0))
        rows = np.flatnonzero(np.isfinite(values))
        if rows.size:
            nodes, centre = axis.nodes(inputs), actions[axis.name][rows]
            gaps = np.diff(nodes, prepend=nodes[0], append=nodes[-1])
            reach = np.maximum(gaps[:-1], gaps[1:])[np.searchsorted(nodes, centre)]
            search = self._zoom if axis is self._actions[-1] else self._walk
            found, best = search(inputs, take(points, rows), centre, reach, depth)
            # Two plans may round differently, and must not lose against the grid.
            gains = ~(found <= values[rows])
            values[rows[gains]] = found[gains]
            for name, column in best.items():
                actions[name][rows[gains]] = column[gains]
        return values, actions

    def _zoom(
        self, inputs: StepInputs, points: Points, centre: np.ndarray, reach: np.ndarray, depth: int
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        axis = self._actions[depth]
        low, high = axis.nodes(inputs)[[0, -1]]
        values, undefined = np.full(len(centre), -np.inf), np.zeros(len(centre), bool)
        for done in range(self._rounds):
            trial = {**points, _CENTRE: centre, _REACH: reach}
            found, best = (x[:, 0] for x in self._lattice.choose(inputs, trial, len(centre))[:2])
            # Q may be undefined on a limit alone, as where nothing is left on a log grid. Other
            # trials then avoid that point. NaN over a range must show.
            if done < _COARSE_ROUNDS and (rows := np.flatnonzero(np.isnan(found))).size:
                reach[rows] *= _NUDGE
                again = self._lattice.choose(inputs, take(trial, rows), rows.size)
                found[rows], best[rows] = again.values[:, 0], again.actions[:, 0]
                undefined |= np.isnan(found)
            moved = (centre + reach * _OFFSETS[best.clip(min=0)]).clip(low, high)
            centre, values = np.where(np.isnan(found), (centre, values), (moved, found))
            reach = reach / ZOOM
        return np.where(undefined, np.nan, values), {axis.name: centre}

    def _walk(
        self, inputs: StepInputs, points: Points, centre: np.ndarray, reach: np.ndarray, depth: int
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Step to either side while that gains, and else halve the step."""
        name = self._actions[depth].name
        low, high = self._actions[depth].nodes(inputs)[[0, -1]]
        values, best = self._search(inputs, {**points, name: centre}, len(centre), depth + 1)
        best[name], smallest = centre, reach * _OUTER_PRECISION
        while (rows := np.flatnonzero((reach > smallest) & ~np.isnan(values))).size:
            sides = [(best[name][rows] + x * reach[rows]).clip(low, high) for x in (-1, 1)]
            both = take(points, np.tile(rows, 2)) | {name: np.concatenate(sides)}
            found, actions = self._search(inputs, both, 2 * rows.size, depth + 1)
            side = found.reshape(2, -1).argmax(axis=0) * rows.size + np.arange(rows.size)
            gains = ~(found[side] <= values[rows])
            values[rows[gains]] = found[side[gains]]
            for key, column in (actions | {name: both[name]}).items():
                best[key][rows[gains]] = column[side[gains]]
            reach[rows[~gains]] /= 2
        return values, best


def _trial(centre: Any, reach: Any, trial: Any, nodes: Any) -> Any:
    return jnp.clip(centre + reach * jnp.asarray(_OFFSETS)[trial], nodes[0], nodes[-1])
