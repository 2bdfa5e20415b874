"""Values, policies and choice probabilities as xarray objects."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from lifestage._lazy import xr
from lifestage.problem import Axis, StepInputs
from lifestage.results.grids import Grids, age_array


def regime_dataset(
    regime: str, ages: Any, grids: Sequence[Grids], variables: Mapping[str, np.ndarray]
) -> "xr.Dataset":
    """Return arrays over a regime's ages and states, with coordinates."""
    dims = ["age"]
    coords: dict[str, Any] = {"age": age_array(ages)}
    for k, axis in enumerate(grids[0].states):
        nodes = np.stack([_coordinate(g.states[k], g.inputs) for g in grids])
        if (nodes == nodes[0]).all():
            dims.append(axis.name)
            coords[axis.name] = nodes[0]
        else:
            # A grid that moves with age cannot be an index.
            dims.append(f"{axis.name}_node")
            coords[axis.name] = (("age", dims[-1]), nodes)
    labels = {axis.name: {"labels": list(axis.labels)} for axis in grids[0].actions if axis.labels}
    data = {name: (dims, array, labels.get(name)) for name, array in variables.items()}
    return xr.Dataset(data, coords, attrs={"regime": regime})


def probability_array(chances: np.ndarray, actions: Sequence[Axis]) -> "xr.DataArray":
    """Return `chances`, whose last axes are the discrete `actions`, with their labels."""
    leading = [f"dim_{k}" for k in range(chances.ndim - len(actions))]
    coords = {axis.name: _coordinate(axis, {}) for axis in actions}
    return xr.DataArray(chances, coords, dims=[*leading, *coords], name="probability")


def _coordinate(axis: Axis, inputs: StepInputs) -> np.ndarray:
    return np.array(axis.labels) if axis.labels else axis.nodes(inputs)
