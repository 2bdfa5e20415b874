"""The interface that every solution method implements, one Step at a time."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lifestage.kernels import Choice, Kernels, Points
from lifestage.problem import Problem, Step, StepInputs, Target


class Marginal(NamedTuple):
    """The derivative of a value array along one continuous state.

    Attributes:
        state: That state.
        slopes: The derivative at each grid point.
        exponents: For each row along the state, which has the size 1 here, the k for which
            `slopes ** -k` is closest to a straight line; NaN where it is not known.
    """

    state: str
    slopes: np.ndarray
    exponents: np.ndarray


# What solvers have left beside the values, by (period, name).
Marginals = Mapping[tuple[int, str], Marginal]


class Ahead(NamedTuple):
    """What a target offers besides its values: its Step, its inputs, and any marginal."""

    step: Step
    inputs: StepInputs
    marginal: Marginal | None


@dataclass(frozen=True, kw_only=True)
class SolverBuildContext:
    """What a solver is given for one Step.

    Attributes:
        step: The Bellman operator to solve.
        kernels: The back end's operations on it.
        kernels_of: Gives the operations on a Step that the solver derives from it.
        problem: All the Steps.
    """

    step: Step
    kernels: Kernels
    kernels_of: Callable[[Step], Kernels]
    problem: Problem


@dataclass(frozen=True, kw_only=True)
class SolverKernels:
    """What a solver gives back for one Step. The inputs include the targets' values.

    Attributes:
        values: Returns V on the grid of states.
        choose: Returns the best actions at a number of states, which may lie off their grids.
        values_and_marginal: Returns V with its derivative, if the method finds that too.
        choose_on_grid: A faster way to `choose` at all grid points, if there is one.
        more_inputs: Returns further inputs for the above, made from what the targets offer.
        description: A line on the method, for `explain()`.
    """

    values: Callable[[StepInputs], np.ndarray]
    choose: Callable[[StepInputs, Points, int], Choice]
    values_and_marginal: Callable[[StepInputs], tuple[np.ndarray, Marginal]] | None = None
    choose_on_grid: Callable[[StepInputs], Choice] | None = None
    more_inputs: Callable[[StepInputs, Mapping[Target, Ahead]], StepInputs] | None = None
    description: str = ""


class Solver(ABC):
    """A solution method for a regime."""

    @abstractmethod
    def build(self, context: SolverBuildContext) -> SolverKernels:
        """Return the method's kernels for one Step, or raise if it does not apply."""
