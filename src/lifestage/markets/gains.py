"""Who gains from a path, in units of consumption in the steady state that it leaves."""

from collections.abc import Sequence
from functools import cache, cached_property
from math import prod
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from lifestage._lazy import xr
from lifestage._warnings import warn
from lifestage.exceptions import InvalidParamsError
from lifestage.kernels.reference import mesh
from lifestage.markets.lives import Life, Lives
from lifestage.markets.steady_state import SteadyState
from lifestage.problem import ARRIVAL, Values
from lifestage.results.aggregation import AGE, REGIME, Grouping, keys_of
from lifestage.results.starting import is_alive
from lifestage.results.welfare import GridWelfare, consumption_names, equivalents
from lifestage.spaces.spelling import check_among

COHORT, STATE = "cohort", "state"


class _Entrants(NamedTuple):
    """People at the moment when they learn of the path: date 0, or their birth.

    Attributes:
        cohort: The date of that birth. Under an infinite horizon it is 0 for all who live then.
        date: That moment.
        place: Their period in the model, and their Step.
        mass: Theirs at each state.
        before: The mass that they would have had in the first steady state.
        values: The value of the path at each state.
    """

    cohort: int
    date: int
    place: tuple[int, str]
    mass: np.ndarray
    before: np.ndarray
    values: np.ndarray


class Gains:
    """Compares the lives along a path with those of the same people in the first steady state."""

    def __init__(self, first: SteadyState, final: SteadyState, lives: Lives, growth: float) -> None:
        self._first, self._final, self._lives, self._growth = first, final, lives, growth
        self._is_phased = first.record.run.is_phased

    def table(self, by: Any, regime: Any, consumption: Any) -> Any:
        """Answer `TransitionPath.welfare`."""
        record, keys = self._first.record, keys_of(by, self._first.record)
        variables = sorted(set().union(*map(record.names, record.listed())))
        if not (names := consumption_names(consumption, variables)):
            raise InvalidParamsError(
                "Nothing is called consumption. Say what is, as in consumption='spending'."
            )
        welfare = GridWelfare(record.run, self._first.solved, names)
        welfare.check_consumption(names, variables)
        entrants, keys, is_by_state = self._counted(keys, record.regimes(regime))
        groups, coords = self._groups(entrants, keys)
        places = list(dict.fromkeys(x.place for x in entrants))
        on_grid = cache(welfare.on_grid)

        def flat(values: Values) -> np.ndarray:
            return np.concatenate([np.ravel(values[t][name]) for t, name in places])

        own = flat(
            self._experienced(welfare, on_grid(0.0), places)
            if self._is_phased
            else self._first.solved.values
        )
        sizes = {x.place: len(x.mass) for x in entrants}
        starts = dict(zip(places, np.cumsum([0, *sizes.values()]), strict=False))
        columns = np.concatenate([starts[x.place] + np.arange(len(x.mass)) for x in entrants])
        shape = prod(map(len, coords.values())), len(own)

        def means(masses: Sequence[np.ndarray], columns: np.ndarray, count: int) -> Any:
            """Return the matrix that takes each group's mean."""
            scaled = (
                m * (1 + self._growth) ** x.cohort for m, x in zip(masses, entrants, strict=True)
            )
            weights = np.ones(len(groups)) if is_by_state else np.concatenate([*scaled])
            rows, kept = groups[weights > 0], weights > 0
            shares = weights[kept] / np.bincount(rows, weights[kept])[rows]
            return sparse.csr_array((shares, (rows, columns[kept])), (shape[0], count))

        before = means([x.before for x in entrants], columns, shape[1])
        after = means([x.mass for x in entrants], np.arange(len(groups)), len(groups))
        has_people = np.diff(after.indptr) > 0
        targets = np.where(has_people, after @ np.concatenate([x.values for x in entrants]), np.nan)
        found = equivalents(cache(lambda s: before @ flat(on_grid(s))), before @ own, targets)
        if lacking := np.count_nonzero(np.isnan(found) & has_people & np.isfinite(before @ own)):
            warn(
                f"{lacking} of the {has_people.sum()} groups have no consumption equivalent. Their "
                "value is not finite, or no change in consumption alone is worth as much."
            )
        found = found.reshape([len(labels) for labels in coords.values()])
        return (
            xr.DataArray(found, coords, list(coords), "consumption_equivalent")
            if coords
            else found[()]
        )

    def _counted(
        self, keys: list[str], regimes: Sequence[str]
    ) -> tuple[list[_Entrants], list[str], bool]:
        """Return those who have all the keys; the keys, with the states for `STATE`; and if so."""
        entrants = [x for x in self._entrants if x.place[1].removesuffix(ARRIVAL) in regimes]
        entrants = [x for x in entrants if COHORT in keys or x.date == 0]
        if not entrants:
            raise ValueError(f"Nobody is in {list(regimes)} when people learn of the path.")
        grids = self._first.record.grids
        states = {
            x: [axis.name for axis in grids[x][t].states] for t, x in (y.place for y in entrants)
        }
        known = dict.fromkeys(
            [COHORT, STATE, REGIME, AGE, *(x for y in states.values() for x in y)]
        )
        for key in keys:
            check_among(key, known, f"by={key!r} is no state that people have at the start.")
        if keys == [STATE] and not any(STATE in own for own in states.values()):
            if len(states) > 1:
                listed = [name.removesuffix(ARRIVAL) for name in states]
                raise ValueError(f"by='state' is for one regime. Name one of {listed} as `regime`.")
            return (
                entrants,
                [*[AGE] * (not self._first.is_endless), *next(iter(states.values()))],
                True,
            )
        needed = set(keys) - {COHORT, REGIME, AGE}
        if not (entrants := [x for x in entrants if needed <= set(states[x.place[1]])]):
            raise ValueError(
                f"Nobody has all of {sorted(needed)}. Give by='state' alone, or fewer."
            )
        return entrants, keys, False

    def _groups(
        self, entrants: Sequence[_Entrants], keys: list[str]
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Return the number of the group at each state of each of the entrants, and the labels."""
        record, others = self._first.record, [key for key in keys if key != COHORT]
        periods, names = zip(*(x.place for x in entrants), strict=True)
        grouping = Grouping(record, others, list(dict.fromkeys(names)), sorted(set(periods)))
        cohorts = np.unique([x.cohort for x in entrants])
        coords: dict[str, Any] = {
            key: cohorts if key == COHORT else grouping.coords[key] for key in keys
        }
        if REGIME in coords:
            coords[REGIME] = [name.removesuffix(ARRIVAL) for name in coords[REGIME].tolist()]
        numbers, shape = [], [len(labels) for labels in coords.values()]
        for x in entrants:
            grids = record.grids[x.place[1]][x.place[0]]
            number = grouping.of(*x.place, grids, mesh(grids.states, grids.inputs))
            codes = dict(
                zip(others, np.unravel_index(number, grouping.shape) if others else (), strict=True)
            )
            codes[COHORT] = cohorts.searchsorted(x.cohort)
            number = np.ravel_multi_index([codes[key] for key in keys], shape) if keys else 0
            numbers.append(np.broadcast_to(number, len(x.mass)))
        return np.concatenate(numbers), coords

    @cached_property
    def _entrants(self) -> list[_Entrants]:
        final = self._final
        later = GridWelfare(final.record.run, final.solved).on_grid(0.0) if self._is_phased else {}
        return [x for _, own in self._lives.each(lambda life: self._of(life, later)) for x in own]

    def _of(self, life: Life, final: Values) -> list[_Entrants]:
        first, entering, values = self._first, dict(life.entering), life.solved.values
        for date in life.periods[1:] if first.is_endless else ():
            entering |= self._lives.newborns(date)
        if self._is_phased:
            welfare = GridWelfare(life.record.run, life.solved, periods=life.periods)
            later = {t: final[first.own(t)] for t in values if t >= life.settled}
            values = self._experienced(
                welfare, welfare.on_grid(0.0, later, life.periods[0]), entering
            )
        youngest, found = min(first.newborns, default=(0, ""))[0], []
        for (period, name), mass in entering.items():
            place, date = (first.own(period), name), life.offset + period
            if is_alive(first.record, *place):
                cohort = date if first.is_endless else life.offset + youngest
                before = first.newborns[place] if date else mass
                found.append(
                    _Entrants(cohort, date, place, mass, before, values[period][name].flatten())
                )
        return found

    def _experienced(self, welfare: GridWelfare, values: Values, places: Any) -> Values:
        """Return what people get in some places, where `Phased` sets that apart from their plan."""
        found: dict[int, dict[str, np.ndarray]] = {}
        for period, name in places:
            found.setdefault(period, {})[name] = welfare.unfloored(period, name, values)
        return found
