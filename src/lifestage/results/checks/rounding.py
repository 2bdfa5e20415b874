"""Find where rounding hides the differences between choices.

With consumption in dollars, (c^-4 - 1) / -4 is 0.25 to the last digit. All choices then tie, and
the first one wins. So they do where c^-70 or exp(-c) underflows to zero.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from lifestage.forward.choosers import SolvedProblem
from lifestage.problem import CONTINUATION, Axis, Step
from lifestage.results.checks.sampling import grid_sample
from lifestage.solvers.bound_step import BoundStep
from lifestage.solvers.derived import extended, slope_of
from lifestage.solvers.faults import describe_place
from lifestage.solvers.points import points_at, take

# Q is flat at its maximum, so two choices differ by far less than two states do. Neighbouring
# states must therefore be this many roundings apart.
_ROUNDINGS = 256
_N_POINTS, _SHARE = 256, 0.25
# Values that all lie within this share of each other leave few digits for any one choice.
_NARROW = 1e-10
_SLOPE = "<slope of the reward>"


def lost_differences(solved: SolvedProblem) -> Iterator[str]:
    """Yield a message for each regime in which rounding decides many choices."""
    warned, steps = set(), solved.engine.problem.steps()
    firsts = {step.name: step for step in reversed(steps)}
    # V may well be flat in a shock, which then need not be looked into.
    shocks = {x.axis.name for step in steps for target in step.targets for x in target.shocks}
    for step, periods in steps.items():
        if step.actions and step.name not in warned:
            values = solved.values[periods[0]][step.name]
            place = _flat_place(solved, step, periods[0], values, shocks)
            # A late age may rightly have nothing at stake.
            if place is None and step is firsts[step.name]:
                place = _place_without_digits(solved, step, periods[0], values)
            if place is not None:
                warned.add(step.name)
                narrow = " Leave dtype='float32' out." * (values.dtype != np.float64)
                yield (
                    f"{values.dtype} cannot tell the choices apart {place}: the differences "
                    "between values are below its precision, so rounding decides the policy. Drop "
                    "any constant from utility, such as the -1 of (c**(1 - crra) - 1) / "
                    f"(1 - crra), or count money in a unit that makes consumption about 1.{narrow}"
                )


def _flat_place(
    solved: SolvedProblem, step: Step, period: int, values: np.ndarray, shocks: set[str]
) -> str | None:
    """Return words for a state at which choices are lost in rounding, if they are at many."""
    index = _scattered(values.size)
    flat, inputs = values.reshape(-1), solved.inputs[period][step.name]
    here = flat[index].astype(float)
    noise = _ROUNDINGS * np.finfo(values.dtype).eps * np.abs(here)
    is_finite = np.isfinite(here)
    enough = max(1, _SHARE * is_finite.sum())
    lost = is_finite & (min((inputs[x] for x in step.taste_scales), default=np.inf) < noise)
    if lost.sum() < enough:
        suspect, stride = np.zeros(len(index), bool), values.size
        for axis in step.states:
            stride //= axis.size
            if not axis.is_discrete and axis.size > 1 and axis.name not in shocks:
                beside = index + np.where(index // stride % axis.size, -stride, stride)
                with np.errstate(invalid="ignore"):
                    suspect |= is_finite & (np.abs(flat[beside] - here) < noise)
        if suspect.sum() < enough and step.states:
            return None
        states = points_at(step.states, inputs, index)
        lost = is_finite & _is_lost(solved.bound(period, step.name), states, noise)
    if lost.sum() < enough:
        return None
    age = solved.engine.problem.age(period)
    state = take(points_at(step.states, inputs, index), lost.argmax())
    share = lost.sum() / is_finite.sum()
    return f"at {share:.0%} of the grid states, for example {describe_place(step, age, state)}"


def _place_without_digits(
    solved: SolvedProblem, step: Step, period: int, values: np.ndarray
) -> str | None:
    """Return words for where values underflow, or are all but equal at every state and action.

    No slope shows these: it underflows too, and discrete variables have none.
    """
    here = values.reshape(-1)[_scattered(values.size)].astype(float)
    here, tiny = here[np.isfinite(here)], float(np.finfo(values.dtype).tiny)
    if not here.size or step.taste_scale or not step.variables_read(step.objective):
        return None
    vanished = (np.abs(here) < tiny).mean()
    if vanished < _SHARE and np.ptp(here) > _NARROW * np.abs(here).max():
        return None
    bound = solved.bound(period, step.name)
    points, count = grid_sample(step, bound.inputs, 8 * _N_POINTS)
    found = bound.evaluate([step.objective], points, count)[step.objective]
    sizes = np.abs(found := found[bound.is_feasible(points, count) & np.isfinite(found)])
    if vanished >= _SHARE and ((sizes > 0) & (sizes < max(tiny, 1e-150))).any():
        return f"at {vanished:.0%} of the grid states of regime {step.name!r}, where V underflows"
    if len(found) <= len(here) or step.certainty_equivalent:  # That has a check of its own.
        return None
    low, high = np.quantile(found, [0.02, 0.98])
    if high - low <= _NARROW * abs(high):
        return f"in regime {step.name!r}, where nearly all values are {high:g}"
    return None


def _scattered(size: int) -> np.ndarray:
    return np.arange(min(size, _N_POINTS)) * 7919 % size  # A prime scatters them.


def _is_lost(bound: BoundStep, states: dict[str, np.ndarray], noise: np.ndarray) -> np.ndarray:
    """Return where a continuous variable has a slope, but moves Q by less than `noise` per node.

    Values are also flat along a state that does not matter, and then there is no slope.
    """
    step, count = bound.step, len(noise)
    middle = {a.name: np.full(count, a.nodes(bound.inputs)[a.size // 2]) for a in step.integrated}
    best, chosen = bound.act(states | middle, count)
    points = {**chosen, CONTINUATION: best.values}
    read = step.variables_read(step.objective)
    axes = [axis for axis in read if not axis.is_discrete and axis.size > 1 and not axis.joint]
    lost = np.zeros(count, bool)
    for axis in [axis for axis in axes if axis in step.actions] or axes:
        sloped = replace(bound, step=bound.engine.derived(step, _with_slope, axis))
        try:
            slope = np.abs(sloped.evaluate([_SLOPE], points, count)[_SLOPE])
        except (TypeError, ValueError, NotImplementedError):  # JAX cannot differentiate it.
            continue
        nodes = axis.nodes(bound.inputs)
        gap = (nodes[-1] - nodes[0]) / (axis.size - 1)
        is_flat = (slope > 0) & (slope * gap < noise)
        if axis in step.actions and is_flat.any():  # The future may still set them apart.
            beside = points[axis.name] + np.where(points[axis.name] > nodes[0], -gap, gap)
            moved = {**chosen, axis.name: beside.clip(min=nodes[0])}
            other = bound.evaluate([step.objective], moved, count)[step.objective]
            with np.errstate(invalid="ignore"):  # Both may be minus infinity.
                is_flat &= ~(np.abs(other - best.values) > noise)
        lost |= is_flat
    return lost & bound.is_feasible(points, count)


def _with_slope(step: Step, axis: Axis) -> Step:
    return extended(step, {_SLOPE: slope_of(step, step.objective, axis.name)})
