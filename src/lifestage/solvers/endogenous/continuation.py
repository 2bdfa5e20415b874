"""The discounted continuation value W and its slope, at fixed amounts of savings.

One derived Step gives both, so the planner takes their expectations as it does for grid search.
"""

from typing import Any

import jax.numpy as jnp

from lifestage.problem import CONTINUATION, Axis, Function
from lifestage.solvers.derived import derive, extended
from lifestage.solvers.endogenous.post_decision import PostDecision
from lifestage.solvers.endogenous.reading import ORDER, Reading
from lifestage.solvers.endogenous.roles import HIGH, LEAST_SAVINGS, SIGN, WEIGHT, Roles
from lifestage.solvers.endogenous.savings import SavingsGrid
from lifestage.solvers.interface import SolverBuildContext

# The input that holds the amounts of savings.
SAVINGS_NODES = "<savings nodes>"
SAVINGS, RESULT = "<savings>", "<continuation or its slope>"
_DISCOUNT = "<weight without a future>"


class Continuation:
    """W for each row of states and each option."""

    def __init__(self, roles: Roles, context: SolverBuildContext, savings: SavingsGrid) -> None:
        step, action = roles.step, roles.action.name
        self.reading = reading = Reading(step, roles.moved, roles.law_slopes, context)
        targets = reading.targets
        args = {"savings": SAVINGS, "sign": SIGN, "low": LEAST_SAVINGS, "high": HIGH}
        functions = {**roles.at_reference(), action: Function(action, _action_for, args)}
        functions |= reading.functions
        weight = derive(
            step,
            "the discount factor",
            [WEIGHT],
            lambda at: at(WEIGHT, {CONTINUATION: 0.0}),
            sets=[CONTINUATION],
        )
        future = {"weight": _DISCOUNT, "future": CONTINUATION} if targets else {}
        functions |= {_DISCOUNT: weight, RESULT: Function("savings", _discounted, future)}
        axes = Axis(ORDER, 2), Axis(SAVINGS, savings.size, SAVINGS_NODES)
        self.step = extended(
            step,
            functions,
            states=(*roles.rows, *roles.options, *axes),
            actions=(),
            integrals=(),
            taste_scale=None,
            targets=targets,
        )
        # If the action is savings, the laws read no state through it that they do not need.
        candidates = () if savings.is_of_action else (*roles.rows, *roles.options)
        self.post_decision = PostDecision(self.step, roles, axes[1], candidates, context.kernels_of)


def _action_for(savings: Any, sign: Any, low: Any, high: Any) -> Any:
    return jnp.where(sign > 0, high - savings, low + savings)


def _discounted(weight: Any = 0.0, future: Any = 0.0) -> Any:
    return jnp.where(weight == 0, 0.0, weight * future)
