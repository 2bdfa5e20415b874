"""Follow people, to see whether extrapolation or minus infinity reaches them."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from math import prod

from lifestage.forward.choosers import SolvedProblem
from lifestage.problem import Target
from lifestage.results.checks.extrapolation import Extrapolation
from lifestage.results.checks.minus_infinity import MinusInfinity
from lifestage.results.checks.people import N_PEOPLE, N_PERIODS, People, acting, arrivals_at, joined
from lifestage.solvers.bound_step import BoundStep

_MOST_OUTCOMES = 2**16


class Reach:
    """Moves people as they expect to move, and shows them to both checks."""

    def __init__(self, solved: SolvedProblem) -> None:
        self._solved, self._problem = solved, solved.engine.problem
        self.extrapolation, self.minus_infinity = Extrapolation(solved), MinusInfinity(solved)

    @property
    def may_be_spoilt(self) -> bool:
        """Whether a law may leave a grid, or any value is minus infinity."""
        return bool(self.extrapolation.open_states) or self.minus_infinity.occurs

    def follow(self, groups: Iterable[People]) -> None:
        """Follow people from their states, as they expect to move, to the end of life."""
        if not self.may_be_spoilt:
            return
        problem, waiting = self._problem, defaultdict(list)
        for people in groups:
            step = problem.periods[people.period][people.name].solve
            people = people._replace(points={a.name: people.points[a.name] for a in step.states})
            waiting[people.period, people.name].append(people.sample())
        for time in range(N_PERIODS if problem.horizon else len(problem.periods)):
            for name in problem.periods[0 if problem.horizon else time]:
                if parts := waiting.pop((time, name), None):
                    for target, arrivals in self.move(self.choose(joined(parts))):
                        waiting[time + target.lag, target.name].append(arrivals.sample())

    def choose(self, people: People) -> People:
        """Return a sample of people with their actions, and note who minus infinity holds back."""
        step = self._problem.periods[people.period][people.name].solve
        if not step.targets:
            return people
        width = max(prod(shock.axis.size for shock in x.shocks) for x in step.targets)
        bound = self._solved.bound(people.period, people.name)
        chosen = acting(bound, people, min(N_PEOPLE, max(8, _MOST_OUTCOMES // width)))
        if self.minus_infinity.occurs and chosen.mass.size:
            self.minus_infinity.note(bound, chosen)
        return chosen

    def move(self, chosen: People) -> list[tuple[Target, People]]:
        """Return and note all that may become of people who have chosen."""
        engine, inputs, (period, name) = self._solved.engine, self._solved.inputs, chosen[:2]
        step = self._problem.periods[period][name].solve
        bound = BoundStep(engine, step, period, inputs[period][name])
        found = [(x, arrivals_at(bound, x, chosen)[0]) for x in step.targets if chosen.mass.size]
        for _, arrivals in found:
            self.extrapolation.note(arrivals)
        return [pair for pair in found if pair[1].mass.size]

    def messages(self, repeats: float = 1.0) -> Iterator[str]:
        """Yield what is worth a warning, if each period that was noted counts `repeats` times."""
        yield from self.extrapolation.messages(repeats)
        yield from self.minus_infinity.messages()
