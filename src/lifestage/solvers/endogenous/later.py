"""An action that is chosen once savings are known, such as a portfolio share or an effort.

It leaves the budget alone, and any cost of it adds to utility. So it is a maximum inside W, found
at each node of savings as a *position* between the action's limits.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from lifestage.problem import CONTINUATION, Axis, Function
from lifestage.solvers.derived import (
    Lookup,
    constant,
    copies,
    derive,
    looped,
    parts,
    substituted,
    with_slope_of,
)
from lifestage.solvers.endogenous import ascent
from lifestage.solvers.endogenous.envelope import last_where
from lifestage.solvers.endogenous.form import TRIAL_SHARE, Form, grid_ends, is_close
from lifestage.solvers.endogenous.limits import limits
from lifestage.solvers.endogenous.roles import Names, Roles, limits_of, position_of
from lifestage.solvers.tables import Row

# Positions that differ by more than this between neighbours lie on either side of a jump.
JUMP = 0.2
# The lattice that is scanned has the action's own nodes, within these numbers.
_FEWEST, _MOST = 5, 33
# How near the last three trials lie, for a start, in a smooth function, and in another.
ROUGH, PRECISE, EXACT = 0.07, 4e-3, 1e-8
_ROUNDING = 1e-13


def chosen_later(form: Form, names: Names, axis: Axis) -> Form:
    """Return the form in which an action is a function of its position, by default the middle."""
    name, (low, high, _) = axis.name, limits_of(axis)
    own = tuple(x for x in form.step.constraints if form.reads([x], name))
    step, refuse = replace(form.step, constraints=own), partial(names.refuse, form.step)

    others = tuple(x for x in form.step.constraints if x not in own)
    budget: tuple[str, ...] = ()
    if not form.reads(others, str(form.action)) and _is_paid_from_savings(form, own, name):
        form, budget = _with_budget(form, own, axis, refuse)

    def ends(at: Lookup, around: Any = 0.0) -> tuple[Any, ...]:
        (least, most, is_allowed), (first, last) = (
            limits(step, name, at, around, refuse),
            grid_ends(at, axis),
        )
        least, most = jnp.maximum(least, first), jnp.minimum(most, last)
        # At the least savings the two limits may meet, and rounding must not part them.
        is_allowed &= least <= most + _ROUNDING * (last - first)
        return least, jnp.maximum(least, most), is_allowed

    def is_linear(at: Lookup) -> Any:
        (least, most, _), (first, last) = ends(at), grid_ends(at, axis)
        local = ends(at, first + at(TRIAL_SHARE) * (last - first))
        slack = 1e-9 * (last - first)
        return is_close(least, local[0], slack) & is_close(most, local[1], slack)

    reads, linear = [*own, str(axis.points)], f"<limits of {name} are linear>"
    args = {"position": position_of(axis), "low": low, "high": high}
    functions = parts(derive(step, name, reads, ends, [name]), limits_of(axis)) | {
        linear: derive(step, name, [*reads, TRIAL_SHARE], is_linear, [name]),
        position_of(axis): constant(0.5),
        _held(axis): constant(np.nan),
        name: Function(name, _action, args | {"held": _held(axis)}),
    }
    form = form.rewritten(
        functions,
        [(linear, f"a constraint is not linear in {name!r}")],
        f"{name} leaves the budget alone, and is chosen at each amount of savings",
        actions=form.without(name),
        constraints=(*others, *budget),
    )
    if form.reads([step.objective], name) and form.reads([low], str(form.action)):
        raise refuse(f"{name!r} enters utility, and its limits read {form.action!r}")
    return replace(form, later=(axis, *form.later))


def cost(roles: Roles, consumption: str) -> Function:
    """Return the definition of what these actions add to utility, at any consumption."""
    objective = roles.step.objective
    if not (paid := [axis for axis in roles.form.later if roles.reads(objective, axis)]):
        return constant(0.0)
    usual = {position_of(axis): 0.5 for axis in paid} | {_held(axis): np.nan for axis in paid}

    def body(at: Lookup) -> Any:
        spent = {roles.action.name: roles.action_for(at, at(consumption)), CONTINUATION: 0.0}
        return at(objective, spent) - at(objective, spent | usual)

    reads = [objective, consumption, *roles.counted_from, *usual]
    return derive(roles.step, "utility", reads, body, [roles.action.name, CONTINUATION], usual)


def holding(axes: Sequence[Axis]) -> dict[str, Function]:
    """Return the definitions under which a slope in savings moves the actions only on a limit."""
    return {
        _held(axis): Function(
            axis.name,
            _action,
            dict(
                zip(
                    ("position", "low", "high"), (position_of(axis), *limits_of(axis)), strict=False
                )
            ),
        )
        for axis in axes
    }


def searched(
    axes: Sequence[Axis], value: str, starts: Sequence[str], precision: float
) -> tuple[dict[str, Function], list[str]]:
    """Return definitions of the positions at which a symbol is greatest, and their symbols.

    Each trial of an earlier action is a whole search of the later ones. Each has an `ascent.Start`.
    """
    axis, *rest = axes
    tag = f"of the search for {axis.name}"
    variables = [position_of(axis), *(f"<{x} {tag}>" for x in ascent.Ascent._fields[1:])]
    first, final = ([f"<{when} {x}>" for x in variables] for when in ("first", "final"))
    functions: dict[str, Function] = {}
    inner: list[str] = []
    if rest:
        functions, inner = searched(rest, value, starts[1:], precision)
        best = dict(zip(map(position_of, rest), inner, strict=True))
        functions[value := f"<best value {tag}>"] = substituted(value, best)

    def begin(start: Any, nodes: Any) -> tuple[Any, ...]:
        return tuple(ascent.started(start, _lattice(nodes), precision))

    def turn(value: Any, start: Any, nodes: Any, **state: Any) -> tuple[Any, ...]:
        search = ascent.Ascent(**state)
        return tuple(ascent.climbed(search, value, start, _lattice(nodes), precision))

    goes_on, following = f"<test {tag}>", f"<turn {tag}>"
    given = {"start": starts[0], "nodes": str(axis.points)}
    state = dict(zip(ascent.Ascent._fields, variables, strict=True))
    functions |= parts(Function(axis.name, begin, given), first)
    functions[goes_on] = Function(axis.name, ascent.is_open, {"count": variables[-1]})
    functions[following] = Function(axis.name, turn, {"value": value, **given, **state})
    loop = looped(axis.name, dict(zip(variables, first, strict=True)), goes_on, following)
    later = {f"<{x} given {axis.name}>": substituted(x, {variables[0]: final[0]}) for x in inner}
    return functions | parts(loop, final) | later, [final[0], *later]


def differentiable(
    axes: Sequence[Axis], value: str, found: Sequence[str]
) -> tuple[dict[str, Function], list[str]]:
    """Return definitions of the same positions that move as a Newton step from them would."""
    functions, values = {}, {}
    for offsets in product((-1, 0, 1), repeat=len(axes)):
        changes = {}
        for axis, symbol, offset in zip(axes, found, offsets, strict=True):
            changes[position_of(axis)] = name = f"<{symbol} moved by {offset}>"
            functions[name] = Function(axis.name, partial(_moved, offset), {"position": symbol})
        values[str(offsets)] = name = f"<value at {offsets}>"
        functions[name] = substituted(value, changes)
    positions = {f"x{k}": symbol for k, symbol in enumerate(found)}
    symbols = [f"<moving {symbol}>" for symbol in found]
    step = Function("the later actions", partial(_with_newton_step, len(axes)), values | positions)
    return functions | parts(step, symbols), symbols


def start_between(row: Row, j: Any, stride: int, size: int) -> ascent.Start:
    """Return the start at node `j` of so many, from the positions at every `stride`-th."""
    places = [jnp.clip(j // stride + k, 0, -(-(size - 1) // stride)) for k in (-1, 0, 1, 2)]
    nodes, found = [jnp.minimum(stride * k, size - 1) for k in places], [*map(row, places)]
    slopes = [(found[k + 1] - found[k]) / jnp.maximum(nodes[k + 1] - nodes[k], 1) for k in range(3)]
    # The smaller of the bends on either side is seldom that of a corner.
    left, right = ((slopes[k + 1] - slopes[k]) / (2 * stride) for k in range(2))
    bend = jnp.where(left * right > 0, 2 * left * right / (left + right), 0.0)
    point = found[1] + (j - nodes[1]) * (slopes[1] + bend * (j - nodes[2]))
    least, most = jnp.minimum(found[1], found[2]), jnp.maximum(found[1], found[2])
    return ascent.Start(
        jnp.where(most - least > JUMP, np.nan, jnp.clip(point, least, most)),
        *(jnp.where(most >= least, x, end) for x, end in ((least, 0.0), (most, 1.0))),
    )


def between(row: Row, nodes: Row, size: int, savings: Any) -> Any:
    """Return the position at savings between a row's nodes, or the nearer node's at a jump."""
    j = last_where(lambda j: nodes(j) <= savings, size - 1)

    def line(k: Any) -> Any:
        share = (savings - nodes(k)) / (nodes(k + 1) - nodes(k))
        return row(k) + share * (row(k + 1) - row(k))

    here, ahead = row(j), row(j + 1)
    # It reaches a limit between two nodes, about where the line from the other side does.
    leaves, reaches = ((x <= 0) | (x >= 1) for x in (here, ahead))
    other = line(jnp.clip(jnp.where(leaves, j + 1, j - 1), 0, size - 2))
    nearer = jnp.where(
        jnp.where(leaves, here, ahead) >= 1,
        jnp.maximum(line(j), other),
        jnp.minimum(line(j), other),
    )
    found = jnp.where(leaves != reaches, nearer, line(j))
    found = jnp.clip(found, jnp.minimum(here, ahead), jnp.maximum(here, ahead))
    nearest = jnp.where(2 * savings < nodes(j) + nodes(j + 1), here, ahead)
    return jnp.where(jnp.abs(ahead - here) > JUMP, nearest, found)


def _is_paid_from_savings(form: Form, own: Sequence[str], name: str) -> bool:
    """Return whether an action shares a constraint with the main one, and moves no other state."""
    main = str(form.action)
    laws = [law for target in form.step.targets for law in target.laws.values()]
    return form.reads(own, main) and all(
        form.reads([x], main) for x in laws if form.reads([x], name)
    )


def _with_budget(
    form: Form, own: Sequence[str], axis: Axis, refuse: Callable[[str], Exception]
) -> tuple[Form, tuple[str, ...]]:
    """Return the form with copies of an action's constraints at its cheapest end, and their names.

    They are the budget where it has no constraint of its own, as in `consumption + stocks <= cash`.
    """
    name, main, step = axis.name, str(form.action), replace(form.step, constraints=tuple(own))
    cheapest, holds = f"<cheapest {name}>", f"<an end of {name} is cheapest>"

    def room(at: Lookup, value: Any) -> Any:
        there = lambda symbol, changes: at(symbol, {**changes, name: value})  # noqa: E731
        least, most, is_allowed = limits(step, main, there, 0.0, refuse)
        width = jnp.where(jnp.isinf(most), 0.0, most) - jnp.where(jnp.isinf(least), 0.0, least)
        return jnp.where(is_allowed, width, -np.inf)

    def end(at: Lookup) -> Any:
        first, last = grid_ends(at, axis)
        return jnp.where(room(at, last) > room(at, first), last, first)

    def is_cheapest(at: Lookup) -> Any:
        first, last = grid_ends(at, axis)
        most, other = (room(at, x) for x in (end(at), first + at(TRIAL_SHARE) * (last - first)))
        return (most > -np.inf) & (other <= most + 1e-9 * jnp.abs(most))

    reads, (functions, names) = [*own, str(axis.points)], copies(step, own, {name: cheapest})
    functions[cheapest] = derive(step, name, reads, end, [name, main])
    functions[holds] = derive(step, name, [*reads, TRIAL_SHARE], is_cheapest, [name, main])
    fault = f"the budget is not loosest at an end of the grid of {name!r}"
    return form.rewritten(functions, [(holds, fault)]), tuple(names[x] for x in own)


def _held(axis: Axis) -> str:
    return f"<{axis.name}, as chosen>"


def _action(position: Any, low: Any, high: Any, held: Any = np.nan) -> Any:
    is_free = (position > 0) & (position < 1) & (low < high) & ~jnp.isnan(held)
    return jnp.where(is_free, held, jnp.where(position >= 1, high, low + position * (high - low)))


def _lattice(nodes: Any) -> Any:
    """Return positions that are spaced as an action's nodes are."""
    if len(nodes) < _FEWEST:
        return jnp.linspace(0.0, 1.0, _FEWEST)
    kept = np.linspace(0, len(nodes) - 1, min(len(nodes), _MOST)).round().astype(int)
    return (nodes[kept] - nodes[0]) / (nodes[-1] - nodes[0])


def _moved(offset: int, position: Any) -> Any:
    return jnp.clip(position + offset * _reach(position), 0.0, 1.0)


def _reach(position: Any) -> Any:
    return jnp.minimum(PRECISE, jnp.minimum(position, 1 - position))


def _with_newton_step(count: int, **given: Any) -> tuple[Any, ...]:
    """Take the values around one or two positions, by their offsets, and those positions."""
    positions = [given[f"x{k}"] for k in range(count)]

    def at(*moves: tuple[int, int]) -> Any:
        value = given[str(tuple(dict(moves).get(k, 0) for k in range(count)))]
        return jnp.where(jnp.isfinite(value), value, 0.0)

    slopes = [(at((k, 1)) - at((k, -1))) / 2 for k in range(count)]
    bends = [stop_gradient(at((k, 1)) + at((k, -1)) - 2 * at()) for k in range(count)]
    are_free = [bend < 0 for bend in bends]  # On a limit, all three values are the same.
    steps = [
        jnp.where(is_free, -slope, 0.0) / jnp.where(is_free, bend, 1.0)
        for is_free, slope, bend in zip(are_free, slopes, bends, strict=True)
    ]
    if count == 2:
        cross = sum(a * b * at((0, a), (1, b)) for a in (-1, 1) for b in (-1, 1)) / 4
        one, other = (
            stop_gradient(jnp.where(are_free[0] & are_free[1], cross / x, 0.0)) for x in bends
        )
        left = jnp.maximum(1 - one * other, 1e-12)
        steps = [(steps[0] - one * steps[1]) / left, (steps[1] - other * steps[0]) / left]
    return tuple(
        with_slope_of(x, _reach(x) * step) for x, step in zip(positions, steps, strict=True)
    )
