"""Grids for states and actions."""

from lifestage.spaces.categories import DiscreteGrid, categorical
from lifestage.spaces.grids import (
    ContinuousGrid,
    Grid,
    IrregSpacedGrid,
    LinSpacedGrid,
    LogSpacedGrid,
    PiecewiseGridSegment,
    PiecewiseLinSpacedGrid,
    PiecewiseLogSpacedGrid,
    UniformContinuousGrid,
)

__all__ = [
    "ContinuousGrid",
    "DiscreteGrid",
    "Grid",
    "IrregSpacedGrid",
    "LinSpacedGrid",
    "LogSpacedGrid",
    "PiecewiseGridSegment",
    "PiecewiseLinSpacedGrid",
    "PiecewiseLogSpacedGrid",
    "UniformContinuousGrid",
    "categorical",
]
