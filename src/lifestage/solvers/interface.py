"""The interface that every solution method implements, one Step at a time."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lifestage.kernels import Choice, Kernels, Points
from lifestage.problem import Step, StepInputs


@dataclass(frozen=True, kw_only=True)
class SolverBuildContext:
    """What a solver is given for one Step.

    Attributes:
        step: The Bellman operator to solve.
        kernels: The back end's operations on it.
    """

    step: Step
    kernels: Kernels


@dataclass(frozen=True, kw_only=True)
class SolverKernels:
    """What a solver gives back for one Step. The inputs include the targets' values.

    Attributes:
        values: Returns V on the grid of states.
        choose: Returns the best actions at a number of states, which may lie off their grids.
    """

    values: Callable[[StepInputs], np.ndarray]
    choose: Callable[[StepInputs, Points, int], Choice]


class Solver(ABC):
    """A solution method for a regime."""

    @abstractmethod
    def build(self, context: SolverBuildContext) -> SolverKernels:
        """Return the method's kernels for one Step, or raise if it does not apply."""
