"""Limits that savings and consumption are not counted from: caps, and those that move with wealth.

The Euler equation is solved without them. Its candidates beyond them are dropped, and both ends of
the feasible range become candidates, which are valued where they lie.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lifestage.problem import CONTINUATION, Function
from lifestage.solvers.derived import Lookup, derive, extended, parts, slope_of
from lifestage.solvers.endogenous.limits import slacks_of
from lifestage.solvers.endogenous.roles import HIGH, LOW, SIGN, TIGHT, Roles

# At the least and at the greatest savings: the action, those, and their slope in the source.
ENDS = ("<action at least savings>", "<action at most savings>")
SAVED = ("<least saved>", "<most saved>")
MOVES = ("<slope of least saved>", "<slope of most saved>")


def end_functions(roles: Roles) -> dict[str, Function]:
    """Return definitions of those symbols."""

    def ends(sign: Any, low: Any, high: Any, least: Any, most: Any) -> tuple[Any, ...]:
        if_spent, if_saved = (
            (most, least, high - most, high - least),
            (least, most, least - low, most - low),
        )
        return tuple(jnp.where(sign > 0, *pair) for pair in zip(if_spent, if_saved, strict=True))

    args = {"sign": SIGN, "low": LOW, "high": HIGH, "least": TIGHT[0], "most": TIGHT[1]}
    functions = parts(Function("the budget", ends, args), [*ENDS, *SAVED])
    step = extended(roles.step, functions)
    return functions | {
        x: slope_of(step, y, roles.source.name) for x, y in zip(MOVES, SAVED, strict=True)
    }


def marginal_value(spent: Any, saved: Any, yields: Any, moves: Any) -> tuple[Any, Any]:
    """Return V's slope and W's part in it, given those of u, W, resources and savings."""
    passed = jnp.where(moves == 0, 0.0, moves * saved)
    return passed + jnp.where(yields == moves, 0.0, (yields - moves) * spent), passed


def loose_limits(roles: Roles) -> Function:
    """Return the definition of evidence on each slack, at an action where utility is defined.

    Its two rows tell whether the slack is loose if the action is consumption, and if it is savings.
    A limit on the side of low consumption must keep utility the same as the source moves, and one
    on the other side must keep the laws so. The last column has the slope of utility.
    """
    step, action, source = roles.form.step, roles.action.name, roles.source.name

    def body(at: Lookup) -> Any:
        point = jnp.asarray(at(source), float), jnp.asarray(at(action), float)

        def slacks(state: Any) -> tuple[Any, Any]:
            there = lambda symbol, changes: at(symbol, {**changes, source: state})  # noqa: E731
            found = list(slacks_of(step, action, there, point[1], roles.refuse))
            return jnp.array([x for x, _ in found]), jnp.array([x for _, x in found])

        def gradient(symbol: str) -> list[Any]:
            def func(state: Any, value: Any) -> Any:
                return jnp.asarray(
                    at(symbol, {source: state, action: value, CONTINUATION: 0.0}), float
                )

            return [jax.jvp(func, point, tuple(jnp.asarray(x)))[1] for x in np.eye(2)]

        (_, slopes), (shifts, _) = jax.jvp(slacks, point[:1], (jnp.ones(()),))

        def changes(symbol: str) -> Any:
            in_source, in_action = gradient(symbol)
            terms = in_source * slopes, in_action * shifts
            return jnp.abs(terms[0] - terms[1]) > 1e-9 * (jnp.abs(terms[0]) + jnp.abs(terms[1]))

        of_utility = changes(step.objective)
        of_laws = jnp.array([jnp.zeros(len(slopes), bool), *map(changes, roles.laws)]).any(axis=0)
        rows = [
            jnp.where(sign * slopes > 0, of_utility, (slopes != 0) & of_laws) for sign in (1, -1)
        ]
        level = at(step.objective, {CONTINUATION: 0.0})
        rises = jnp.where(jnp.isfinite(level), jnp.sign(gradient(step.objective)[1]), 0.0)
        is_feasible = (slacks(point[0])[0] > 0).all() & (jnp.abs(rises) > 0)
        return jnp.where(is_feasible, jnp.array([jnp.append(1.0 * x, rises) for x in rows]), 0.0)

    reads = [*step.constraints, step.objective, *roles.laws, source, action]
    return derive(step, "the budget", reads, body, [CONTINUATION], [source, action])
