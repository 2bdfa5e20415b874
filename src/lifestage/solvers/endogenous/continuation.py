"""The discounted continuation value W and its slope, at fixed amounts of savings.

One derived Step gives both, so the planner takes their expectations as it does for grid search.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

from lifestage.kernels import Kernels, Points
from lifestage.problem import CONTINUATION, Axis, Function, StepInputs, grid_shape
from lifestage.solvers.derived import derive, extended
from lifestage.solvers.endogenous.pinning import Pinning
from lifestage.solvers.endogenous.reading import ORDER, Reading
from lifestage.solvers.endogenous.roles import HIGH, LEAST_SAVINGS, SIGN, WEIGHT, Roles
from lifestage.solvers.interface import SolverBuildContext
from lifestage.solvers.site import spread, take

# The input that holds the amounts of savings.
SAVINGS_NODES = "<savings nodes>"
SAVINGS, RESULT, _DISCOUNT = "<savings>", "<continuation or its slope>", "<discount>"


class Continuation:
    """W for each row of states and each option."""

    def __init__(self, roles: Roles, context: SolverBuildContext, n_nodes: int) -> None:
        step, action = roles.step, roles.action.name
        self.reading = reading = Reading(step, roles.moved, roles.law_slopes, context.kernels_of)
        self.cells, targets = reading.cells, reading.targets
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
        axes = Axis(ORDER, 2), Axis(SAVINGS, n_nodes, SAVINGS_NODES)
        self.step = extended(
            step,
            functions,
            states=(*roles.rows, *roles.options, *axes),
            actions=(),
            integrals=(),
            taste_scale=None,
            targets=targets,
        )
        self._kernels = context.kernels_of(self.step)
        self._pinning = Pinning(self.step, roles, axes[1], context.kernels_of)
        self._rows, self._shape = grid_shape(roles.rows), (*grid_shape(roles.options), 2, n_nodes)

    def on_grid(self, inputs: StepInputs) -> np.ndarray:
        """Return W and its slope, with the shape (rows and options, 2, nodes).

        The inputs are the Step's, with its cells, its nodes and its sign.
        """
        pinned = self._pinning.at(inputs)
        [table] = (pinned.kernels if pinned else self._kernels).tabulate([RESULT], inputs, {}, 0)
        return spread(table, self._rows + self._shape).reshape(-1, *self._shape[-2:])

    def at(self, inputs: StepInputs, states: Points, count: int) -> np.ndarray:
        """Return the same at states that may lie off their grids."""

        def table_of(kernels: Kernels, states: Points, count: int) -> np.ndarray:
            [table] = kernels.tabulate([RESULT], inputs, states, count)
            return spread(table, (count, *self._shape))

        pinned = self._pinning.at(inputs)
        table = table_of(pinned.kernels if pinned else self._kernels, states, count)
        if pinned and (wrong := np.flatnonzero(pinned.fails(inputs, states, count))).size:
            table = table.copy()
            table[wrong] = table_of(self._kernels, take(states, wrong), len(wrong))
        return table.reshape(-1, *self._shape[-2:])


def _action_for(savings: Any, sign: Any, low: Any, high: Any) -> Any:
    return jnp.where(sign > 0, high - savings, low + savings)


def _discounted(weight: Any = 0.0, future: Any = 0.0) -> Any:
    return jnp.where(weight == 0, 0.0, weight * future)
