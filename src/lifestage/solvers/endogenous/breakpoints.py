"""Tell from their traces whether the laws of motion can have a kink or a jump in savings."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from lifestage.problem import Function
from lifestage.solvers.derived import Lookup, derive
from lifestage.solvers.endogenous.roles import Roles, middle_of

ARE_SMOOTH = "<laws are smooth in savings>"
# A selection is smooth as long as its test does not move, and no comparison is listed.
_SMOOTH = frozenset(
    "add sub mul div neg exp expm1 log log1p pow integer_pow sqrt square select_n "
    "broadcast_in_dim reshape squeeze reduce_sum copy".split()
)


def smoothness(roles: Roles) -> dict[str, Function]:
    """Return definitions of `ARE_SMOOTH`, which needs no states."""
    step, action = roles.step, roles.action.name
    laws = [target.laws[axis.name] for target, axis in roles.moved.items()]

    def body(at: Lookup) -> Any:
        trace = jax.make_jaxpr(lambda x: [at(law, {action: x}) for law in laws])(0.0)
        return jnp.asarray(_is_smooth(trace.jaxpr, [True]))

    axes = {axis.name: axis for axis in (*step.observed, *roles.options)}
    axes |= {shock.draw: shock.axis for target in roles.moved for shock in target.shocks}
    functions = {name: middle_of(axis) for name, axis in axes.items()}
    return functions | {ARE_SMOOTH: derive(step, "the laws", laws, body, [action])}


def _is_smooth(jaxpr: Any, moves: Sequence[bool]) -> bool:
    """Return whether only smooth operations read the arguments that move."""
    moving = {id(x) for x, flag in zip(jaxpr.invars, moves, strict=True) if flag}
    for eqn in jaxpr.eqns:
        if any(flags := [id(x) in moving for x in eqn.invars]):
            name = eqn.primitive.name
            if name in ("jit", "pjit"):
                is_smooth = _is_smooth(eqn.params["jaxpr"].jaxpr, flags)
            elif name == "convert_element_type":
                is_smooth = jnp.issubdtype(eqn.params["new_dtype"], jnp.floating)
            else:
                is_smooth = name in _SMOOTH
            if not is_smooth:
                return False
            moving.update(map(id, eqn.outvars))
    return True
