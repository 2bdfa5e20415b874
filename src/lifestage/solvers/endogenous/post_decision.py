"""The post-decision state: savings, without the states and options that act only through them.

A law such as `R * (wealth + income - consumption)` reads income, but at fixed savings income
cancels out. The planner cannot see that, and would read the targets anew for each level of income.
So the laws are compared, at every node, with copies in which such an axis is held at its middle
node. Where they agree the copies replace them, and expectations are taken once for all its levels.
A branch of an outer action may borrow another's copies, and so share its expectations.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import jax.numpy as jnp
import numpy as np

from lifestage.kernels import Kernels, Points
from lifestage.problem import Axis, Function, Step, StepInputs
from lifestage.solvers.derived import copies, extended
from lifestage.solvers.endogenous.roles import HIGH, SIGN, Roles, middle_of
from lifestage.solvers.memo import Memo

_DIFFERS = "<laws differ>"
# Savings are the difference of two larger numbers, and so are only this precise.
_ROUNDING = 1e-13


@dataclass(frozen=True, eq=False)
class PostDecisionStep:
    """A Step whose laws no longer read some axes.

    Attributes:
        step: That Step.
        test: Those on a Step whose value is 1 at states where that changes a law, and else 0.
        axes: Those that are held. Borrowed laws have the ones of the branch that lends them.
    """

    step: Step
    test: Kernels
    axes: tuple[Axis, ...]

    def fails(self, inputs: StepInputs, states: Points, count: int) -> np.ndarray:
        """Return whether a law needs the axes at each state, which may lie off the grid."""
        return self.test.choose(inputs, states, count).values[:, 0] != 0


class PostDecision:
    """Finds the axes that cancel out of a Step whose action is defined from savings.

    Args:
        step: That Step.
        roles: Its parts.
        savings: The axis of savings.
        candidates: The axes that might cancel out.
        kernels_of: Gives the operations on a Step.
    """

    def __init__(
        self,
        step: Step,
        roles: Roles,
        savings: Axis,
        candidates: Sequence[Axis],
        kernels_of: Callable[[Step], Kernels],
    ) -> None:
        self._step, self._roles, self._kernels_of = step, roles, kernels_of
        laws = [target.laws[axis.name] for target, axis in roles.moved.items()]
        self._laws = [*dict.fromkeys([*laws, *roles.law_slopes.values()])]
        read, budget = step.upstream(self._laws), roles.step.upstream(roles.bounding)
        self.axes = tuple(
            axis
            for axis in candidates
            if laws and axis.name in budget and axis.size > 1 and not axis.joint
        )
        draws = {
            shock.draw: replace(shock.axis, name=shock.draw, joint=None)
            for target in roles.moved
            for shock in target.shocks
            if shock.draw in read
        }
        self._searched = (*roles.options, *draws.values(), savings)
        # The amounts of savings and the sign follow from the budget.
        grids = (str(axis.points) for axis in roles.step.observed + self._searched[:-1])
        self._read = [x for x in (*read, *budget, *grids, roles.action.points) if x and x != SIGN]
        self._found = Memo[PostDecisionStep | None]()
        self._without, self._borrowing = cache(self._held), cache(self._borrowed)

    def at(
        self,
        inputs: StepInputs,
        complete: Callable[[], StepInputs],
        offered: PostDecisionStep | None = None,
    ) -> PostDecisionStep | None:
        """Return the Step without the axes that cancel out on the grid, if there are any.

        `complete` gives the inputs with the sign and the amounts of savings. The laws that another
        branch has `offered` are tried first.
        """
        read = [*self._read, *(offered.step.upstream(self._laws) if offered else ())]
        return self._found.get(inputs, read, lambda: self._find(complete(), offered))

    def _find(
        self, inputs: StepInputs, offered: PostDecisionStep | None
    ) -> PostDecisionStep | None:
        def holds(post: PostDecisionStep) -> bool:
            return not post.test.choose_on_grid(inputs).values.any()

        if offered and (borrowed := self._borrowing(offered)) and holds(borrowed):
            return borrowed
        axes = self.axes
        if axes and not holds(self._without(axes)):
            axes = tuple(axis for axis in axes if holds(self._without((axis,))))
        return self._without(axes) if axes else None

    def _held(self, axes: tuple[Axis, ...]) -> PostDecisionStep:
        middles = {axis.name: f"<{axis.name}, held>" for axis in axes}
        functions, names = copies(self._step, [*self._laws, HIGH], middles)
        functions |= {middles[axis.name]: middle_of(axis) for axis in axes}
        return self._with_laws(functions, names, axes)

    def _borrowed(self, other: PostDecisionStep) -> PostDecisionStep | None:
        read, known = other.step.upstream(self._laws), other.step.functions
        if any(axis.name in read for axis in self._roles.options):
            return None
        names = {x: f"<{x}, borrowed>" for x in read if x in known}
        functions = {
            name: replace(known[x], args={k: names.get(y, y) for k, y in known[x].args.items()})
            for x, name in names.items()
        }
        return self._with_laws(
            functions, {x: x for x in self._laws} | names | {HIGH: HIGH}, other.axes
        )

    def _with_laws(
        self, functions: dict[str, Function], names: dict[str, str], axes: tuple[Axis, ...]
    ) -> PostDecisionStep:
        """Return the Step in which each law is the one of that name, among further functions."""
        step, moving = self._step, [law for law in self._laws if names[law] != law]
        held = extended(step, functions | {law: functions[names[law]] for law in moving})
        pairs = [x for law in (HIGH, *moving) for x in (law, names[law])]
        differs = Function("a law", _differs, dict(zip(_keys(pairs), pairs, strict=True)))
        test = extended(
            step,
            functions | {_DIFFERS: differs},
            states=self._roles.rows,
            actions=self._searched,
            objective=_DIFFERS,
            constraints=(),
            targets=(),
        )
        return PostDecisionStep(held, self._kernels_of(test), axes)


def _keys(values: Sequence[Any] | dict[str, Any]) -> list[str]:
    return [f"x{k}" for k in range(len(values))]


def _differs(**given: Any) -> Any:
    """Take the upper limit of the action and then each law, in pairs: as given, and held."""
    high, held_high, *laws = (given[key] for key in _keys(given))
    scale = jnp.abs(high) + jnp.abs(held_high)
    scale, differs = jnp.where(scale < jnp.inf, scale, 0.0), jnp.asarray(False)
    for law, held in zip(laws[::2], laws[1::2], strict=True):
        is_near = jnp.abs(law - held) <= _ROUNDING * (jnp.minimum(abs(law), abs(held)) + scale)
        differs |= ~(is_near | (law == held))
    return jnp.where(differs, 1.0, 0.0)
