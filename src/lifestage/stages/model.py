"""A model from files, which solves and simulates as one written in Python does."""

import os
from collections.abc import Mapping
from copy import deepcopy
from functools import cache, cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from lifestage.exceptions import InvalidParamsError, ModelFileError, NoDerivativeError
from lifestage.problem import Inputs, Problem
from lifestage.results.distribution import Distribution
from lifestage.results.run import Run
from lifestage.results.simulation import SimulationResult
from lifestage.results.solution import Solution, solution_record
from lifestage.runs.memory import check_panel
from lifestage.runs.solvable import Solvable
from lifestage.solvers.engine import BACKENDS
from lifestage.spaces.arguments import is_integer
from lifestage.spaces.regridding import GridChange
from lifestage.spaces.spelling import check_option
from lifestage.stages.notes import gathering, note
from lifestage.stages.numerical import compile_num
from lifestage.stages.scope import NameScope
from lifestage.stages.solving.assembly import Assembly, folder_advice, read_model
from lifestage.stages.solving.block import block_with
from lifestage.stages.solving.cache import TranslationCache
from lifestage.stages.solving.description import describe
from lifestage.stages.solving.exits import exits_of
from lifestage.stages.solving.links import Link
from lifestage.stages.solving.parameters import names_of, overrides_of, sources_of, traced_inputs
from lifestage.stages.solving.starts import initial_state, placed_table
from lifestage.stages.solving.statement import Statement
from lifestage.stages.solving.translation import Part, Translation
from lifestage.stages.solving.wiring import check_paths, reached, wire

if TYPE_CHECKING:
    from lifestage.stages.circuit import ModelCircuit

_N_SUBJECTS = 1000
_MANY_SUBJECTS = 10**6


@gathering()
def load(path: str | os.PathLike[str], overlay: Any = None) -> "StageModel":
    """Read a stage file or a model folder, in either dialect.

    Args:
        path: The file or the folder.
        overlay: A file or a dict, or a list of them, with a `problem:` block and values that
            override the model's. By default it is the `overlay.yml` beside the model, if any.
            One with values but no `problem:` block is laid over that file's.
    """
    try:
        assembly = read_model(path, overlay)
        for model in assembly.models.values():
            compile_num(model)
        wire(assembly.models, assembly.connections)
    except ModelFileError as error:
        if advice := folder_advice(path):
            error.args = (f"{error} {advice}",)
        raise
    for model in assembly.models.values():
        if model.problem is None and (advice := folder_advice(path)):
            note(model.place, advice)
    return StageModel(assembly)


class StageModel(Solvable):
    """What `load` returns. In its results, a stage's alias stands for the regime.

    In every call, `params` maps names of parameters or settings to values that replace the files'.
    A call with a `solution` and no `params` takes those that were solved for.
    """

    def __init__(self, assembly: Assembly) -> None:
        self._assembly, self._models = assembly, assembly.models
        self._cache = TranslationCache()
        self._engines = {}

    def __repr__(self) -> str:
        return f"<model {self._assembly.name!r} with the stages {', '.join(self._models)}>"

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "circuit"}

    @cached_property
    def circuit(self) -> "ModelCircuit":
        """The periods, stages and movers. They are copies: changing them leaves `solve` alone."""
        from lifestage.stages.circuit.making import circuit_of

        return circuit_of(self._assembly, self._cache)

    def to_circuit(self) -> "ModelCircuit":
        """Return `circuit`."""
        return self.circuit

    def describe(self, *, params: Mapping[str, Any] | None = None) -> str:
        """Return a text that lists the stages, their grids and links, and the parameters."""
        overrides = overrides_of(params, self._models)[0]
        try:
            translation, fault = self._translate(overrides, None), None
        except ModelFileError as error:
            translation, fault = None, error
        return describe(self._assembly, overrides, translation, fault)

    def explain(
        self, *, params: Mapping[str, Any] | None = None, backend: str | None = None
    ) -> Any:
        """Return the plan by which the model is solved, which prints as text."""
        from lifestage.planner.explain import Explanation, estimates_of
        from lifestage.runs.explain import explain

        run = self._run(params, backend, None)
        found = explain(run.engine, run.inputs)
        reasons = self._translate(
            overrides_of(params, self._models)[0], backend
        ).reasons_to_search()
        lines = (
            f"\n\n{x} searches: no endogenous grid applies, since {y}" for x, y in reasons.items()
        )
        return Explanation(str(found) + "".join(lines), *estimates_of(found))

    def solve(self, params: Any = None, *, log_level: str | None = None, **options: Any) -> Any:
        """Solve the model, and return the `Solution`. The options are those of `Model.solve`."""
        return super().solve(
            {} if params is None else params, log_level=self._log_level(log_level), **options
        )

    def simulate(
        self,
        *,
        initial_conditions: Any = None,
        n_subjects: int | None = None,
        log_level: str | None = None,
        **options: Any,
    ) -> SimulationResult:
        """Simulate a panel, with a row for each stage that a subject passes.

        Args:
            initial_conditions: A table of the entry stage's arrival states, or of the decision
                states of the stages in its column `regime_name`. By default all subjects start
                at the `initial` of the `problem:` block.
            n_subjects: How many start there, 1,000 by default, or are drawn from a distribution.
            log_level: As in `Model.simulate`.
            options: Likewise.
        """
        options = _with_solved_params(options)
        if initial_conditions is not None:
            options["n_subjects"] = n_subjects
        count = _N_SUBJECTS if n_subjects is None else n_subjects
        if not (is_integer(count) and count > 0):
            raise InvalidParamsError(f"n_subjects must be a positive integer, not {count!r}.")
        if count > _MANY_SUBJECTS:  # Even their initial conditions may not fit.
            check_panel(self._run(options.get("params"), None, None).engine.problem, {0: count})
        starts = self._starts(initial_conditions, options.get("params"), count)
        return super().simulate(
            initial_conditions=starts, log_level=self._log_level(log_level), **options
        )

    def distribution(self, *, initial_conditions: Any = None, **options: Any) -> Distribution:
        """Move mass over the grids, from `initial` by default. See `Model.distribution`."""
        options = _with_solved_params(options)
        params = options.get("params")
        has_start = initial_conditions is not None or block_with("initial", self._models).get(
            "initial"
        )
        if has_start or not wire(self._models, self._assembly.connections).is_infinite:
            initial_conditions = self._starts(initial_conditions, params, 1)
        return super().distribution(initial_conditions=initial_conditions, **options)

    @property
    def _problem(self) -> Problem:
        return self._translate({}, None).engine.problem

    @property
    def _functions(self) -> Mapping[str, Mapping[str, str]]:
        return self._translate({}, None).targets()

    @property
    def _parameter_names(self) -> set[str]:
        return names_of(self._models)

    def _description_at(self, params: Any) -> str:
        return self.describe(params=params)

    def _regridded(self, change: GridChange, params: Any) -> "StageModel":
        assembly = deepcopy(self._assembly)
        for model in assembly.models.values():
            model.grid_change = change
        return StageModel(assembly)

    def _own_value(self, name: str, params: Any) -> Any:
        overrides = overrides_of(params, self._models)[0]
        scopes = (NameScope(model, overrides) for model in self._models.values())
        return next((scope.constant(name) for scope in scopes if scope.has(name)), None)

    def _subjects(self, initial_conditions: Any, n_subjects: int | None) -> dict[str, Any]:
        return {"initial_conditions": initial_conditions, "n_subjects": n_subjects}

    def _run(self, params: Any, backend: str | None, log_level: Any) -> Run:
        check_option("backend", backend, BACKENDS)
        plain, traced = overrides_of(params, self._models)
        translation = self._translate(plain, backend)
        inputs: Inputs = translation.inputs
        if traced:
            inputs = traced_inputs(
                translation, traced, lambda x: self._translate(plain | x, backend)
            )
        return Run(
            engine=translation.engine,
            inputs=inputs,
            model=self,
            params=params or {},
            flat_params=translation.parameters(),
            targets=translation.targets(),
            labelled=translation.labelled(),
        )

    @gathering()
    def _translate(self, overrides: Mapping[str, Any], backend: str | None) -> Translation:
        latest = self._cache.latest.get(backend)
        if (translation := latest and latest.with_overrides(overrides)) is None:
            translation = self._cache.latest[backend] = self._translate_anew(overrides, backend)
        return translation

    def _translate_anew(self, overrides: Mapping[str, Any], backend: str | None) -> Translation:
        models = self._models
        network = wire(models, self._assembly.connections, overrides)
        active = reached(models, network)
        check_paths(models, network, active)

        @cache
        def parts(aliases: tuple[str, ...], links: tuple[Link, ...]) -> list[Part]:
            return [Part(x, models[x], exits_of(x, models[x], links)) for x in aliases]

        return Translation(
            self._cache,
            list(map(parts, map(tuple, active), map(tuple, network.links))),
            is_infinite=network.is_infinite,
            is_lone=len(models) == 1,
            overrides=overrides,
            backend=backend,
        )

    def _read_at_start(self, params: Any) -> set[str]:
        entry = self._entry(overrides_of(params, self._models)[0])
        initial_state(entry, self._models, "Give initial conditions")
        return sources_of(entry.fixed, entry.model)

    def _entry(self, overrides: Mapping[str, Any]) -> Statement:
        models = self._models
        alias = reached(models, wire(models, self._assembly.connections, overrides))[0][0]
        return Statement(alias, models[alias], overrides, is_lone=len(models) == 1)

    def _starts(self, given: Any, params: Any, count: int) -> Any:
        models, (overrides, traced) = self._models, overrides_of(params, self._models)
        entry = self._entry(overrides)
        if given is None:
            state = initial_state(entry, models, "Give initial conditions")
            if read := sorted(traced.keys() & sources_of(entry.fixed, entry.model)):
                raise NoDerivativeError(
                    f"`initial` reads `{read[0]}`, but JAX cannot trace where subjects start. "
                    "Take differences in that parameter, or give initial_conditions."
                )
            given = {name: np.full(count, value) for name, value in {**state, "age": 0}.items()}
        return placed_table(given, entry)

    def _log_level(self, given: str | None) -> str | None:
        debugs = any(NameScope(x).flag(x.settings, "debug", False) for x in self._models.values())
        return "debug" if given is None and debugs else given


def _with_solved_params(options: dict[str, Any]) -> dict[str, Any]:
    """Return a call's options, with the `params` of its solution if it has none itself."""
    solution = options.get("solution", options.get("period_to_regime_to_V_arr"))
    run = solution_record(solution).run if isinstance(solution, Solution) else None
    if options.get("params") is None and run and isinstance(run.model, StageModel):
        return options | {"params": run.params}
    return options
