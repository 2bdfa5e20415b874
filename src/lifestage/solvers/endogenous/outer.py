"""An action that the Euler equation is solved around, such as the purchase of a durable.

It takes each of some *candidates*, which a rewritten Step has as one more option: the nodes of a
lattice, or the points at which the model is not smooth in it, such as no adjustment.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from lifestage.exceptions import SolverError
from lifestage.problem import CONTINUATION, Axis, Function, Step, StepInputs
from lifestage.solvers.derived import (
    Lookup,
    constant,
    derivatives,
    derive,
    extended,
    label_of,
    same_as,
    variables_of,
    with_slope_of,
)
from lifestage.solvers.endogenous.breakpoints import switches
from lifestage.solvers.endogenous.form import TRIAL_SHARE, Form, grid_ends, is_close

# What a candidate stands for: the action, or the stock that it leads to.
WANTED, _CANDIDATE = "<wanted>", "<candidate>"
_MODEL = "<constraints, objective and motion>"
# A lattice has at least so many nodes.
_FEWEST = 33
_ULP = 2.0**-52


class Outer(NamedTuple):
    """What a user names of the outer margin: the action, its stock, and that stock unadjusted."""

    action: str
    stock: str
    unadjusted: str


def check_margin(step: Step, outer: Outer) -> None:
    """Raise unless those names fit the Step."""
    continuous = [axis.name for axis in step.actions if not axis.is_discrete]
    known = [*step.functions, *(axis.name for axis in step.observed + step.actions)]
    read = step.upstream([outer.stock, outer.unadjusted])
    fault = None
    if len(continuous) < 2 or outer.action not in continuous:
        fault = f"it needs two continuous actions, one of them {outer.action!r}, not {continuous}"
    elif unknown := [name for name in outer if name not in known]:
        fault = f"{unknown[0]!r} is neither a function nor a variable"
    elif [name for name in continuous if name in read] != [outer.action]:
        fault = f"of the continuous actions, {outer.stock!r} must read {outer.action!r} alone"
    elif outer.action in step.upstream([outer.unadjusted]):
        fault = f"{outer.unadjusted!r}, the stock without adjustment, reads {outer.action!r}"
    if fault is not None:
        raise SolverError(f"NEGM cannot solve regime {step.name!r}: {fault}. Check the margins.")


def with_code(form: Form, axis: Axis, code: int) -> Form:
    """Return the form in which a discrete action is fixed, which may spare its tables some axes."""
    return form.rewritten({axis.name: constant(code)}, actions=form.without(axis.name))


def matters(form: Form, axis: Axis) -> Function:
    """Return the definition of whether a trial of an action changes anything."""
    step = form.step
    symbols = [step.objective, *step.motion, *step.constraints]

    def body(at: Lookup) -> Any:
        first, last = grid_ends(at, axis)
        one, other = (
            {axis.name: x, CONTINUATION: 0.0}
            for x in (first, first + at(TRIAL_SHARE) * (last - first))
        )
        return ~jnp.array([is_close(at(x, one), at(x, other)).all() for x in symbols]).all()

    return derive(
        step, axis.name, [*symbols, str(axis.points), TRIAL_SHARE], body, [axis.name, CONTINUATION]
    )


def idle(form: Form, axis: Axis) -> Form:
    """Return the form in which an action that changes nothing is the first of its grid."""
    functions = {axis.name: Function(axis.name, _first, {"nodes": str(axis.points)})}
    demands = []
    if form.reads([form.step.objective, *form.step.motion, *form.step.constraints], axis.name):
        tag = f"<{axis.name} matters>"
        functions |= {
            tag: matters(form, axis),
            f"<not {tag}>": Function(axis.name, _is_false, {"holds": tag}),
        }
        demands = [(f"<not {tag}>", f"{axis.name!r} matters in a few places only")]
    return form.rewritten(functions, demands, actions=form.without(axis.name))


def with_one_candidate(form: Form) -> Form:
    """Return a form that has lost the action, with the axis of candidates all the same."""
    return _with_axis(form, {WANTED: constant(0.0)}, 1)


def on_own_lattice(form: Form, axis: Axis) -> Form:
    """Return the form whose candidates are the action's nodes, and some between them."""
    size, wanted = _lattice(axis)
    return _with_axis(form, {WANTED: wanted, axis.name: same_as(WANTED)}, size, axis.name)


def lattice_step(axis: Axis, inputs: StepInputs) -> float:
    """Return the mean distance between the nodes of a variable's lattice."""
    return float(np.ptp(axis.nodes(inputs))) / max(1, _lattice(axis)[0] - 1)


def on_stock_lattice(form: Form, axis: Axis, law: str, stock: Axis) -> Form:
    """Return the form whose candidates are nodes of the state that the action leads to."""
    size, wanted = _lattice(stock)
    form = _reaching(form, axis, law, wanted, size)

    def is_on_grid(value: Any, nodes: Any) -> Any:
        return (value >= nodes[0]) & (value <= nodes[-1])

    within = Function(axis.name, is_on_grid, {"value": axis.name, "nodes": str(axis.points)})
    return form.rewritten(
        {"<within its grid>": within}, constraints=(*form.step.constraints, "<within its grid>")
    )


def on_given_stocks(form: Form, axis: Axis, outer: Outer, stocks: tuple[float, ...]) -> Form:
    """Return the form whose candidates are the user's stocks, or none for the unadjusted one."""
    wanted = same_as(outer.unadjusted)
    if stocks:
        wanted = Function(outer.stock, lambda k: jnp.asarray(stocks)[k], {"k": _CANDIDATE})
    return _reaching(form, axis, outer.stock, wanted, len(stocks) or 1)


def special_points(form: Form, axis: Axis, source: Axis, with_ends: bool) -> Function:
    """Return the definition of a vector with the actions at which a function has a breakpoint.

    Those that move with consumption, the source or a draw are left out.
    """
    step = form.step
    symbols = [*step.constraints, step.objective, *step.motion]
    read, variables = step.upstream(symbols), variables_of(step)
    draws = [x.draw for target in step.targets for x in target.shocks if x.draw in read]
    others = [str(form.action), source.name, *dict.fromkeys(draws)]
    # In one lookup, a function that several of them read is traced once, and so are its switches.
    each = {f"x{k}": symbol for k, symbol in enumerate(symbols)}
    step = extended(step, {_MODEL: Function(axis.name, lambda **x: tuple(x.values()), each)})

    def body(at: Lookup) -> Any:
        def model(x: Any, *rest: Any) -> Any:
            changes = {axis.name: x, CONTINUATION: 0.0, **dict(zip(others, rest, strict=True))}
            return at(_MODEL, changes)

        rest = [jnp.zeros((), int if variables[x].is_discrete else float) for x in others]
        first, last = grid_ends(at, axis)

        all_gaps = jax.jit(lambda x: [switch.gap for switch in switches(model, x, *rest)])

        def gap(k: int, j: int, x: Any) -> Any:
            return all_gaps(x)[k][j]

        # A stock's lattice may step over all that one can afford, but doing nothing is cheap.
        found = [first, last, jnp.zeros(())] * with_ends
        for k, (kind, _, gaps) in enumerate(switches(model, first, *rest)):
            for j in range(gaps.size * (kind != "unknown")):
                root = exact_root(partial(gap, k, j), (first + last) / 2)
                nudge = 8 * _ULP * (jnp.abs(root) + (last - first))
                found += [root - nudge, root, root + nudge] if kind == "jump" else [root]
        found = [jnp.where(x > first, jnp.minimum(x, last), first) for x in found]
        return jnp.array(found, float)

    return derive(
        step, axis.name, [_MODEL, str(axis.points)], body, [axis.name, CONTINUATION, *others]
    )


def at_special_points(form: Form, axis: Axis, points: Function, count: int) -> Form:
    """Return the form whose candidates are `special_points`."""
    wanted = Function(
        axis.name, lambda points, k: points[k], {"points": "<special points>", "k": _CANDIDATE}
    )
    functions = {"<special points>": points, WANTED: wanted, axis.name: same_as(WANTED)}
    return _with_axis(form, functions, count, axis.name)


def exact_root(gap: Callable[[Any], Any], start: Any) -> Any:
    """Return the root of a linear function: the float at which it is zero, if there is one."""
    level, slope = derivatives(gap, start, 1)
    root = start - level / slope
    root -= gap(root) / stop_gradient(slope)
    found = fixed = stop_gradient(root)
    for k in (1.2, -1.2, 0.6, -0.6, 0.0):
        other = fixed + k * _ULP * fixed
        found = jnp.where(gap(other) == 0, other, found)
    return with_slope_of(found, root)


def between_nodes(parts: int, nodes: Any, k: Any) -> Any:
    """Return the node `k` of a grid whose cells are split evenly into some parts."""
    lower, upper = nodes[k // parts], nodes[jnp.minimum(k // parts + 1, len(nodes) - 1)]
    return lower if parts == 1 else lower + (k % parts) / parts * (upper - lower)


def _reaching(form: Form, axis: Axis, stock: str, wanted: Function, size: int) -> Form:
    """Return the form in which the action is the one that makes a symbol what is wanted."""
    step, reached = form.step, "<reaches what is wanted>"

    def action(at: Lookup) -> Any:
        return exact_root(lambda x: at(stock, {axis.name: x}) - at(WANTED), 0.0)

    def reaches(at: Lookup) -> Any:
        start, found = at(stock, {axis.name: 0.0}), at(stock)
        return is_close(found, at(WANTED), 1e-9 * (jnp.abs(start) + jnp.abs(found)))

    functions = {
        WANTED: wanted,
        axis.name: derive(step, axis.name, [stock, WANTED], action, [axis.name]),
    }
    functions[reached] = derive(
        step, axis.name, [stock, WANTED, axis.name], reaches, varies=[axis.name]
    )
    # Whether it is reached to the last bit or not, the stock counts as the one that is wanted.
    functions |= {stock: same_as(WANTED)} if stock != axis.name else {}
    form = _with_axis(form, functions, size, axis.name)
    return form.rewritten(
        {}, [(reached, f"{label_of(step, stock)!r} is not linear in {axis.name!r}")]
    )


def _with_axis(form: Form, functions: dict[str, Function], size: int, lost: str = "") -> Form:
    return form.rewritten(
        functions, actions=(*form.without(lost), Axis(_CANDIDATE, size)), taste_scale=None
    )


def _lattice(axis: Axis) -> tuple[int, Function]:
    """Return the size of a grid whose cells are split evenly, and the definition of a node."""
    parts = -(-(_FEWEST - 1) // max(1, axis.size - 1))
    node = Function(
        axis.name, partial(between_nodes, parts), {"nodes": str(axis.points), "k": _CANDIDATE}
    )
    return (axis.size - 1) * parts + 1, node


def _first(nodes: Any) -> Any:
    return nodes[0]


def _is_false(holds: Any) -> Any:
    return ~holds
