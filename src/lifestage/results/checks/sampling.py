"""Small, repeatable samples of states, on which the checks run."""

from math import prod

import numpy as np

from lifestage.kernels import Points
from lifestage.problem import Step, StepInputs, grid_positions, grid_shape


def grid_sample(step: Step, inputs: StepInputs, most: int) -> tuple[Points, int]:
    """Return the grid of states, shocks and actions, or `most` of its points, and their number."""
    axes = step.observed + step.actions
    size = prod(grid_shape(axes))
    index = np.arange(size) if size <= most else np.random.default_rng(0).integers(size, size=most)
    positions = grid_positions(axes, index)
    return {axis.name: axis.nodes(inputs)[positions[axis.name]] for axis in axes}, len(index)


def stratified(mass: np.ndarray, most: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Return at most `most` rows, drawn in proportion to `mass`, and the mass of each."""
    if len(rows := np.flatnonzero(mass > 0)) <= most:
        return rows, mass[rows]
    below = np.cumsum(mass[rows])
    marks = (np.arange(most) + np.random.default_rng(seed).random(most)) * (below[-1] / most)
    drawn, counts = np.unique(np.searchsorted(below[:-1], marks), return_counts=True)
    return rows[drawn], counts * (below[-1] / most)
