"""A policy on the grid of states, in the compact form that files hold."""

from math import prod
from typing import NamedTuple

import jax
import numpy as np

from lifestage.kernels import Choice, Points
from lifestage.results.grids import Grids
from lifestage.solvers.bound_step import BoundStep
from lifestage.solvers.choices import actions_of, likeliest_option
from lifestage.solvers.faults import nan_error
from lifestage.solvers.points import points_at, take

# The position where the value is NaN.
_UNDEFINED = -1


class GridPolicy(NamedTuple):
    """The choice at each grid state: its row-major index, and any actions between grid points."""

    position: np.ndarray
    continuous: Points

    @classmethod
    def at(cls, bound: BoundStep, grids: Grids) -> "GridPolicy":
        """Return the best choice at each of the states of `grids`."""
        dtype = np.min_scalar_type(-prod(axis.size for axis in grids.actions))
        parts = []
        for points, count in grids.blocks():
            best = likeliest_option(bound.step, bound.inputs, bound.choose(points, count))
            index = np.where(np.isnan(best.values), _UNDEFINED, best.actions.clip(min=0))
            actions = actions_of(grids.actions, grids.inputs, best) if best.continuous else {}
            parts.append(cls(index.astype(dtype), {x: actions[x] for x in best.continuous}))
        return jax.tree.map(lambda *pieces: np.concatenate(pieces).reshape(grids.shape), *parts)

    def actions(self, grids: Grids) -> dict[str, np.ndarray]:
        """Return each action: NaN or the code -1 where there is none."""
        index = self.position.astype(np.int64)
        actions = {**points_at(grids.actions, grids.inputs, index.clip(min=0)), **self.continuous}
        return {
            axis.name: np.where(
                index == _UNDEFINED, -1 if axis.is_discrete else np.nan, actions[axis.name]
            )
            for axis in grids.actions
        }


def defined_choice(bound: BoundStep, states: Points, count: int) -> Choice:
    """Maximise Q, and raise rather than return an arbitrary action where it is NaN."""
    choice = bound.choose(states, count)
    if (undefined := np.isnan(choice.values)).any():
        row = undefined.any(axis=1).argmax()
        raise nan_error(bound.step, bound.age, bound.inputs, take(states, row))
    return choice


def empty_actions(grids: Grids, shape: tuple[int, ...]) -> dict[str, np.ndarray]:
    """Return an array to fill for each action: int32 for codes, and else float64."""
    return {a.name: np.empty(shape, np.int32 if a.is_discrete else float) for a in grids.actions}
