"""What a model keeps between translations: its Steps, their compiled code and their inputs."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

from lifestage.problem import Phases, Problem, Step
from lifestage.solvers.engine import Engine
from lifestage.solvers.interface import Solver
from lifestage.solvers.interpolated import interpolated
from lifestage.stages.solving.steps import Draft


class TranslationCache:
    """Keeps Steps and their compiled code, so that translating again compiles only what is new.

    Attributes:
        latest: A model's last whole `Translation` for each back end.
    """

    def __init__(self) -> None:
        self.latest: dict[str | None, Any] = {}
        self._phases: dict[Hashable, Phases] = {}
        self._engines: dict[str | None, Engine] = {}
        self._arrays: dict[Hashable, Any] = {}
        self._older_arrays: dict[Hashable, Any] = {}

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return TranslationCache, ()

    def phases(self, draft: Draft, solver: Solver | None) -> Phases:
        """Return the Steps of a draft, which are the same objects for all equal drafts."""
        step = draft.step
        key = _structure(step), draft.methods, solver
        if key not in self._phases:
            read = interpolated(step, dict(zip(step.targets, draft.methods, strict=True)))
            solve = read if solver is None else replace(read, solver=solver)
            self._phases[key] = Phases(solve, solve, solve if read is step else step)
        return self._phases[key]

    def solved_by(self, phases: Phases, solver: Solver) -> Phases:
        """Return the same Steps with another solver."""
        if (phases, solver) not in self._phases:
            solve = replace(phases.solve, solver=solver)
            self._phases[phases, solver] = Phases(solve, solve, phases.move)
        return self._phases[phases, solver]

    def engine(self, problem: Problem, backend: str | None) -> Engine:
        """Return an engine for `problem`. It is the last one if nothing has changed."""
        engine = self._engines.get(backend)
        if engine is None:
            engine = Engine(problem, backend)
        elif vars(engine.problem) != vars(problem):
            engine = Engine(problem, engine.cache)
        self._engines[backend] = engine
        return engine

    def shared(self, value: Any) -> Any:
        """Return one object for all equal inputs, by which solvers see that nothing has changed."""
        key = value.shape, value.dtype, value.tobytes()
        return self._arrays.setdefault(key, self._older_arrays.get(key, value))

    def forget_old_inputs(self) -> None:
        """Keep only the inputs that were shared since the last call."""
        self._older_arrays, self._arrays = self._arrays, {}


def _structure(step: Step) -> Hashable:
    functions = tuple((k, f.label, f.func, *f.args.items()) for k, f in step.functions.items())
    targets = tuple(
        (
            *(target.name, target.states, *target.laws.items(), target.probability, target.lag),
            *((x.draw, x.axis, x.weights, x.given, x.rows) for x in target.shocks),
        )
        for target in step.targets
    )
    shocks = step.taste_scale, step.nests
    return step.name, step.states, step.actions, functions, step.constraints, targets, shocks
