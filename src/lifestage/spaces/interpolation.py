"""Linear interpolation on a grid: where a value lies, and how nodes are weighted.

A value's *coordinate* c counts nodes: 2.25 lies a quarter of the way from node 2 to node 3.
Outside the grid, interpolation continues linearly in c.

Each function takes an array namespace `xp`, so that NumPy, JAX and the planner's symbolic
values all run the same formula.
"""

from dataclasses import dataclass
from itertools import accumulate
from typing import Any, Literal

# A coordinate this close to a node is on it. Otherwise rounding would put a sliver of weight
# on the neighbouring node, which matters when that node holds minus infinity.
SNAP_TOLERANCE = 1e-10


@dataclass(frozen=True)
class Spacing:
    """How a grid's nodes are laid out, which decides how a value is located among them.

    Attributes:
        kind: Even in levels, even in logarithms, or arbitrary.
        segments: For a piecewise grid, the number of nodes in each segment.
    """

    kind: Literal["linear", "log", "irregular"]
    segments: tuple[int, ...] = ()


def coordinate(xp: Any, spacing: Spacing, nodes: Any, value: Any) -> Any:
    """Return the coordinate of `value` among the rising `nodes`."""
    size = len(nodes)
    if size == 1:
        return xp.where(xp.isnan(value), value, 0.0)
    if spacing.kind == "irregular":
        below = xp.clip(xp.searchsorted(nodes, value, side="right") - 1, 0, size - 2)
        return below + (value - nodes[below]) / (nodes[below + 1] - nodes[below])

    counts = spacing.segments or (size,)
    is_log = spacing.kind == "log"
    segment: list[Any] = []
    for offset, count in zip(accumulate(counts, initial=0), counts, strict=False):
        first, last = nodes[offset], nodes[offset + count - 1]
        step = (xp.log(last / first) if is_log else last - first) / (count - 1)
        # Reciprocals keep divisions out of the inner loop.
        here = [float(offset), xp.log(first) if is_log else first, 1.0 / step]
        if is_log:
            here += [step, 1.0 / (xp.exp(step) - 1.0)]
        segment = (
            [xp.where(value >= first, new, old) for new, old in zip(here, segment, strict=True)]
            if segment
            else here
        )
    earlier, origin, per_step = segment[:3]
    position = ((xp.log(value) if is_log else value) - origin) * per_step
    if is_log:
        step, per_growth = segment[3:]
        cell = xp.floor(position)
        position = cell + (xp.exp((position - cell) * step) - 1.0) * per_growth
    return position + earlier if len(counts) > 1 else position


def bracket(xp: Any, position: Any, size: int) -> tuple[Any, Any]:
    """Return the lower of the two nodes to mix, as a float, and the weight on the upper one.

    A NaN coordinate gives a valid node and a NaN weight. `size` is at least two.
    """
    nearest = xp.rint(position)
    position = xp.where(xp.abs(position - nearest) <= SNAP_TOLERANCE, nearest, position)
    below = xp.floor(position)
    below = xp.where(below > 0.0, below, 0.0)
    below = xp.where(below < size - 2.0, below, size - 2.0)
    return below, position - below


def weigh(xp: Any, weight: Any, value: Any) -> Any:
    """Return `weight * value`, where no weight gives zero and any other keeps minus infinity."""
    keeps_infinity = (value == -xp.inf) & (weight < 0.0)
    return xp.where(weight == 0.0, 0.0, xp.where(keeps_infinity, value, weight * value))


def mix(xp: Any, lower: Any, upper: Any, weight: Any) -> Any:
    """Return the value between two nodes, given the weight on the upper one."""
    return weigh(xp, 1.0 - weight, lower) + weigh(xp, weight, upper)
