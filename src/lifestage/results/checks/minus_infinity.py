"""Find the people whom a spurious minus infinity holds back.

Interpolation next to minus infinity gives minus infinity, so that value spreads by a node in each
period. It then acts as a limit that the model does not have. It matters where it is people's
value, and where it stops them from an action whose true value is finite.
"""

from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from lifestage.forward.choosers import SolvedProblem
from lifestage.forward.distribution import SPREADING
from lifestage.problem import CONTINUATION, Axis
from lifestage.results.checks.people import People, Tally, arrivals_at, bellman_values
from lifestage.solvers.bound_step import BoundStep

# The share of people in one period that minus infinity may hold back without a warning.
_MANY = 0.02


class MinusInfinity:
    """Gathers who is held back among the people that it is shown."""

    def __init__(self, solved: SolvedProblem) -> None:
        self._solved = solved
        self._held_back: dict[tuple[str, str], Tally] = defaultdict(Tally)

    @cached_property
    def occurs(self) -> bool:
        """Whether any value is minus infinity."""
        arrays = (array for active in self._solved.values.values() for array in active.values())
        return any(array.min() == -np.inf for array in arrays)

    def note(self, bound: BoundStep, people: People) -> None:
        """Note those for whom half a step of an action leads to a spurious minus infinity."""
        step, count = bound.step, len(people.mass)
        if (people.period, people.name) in self._solved.marginals:
            return  # A method that works with the slopes of V reads it up to the true limit.
        for axis in (axis for axis in step.actions if not axis.is_discrete and axis.size > 1):
            chosen, nodes = people.points[axis.name], bound.inputs.get(str(axis.points))
            if nodes is None:
                continue
            at = np.searchsorted(nodes, chosen).clip(1, axis.size - 1)
            for move in np.outer([-0.5, 0.5, -1.0, 1.0], nodes[at] - nodes[at - 1]):
                points = {**people.points, axis.name: (chosen + move).clip(nodes[0], nodes[-1])}
                is_lost = bound.evaluate([CONTINUATION], points, count)[CONTINUATION] == -np.inf
                if (rows := np.flatnonzero(is_lost & bound.is_feasible(points, count))).size:
                    self._note_if_finite(bound, axis, people._replace(points=points).part(rows))

    def messages(self) -> Iterator[str]:
        """Yield what is worth a warning."""
        problem, seen = self._solved.engine.problem, set()
        for (name, state), tally in self._held_back.items():
            if max(tally.shares.values()) > _MANY and state not in seen:
                seen.add(state)
                who = tally.who(problem, name)
                yield (
                    f"Minus infinity spoils the values where people are. {who} "
                    f"are kept from an action whose value is finite, because V is interpolated "
                    f"from a node of {state!r} that has none. {SPREADING}"
                )

    def _note_if_finite(self, bound: BoundStep, action: Axis, people: People) -> None:
        is_finite, moved = np.ones(len(people.mass), bool), []
        for target in bound.step.targets:
            arrivals, source = arrivals_at(bound, target, people)
            if source.size:
                ahead = self._solved.bound(arrivals.period, target.name)
                values = bellman_values(ahead, arrivals.points, source.size)
                is_finite[source[~(values > -np.inf)]] = False
                laws = target.laws.items()
                moved += [x for x, law in laws if action.name in bound.step.upstream([law])]
        if moved and is_finite.any():
            self._held_back[people.name, moved[0]].note(people.period, people.mass[is_finite].sum())
