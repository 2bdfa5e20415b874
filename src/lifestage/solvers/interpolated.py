"""Read targets otherwise than by linear interpolation and extrapolation.

Holding the edge value, and taking the nearest node or the one on the left, only move the point
that is read. So they are changes of the laws, for which every solver and back end is ready.
A cubic spline needs a `Reader`.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from math import prod
from typing import Any

import jax.numpy as jnp
import numpy as np

from lifestage.problem import Axis, Function, Reader, Step, Target
from lifestage.solvers import traced_splines
from lifestage.solvers.derived import label_of
from lifestage.spaces import interpolators
from lifestage.spaces.arguments import namespace
from lifestage.spaces.interpolation import SNAP_TOLERANCE, Spacing, bracket, coordinate


@dataclass(frozen=True)
class Interpolation:
    """How a value array is read between and beyond its nodes.

    Attributes:
        kind: "linear", "cubic", "nearest" (a tie goes to the lower node) or "piecewise".
        extrapolate: If false, the edge value holds beyond the grid.
        bc_type: The end condition of a cubic spline, as SciPy names it.
        straight: States along which a cubic spline stays linear.
    """

    kind: str = "linear"
    extrapolate: bool = True
    bc_type: str = "not-a-knot"
    straight: tuple[str, ...] = ()

    @property
    def is_stepwise(self) -> bool:
        """Whether it is flat between its jumps."""
        return self.kind in ("nearest", "piecewise")


def interpolated(step: Step, methods: Mapping[Target, Interpolation]) -> Step:
    """Return the Step that reads its targets by `methods`. Subjects must move by the old one."""
    functions, targets = dict(step.functions), []
    for number, target in enumerate(step.targets):
        method, laws = methods[target], dict(target.laws)
        axes = [axis for axis in target.states if not axis.is_discrete and axis.size > 1]
        for axis in axes if method.is_stepwise or not method.extrapolate else ():
            args = {"value": laws[axis.name], "nodes": str(axis.points)}
            func = partial(_node, method.kind, axis.spacing) if method.is_stepwise else within_grid
            laws[axis.name] = symbol = f"<{axis.name} as read in target {number}>"
            functions[symbol] = Function(label_of(step, args["value"]), func, args)
        target = replace(target, laws=laws)
        curved = [axis for axis in axes if axis.name not in method.straight]
        if method.kind == "cubic" and curved:
            symbol = f"<spline of target {number}>"
            target = replace(target, reader=_spline(target, curved, method.bc_type, symbol))
        targets.append(target)
    if all(method == Interpolation(straight=method.straight) for method in methods.values()):
        return step
    return replace(step, functions=functions, targets=tuple(targets))


def within_grid(value: Any, nodes: Any) -> Any:
    """Return the nearest place on the grid. On an end itself, the slope is the inner one."""
    is_below = value < nodes[0] - SNAP_TOLERANCE / 2 * (nodes[1] - nodes[0])
    is_above = value > nodes[-1] + SNAP_TOLERANCE / 2 * (nodes[-1] - nodes[-2])
    return jnp.where(is_below, nodes[0], jnp.where(is_above, nodes[-1], value))


def _node(kind: str, spacing: Spacing, value: Any, nodes: Any) -> Any:
    below, share = bracket(jnp, coordinate(jnp, spacing, nodes, value), len(nodes))
    goes_up = share > 0.5 + SNAP_TOLERANCE if kind == "nearest" else share >= 1
    return jnp.where(jnp.isnan(value), jnp.nan, nodes[below.astype(int) + goes_up])


def _spline(target: Target, axes: list[Axis], bc_type: str, symbol: str) -> Reader:
    positions = tuple(map(target.states.index, axes))
    args = {"table": symbol}
    for k, axis in zip(positions, axes, strict=True):
        args |= {f"value{k}": target.laws[axis.name], f"nodes{k}": str(axis.points)}
    return Reader(
        axes[0].name,
        Function(target.name, partial(_read_spline, positions), args),
        others=tuple(axis.name for axis in axes[1:]),
        table=(symbol, partial(_spline_table, dict(zip(positions, axes, strict=True)), bc_type)),
    )


def _spline_table(
    axes: Mapping[int, Axis], bc_type: str, values: np.ndarray, inputs: Mapping[str, Any]
) -> np.ndarray:
    """Return V and, along a last axis, its second derivative in each subset of the states."""
    xp = namespace(values)
    columns, finite = [values], xp.isfinite(values)
    curvature = interpolators.curvature if xp is np else traced_splines.curvature
    for along, axis in reversed(list(axes.items())):
        columns += [curvature(x, finite, axis.nodes(inputs), along, bc_type) for x in columns]
    return xp.stack(columns, axis=-1)


def _read_spline(
    positions: tuple[int, ...], *, index: Any, share: Any, table: Any, **given: Any
) -> Any:
    """Return the tensor product of splines, or minus infinity if that has any weight."""
    sides = []
    for k in positions:
        nodes = given[f"nodes{k}"]
        below = jnp.minimum(index[k], len(nodes) - 2)
        width = nodes[below + 1] - nodes[below]
        upper = (given[f"value{k}"] - nodes[below]) / width
        pairs = (below, 1 - upper), (below + 1, upper)
        sides.append([(at, (w, (w * w - 1) * w * width * width / 6)) for at, w in pairs])
    total, is_dead = jnp.zeros(()), jnp.zeros((), bool)
    for corner in product(*sides):
        place = dict(enumerate(index)) | {k: x[0] for k, x in zip(positions, corner, strict=True)}
        for column, weights in enumerate(product(*(x[1] for x in corner))):
            entry = table[(*place.values(), column)]
            if column == 0:
                counts = prod(jnp.abs(weight) > SNAP_TOLERANCE for weight in weights)
                is_dead |= (entry == -jnp.inf) & (counts != 0)
                entry = jnp.where(entry == -jnp.inf, 0.0, entry)
            total += prod(weights) * entry
    return jnp.where(is_dead, -jnp.inf, total)
