"""The method that fits the inputs: a form on an endogenous grid or, if that is allowed, a search.

A search leaves an unknown marginal in place of V's slopes. Whoever later chooses with that solution
so knows to search as well.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cache, cached_property, partial
from math import prod

import jax
import numpy as np

from lifestage.exceptions import NoDerivativeError, SolverError
from lifestage.kernels import Choice, Points
from lifestage.kernels.interface import Program
from lifestage.problem import Step, StepInputs, Target, grid_shape
from lifestage.solvers.endogenous.audit import Audit
from lifestage.solvers.endogenous.method import EndogenousGrid, kernels_of
from lifestage.solvers.endogenous.outer import Outer
from lifestage.solvers.endogenous.roles import Names
from lifestage.solvers.endogenous.savings import SavingsGrid
from lifestage.solvers.endogenous.structure import Structure
from lifestage.solvers.grid_search import GridSearch
from lifestage.solvers.interface import (
    SEARCHES,
    Ahead,
    Derivation,
    Lottery,
    Marginal,
    SolverBuildContext,
    SolverKernels,
)
from lifestage.solvers.memo import Memo
from lifestage.solvers.search import Search

# What JAX raises for a function that it cannot differentiate or trace twice.
_NO_SLOPES = (TypeError, ValueError, NotImplementedError)


class Automatic:
    """Solves one Step. It takes the arguments of `Structure`, and whether it may search."""

    searched: tuple[Step, StepInputs] | None = None
    state: str | None
    marginal_shapes: tuple[tuple[int, ...], ...]

    def __init__(
        self,
        context: SolverBuildContext,
        names: Names,
        savings: np.ndarray | None,
        given: tuple[Outer, tuple[float, ...]] | None = None,
        *,
        searches: bool = False,
    ) -> None:
        self._context, self._step = context, context.step
        self._structure = Structure(context, names, savings, given)
        self.roles = roles = self._structure.roles
        self._searches, self._kept = searches, [given[0].action] if given else []
        self.state, self.marginal_shapes = roles.source.name, roles.marginal_shapes()
        self.continuous = self.smooth = tuple(
            x.name for x in self._step.actions if not x.is_discrete
        )
        discrete = [axis for axis in roles.options if axis.is_discrete]
        self.n_points = (
            prod(grid_shape((*roles.rows, *discrete))) * SavingsGrid(roles, savings).size
        )
        self._latest: EndogenousGrid | None = None
        self._audit: Audit | None = None
        self._refusals = Memo[str | None](256)

    def kernels(self) -> SolverKernels:
        """Return the solver's kernels."""
        note = f"{self.roles.names.method} on an endogenous grid"
        return kernels_of(self, self._more_inputs, note, describe=self._describe, audit=self._fault)

    def grid(self, inputs: StepInputs) -> EndogenousGrid | None:
        """Return the method on an endogenous grid whose conditions hold, or None for a search."""
        if SEARCHES in inputs and self._searches:
            return None
        if (latest := self._latest) is not None and latest.has_verified(inputs):
            return latest
        if self._refusals.has(inputs, symbols := _of_the_model(inputs)):
            return None
        try:
            self._latest = latest = self._structure.method(inputs)
        except (SolverError, *_NO_SLOPES) as error:
            if not self._searches:
                raise
            reason = (
                str(error)
                if isinstance(error, SolverError)
                else f"JAX cannot differentiate a function ({error!s:.80})"
            )
            self._refusals.get(inputs, symbols, lambda: reason)
            return None
        return latest

    def verify(self, inputs: StepInputs) -> None:
        """Raise unless some method applies."""
        self.grid(inputs)

    def solve(self, inputs: StepInputs) -> tuple[np.ndarray, Marginal | None]:
        """Return V on the grid of states, and its slope in the source."""
        grid = self.grid(inputs)
        return grid.solve(inputs) if grid else (self._search.solve(inputs)[0], self._unknown())

    def solve_with_choice(
        self, inputs: StepInputs
    ) -> tuple[np.ndarray, Marginal | None, Choice | Lottery | None]:
        """Return the same, and the choices there."""
        values, marginal, choice = (self.grid(inputs) or self._search).solve_with_choice(inputs)
        return values, marginal or self._unknown(), choice

    def choose(self, inputs: StepInputs, states: Points, count: int) -> Choice:
        """Return the best actions at states that may lie off their grids."""
        return (self.grid(inputs) or self._search.solver).choose(inputs, states, count)

    def choose_on_grid(self, inputs: StepInputs) -> Choice:
        """Return the same at each grid point."""
        grid = self.grid(inputs)
        return (
            grid.choose_on_grid(inputs) if grid else self._search.solver.on_grid(self._step, inputs)
        )

    def prepare(self, each: Sequence[StepInputs]) -> None:
        """Test the conditions of many periods at once."""
        with suppress(SolverError, *_NO_SLOPES):  # Whoever needs that period reports it.
            self._structure.prepare(each)
            if grid := self.grid(each[-1]):
                grid.prepare(each)

    def program(self, each: Sequence[StepInputs]) -> Program | None:
        """Return the chain that solves all these periods, if one method does."""
        grid = self.grid(each[0])
        return grid.program(each) if grid and all(map(grid.has_verified, each)) else None

    def choices(self, tables: Sequence[np.ndarray]) -> list[Choice]:
        """Return the choice on the grid in each period, from that chain's tables."""
        assert self._latest is not None  # All methods of a Step give the same tables.
        return self._latest.choices(tables)

    def derive_inputs(self, inputs: StepInputs, ahead: Mapping[Target, Ahead]) -> list[Derivation]:
        """Return how the further inputs came about."""
        return (self.grid(inputs) or self._search).derive_inputs(inputs, ahead)

    def derive_solution(self, inputs: StepInputs, *solved: np.ndarray) -> list[Derivation]:
        """Return how V came about, and any slopes and exponents."""
        if (grid := self.grid(inputs)) is None:
            return self._search.derive_solution(inputs, solved[0])
        first, *rest = grid.derive_solution(inputs, *solved)
        # A parameter of 0 may switch off a term that breaks the method's conditions.
        checks = [
            (leaf, partial(self._verify_beside, grid, inputs, symbol, leaf))
            for symbol in _of_the_model(inputs)
            for leaf in jax.tree.leaves(inputs[symbol])
            if _is_zero(leaf)
        ]
        return [first._replace(checks=checks), *rest]

    def derive_choice(
        self, inputs: StepInputs, choice: Choice, states: Points | None = None, count: int = 0
    ) -> list[Derivation]:
        """Return how a choice on the grid or at a block of states came about."""
        return (self.grid(inputs) or self._search).derive_choice(inputs, choice, states, count)

    @cached_property
    def _search(self) -> Search:
        return Search(self._step, GridSearch(refine=True).build(self._context))

    def _verify_beside(
        self, grid: EndogenousGrid, inputs: StepInputs, symbol: str, zero: np.ndarray
    ) -> None:
        """Raise unless the conditions also hold where an input is a little above 0."""
        moved = jax.tree.map(lambda x: _above_zero(x.shape) if x is zero else x, inputs[symbol])
        try:
            grid.verify({**inputs, symbol: moved})
        except SolverError as error:
            raise NoDerivativeError(
                f"The endogenous grid method applies in regime {self._step.name!r} only because "
                f"{symbol!r} is exactly 0, so it has no derivative in that parameter. Move it "
                f"away from 0, or use GridSearch(refine=True). Just above 0: {error}"
            ) from error

    def _unknown(self) -> Marginal:
        return Marginal.unknown(self.roles.source.name, self.marginal_shapes)

    def _more_inputs(self, inputs: StepInputs, ahead: Mapping[Target, Ahead]) -> StepInputs:
        grid = self.grid(inputs)
        return grid.reading.inputs(inputs, ahead) if grid else {}

    def _describe(self, inputs: StepInputs) -> str:
        try:
            grid = self.grid(inputs)
        except SolverError as error:
            return str(error)
        if grid:
            return grid.description()
        reason = self._refusals.get(inputs, _of_the_model(inputs), lambda: None)
        return f"{self._search.solver.description}: {reason}"

    def _fault(self, inputs: StepInputs) -> str | None:
        """Return why a search must take over. Without one, raise."""
        if (grid := self.grid(inputs)) is None:
            return None
        self._audit = self._audit or Audit(
            self._context, grid, self._structure.main(inputs), self._kept
        )
        if (fault := self._audit.fault(grid, inputs)) is None:
            return None
        if not self._searches:
            raise self.roles.refuse(f"its answer is wrong: {fault}")
        return (
            f"Continuous() searches from the best grid point in regime {self._step.name!r}, "
            "which is slower, "
            f"since the endogenous grid method's answer is wrong there: {fault}."
        )


def _of_the_model(inputs: StepInputs) -> list[str]:
    """Return the symbols of the parameters, grids and ages, without what the engine adds."""
    return [x for x in inputs if not x.startswith("<")]


def _is_zero(value: object) -> bool:
    return isinstance(value, np.ndarray | np.generic) and value.dtype == float and not value.any()


@cache
def _above_zero(shape: tuple[int, ...]) -> np.ndarray:
    """Return the same object each time, so that periods which are alike are tested once."""
    return np.full(shape, 1e-5)[()]
