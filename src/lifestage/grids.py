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

# Their names in the older spellings.
LinspaceGrid = LinSpacedGrid
LogspaceGrid = LogSpacedGrid

__all__ = [
    "ContinuousGrid",
    "DiscreteGrid",
    "Grid",
    "IrregSpacedGrid",
    "LinSpacedGrid",
    "LinspaceGrid",
    "LogSpacedGrid",
    "LogspaceGrid",
    "PiecewiseGridSegment",
    "PiecewiseLinSpacedGrid",
    "PiecewiseLogSpacedGrid",
    "UniformContinuousGrid",
    "categorical",
]
