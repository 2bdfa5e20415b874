"""What a subject does, given the best action for each combination of discrete choices."""

import numpy as np

from lifestage.kernels import Choice
from lifestage.kernels.interface import NO_ACTION


def best_option(choice: Choice, noise: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Return the value without noise and the action index of the best option at each point.

    The index is `NO_ACTION` where nothing is feasible. A NaN value wins, so that it shows.
    """
    if choice.values.shape[1] == 1:
        return choice.values[:, 0], choice.actions[:, 0].astype(np.int64, copy=False)
    option = (choice.values if noise is None else choice.values + noise).argmax(axis=1)
    rows = np.arange(len(option))
    values = choice.values[rows, option]
    # Among options that are all worth minus infinity, a feasible one goes first.
    hopeless = np.flatnonzero(values == -np.inf)
    option[hopeless] = (choice.actions[hopeless] != NO_ACTION).argmax(axis=1)
    return values, choice.actions[rows, option].astype(np.int64, copy=False)


def expected_maximum(values: np.ndarray, scale: float) -> np.ndarray:
    """Return the log-sum of the options' values, which lie along the last axis."""
    top = values.max(axis=-1)
    with np.errstate(invalid="ignore"):
        total = np.exp((values - top[..., None]) / scale).sum(axis=-1)
    return np.where(np.isinf(top), top, top + scale * np.log(total))


def option_probabilities(values: np.ndarray, scale: float) -> np.ndarray:
    """Return the chance of each option, or NaN where the best value is infinite."""
    with np.errstate(invalid="ignore"):
        odds = np.exp((values - values.max(axis=-1, keepdims=True)) / scale)
    return odds / odds.sum(axis=-1, keepdims=True)
