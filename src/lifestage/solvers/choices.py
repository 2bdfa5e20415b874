"""What a subject does, given the best action for each combination of discrete choices."""

from collections.abc import Sequence
from math import prod
from typing import Any

import jax
import numpy as np

from lifestage.kernels import Choice
from lifestage.kernels.interface import NO_ACTION
from lifestage.problem import Axis, Step, StepInputs
from lifestage.solvers.points import points_at
from lifestage.spaces.arguments import namespace


def best_option(choice: Choice, noise: np.ndarray | None = None) -> Choice:
    """Return the best option at each point, with its value before the noise, as vectors.

    The index is `NO_ACTION` where nothing is feasible. A NaN value wins, so that it shows.
    """
    picked: Any = slice(None)
    if (n_options := choice.values.shape[1]) > 1:
        picked = (choice.values if noise is None else choice.values + noise).argmax(axis=1)
        picked += np.arange(0, choice.values.size, n_options)
        # Among options that are all worth minus infinity, a feasible one goes first.
        rows = np.flatnonzero(choice.values.take(picked) == -np.inf)
        picked[rows] = n_options * rows + (choice.actions[rows] != NO_ACTION).argmax(axis=1)
    return Choice(
        choice.values.ravel()[picked],
        choice.actions.ravel()[picked].astype(np.int64, copy=False),
        {name: column.ravel()[picked] for name, column in choice.continuous.items()},
    )


def actions_of(axes: Sequence[Axis], inputs: StepInputs, best: Choice) -> dict[str, np.ndarray]:
    """Return each action of `best_option`'s result; where there is none, the first on the grid."""
    actions = points_at(axes, inputs, np.maximum(best.actions, 0))
    for name, column in best.continuous.items():
        actions[name] = np.where(best.actions == NO_ACTION, actions[name], column)
    return actions


def over_options(step: Step, each: Choice) -> Choice:
    """Return the Choice of `step`, given the best for each combination of its discrete actions.

    The arrays of `each` have the shape (points, combinations). Further alternatives without
    taste shocks may run fastest among them.
    """
    count = len(each.values)
    if each.values.shape[1] == prod(axis.size for axis in step.smoothed_actions):
        return each
    n_rows = count * prod(axis.size for axis in step.smoothed_actions)
    best = best_option(jax.tree.map(lambda array: array.reshape(n_rows, -1), each))
    return jax.tree.map(lambda array: array.reshape(count, -1), best)


def log_sum(values: Any, scale: Any) -> tuple[Any, Any]:
    """Return `scale * log(sum(exp(values / scale)))` over a last axis, and each term's log share.

    Terms of minus infinity leave the derivatives finite. If all are such, so is the result.
    """
    xp = namespace(values, scale)
    is_open = values != -np.inf
    top = xp.where(is_open.any(axis=-1), values.max(axis=-1), 0.0)
    scores = xp.where(is_open, values - top[..., None], 0.0) / xp.expand_dims(scale, -1)
    total = xp.where(is_open, xp.exp(scores), 0.0).sum(axis=-1)
    log = xp.log(xp.where(total == 0, 1.0, total))
    shares = xp.where(is_open, scores - log[..., None], -np.inf)
    return xp.where(total == 0, -np.inf, top + scale * log), shares


def option_probabilities(values: np.ndarray, scale: float) -> np.ndarray:
    """Return the chance of each option, or NaN where the best value is infinite."""
    with np.errstate(invalid="ignore"):
        odds = np.exp((values - values.max(axis=-1, keepdims=True)) / scale)
    return odds / odds.sum(axis=-1, keepdims=True)
