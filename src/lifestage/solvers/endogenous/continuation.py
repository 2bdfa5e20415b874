"""The discounted continuation value W and its slope, at fixed amounts of savings.

One derived Step gives both, so the planner takes their expectations as it does for grid search.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

from lifestage.problem import CONTINUATION, Axis, Function
from lifestage.solvers.derived import constant, derive, extended, parts, substituted
from lifestage.solvers.endogenous import later
from lifestage.solvers.endogenous.post_decision import PostDecision
from lifestage.solvers.endogenous.reading import ORDER, Reading
from lifestage.solvers.endogenous.roles import HIGH, LEAST_SAVINGS, SIGN, WEIGHT, Roles, limits_of
from lifestage.solvers.endogenous.utility import TYPICAL
from lifestage.solvers.interface import SolverBuildContext

# The input that holds the amounts of savings.
SAVINGS_NODES = "<savings nodes>"
SAVINGS, LEVEL, MARGINAL = "<savings>", "<W>", "<slope of W>"
_DISCOUNT, _FUTURE, _COST = "<weight without a future>", "<discounted future>", "<later cost>"
# A certainty equivalent is differenced over this share of savings. With less, rounding keeps the
# values of an infinite horizon from settling.
_STEP = 1e-4


class Continuation:
    """W for each row of states and each option.

    Args:
        roles: The parts of the problem.
        context: The back end.
        size: The number of amounts of savings.
        may_cancel: Whether to look for axes that cancel out of the laws.
    """

    def __init__(
        self, roles: Roles, context: SolverBuildContext, size: int, *, may_cancel: bool
    ) -> None:
        step, action = roles.step, roles.action.name
        self.reading = reading = Reading(step, roles.moved, roles.law_slopes, context, is_bent=True)
        args = {"savings": SAVINGS, "sign": SIGN, "low": LEAST_SAVINGS, "high": HIGH}
        functions = {**roles.at_reference(), action: Function(action, _action_for, args)}
        functions |= reading.functions | later.holding(roles.form.later)
        weight = derive(
            step,
            "the discount factor",
            [WEIGHT],
            lambda at: at(WEIGHT, {CONTINUATION: 0.0}),
            sets=[CONTINUATION],
        )
        future = {"weight": _DISCOUNT, "future": CONTINUATION} if reading.targets else {}
        terms = {"future": _FUTURE, "cost": _COST}
        terms |= {f"allows{k}": limits_of(x)[2] for k, x in enumerate(roles.form.later)}
        functions |= {
            ORDER: constant(0),
            _DISCOUNT: weight,
            _FUTURE: Function("savings", _discounted, future),
            _COST: later.cost(roles, TYPICAL),
            LEVEL: Function("savings", _level, terms),
            **(_slope() if reading.is_linear else _difference()),
        }
        savings = Axis(SAVINGS, size, SAVINGS_NODES)
        self.step = extended(
            step,
            functions,
            states=(*roles.rows, *roles.options, savings),
            actions=(),
            integrals=(),
            taste_scale=None,
            targets=reading.targets,
        )
        candidates = (*roles.rows, *roles.options) if may_cancel else ()
        self.post_decision = PostDecision(self.step, roles, savings, candidates, context.kernels_of)


def _action_for(savings: Any, sign: Any, low: Any, high: Any) -> Any:
    return jnp.where(sign > 0, high - savings, low + savings)


def _slope() -> dict[str, Function]:
    return {"<one>": constant(1), MARGINAL: substituted(_FUTURE, {ORDER: "<one>"})}


def _difference() -> dict[str, Function]:
    """Return definitions of the slope under any certainty equivalent, which is not traced whole."""

    def steps(savings: Any, typical: Any) -> tuple[Any, Any]:
        step = _STEP * (savings + typical / 100)
        return step, -step

    def slope(up: Any, down: Any, step: Any, level: Any) -> Any:
        # Where less would be infeasible, the limit lies right there.
        return jnp.where(
            down > -np.inf, (up - down) / (2 * step), jnp.where(up > level, np.inf, 0.0)
        )

    args = {"up": "<more saved>", "down": "<less saved>", "step": "<step up>", "level": _FUTURE}
    both = Function("savings", steps, {"savings": SAVINGS, "typical": TYPICAL})
    return parts(both, ["<step up>", "<step down>"]) | {
        "<more saved>": substituted(_FUTURE, {ORDER: "<step up>"}),
        "<less saved>": substituted(_FUTURE, {ORDER: "<step down>"}),
        MARGINAL: Function("savings", slope, args),
    }


def _discounted(weight: Any = 0.0, future: Any = 0.0) -> Any:
    return jnp.where(weight == 0, 0.0, weight * future)


def _level(future: Any, cost: Any, **allowed: Any) -> Any:
    if not allowed:
        return future
    return jnp.where(jnp.array([*allowed.values()]).all(), future + cost, -np.inf)
