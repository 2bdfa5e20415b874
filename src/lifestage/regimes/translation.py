"""Lay a model's regimes out as Steps over time, and hand each Step its inputs."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from lifestage.problem import Inputs, Phases, Problem, Shock, Step
from lifestage.regimes.axes import Axes
from lifestage.regimes.outline import Outline, Phase
from lifestage.regimes.stationary import age_grid
from lifestage.regimes.steps import Context, StepBuilder
from lifestage.spaces.ages import AgeGrid, InfiniteHorizon
from lifestage.spaces.joint import drawn_with


class Translation:
    """A valid model in the engine's terms.

    Args:
        outlines: The regimes, in the order of their declaration.
        names: The regimes, by id.
        ages: The model's ages. Of an infinite horizon, one period is laid out and follows itself.
        fixed: The values of the fixed parameters, by symbol.
        stops_at_last_age: Whether every regime is terminal in the last period.

    Attributes:
        problem: The Steps over time. Periods and phases of equal structure share a Step.
        reported: `[regime][name]` is the symbol of a function or constraint in the `move` Step.
        is_phased: Whether any regime uses `Phased`.
    """

    def __init__(
        self,
        outlines: Mapping[str, Outline],
        names: tuple[str, ...],
        ages: AgeGrid | InfiniteHorizon,
        fixed: Mapping[str, Any],
        *,
        stops_at_last_age: bool = False,
    ) -> None:
        self._axes = Axes(outlines, fixed, ages)
        horizon, ages = None if isinstance(ages, AgeGrid) else ages, age_grid(ages)
        self.reported: dict[str, dict[str, str]] = {name: {} for name in outlines}
        self.is_phased = any(len(outline.phases) > 1 for outline in outlines.values())
        self._reads: dict[str, set[str]] = {name: set() for name in outlines}
        numbers = tuple(map(ages.period_to_age, range(1 if horizon else ages.n_periods)))
        self._by_period: list[dict[str, dict[str, Any]]] = [{} for _ in numbers]
        periods: tuple[dict[str, Phases], ...] = tuple({} for _ in numbers)
        context = Context(names, outlines, self._axes, stops_at_last_age)
        for name, outline in outlines.items():
            shared: dict[tuple[Any, ...], Phases] = {}
            for period in outline.periods[: len(numbers)]:
                reachable = map(outlines.__getitem__, outline.reachable)
                targets = [target for target in reachable if period + 1 in target.periods]
                is_last = period + 1 == ages.n_periods and not outline.regime.terminal
                key = is_last, *self._structure(outline, period, targets)
                if key not in shared:
                    shared[key] = self._phases(
                        context, outline, period, None if is_last else targets
                    )
                periods[period][name] = shared[key]
                own = {"age": np.array(numbers[period])[()], "period": np.int64(period)}
                own |= self._axes.aged(outline, period)
                for target in targets:
                    own |= self._axes.aged(target, period + 1, ahead=True)
                self._by_period[period][name] = own
        self.problem = Problem(names, numbers, periods, horizon)

    def inputs(self, values: Mapping[str, Any]) -> Inputs:
        """Return the inputs of every Step, given the value of each parameter by symbol."""
        derived, by_period = self._axes.runtime(values)
        known = {**self._axes.static, **derived, **values}
        lasting = {
            name: {symbol: value for symbol, value in known.items() if symbol in reads}
            for name, reads in self._reads.items()
        }
        inputs = [
            {name: lasting[name] | own for name, own in active.items()}
            for active in self._by_period
        ]
        for symbol, column in by_period.items():
            for active, value in zip(inputs, column, strict=True):
                for name in active:
                    if symbol in self._reads[name]:
                        active[name][symbol] = value
        return inputs

    def _structure(self, outline: Outline, period: int, targets: list[Outline]) -> Iterator[Any]:
        """Yield all that can make a regime's Steps differ between periods."""
        yield from (rule for rule in outline.live if rule.periods and period in rule.periods)
        for regime, t in [(outline, period), *((target, period + 1) for target in targets)]:
            yield regime.name, self._axes.states(regime, t) if regime.aged_grids else None

    def _phases(
        self, context: Context, outline: Outline, period: int, targets: list[Outline] | None
    ) -> Phases:
        steps: dict[tuple[Any, ...], tuple[Step, dict[str, str]]] = {}
        # Carried and integrated states have axes only in the phase that moves subjects.
        moves_apart = any(regime.off_grid for regime in [outline, *(targets or ())])

        def step(phase: Phase) -> Step:
            key = *(rule.holds_in(phase) for rule in outline.live), moves_apart and phase == "move"
            if key not in steps:
                builder = StepBuilder(context, outline, phase, period, targets)
                steps[key] = builder.build(), builder.reported
                self._reads[outline.name].update(_symbols_read(steps[key][0]))
            if phase == "move":
                self.reported[outline.name] = steps[key][1]
            return steps[key][0]

        fresh = tuple(self._fresh_shocks(outline))
        return Phases(step("solve"), step("decide"), step("move"), fresh)

    def _fresh_shocks(self, outline: Outline) -> Iterator[Shock]:
        for integral in self._axes.integrals(outline):
            first = integral.axes[0]
            sampler = self._axes.sampler(outline, first.name)
            self._reads[outline.name].update(sampler.args.values(), [integral.weights])
            names = drawn_with(first.name, outline.states[first.name]) if first.joint else ()
            own = {name: name for name in names}
            yield Shock(first.name, first, integral.weights, sampler=sampler, components=own)


def _symbols_read(step: Step) -> Iterator[Any]:
    shocks = [shock for target in step.targets for shock in target.shocks]
    functions = [*step.functions.values(), *(shock.sampler for shock in shocks if shock.sampler)]
    if step.certainty_equivalent is not None:
        functions += vars(step.certainty_equivalent).values()
    axes = [*step.states, *step.actions, *step.integrated]
    axes += [axis for shock in shocks for axis in (shock.axis, shock.row_axis)]
    axes += [axis for target in step.targets for axis in target.states]
    yield from (symbol for function in functions for symbol in function.args.values())
    yield from (axis.points for axis in axes)
    yield from (shock.weights for shock in shocks)
    yield from (integral.weights for integral in step.integrals)
    yield from step.taste_scales
