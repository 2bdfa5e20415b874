"""The calls that the models of every front end share."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from types import MappingProxyType
from typing import Any

from lifestage.exceptions import InvalidParamsError
from lifestage.io.files import StrPath
from lifestage.problem.watch import Watch
from lifestage.results import starting as starting  # It lets distributions be initial conditions.
from lifestage.results.distribution import Distribution
from lifestage.results.front_end import FrontEnd
from lifestage.results.markup import card, preformatted
from lifestage.results.run import Run
from lifestage.results.simulation import SimulationResult
from lifestage.runs.distributing import run_distribution
from lifestage.runs.running import run_simulate, run_solve
from lifestage.solvers.engine import BACKENDS, Engine
from lifestage.solvers.grid_search import GridSearch
from lifestage.spaces.arguments import is_integer
from lifestage.spaces.spelling import check_among, check_option

_NONE: Mapping[str, Any] = MappingProxyType({})


class Solvable(FrontEnd):
    """A model that has been translated. A front end supplies `_problem` and `_run`."""

    _engines: dict[str | None, Engine]
    _watch: Watch | None = None
    _enable_jit: bool = True
    _n_subjects: int | None = None

    def __getstate__(self) -> dict[str, Any]:
        # A copy picks a back end on its own machine.
        return vars(self) | {"_engines": {}, "_watch": None}

    def _repr_html_(self) -> str:
        return card("Model", preformatted(self._description_at(None)))

    def solve(
        self,
        params: Mapping[str, Any] = _NONE,
        *,
        log_level: str | None = None,
        max_compilation_workers: int | None = None,
        log_path: StrPath | None = None,
        log_keep_n_latest: int = 3,
        return_simulation_policy: bool = False,
        backend: str | None = None,
        initial_values: Any = None,
        dtype: Any = None,
        checkpoint_dir: StrPath | None = None,
        distributed: bool | str | Sequence[str] | None = None,
    ) -> Any:
        """Solve the model, and return the `Solution`: `[period][regime]` is V.

        Args:
            params: Each parameter, at the level of the model, a regime, a function or a target.
            log_level: "off" skips the checks of probabilities and values, "warning" logs their
                failures, "progress" adds timings and "debug" raises. None is quiet and raises.
            max_compilation_workers: A cap on compiling threads, of which there is only one.
            log_path: A directory for snapshots, written at "debug" or when V holds NaN.
            log_keep_n_latest: How many snapshots to keep.
            return_simulation_policy: Return `(solution, {period: {regime: policy}})`, with the
                regimes that grid search does not solve. Each policy is `Solution.policy` there.
            backend: "native" (the default), "xla", which uses a GPU if JAX has one, or "reference".
            initial_values: Under an infinite horizon, a solution from which to start.
            dtype: "float32" keeps the values in half the memory. Arithmetic stays in float64.
            checkpoint_dir: A directory that takes each period's values in place of memory. If
                it holds some already, the solve resumes from them.
            distributed: The states to share out over JAX's devices, or False for none. By
                default, those whose grids have `distributed=True`.
        """
        _check_workers(max_compilation_workers)
        run = self._run(params, backend, log_level)
        if distributed is not None:
            run = replace(run, distributed=_distributed_states(run, distributed))
        solution = run_solve(
            run,
            log_level=log_level,
            log_path=log_path,
            log_keep_n_latest=log_keep_n_latest,
            initial_values=initial_values,
            dtype=dtype,
            checkpoint_dir=checkpoint_dir,
        )
        if not return_simulation_policy:
            return solution
        problem = self._problem
        return solution, {
            period: {
                name: partial(solution.policy, name, age=problem.ages[period])
                for name, phases in active.items()
                if not isinstance(phases.solve.solver, GridSearch)
            }
            for period, active in enumerate(problem.periods)
        }

    def simulate(
        self,
        *,
        params: Mapping[str, Any] = _NONE,
        initial_conditions: Any,
        solution: Any = None,
        period_to_regime_to_V_arr: Any = None,
        log_level: str | None = None,
        seed: int | None = None,
        subject_batch_size: int = 0,
        log_path: StrPath | None = None,
        log_keep_n_latest: int = 3,
        max_compilation_workers: int | None = None,
        backend: str | None = None,
        n_periods: int | None = None,
        dtype: Any = None,
        executor: Any = None,
        draws: str = "continuous",
        n_subjects: int | None = None,
    ) -> SimulationResult:
        """Simulate a panel of subjects who follow the solution.

        Args:
            params: As in `solve`.
            initial_conditions: A dict of arrays with `regime_id`, `age` and the states as codes,
                or a DataFrame or file with `regime_name`, `age` and the states as labels, or a
                distribution.
            solution: The solution to follow. If None, the model is solved first.
            period_to_regime_to_V_arr: PyLCM's name for `solution`.
            log_level: As in `solve`.
            seed: Keys the random draws. If None, one is picked at random.
            subject_batch_size: How many subjects to work on at once; 0 means all.
            log_path: As in `solve`.
            log_keep_n_latest: As in `solve`.
            max_compilation_workers: As in `solve`.
            backend: As in `solve`.
            n_periods: Under an infinite horizon, how many periods to simulate.
            dtype: As in `solve`. By default, a supplied solution keeps its own.
            executor: A Dask client or any `concurrent.futures` executor, for batches of subjects.
            draws: "continuous" draws each process from its own distribution. "nodes" moves it by
                its discretised chain, as the solve and `distribution` do.
            n_subjects: How many to draw, if `initial_conditions` is a distribution.
        """
        _check_workers(max_compilation_workers)
        if solution is not None and period_to_regime_to_V_arr is not None:
            raise InvalidParamsError(
                "`solution` and `period_to_regime_to_V_arr` mean the same. Give one of them."
            )
        return run_simulate(
            self._run(params, backend, log_level),
            initial_conditions=initial_conditions,
            solution=period_to_regime_to_V_arr if solution is None else solution,
            log_level=log_level,
            seed=seed,
            subject_batch_size=subject_batch_size,
            log_path=log_path,
            log_keep_n_latest=log_keep_n_latest,
            n_subjects=n_subjects,
            expected_subjects=self._n_subjects,
            n_periods=n_periods,
            dtype=dtype,
            executor=executor,
            draws=draws,
        )

    def sweep(
        self,
        *,
        params: Iterable[Mapping[str, Any]],
        task: Callable[[Any, Any], Any] | None = None,
        executor: Any = None,
    ) -> list[Any]:
        """Return the solution, or the result of a task, for each of several sets of parameters.

        Args:
            params: The sets, each as in `solve`.
            task: A function of the model and one set, such as one that simulates moments.
            executor: A Dask client or any `concurrent.futures` executor. By default the sets are
                taken in turn.
        """
        from lifestage.runs.sweeps import run_sweep

        return run_sweep(self, params, task, executor)

    def distribution(
        self,
        *,
        params: Mapping[str, Any] = _NONE,
        initial_conditions: Any = None,
        weights: Any = None,
        solution: Any = None,
        initial_values: Any = None,
        log_level: str | None = None,
        backend: str | None = None,
        dtype: Any = None,
    ) -> Distribution:
        """Move mass over the grids, with no sampling noise: by age, or to its stationary state.

        Args:
            params: As in `solve`.
            initial_conditions: As in `simulate`. Under an infinite horizon they are the newborns
                who replace the dead, and can be left out if nobody dies.
            weights: The mass of each of their rows: an array, or the name of a column.
            solution: The solution for `params`. If None, the model is solved first.
            initial_values: As in `solve`.
            log_level: As in `solve`. "off" also silences the warning about a grid's edge.
            backend: As in `solve`.
            dtype: As in `simulate`. The mass is always float64.
        """
        return run_distribution(
            self._run(params, backend, log_level),
            initial_conditions=initial_conditions,
            weights=weights,
            solution=solution,
            initial_values=initial_values,
            log_level=log_level,
            dtype=dtype,
        )

    def plot(self) -> Any:
        """Return a plotly figure of the regimes or stages, with arrows to what may come next."""
        from lifestage.results.plots.graph import plot_graph

        return plot_graph(self._problem)

    def to_circuit(self) -> Any:
        """Return the model as a `ModelCircuit` of periods, stages and movers, for its graphs."""
        from lifestage.stages.circuit.making import circuit_view

        return circuit_view(self._problem)

    def _engine(self, backend: str | None) -> Engine:
        check_option("backend", backend, BACKENDS)
        if backend is None and not self._enable_jit:
            backend = "reference"
        if self._watch is None or self._watch.has_changed():
            self._engines, self._watch = {}, Watch(self._problem)
            self._watch.drop_stale_helpers()
        self._watch.expect_traces()
        if backend not in self._engines:
            engine = Engine(self._problem, backend)
            self._engines[backend] = self._engines.setdefault(engine.backend_name, engine)
        return self._engines[backend]


def _distributed_states(run: Run, option: Any) -> tuple[str, ...]:
    steps = run.engine.problem.steps()
    states = list({x.name: None for step in steps for x in step.states if not x.joint})
    if option is True and not run.distributed:
        raise InvalidParamsError(
            "No grid of this model has distributed=True. Name the states to share out, as in "
            f"distributed={next(iter(states), 'type')!r}."
        )
    if isinstance(option, bool):
        return run.distributed if option else ()
    names = [option] if isinstance(option, str) else option
    if not isinstance(names, list | tuple):
        raise InvalidParamsError(f"distributed must be True, False or states, not {option!r}.")
    for name in names:
        fault = f"In distributed, {name!r} is no state with a grid of its own."
        check_among(name, states, fault, InvalidParamsError)
    return tuple(names)


def _check_workers(workers: Any) -> None:
    if workers is not None and not (is_integer(workers) and workers > 0):
        raise InvalidParamsError(
            f"max_compilation_workers must be a positive integer or None, not {workers!r}."
        )
