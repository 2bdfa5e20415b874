"""One Step in one period, asked about any number of points."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from lifestage.kernels import Choice, Points
from lifestage.kernels.reference import locate
from lifestage.problem import Shock, Step, StepInputs
from lifestage.solvers.choices import actions_of, best_option
from lifestage.solvers.engine import Engine
from lifestage.solvers.faults import describe_place
from lifestage.solvers.points import take
from lifestage.spaces.interpolation import mix


@dataclass(frozen=True)
class BoundStep:
    """A Step with its inputs bound.

    Attributes:
        engine: Holds the kernels.
        step: One phase of a regime or stage.
        period: When it is active.
        inputs: Its inputs then. `choose` needs its targets' values among them.
        batch_size: The most points that a kernel gets at once, or 0 for no limit.
    """

    engine: Engine
    step: Step
    period: int
    inputs: StepInputs
    batch_size: int = 0

    @property
    def age(self) -> float | None:
        """The age in this period, or None under an infinite horizon."""
        return self.engine.problem.age(self.period)

    def place(self, point: Points) -> str:
        """Return words such as "in regime 'alive' at age 30, wealth=2"."""
        return describe_place(self.step, self.age, point)

    def with_inputs(self, more: StepInputs, step: Step | None = None) -> "BoundStep":
        """Return the same with further or other inputs, and any Step that is derived from it."""
        return replace(self, step=step or self.step, inputs={**self.inputs, **more})

    def choose(self, states: Points, count: int) -> Choice:
        """Maximise Q at each state. Entries that are no states of the Step are left out."""
        choose = self.engine.solver(self.step).choose
        own = {axis.name: states[axis.name] for axis in self.step.observed}
        return _joined([choose(self.inputs, *batch) for batch in self._batches(own, count)])

    def act(self, states: Points, count: int) -> tuple[Choice, dict[str, np.ndarray]]:
        """Return the best option at each state, and the states with its actions."""
        best = best_option(self.choose(states, count))
        return best, {**states, **actions_of(self.step.actions, self.inputs, best)}

    def is_feasible(self, points: Points, count: int) -> np.ndarray:
        """Return where all constraints hold."""
        holds = self.evaluate(self.step.constraints, points, count).values()
        return np.all([np.ones(count, bool), *holds], axis=0)

    def evaluate(self, symbols: Iterable[str], points: Points, count: int) -> dict[str, Any]:
        """Return each symbol at each point, calling a kernel only for those to be computed."""
        found: dict[str, Any] = {}
        computed = []
        for symbol in dict.fromkeys(symbols):
            if symbol in points:
                found[symbol] = points[symbol]
            elif symbol in self.inputs:
                value = self.inputs[symbol]
                found[symbol] = np.broadcast_to(value, (count, *np.shape(value)))
            else:
                computed.append(symbol)
        if computed:
            evaluate, wanted = self.engine.kernels(self.step).evaluate, tuple(computed)
            batches = self._batches(points, count)
            found |= _joined([evaluate(wanted, self.inputs, *batch) for batch in batches])
        return found

    def weights(self, shocks: Sequence[Shock], points: Points, count: int) -> list[np.ndarray]:
        """Return the weights of each shock's outcomes, with the shape (points, outcomes)."""
        read = self.evaluate([shock.given or shock.weights for shock in shocks], points, count)
        return [
            read[shock.weights] if shock.given is None else self._rows(shock, read[shock.given])
            for shock in shocks
        ]

    def _rows(self, shock: Shock, given: np.ndarray) -> np.ndarray:
        matrix, axis = self.inputs[shock.weights], shock.row_axis
        lower, upper, share = locate(axis, self.inputs, given)
        return (
            mix(np, matrix[lower], matrix[upper], share[:, None]) if share.any() else matrix[lower]
        )

    def _batches(self, points: Points, count: int) -> Iterator[tuple[Points, int]]:
        size = self.batch_size or count
        for start in range(0, count, size):
            yield take(points, slice(start, start + size)), min(size, count - start)


def _joined(parts: list[Any]) -> Any:
    if len(parts) == 1:
        return parts[0]
    return jax.tree.map(lambda *pieces: np.concatenate(pieces), *parts)
