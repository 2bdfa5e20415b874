"""Find where a solution leans on the limits of its grids."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import product
from typing import NamedTuple

import jax
import numpy as np

from lifestage.io.entries import show_ages
from lifestage.kernels import Points
from lifestage.kernels.interface import NO_ACTION
from lifestage.problem import CONTINUATION, Axis, Target
from lifestage.results.grids import Grids
from lifestage.solvers.bound_step import BoundStep
from lifestage.solvers.points import take
from lifestage.spaces.interpolation import SNAP_TOLERANCE


@dataclass(frozen=True)
class Finding:
    """One sign of trouble in one regime.

    Attributes:
        kind: "no_feasible_action", "nan_value", "action_at_edge" or "state_beyond_grid".
        regime: Where it occurs.
        variable: The action or next state concerned, if any.
        side: "lower" or "upper", if it concerns an end of a grid.
        ages: The ages at which it occurs; none under an infinite horizon.
        share: The share of the regime's grid states, over all its ages, at which it occurs.
        message: What happens, an example, and what to change.
    """

    kind: str
    regime: str
    variable: str | None
    side: str | None
    ages: tuple[float, ...]
    share: float
    message: str

    def __str__(self) -> str:
        """Return the message."""
        return self.message


class Diagnosis(tuple[Finding, ...]):
    """The findings about a solution. It is empty, and false, if there are none."""

    __slots__ = ()

    def __repr__(self) -> str:
        """List the findings."""
        return "\n".join(f"- {finding}" for finding in self) or "No findings."


def diagnose(steps: Iterable[BoundStep]) -> Diagnosis:
    """Go through the grid of each Step, following the optimal action one step ahead."""
    tallies: dict[tuple[str, _Sign], _Tally] = {}
    sizes: dict[str, int] = {}
    for bound in steps:
        name = bound.step.name
        blocks = Grids.of(bound.step, bound.inputs).blocks()
        for states, count in (x for block in blocks for x in _with_shocks(bound, *block)):
            sizes[name] = sizes.get(name, 0) + count
            for sign, points, flagged, reach in _signs(bound, states, count):
                if flagged.any():
                    tallies.setdefault((name, sign), _Tally()).add(bound, points, flagged, reach)
    return Diagnosis(_finding(name, sign, t, sizes[name]) for (name, sign), t in tallies.items())


class _Sign(NamedTuple):
    kind: str
    variable: str | None = None
    side: str | None = None
    target: str | None = None


# A sign, some points, which of them show it, and how far the variable gets at each.
_Seen = tuple[_Sign, Points, np.ndarray, np.ndarray | None]


@dataclass
class _Tally:
    count: int = 0
    ages: dict[float, None] = field(default_factory=dict)
    example: str = ""
    reach: float = -np.inf

    def add(
        self, bound: BoundStep, points: Points, flagged: np.ndarray, reach: np.ndarray | None
    ) -> None:
        self.count += int(flagged.sum())
        if bound.age is not None:
            self.ages[bound.age] = None
        ranks = np.where(flagged, 0.0 if reach is None else reach, -np.inf)
        if ranks.max() > self.reach:
            self.reach = float(ranks.max())
            self.example = bound.place(take(points, ranks.argmax()))


def _with_shocks(bound: BoundStep, states: Points, count: int) -> Iterator[tuple[Points, int]]:
    """Yield the states with the integrated shocks at a few of their nodes, first to last."""
    axes = bound.step.integrated
    for share in np.linspace(0, 1, min(5, max((axis.size for axis in axes), default=1))):
        nodes = {a.name: a.nodes(bound.inputs)[round(share * (a.size - 1))] for a in axes}
        yield {**states, **{name: np.full(count, x) for name, x in nodes.items()}}, count


def _signs(bound: BoundStep, states: Points, count: int) -> Iterator[_Seen]:
    best, chosen = bound.act(states, count)
    values, index = best.values, best.actions
    yield _Sign("nan_value"), states, np.isnan(values), None
    yield _Sign("no_feasible_action"), states, (index == NO_ACTION) & ~np.isnan(values), None
    # Where the value is not finite, the action is no optimum.
    rows = np.flatnonzero(np.isfinite(values))
    if not rows.size:
        return
    points = take(chosen, rows)
    for axis in _continuous(bound.step.actions):
        for side, edge in zip(("lower", "upper"), axis.nodes(bound.inputs)[[0, -1]], strict=True):
            flagged = points[axis.name] == edge
            if flagged.any():
                flagged &= _is_allowed_beyond(bound, axis, side, points, rows.size)
            if side == "lower" and flagged.any():  # Ties go there.
                flagged &= _matters(bound, axis, points, rows.size)
            yield _Sign("action_at_edge", axis.name, side), points, flagged, None
    for target in bound.step.targets:
        for axis in _continuous(target.states):
            nodes = axis.nodes(bound.inputs)
            slack = SNAP_TOLERANCE * (nodes[-1] - nodes[0])
            low, high = _range_reached(bound, target, target.laws[axis.name], points, rows.size)
            sign = _Sign("state_beyond_grid", axis.name, "lower", target.name)
            yield sign, points, low < nodes[0] - slack, -low
            yield sign._replace(side="upper"), points, high > nodes[-1] + slack, high


def _is_allowed_beyond(
    bound: BoundStep, action: Axis, side: str, points: Points, count: int
) -> np.ndarray:
    """Return where the constraints allow a little more than the edge. Else it is a true limit."""
    nodes = action.nodes(bound.inputs)
    edge, inner = nodes[:2] if side == "lower" else nodes[:-3:-1]
    beyond = {**points, action.name: np.full(count, edge + 1e-6 * (edge - inner))}
    return bound.is_feasible(beyond, count)


def _matters(bound: BoundStep, action: Axis, points: Points, count: int) -> np.ndarray:
    """Return where the action changes Q at all. A new stock does not, for those who keep theirs."""
    step = bound.step
    unknown = {CONTINUATION, *(shock.draw for target in step.targets for shock in target.shocks)}
    roots = [step.objective, *step.motion]
    later = [x for x in step.upstream(roots) if unknown.intersection(step.upstream([x]))]
    functions = (step.functions[x] for x in later if x in step.functions)
    read = [*roots, *(x for function in functions for x in function.args.values())]
    known = [x for x in read if x not in later and action.name in step.upstream([x])]
    here, matters = bound.evaluate(known, points, count), np.zeros(count, dtype=bool)
    for node in action.nodes(bound.inputs)[[1, -1]]:
        there = bound.evaluate(known, {**points, action.name: np.full(count, node)}, count)
        for a, b in zip(jax.tree.leaves(here), jax.tree.leaves(there), strict=True):
            matters |= (a != b).reshape(count, -1).any(axis=1)
    return matters


def _continuous(axes: Iterable[Axis]) -> list[Axis]:
    return [axis for axis in axes if not axis.is_discrete and axis.size > 1]


def _range_reached(
    bound: BoundStep, target: Target, law: str, points: Points, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the least and greatest value of `law` that has a chance, at each point."""
    low, high = np.full(count, np.inf), np.full(count, -np.inf)
    if any(shock.draw == law and shock.sampler for shock in target.shocks):
        return low, high  # A process stays on its own nodes.
    reached = np.ones(count, dtype=bool)
    if target.probability is not None:
        reached = bound.evaluate([target.probability], points, count)[target.probability] > 0
    read = bound.step.upstream([law])
    shocks = [shock for shock in target.shocks if shock.draw in read]
    weights = bound.weights(shocks, points, count)
    for outcome in product(*(range(shock.axis.size) for shock in shocks)):
        drawn, possible = dict(points), reached
        for shock, weight, k in zip(shocks, weights, outcome, strict=True):
            drawn[shock.draw] = np.full(count, shock.axis.nodes(bound.inputs)[k])
            possible = possible & (weight[:, k] > 0)
        value = bound.evaluate([law], drawn, count)[law]
        np.minimum(low, value, out=low, where=possible)
        np.maximum(high, value, out=high, where=possible)
    return low, high


def _finding(regime: str, sign: _Sign, tally: _Tally, size: int) -> Finding:
    kind, variable, side, target = sign
    reach = tally.reach if side == "upper" else -tally.reach
    what, advice = {
        "nan_value": (
            "The value is NaN",
            "Solve with the default log level to learn which function causes it.",
        ),
        "no_feasible_action": (
            "No action is feasible",
            "Extend the action grid, relax a constraint, or leave these states off the grid.",
        ),
        "action_at_edge": (
            f"The best {variable!r} is on the {side} edge of its grid",
            f"Unless it is a true limit, extend the {side} end of the grid of {variable!r}.",
        ),
        "state_beyond_grid": (
            f"The next {variable!r} is beyond the {side} end of its grid in {target!r}",
            f"It reaches {reach:g}, where V is extrapolated. Extend the grid if subjects go there.",
        ),
    }[kind]
    share, ages = tally.count / size, tuple(tally.ages)
    when = f" (ages {show_ages(ages)})" if ages else ""
    message = (
        f"{what} at {100 * share:.3g}% of the grid states of {regime!r}{when}, "
        f"for example {tally.example}. {advice}"
    )
    return Finding(kind, regime, variable, side, ages, share, message)
