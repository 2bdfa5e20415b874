"""Find out whether extrapolation or minus infinity reaches the states where people are.

Beyond its grid V is extrapolated. The Bellman equation gives a second value there, and the gap
between the two, relative to the change in V, estimates the error in the marginal value. Errors add
up along a life, so the mean error among people is summed over the periods.

Interpolation next to minus infinity gives minus infinity, so that value spreads by a node in each
period. It then acts as a limit that the model does not have. It matters where it is people's
value, and where it stops them from an action whose true value is finite.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from math import prod
from typing import NamedTuple
from zlib import crc32

import numpy as np

from lifestage.forward.choosers import Solved
from lifestage.forward.distribution import SPREADING
from lifestage.forward.entries import show_ages
from lifestage.kernels import Points
from lifestage.kernels.reference import locate, mean_value
from lifestage.problem import ARRIVAL, CONTINUATION, Axis, Step, StepInputs, Target
from lifestage.results.checks.sampling import distinct_steps, is_feasible, site_of, stratified
from lifestage.solvers.choices import actions_of, best_option
from lifestage.solvers.derived import passed_on
from lifestage.solvers.grid_search import GridSearch
from lifestage.solvers.precision import widened
from lifestage.solvers.site import Site, take
from lifestage.solvers.transitions import outcomes
from lifestage.spaces.interpolation import SNAP_TOLERANCE, mix

_N_PEOPLE, _MOST_OUTCOMES = 128, 2**16
# The periods that count as a life where the horizon is infinite.
N_PERIODS = 50
# The summed relative error from which to warn, and the most that one person adds to it.
_LARGE_ERROR, _WORST_ERROR = 0.1, 10.0
# With no last period, a straight line nearly solves the Bellman equation, and its gaps are small.
_LARGE_STATIONARY_ERROR = 0.04
# The share of people in one period that minus infinity may hold back without a warning.
_MANY = 0.02


class People(NamedTuple):
    """Weighted points in one Step and period. The mass of all people is 1."""

    period: int
    name: str
    points: Points
    mass: np.ndarray

    def sample(self, most: int = _N_PEOPLE) -> "People":
        """Return at most so many rows, with the same mass in all."""
        # The seed follows the points, or else the same people would be unlucky in every period.
        seed = crc32(b"".join(x[:64].tobytes() for x in (self.mass, *self.points.values())))
        rows, mass = stratified(self.mass, most, seed + self.period)
        return self._replace(points=take(self.points, rows), mass=mass)


@dataclass
class _Tally:
    total: float = 0.0
    shares: dict[int, float] = field(default_factory=lambda: defaultdict(float))
    edge: float = np.nan
    farthest: float = np.nan


class Reach:
    """Gathers what spoils the values of the people that it is shown."""

    def __init__(self, solved: Solved) -> None:
        self._solved, self._problem = solved, solved.engine.problem
        # By Step, state, and whether it is the top of the grid.
        self._beyond: dict[tuple[str, str, bool], _Tally] = defaultdict(_Tally)
        self._held_back: dict[tuple[str, str], _Tally] = defaultdict(_Tally)

    @cached_property
    def open_states(self) -> set[tuple[str, str]]:
        """The names of the Steps and states whose grid a law may leave."""
        engine = self._solved.engine
        steps = {
            x
            for active in self._problem.periods
            for p in active.values()
            for x in (p.solve, p.move)
        }
        return {pair for step in steps for pair in engine.derived(step, _open_states)}

    @cached_property
    def has_minus_infinity(self) -> bool:
        """Whether any value is minus infinity."""
        arrays = (array for active in self._solved.values.values() for array in active.values())
        return any(array.min() == -np.inf for array in arrays)

    def follow(self, groups: Iterable[People]) -> None:
        """Follow people from their states, as they expect to move, to the end of life."""
        if not (self.open_states or self.has_minus_infinity):
            return
        problem, waiting = self._problem, defaultdict(list)
        for people in groups:
            step = problem.periods[people.period][people.name].solve
            people = people._replace(points={a.name: people.points[a.name] for a in step.states})
            waiting[people.period, people.name].append(people.sample())
        for time in range(N_PERIODS if problem.horizon else len(problem.periods)):
            for name in problem.periods[0 if problem.horizon else time]:
                if parts := waiting.pop((time, name), None):
                    for target, arrivals in self.move(self.choose(_joined(parts))):
                        waiting[time + target.lag, target.name].append(arrivals.sample())

    def choose(self, people: People) -> People:
        """Return a sample of people with their actions, and note who minus infinity holds back."""
        step = self._problem.periods[people.period][people.name].solve
        if not step.targets:
            return people
        width = max(prod(shock.axis.size for shock in x.shocks) for x in step.targets)
        site = site_of(self._solved, people.period, people.name)
        acting = _acting(site, people.sample(min(_N_PEOPLE, max(8, _MOST_OUTCOMES // width))))
        if self.has_minus_infinity and acting.mass.size:
            self._note_held_back(site, acting)
        return acting

    def move(self, acting: People) -> list[tuple[Target, People]]:
        """Return and note all that may become of people who have chosen."""
        step = self._problem.periods[acting.period][acting.name].solve
        site = Site(self._solved.engine, step, acting.period, self._inputs(acting))
        found = [(x, _arrivals(site, x, acting)[0]) for x in step.targets if acting.mass.size]
        for _, arrivals in found:
            self.arrive(arrivals)
        return [pair for pair in found if pair[1].mass.size]

    def arrive(self, people: People) -> None:
        """Note the error of extrapolation for people who have come to some states."""
        step = self._problem.periods[people.period][people.name].solve
        for axis in (a for a in step.states if (step.name, a.name) in self.open_states):
            nodes, column = axis.nodes(self._inputs(people)), people.points[axis.name]
            slack = SNAP_TOLERANCE * (nodes[-1] - nodes[0])
            for is_top, flagged in enumerate(
                [column < nodes[0] - slack, column > nodes[-1] + slack]
            ):
                if (rows := np.flatnonzero(flagged)).size:
                    out = people._replace(points=take(people.points, rows), mass=people.mass[rows])
                    tally, some = self._beyond[step.name, axis.name, bool(is_top)], out.sample()
                    tally.total += some.mass @ self._errors(some, axis, bool(is_top))
                    tally.shares[people.period] = max(tally.shares[people.period], out.mass.sum())
                    tally.edge, extreme = (nodes[-1], np.fmax) if is_top else (nodes[0], np.fmin)
                    tally.farthest = extreme.reduce(column[rows], initial=tally.farthest)

    def bending_up(self) -> Iterator[People]:
        """Yield the middle of each grid on which V is as steep at the top as it is there.

        That is what extrapolation makes of a concave V when it feeds on itself.
        """
        for step, [period, *_] in distinct_steps(self._solved):
            values = self._solved.values[period][step.name]
            inputs, middle = self._solved.inputs[period][step.name], [n // 2 for n in step.shape]
            for k, axis in enumerate(step.states if step.targets else ()):
                if axis.size > 8 and (step.name, axis.name) in self.open_states:
                    row = np.moveaxis(values, k, -1)[(*middle[:k], *middle[k + 1 :])]
                    with np.errstate(all="ignore"):
                        slopes = np.diff(row) / np.diff(axis.nodes(inputs))
                    if slopes[-1] > 0.9 * slopes[middle[k]] > 0 and slopes[0] > 2 * slopes.min():
                        at = zip(step.states, middle, strict=True)
                        points = {a.name: a.nodes(inputs)[[j]] for a, j in at}
                        yield People(period, step.name, points, np.ones(1))
                        return

    def messages(self, repeats: float = 1.0) -> Iterator[str]:
        """Yield what is worth a warning, if each period that was noted counts `repeats` times."""
        seen: set[object] = set()
        large = _LARGE_STATIONARY_ERROR if self._problem.horizon else _LARGE_ERROR
        for (name, state, is_top), tally in sorted(self._beyond.items(), key=lambda x: -x[1].total):
            if tally.total * repeats > large and (state, is_top) not in seen:
                seen.add((state, is_top))
                end, side = ("top", "above") if is_top else ("bottom", "below")
                yield (
                    f"Extrapolation spoils the values where people are. {self._who(name, tally)} "
                    f"go {side} {tally.edge:g}, the {end} of the grid of {state!r}, as far as "
                    f"{tally.farthest:g}. The error there also changes choices inside the grid. "
                    f"Extend the {end} of that grid, and see lifestage.accuracy()."
                )
        for (name, state), tally in self._held_back.items():
            if max(tally.shares.values()) > _MANY and state not in seen:
                seen.add(state)
                yield (
                    f"Minus infinity spoils the values where people are. {self._who(name, tally)} "
                    f"are kept from an action whose value is finite, because V is interpolated "
                    f"from a node of {state!r} that has none. {SPREADING}"
                )

    def _inputs(self, people: People) -> StepInputs:
        return self._solved.inputs[people.period][people.name]

    def _who(self, name: str, tally: _Tally) -> str:
        ages = show_ages([self._problem.ages[period] for period in sorted(tally.shares)])
        when = "" if self._problem.horizon else f" at the ages {ages}"
        share = 100 * max(tally.shares.values())
        return f"In regime {name.removesuffix(ARRIVAL)!r}{when}, up to {share:.3g}% of them"

    def _errors(self, people: People, axis: Axis, is_top: bool) -> np.ndarray:
        """Return the relative error of V at points beyond one end of a grid."""
        site, count = site_of(self._solved, people.period, people.name), len(people.mass)
        step, inputs = site.step, site.inputs
        values = widened(self._solved.values[people.period][people.name])
        # The other states go to nodes, so that their interpolation adds no error.
        index = {a.name: _nearest(a, inputs, people.points[a.name]) for a in step.states}
        states = {a.name: a.nodes(inputs)[index[a.name]] for a in step.states}
        states[axis.name] = people.points[axis.name]
        with np.errstate(all="ignore"):
            lower, upper, share = locate(axis, inputs, states[axis.name])
            ends = [values[tuple((index | {axis.name: k}).values())] for k in (lower, upper)]
            read = self._read_with_slopes(site, axis, values, index, states[axis.name])
            read = mix(np, ends[0], ends[1], share) if read is None else read
            gap = np.abs(read - _values(site, states, count)) - 1e-9 * np.abs(read)
            error = np.where(gap <= 0, 0.0, gap / np.abs(read - ends[not is_top]))
        return np.where(np.isfinite(read), np.fmin(error, _WORST_ERROR), 0.0)

    def _read_with_slopes(
        self, site: Site, axis: Axis, values: np.ndarray, index: Points, column: np.ndarray
    ) -> np.ndarray | None:
        """Return V as the endogenous grid method reads it, or None if that method does not."""
        marginals = self._solved.marginals
        if not any(marginal.state == axis.name for marginal in marginals.values()):
            return None
        if (marginal := marginals.get((site.period, site.step.name))) is None:
            # A terminal formula is differentiated, and so is read all but exactly.
            return None if site.step.targets or site.step.actions else np.full(len(column), np.nan)
        from lifestage.solvers.endogenous.cells import cell_table, read_cell

        nodes, is_top = axis.nodes(site.inputs), column > axis.nodes(site.inputs)[0]
        cells = cell_table(values, marginal, nodes, site.step.states.index(axis))
        below = np.where(is_top, axis.size - 2, 0)
        share = (column - nodes[below]) / (nodes[below + 1] - nodes[below])
        others = tuple(at for name, at in index.items() if name != axis.name)
        return read_cell(cells, others, below, share)[0]

    def _note_held_back(self, site: Site, people: People) -> None:
        """Note those for whom half a step of an action leads to a spurious minus infinity."""
        step, count = site.step, len(people.mass)
        if site.engine.solver(step).endogenous is not None:
            return  # It reads V up to the true limit.
        for axis in (axis for axis in step.actions if not axis.is_discrete and axis.size > 1):
            chosen, nodes = people.points[axis.name], site.inputs.get(str(axis.points))
            if nodes is None:
                continue
            at = np.searchsorted(nodes, chosen).clip(1, axis.size - 1)
            for move in np.outer([-0.5, 0.5, -1.0, 1.0], nodes[at] - nodes[at - 1]):
                points = {**people.points, axis.name: (chosen + move).clip(nodes[0], nodes[-1])}
                is_lost = site.evaluate([CONTINUATION], points, count)[CONTINUATION] == -np.inf
                if (rows := np.flatnonzero(is_lost & is_feasible(site, points, count))).size:
                    lured = people._replace(points=take(points, rows), mass=people.mass[rows])
                    self._note_if_finite(site, axis, lured)

    def _note_if_finite(self, site: Site, action: Axis, people: People) -> None:
        is_finite, moved = np.ones(len(people.mass), bool), []
        for target in site.step.targets:
            arrivals, source = _arrivals(site, target, people)
            if source.size:
                ahead = site_of(self._solved, arrivals.period, target.name)
                is_finite[source[~(_values(ahead, arrivals.points, source.size) > -np.inf)]] = False
                laws = target.laws.items()
                moved += [x for x, law in laws if action.name in site.step.upstream([law])]
        if moved and is_finite.any():
            shares = self._held_back[people.name, moved[0]].shares
            shares[people.period] = max(shares[people.period], people.mass[is_finite].sum())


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


def _acting(site: Site, people: People) -> People:
    """Return those with a finite value, each with drawn shocks and the actions that follow."""
    step, count, rng = site.step, len(people.mass), np.random.default_rng(site.period)
    points: dict[str, np.ndarray] = {
        a.name: people.points[a.name].astype(_dtype(a)) for a in step.states
    }
    for integral in step.integrals:
        node = rng.choice(integral.axes[0].size, count, p=site.inputs[integral.weights])
        points |= {axis.name: axis.nodes(site.inputs)[node] for axis in integral.axes}
    choice, noise = site.choose(points, count), None
    if step.taste_scale is not None:
        noise = site.inputs[step.taste_scale] * rng.gumbel(size=choice.values.shape)
    best = best_option(choice, noise)
    rows = np.flatnonzero(np.isfinite(best.values))
    points |= actions_of(step.actions, site.inputs, best)
    return people._replace(points=take(points, rows), mass=people.mass[rows])


def _arrivals(site: Site, target: Target, people: People) -> tuple[People, np.ndarray]:
    """Return each outcome on the way to a target that has mass, and the row that it comes from."""
    count = len(people.mass)
    chance, found = outcomes(site, target, target.laws.values(), people.points, count)
    at = np.nonzero(chance > 0)
    points: Points = {
        axis.name: np.broadcast_to(found[target.laws[axis.name]], chance.shape)[at].astype(
            _dtype(axis)
        )
        for axis in target.states
    }
    period = site.engine.problem.arrival(site.period, target)
    return People(period, target.name, points, chance[at] * people.mass[at[0]]), at[0]


def _dtype(axis: Axis) -> type:
    return np.int64 if axis.is_discrete else float


def _joined(parts: list[People]) -> People:
    points = {x: np.concatenate([part.points[x] for part in parts]) for x in parts[0].points}
    return parts[0]._replace(points=points, mass=np.concatenate([part.mass for part in parts]))


def _nearest(axis: Axis, inputs: Mapping[str, np.ndarray], column: np.ndarray) -> np.ndarray:
    nodes = axis.nodes(inputs)
    return np.searchsorted((nodes[1:] + nodes[:-1]) / 2, column)


def _values(site: Site, states: Points, count: int) -> np.ndarray:
    """Return the right side of the Bellman equation, which is NaN where the model is undefined."""
    return mean_value(site.step, lambda _, *each: site.choose(*each), site.inputs, states, count)
