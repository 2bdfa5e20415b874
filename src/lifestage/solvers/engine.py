"""A Problem on a back end: the compiled code that every solve and simulation reuses."""

import os
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np

from lifestage._warnings import warn
from lifestage.exceptions import InvalidParamsError
from lifestage.kernels import Backend, Choice, Kernels
from lifestage.kernels.planned import PlannedBackend
from lifestage.kernels.reference import ReferenceBackend
from lifestage.kernels.xla import XlaProgram
from lifestage.problem import Inputs, Problem, Step, StepInputs, Target, Values
from lifestage.solvers.grid_search import GridSearch
from lifestage.solvers.interface import (
    SEARCHES,
    Ahead,
    Marginal,
    Marginals,
    Method,
    SolverBuildContext,
    SolverKernels,
)
from lifestage.solvers.precision import widened
from lifestage.solvers.search import Search

BACKENDS = ("native", "xla", "reference")


class KernelCache:
    """A back end and the code that it has made for each Step. Engines may share one.

    Args:
        backend: One of `BACKENDS`, or None for that in `LIFESTAGE_BACKEND`, else native.
    """

    def __init__(self, backend: str | None = None) -> None:
        self.backend_name = _default_backend() if backend is None else backend
        self.backend = _make_backend(self.backend_name)
        self.kernels: dict[Step, Kernels] = {}
        self.solvers: dict[Step, SolverKernels] = {}
        self.methods: dict[Step, Method] = {}
        self.derived: dict[Hashable, Any] = {}
        self._is_new = True

    def serve(self, problem: Problem) -> None:
        """Show the back end the Steps of the first Problem. Later ones have the same."""
        if self._is_new and isinstance(self.backend, PlannedBackend):
            self.backend.expect(problem)
        self._is_new = False

    def __reduce__(self) -> tuple[type, tuple[str]]:
        # Machine code cannot be copied; the copy compiles again, or reads the disk cache.
        return KernelCache, (self.backend_name,)


class Engine:
    """Gives the kernels of each Step of a Problem, made on first use.

    Args:
        problem: The Steps over time.
        backend: The cache of another engine, or the back end of a new cache.
    """

    def __init__(self, problem: Problem, backend: KernelCache | str | None = None) -> None:
        self.problem = problem
        self.cache = backend if isinstance(backend, KernelCache) else KernelCache(backend)
        self.backend, self.backend_name = self.cache.backend, self.cache.backend_name
        self.cache.serve(problem)

    def __reduce__(self) -> tuple[type, tuple[Problem, KernelCache]]:
        return Engine, (self.problem, self.cache)

    def kernels(self, step: Step) -> Kernels:
        """Return the back end's operations on `step`."""
        if step not in self.cache.kernels:
            self.cache.kernels[step] = self.backend.kernels(step)
        return self.cache.kernels[step]

    def solver(self, step: Step) -> SolverKernels:
        """Return the kernels of the solution method of `step`."""
        if step not in self.cache.solvers:
            self.cache.solvers[step] = (step.solver or GridSearch()).build(self.context(step))
        return self.cache.solvers[step]

    def context(self, step: Step) -> SolverBuildContext:
        """Return what a solver is given for `step`."""
        return SolverBuildContext(
            step=step,
            kernels=self.kernels(step),
            kernels_of=self.kernels,
            problem=self.problem,
            program_of=self.backend.program,
        )

    def method(self, step: Step) -> Method:
        """Return the solution method of `step`, whichever of the optional kernels it has."""
        if step not in self.cache.methods:
            solver = self.solver(step)
            self.cache.methods[step] = solver.endogenous or Search(step, solver)
        return self.cache.methods[step]

    def solve(self, step: Step, given: StepInputs) -> tuple[np.ndarray, Marginal | None]:
        """Return V on the grid of states, and its marginal if the solver leaves one."""
        return self.method(step).solve(given)

    def prepare(self, inputs: Inputs, phase: str) -> None:
        """Let solvers test their conditions in all periods at once, which saves time later."""
        for step, periods in self.problem.steps(phase).items():
            if len(periods) > 1 and step.solver and (prepare := self.solver(step).prepare):
                prepare([inputs[period][step.name] for period in periods])

    def audit(
        self, step: Step, period: int, inputs: Inputs, values: Values, marginals: Marginals
    ) -> Marginal | None:
        """Check a solver's answer in one period. Return its marginal if it must search."""
        if not (audit := self.solver(step).audit):
            return None
        if (fault := audit(self.given(step, period, inputs, values, marginals))) is None:
            return None
        warn(fault)
        return Marginal.unknown(str((method := self.method(step)).state), method.marginal_shapes)

    def given(
        self, step: Step, period: int, inputs: Inputs, values: Values, marginals: Marginals
    ) -> StepInputs:
        """Return the inputs of `step` in `period`, with what its solver reads of its targets."""
        given = inputs_with_values(self.problem, step, period, inputs, values)
        if (more_inputs := self.solver(step).more_inputs) is None:
            return given
        if (own := marginals.get((period, step.name))) and own.is_unknown:
            given = {**given, SEARCHES: np.True_}
        return {**given, **more_inputs(given, self.ahead(step, period, inputs, marginals))}

    def ahead(
        self, step: Step, period: int, inputs: Inputs, marginals: Marginals
    ) -> dict[Target, Ahead]:
        """Return what each target of `step` offers besides its values."""
        ahead = {}
        for target in step.targets:
            later, name = self.problem.arrival(period, target), target.name
            then = self.problem.periods[later][name].solve
            ahead[target] = Ahead(then, inputs[later][name], marginals.get((later, name)))
        return ahead

    def choose_on_grid(self, step: Step, given: StepInputs) -> Choice:
        """Return the choice at each grid point of the states and integrated shocks."""
        return self.solver(step).on_grid(step, given)

    def derived(self, step: Step, make: Callable[..., Any], *details: Hashable) -> Any:
        """Return `make(step, *details)`, made once so that its kernels compile once."""
        key = step, make, *details
        if key not in self.cache.derived:
            self.cache.derived[key] = make(step, *details)
        return self.cache.derived[key]


def inputs_with_values(
    problem: Problem, step: Step, period: int, inputs: Inputs, values: Values
) -> Mapping[str, Any]:
    """Return the inputs of `step` in `period`, with the value arrays of its targets."""
    arrays = [widened(values[problem.arrival(period, x)][x.name]) for x in step.targets]
    return step.with_values(inputs[period][step.name], arrays)


def _default_backend() -> str:
    """Return native code even beside a GPU, which is seldom faster and compiles far longer."""
    name = os.environ.get("LIFESTAGE_BACKEND", "").strip() or "native"
    if name not in BACKENDS:
        raise InvalidParamsError(f"LIFESTAGE_BACKEND={name} is unknown. Choose one of {BACKENDS}.")
    return name


def _make_backend(name: str) -> Backend:
    # Imported on demand, since LLVM takes a while to load.
    if name == "native":
        from lifestage.kernels.native.program import NativeProgram

        return PlannedBackend(NativeProgram, prunes=True)
    if name == "xla":
        return PlannedBackend(XlaProgram)
    if name == "reference":
        return ReferenceBackend()
    raise InvalidParamsError(f"backend={name!r} is unknown. Choose one of {BACKENDS}.")
