"""The states and actions of a regime in one period, as plain data that outlives the model."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from lifestage.kernels import Points
from lifestage.problem import Axis, Step, StepInputs
from lifestage.solvers.points import points_at

# The grid is visited in blocks, so that memory does not grow with its size.
BLOCK_SIZE = 2**16


@dataclass(frozen=True)
class Grids:
    """Axes, and the inputs that hold their nodes. Files hold no integrated shocks."""

    states: tuple[Axis, ...]
    actions: tuple[Axis, ...]
    inputs: StepInputs
    integrated: tuple[Axis, ...] = ()

    @classmethod
    def of(cls, step: Step, inputs: StepInputs) -> "Grids":
        """Return the grids of `step`."""
        return cls(step.states, step.actions, inputs, step.integrated)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the value array."""
        return tuple(axis.size for axis in self.states)

    def blocks(self) -> Iterator[tuple[Points, int]]:
        """Yield the grid of states in row-major order, as points and their number."""
        size = prod(self.shape)
        for start in range(0, size, BLOCK_SIZE):
            index = np.arange(start, min(start + BLOCK_SIZE, size))
            yield points_at(self.states, self.inputs, index), len(index)

    def locate(self, states: Points, count: int, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
        """Return each state's row-major index, and whether it is on the grid.

        A value is on a node if it is within `tolerance` times the largest node's size.
        """
        index, on_grid = np.zeros(count, dtype=np.int64), np.ones(count, dtype=bool)
        for axis in self.states:
            nodes, values = axis.nodes(self.inputs), states[axis.name]
            # No midpoints: at a break of a piecewise grid, two nodes are adjacent floats.
            above = np.searchsorted(nodes, values).clip(max=axis.size - 1)
            below = (above - 1).clip(min=0)
            nearest = np.where(values - nodes[below] < nodes[above] - values, below, above)
            on_grid &= np.abs(nodes[nearest] - values) <= tolerance * np.abs(nodes).max()
            index = index * axis.size + nearest
        return index, on_grid

    def difference(self, model: "Grids") -> str | None:
        """Return words on how these states differ from those of `model`, if they do."""
        names, needed = ([axis.name for axis in x.states] for x in (self, model))
        if names != needed:
            return f"its axes are {names}, and the model's {needed}"
        for own, other in zip(self.states, model.states, strict=True):
            if own.labels and other.labels and list(own.labels) != list(other.labels):
                return (
                    f"its {own.name!r} has the categories {list(own.labels)}, and the model's "
                    f"{list(other.labels)}"
                )
            nodes, wanted = own.nodes(self.inputs), other.nodes(model.inputs)
            if nodes is wanted or np.array_equal(nodes, wanted):
                continue
            if own.size != other.size:
                return f"its {own.name!r} has {own.size} nodes, and the model's {other.size}"
            # Another machine may round the nodes differently.
            is_same = np.isclose(nodes, wanted, rtol=1e-9, atol=1e-14 * np.abs(wanted).max())
            if not is_same.all():
                at = own.size - 1 - is_same[::-1].argmin()
                return (
                    f"its {own.name!r} has node {at} at {nodes[at]:.10g}, and the model's at "
                    f"{wanted[at]:.10g}"
                )
        return None

    def to_tree(self) -> dict[str, Any]:
        """Return what a file holds of the grids."""
        return {"states": self._axes_tree(self.states), "actions": self._axes_tree(self.actions)}

    @classmethod
    def from_tree(cls, tree: Mapping[str, Any]) -> "Grids":
        """Reverse `to_tree`."""
        both = {**tree["states"], **tree["actions"]}
        nodes = {name: axis["nodes"] for name, axis in both.items()}
        return cls(_read_axes(tree["states"]), _read_axes(tree["actions"]), nodes)

    def _axes_tree(self, axes: Sequence[Axis]) -> dict[str, Any]:
        return {
            axis.name: {
                "size": axis.size,
                "nodes": None if axis.points is None else self.inputs[axis.points],
                "labels": axis.labels,
                "ordered": axis.ordered,
            }
            for axis in axes
        }


def labels_of(*axes: Axis) -> list[Any]:
    """Return the categories of some discrete axes, as first met. Codes stand in for no labels."""
    return list(dict.fromkeys(x for axis in axes for x in axis.labels or range(axis.size)))


def _read_axes(tree: Mapping[str, Any]) -> tuple[Axis, ...]:
    return tuple(
        Axis(
            name,
            axis["size"],
            points=None if axis["nodes"] is None else name,
            labels=axis["labels"],
            ordered=axis["ordered"],
        )
        for name, axis in tree.items()
    )


def age_array(ages: Sequence[float] | np.ndarray) -> np.ndarray:
    """Return the ages as int32 if all are whole, and else as floats."""
    values = np.asarray(ages, dtype=np.float64)
    return values.astype(np.int32) if (values == np.floor(values)).all() else values
