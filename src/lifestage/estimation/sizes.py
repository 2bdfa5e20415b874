"""Measure how far each parameter must move to matter, so that no step depends on its unit.

A parameter's value usually tells its size. It does not if it is zero, or if a start of 0.1 is
given for the coefficient of an income in dollars.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from lifestage.estimation.free import Free
from lifestage.estimation.trials import Function, attempt

# The first step, as a share of a parameter's present size.
_PROBE = 1e-4
# A size may be this much below the measured one, or this much above it.
_LEAST, _MOST = 1e-3, 4.0
_DECADES = 12
# A change that is shorter than this may be all rounding.
ROUNDING = 1e-7


def measure_sizes(
    func: Function, x: np.ndarray, free: Free, *, is_rough: bool = False, floor: bool = False
) -> None:
    """Set `free.sizes` at `x`, where the parameters' own values would mislead.

    Args:
        func: Gives a vector for which a change of length 1 is a large one.
        x: Where to measure.
        free: The parameters.
        is_rough: Whether `func` may jump. Then only zeros are measured, by wider steps.
        floor: Whether no size may be less than the value in `x`.
    """
    chosen = np.flatnonzero(~free.is_odds & ((free.start == 0) | (not is_rough)))
    if not chosen.size or isinstance(here := attempt(func, x), str):
        return
    for k in chosen.tolist():
        is_new = free.start[k] == 0 and np.isnan(free.sizes[k])
        if free.start[k] != 0:
            free.sizes[k] = np.nan
        size, change = free.scale(x)[k], partial(_change, func, x, here, free, k)
        first = change(_PROBE * size)
        if not is_new and _LEAST <= first / _PROBE <= _MOST:
            continue
        measured = _reach(change, _PROBE * size, first, 0.03 if is_rough else 1e-3)
        if measured is not None:
            size = measured if is_new else np.clip(size, _LEAST * measured, _MOST * measured)
            # A power of two is the same when a run is resumed, whatever the rounding.
            size = 2.0 ** np.round(np.log2(max(size, abs(x[k]) * floor)))
        if is_new or measured is not None:
            free.sizes[k] = size


def _reach(
    change: Callable[[float], float], step: float, found: float, goal: float
) -> float | None:
    """Return the move that gives a change of 1, in proportion to a step that gives about `goal`."""
    is_rising = found < goal
    for _ in range(_DECADES):
        other = step * 10 if is_rising else step / 10
        further = change(other)
        if (further < goal) != is_rising:
            # Of two steps around the goal, the longer is clear of noise, unless the model fails.
            (short, little), (long, much) = sorted([(step, found), (other, further)])
            if much < np.inf:
                return long / much
            if little > ROUNDING:
                return min(long, short / little)
            return None if is_rising else long
        step, found = other, further
    return None


def _change(
    func: Function, x: np.ndarray, here: np.ndarray, free: Free, k: int, step: float
) -> float:
    """Return the length of the change for a step towards zero, or else away; inf if both fail."""
    for sign in (-1, 1) if x[k] > 0 else (1, -1):
        moved = x.copy()
        moved[k] += sign * step
        is_within = free.lower[k] <= moved[k] <= free.upper[k]
        if is_within and not isinstance(there := attempt(func, moved), str):
            return float(np.linalg.norm(there - here))
    return np.inf
