"""Fill the solutions of perches, from the last stage to the first.

All stages that lifestage's solvers serve make one Problem. Where a user's operator or solution
comes next, it is tabulated on the continuation perch, and the engine takes it as given.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from lifestage._warnings import warn
from lifestage.exceptions import ModelFileError, ModelInitializationError
from lifestage.problem import ARRIVAL, Step
from lifestage.results.log import Log
from lifestage.solvers.backward import solve_backward
from lifestage.solvers.bound_step import BoundStep
from lifestage.solvers.faults import first_nan_error
from lifestage.solvers.fixed_point import solve_stationary
from lifestage.solvers.interface import Marginal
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
from lifestage.stages.solving.block import block_with
from lifestage.stages.solving.cache import TranslationCache
from lifestage.stages.solving.decision import sources_of
from lifestage.stages.solving.exits import Exit, branch_named
from lifestage.stages.solving.links import Link
from lifestage.stages.solving.statement import Statement
from lifestage.stages.solving.translation import Part, Translation, given_name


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
    if not is_infinite:
        _Sweep(rounds, cache, method).run()
    elif is_pure and not any(is_custom(mover) for mover in rounds[0].movers.values()):
        _Sweep(rounds, cache, method, is_infinite=True).run()
    else:
        _iterate(rounds[0], cache, method)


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


def _iterate(period: Round, cache: TranslationCache, method: str | None) -> None:
    """Repeat a period that has a user's operator or first guess, until its values settle."""
    stages = {x.target: period.stages[x.target] for x in period.links if x.next_period}
    statements = {alias: core.statement(alias, period.is_lone) for alias, core in stages.items()}
    rule = methods.iteration_of(list(statements.values()), [])
    ahead: dict[str, Any] | None = None
    before: dict[str, Any] = dict.fromkeys(stages, np.zeros(()))
    for _ in range(rule.max_iterations):
        _Sweep([period], cache, method, ahead=ahead).run()
        ahead, residual, last, tables = {}, 0.0, dict(before), {}
        for alias, core in stages.items():
            space = statements[alias].scope.space("arvl")
            if not is_readable(core.stage.arvl.sol):
                warn(
                    f"The operators were applied once, though the horizon is infinite: {alias}."
                    "arvl.sol is no function or array, so lifestage cannot tell when it settles."
                )
                return
            now = tables[alias] = tabulated(core.stage.arvl.sol, space, f"{alias}.arvl.sol")
            with np.errstate(invalid="ignore"):
                change = np.abs(now - before[alias])
            residual = max(residual, np.fmax.reduce(change, axis=None, initial=0.0))
            before[alias] = rule.damped(before[alias], now)
            ahead[alias] = Values(space, before[alias]) if rule.damping else core.stage.arvl.sol
        if rule.is_met(last, tables):
            return
    rule.warn(residual)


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
        self._values: dict[int, dict[str, np.ndarray]] = {t: {} for t in range(len(rounds))}
        self._marginals: dict[tuple[int, str], Marginal] = {}
        parts = [list(self._parts(t)) for t in range(len(rounds))]
        self._log = Log(None)
        if any(parts):
            self._translation = Translation(
                cache,
                parts,
                is_infinite=is_infinite,
                is_lone=rounds[0].is_lone,
                start=rounds[0].time,
            )
            entry = self._translation.entry
            self._log = Log(
                "debug" if entry.scope.flag(entry.model.settings, "debug", False) else None
            )

    def run(self) -> None:
        """Solve by the engine's own loops, unless the user's code comes between its Steps."""
        exits = (x for period in self._exits for own in period.values() for x in own)
        if self._is_mixed or any(x.given for x in exits):
            for t in reversed(range(len(self._rounds))):
                self._fill(t)
            return
        engine, inputs, log = self._translation.engine, self._translation.inputs, self._log
        if not self._is_infinite:
            _, marginals = solve_backward(
                engine, inputs, on_fault=log.on_fault, on_period=self._on_period
            )
            self._marginals.update(marginals)
            return
        (self._values[0], self._marginals), _, _ = solve_stationary(
            engine, inputs, on_fault=log.on_fault, on_progress=log.done
        )
        for alias, core in self._rounds[0].stages.items():
            fill(core.stage.arvl, "sol", self._solved(0, alias, "arvl"))
        self._fill(0)

    def _on_period(self, t: int, values: dict[str, np.ndarray]) -> None:
        self._values[t] = values
        for name in reversed(values):
            self._log.values(name, self._rounds[t].time, values[name])
        self._fill(t)

    def _fill(self, t: int) -> None:
        """Fill the perches of one period, and solve whatever is not yet solved."""
        # A stage that repeats is about to lose the solution that this period reads.
        later = self._rounds[min(t + 1, len(self._rounds) - 1)]
        ahead = {alias: core.stage.arvl.sol for alias, core in later.stages.items()}
        for alias, core in reversed(self._rounds[t].stages.items()):
            exits = self._exits[t][alias]
            ends = [self._continuation(t, alias, x, ahead) for x in exits]
            core.fill_ends("sol", exits, ends)
            self._solve(t, alias, core, ends)

    def _solve(self, t: int, alias: str, core: StageCore, ends: list[Any]) -> None:
        if self._method is None and core.is_external:
            _call_whisperer(core)
            return
        custom = core.custom(self._method)
        if "dcsn" in custom:
            run_mover(core.stage.cntn_to_dcsn)
        else:
            for each, sol in zip(self._exits[t][alias], ends, strict=True):
                if each.given:
                    self._take(t, alias, alias, given_name(alias, each), each.perch, sol)
            fill(core.stage.dcsn, "sol", self._solved(t, alias, "dcsn"))
        if "arvl" in custom:
            run_mover(core.stage.dcsn_to_arvl)
        else:
            if "dcsn" in custom:
                self._take(t, alias, alias + ARRIVAL, alias, "dcsn", core.stage.dcsn.sol)
            fill(core.stage.arvl, "sol", self._solved(t, alias, "arvl"))

    def _solved(self, t: int, alias: str, perch: str) -> Values:
        """Solve one of a stage's two Steps, unless that is done."""
        engine, name = self._translation.engine, alias + ARRIVAL * (perch == "arvl")
        space = self._statement(t, alias).scope.space(perch)
        step = engine.problem.periods[t][name].solve
        self._solve_step(t, step)
        if perch == "arvl":
            return Values(space, self._values[t][name])
        [method] = self._translation.drafts[t][alias + ARRIVAL].methods or [None]
        sol = Values(space, self._values[t][name], method)
        sol.policy = policies(space, partial(self._bound, t, step), [x.name for x in step.actions])
        return sol

    def _solve_step(self, t: int, step: Step) -> None:
        if step.name in self._values[t]:
            return
        active = self._translation.engine.problem.periods[t]
        for target in (x for x in step.targets if x.lag == 0):
            self._solve_step(t, active[target.name].solve)
        bound = self._bound(t, step)
        array, marginal = bound.engine.solve(step, bound.inputs)
        if error := first_nan_error(step, bound.age, bound.inputs, array, self._values):
            raise error
        array.flags.writeable = False
        self._values[t][step.name] = array
        self._marginals.update({(t, step.name): marginal} if marginal else {})
        self._log.values(step.name, self._rounds[t].time, array)

    def _bound(self, t: int, step: Step) -> BoundStep:
        engine, inputs = self._translation.engine, self._translation.inputs
        return BoundStep(
            engine, step, t, engine.given(step, t, inputs, self._values, self._marginals)
        )

    def _take(self, t: int, alias: str, reader: str, name: str, perch: str, sol: Any) -> None:
        """Hand the engine a user's solution on a perch, as the Step `name` that `reader` reads."""
        space, what = self._statement(t, alias).scope.space(perch), f"{alias}.{perch}.sol"
        self._values[t][name] = tabulated(sol, space, what)
        step = self._translation.engine.problem.periods[t][reader].solve
        if self._translation.engine.solver(step).endogenous is not None:
            from lifestage.solvers.endogenous.envelope_condition import marginal_of, slopes_needed

            for target, axis in slopes_needed(step).items():
                if target.name == name:
                    function = as_function(sol, space, what)
                    self._marginals[t, name] = marginal_of(function, rising_nodes(space), axis.name)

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
                is_given = "arvl" in follower.custom(self._method) or is_custom(mover)
            else:
                is_given = self._is_supplied(t, core, each) or (
                    (self._is_mixed or each.link in period.outside)
                    and self._terminal_of(t, each) is not None
                )
            found.append(each._replace(given=is_given))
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
        block = block_with("terminal", models) if models else {}
        goes_on = any(link.next_period for link in period.links)
        if (
            block.get("terminal") is None
            or t + 1 < len(self._rounds)
            or (goes_on and not each.link)
        ):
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
        term = entry.term(block, "terminal", [*space.dimensions, *time])
        read = [name for name in term.formula.variables if name not in time]
        sources = sources_of(own, each._replace(given=False), space, read)
        return Renamed(
            own.scope.space(each.perch), lambda **states: term.at(states | time), sources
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
