"""The interface that every solution method implements, one Step at a time."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from math import isnan
from typing import Any, NamedTuple, Protocol

import numpy as np

from lifestage.kernels import Choice, Kernels, Points
from lifestage.kernels.interface import Program
from lifestage.kernels.reference import ReferenceBackend, crossed
from lifestage.problem import Chain, Problem, Step, StepInputs, Target

# The input that tells a solver that the Step's own marginal is unknown, so that it searches.
SEARCHES = "<searches>"


class Marginal(NamedTuple):
    """The derivative of a value array along one continuous state.

    Attributes:
        state: That state.
        slopes: The derivative at each grid point. An axis has the size 1 if V is constant on it.
        exponents: For each row along the state, which has the size 1 here, the k for which
            `slopes ** -k` is closest to a straight line; NaN where it is not known.
    """

    state: str
    slopes: np.ndarray
    exponents: np.ndarray

    @classmethod
    def unknown(cls, state: str, shapes: Sequence[tuple[int, ...]]) -> "Marginal":
        """Return the marginal that says that a search stands in for an endogenous grid."""
        return cls(state, *(np.full(shape, np.nan) for shape in shapes))

    @property
    def is_unknown(self) -> bool:
        """Whether it is such a one."""
        return isnan(self.exponents.flat[0]) and isnan(self.slopes.flat[-1])

    def fits(self, state: str, values: np.ndarray) -> bool:
        """Return whether it is a derivative along `state` of an array like `values`."""
        sizes = zip(self.slopes.shape, values.shape, strict=False)
        has_shape = self.slopes.ndim == values.ndim and all(own in (1, n) for own, n in sizes)
        return self.state == state and has_shape


# What solvers have left beside the values, by (period, name).
Marginals = Mapping[tuple[int, str], Marginal]


class Iterate(NamedTuple):
    """The values of every Step, by name, and their marginals, by (0, name)."""

    values: dict[str, np.ndarray]
    marginals: dict[tuple[int, str], Marginal]


class Lottery(NamedTuple):
    """Choices between nodes of savings, as mixtures of those nodes.

    The arrays have the axes of `Marginal.slopes`, then one for the shocks and options of a state.

    Attributes:
        step: A Step without actions, whose grid of states runs over the nodes of all rows.
        inputs: What it reads.
        law_slopes: Its symbol for the slope of each target's law in the action.
        nodes: The position on that grid of the node below each choice.
        shares: The weight on the next node. It exceeds 1 beyond the last.
        chances: The weight of the choice's continuation value in V.
        passed: The elasticity of V's slope in that of this continuation value.
        is_steady: Whether the nodes lead to the same states in every sweep.
    """

    step: Step
    inputs: StepInputs
    law_slopes: Mapping[Target, str]
    nodes: np.ndarray
    shares: np.ndarray
    chances: np.ndarray
    passed: np.ndarray
    is_steady: bool = True


class Ahead(NamedTuple):
    """What a target offers besides its values: its Step, its inputs, and any marginal."""

    step: Step
    inputs: StepInputs
    marginal: Marginal | None


class Optimum(NamedTuple):
    """Actions that keep an objective at its maximum as the inputs move.

    Attributes:
        chain: Gives each action, which is an entry of an input, with its least and its greatest
            value; then the objective, and then the constraints.
        n_actions: The number of actions.
        only_held: Whether they move only with the borders and kinks that hold them, as V needs.
    """

    chain: Chain
    n_actions: int
    only_held: bool


class Derivation(NamedTuple):
    """Says that some arrays are the results of a formula, which derivatives can so follow.

    An array is known by its identity: a later formula reads the very object that is named here.

    Attributes:
        formula: A chain; a Step, for its V; an optimum; or a JAX function of the inputs in turn.
        inputs: What it reads.
        results: What it gives, with None for a result that is not wanted.
        points: A full block of subjects, if it runs over them.
        checks: Arrays, each with a function that raises if it has no derivative in it.
    """

    formula: Chain | Step | Optimum | Callable[..., Any]
    inputs: StepInputs
    results: Sequence[np.ndarray | None]
    points: Points | None = None
    checks: Sequence[tuple[np.ndarray, Callable[[], None]]] = ()


class Method(Protocol):
    """How a Step is solved, in the one form that the engine gives every solver.

    Attributes:
        state: The state along which it finds the slope of V, if any.
        marginal_shapes: The shapes to which those slopes and their exponents broadcast.
        n_points: The number of nodes at which it solves the Euler equation.
        searched: The Step whose grid of actions it searches, if any, and the inputs that it adds.
        continuous: The actions that it finds between grid points.
        smooth: Those that move smoothly with the parameters.
    """

    state: str | None
    marginal_shapes: tuple[tuple[int, ...], ...]
    n_points: int
    searched: tuple[Step, StepInputs] | None
    continuous: tuple[str, ...]
    smooth: tuple[str, ...]

    def verify(self, inputs: StepInputs) -> None:
        """Raise a `SolverError` if a condition of the method fails, without solving."""

    def solve(self, inputs: StepInputs) -> tuple[np.ndarray, Marginal | None]:
        """Return V on the grid of states, and its derivative."""

    def solve_with_choice(
        self, inputs: StepInputs
    ) -> tuple[np.ndarray, Marginal | None, Choice | Lottery | None]:
        """Return the same, and the choices there if Newton's or Howard's steps can use them."""

    def program(self, each: Sequence[StepInputs]) -> Program | None:
        """Return what gives the same in all these periods without Python, if anything does.

        Its results are V, any slopes and exponents, and then any tables for `choices`.
        """

    def choices(self, tables: Sequence[np.ndarray]) -> list[Choice]:
        """Return the choice on the grid in each period, from a stack of each of those tables."""

    def derive_inputs(self, inputs: StepInputs, ahead: Mapping[Target, Ahead]) -> list[Derivation]:
        """Return how those of `SolverKernels.more_inputs` came about."""

    def derive_solution(self, inputs: StepInputs, *solved: np.ndarray) -> list[Derivation]:
        """Return how V came about, and any slopes and exponents."""

    def derive_choice(
        self, inputs: StepInputs, choice: Choice, states: Points | None = None, count: int = 0
    ) -> list[Derivation]:
        """Return how the values of a choice came about, and those smooth actions that it has.

        It lies on the grid, or else at a full block of states of which `count` are wanted.
        """


class Inner(NamedTuple):
    """A derived Step whose actions a solver searches, and which defines the real ones from them.

    Attributes:
        step: That Step.
        inputs: The further inputs that it reads.
        choose: Gives its best actions.
        continuous: The real actions that lie between grid points.
        between: The Step's own actions that do.
    """

    step: Step
    inputs: StepInputs
    choose: Callable[[StepInputs, Points, int], Choice]
    continuous: tuple[str, ...]
    between: tuple[str, ...]


@dataclass(frozen=True, kw_only=True)
class SolverBuildContext:
    """What a solver is given for one Step.

    Attributes:
        step: The Bellman operator to solve.
        kernels: The back end's operations on it.
        kernels_of: Gives the operations on a Step that the solver derives from it.
        problem: All the Steps.
        program_of: Gives what computes a chain of such Steps.
    """

    step: Step
    kernels: Kernels
    kernels_of: Callable[[Step], Kernels]
    problem: Problem
    program_of: Callable[[Chain], Program] = ReferenceBackend().program


@dataclass(frozen=True, kw_only=True)
class SolverKernels:
    """What a solver gives back for one Step. The inputs include the targets' values.

    Attributes:
        values: Returns V on the grid of states.
        choose: Returns the best actions at a number of states, which may lie off their grids.
        endogenous: The method, if it also finds the derivative of V.
        choose_on_grid: A faster way to `choose` at all grid points, if there is one.
        prepare: Takes the inputs of all the Step's periods, to test its conditions at once.
        more_inputs: Returns further inputs for the above, made from what the targets offer.
        inner: What the method searches, if not the Step's own grid. Derivatives need it.
        is_exact: Whether the actions between grid points are optimal, and so move smoothly.
        description: A line on the method, for `explain()`.
        describe: Gives that line instead, if the method depends on the inputs.
        audit: Returns what is wrong with the method's answer at a sample of states, if anything.
    """

    values: Callable[[StepInputs], np.ndarray]
    choose: Callable[[StepInputs, Points, int], Choice]
    endogenous: Method | None = None
    choose_on_grid: Callable[[StepInputs], Choice] | None = None
    prepare: Callable[[Sequence[StepInputs]], None] | None = None
    more_inputs: Callable[[StepInputs, Mapping[Target, Ahead]], StepInputs] | None = None
    inner: Inner | None = None
    is_exact: bool = False
    description: str = ""
    describe: Callable[[StepInputs], str] | None = None
    audit: Callable[[StepInputs], str | None] | None = None

    def on_grid(self, step: Step, inputs: StepInputs) -> Choice:
        """Return the choice at each grid point of the states and integrated shocks."""
        if self.choose_on_grid is None:
            return self.choose(inputs, *crossed({}, 1, step.observed, inputs))
        return self.choose_on_grid(inputs)


class Solver(ABC):
    """A solution method for a regime."""

    @abstractmethod
    def build(self, context: SolverBuildContext) -> SolverKernels:
        """Return the method's kernels for one Step, or raise if it does not apply."""
