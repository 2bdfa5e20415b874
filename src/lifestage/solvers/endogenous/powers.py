"""Derivatives of a power that cost a division each, where JAX's would cost another power.

Powers are most of the work in utility and its slopes. The primitive `lowered_pow` is x ** (y - by),
which the planner finds from x ** y.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from lifestage.planner.tracing import bind
from lifestage.problem import Step


def with_cheap_slopes(step: Step) -> Step:
    """Return the Step whose objective has such powers. What else reads them stays as written."""
    others = step.upstream([*step.constraints, *step.motion])
    own = [x for x in step.upstream([step.objective]) if x in step.functions and x not in others]
    functions = {x: replace(step.functions[x], func=_swapped(step.functions[x].func)) for x in own}
    return replace(step, functions={**step.functions, **functions})


def _swapped(func: Callable[..., Any]) -> Callable[..., Any]:
    @cache
    def traced(tree: Any, *types: Any) -> Any:
        return jax.make_jaxpr(lambda *x: func(**tree.unflatten(x)), return_shape=True)(*types)

    def run(**given: Any) -> Any:
        leaves, tree = jax.tree.flatten(given)
        closed, shapes = traced(tree, *map(jax.typeof, leaves))
        jaxpr = closed.jaxpr
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *leaves], strict=True))

        def read(variable: Any) -> Any:
            return variable.val if hasattr(variable, "val") else known[variable]

        for eqn in jaxpr.eqns:
            args = [*map(read, eqn.invars)]
            if eqn.primitive.name == "pow" and all(x.aval.dtype == float for x in eqn.invars):
                known[eqn.outvars[0]] = _power.bind(*jnp.broadcast_arrays(*args), by=0)
            else:
                known.update(zip(eqn.outvars, bind(eqn, *args), strict=True))
        return jax.tree.unflatten(
            jax.tree.structure(shapes), [jnp.asarray(read(x)) for x in jaxpr.outvars]
        )

    return run


def _plain(x: Any, y: Any, *, by: int) -> Any:
    return jax.lax.pow(x, y - by if by else y)


def _in_base(tangent: Any, _: Any, x: Any, y: Any, *, by: int) -> Any:
    return tangent * ((y - by if by else y) * _power.bind(x, y, by=by + 1))


def _in_exponent(tangent: Any, power: Any, x: Any, _: Any, *, by: int) -> Any:
    return tangent * (jnp.log(jnp.where(x == 0, 1.0, x)) * power)


_power = Primitive("lowered_pow")
_power.def_impl(_plain)
_power.def_abstract_eval(lambda x, y, by: jax.core.ShapedArray(x.shape, x.dtype))
ad.defjvp2(_power, _in_base, _in_exponent)
batching.defbroadcasting(_power)
mlir.register_lowering(_power, mlir.lower_fun(_plain, multiple_results=False))
