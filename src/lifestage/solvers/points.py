"""Points as a column for each variable."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from lifestage.kernels import Points
from lifestage.problem import Axis, StepInputs


def take(points: Points, rows: Any) -> dict[str, Any]:
    """Return the given rows of every column."""
    return {name: column[rows] for name, column in points.items()}


def typed(axes: Sequence[Axis], points: Points) -> dict[str, np.ndarray]:
    """Return the columns of `axes` as kernels take them: int64 for codes, and else float64."""
    return {x.name: points[x.name].astype(np.int64 if x.is_discrete else float) for x in axes}


def points_at(axes: Sequence[Axis], inputs: StepInputs, index: np.ndarray) -> dict[str, np.ndarray]:
    """Return the grid points that have the given row-major indices."""
    points = {}
    for axis in reversed(axes):
        rest = index // axis.size
        own = index - rest * axis.size
        points[axis.name] = own if axis.points is None else inputs[axis.points][own]
        index = rest
    return {axis.name: points[axis.name] for axis in axes}
