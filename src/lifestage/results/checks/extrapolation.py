"""Measure the error of extrapolation among people.

Beyond its grid V is extrapolated. The Bellman equation gives a second value there, and the gap
between the two, relative to the change in V, estimates the error in the marginal value. Errors add
up along a life, so the mean error among people is summed over the periods.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from lifestage.forward.choosers import SolvedProblem
from lifestage.kernels.reference import locate
from lifestage.problem import Axis, Step
from lifestage.results.checks.people import People, Tally, bellman_values
from lifestage.solvers.derived import passed_on
from lifestage.solvers.grid_search import GridSearch
from lifestage.solvers.precision import widened
from lifestage.spaces.interpolation import SNAP_TOLERANCE, mix

# The summed relative error from which to warn, and the most that one person adds to it.
_LARGE_ERROR, _WORST_ERROR = 0.1, 10.0
# With no last period, a straight line nearly solves the Bellman equation, and its gaps are small.
_LARGE_STATIONARY_ERROR = 0.04


@dataclass
class _Beyond(Tally):
    total: float = 0.0
    edge: float = np.nan
    farthest: float = np.nan


class Extrapolation:
    """Gathers the errors of the people that it is shown."""

    def __init__(self, solved: SolvedProblem) -> None:
        self._solved, self._problem = solved, solved.engine.problem
        # By Step, state, and whether it is the top of the grid.
        self._beyond: dict[tuple[str, str, bool], _Beyond] = defaultdict(_Beyond)

    @cached_property
    def open_states(self) -> set[tuple[str, str]]:
        """The names of the Steps and states whose grid a law may leave."""
        engine, steps = self._solved.engine, {*self._problem.steps(), *self._problem.moves}
        return {pair for step in steps for pair in engine.derived(step, _open_states)}

    def note(self, people: People) -> None:
        """Note the error of extrapolation for people who have come to some states."""
        step = self._problem.periods[people.period][people.name].solve
        inputs = self._solved.inputs[people.period][people.name]
        for axis in (a for a in step.states if (step.name, a.name) in self.open_states):
            nodes, column = axis.nodes(inputs), people.points[axis.name]
            slack = SNAP_TOLERANCE * (nodes[-1] - nodes[0])
            beyond = {False: column < nodes[0] - slack, True: column > nodes[-1] + slack}
            for is_top, flagged in beyond.items():
                if (rows := np.flatnonzero(flagged)).size:
                    out = people.part(rows)
                    tally, some = self._beyond[step.name, axis.name, is_top], out.sample()
                    tally.total += some.mass @ self._errors(some, axis, is_top)
                    tally.note(people.period, out.mass.sum())
                    tally.edge, extreme = (nodes[-1], np.fmax) if is_top else (nodes[0], np.fmin)
                    tally.farthest = extreme.reduce(column[rows], initial=tally.farthest)

    def suspects(self) -> Iterator[People]:
        """Yield the middle of each grid along which V looks as if extrapolation fed on itself."""
        for step, periods in self._problem.steps().items():
            first, last = (self._solved.values[periods[k]][step.name] for k in (0, -1))
            inputs = self._solved.inputs[periods[0]][step.name]
            middle = [n // 2 for n in step.shape]
            # Only a straight line does that. Along its marginal, V is extrapolated with a bend.
            marginal = self._solved.marginals.get((periods[0], step.name))
            for k, axis in enumerate(step.states if step.targets else ()):
                is_line = marginal is None or marginal.state != axis.name
                if is_line and axis.size > 8 and (step.name, axis.name) in self.open_states:
                    row: Any = (*middle[:k], slice(None), *middle[k + 1 :])
                    # Negative utilities, as in the last period, add up to nothing positive.
                    if _straightens(first[row], axis.nodes(inputs)) or (
                        last[row].max() < 0 < first[row][-1] and first[row][0] < 0
                    ):
                        at = zip(step.states, middle, strict=True)
                        points = {a.name: a.nodes(inputs)[[j]] for a, j in at}
                        yield People(periods[0], step.name, points, np.ones(1))
                        return

    def messages(self, repeats: float = 1.0) -> Iterator[str]:
        """Yield what is worth a warning, if each period that was noted counts `repeats` times."""
        seen: set[object] = set()
        large = _LARGE_STATIONARY_ERROR if self._problem.horizon else _LARGE_ERROR
        for (name, state, is_top), tally in sorted(self._beyond.items(), key=lambda x: -x[1].total):
            if tally.total * repeats > large and (state, is_top) not in seen:
                seen.add((state, is_top))
                who = tally.who(self._problem, name)
                end, side = ("top", "above") if is_top else ("bottom", "below")
                yield (
                    f"Extrapolation spoils the values where people are. {who} "
                    f"go {side} {tally.edge:g}, the {end} of the grid of {state!r}, as far as "
                    f"{tally.farthest:g}. The error there also changes choices inside the grid. "
                    f"Extend the {end} of that grid, and see lifestage.accuracy()."
                )

    def _errors(self, people: People, axis: Axis, is_top: bool) -> np.ndarray:
        """Return the relative error of V at points beyond one end of a grid."""
        bound, count = self._solved.bound(people.period, people.name), len(people.mass)
        step, inputs, marginals = bound.step, bound.inputs, self._solved.marginals
        has_slopes = any(marginal.state == axis.name for marginal in marginals.values())
        marginal = marginals.get((people.period, people.name)) if has_slopes else None
        if has_slopes and marginal is None and not (step.targets or step.actions):
            # A terminal formula is differentiated, and so is read all but exactly.
            return np.zeros(count)
        values = widened(self._solved.values[people.period][people.name])
        # The other states go to nodes, so that their interpolation adds no error.
        index = {a.name: _nearest(a, inputs, people.points[a.name]) for a in step.states}
        states = {a.name: a.nodes(inputs)[index[a.name]] for a in step.states}
        states[axis.name] = column = people.points[axis.name]
        with np.errstate(all="ignore"):
            lower, upper, share = locate(axis, inputs, column)
            places = [tuple((index | {axis.name: k}).values()) for k in (lower, upper)]
            ends = [values[at] for at in places]
            if marginal is None:
                read = mix(np, ends[0], ends[1], share)
            else:
                from lifestage.solvers.endogenous.cells import value_beyond

                nodes = axis.nodes(inputs)
                read = value_beyond(values, marginal, places, nodes[[lower, upper]], column)
            gap = np.abs(read - bellman_values(bound, states, count)) - 1e-9 * np.abs(read)
            error = np.where(gap <= 0, 0.0, gap / np.abs(read - ends[not is_top]))
        return np.where(np.isfinite(read), np.fmin(error, _WORST_ERROR), 0.0)


def _open_states(step: Step) -> list[tuple[str, str]]:
    """Return the targets and states whose law is no draw, and no variable on the same grid."""
    # Only grid search keeps an action within its grid.
    kept = step.observed + step.actions * isinstance(step.solver, GridSearch | None)
    own = {axis.name: axis.points for axis in kept}
    draws = {shock.draw for target in step.targets for shock in target.shocks}
    return [
        (target.name, axis.name)
        for target in step.targets
        for axis in target.states
        if not axis.is_discrete and axis.size > 1 and (law := target.laws[axis.name]) not in draws
        if own.get(passed_on(step, law)) != axis.points
    ]


def _straightens(row: np.ndarray, nodes: np.ndarray) -> bool:
    """Return whether a V that bends sharply below is as steep at the top as in the middle.

    A discrete choice, such as retirement, also straightens V, but one that bends far less.
    """
    # Slopes are taken over an eighth of the nodes, since a grid of actions makes single ones rough.
    width = len(nodes) // 8
    with np.errstate(all="ignore"):
        slopes = (row[width:] - row[:-width]) / (nodes[width:] - nodes[:-width])
    return bool(slopes[-1] > 0.9 * slopes[len(slopes) // 2] > 0 and slopes[0] > 5 * slopes.min())


def _nearest(axis: Axis, inputs: Mapping[str, np.ndarray], column: np.ndarray) -> np.ndarray:
    nodes = axis.nodes(inputs)
    return np.searchsorted((nodes[1:] + nodes[:-1]) / 2, column)
