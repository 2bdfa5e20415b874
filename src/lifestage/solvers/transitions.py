"""Where given states and actions lead: as a list of outcomes, or as weights on a target's grid."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from math import prod
from typing import NamedTuple

import numpy as np

from lifestage.kernels import Points
from lifestage.kernels.reference import crossed, locate
from lifestage.problem import Axis, Shock, Target
from lifestage.solvers.bound_step import BoundStep
from lifestage.spaces.interpolation import Spacing


def outcomes(
    bound: BoundStep, target: Target, symbols: Iterable[str], points: Points, count: int
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Return the chance of each outcome on the way to `target`, and symbols such as laws there.

    The arrays broadcast to an axis for the points, then one for each of the target's shocks.
    """
    shocks, chance = target.shocks, np.ones(count)
    if target.probability is not None:
        chance = bound.evaluate([target.probability], points, count)[target.probability]
    chance = weight = _spread(shocks, chance, count, [])
    with np.errstate(invalid="ignore", divide="ignore"):
        for k, weights in enumerate(bound.weights(shocks, points, count)):
            shares = weights / weights.sum(axis=1, keepdims=True)
            weight = weight * _spread(shocks, shares, count, [k])
    return np.where(chance == 0, 0.0, weight), at_outcomes(bound, shocks, symbols, points, count)


def at_outcomes(
    bound: BoundStep, shocks: Sequence[Shock], symbols: Iterable[str], points: Points, count: int
) -> dict[str, np.ndarray]:
    """Return symbols that may read the draws of `shocks`, laid out as in `outcomes`."""
    found = {}
    for symbol in symbols:
        read = bound.step.upstream([symbol])
        used = [k for k, shock in enumerate(shocks) if shock.draw in read]
        if used and symbol == shocks[used[0]].draw:
            found[symbol] = _spread(shocks, shocks[used[0]].axis.nodes(bound.inputs), 1, used)
        else:
            draws = [Axis(shocks[k].draw, shocks[k].axis.size, shocks[k].axis.points) for k in used]
            drawn = crossed(points, count, draws, bound.inputs) if used else (points, count)
            found[symbol] = _spread(shocks, bound.evaluate([symbol], *drawn)[symbol], count, used)
    return found


class Entries(NamedTuple):
    """Entries of a target's grid, with a row for each point that reads them.

    Attributes:
        indices: Their row-major positions.
        weights: Their weights in the expectation.
        stride: See `shares`.
        shares: For a state that is set apart, the entries may be lower nodes. This is then the
            share that goes to the node above, which lies `stride` positions on.
        factors: The values of a symbol that was asked for.
    """

    indices: np.ndarray
    weights: np.ndarray
    stride: int
    shares: np.ndarray | None
    factors: np.ndarray | None


def grid_weights(
    bound: BoundStep,
    target: Target,
    points: Points,
    scale: np.ndarray,
    axes: Sequence[Axis],
    apart: str | None = None,
    factor: str | None = None,
) -> Entries:
    """Return what each point reads of a target: at most `width(target)` entries.

    Args:
        bound: The Step.
        target: One of its targets.
        points: States and actions.
        scale: A factor for each point. Where it is zero, the laws may be undefined.
        axes: The target's states that make up the grid.
        apart: A state along which the caller interpolates, linearly even beyond the grid.
        factor: A symbol to evaluate for each entry.
    """
    count = len(scale)
    symbols = [*(target.laws[axis.name] for axis in axes), *filter(None, [factor])]
    weight, found = outcomes(bound, target, symbols, points, count)
    weight = weight * scale.reshape(count, *[1] * len(target.shocks))
    weight[scale == 0] = 0.0

    def flat(parts: Iterable[np.ndarray]) -> np.ndarray:
        columns = [np.broadcast_to(part, weight.shape).reshape(count, -1) for part in parts]
        return columns[0] if len(columns) == 1 else np.hstack(columns)

    corners, shares, stride = [(np.zeros(1, np.int64), weight)], None, 0
    for axis in axes:
        nodes = replace(axis, spacing=Spacing("irregular")) if axis.name == apart else axis
        with np.errstate(all="ignore"):
            lower, upper, share = locate(nodes, bound.inputs, found[target.laws[axis.name]])
        share = np.where(np.isfinite(share), share, 0.0)  # Such an outcome has no chance.
        stride *= axis.size
        if ((share == 0) | (share == 1)).all():
            corners = [(at * axis.size + np.where(share, upper, lower), w) for at, w in corners]
        elif axis.name == apart:
            corners, shares, stride = [(at * axis.size + lower, w) for at, w in corners], share, 1
        else:
            sides = (lower, 1 - share), (upper, share)
            corners = [(at * axis.size + k, w * part) for at, w in corners for k, part in sides]
    indices, weights = map(flat, zip(*corners, strict=True))
    extras = [
        x if x is None else flat([x] * len(corners)) for x in (shares, found.get(str(factor)))
    ]
    return Entries(indices, weights, stride, *extras)


def width(target: Target) -> int:
    """Return the most values of a target that one state and action can read."""
    draws = {shock.draw for shock in target.shocks}
    mixed = [a for a in target.states if not a.is_discrete and target.laws[a.name] not in draws]
    return prod(shock.axis.size for shock in target.shocks) * 2 ** len(mixed)


def _spread(shocks: Sequence[Shock], array: np.ndarray, rows: int, used: list[int]) -> np.ndarray:
    return array.reshape(rows, *(x.axis.size if k in used else 1 for k, x in enumerate(shocks)))
