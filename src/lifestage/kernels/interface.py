"""What a back end can do with a Step."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from lifestage.problem import Chain, Check, Step, StepInputs

# Values of states, actions or draws by symbol, one entry per point: int64 codes or float64.
Points = Mapping[str, np.ndarray]

# From inputs, points and their number to some arrays.
Program = Callable[[StepInputs, Points, int], list[np.ndarray]]

NO_ACTION = -1


class Choice(NamedTuple):
    """The best action at each point, for each combination of `Step.options`.

    All arrays have the shape (points, combinations), the combinations in row-major order.
    A solver has options only under taste shocks, and else one combination.

    Attributes:
        values: The maximum of Q; minus infinity if no action is feasible.
        actions: The row-major index over all actions of the first feasible maximum, or
            `NO_ACTION`.
        continuous: The actions that a solver chose between grid points, by name. These replace
            the values that the index gives.
    """

    values: np.ndarray
    actions: np.ndarray
    continuous: Points


class Kernels(Protocol):
    """The operations on one Step. A point's result never depends on the other points."""

    def values(self, inputs: StepInputs) -> np.ndarray:
        """Return V on the grid of states, averaged over any integrated shocks."""

    def choose(self, inputs: StepInputs, states: Points, count: int) -> Choice:
        """Maximise Q over the action grid at `count` states, which may lie off their grids.

        Here and below, the points include each integrated shock that is read.
        """

    def choose_on_grid(self, inputs: StepInputs) -> Choice:
        """Maximise Q at every grid point of the states and integrated shocks, row by row."""

    def evaluate(
        self, symbols: Sequence[str], inputs: StepInputs, points: Points, count: int
    ) -> dict[str, np.ndarray]:
        """Return each symbol at `count` points, along the first axis."""

    def tabulate(
        self, symbols: Sequence[str], inputs: StepInputs, points: Points, count: int
    ) -> list[np.ndarray]:
        """Return scalar symbols that read no action, on the grid of the states not in `points`.

        An axis may have the size 1 where a symbol does not vary. If there are `points`, they
        run along a further first axis.
        """

    def violations(self, inputs: StepInputs) -> list[tuple[Check, dict[str, int]]]:
        """Return each failed check, with a failing grid point as an index per variable read."""


class Backend(Protocol):
    """Makes kernels for the Steps of one Problem."""

    def kernels(self, step: Step) -> Kernels:
        """Return the kernels of `step`. They compile on first use."""

    def program(self, chain: Chain) -> Program:
        """Return what computes the results of a chain. It compiles on first use."""
