"""Find missing entries of parameters that decide something.

A comparison with NaN is false, so a wage that a Series lacks makes work infeasible and raises
nothing. Many tables rightly lack entries, such as wages after retirement. So the gaps are filled
with trial numbers, and an entry counts as read where that changes what is feasible or follows.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from lifestage.io.entries import show_ages
from lifestage.kernels import Points
from lifestage.problem import CONTINUATION, Inputs, Step
from lifestage.results.checks.sampling import grid_sample
from lifestage.solvers.bound_step import BoundStep
from lifestage.solvers.engine import Engine
from lifestage.solvers.faults import has_nan
from lifestage.solvers.points import take

_N_POINTS = 2048


def missing_entries(engine: Engine, inputs: Inputs) -> Iterator[str]:
    """Yield a message for each parameter of each regime whose missing entries are read."""
    gaps: dict[Step, dict[str, str]] = {}
    found: dict[tuple[str, str], dict[Any, str]] = {}
    for period, name, phases in engine.problem.active:
        for step in dict.fromkeys([phases.solve, phases.decide, phases.move]):
            bound = BoundStep(engine, step, period, inputs[period][name])
            if step not in gaps:
                gaps[step] = _parameters_with_gaps(bound)
            for symbol, title in gaps[step].items():
                # Two tables that lack the same entry would hide each other.
                others = {x: _filled_in(bound.inputs[x], np.max) for x in gaps[step] if x != symbol}
                if (point := _first_read(bound.with_inputs(others), symbol)) is not None:
                    found.setdefault((name, title), {}).setdefault(bound.age, bound.place(point))
    for (_, title), places in found.items():
        ages = "" if None in places else f" at the ages {show_ages(list(places))}"
        yield (
            f"The parameter {title} has missing entries (NaN) that are read{ages}, for example "
            f"{next(iter(places.values()))}. A comparison with NaN is false, so choices there "
            "count as infeasible or take the other branch. Fill in the entries, or rule those "
            "choices out with a constraint that does not read them."
        )


def _parameters_with_gaps(bound: BoundStep) -> dict[str, str]:
    return {
        symbol: f"{keyword!r} of {function.label!r}"
        for function in bound.step.functions.values()
        for keyword, symbol in function.args.items()
        if symbol in bound.inputs and has_nan(bound.inputs[symbol])
    }


def _first_read(bound: BoundStep, symbol: str) -> Points | None:
    """Return a grid point at which filling the gaps of an input changes something, if any."""
    step = bound.step
    points, count = grid_sample(step, bound.inputs, _N_POINTS)
    given = {**points, CONTINUATION: np.ones(count)}
    for shock in (shock for target in step.targets for shock in target.shocks):
        draws = np.random.default_rng(1).integers(shock.axis.size, size=count)
        given[shock.draw] = shock.axis.nodes(bound.inputs)[draws]
    results = [x for x in [step.objective, *step.motion] if symbol in step.upstream([x])]
    feasible, before = bound.is_feasible(given, count), bound.evaluate(results, given, count)
    for pick in (np.min, np.max, _far_above, lambda known: -_far_above(known)):
        other = bound.with_inputs({symbol: _filled_in(bound.inputs[symbol], pick)})
        differs = other.is_feasible(given, count) != feasible
        for name, after in other.evaluate(results, given, count).items():
            # A NaN that comes through is reported as such, where it matters.
            changed = (after != before[name]) & (before[name] == before[name])
            differs |= feasible & changed.reshape(count, -1).any(axis=1)
        if differs.any():
            return take(points, differs.argmax())
    return None


def _filled_in(value: Any, pick: Callable[[np.ndarray], Any]) -> Any:
    """Return a parameter with what `pick` makes of its known entries in place of NaN."""

    def filled(array: Any) -> Any:
        if not (is_missing := np.isnan(array)).any():
            return array
        known = np.asarray(array)[~is_missing]
        return np.where(is_missing, pick(known if known.size else np.arange(2.0)), array)[()]

    return jax.tree.map(filled, value)


def _far_above(known: np.ndarray) -> Any:
    """Return a number with which a comparison turns out otherwise, if no known entry does that."""
    return 1e6 * (1 + np.abs(known).max())
