"""A search over a second continuous action, around the endogenous grid method.

The candidates are the nodes of a grid for the stock that this action leads to, and the stock
that needs no adjustment. A derived Step has them as options, and defines the action from them.
"""

from collections.abc import Sequence
from dataclasses import replace
from math import prod
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from lifestage.exceptions import SolverError
from lifestage.kernels import Choice, Points
from lifestage.kernels.interface import NO_ACTION
from lifestage.kernels.reference import crossed
from lifestage.problem import Axis, Step, StepInputs
from lifestage.solvers.choices import over_options
from lifestage.solvers.derived import Lookup, derivatives, derive, extended
from lifestage.solvers.endogenous.method import EndogenousGrid
from lifestage.solvers.endogenous.roles import Names
from lifestage.solvers.interface import SolverBuildContext, SolverKernels
from lifestage.solvers.memo import Memo

_CANDIDATE, _WANTED = "<candidate>", "<wanted stock>"
# The input that numbers the candidates. Their axis is continuous, and so free of taste shocks.
_NUMBERS = "<candidates>"


class Outer(NamedTuple):
    """The symbols of the outer margin. `unadjusted` is the stock if nothing is done."""

    action: str
    stock: str
    unadjusted: str


class NestedGrid(EndogenousGrid):
    """Solves one Step, trying each of `stocks` and no adjustment."""

    def __init__(
        self,
        context: SolverBuildContext,
        names: Names,
        savings: np.ndarray | None,
        outer: Outer,
        stocks: np.ndarray,
    ) -> None:
        self._whole, self._outer, self._numbers = context.step, outer, np.arange(len(stocks) + 1.0)
        self._tolerance = 1e-9 * np.abs(stocks).max()
        derived = _with_candidates(context.step, outer, stocks)
        self._kernels = context.kernels_of(derived)
        self._tested = Memo[np.ndarray]()
        super().__init__(replace(context, step=derived), names, savings)
        self.continuous += (outer.action,)

    def kernels(self) -> SolverKernels:
        """Return the solver's kernels."""
        inner = super().kernels()
        return replace(
            inner,
            more_inputs=lambda *both: {**self.reading.inputs(*both), _NUMBERS: self._numbers},
            choose_on_grid=None,
            prepare=lambda each: self.conditions.verify_all(
                [{**x, _NUMBERS: self._numbers} for x in each]
            ),
            description=f"{inner.description}, for {len(self._numbers)} of {self._outer.action}",
        )

    def sign(self, inputs: StepInputs) -> float:
        """Raise unless the conditions hold, and return the value of `SIGN`."""
        sign = super().sign(inputs)
        ends = {a.name: a.nodes(inputs)[[0, a.size // 2, -1]] for a in self._step.observed}
        self._tested.get(inputs, self.conditions.read, lambda: self._outer_actions(inputs, ends, 3))
        return sign

    def program(self, each: Sequence[StepInputs]) -> None:
        """Return none, since the outer actions are found in Python."""

    def _pick(self, inputs: StepInputs, each: Choice, states: Points) -> Choice:
        values, index, continuous = each
        # Both continuous actions come after the discrete ones, so only the stride differs.
        own, whole = (
            prod(a.size for a in x.actions if not a.is_discrete) for x in (self._step, self._whole)
        )
        index = np.where(index == NO_ACTION, NO_ACTION, index // own * whole)
        outer = {self._outer.action: self._outer_actions(inputs, states, len(values))}
        return over_options(self._whole, Choice(values, index, {**continuous, **outer}))

    def _outer_actions(self, inputs: StepInputs, states: Points, count: int) -> np.ndarray:
        """Return the action that reaches each candidate, having checked that it does."""
        name, stock = self._outer.action, self._outer.stock
        points = crossed(states, count, self.roles.options, inputs)
        found = self._kernels.evaluate([*dict.fromkeys([name, stock, _WANTED])], inputs, *points)
        if not np.allclose(found[stock], found[_WANTED], rtol=1e-9, atol=self._tolerance):
            raise self.roles.refuse(f"{stock!r} is not linear in {name!r}")
        return found[name].reshape(count, -1)


def _with_candidates(step: Step, outer: Outer, stocks: np.ndarray) -> Step:
    continuous = [axis.name for axis in step.actions if not axis.is_discrete]
    known = [*step.functions, *(axis.name for axis in step.observed + step.actions)]
    read = step.upstream([outer.stock, outer.unadjusted])
    fault = None
    if len(continuous) != 2 or outer.action not in continuous:
        fault = f"it needs two continuous actions, one of them {outer.action!r}, not {continuous}"
    elif unknown := [name for name in outer if name not in known]:
        fault = f"{unknown[0]!r} is neither a function nor a variable"
    elif [name for name in continuous if name in read] != [outer.action]:
        fault = f"of the continuous actions, {outer.stock!r} must read {outer.action!r} alone"
    elif outer.action in step.upstream([outer.unadjusted]):
        fault = f"{outer.unadjusted!r}, the stock without adjustment, reads {outer.action!r}"
    if fault is not None:
        raise SolverError(f"NEGM cannot solve regime {step.name!r}: {fault}. Check the margins.")

    def wanted(at: Lookup) -> Any:
        number = at(_CANDIDATE).astype(int)
        return jnp.where(number == 0, at(outer.unadjusted), jnp.asarray(stocks)[number - 1])

    def action(at: Lookup) -> Any:
        start, slope = derivatives(lambda x: at(outer.stock, {outer.action: x}), 0.0, 1)
        return (at(_WANTED) - start) / slope

    step = extended(
        step, {_WANTED: derive(step, outer.stock, [_CANDIDATE, outer.unadjusted], wanted)}
    )
    function = derive(step, outer.action, [_WANTED, outer.stock], action, [outer.action])
    actions = [axis for axis in step.actions if axis.name != outer.action]
    candidates = Axis(_CANDIDATE, len(stocks) + 1, _NUMBERS)
    return extended(step, {outer.action: function}, actions=(*actions, candidates))
