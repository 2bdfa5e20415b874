"""Answer a statistic from the rows of a population: by age, or with the ages pooled."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from itertools import pairwise
from math import prod
from typing import Any

import jax
import numpy as np

from lifestage._lazy import xr
from lifestage.forward.routes import CHANCE
from lifestage.kernels.planned import padded
from lifestage.problem import Axis
from lifestage.results.grids import Grids, age_array, labels_of
from lifestage.results.neighbours import cell_widths, slopes
from lifestage.results.people_record import Part, PeopleRecord
from lifestage.results.statistics import Statistic, Variable, label_of, names_in
from lifestage.solvers.rows import VALUE
from lifestage.spaces.arguments import is_traced, namespace
from lifestage.spaces.spelling import check_among

REGIME, AGE = "regime", "age"


def by_age(people: PeopleRecord, statistic: Statistic) -> Any:
    """Return a statistic at each age, or of a stationary population."""
    each = Aggregation(people, statistic, pools=False)
    cells = [each.finish([each.digest(people, period)]) for period in each.periods]
    has_ages = not people.is_stationary and (statistic.age is None or np.ndim(statistic.age))
    ages = {AGE: age_array(people.ages)[list(each.periods)]} if has_ages else {}
    return each.labelled(namespace(cells).array(cells, dtype=float), ages)


def pooled(people: PeopleRecord, statistic: Statistic, growth: float) -> Any:
    """Return a statistic of all ages together, each cohort `1 + growth` times the one before."""
    each = Aggregation(people, statistic, pools=True)
    return each.labelled(each.of_all(people, cohort_sizes(people, growth)))


def cohort_sizes(people: PeopleRecord, growth: Any) -> Any:
    """Return the size of the cohort that is in each period, if that in the first is 1."""
    return (1.0 + growth) ** -np.arange(float(len(people.ages)))


class Grouping:
    """Numbers the groups that `by` makes of the rows of some regimes.

    Args:
        people: Has the variables.
        keys: `REGIME`, `AGE`, or variables that lie on nodes.
        regimes: Those that count. They have all the variables.
        periods: Likewise.

    Attributes:
        coords: The labels of each key.
        shape: Their numbers.
    """

    def __init__(
        self,
        people: PeopleRecord,
        keys: Sequence[str],
        regimes: Sequence[str],
        periods: Sequence[int],
    ) -> None:
        self._regimes, self._periods = list(regimes), list(periods)
        self._is_on_grid, self.coords = people.is_on_grid, {}
        active = (people.grids.get(regime, {}) for regime in regimes)
        grids = [own[period] for own in active for period in periods if period in own]
        for key in keys:
            if key in (REGIME, AGE):
                ages = age_array(people.ages)[self._periods]
                self.coords[key] = ages if key == AGE else np.array(regimes)
            else:
                self.coords[key] = _labels(key, grids)
        self.shape = tuple(map(len, self.coords.values()))

    def of(self, period: int, regime: str, grids: Grids, columns: Mapping[str, Any]) -> Any:
        """Return the row-major number of each row's group, given the columns of the keys."""
        number: Any = 0
        for key, labels in self.coords.items():
            if key in (REGIME, AGE):
                code = self._periods.index(period) if key == AGE else self._regimes.index(regime)
            else:
                code = self._codes(axis_of(key, grids), grids, columns[key])
            number = number * len(labels) + code
        return number

    def positions(self, axis: Axis) -> np.ndarray:
        """Return the position among the labels of each code of a discrete key."""
        return np.array([*map(self.coords[axis.name].tolist().index, labels_of(axis))])

    def _codes(self, axis: Axis, grids: Grids, column: Any) -> Any:
        if axis.is_discrete:
            return namespace(column).asarray(self.positions(axis))[column.astype(int)]
        nodes = _distinct(axis.nodes(grids.inputs))
        xp = namespace(nodes, column)
        codes = xp.clip(xp.searchsorted(nodes, column), 0, len(nodes) - 1)
        if not self._is_on_grid and (nodes[codes] != column).any():
            raise ValueError(
                f"by={axis.name!r} needs values on its nodes, but subjects lie between them. For a "
                "process, simulate with draws='nodes'. Otherwise group to_dataframe() with pandas."
            )
        return codes


class Aggregation:
    """A statistic, checked against a population and ready for any that has the same variables.

    Args:
        people: That population.
        statistic: The question.
        pools: Whether the answer takes all its periods together.

    Attributes:
        regimes: Those that it covers.
        periods: Likewise.
        names: The columns that it reads.
        shape: That of the answer.
    """

    def __init__(self, people: PeopleRecord, statistic: Statistic, *, pools: bool) -> None:
        self.statistic, self._people, self._pools = statistic, people, pools
        keys = keys_of(statistic.by, people)
        keys = [key for key in keys if key != AGE or pools]
        read = [x for variable in statistic.variables for x in _columns_of(variable, people)]
        regimes = people.regimes(statistic.regime)
        for name in [*read, *filter(None, [statistic.categories])]:
            regimes = people.having(name, regimes)
        if statistic.categories:
            _check_categories(people, statistic.categories, regimes, keys)
            keys.append(statistic.categories)
        for key in (key for key in keys if key not in (REGIME, AGE)):
            regimes = regimes_with_key(people, key, regimes)
            read.append(key)
        if statistic.along is not None:
            regimes = _regimes_with_slope(people, statistic.along, regimes)
            read += [CHANCE, VALUE]
        is_told = statistic.regime is not None or REGIME in keys
        self.regimes = regimes if is_told else people.living(regimes)
        active = sorted({t for x in self.regimes for t in people.grids.get(x, ())})
        if not (read or pools):
            active = list(range(len(people.ages)))
        self.periods = list(people.periods(statistic.label, active, statistic.age))
        self.periods = sorted(set(self.periods)) if pools else self.periods
        self.names = tuple(dict.fromkeys(read))
        self._groups = Grouping(people, keys, self.regimes, self.periods)
        self._coords = {**self._groups.coords, **statistic.extra}
        self.shape = tuple(map(len, self._coords.values()))
        self._sets = [[x] for x in self.regimes] if REGIME in keys else [self.regimes]
        self._keys = [key for key in keys if key not in (REGIME, AGE)]

    @property
    def summed_name(self) -> str | None:
        """The one name whose plain total is all that the answer needs, if there is such a one."""
        [variable, *_], statistic = [*self.statistic.variables, None], self.statistic
        is_plain = statistic.is_sum and not (self._keys or statistic.along)
        return variable if is_plain and isinstance(variable, str) else None

    def parts(self, people: PeopleRecord, period: int, *, whole: bool = False) -> list[Part]:
        """Return the rows that count in a period."""
        whole = whole or self.statistic.interpolates or self.statistic.along is not None
        return [x for own in self._sets for x in people.parts(period, own, self.names, whole=whole)]

    def of_all(self, people: PeopleRecord, sizes: Any) -> Any:
        """Return the answer for all periods together, given the size of the cohort in each."""
        return self.finish([self.digest(people, period, sizes[period]) for period in self.periods])

    def digest(self, people: PeopleRecord, period: int, size: Any = 1.0) -> Any:
        """Return what `finish` needs of those in a period, whose cohort has a size."""
        if self.statistic.is_sum and (sums := self._plain_sums(people, period)) is not None:
            return size * sums
        parts = self.parts(people, period)
        return self.digest_of(parts, self.columns(parts, [size] * len(parts)))

    def columns(self, parts: Sequence[Part], sizes: Sequence[Any]) -> list[Any]:
        """Return the columns of some parts end to end, given the size of each one's cohort."""
        rows = [[*x.columns[:-1], n * x.columns[-1]] for x, n in zip(parts, sizes, strict=True)]
        return _joined(rows, len(self.names) + 1)

    def digest_of(self, parts: Sequence[Part], columns: Sequence[Any]) -> Any:
        """Return the sums of each group, or else each row's group, weight and values."""
        statistic, (*read, weights) = self.statistic, columns
        named, ends = dict(zip(self.names, read, strict=True)), np.cumsum([0, *map(_size, parts)])
        pieces = list(zip(parts, (slice(*pair) for pair in pairwise(ends)), strict=True))
        values = [self._values(variable, parts, named) for variable in statistic.variables]
        if statistic.along is not None:
            given = values[0], named[CHANCE], named[VALUE]
            each = [[slopes(x.grids, statistic.along, *(y[at] for y in given))] for x, at in pieces]
            values = _joined(each, 1)
        if statistic.interpolates and any(axes := [self._people.cell_axes(x) for x in parts]):
            pairs = zip(pieces, axes, strict=True)
            values += _joined([[cell_widths(x.grids, y, values[0][at])] for (x, at), y in pairs], 1)
        groups = self._groups_of(parts)
        if not is_traced((groups, weights, values)):
            has_mass = weights != 0
            groups, weights, *values = (x[has_mass] for x in (groups, weights, *values))
        else:  # Where nobody is, the model may be undefined.
            xp = jax.numpy
            values = [xp.where((weights == 0) & ~xp.isfinite(x), 0.0, x) for x in values]
        if not statistic.is_sum:
            return groups, weights, *values
        terms, count = [weights, weights * values[0] if values else weights], self._n_groups
        if is_traced((groups, terms)):
            return jax.numpy.stack([jax.ops.segment_sum(x, groups, count) for x in terms])
        return np.array([np.bincount(groups, x, count) for x in terms], float)

    def finish(self, digests: Sequence[Any]) -> Any:
        """Return the answer for the people of some digests, as a plain array."""
        statistic, shape = self.statistic, self._groups.shape
        if statistic.is_sum:
            sums = sum(digests, np.zeros((2, self._n_groups)))
            return statistic.formula(*sums.reshape(2, *shape))
        count = max(map(len, digests), default=2 + len(statistic.variables))
        # Some periods may have no widths.
        rows = [[*x, *[np.zeros(len(x[1]))] * (count - len(x))] for x in digests]
        groups, weights, *values = _joined(rows, count)
        xp, cells = namespace(groups, weights, values), []
        for number in range(self._n_groups):
            is_own = groups == number
            own = [
                xp.where(is_own, x, 0.0) if xp is not np else x[is_own] for x in (weights, *values)
            ]
            with np.errstate(invalid="ignore"):  # An infinite value has no variance.
                # One row without weight stands in for nobody.
                cells.append(statistic.formula(*(own if len(own[0]) else np.zeros((len(own), 1)))))
        return xp.array(cells, dtype=float).reshape(self.shape)

    def gradient(self, parts: Sequence[Part], columns: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Return for each of the `columns` the derivative of each entry of the answer, in a row."""
        statistic, variable = self.statistic, [*self.statistic.variables, None][0]
        if not statistic.is_sum or statistic.along or callable(variable):
            found = jax.jacrev(lambda x: self.finish([self.digest_of(parts, x)]).ravel())(columns)
            return [*map(np.asarray, found)]
        # JAX would take far longer over the rows than the chain rule does by hand.
        sums = self.digest_of(parts, columns).reshape(2, *self._groups.shape)
        groups, shape = self._groups_of(parts), (-1, self._n_groups)
        slopes = _slopes_of(statistic.formula)(*sums)
        in_mass, in_total = (np.reshape(np.asarray(x), shape).take(groups, axis=1) for x in slopes)
        found = [np.zeros(in_mass.shape) for _ in self.names]
        if variable is not None:
            values = columns[k := self.names.index(variable)]
            found[k] = in_total * columns[-1]
            in_mass += in_total * np.where((columns[-1] == 0) & ~np.isfinite(values), 0.0, values)
        return [*found, in_mass]

    def labelled(self, answers: Any, first: Mapping[str, Any] | None = None) -> Any:
        """Return answers with their labels, unless they are traced. `first` labels their stack."""
        coords = {**(first or {}), **self._coords}
        table = answers.reshape([len(labels) for labels in coords.values()])
        if not (coords and isinstance(table, np.ndarray)):
            return table[()]
        label = self.statistic.label
        return xr.DataArray(table, coords, list(coords), name=None if label in coords else label)

    @property
    def _n_groups(self) -> int:
        return prod(self._groups.shape)

    def _plain_sums(self, people: PeopleRecord, period: int) -> Any:
        """Return the mass and the total of each group, if the record has them without any rows."""
        statistic, keys, name = self.statistic, self._keys, self.summed_name
        if (statistic.variables and name is None) or len(keys) > 1:
            return None
        sums: Any = np.zeros((2, self._n_groups))
        for regimes in self._sets:
            found: Any
            if self.names or self._pools:
                found = people.sums(period, regimes, name, keys[0] if keys else None)
            else:
                found = [(None, people.mass(period, regimes), 0.0)]
            if found is None:
                return None
            if not self._groups.shape:
                return sum((namespace(*x).array(x)[:, None] for _, *x in found), sums)
            for axis, mass, total in found:
                codes = {axis.name: np.arange(axis.size)} if axis else {}
                grids = Grids((axis,) if axis else (), (), {})
                at = self._groups.of(self._own(period), regimes[0], grids, codes)
                if is_traced((sums, mass, total)):
                    sums = jax.numpy.asarray(sums).at[0, at].add(mass).at[1, at].add(total)
                else:
                    sums[0, at] += mass
                    sums[1, at] += total
        return sums

    def _own(self, period: int) -> int:
        """Return the model's period for one of a path, which repeats a stationary period."""
        return 0 if self._people.is_stationary else period

    def _groups_of(self, parts: Sequence[Part]) -> Any:
        if self._n_groups == 1 and not self._keys:
            return np.zeros(sum(map(_size, parts)), int)
        rows = []
        for part in parts:
            columns = dict(zip(self.names, part.columns, strict=False))
            number = self._groups.of(self._own(part.period), part.regime, part.grids, columns)
            rows.append([namespace(number).broadcast_to(number, (_size(part),))])
        return _joined(rows, 1)[0].astype(int)

    def _values(self, variable: Variable, parts: Sequence[Part], named: Mapping[str, Any]) -> Any:
        if not callable(variable):
            return named[variable]
        if not (count := sum(map(_size, parts))):
            return np.zeros(0)
        given = {}
        for name in names_in(variable):
            if name not in named:
                ages = [self._people.ages[part.period] for part in parts]
                given[name] = np.repeat(ages, list(map(_size, parts)))
                continue
            axes = [_axes(part.grids).get(name) for part in parts]
            is_code = all(axis and axis.is_discrete for axis in axes)
            given[name] = named[name].astype(int) if is_code else named[name]
        return _entrywise(variable, given, count)


def keys_of(by: Any, people: PeopleRecord) -> list[str]:
    """Return the names in an argument `by`."""
    keys = [] if by is None else list(by) if isinstance(by, list | tuple) else [by]
    if not all(isinstance(key, str) for key in keys) or len(set(keys)) < len(keys):
        raise ValueError(f"`by` takes a name, or a list of different names, not {by!r:.60}.")
    if AGE in keys and people.is_stationary:
        raise ValueError("by='age' is unknown: a stationary distribution has no ages.")
    return keys


def regimes_with_key(people: PeopleRecord, key: str, regimes: Sequence[str]) -> list[str]:
    """Return those of some regimes in which `key` makes groups, and raise if there is none."""
    known: dict[str, list[str]] = {REGIME: []}
    for regime in regimes:
        for grids in list(people.grids.get(regime, {}).values())[:1]:
            discrete = (axis for axis in grids.actions if axis.is_discrete)
            for axis in (*grids.states, *grids.integrated, *discrete):
                known.setdefault(axis.name, []).append(regime)
    fault = f"by={key!r} is no state, process or discrete action of {list(regimes)}."
    check_among(key, known, fault)
    return list(dict.fromkeys(known[key]))


def axis_of(name: str, grids: Grids) -> Axis:
    """Return the axis of a variable."""
    return _axes(grids)[name]


def _axes(grids: Grids) -> dict[str, Axis]:
    return {axis.name: axis for axis in (*grids.states, *grids.integrated, *grids.actions)}


def _columns_of(variable: Variable, people: PeopleRecord) -> list[str]:
    """Return the names that a variable reads from the rows, which do not hold the age."""
    names = names_in(variable)
    if not callable(variable):
        return names
    if not names:
        raise ValueError(
            f"{label_of(variable)!r} takes no arguments. Let it take states, actions or functions "
            "by name, as in `lambda wealth: wealth == 0`."
        )
    is_variable = people.is_stationary or any(AGE in people.names(x) for x in people.listed())
    return [name for name in names if name != AGE or is_variable]


def _check_categories(
    people: PeopleRecord, name: str, regimes: Sequence[str], keys: Sequence[str]
) -> None:
    for regime in regimes:
        for grids in list(people.grids.get(regime, {}).values())[:1]:
            if not ((axis := _axes(grids).get(name)) and axis.is_discrete):
                raise ValueError(
                    f"{name!r} is no discrete state or action of regime {regime!r}. Use mean() or "
                    "quantile()."
                )
    if name in keys:
        raise ValueError(f"The shares of {name!r} are by its labels already. Leave it out of `by`.")


def _regimes_with_slope(people: PeopleRecord, state: str, regimes: Sequence[str]) -> list[str]:
    if not people.is_on_grid:
        raise ValueError(
            "A panel shows each subject at one state only, so it has no slope. Take it from "
            "model.distribution(), with the same initial conditions."
        )
    known: dict[str, list[str]] = {}
    for regime in regimes:
        for grids in list(people.grids.get(regime, {}).values())[:1]:
            for axis in (x for x in grids.states if not x.is_discrete and x.size > 1):
                known.setdefault(axis.name, []).append(regime)
    check_among(state, known, f"{state!r} is no continuous state with a grid in {list(regimes)}.")
    return known[state]


def _labels(key: str, grids: Sequence[Grids]) -> np.ndarray:
    """Return the categories of a key or its nodes; the ranks of those, if they are not fixed."""
    axes = [axis_of(key, each) for each in grids]
    if all(axis.is_discrete for axis in axes):
        return np.array(labels_of(*axes))
    if any(axis.is_discrete for axis in axes):
        raise ValueError(f"by={key!r} is discrete in only some regimes. Name those in `regime`.")
    nodes = [_distinct(axis.nodes(x.inputs)) for axis, x in zip(axes, grids, strict=True)]
    is_fixed = not is_traced(nodes) and all(np.array_equal(nodes[0], x) for x in nodes)
    return nodes[0] if is_fixed else np.arange(max(map(len, nodes)))


@cache
def _slopes_of(formula: Callable[..., Any]) -> Callable[..., Any]:
    return jax.jit(jax.jacrev(formula, (0, 1)))


def _distinct(nodes: Any) -> Any:
    return jax.numpy.sort(nodes) if is_traced(nodes) else np.unique(nodes)


def _size(part: Part) -> int:
    return len(part.columns[-1])


def _joined(rows: Sequence[Sequence[Any]], count: int) -> list[Any]:
    """Return `count` columns, each from its pieces in the rows."""
    if len(rows) < 2:
        return list(rows[0]) if rows else list(np.zeros((count, 0)))
    return [namespace(pieces).concatenate(pieces) for pieces in zip(*rows, strict=True)]


def _entrywise(func: Callable[..., Any], columns: Mapping[str, Any], count: int) -> Any:
    """Return a user's function of some columns."""
    size = count
    if not is_traced(dict(columns)):  # JAX compiles each operation for each length.
        size = 1 << max(count, 255).bit_length()
        columns = {name: padded(column, size) for name, column in columns.items()}
    with np.errstate(all="ignore"):  # It also meets the states at which nobody is.
        found = func(**columns)
    if np.shape(found) != (size,):
        raise ValueError(
            f"{label_of(func)!r} must work entry by entry: it gets a column for each of "
            f"{list(columns)}, and must give one number for each row."
        )
    return namespace(found).asarray(found, float)[:count]
