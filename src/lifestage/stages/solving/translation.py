"""Stages over time, as the engine's Problem and its inputs."""

import re
from collections.abc import Hashable, Iterator, Mapping, Sequence
from copy import copy
from functools import cache, cached_property
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from lifestage.exceptions import SolverError
from lifestage.problem import ARRIVAL, Phases, Problem, Step
from lifestage.runs.memory import check_solve
from lifestage.solvers.grid_search import Unchanged
from lifestage.solvers.interface import Solver
from lifestage.solvers.interpolated import Interpolation
from lifestage.stages.building import words_in
from lifestage.stages.notes import gathering, note
from lifestage.stages.references import written
from lifestage.stages.representation import FunctionalProblem
from lifestage.stages.scope import Formula, NameScope
from lifestage.stages.solving import methods
from lifestage.stages.solving.block import block_with
from lifestage.stages.solving.cache import TranslationCache
from lifestage.stages.solving.codes import numeric_states
from lifestage.stages.solving.decision import Decision, Destination
from lifestage.stages.solving.exits import Exit, terminal_block
from lifestage.stages.solving.reader import PERIOD
from lifestage.stages.solving.statement import Statement
from lifestage.stages.solving.steps import Draft, arrival_step, check_indices, value_step
from lifestage.stages.solving.symbols import has_codes, interpolation_of
from lifestage.stages.state_space import Space
from lifestage.stages.tree import place_of

# How the names of Steps begin that hold a value, and are no stage.
_ENDS, _AFTER = ("<the end>", "<terminal "), "<after "
_COLUMNS = ("reward", "value", "age", "period", "subject_id", "regime_name")


class Part(NamedTuple):
    """A stage in one period.

    Attributes:
        alias: Its name in the model.
        model: Its description.
        exits: Its branches.
        method: The optimisation method that a whisperer imposes.
        given: Those of the perches "arvl" and "dcsn" whose values come from outside.
    """

    alias: str
    model: FunctionalProblem
    exits: tuple[Exit, ...]
    method: str | None = None
    given: frozenset[str] = frozenset()


class Translation:
    """The Problem of some periods of stages.

    Args:
        kept: Keeps the Steps.
        periods: The stages of each period, each before those that it leads to.
        is_infinite: Whether the one period follows itself.
        is_lone: Whether the model has one stage.
        start: The number of the first period.
        overrides: Values that replace parameters or settings.
        backend: As in `solve`.

    Attributes:
        engine: The Problem and its kernels.
        inputs: Those of each Step.
        drafts: What each Step was made from, by period and name.
        entry: The first stage.
    """

    @gathering()
    def __init__(
        self,
        kept: TranslationCache,
        periods: Sequence[Sequence[Part]],
        *,
        is_infinite: bool = False,
        is_lone: bool,
        start: int = 0,
        overrides: Mapping[str, Any] | None = None,
        backend: str | None = None,
    ) -> None:
        self._cache, self._is_infinite = kept, is_infinite
        self._periods = [{part.alias: part for part in parts} for parts in periods]
        self._times = np.arange(start, start + len(periods))
        self._parts = list(dict.fromkeys(part for parts in periods for part in parts))
        self._statement = cache(
            lambda alias, model: Statement(alias, model, overrides, is_lone=is_lone)
        )
        self.entry = self.stage(self._parts[0])
        self._destinations = [
            {part: self._destinations_of(t, part) for part in parts if not part.given & {"dcsn"}}
            for t, parts in enumerate(periods)
        ]
        self._numeric = self._numeric_states()
        self._methods = {
            part: methods.method_of(self.stage(part), part.method)
            for part in self._parts
            if "dcsn" not in part.given
        }
        kept.forget_old_inputs()
        self._overrides, self._has_given_up = dict(overrides or {}), False
        self.engine = kept.engine(self._lay_out(), backend)
        while failed := self.egm_failures():
            for part, reason in failed.items():
                self._methods[part] = methods.after_failure(
                    self.stage(part), self._methods[part], reason
                )
            self.engine, self._has_given_up = kept.engine(self._lay_out(), backend), True

    def with_overrides(self, overrides: Mapping[str, Any]) -> "Translation | None":
        """Return the translation for other values, if they change nothing but plain inputs."""
        names = overrides.keys() | self._overrides.keys()
        changed = {x for x in names if not _is_same(overrides.get(x), self._overrides.get(x))}
        if changed and (self._has_given_up or not changed <= self._plain_parameters):
            return None
        scope_of = cache(lambda model: NameScope(model, overrides))
        patches: dict[int, dict[str, Any]] = {}
        for draft in {id(x): x for active in self.drafts for x in active.values()}.values():
            patch = patches[id(draft)] = {}
            for symbol, (scope, name) in draft.symbols.constants.items():
                if name in changed:
                    patch[symbol] = scope_of(scope.model).constant(name)
                    # A discount factor of zero takes another objective.
                    if patch[symbol].shape != scope.constant(name).shape or not patch[symbol].all():
                        return None
        new = copy(self)
        new.inputs = [
            {name: given | patches[id(drafts[name])] for name, given in inputs.items()}
            for drafts, inputs in zip(self.drafts, self.inputs, strict=True)
        ]
        return None if new.egm_failures() else new

    @cached_property
    def _plain_parameters(self) -> set[str]:
        """The parameters that only formulas read, while the engine runs."""
        stages = {self.stage(part) for part in self._parts}
        taken = {name for stage in stages for name in stage.fixed}
        for model in (stage.model for stage in stages):
            taken |= {*model.settings, *words_in(block_with("horizon", {"": model}).get("horizon"))}
            taken |= {*words_in([model.master.get(key) for key in ("horizon", "num_periods")])}
            for part in (model, *model.movers.values()):
                # A shock's numbers may be expressions, there or behind a reference.
                blocks = [part.math.get("shocks"), part.operator, part.methods]
                taken |= {*words_in(part.math), *words_in(blocks, in_expressions=True)}
                for block in (part.parameters, part.settings):
                    for key in block:
                        taken |= set(words_in(written(block, key), in_expressions=True)) - {key}
        return {name for own in self.parameters().values() for name in own} - taken

    def stage(self, part: Part) -> Statement:
        """Return the Bellman equation of a stage."""
        return self._statement(part.alias, part.model)

    def parameters(self) -> dict[str, dict[str, Any]]:
        """Return the values that each stage's equations read, and those of the terminal value."""
        found: dict[str, dict[str, Any]] = {part.alias: {} for part in self._parts}
        steps = {
            id(x): (t, name) for t, active in enumerate(self.drafts) for name, x in active.items()
        }
        for t, step in steps.values():
            own = found.get(step.removesuffix(ARRIVAL), found[self.entry.alias])
            constants = self.drafts[t][step].symbols.constants
            own |= {name: self.inputs[t][step][symbol] for symbol, (_, name) in constants.items()}
        return found

    def targets(self) -> dict[str, dict[str, str]]:
        """Return the symbols of each stage's further columns. No function hides a variable."""
        drafts = {
            x: now[x] for now, own in zip(self.drafts, self._periods, strict=True) for x in own
        }
        taken = {*_COLUMNS, *(x for part in self._parts for x in self.stage(part).visible)}
        return {
            alias: draft.reported | {k: x for k, x in draft.functions.items() if k not in taken}
            for alias, draft in drafts.items()
        }

    def labelled(self) -> dict[str, dict[str, dict[str, float]]]:
        """Return the value of each label, by Step and state, where the values are no codes."""
        return {
            part.alias + suffix: {
                name: axis.labelled()
                for name, axis in self.stage(part).scope.space(perch).axes.items()
                if axis.labels and not has_codes(axis)
            }
            for part in self._parts
            for perch, suffix in (("arvl", ARRIVAL), ("dcsn", ""))
        }

    def method_name(self, alias: str) -> str:
        """Return the name of the method that solves a stage's choice."""
        names = [method.name for part, method in self._methods.items() if part.alias == alias]
        return names[0].replace("_", " ") if "_" in names[0] else names[0].upper()

    def reasons_to_search(self) -> dict[str, str]:
        """Return why each stage searches whose method is `continuous`, if it does."""
        return {
            part.alias: method.options[methods.REASON]
            for part, method in self._methods.items()
            if method.name == "vfi" and methods.REASON in method.options
        }

    def egm_failures(self) -> dict[Part, str]:
        """Return the condition of EGM that fails, for each stage in which one does."""
        failed: dict[Part, str] = {}
        if any(map(methods.uses_egm, self._methods.values())):
            # The test lays a period out, so at least that much must fit.
            check_solve(self.engine, self.inputs, streamed=not self._is_infinite)
        for t, parts in enumerate(self._periods):
            for alias, part in parts.items():
                if part in failed or not (
                    part in self._methods and methods.uses_egm(self._methods[part])
                ):
                    continue
                if any(method.is_stepwise for method in self.drafts[t][alias].methods):
                    failed[part] = "the continuation value is interpolated in steps"
                    continue
                try:
                    step = self.engine.problem.periods[t][alias].solve
                    self.engine.method(step).verify(self.inputs[t][alias])
                except SolverError as error:
                    fault = str(error).partition(": ")[2]
                    failed[part] = re.split(r"\. (?:Continuous|GridSearch)\(", fault)[0]
        return failed

    def _lay_out(self) -> Problem:
        made: dict[Hashable, tuple[Draft, Phases, dict[str, Any], bool]] = {}
        self.drafts: list[dict[str, Draft]] = []
        self.inputs: list[dict[str, Any]] = []
        periods: list[dict[str, Phases]] = []
        uses: dict[Hashable, list[int]] = {}
        for t, time in enumerate(self._times):
            self.drafts.append({})
            self.inputs.append({})
            periods.append({})
            for key, make in self._makers(t):
                if key not in made:
                    draft, solver = make()
                    inputs = {k: self._cache.shared(x) for k, x in draft.symbols.inputs.items()}
                    made[key] = (
                        draft,
                        self._cache.phases(draft, solver),
                        inputs,
                        self._is_timed(draft),
                    )
                draft, phases, inputs, is_timed = made[key]
                name = draft.step.name
                # The terminal value comes after the last period.
                time_there = time + (not draft.step.targets)
                uses.setdefault(key, []).append(int(time_there))
                self.inputs[t][name] = {**inputs, PERIOD: time_there} if is_timed else inputs
                self.drafts[t][name], periods[t][name] = draft, phases
        for key, times in uses.items():
            check_indices(made[key][0], times)
        steps = {phases.solve: None for _, phases, _, _ in made.values()}
        solvers: dict[Step, Solver] = {step: Unchanged() for step in steps if _is_identity(step)}
        if any(map(methods.uses_egm, self._methods.values())):
            from lifestage.solvers.endogenous.envelope_condition import envelope_solvers

            solvers |= envelope_solvers(steps)
        for active in periods:
            for name, phases in active.items():
                if phases.solve in solvers:
                    active[name] = self._cache.solved_by(phases, solvers[phases.solve])
        names = dict.fromkeys(name for active in periods for name in active)
        horizon = None
        if self._is_infinite:
            if (block := block_with("terminal", {"": self.entry.model})).get(
                "terminal"
            ) is not None:
                note(place_of(block, "terminal"), "`terminal` is ignored: the horizon is infinite.")
            horizon = methods.iteration_of(
                [*map(self.stage, self._parts)], [*self._methods.values()]
            )
        ordered = tuple(sorted(names, key=lambda name: name.endswith(ARRIVAL)))
        return Problem(ordered, tuple(self._times.tolist()), tuple(periods), horizon)

    def _makers(self, t: int) -> Iterator[tuple[Hashable, Any]]:
        """Yield, for each Step of a period, all that it depends on and what drafts it."""
        ends: dict[str, Destination] = {}
        for part in self._periods[t].values():
            if "arvl" not in part.given:
                yield (part, "arvl"), lambda part=part: (self._arrival(part), None)
            places = self._destinations[t].get(part, [])
            key = part, *((to.name, to.lag, id(to.space), to.interpolation) for to in places)
            yield key, lambda part=part, places=places: self._decision(part, places)
            # A circuit's given values may follow from later stages, so they come right after.
            yield from (self._end_maker(to) for to in places[::-1] if to.name.startswith(_AFTER))
            ends |= {to.name: to for to in places if to.name.startswith(_ENDS)}
        yield from map(self._end_maker, ends.values())

    def _end_maker(self, to: Destination) -> tuple[Hashable, Any]:
        arguments = to.name, to.space, to.states, to.terminal, self._numeric
        return (to.name, id(to.space)), lambda: (value_step(*arguments), None)

    def _arrival(self, part: Part) -> Draft:
        stage = self.stage(part)
        method = self._methods.get(part)
        chosen = method.options.get("interp") if method else None
        return arrival_step(
            stage, interpolation_of(stage.scope.space("dcsn"), chosen), self._numeric
        )

    def _decision(self, part: Part, places: Sequence[Destination]) -> tuple[Draft, Solver | None]:
        stage = self.stage(part)
        if "dcsn" in part.given:
            space = stage.scope.space("dcsn")
            return value_step(part.alias, space, space.dimensions, None, self._numeric), None
        method = self._methods[part]
        count = methods.n_candidates(stage, method)
        times = self._times[[part.alias in parts for parts in self._periods]]
        decision = Decision(stage, part.exits, self._numeric, count, times, self._is_infinite)
        draft = decision.draft(places)
        return draft, methods.solver_of(stage, method, draft)

    def _destinations_of(self, t: int, part: Part) -> list[Destination]:
        """Return where each exit leads."""
        stage, found = self.stage(part), []
        is_last = t + 1 == len(self._periods) and not self._is_infinite
        for each in part.exits:
            own, link, term = stage.scope.space(each.perch), each.link, None
            lag = int(bool(link and link.next_period))
            if each.given:
                name, space, lag = given_name(part.alias, each), own, 0
            elif link and not (lag and is_last):
                target = self._periods[0 if self._is_infinite else t + lag][link.target]
                name, space = link.target + ARRIVAL, self.stage(target).scope.space("arvl")
            else:
                name, space, term = self._end(t, each, is_last=is_last)
                lag = 0
            states = space.dimensions
            if name.startswith(_ENDS):
                states = [x for x in states if term and x in term.variables]
            # Both ends of a link share one array, so either may say how it is read.
            method = interpolation_of(space, own.interpolation)
            if method == Interpolation(straight=method.straight):
                method = interpolation_of(space)
            found.append(Destination(each, name, lag, space, states, method, term))
        return found

    def _end(self, t: int, each: Exit, *, is_last: bool) -> tuple[str, Space, Formula | None]:
        """Return the Step after an exit that no stage follows, its perch, and its value."""
        parts = self._periods[t]
        models = {alias: part.model for alias, part in parts.items()}
        links = (x.link for part in parts.values() for x in part.exits)
        if not is_last or (block := terminal_block(each, models, links)) is None:
            return f"<the end>{ARRIVAL}", self.entry.scope.space("arvl"), None
        targets = (
            x[each.link.target]
            for x in reversed(self._periods)
            if each.link and each.link.target in x
        )
        entry = self.stage(next(targets, next(iter(parts.values()))))
        name = f"<terminal {entry.alias}>{ARRIVAL}"
        return name, entry.scope.space("arvl"), entry.terminal(block)

    def _is_timed(self, draft: Draft) -> bool:
        step = draft.step
        columns = *draft.reported.values(), *draft.functions.values()
        read = step.upstream([step.objective, *step.constraints, *step.motion, *columns])
        is_timed = PERIOD in read and all(
            axis.name != PERIOD for axis in step.observed + step.actions
        )
        if is_timed and self._is_infinite:
            raise place_of(block_with("horizon", {"": self.entry.model}), "horizon").error(
                f"{step.name} reads the period `t`, but under an infinite horizon all periods are "
                "alike. Remove `t`, or give a finite horizon."
            )
        return is_timed

    def _numeric_states(self) -> set[str]:
        ways: dict[Part, dict[Any, Destination]] = {part: {} for part in self._parts}
        for active in self._destinations:
            for part, places in active.items():
                ways[part] |= {(to.exit, to.name): to for to in places}
        return numeric_states((self.stage(x), x.given, ways[x].values()) for x in self._parts)


def given_name(alias: str, each: Exit) -> str:
    """Return the name of the Step that holds the given values of an exit."""
    return f"{_AFTER}{alias} {each.label}".rstrip() + f">{ARRIVAL}"


def is_given(step: Step) -> bool:
    """Return whether a Step only holds values that come from outside."""
    return not (step.targets or step.name.startswith(_ENDS))


def _is_identity(step: Step) -> bool:
    """Return whether a Step is an arrival that draws nothing and changes no state."""
    if not (step.name.endswith(ARRIVAL) and step.targets):
        return False
    [target] = step.targets
    is_kept = all(name == law for name, law in target.laws.items())
    return is_kept and target.states == step.states and not target.shocks


def _is_same(one: Any, other: Any) -> bool:
    """Return whether two values are equal numbers. An array may have been changed in place."""
    return isinstance(one, Real) and isinstance(other, Real) and one == other
