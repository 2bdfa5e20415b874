"""Steps laid out over time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lifestage.problem.step import Shock, Step, Target
from lifestage.spaces.ages import InfiniteHorizon

# The run-time inputs of one Step in one period, by symbol. Each is a NumPy scalar or array of
# float64, int64 or bool, or a JAX pytree of them. Only a new shape or type compiles new code.
StepInputs = Mapping[str, Any]

# `inputs[period][name]`, which serves all three phases of that Step.
Inputs = Sequence[Mapping[str, StepInputs]]

# `values[period][name]`, on the grid of that Step's states.
Values = Mapping[int, Mapping[str, np.ndarray]]

# Ends the name of a Step that only leads to a stage's choice. Results do not list such Steps.
ARRIVAL = ".arvl"


@dataclass(frozen=True, eq=False)
class Phases:
    """The three uses of a regime or stage. Usually they are one and the same Step.

    Attributes:
        solve: Gives the values on the grid.
        decide: Gives a simulated subject's choice. It has the axes of `solve`.
        move: Gives the realised regime and next states, and whatever is reported beside them.
            It is only evaluated point by point, and may carry states that the others lack.
        fresh: Shocks among the states of `move` that are drawn for a subject who starts here
            without them.
    """

    solve: Step
    decide: Step
    move: Step
    fresh: tuple[Shock, ...] = ()


@dataclass(frozen=True, eq=False)
class Problem:
    """A graph of Steps over time.

    Attributes:
        names: Every regime or stage; its position is its id.
        ages: The age in each period.
        periods: What is active in each period. A Step comes before its targets of lag 0.
        horizon: If given, the Problem is stationary: its one period, 0, follows itself.
    """

    names: tuple[str, ...]
    ages: tuple[float, ...]
    periods: tuple[Mapping[str, Phases], ...]
    horizon: InfiniteHorizon | None = None

    @property
    def active(self) -> list[tuple[int, str, Phases]]:
        """Each period with each name that is active in it, and its phases, in order."""
        return [(t, *item) for t, active in enumerate(self.periods) for item in active.items()]

    @property
    def moves(self) -> list[Step]:
        """The distinct Steps of the `move` phase, in the order in which they first occur."""
        return list(self.steps("move"))

    def steps(self, phase: str = "solve") -> dict[Step, list[int]]:
        """Return the distinct Steps of a phase, each with the periods in which it is active."""
        periods: dict[Step, list[int]] = {}
        for period, active in enumerate(self.periods):
            for phases in active.values():
                periods.setdefault(getattr(phases, phase), []).append(period)
        return periods

    def age(self, period: int) -> float | None:
        """Return the age in a period, or None under an infinite horizon."""
        return None if self.horizon else self.ages[period]

    def arrival(self, period: int, target: Target) -> int:
        """Return the period that holds the values of a target of a Step in `period`."""
        return 0 if self.horizon else period + target.lag
