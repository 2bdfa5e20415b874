"""Where given states and actions lead: as a list of outcomes, or as weights on a target's grid."""

from math import prod

import numpy as np

from lifestage.kernels import Points
from lifestage.kernels.reference import crossed, locate
from lifestage.problem import Axis, Target
from lifestage.solvers.site import Site


def outcomes(
    site: Site, target: Target, points: Points, count: int
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Return the chance of each outcome on the way to `target`, and the next states by name.

    The arrays broadcast to an axis for the points, then one for each of the target's shocks.
    """
    shocks = target.shocks

    def spread(array: np.ndarray, rows: int, used: list[int]) -> np.ndarray:
        return array.reshape(rows, *(x.axis.size if k in used else 1 for k, x in enumerate(shocks)))

    chance = np.ones(count)
    if target.probability is not None:
        chance = site.evaluate([target.probability], points, count)[target.probability]
    chance = weight = spread(chance, count, [])
    with np.errstate(invalid="ignore", divide="ignore"):
        for k, weights in enumerate(site.weights(shocks, points, count)):
            weight = weight * spread(weights / weights.sum(axis=1, keepdims=True), count, [k])

    states = {}
    for axis in target.states:
        law = target.laws[axis.name]
        read = site.step.upstream([law])
        used = [k for k, shock in enumerate(shocks) if shock.draw in read]
        if used and law == shocks[used[0]].draw:
            states[axis.name] = spread(shocks[used[0]].axis.nodes(site.inputs), 1, used)
        else:
            draws = [Axis(shocks[k].draw, shocks[k].axis.size, shocks[k].axis.points) for k in used]
            drawn = crossed(points, count, draws, site.inputs) if used else (points, count)
            states[axis.name] = spread(site.evaluate([law], *drawn)[law], count, used)
    return np.where(chance == 0, 0.0, weight), states


def grid_weights(
    site: Site, target: Target, points: Points, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return row-major indices into a target's values, and their weights in the expectation.

    Both have a row for each point, and at most `width(target)` columns.
    """
    weight, states = outcomes(site, target, points, count)
    corners = [(np.zeros(1, np.int64), weight)]
    for axis in target.states:
        with np.errstate(all="ignore"):
            lower, upper, share = locate(axis, site.inputs, states[axis.name])
        share = np.where(np.isfinite(share), share, 0.0)  # Such an outcome has no chance.
        if ((share == 0) | (share == 1)).all():
            corners = [(at * axis.size + np.where(share, upper, lower), w) for at, w in corners]
        else:
            sides = (lower, 1 - share), (upper, share)
            corners = [(at * axis.size + k, w * part) for at, w in corners for k, part in sides]
    columns = [[np.broadcast_to(x, weight.shape).reshape(count, -1) for x in c] for c in corners]
    indices, weights = map(np.hstack, zip(*columns, strict=True))
    return indices, weights


def width(target: Target) -> int:
    """Return the most values of a target that one state and action can read."""
    draws = {shock.draw for shock in target.shocks}
    mixed = [a for a in target.states if not a.is_discrete and target.laws[a.name] not in draws]
    return prod(shock.axis.size for shock in target.shocks) * 2 ** len(mixed)
