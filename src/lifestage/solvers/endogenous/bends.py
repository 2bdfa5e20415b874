"""Correct a target's slope between the nodes of its other continuous states.

Marginal utility is convex in a state such as permanent income, so a straight line overstates it.
The error is a multiple of the second difference along that state, and its expectation is that of
one more target. So the planner still takes expectations first. V itself stays straight.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp

from lifestage.problem import Axis, Function, Reader, Step, Tabulation, Target
from lifestage.solvers.derived import passed_on
from lifestage.solvers.tables import Row, link, positions, reader
from lifestage.solvers.transitions import cell_of

# A shorter grid says too little about a second difference.
_FEWEST = 16
# The correction fades where it would exceed about this share of the slope, as beside a limit.
_MOST = 0.01


class Bend(NamedTuple):
    """The correction along one state of a target.

    Attributes:
        target: Adds it to the continuation value, where that is a slope.
        functions: The definitions that this needs.
        link: Fills the table that it reads.
    """

    target: Target
    functions: dict[str, Function]
    link: Tabulation


def bends(step: Step, target: Target, moved: Axis, law: str, slope: dict[str, str]) -> list[Bend]:
    """Return the corrections for the states of a target that land between their nodes.

    Args:
        step: Defines the laws.
        target: The target, whose law for `moved` stays within the grid.
        moved: The state along which V has a slope.
        law: Its true law.
        slope: The symbols `order`, `sign` and `law_slope` of a `Reading`.
    """
    draws = {shock.draw for shock in target.shocks}
    on_nodes = draws | {axis.name for axis in step.states}
    found = []
    for axis in target.states:
        if axis is moved or axis.is_discrete or axis.size < _FEWEST:
            continue
        if passed_on(step, own := target.laws[axis.name]) in on_nodes:
            continue
        name = f"of {target.values} along {axis.name}"
        table, chance, weight = (f"<{x} {name}>" for x in ("bends", "chance", "weight"))
        of_chance = {"order": slope["order"], "chance": target.probability}
        of_weight = {"value": own, "nodes": axis.points, "scale": target.scale}
        functions = {
            chance: Function("the chance", _slope_only, _given(of_chance)),
            weight: Function(axis.name, partial(_weight, axis), _given(of_weight)),
        }
        args = {"table": table, "value": law, "nodes": str(moved.points)}
        read = Function(target.name, _read, args | {x: slope[x] for x in ("sign", "law_slope")})
        # Where a law reads no draw, mixing two nodes lets the planner read them after the sums.
        apart = (axis.name,) * (not draws.isdisjoint(step.upstream([own])))
        other = replace(
            target, probability=chance, scale=weight, reader=Reader(moved.name, read, apart)
        )
        found.append(Bend(other, functions, _link(step, target, moved, axis, table)))
    return found


def _link(step: Step, target: Target, moved: Axis, axis: Axis, table: str) -> Tabulation:
    """Return the link for the second difference in the cell above each grid point."""
    axes = [Axis(f"<{x.name} ahead>", x.size) for x in target.states]
    along, across = target.states.index(axis), target.states.index(moved)

    def bend(slopes: Row, nodes: Any, **place: Any) -> tuple[Any]:
        at = [place[f"at{k}"] for k in range(len(axes))]

        def slope(i: Any, step: int) -> Any:
            changes = {along: i, across: jnp.minimum(at[across], moved.size - 2) + step}
            return slopes(*(changes.get(k, x) for k, x in enumerate(at)))

        lower = jnp.minimum(at[along], axis.size - 2)
        first, second = (
            _second_difference(
                *((nodes[i + k], slope(i + k, 0) + slope(i + k, 1)) for k in range(3))
            )
            for i in (jnp.maximum(lower - 1, 0), jnp.minimum(lower, axis.size - 3))
        )
        # Beside a jump the two differ in sign. Their harmonic mean follows the smaller one.
        found = jnp.where(first * second > 0, first * second / (first + second), 0.0)
        least = jnp.array([slope(lower + k, j) for k in (0, 1) for j in (0, 1)]).min()
        share = found * (nodes[lower + 1] - nodes[lower]) ** 2 / (4 * _MOST * least)
        return (jnp.where(jnp.isfinite(share), found / (1 + share**2), 0.0),)

    place = {f"at{k}": symbol for k, symbol in enumerate(positions(axes))}
    rows = {"slopes": (target.marginal[0], ())}
    return link(
        step, axes, [table], reader("the bends", bend, rows, nodes=str(axis.points), **place)
    )


def _second_difference(*points: tuple[Any, Any]) -> Any:
    (x0, y0), (x1, y1), (x2, y2) = points
    return ((y2 - y1) * (1 / (x2 - x1)) - (y1 - y0) * (1 / (x1 - x0))) * (1 / (x2 - x0))


def _given(args: dict[str, str | None]) -> dict[str, str]:
    return {key: symbol for key, symbol in args.items() if symbol}


def _slope_only(order: Any, chance: Any = 1.0) -> Any:
    return jnp.where(order == 0, 0.0, chance)


def _weight(axis: Axis, value: Any, nodes: Any, scale: Any = 1.0) -> Any:
    lower, share = cell_of(value, nodes, spacing=axis.spacing, clamps=True)
    return scale * share * (share - 1) * (nodes[lower + 1] - nodes[lower]) ** 2


def _read(
    *, table: Any, index: Any, share: Any, value: Any, nodes: Any, sign: Any, law_slope: Any
) -> Any:
    is_inside = (value >= nodes[0]) & (value <= nodes[-1]) & jnp.isfinite(law_slope)
    return jnp.where(is_inside, -sign * law_slope, 0.0) * Row(jnp.asarray(table), index)()
