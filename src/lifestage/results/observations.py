"""One variable of a panel or a distribution, as weighted values by age and group."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from lifestage.io.entries import valid_periods
from lifestage.kernels.reference import mesh
from lifestage.results.aggregation import REGIME
from lifestage.results.distribution_record import DistributionRecord
from lifestage.results.grids import labels_of
from lifestage.results.panel_record import PanelRecord
from lifestage.results.people_record import PanelPeople
from lifestage.spaces.spelling import check_among


class Sample(NamedTuple):
    """Some values, or positions among the labels, with the share of all people at each."""

    values: np.ndarray
    weights: np.ndarray


class Observations(NamedTuple):
    """What people have of one variable. In a period of several stages, the first one counts.

    Attributes:
        name: The variable, or `REGIME`, for which every stage counts.
        labels: Its categories; empty if it is a number.
        samples: `[group][age]`. The one group is None without `by`, as is a stationary age.
        nodes: The grid on which the values lie, if their mass stands for the cells around it.
    """

    name: str
    labels: list[Any]
    samples: dict[Any, dict[Any, Sample]]
    nodes: np.ndarray | None = None

    def means(self, group: Any) -> np.ndarray:
        """Return a row for each age: the mean, or the share of each label."""
        rows = []
        for values, weights in self.samples[group].values():
            total = np.bincount(values, weights, len(self.labels)) if self.labels else None
            row = np.array([values @ weights]) if total is None else total
            rows.append(row if self.name == REGIME else row / weights.sum())
        return np.array(rows)


def observe(
    source: PanelRecord | DistributionRecord,
    name: str | None,
    regime: Any = None,
    by: Any = None,
    age: Any = None,
) -> Observations:
    """Return `name`, by default the first state, in some regimes and at some ages.

    `by` is `REGIME` or a discrete variable; for a panel, also a Categorical over the subjects.
    """
    is_panel = isinstance(source, PanelRecord)
    grids = source.grids
    listed = list(grids) if isinstance(source, PanelRecord) else source.regimes(None)
    regimes = listed if regime is None else [regime] if isinstance(regime, str) else list(regime)
    for each in regimes:
        check_among(each, listed, f"There is no regime {each!r} here.")
    first = {x: next(iter(grids[x].values())) for x in regimes if grids.get(x)}
    axes = {x: {axis.name: axis for axis in g.states + g.actions} for x, g in first.items()}
    if name is None:
        states = [axis for g in first.values() for axis in g.states]
        name = max(states, key=lambda axis: axis.size).name if states else REGIME
    functions = source.symbols if isinstance(source, PanelRecord) else source.run.targets
    names = {x: [REGIME, "value", *axes[x], *functions.get(x, ())] for x in axes}
    known = dict.fromkeys(x for own in names.values() for x in own)
    check_among(name, known, f"There is no variable {name!r} here.")
    regimes = [x for x in axes if name in names[x]]
    groups = [None] if by is None else regimes if isinstance(by, str) else list(by.categories)
    if isinstance(by, str) and by != REGIME:
        held = {x: first[x].states + first[x].actions * is_panel for x in regimes}
        discrete = [axis for own in held.values() for axis in own if axis.is_discrete]
        known = dict.fromkeys([REGIME, *(axis.name for axis in discrete)])
        check_among(by, known, f"There is no discrete variable {by!r} here.")
        regimes = [x for x in regimes if any(a.name == by and a in discrete for a in held[x])]
        groups = labels_of(*(axis for axis in discrete if axis.name == by))
    own = [axes[x].get(name) for x in regimes]
    labels: list[Any] = regimes if name == REGIME else []
    if name != REGIME and all(axis and axis.is_discrete for axis in own):
        labels = labels_of(*filter(None, own))

    def positions(regime: str, name: str, among: list[Any], codes: Any, count: int) -> np.ndarray:
        if name == REGIME:
            return np.full(count, among.index(regime))
        return np.array([among.index(x) for x in labels_of(axes[regime][name])])[codes.astype(int)]

    parts: dict[Any, dict[Any, list[Sample]]] = {group: {} for group in groups}
    read: Any = _of_panel if is_panel else _of_distribution
    for when, where, values, weights, keys in read(source, name, regimes, by, age):
        count = len(weights)
        values = positions(where, name, labels, values, count) if labels else values.astype(float)
        if isinstance(by, str):
            keys = positions(where, by, groups, keys, count)
        for k, group in enumerate(groups):
            if (rows := np.ones(count, bool) if by is None else keys == k).any():
                parts[group].setdefault(when, []).append(Sample(values[rows], weights[rows]))
    samples = {
        group: {when: Sample(*map(np.concatenate, zip(*x, strict=True))) for when, x in own.items()}
        for group, own in parts.items()
        if own
    }
    if not samples:
        raise ValueError(f"Nobody has {name!r} there. Choose another regime or age.")
    nodes = None
    if not (is_panel or labels) and all(
        axis in first[x].states for x, axis in zip(regimes, own, strict=True)
    ):
        periods = [(axes[x][name], g) for x in regimes for g in grids[x].values()]
        nodes, *others = (axis.nodes(g.inputs) for axis, g in periods)
        nodes = nodes if all(np.array_equal(nodes, x) for x in others) else None
    return Observations(name, labels, samples, nodes)


def _of_panel(
    result: PanelRecord, name: str, regimes: Sequence[str], by: Any, age: Any
) -> Iterable[tuple[Any, ...]]:
    """Yield the age, the regime, the values, their weights and the codes of `by`."""
    periods: Any = range(len(result.ages))
    if age is not None:
        periods = valid_periods(result.ages, periods, age, f"There is no {name!r}")
    people, key = PanelPeople(result), by if isinstance(by, str) and by != REGIME else None
    names = [x for x in (name, key) if x not in (None, REGIME)]
    is_apart = name == REGIME or (isinstance(by, str) and by == REGIME)
    for period in sorted(set(periods)):
        for own in [[x] for x in regimes] if is_apart else [regimes]:
            for part, subjects in people.rows(period, own, names, stay=name == REGIME):
                keys = None if by is None or isinstance(by, str) else by.codes[subjects]
                keys = part.columns[-2] if key else keys
                yield result.ages[period], part.regime, part.columns[0], part.columns[-1], keys


def _of_distribution(
    source: DistributionRecord, name: str, regimes: Sequence[str], by: Any, age: Any
) -> Iterable[tuple[Any, ...]]:
    """Yield as `_of_panel` does."""
    problem = source.problem
    if name != REGIME and by != REGIME and len(regimes) > 1:
        regimes = [x for x in regimes if x in source.counted(name)]
    for period in sorted(set(source.periods(name, range(len(problem.ages)), age))):
        active = [x for x in regimes if x in problem.periods[period]]
        for regime in active if REGIME in (name, by) else source.first(period, active):
            own = source.cohorts.get((period, regime))
            for cohort in source.present(period, regime) if name == REGIME else filter(None, [own]):
                chooser, rows = cohort.chooser, np.flatnonzero(cohort.mass)
                keys = mesh(chooser.axes, chooser.bound.inputs).get(by) if by else None
                every = [(rows, rows, cohort.mass[rows])]
                parts = every if name == REGIME else source.outcomes(name, cohort)
                for rows, values, mass in parts:
                    own_keys = None if keys is None else keys[chooser.index[rows]]
                    yield problem.age(period), regime, values, mass, own_keys
