"""An action that matters only in this period, such as hours of work.

Given savings, it is the root of the slope of utility, or lies on a limit. So it becomes a function
of the state and of savings, and the Euler equation is that of the indirect utility.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient

from lifestage.problem import CONTINUATION, Axis, Function, Target
from lifestage.solvers.derived import (
    Lookup,
    constant,
    copies,
    derivatives,
    derive,
    label_of,
    parts,
    with_slope_of,
)
from lifestage.solvers.endogenous.breakpoints import codes_and_gaps, switches, zero_of
from lifestage.solvers.endogenous.form import TRIAL_SHARE, Form, grid_ends, is_close
from lifestage.solvers.endogenous.limits import limits
from lifestage.solvers.endogenous.outer import exact_root
from lifestage.solvers.endogenous.roles import SIGN, Names, Roles, start_of

_SAVINGS = "<savings above their limit>"
# A root is found to this share of the action's range. A Newton step then doubles its digits.
_PRECISION, _LAST_STEP, _MOST_STEPS = 1e-14, 1e-7, 100


def solved_within(form: Form, names: Names, axis: Axis) -> Form:
    """Return the form in which an action is the best one for the savings."""
    name, main, refuse = axis.name, str(form.action), partial(names.refuse, form.step)
    own = [x for x in form.step.constraints if form.reads([x], name)]
    budget = [x for x in own if form.reads([x], main)]
    low, high, allowed, loosest, root, is_best = (
        f"<{x} {name}>" for x in ("least", "most", "allows", "loosest", "root in", "best")
    )
    alone = replace(form.step, constraints=tuple(x for x in own if x not in budget))

    def ends(at: Lookup) -> tuple[Any, ...]:
        (least, most, is_allowed), (first, last) = (
            limits(alone, name, at, 0.0, refuse),
            grid_ends(at, axis),
        )
        least, most = jnp.maximum(least, first), jnp.minimum(most, last)
        return least, most, is_allowed & (least <= most)

    found = derive(alone, name, [*alone.constraints, str(axis.points)], ends, [name])
    form = form.rewritten(parts(found, [low, high, allowed]))
    tight = replace(form.step, constraints=tuple(budget))

    def loosest_end(at: Lookup) -> Any:
        def room(value: Any) -> Any:
            least, most, _ = limits(tight, main, _setting(at, name, value), 0.0, refuse)
            return jnp.where(jnp.isinf(most), 0.0, most) - jnp.where(jnp.isinf(least), 0.0, least)

        return jnp.where(room(at(high)) >= room(at(low)), at(high), at(low))

    form = form.rewritten(
        {
            loosest: derive(tight, name, [*budget, low, high], loosest_end, [name, main]),
            (start := start_of(axis)): constant(jnp.nan),
        }
    )
    step = form.step

    def utility(at: Lookup) -> Callable[[Any], Any]:
        return lambda x: at(step.objective, {name: x, CONTINUATION: 0.0})

    def is_affordable(at: Lookup, x: Any) -> Any:
        return jnp.array([at(symbol, {name: x}) != 0 for symbol in budget], bool).all()

    def search(at: Lookup) -> tuple[Any, Any]:
        towards = jnp.where(at(loosest) == at(high), 1.0, -1.0)

        def slopes(x: Any) -> tuple[Any, Any]:
            level, slope, curvature = derivatives(utility(at), x, 2)
            is_open = is_affordable(at, x)
            is_defined = is_open & (level > -jnp.inf) & ~jnp.isnan(slope)
            # Utility may be undefined at the end that pays most, as it is without any leisure.
            away = jnp.where(is_open & (x == at(loosest)), -towards, towards)
            return jnp.where(is_defined, slope, away), jnp.where(is_defined, curvature, jnp.nan)

        return _root(slopes, at(low), at(high), at(start))

    reads, sets = [step.objective, *budget, low, high, loosest], [name, CONTINUATION]
    searching = derive(step, name, [*reads, start], search, sets)
    # No derivative follows the loop.
    func = jax.jit(lambda **given: searching.func(**stop_gradient(given)))
    form = form.rewritten({root: replace(searching, func=func)})

    def action(at: Lookup) -> Any:
        (x, is_smooth), width = at(root), at(high) - at(low)
        _, slope, curvature = derivatives(utility(at), x, 2)
        # With a Newton step, utility has its exact derivatives up to the third.
        step = jnp.where(is_smooth, slope, 0.0) / jnp.where(is_smooth, curvature, 1.0)

        def gaps(x: Any) -> Any:
            return codes_and_gaps(utility(at), x)[1]

        levels, slopes = jax.jvp(gaps, (x,), (jnp.ones(()),))
        at_kink = jnp.abs(levels) <= 1e3 * _PRECISION * width * jnp.abs(slopes)
        rest = zero_of(gaps, x, at_kink)
        # People lie exactly on a kink, but must stay on their side of a jump.
        jumps = [s.kind != "kink" for s in switches(utility(at), x) for _ in range(s.gap.size)]
        at_jump = at_kink & jnp.isfinite(levels) & (slopes != 0) & jnp.array(jumps, bool)
        exact = jnp.where(at_jump.any(), x, x + stop_gradient(rest))
        inside = jnp.where(is_smooth, x - step, with_slope_of(exact, rest))
        return jnp.where(x <= at(low), at(low), jnp.where(x >= at(high), at(high), inside))

    def beats_a_trial(at: Lookup) -> Any:
        x, width = at(root)[0], at(high) - at(low)
        level, others = utility(at)(x), [at(low) + at(TRIAL_SHARE) * width]
        # No sample would meet a point that differs from its neighbours, as no adjustment may.
        gaps = jax.jit(lambda x: [s.gap for s in switches(utility(at), x)])
        for k, switch in enumerate(switches(utility(at), x)):
            for j in range(switch.gap.size * (switch.kind in ("point", "kink"))):
                point = exact_root(lambda x, k=k, j=j: gaps(x)[k][j], x)  # type: ignore[misc]
                others.append(jnp.clip(point, at(low), at(high)))
        is_better = jnp.asarray(False)
        for other in others:
            gains = utility(at)(other) > level + 1e-9 * jnp.abs(level)
            is_better |= is_affordable(at, other) & gains
        # A limit on savings that this action moves would tie it to the future.
        beside = [jnp.clip(x + side * 1e-9 * width, at(low), at(high)) for side in (-1, 1)]
        return ~is_better & is_affordable(at, beside[0]) & is_affordable(at, beside[1])

    functions, loose = copies(form.step, budget, {name: loosest})
    functions[is_best] = derive(form.step, name, [*reads, root, TRIAL_SHARE], beats_a_trial, sets)
    functions[name] = derive(form.step, name, [*reads, root], action, sets)
    others = [x for x in step.constraints if x not in own]
    return replace(form, within=(*form.within, axis)).rewritten(
        functions,
        [(is_best, f"'utility' is not concave in {name!r} where the budget allows it")],
        f"{name} matters only in this period, and solves its first-order condition",
        actions=form.without(name),
        constraints=(*others, allowed, *(loose[x] for x in budget)),
        inverse_marginal=None,
    )


def by_savings(form: Form, names: Names) -> Form:
    """Return the form whose action is savings in place of consumption."""
    step = form.step
    # The limits ask only where utility is defined, so they need not read an effort that is in it.
    budget = [*step.constraints, *filter(None, [names.resources])]
    budget += Roles(form, names).laws * bool(form.loose)
    others = [x for x in step.actions if not x.is_discrete and not form.reads(budget, x.name)]
    roles = Roles(replace(form, within=(*form.within, *others)), names)
    spent, rises, function = roles.action, "<rises with consumption>", roles.limits()
    symbols = [f"<{x} of {spent.name}>" for x in ("low", "high", "room", "first", "least", "most")]
    args = {key: rises if x == SIGN else x for key, x in function.args.items()}
    given = dict(zip(("saved", "high", "room"), (_SAVINGS, *symbols[1:3]), strict=True))
    constraints = {
        "<no debt>": Function("the budget", lambda saved: saved >= 0, {"saved": _SAVINGS}),
        "<eats>": Function("the budget", lambda saved, high, room: saved <= room, given),
    }
    if form.loose:
        given = {"saved": _SAVINGS, "high": symbols[1], "least": symbols[4], "most": symbols[5]}
        constraints["<keeps loose limits>"] = Function("the budget", _keeps_limits, given)
    functions = parts(replace(function, args=args), symbols) | {
        rises: constant(1.0),
        spent.name: Function(
            spent.name, lambda high, saved: high - saved, {"high": symbols[1], "saved": _SAVINGS}
        ),
    }
    return replace(form, action=_SAVINGS, spent=spent.name, loose=frozenset()).rewritten(
        functions | constraints,
        actions=(*form.without(spent.name), replace(spent, name=_SAVINGS)),
        constraints=(*(x for x in step.constraints if not roles.reads(x, spent)), *constraints),
    )


def out_of_laws(form: Form, axis: Axis) -> Form:
    """Return the form whose laws lack an action, which at fixed savings must cancel out of them."""
    step, name = form.step, axis.name
    fixed, agrees = f"<first {name}>", f"<laws are free of {name}>"
    laws = [law for target in step.targets for law in target.laws.values()]
    functions, held = copies(step, laws, {name: fixed})
    functions[fixed] = Function(name, lambda nodes: nodes[0], {"nodes": str(axis.points)})
    form, spent = form.rewritten(functions), str(form.spent)

    def is_free(at: Lookup) -> Any:
        rounding = 1e-9 * (jnp.abs(at(spent)) + jnp.abs(at(_SAVINGS)))
        return jnp.array([is_close(at(x), at(held[x]), rounding) for x in laws], bool).all()

    def without(target: Target) -> Target:
        return replace(target, laws={state: held[law] for state, law in target.laws.items()})

    labels = ", ".join({repr(label_of(step, x)): None for x in laws if held[x] != x})
    return form.rewritten(
        {
            agrees: derive(
                form.step, "the laws", [*laws, *(held[x] for x in laws), spent, _SAVINGS], is_free
            )
        },
        [(agrees, f"{labels} depends on {name!r} otherwise than through savings")],
        targets=tuple(map(without, step.targets)),
    )


def _keeps_limits(saved: Any, high: Any, least: Any, most: Any) -> Any:
    return (saved >= high - most) & (saved <= high - least)


def _setting(at: Lookup, name: str, value: Any) -> Lookup:
    return lambda symbol, changes: at(symbol, {**changes, name: value})


def _root(
    slopes: Callable[[Any], tuple[Any, Any]], least: Any, most: Any, near: Any
) -> tuple[Any, Any]:
    """Return the peak of a concave function, and whether its slope is zero there.

    Newton steps go on while they stay in the bracket and shrink. An end is tried before bisection
    heads for it, so that corners are exact. They start `near` the peak, unless that is NaN.
    """
    width = most - least

    def advance(state: tuple[Any, ...]) -> tuple[Any, ...]:
        x, low, high, last, _, count = state
        slope, curvature = slopes(x)
        low, high = jnp.where(slope > 0, x, low), jnp.where(slope > 0, high, x)
        step = -slope / curvature
        is_inside = (jnp.maximum(low, least) <= x + step) & (x + step <= jnp.minimum(high, most))
        is_safe = (
            is_inside & (curvature < 0) & (curvature > -jnp.inf) & (jnp.abs(step) < 0.9 * last)
        )
        new = jnp.where(is_safe, x + step, jnp.clip((low + high) / 2, least, most))
        # Beside a singular end, steps are short although the root is far.
        is_found = is_safe & (jnp.abs(step) <= _LAST_STEP * jnp.minimum(x - least, most - x))
        last = jnp.where(is_found, 0.0, jnp.where(is_safe, jnp.abs(step), 2 * jnp.abs(new - x)))
        return new, low, high, last, is_found, count + 1

    def goes_on(state: tuple[Any, ...]) -> Any:
        return (state[3] > _PRECISION * width) & (state[5] < _MOST_STEPS)

    # An end of the bracket is infinite until it is known.
    first = jnp.where(jnp.isnan(near), (least + most) / 2, jnp.clip(near, least, most))
    start = first, -jnp.inf, jnp.inf, 2 * width, False, 0
    x, _, _, _, is_smooth, _ = jax.lax.while_loop(goes_on, advance, start)
    return x, is_smooth
