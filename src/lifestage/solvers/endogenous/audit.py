"""Check the method's answer against the model's own Step, at a sample of states.

The value must be Q at the chosen actions, and no action on the grid may be better by more than
interpolation explains: what the resources between two nodes of savings are worth. Q reads the
targets as the method does, and shares nothing else with it.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lifestage.kernels import Choice, Points
from lifestage.problem import Axis, Chain, Function, StepInputs, grid_positions
from lifestage.solvers.choices import actions_of, over_options
from lifestage.solvers.derived import constant, extended, slope_of
from lifestage.solvers.endogenous.method import EndogenousGrid
from lifestage.solvers.endogenous.reading import ORDER, Reading
from lifestage.solvers.endogenous.roles import SIGN
from lifestage.solvers.interface import SolverBuildContext
from lifestage.solvers.tables import link
from lifestage.solvers.transitions import width

_Q, _IS_FEASIBLE, _WORTH, _WIDTH = "<Q>", "<is feasible>", "<worth of resources>", "<width>"
# About so many values of the targets are read, for a number of states within these bounds.
_READS, _FEWEST, _MOST = 2**16, 8, 64
# The nodes near another action may lie farther apart, by this share of the distance to it.
_FARTHER = 0.02


class Audit:
    """Checks the methods of one Step.

    Args:
        context: The Step and the back end.
        method: Any of them.
        main: The action that the Euler equation gives.
        kept: Actions that are not to be chosen freely.
    """

    def __init__(
        self, context: SolverBuildContext, method: EndogenousGrid, main: Axis, kept: Sequence[str]
    ) -> None:
        self._step = step = context.step
        self._main, names = main.name, method.roles.names
        self._free = [
            x for x in step.actions if x not in step.smoothed_actions and x.name not in kept
        ]
        axes = {target.values: axis for target, axis in method.roles.moved.items()}
        moved = {target: axes[target.values] for target in step.targets if target.values in axes}
        reading = Reading(step, moved, dict.fromkeys(moved, ORDER), context)

        def is_feasible(action: Any, resources: Any = np.inf, **holds: Any) -> Any:
            is_within = action <= resources - (names.floor or 0.0)
            return jnp.array([is_within, *(x != 0 for x in holds.values())]).all()

        args = {f"holds{k}": x for k, x in enumerate(step.constraints)} | {"action": main.name}
        functions = reading.functions | {
            ORDER: constant(0),
            SIGN: constant(1.0),
            _WORTH: slope_of(step, step.objective, main.name),
            _IS_FEASIBLE: Function(
                "the budget",
                is_feasible,
                args | ({"resources": names.resources} if names.resources else {}),
            ),
        }
        tables = {
            f"<{_Q}>": step.objective,
            f"<{_IS_FEASIBLE}>": _IS_FEASIBLE,
            f"<{_WORTH}>": _WORTH,
        }
        plain = link(
            extended(step, functions, targets=reading.targets), (), tables, per_subject=True
        )
        self._program = context.program_of(
            Chain((*reading.links, plain), tuple(tables), reading.changing)
        )

    def fault(self, method: EndogenousGrid, inputs: StepInputs) -> str | None:
        """Return words for where the answer is wrong, if it is."""
        step, rng = self._step, np.random.default_rng(0)
        each, widths = method.problems(inputs)
        best = over_options(step, each._replace(continuous={**each.continuous, _WIDTH: widths}))
        if not (rows := np.flatnonzero(np.isfinite(best.values))).size:
            return None
        n_trials = (
            1 + 2 * sum(axis.size for axis in self._free)
            if len(self._free) > 1
            else 1 + self._free[0].size
        )
        count = int(
            np.clip(_READS // (n_trials * max(1, sum(map(width, step.targets)))), _FEWEST, _MOST)
        )
        rows = rows[((np.arange(count) + rng.random(count)) * (len(rows) / count)).astype(int)]
        chosen: Choice = jax.tree.map(lambda x: x.take(rows), best)
        along = grid_positions(method.used, rows // best.values.shape[1])
        point = {
            x.name: x.nodes(inputs)[along.get(x.name, np.full(count, x.size // 2))]
            for x in step.observed
        }
        point |= actions_of(
            step.actions,
            inputs,
            chosen._replace(continuous={x: chosen.continuous[x] for x in each.continuous}),
        )
        trials = self._trials(inputs, point, n_trials, rng)
        q, is_feasible, worth = (
            x.reshape(count, -1)
            for x in self._program(
                inputs, {k: x.ravel() for k, x in trials.items()}, count * n_trials
            )
        )
        main = trials[self._main]
        with np.errstate(invalid="ignore"):
            explained = np.abs(worth[:, :1]) * (
                chosen.continuous[_WIDTH][:, None] + _FARTHER * np.abs(main - main[:, :1])
            )
            explained += 1e-9 * np.abs(chosen.values[:, None]) + 1e-9 * np.ptp(chosen.values)
            # Without a limit of its own, consumption starts at zero wherever its grid does.
            is_better = (
                is_feasible
                & (q - chosen.values[:, None] > explained)
                & ((main >= 0) | (each.continuous[self._main] < 0).any())
            )
            is_better[:, 0] = np.abs(q[:, 0] - chosen.values) > explained[:, 0]
        if not is_better.any():
            return None
        row = is_better.any(axis=1).argmax()
        other = 0 if is_better[row, 0] else np.where(is_better[row], q[row], -np.inf).argmax()

        def shown(axes: Sequence[Axis], k: Any) -> str:
            return ", ".join(f"{x.name}={trials[x.name][row, k]:g}" for x in axes)

        better = shown(step.actions, other) if other else "that"
        return (
            f"at {shown(step.observed, 0)} it finds {shown(step.actions, 0)} with the value "
            f"{chosen.values[row]:g}, but {better} has the value {q[row, other]:g}"
        )

    def _trials(
        self, inputs: StepInputs, point: Points, n_trials: int, rng: np.random.Generator
    ) -> Points:
        """Return for each point itself, the grid of each action in turn, and random actions."""
        trials, start = (
            {name: column[:, None].repeat(n_trials, axis=1) for name, column in point.items()},
            1,
        )
        for axis in self._free:
            trials[axis.name][:, start : start + axis.size] = axis.nodes(inputs)
            start += axis.size
        for axis in self._free:
            rest = trials[axis.name][:, start:]
            rest[:] = axis.nodes(inputs)[rng.integers(axis.size, size=rest.shape)]
        return trials
