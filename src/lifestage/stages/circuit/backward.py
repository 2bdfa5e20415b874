"""Fill the solutions of perches, from the last stage to the first.

All stages that lifestage's solvers serve make one Problem, which the engine's time loop solves.
Where a user's operator or solution comes next, it is tabulated, and stands in for a Step's solver.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from lifestage._warnings import warn
from lifestage.exceptions import ModelFileError, ModelInitializationError
from lifestage.problem import ARRIVAL, CONTINUATION, Phases, Problem, Step, StepInputs, Target
from lifestage.results.log import Log
from lifestage.solvers import Solver, SolverBuildContext, SolverKernels
from lifestage.solvers.backward import solve_backward
from lifestage.solvers.bound_step import BoundStep
from lifestage.solvers.engine import Engine
from lifestage.solvers.fixed_point import solve_stationary
from lifestage.solvers.interface import Iterate, Marginal
from lifestage.stages.circuit.contents import (
    OnPerch,
    Renamed,
    Values,
    as_function,
    is_readable,
    policies,
    rising_nodes,
    same_grid,
    space_of,
    tabulated,
)
from lifestage.stages.circuit.core import Round, StageCore
from lifestage.stages.circuit.parts import fill, is_custom, result_of, run_mover
from lifestage.stages.notes import gathering
from lifestage.stages.representation import FunctionalProblem
from lifestage.stages.solving import methods
from lifestage.stages.solving.cache import TranslationCache
from lifestage.stages.solving.decision import sources_of
from lifestage.stages.solving.exits import Exit, branch_named, terminal_block
from lifestage.stages.solving.links import Link
from lifestage.stages.solving.statement import Statement
from lifestage.stages.solving.symbols import Symbols
from lifestage.stages.solving.translation import Part, Translation, given_name, is_given

# The values that the user's code gives a Step, and their slope if a solver reads it.
_Supplied = tuple[np.ndarray, Marginal | None]


def solve_rounds(
    rounds: Sequence[Round],
    cache: TranslationCache,
    *,
    is_infinite: bool = False,
    method: str | None = None,
) -> None:
    """Solve some periods, or one that follows itself. `method` replaces all operators."""
    stages = list(dict.fromkeys(core for each in rounds for core in each.stages.values()))
    for core in stages:
        core.prepare()
    is_pure = all(not core.custom(method) and not core.given_ends() for core in stages)
    if is_infinite and (not is_pure or any(map(is_custom, rounds[0].movers.values()))):
        _Repetition(rounds[0], cache, method).run()
    else:
        _Sweep(rounds, cache, method, is_infinite=is_infinite).run()


def solve_stage(core: StageCore, method: str | None) -> None:
    """Solve one stage. Outside a period, it runs through its whole horizon."""
    if method is None and core.period is None and core.is_external:
        core.prepare()
        _call_whisperer(core)
        return
    rounds, is_infinite = core.rounds("backward")
    solve_rounds(rounds, core.cache, is_infinite=is_infinite, method=method)


def _call_whisperer(core: StageCore) -> None:
    """Call a whisperer that has no factory. It fills the perches, or returns operators."""
    stage = core.stage
    result = stage.whisperer(stage)
    if isinstance(result, Mapping) and "backward" in result and stage.model_mode == "in_situ":
        stage.operator_factory = core.installed = stage.whisperer
        core.install(result)
        solve_stage(core, None)


class _OpaqueError(Exception):
    """A stage's arrival solution is no function or array."""


class _Repetition(Solver):
    """A period with a user's operator or first guess, as the solver of its arrival values."""

    def __init__(self, period: Round, cache: TranslationCache, method: str | None) -> None:
        self._sweep = partial(_Sweep, [period], cache, method)
        self._stages = {x.target: period.stages[x.target] for x in period.links if x.next_period}
        stated = {x: core.statement(x, period.is_lone) for x, core in self._stages.items()}
        self._spaces = {alias: each.scope.space("arvl") for alias, each in stated.items()}
        self._horizon, self._has_swept = methods.iteration_of(list(stated.values()), []), False

    def run(self) -> None:
        """Repeat the period until its arrival values settle."""
        ahead = tuple(Target(x, Symbols(()).axes(space), {}) for x, space in self._spaces.items())
        steps = [
            Step(x.name, x.states, (), {}, CONTINUATION, (), ahead, solver=self) for x in ahead
        ]
        period = {step.name: Phases(step, step, step) for step in steps}
        engine = Engine(Problem(tuple(period), (0,), (period,), self._horizon), "reference")
        inputs: Any = [{alias: {} for alias in period}]
        zeros = Iterate({step.name: np.zeros(step.shape) for step in steps}, {})
        try:
            solve_stationary(engine, inputs, on_fault=None, start=zeros, on_progress=Log(None).done)
        except _OpaqueError as error:
            warn(
                f"The operators were applied once, though the horizon is infinite: {error}."
                "arvl.sol is no function or array, so lifestage cannot tell when it settles."
            )

    def build(self, context: SolverBuildContext) -> SolverKernels:
        """Return what gives one stage's arrival values."""
        values = partial(self._values, context.step)
        return SolverKernels(values=values, choose=context.kernels.choose)

    def _values(self, step: Step, given: StepInputs) -> np.ndarray:
        if step.name == step.targets[-1].name:  # The engine solves this Step first.
            # Unless it is damped, the user's own solution goes on, with all that it holds.
            ahead = {alias: core.stage.arvl.sol for alias, core in self._stages.items()}
            for target in step.targets if self._horizon.damping else ():
                ahead[target.name] = Values(self._spaces[target.name], given[target.values])
            self._sweep(ahead=ahead if self._has_swept else None).run()
            self._has_swept = True
        if not is_readable(sol := self._stages[step.name].stage.arvl.sol):
            raise _OpaqueError(step.name)
        return tabulated(sol, self._spaces[step.name], f"{step.name}.arvl.sol")


class _SweepEngine(Engine):
    """Shows a sweep what is solved so far, and lets it go on whenever the user's code is due."""

    def __init__(self, engine: Engine, sweep: "_Sweep", filling: Iterator[Any]) -> None:
        super().__init__(engine.problem, engine.cache)
        self._sweep, self._filling = sweep, filling

    def given(self, step: Step, period: int, inputs: Any, values: Any, marginals: Any) -> Any:
        self._sweep.values, self._sweep.marginals = values, marginals
        return super().given(step, period, inputs, values, marginals)

    def solve(self, step: Step, given: StepInputs) -> _Supplied:
        return next(self._filling) if is_given(step) else super().solve(step, given)


class _Sweep:
    """One pass through some periods. `ahead` holds the arrival solutions after the last."""

    @gathering()
    def __init__(
        self,
        rounds: Sequence[Round],
        cache: TranslationCache,
        method: str | None,
        *,
        is_infinite: bool = False,
        ahead: Mapping[str, Any] | None = None,
    ) -> None:
        self._rounds, self._method = rounds, method
        self._is_infinite, self._ahead = is_infinite, ahead
        self._is_mixed = any(core.custom(method) for x in rounds for core in x.stages.values())
        self._exits = [
            {alias: self._exits_of(t, alias) for alias in each.stages}
            for t, each in enumerate(rounds)
        ]
        self._statements: dict[tuple[str, StageCore], Statement] = {}
        self.values: dict[int, dict[str, np.ndarray]] = {}
        self.marginals: dict[tuple[int, str], Marginal] = {}
        parts = [list(self._parts(t)) for t in range(len(rounds))]
        self._has_steps = any(parts)
        if self._has_steps:
            self._translation = Translation(
                cache,
                parts,
                is_infinite=is_infinite,
                is_lone=rounds[0].is_lone,
                start=rounds[0].time,
            )

    def run(self) -> None:
        """Solve the Steps, if lifestage serves any, and fill all perches."""
        filling = (x for t in reversed(range(len(self._rounds))) for x in self._fill(t))
        if self._has_steps:
            self._solve(filling)
        list(filling)

    def _solve(self, filling: Iterator[_Supplied | None]) -> None:
        made, stage = self._translation, self._translation.entry
        log = Log("debug" if stage.scope.flag(stage.model.settings, "debug", False) else None)

        def on_period(t: int, values: dict[str, np.ndarray]) -> None:
            for name in reversed(values):
                log.values(name, self._rounds[t].time, values[name])
            next(filling)

        if not self._is_infinite:
            engine = _SweepEngine(made.engine, self, filling)
            solve_backward(engine, made.inputs, on_fault=log.on_fault, on_period=on_period)
            return
        (self.values[0], self.marginals), _, _ = solve_stationary(
            made.engine, made.inputs, on_fault=log.on_fault, on_progress=log.done
        )
        for alias, core in self._rounds[0].stages.items():
            fill(core.stage.arvl, "sol", self._solved(0, alias, "arvl"))

    def _fill(self, t: int) -> Iterator[_Supplied | None]:
        """Fill a period's perches. Yield what the user's code gives each Step, and at last None.

        The engine solves the Steps that lifestage serves before it asks for the next.
        """
        # A stage that repeats is about to lose the solution that this period reads.
        later = self._rounds[min(t + 1, len(self._rounds) - 1)]
        ahead = {alias: core.stage.arvl.sol for alias, core in later.stages.items()}
        for alias, core in reversed(self._rounds[t].stages.items()):
            exits = self._exits[t][alias]
            ends = [self._continuation(t, alias, x, ahead) for x in exits]
            core.fill_ends("sol", exits, ends)
            if self._method is None and core.is_external:
                _call_whisperer(core)
            else:
                yield from self._fill_stage(t, alias, ends)
        yield None

    def _fill_stage(self, t: int, alias: str, ends: list[Any]) -> Iterator[_Supplied]:
        core = self._rounds[t].stages[alias]
        custom = core.custom(self._method)
        if "dcsn" in custom:
            run_mover(core.stage.cntn_to_dcsn)
        else:
            for each, sol in zip(self._exits[t][alias], ends, strict=True):
                if each.given:
                    yield self._supplied(t, alias, alias, given_name(alias, each), each.perch, sol)
            fill(core.stage.dcsn, "sol", self._solved(t, alias, "dcsn"))
        if "arvl" in custom:
            run_mover(core.stage.dcsn_to_arvl)
        else:
            if "dcsn" in custom:
                yield self._supplied(t, alias, alias + ARRIVAL, alias, "dcsn", core.stage.dcsn.sol)
            fill(core.stage.arvl, "sol", self._solved(t, alias, "arvl"))

    def _solved(self, t: int, alias: str, perch: str) -> Values:
        """Return what the engine has found for one of a stage's two Steps."""
        space = self._statement(t, alias).scope.space(perch)
        if perch == "arvl":
            return Values(space, self.values[t][alias + ARRIVAL])
        arrival = self._translation.drafts[t].get(alias + ARRIVAL)
        sol = Values(space, self.values[t][alias], arrival.methods[0] if arrival else None)
        step = self._translation.engine.problem.periods[t][alias].solve
        sol.policy = policies(space, partial(self._bound, t, step), [x.name for x in step.actions])
        return sol

    def _bound(self, t: int, step: Step) -> BoundStep:
        engine, inputs = self._translation.engine, self._translation.inputs
        return BoundStep(
            engine, step, t, engine.given(step, t, inputs, self.values, self.marginals)
        )

    def _supplied(self, t: int, alias: str, reader: str, name: str, perch: str, sol: Any) -> Any:
        """Return a user's solution on a perch, as that of the Step `name` which `reader` reads."""
        from lifestage.solvers.endogenous.envelope_condition import marginal_of, slopes_needed

        space, what = self._statement(t, alias).scope.space(perch), f"{alias}.{perch}.sol"
        values, step = (
            tabulated(sol, space, what),
            self._translation.engine.problem.periods[t][reader],
        )
        for target, axis in slopes_needed(step.solve).items():
            if target.name == name:
                function = as_function(sol, space, what)
                return values, marginal_of(function, rising_nodes(space), axis.name)
        return values, None

    def _parts(self, t: int) -> Iterator[Part]:
        for alias, core in self._rounds[t].stages.items():
            if len(custom := core.custom(self._method)) < 2:
                model = self._statement(t, alias).model
                yield Part(
                    alias, model, self._exits[t][alias], self._method or core.imposed, custom
                )

    def _statement(self, t: int, alias: str) -> Statement:
        core = self._rounds[t].stages[alias]
        if (alias, core) not in self._statements:
            self._statements[alias, core] = core.statement(alias, self._rounds[t].is_lone)
        return self._statements[alias, core]

    def _follower(self, t: int, link: Link | None) -> StageCore | None:
        """Return the stage of this sweep that a link leads to."""
        if link is None or link in self._rounds[t].outside:
            return None
        later = t + (link.next_period and not self._is_infinite)
        return self._rounds[later].stages[link.target] if later < len(self._rounds) else None

    def _exits_of(self, t: int, alias: str) -> tuple[Exit, ...]:
        """Return a stage's exits. Those to anything but lifestage's own Steps are given."""
        period, found = self._rounds[t], []
        core = period.stages[alias]
        for each in core.exits(alias, period.links):
            mover = period.movers.get(each.link) if each.link else None
            if follower := self._follower(t, each.link):
                is_users = "arvl" in follower.custom(self._method) or is_custom(mover)
            else:
                is_users = self._is_supplied(t, core, each) or (
                    (self._is_mixed or each.link in period.outside)
                    and self._terminal_of(t, each) is not None
                )
            found.append(each._replace(given=is_users))
        return tuple(found)

    def _is_supplied(self, t: int, core: StageCore, each: Exit) -> bool:
        """Return whether something other than `terminal` gives the values beyond this sweep."""
        later = self._rounds[t].outside.get(each.link) if each.link else None
        if later is not None and each.link and not each.link.next_period:
            return True
        is_repeated = bool(self._ahead and each.link)
        return (
            is_repeated
            or user_sol(core, each) is not None
            or bool(later and later.stage.arvl.sol is not None)
        )

    def _terminal_of(self, t: int, each: Exit) -> tuple[Statement, Any] | None:
        """Return the entry stage and the block with its terminal value, if an exit ends in that."""
        period = self._rounds[t]
        models = {
            x: y.model for x, y in period.stages.items() if isinstance(y.model, FunctionalProblem)
        }
        block = terminal_block(each, models, period.links)
        if block is None or t + 1 < len(self._rounds):
            return None
        alias = each.link.target if each.link else next(iter(period.stages))
        entries = (x.stages[alias] for x in reversed(self._rounds) if alias in x.stages)
        entry = period.outside.get(each.link) if each.link else None
        return (entry or next(entries)).statement(alias, period.is_lone), block

    def _continuation(self, t: int, alias: str, each: Exit, ahead: Mapping[str, Any]) -> Any:
        """Return the solution at the perch of an exit."""
        period, link = self._rounds[t], each.link
        core, later = period.stages[alias], self._follower(t, link)
        if later is not None and link:
            sol = ahead[link.target] if link.next_period else later.stage.arvl.sol
        elif self._ahead and link:
            later, sol = period.stages[link.target], self._ahead[link.target]
        elif (sol := user_sol(core, each)) is not None:
            return sol
        elif link and (later := period.outside.get(link)) and later.stage.arvl.sol is not None:
            sol = later.stage.arvl.sol
        elif link and not link.next_period:
            raise ModelInitializationError(
                f"{alias} leads to {link.target}, which is not solved. Solve that first, or the "
                "whole period, or set `cntn.sol`."
            )
        else:
            return self._terminal(t, alias, each)
        mover = period.movers.get(link)
        if mover and is_custom(mover):
            return result_of(mover)
        return self._renamed(t, alias, each, later, sol)

    def _renamed(self, t: int, alias: str, each: Exit, later: StageCore, sol: Any) -> Any:
        """Return a later stage's arrival solution in this stage's continuation states."""
        core = self._rounds[t].stages[alias]
        is_for_user = "dcsn" in core.custom(self._method)
        if not all(isinstance(x.model, FunctionalProblem) for x in (core, later)) or (
            is_for_user and not callable(sol)
        ):
            return sol
        own, space = self._statement(t, alias), later.statement("", False).scope.space("arvl")
        try:
            sources = sources_of(own, each._replace(given=False), space, space.dimensions)
        except ModelFileError:
            if is_for_user:  # The user's operator may know the way, though the files do not.
                return sol
            raise
        if not callable(sol):
            sol = as_function(sol, space, f"{later.stage.name}.arvl.sol")
        is_same = list(sources.items()) == [(name, name) for name in own.dimensions(each.perch)]
        if isinstance(sol, OnPerch):  # Its `values` must be on this perch's grid.
            is_same &= same_grid(space_of(sol), own.scope.space(each.perch))
        return sol if is_same else Renamed(own.scope.space(each.perch), sol, sources)

    def _terminal(self, t: int, alias: str, each: Exit) -> Any:
        if not isinstance(self._rounds[t].stages[alias].model, FunctionalProblem):
            return _zero
        own = self._statement(t, alias)
        if (found := self._terminal_of(t, each)) is None:
            return OnPerch(own.scope.space(each.perch), lambda _: 0.0)
        entry, block = found
        space, time = entry.scope.space("arvl"), dict.fromkeys(entry.time, self._rounds[t].time + 1)
        term = entry.terminal(block)
        read = [name for name in term.variables if name not in time]
        sources = sources_of(own, each._replace(given=False), space, read)
        return Renamed(
            own.scope.space(each.perch), lambda **states: term.evaluate(np, states | time), sources
        )


def user_sol(core: StageCore, each: Exit) -> Any:
    """Return the solution that the user has set for an exit, or None."""
    ends = core.given_ends()
    if each.perch != "cntn" and each.perch in ends:
        return ends[each.perch]
    if "cntn" not in ends or not core.stage.branching:
        return ends.get("cntn")
    sols, link, name = ends["cntn"], each.link, core.stage.name
    if not isinstance(sols, Mapping):
        raise ModelInitializationError(
            f"{name} branches, so its `cntn.sol` is a dict with an entry for each branch."
        )
    keys = [each.label, *((link.back_key, link.key, link.target) if link else ())]
    keys += [key for key in sols if branch_named(key, core.ends) == each.perch]
    key = next((key for key in keys if key in sols), None)
    if key is None:
        raise ModelInitializationError(
            f"`cntn.sol` of {name} has the keys {list(sols)}. Add one for {each.label!r}."
        )
    return sols[key]


def _zero(*ordered: Any, **named: Any) -> Any:
    return np.zeros(np.broadcast_shapes(*map(np.shape, (*ordered, *named.values()))))[()]
