"""Jacobians by the fake-news algorithm (Auclert, Bardóczy, Rognlie and Straub 2021).

News of a change s dates ahead moves today's statistics by F[0, s], and tomorrow's mass by D[s].
With E[t], the derivative of a statistic t dates ahead in the mass,

    F[t, s] = E[t - 1] · D[s]        J[t, s] = F[t, s] + J[t - 1, s - 1]

With ages, F is a sum over them. Neither news nor expectations reach beyond a lifetime, and both
come from one pass from the last age to the first.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from lifestage.exceptions import NoDerivativeError
from lifestage.forward.distribution import Masses
from lifestage.markets.differences import SteppedPeriod, wide_steps
from lifestage.markets.news import ByStep, Columns, Frame, Period
from lifestage.results.progress import Progress, tracking

# With ages, so many columns go through the native code at a time.
_WIDTH = 16

_Make = Callable[[int, int], Period]


class Responses(NamedTuple):
    """The response of each statistic at each date, to first order.

    Attributes:
        jacobians: With the axes: statistic, parameter, date, date of the change.
        to_start: The response to a change in the mass at date 0.
    """

    jacobians: np.ndarray
    to_start: np.ndarray


def responses(frame: Frame, horizon: int, shift: Masses) -> Responses:
    """Return the Jacobians of a frame's statistics, and their response to a shift of mass."""
    make: _Make = partial(Period, frame)
    if frame.steady.record.is_smooth:
        for phase in ("solve", "decide"):
            frame.solved.engine.prepare(frame.solved.inputs, phase)
    else:
        make = partial(SteppedPeriod, frame, steps=wide_steps(frame))
    n_outputs, n_inputs = frame.n_outputs, len(frame.directions.values)
    # Rows and columns run over the leads, and within each over the statistics or the parameters.
    news = np.zeros((horizon * n_outputs, horizon * n_inputs))
    to_start = np.zeros(horizon * n_outputs)
    with tracking("Differentiating") as progress, np.errstate(all="ignore"):
        if n_outputs and (n_inputs or shift):
            fill = _stationary if frame.steady.is_endless else _by_age
            fill(frame, make, shift, news, to_start, progress)
    if not (np.isfinite(news).all() and np.isfinite(to_start).all()):
        raise NoDerivativeError(
            "A statistic has no finite derivative in this steady state. Check that it is finite "
            "itself, and that no function has an infinite slope where people are."
        )
    jacobians = news.reshape(horizon, n_outputs, horizon, n_inputs).transpose(1, 3, 0, 2).copy()
    for date in range(1, horizon):
        jacobians[..., date, 1:] += jacobians[..., date - 1, :-1]
    return Responses(jacobians, to_start.reshape(horizon, n_outputs).T)


def _stationary(
    frame: Frame, make: _Make, shift: Masses, news: Any, to_start: Any, progress: Progress
) -> None:
    n_outputs, n_inputs = frame.n_outputs, len(frame.directions.values)
    period, horizon = make(0, n_inputs), len(to_start) // n_outputs
    sizes = {name: len(frame.cohorts[0, name].mass) for name in frame.names(0)}
    sent: dict[str, np.ndarray] = {}
    later: Sequence[Any] = [None] * len(frame.solution(1))
    for lead in range(horizon if n_inputs else 0):
        own = slice(lead * n_inputs, (lead + 1) * n_inputs)
        columns = Columns(np.full(n_inputs, lead), np.arange(n_inputs))
        later, arrivals, news[:n_outputs, own] = period.news(later, columns)
        for name, change in arrivals.items():
            if name not in sent:
                sent[name] = np.zeros((news.shape[1], sizes[name]))
            sent[name][own] = change.T
        progress.reach(0.7 * (lead + 1) / horizon)
    expected: ByStep | None = None
    stacks = {name: np.zeros((len(to_start), sizes[name])) for name in sent}
    for lead in range(horizon):
        own = slice(lead * n_outputs, (lead + 1) * n_outputs)
        expected = period.expectations(expected)
        to_start[own] = _response(expected, shift, 0)
        for name in stacks.keys() & expected.keys():
            stacks[name][own] = expected[name].T
        progress.reach(0.7 + 0.3 * (lead + 1) / horizon)
    for name, changes in sent.items():
        news[n_outputs:] += stacks[name][:-n_outputs] @ changes.T


def _by_age(
    frame: Frame, make: _Make, shift: Masses, news: Any, to_start: Any, progress: Progress
) -> None:
    """Fill in the news. A column keeps its place from age to age, by the age that it concerns."""
    n_outputs, n_inputs, ages = frame.n_outputs, len(frame.directions.values), frame.periods
    horizon = len(to_start) // n_outputs
    solutions: dict[int, Sequence[Any]] = {}
    expected: ByStep = {}
    for age in reversed(ages):
        period, nothing = make(age, _WIDTH), [None] * len(frame.solution(age + 1))
        count = min(ages.stop - age, horizon)
        low, high, before, solutions = age * n_inputs, (age + count) * n_inputs, solutions, {}
        sent = {x: np.zeros((len(expected[x]), high - low)) for x in expected}
        for start in range(low - low % _WIDTH, high, _WIDTH) if n_inputs else ():
            concerned, which = np.divmod(start + np.arange(_WIDTH), n_inputs)
            columns = Columns(concerned - age, which)
            solutions[start], arrivals, direct = period.news(before.get(start, nothing), columns)
            first, stop = max(start, low), min(start + _WIDTH, high)
            used, own = slice(first - start, stop - start), slice(first - low, stop - low)
            news[:n_outputs, own] += direct[:, used]
            for name in sent.keys() & arrivals.keys():
                sent[name][:, own] = arrivals[name][:, used]
        for name, changes in sent.items():
            found = expected[name].T @ changes
            news[n_outputs:][: len(found), : high - low] += found
        now, later, expected = period.expectations(), period.expectations(expected), {}
        for name in now.keys() | later.keys():
            size = len(frame.cohorts[age, name].mass)
            expected[name] = table = np.empty((size, count * n_outputs))
            table[:, :n_outputs], table[:, n_outputs:] = now.get(name, 0.0), later.get(name, 0.0)
        to_start[: count * n_outputs] += _response(expected, shift, age)
        expected = {
            name: x[:, : (horizon - 1) * n_outputs] for name, x in expected.items() if horizon > 1
        }
        progress.reach(((ages.stop - age) / len(ages)) ** 2)


def _response(expected: Mapping[str, np.ndarray], shift: Masses, period: int) -> Any:
    return sum(shift[period, name] @ x for name, x in expected.items() if (period, name) in shift)
