"""Weighted samples of people: what they choose, where they go, and how many a fault reaches."""

from dataclasses import dataclass, field
from typing import NamedTuple
from zlib import crc32

import numpy as np

from lifestage.io.entries import show_ages
from lifestage.kernels import Points
from lifestage.kernels.reference import mean_value
from lifestage.problem import ARRIVAL, Problem, Target
from lifestage.results.checks.sampling import stratified
from lifestage.solvers.bound_step import BoundStep
from lifestage.solvers.choices import Logit, actions_of, best_option
from lifestage.solvers.points import take, typed
from lifestage.solvers.transitions import outcomes

N_PEOPLE = 128
# The periods that count as a life where the horizon is infinite.
N_PERIODS = 50


class People(NamedTuple):
    """Weighted points in one Step and period. The mass of all people is 1."""

    period: int
    name: str
    points: Points
    mass: np.ndarray

    def part(self, rows: np.ndarray) -> "People":
        """Return those in some rows."""
        return self._replace(points=take(self.points, rows), mass=self.mass[rows])

    def sample(self, most: int = N_PEOPLE) -> "People":
        """Return at most so many rows, with the same mass in all."""
        rows, mass = stratified(self.mass, most, self.seed)
        return self._replace(points=take(self.points, rows), mass=mass)

    @property
    def seed(self) -> int:
        """A seed that follows the points, or the same people would be unlucky in every period."""
        arrays = (self.mass, *self.points.values())
        return self.period + crc32(b"".join(x[:64].tobytes() for x in arrays))


@dataclass
class Tally:
    """The share of people that a fault reaches in each period."""

    shares: dict[int, float] = field(default_factory=dict)

    def note(self, period: int, share: float) -> None:
        """Keep the largest share of a period."""
        self.shares[period] = max(self.shares.get(period, 0.0), share)

    def who(self, problem: Problem, name: str) -> str:
        """Return words for these people, in the Step `name`."""
        ages = show_ages([problem.ages[period] for period in sorted(self.shares)])
        when = "" if problem.horizon else f" at the ages {ages}"
        share = 100 * max(self.shares.values())
        return f"In regime {name.removesuffix(ARRIVAL)!r}{when}, up to {share:.3g}% of them"


def acting(bound: BoundStep, people: People, most: int) -> People:
    """Return at most so many of finite value, with drawn shocks and the actions that follow."""
    step, people = bound.step, people.sample(most)
    if (step.integrals or step.taste_scale) and (count := len(people.mass)):
        # One draw must not decide for all who share a state.
        rows = np.arange(count).repeat(copies := most // count)
        people = people._replace(points=take(people.points, rows), mass=people.mass[rows] / copies)
    count, rng = len(people.mass), np.random.default_rng(people.seed)
    points = typed(step.states, people.points)
    for integral in step.integrals:
        node = rng.choice(integral.axes[0].size, count, p=bound.inputs[integral.weights])
        points |= {axis.name: axis.nodes(bound.inputs)[node] for axis in integral.axes}
    choice, noise = bound.choose(points, count), None
    if step.taste_scale is not None:
        gumbels = rng.gumbel(size=choice.values.shape)
        noise = Logit.of(step, bound.inputs.__getitem__).noise(choice.values, gumbels)
    best = best_option(choice, noise)
    points |= actions_of(step.actions, bound.inputs, best)
    return people._replace(points=points).part(np.flatnonzero(np.isfinite(best.values)))


def arrivals_at(bound: BoundStep, target: Target, people: People) -> tuple[People, np.ndarray]:
    """Return each outcome on the way to a target that has mass, and the row that it comes from."""
    count = len(people.mass)
    chance, found = outcomes(bound, target, target.laws.values(), people.points, count)
    at = np.nonzero(chance > 0)
    moved = {x: np.broadcast_to(found[law], chance.shape)[at] for x, law in target.laws.items()}
    points = typed(target.states, moved)
    period = bound.engine.problem.arrival(bound.period, target)
    return People(period, target.name, points, chance[at] * people.mass[at[0]]), at[0]


def joined(parts: list[People]) -> People:
    """Return groups of one Step and period as one."""
    points = {x: np.concatenate([part.points[x] for part in parts]) for x in parts[0].points}
    return parts[0]._replace(points=points, mass=np.concatenate([part.mass for part in parts]))


def bellman_values(bound: BoundStep, states: Points, count: int) -> np.ndarray:
    """Return the right side of the Bellman equation, which is NaN where the model is undefined."""
    return mean_value(bound.step, lambda _, *each: bound.choose(*each), bound.inputs, states, count)
