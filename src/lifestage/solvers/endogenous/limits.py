"""Read the least and greatest feasible value of an action from the constraints.

A constraint is traced, and each comparison that involves the action becomes a *slack*, which is
positive where it holds. A linear slack has one root, and its slope says which side is feasible.
"""

from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Literal

from lifestage.planner.tracing import bind
from lifestage.problem import Step
from lifestage.solvers.derived import Lookup, label_of

_SIGNS = {"ge": 1.0, "gt": 1.0, "le": -1.0, "lt": -1.0}


def limits(
    step: Step,
    action: str,
    at: Lookup,
    around: Any,
    refuse: Callable[[str], Exception],
    skipped: Collection[int] = (),
) -> tuple[Any, Any, Any]:
    """Return the two limits, infinite where there is none, and whether all else is feasible.

    Args:
        step: Has the constraints.
        action: The action.
        at: Looks symbols up, under a trace.
        around: The value of the action at which slacks are taken as linear.
        refuse: Makes the error for a constraint of another form.
        skipped: The numbers of some slacks to leave out.
    """
    low, high, allowed = jnp.asarray(-jnp.inf), jnp.asarray(jnp.inf), jnp.asarray(True)
    for k, (level, slope) in enumerate(slacks_of(step, action, at, around, refuse)):
        if k not in skipped:
            root = around - level / slope
            low = jnp.where(slope > 0, jnp.maximum(low, root), low)
            high = jnp.where(slope < 0, jnp.minimum(high, root), high)
            allowed &= (slope != 0) | (level >= 0)
    return low, high, allowed


def slacks_of(
    step: Step, action: str, at: Lookup, around: Any, refuse: Callable[[str], Exception]
) -> Iterator[tuple[Any, Any]]:
    """Yield each slack and its slope in the action, with the arguments of `limits`."""

    def holds(constraint: str, value: Any) -> Any:
        return at(constraint, {action: value})

    for constraint in step.constraints:
        try:
            slacks = partial(_slacks, partial(holds, constraint))
            levels, slopes = jax.jvp(slacks, (jnp.asarray(around, float),), (jnp.ones(()),))
        except _NoLimitError:
            raise refuse(
                f"the constraint {label_of(step, constraint)!r} is no lower or upper limit on "
                f"{action!r}. Write it with <=, >= and &"
            ) from None
        yield from zip(levels, slopes, strict=True)


class _NoLimitError(Exception):
    pass


def _slacks(holds: Callable[[Any], Any], action: Any) -> list[Any]:
    """Return numbers that are all positive just where `holds(action)` is true."""
    with jax.disable_jit():  # So that the trace is flat.
        closed = jax.make_jaxpr(holds)(0.0 * action)
    jaxpr = closed.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, action], strict=True))
    moving: set[Any] = set(jaxpr.invars)
    found: dict[Any, list[Any]] = {}

    def value(variable: Any) -> Any:
        return variable.val if isinstance(variable, Literal) else values[variable]

    def moves(variable: Any) -> bool:
        return not isinstance(variable, Literal) and variable in moving

    def slacks(variable: Any) -> list[Any]:
        if not moves(variable):
            return [jnp.where(value(variable), 1.0, -1.0)]
        if variable not in found:
            raise _NoLimitError
        return found[variable]

    def combined(name: str, args: list[Any]) -> list[Any]:
        if name in _SIGNS:
            return [_SIGNS[name] * (value(args[0]) - jnp.asarray(value(args[1]), float))]
        if name in ("and", "convert_element_type"):
            return [slack for arg in args for slack in slacks(arg)]
        if name == "not" and len(slacks(args[0])) == 1:
            return [-slacks(args[0])[0]]
        if name == "or" and not all(map(moves, args)):
            excuse, limit = sorted(args, key=moves)
            return [jnp.where(value(excuse), 1.0, slack) for slack in slacks(limit)]
        if name == "select_n" and not moves(args[0]):
            cases = enumerate(map(slacks, args[1:]))
            return [jnp.where(value(args[0]) == k, x, 1.0) for k, case in cases for x in case]
        raise _NoLimitError

    for eqn in jaxpr.eqns:
        values.update(zip(eqn.outvars, bind(eqn, *map(value, eqn.invars)), strict=True))
        if any(map(moves, eqn.invars)):
            moving.update(eqn.outvars)
            if [(x.aval.shape, x.aval.dtype) for x in eqn.outvars] == [((), bool)]:
                with suppress(_NoLimitError):
                    found[eqn.outvars[0]] = combined(eqn.primitive.name, eqn.invars)
    return slacks(jaxpr.outvars[0])
