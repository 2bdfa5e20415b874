"""Solve and move each cohort under the parameters of its own dates.

Under an infinite horizon there is one "life": a period for each date. With ages there is one for
each cohort, a life cycle that begins at date 0 for those who are alive then. A life ends in the
solution of the last steady state, from the date on which the parameters are those for good.
"""

import re
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context
from dataclasses import replace
from math import prod
from typing import Any, NamedTuple

import numpy as np

from lifestage._warnings import collected_warnings, warn
from lifestage.exceptions import InvalidInitialConditionsError, PyLCMError
from lifestage.forward.choosers import SolvedProblem
from lifestage.forward.distribution import Masses, Population
from lifestage.kernels.native.cores import thread_count
from lifestage.markets.start import Start
from lifestage.markets.steady_state import SteadyState
from lifestage.problem import Inputs, grid_shape
from lifestage.results.aggregation import Aggregation
from lifestage.results.distribution_record import DistributionRecord
from lifestage.results.log import Log
from lifestage.results.progress import tracking
from lifestage.solvers.backward import solve_backward
from lifestage.solvers.spans import Choices

# Lives are kept for later statistics if their choices have no more entries than this in all. Each
# takes about 80 bytes, with the values and the mass.
_MOST_KEPT = 2**21
# Smaller lives spend their time in Python, where threads only wait for each other.
_WORTH_THREADS = 2**15


class Life(NamedTuple):
    """One cohort's way through the path.

    Attributes:
        offset: The date of its period 0.
        periods: Those that lie within the path.
        settled: The first period in which its solution is that of the last steady state.
        solved: That solution.
        entering: Those who are there at date 0, or come from outside.
        record: Its distribution.
    """

    offset: int
    periods: range
    settled: int
    solved: SolvedProblem
    entering: Masses
    record: DistributionRecord


class Lives:
    """The population along a path of parameters.

    Args:
        final: The last steady state.
        dated: The inputs at each date, until they are those of `final`.
        start: The population at date 0.
        horizon: The number of dates.

    Attributes:
        warnings: One of each kind that the lives gave.
    """

    def __init__(
        self, final: SteadyState, dated: Sequence[Inputs], start: Start, horizon: int
    ) -> None:
        self._final, self._dated, self._start, self._horizon = final, dated, start, horizon
        self._engine, self._kept = final.unrolled(horizon + 1), dict[int, Life]()
        self.warnings: dict[str, Warning] = {}
        self._youngest = min(final.newborns, default=(0, ""))[0]
        self._offsets = range(1)
        if not final.is_endless:
            oldest = max(period for period, _ in [*start.masses, *final.newborns])
            self._offsets = range(-oldest, horizon - self._youngest)
        steps = (phases.decide for *_, phases in final.problem.active)
        self._entries = sum(prod(grid_shape(x.observed + x.options)) for x in steps)

    def measure(self, statistics: Sequence[Aggregation]) -> list[np.ndarray]:
        """Return each statistic of the cross-section, with a first axis for the dates."""
        found = [np.empty((self._horizon, *each.shape)) for each in statistics]
        digests: list[list[Any]] = [[[] for _ in statistics] for _ in range(self._horizon)]
        done = 0
        for offset, own in self.each(lambda life: [self._digests(life, x) for x in statistics]):
            for k, by_date in enumerate(own):
                for date, digest in by_date.items():
                    digests[date][k].append(digest)
            # No later cohort is there at these dates, so their rows can go.
            complete = self._horizon if offset == self._offsets[-1] else offset + self._youngest + 1
            for date in range(done, done := max(done, complete)):
                for array, each, parts in zip(found, statistics, digests[date], strict=True):
                    array[date] = each.finish(parts)
                digests[date] = []
        return found

    def each(self, task: Callable[[Life], Any]) -> Iterator[tuple[int, Any]]:
        """Yield the offset of each life and the result of a task on it, from the oldest on."""

        def run(offset: int) -> tuple[int, Any]:
            return offset, task(self._kept.get(offset) or self._live(offset))

        is_native = self._engine.backend_name == "native"
        count = thread_count() if is_native and self._entries > _WORTH_THREADS else 1
        with tracking("Following the cohorts") as progress:
            for k, result in enumerate(_in_order(run, self._offsets, count)):
                progress.reach((k + 1) / len(self._offsets))
                yield result

    def newborns(self, date: int) -> Masses:
        """Return where a mass of 1 is born at a date, under an infinite horizon."""
        born = self._final.newborns_at(self._at(date))
        return {(date, name): mass for (_, name), mass in born.items()}

    def _at(self, date: int) -> Inputs:
        return self._dated[date] if 0 <= date < len(self._dated) else self._final.solved.inputs

    def _live(self, offset: int) -> Life:
        try:
            with collected_warnings() as warnings:
                life = self._solved_and_moved(offset)
        except PyLCMError as error:
            cohort = f"This is the cohort born at date {offset + self._youngest} of the path."
            error.add_note("On a path, the age is the date." if self._final.is_endless else cohort)
            raise
        for warning in warnings:
            self.warnings.setdefault(re.sub(r"[\d.]+", "", str(warning)), warning)
        if self._final.is_endless or self._entries * self._horizon <= _MOST_KEPT:
            self._kept[offset] = life
        return life

    def _solved_and_moved(self, offset: int) -> Life:
        final, engine, on_fault = self._final, self._engine, Log(None).on_fault
        count, first = len(engine.problem.periods), max(-offset, self._youngest)
        inputs = [self._at(offset + t)[final.own(t)] for t in range(count)]
        settled = int(np.clip(len(self._dated) - offset, first, count))
        solution, choices = final.solution(range(settled, count)), Choices()
        for t in range(settled, count):
            own = ((name, final.choices.get((final.own(t), name))) for name in inputs[t])
            choices |= {(t, name): choice for name, choice in own if choice}
        if first < settled:
            options: dict[str, Any] = {"choices": choices, "later": solution, "first": first}
            solution = solve_backward(engine, inputs, on_fault=on_fault, **options)  # type: ignore[assignment]
        solved = SolvedProblem(engine, inputs, *solution)
        periods = range(first, min(count, self._horizon - offset))
        entering = {} if final.is_endless else final.newborns_at(inputs)
        if offset + first == 0 and (first > self._youngest or self._start.has_newborns):
            entering = {place: x for place, x in entering.items() if place[0] > first}
            entering |= {place: x for place, x in self._start.masses.items() if place[0] == first}
        entering = {place: mass for place, mass in entering.items() if place[0] in periods}
        born = self.newborns if final.is_endless and final.newborns else None
        population = Population(solved, on_fault, warn, choices)
        cohorts = population.by_period(entering, periods.stop, born) if entering else []
        if not born and (dead := [x.name for x, _ in cohorts if x.name in final.terminal]):
            raise InvalidInitialConditionsError(
                f"Lives end in regime {dead[0]!r} along the path, so it needs newborns. Give "
                "initial_conditions: they take the place of those who die."
            )
        run = replace(final.record.run, engine=engine, inputs=inputs)
        return Life(offset, periods, settled, solved, entering, DistributionRecord(cohorts, run))

    def _digests(self, life: Life, statistic: Aggregation) -> dict[int, Any]:
        own, record, counted = self._final.own, life.record, set(statistic.periods)
        periods = [period for period in life.periods if own(period) in counted]
        if name := statistic.summed_name:
            places = ((period, regime) for period in periods for regime in statistic.regimes)
            record.prepare_sums(name, [*filter(None, map(record.cohorts.get, places))])
        sizes = self._start.sizes
        return {life.offset + t: statistic.digest(record, t, sizes[own(t)]) for t in periods}


def _in_order(func: Callable[[int], Any], items: range, n_threads: int) -> Iterator[Any]:
    """Yield the result for each item. Few are computed ahead, so that memory stays small."""
    if n_threads == 1 or len(items) == 1:
        yield from map(func, items)
        return
    waiting: deque[Future[Any]] = deque()
    with ThreadPoolExecutor(n_threads, "lifestage") as pool:
        try:
            for item in items:
                waiting.append(pool.submit(copy_context().run, func, item))
                if len(waiting) > 2 * n_threads:
                    yield waiting.popleft().result()
            while waiting:
                yield waiting.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)
