"""The ages at which a survey sees each subject, applied to a model's panel or distribution.

The model has deaths of its own. So the window of a subject who dies must not end at that death,
which would count mortality twice. It goes on as that of the most similar subject who survived.
Among equals that is Efron's redistribution to the right, which gives the Kaplan-Meier law of the
windows' ends.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from lifestage.forward.distribution import Cohort
from lifestage.problem import Axis
from lifestage.results.distribution import Distribution, distribution_record
from lifestage.results.distribution_record import DistributionRecord


class Copies(NamedTuple):
    """The subjects of a simulated survey. Each follows a simulated path, seen as its owner is."""

    paths: np.ndarray
    owners: np.ndarray


class OwnStarts(NamedTuple):
    """Initial conditions that belong to no observed subject.

    Attributes:
        periods: The period of each.
        groups: A number for each, the same for those who share their lasting traits.
        observed_groups: That number for each subject of the data.
    """

    periods: np.ndarray
    groups: np.ndarray
    observed_groups: np.ndarray


@dataclass(frozen=True)
class Windows:
    """When each subject of the data is seen.

    Attributes:
        entries: The model's period in each subject's first row.
        cohorts: A number that is the same for subjects who enter together, and are alike.
        weights: Each subject's mean survey weight.
        factors: By subject and periods since entry, the row's weight over that mean; NaN if unseen.
        periods: The periods in which anybody is seen.
    """

    entries: np.ndarray
    cohorts: np.ndarray
    weights: np.ndarray
    factors: np.ndarray
    periods: np.ndarray

    @property
    def lasts(self) -> np.ndarray:
        """The periods from each subject's entry to the last row."""
        return self.factors.shape[1] - 1 - np.isnan(self.factors[:, ::-1]).argmin(axis=1)

    def leavers(self) -> np.ndarray:
        """Return which subjects vanish while others of their cohort are still seen."""
        ends = np.zeros(self.cohorts.max() + 1, int)
        np.maximum.at(ends, self.cohorts, lasts := self.lasts)
        return lasts < ends[self.cohorts]

    def expected_deaths(self, hazards: np.ndarray) -> np.ndarray:
        """Return by period how many should die before their cohort's next interview."""
        expected, survival = np.zeros(len(hazards)), 1 - hazards
        for cohort in np.unique(self.cohorts):
            own = np.flatnonzero(self.cohorts == cohort)
            entry, counts = self.entries[own[0]], (~np.isnan(self.factors[own])).sum(axis=0)
            for now, then in pairwise(entry + np.flatnonzero(counts)):
                expected[now] += counts[now - entry] * (1 - survival[now:then].prod())
        return expected

    def presumed_dead(self, expected: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return as many of the leavers as the model expects to die in each period."""
        is_gone, when = self.leavers(), self.entries + self.lasts
        gone = np.bincount(when[is_gone], minlength=len(expected))
        # An excess within sampling error is no sign of attrition.
        shares = np.where(gone <= expected + 3 * expected**0.5, 1.0, expected / gone.clip(min=1))
        return is_gone & (rng.random(len(when)) < shares[when])

    def beyond_death(
        self, is_dead: np.ndarray, states: np.ndarray, rng: np.random.Generator
    ) -> "Windows":
        """Return windows in which the dead go on as the survivors do who are most like them.

        Those are of their cohort if possible, and nearest in `states`, which are standardised.
        """
        from scipy.spatial import KDTree

        factors, lasts = self.factors.copy(), self.lasts
        for last in np.unique(lasts[is_dead])[::-1]:
            dead = np.flatnonzero(is_dead & (lasts == last))
            survivors = np.flatnonzero((lasts > last) | (lasts == last) & ~is_dead)
            factors[dead, last + 1 :] = factors[dead, last, None]
            if survivors.size:
                # Chance breaks the ties.
                points = np.column_stack(
                    [1e3 * self.cohorts + 1e-3 * rng.random(len(lasts)), states]
                )
                donors = survivors[KDTree(points[survivors]).query(points[dead])[1]]
                factors[dead, last + 1 :] += 0 * factors[donors, last + 1 :]  # Its NaN.
        return replace(self, factors=factors)

    def before_death(self, hazards: np.ndarray) -> "Windows":
        """Return windows whose weights make up for those who died before they could enter."""
        survival = np.cumprod(np.append(1.0, 1 - hazards))[self.entries]
        return replace(self, weights=self.weights / np.where(survival > 0, survival, 1.0))

    def copies(self, starts: OwnStarts, rng: np.random.Generator) -> Copies:
        """Give windows to the paths from these starts.

        A path serves as often as it takes to be seen about once at each age, so that short windows
        waste no draws. All serve equally often, which keeps the shares of the starts.
        """
        pools, parts, uses = list(self._pools(starts)), [], 0.0
        for paths, pool in pools:
            rows, periods, _ = self._rows(pool)
            uses += len(paths) * len(np.unique(periods)) * len(pool) / len(rows)
        count = max(1, round(uses / len(starts.periods)))
        for paths, pool in pools:
            pool = rng.permutation(pool)
            pool = pool[np.argsort(self.entries[pool], kind="stable")]
            offsets = (rng.permutation(len(paths))[:, None] + 0.5) / len(paths)
            below = np.cumsum(self.weights[pool])
            drawn = np.searchsorted(below, (np.arange(count) + offsets) / count * below[-1])
            parts.append((paths.repeat(count), pool[drawn.ravel()]))
        paths, owners = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(paths, kind="stable")
        return Copies(paths[order], owners[order])

    def seen(self, copies: Copies, paths: np.ndarray, periods: np.ndarray) -> tuple[Any, Any, Any]:
        """Return the rows of a sorted panel that are seen, whose they are, and their factors."""
        subjects, wanted, factors = self._rows(copies.owners)
        span = max(periods.max(), wanted.max()) + 1
        keys, asked = paths.astype(int) * span + periods, copies.paths[subjects] * span + wanted
        low = np.searchsorted(keys, asked)
        counts = np.searchsorted(keys, asked, "right") - low  # A period may have several stages.
        return ranges(low, counts), subjects.repeat(counts), factors.repeat(counts)

    def coverage(self, starts: OwnStarts | None) -> np.ndarray:
        """Return by start and period the share that is seen. None stands for the own starts."""
        subjects, periods, factors = self._rows(np.arange(len(self.entries)))
        count = len(self.entries if starts is None else starts.periods)
        shares = np.zeros((count, periods.max() + 1))
        if starts is None:
            shares[subjects, periods] = factors
            return shares
        for rows, pool in self._pools(starts):
            subjects, periods, factors = self._rows(pool)
            weights = self.weights[pool] / self.weights[pool].sum()
            shares[rows] = np.bincount(periods, factors * weights[subjects], shares.shape[1])
        return shares

    def _rows(self, owners: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return for each row of some subjects its position among them, its period and factor."""
        positions, durations = np.nonzero(~np.isnan(factors := self.factors[owners]))
        periods = self.entries[owners][positions] + durations
        kept = np.isin(periods, self.periods)
        return positions[kept], periods[kept], factors[positions, durations][kept]

    def _pools(self, starts: OwnStarts) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield a group's starts in one period, and its subjects who enter before the next."""
        is_counted = self.weights > 0
        for group in np.unique(starts.groups):
            is_own, alike = starts.groups == group, is_counted & (starts.observed_groups == group)
            periods, alike = np.unique(starts.periods[is_own]), alike if alike.any() else is_counted
            nearest = (np.searchsorted(periods, self.entries, "right") - 1).clip(min=0)
            for k, period in enumerate(periods):
                own = alike & (nearest == k)
                paths = np.flatnonzero(is_own & (starts.periods == period))
                yield paths, np.flatnonzero(own if own.any() else alike)


class SeenDistribution(DistributionRecord):
    """A distribution by age that has at each age only the mass that the data see then.

    Args:
        move: Gives the distribution for some weights of the starts.
        plan: From `reweightings`.
    """

    def __init__(
        self,
        move: Callable[[np.ndarray], Distribution],
        plan: Sequence[tuple[np.ndarray, Mapping[int, float]]],
    ) -> None:
        self._parts: dict[int, tuple[DistributionRecord, float]] = {}
        cohorts = []
        for weights, scales in plan:
            distribution = move(weights)
            part, self.solution = distribution_record(distribution), distribution.solution
            self._parts |= {period: (part, scale) for period, scale in scales.items()}
            own = (x for x in part.cohorts.values() if x.chooser.period in scales)
            cohorts += [x._replace(mass=x.mass * scales[x.chooser.period]) for x in own]
        super().__init__(cohorts, part.run)

    # A traced distribution has its sums by period, and takes no notice of a cohort's mass.
    def sum(self, name: str, cohorts: Sequence[Cohort]) -> Any:
        """Return the sum of mass times `name` over some cohorts."""
        return sum(scale * part.sum(name, [own]) for part, own, scale in map(self._of, cohorts))

    def columns(self, names: Sequence[str], cohort: Cohort, *, whole: bool) -> list[Any]:
        """Return some variables in each of a cohort's rows, and then the mass."""
        part, own, scale = self._of(cohort)
        *values, mass = part.columns(names, own, whole=whole)
        return [*values, scale * mass]

    def counts(self, axis: Axis, cohort: Cohort) -> Any:
        """Return the mass of a cohort in each category of a discrete variable."""
        part, own, scale = self._of(cohort)
        return scale * part.counts(axis, own)

    def _of(self, cohort: Cohort) -> tuple[DistributionRecord, Cohort, float]:
        part, scale = self._parts[cohort.chooser.period]
        return part, part.cohorts[cohort.chooser.period, cohort.chooser.name], scale


def reweightings(
    starts: np.ndarray, masses: np.ndarray
) -> list[tuple[np.ndarray, dict[int, float]]]:
    """Return few weightings of the starts, each with the periods that it serves and their scales.

    Args:
        starts: The period of each start.
        masses: By start and period, the mass that is seen.
    """
    plan: list[tuple[np.ndarray, dict[int, float]]] = []
    for period in reversed(range(masses.shape[1])):
        # The weights of those who start later make no difference.
        has_begun = starts <= period
        if not (wanted := masses[:, period] * has_begun).any():
            continue
        for weights, scales in plan:
            own = weights * has_begun
            if own.any() and np.allclose(own / own.sum(), wanted / wanted.sum(), 1e-10, 0):
                scales[period] = wanted.sum() / own.sum()
                break
        else:
            plan.append((wanted / wanted.sum(), {period: wanted.sum()}))
    return plan


def ranges(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Return the ranges of these starts and lengths, one after the other."""
    return np.arange(lengths.sum()) + (starts - lengths.cumsum() + lengths).repeat(lengths)
