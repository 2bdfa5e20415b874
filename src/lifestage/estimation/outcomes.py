"""What a model gives for its moments: a panel or a distribution, seen as the data are."""

from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lifestage.estimation.histories import SUBJECT
from lifestage.estimation.samples import Sample
from lifestage.estimation.trials import level_of_trial
from lifestage.estimation.windows import Copies, OwnStarts, SeenDistribution, Windows, reweightings
from lifestage.exceptions import InvalidParamsError
from lifestage.forward.starts import N_DRAWN, drawn_subjects, starts_table
from lifestage.problem import Problem
from lifestage.results.distribution import Distribution, distribution_record
from lifestage.results.front_end import problem_of
from lifestage.spaces.arguments import is_traced

# How many simulated subjects start as each observed one.
_REPLICAS = 5
# Fewer deaths than this are not worth a warning.
_MANY_DEATHS = 20


class MomentOptions(NamedTuple):
    """The arguments of `estimate` that apply only to moments. Each is None by default."""

    targets: Any
    covariance: Any
    initial_conditions: Any
    simulate: bool | None
    n_periods: int | None
    n_bootstrap: int | None
    draws: str | None


class Outcomes:
    """Solves a model, and simulates it or moves its mass. Most arguments are those of `estimate`.

    Args:
        params: The start of the search.
        sample: The data, if any.
        is_exact: Whether to give distributions.
        is_observed: Whether the data say when subjects are seen, and not only where they start.

    Attributes:
        weight_column: The column of survey weights in a panel, if any.
        plan: The weightings of the starts that a distribution is put together from, if any.
        owners: For each start, the subject of the data whom it stands for, if they pair off.
        shares_starts: Whether they are those subjects' first rows, and the subjects differ in
            those or in when they are seen.
        notes: What the user should know.
        warnings: What the user should be warned of.
    """

    def __init__(
        self,
        model: Any,
        params: Mapping[str, Any],
        sample: Sample | None,
        weights: Any,
        seed: int,
        options: MomentOptions,
        *,
        is_exact: bool,
        is_observed: bool,
    ) -> None:
        initial_conditions, n_periods = options.initial_conditions, options.n_periods
        self._model, self._sample, self._is_exact = model, sample, is_exact
        self._problem, self._is_observed, self._solution = problem_of(model), is_observed, None
        self._options: dict[str, Any] = {
            "seed": seed,
            "n_periods": n_periods,
            "draws": options.draws,
        }
        self.plan: list[tuple[np.ndarray, dict[int, float]]] = []
        self.owners: np.ndarray | None = None
        self.shares_starts = False
        self.notes: list[str] = []
        self.warnings: list[str] = []
        problem, owners = self._problem, None
        if is_exact and problem.horizon:  # A stationary distribution has no ages.
            self._read_start(initial_conditions, weights)
            return
        if sample and initial_conditions is None:
            owners = np.arange(sample.n_subjects).repeat(1 if is_exact else _REPLICAS)
            first = sample.first_rows(is_exact=is_exact)
            initial_conditions = {name: column[owners] for name, column in first.items()}
        self._read_start(initial_conditions, weights)
        if sample and self._start:
            if problem.horizon and n_periods is None:
                n_periods = self._options["n_periods"] = sample.longest
            self._observe(sample, params, owners, n_periods, np.random.default_rng(seed))

    def __call__(self, params: Mapping[str, Any]) -> Any:
        """Return the distribution, or a panel that is laid out as the data are."""
        solution = self._solved(params)
        if self._is_exact and self.plan:
            seen = SeenDistribution(lambda x: self._distribution(params, solution, x), self.plan)
            return Distribution(seen, seen.solution)
        if self._is_exact:
            return self._distribution(params, solution, self._weights)
        panel, sample = self._panel(params, solution), self._sample
        paths, factors = panel[SUBJECT].to_numpy(), 1.0
        if sample is not None:
            rows, subjects, factors = self._windows.seen(
                self._copies, paths, panel["period"].to_numpy()
            )
            panel, paths = panel.take(rows).reset_index(drop=True), paths[rows]
            panel[SUBJECT], owners = subjects, self._copies.owners[subjects]
            for name in sample.constants.columns.difference(panel.columns):
                panel[name] = sample.constants[name].array.take(owners)
            for name, first in self._first_dates.items():
                panel[name] = panel[name].to_numpy() + first[owners]
        if self.weight_column is not None:
            panel[self.weight_column] = factors * (
                1 if self._weights is None else self._weights[paths]
            )
        return sample.without_unseen_ends(panel) if sample and self._is_observed else panel

    def paths_of(self, panel: pd.DataFrame) -> np.ndarray:
        """Return the simulated path that each row is from. Several subjects may share one."""
        subjects = panel[SUBJECT].to_numpy()
        return subjects if self._sample is None else self._copies.paths[subjects]

    def owners_of(self, panel: pd.DataFrame) -> np.ndarray:
        """Return the subject of the data that each row stands for."""
        return self._copies.owners[panel[SUBJECT].to_numpy()]

    def simulated(self) -> "Outcomes":
        """Return what gives panels in place of distributions, from each start several times."""
        assert self._start is not None
        assert self.owners is not None
        n_each = -(-_REPLICAS * (self.owners.max() + 1) // len(self.owners))
        rows, new = np.arange(len(self.owners)).repeat(n_each), copy(self)
        vars(new).update(
            owners=self.owners[rows],
            _is_exact=False,
            _start=self._start.take(rows),
            _weights=None if self._weights is None else self._weights[rows],
            _copies=Copies(np.arange(len(rows)), self.owners[rows]),
        )
        return new

    def _read_start(self, initial_conditions: Any, weights: Any) -> None:
        """Read the initial conditions once, and take any survey weights out of them."""
        self.weight_column = column = self._sample.weight_column if self._sample else weights
        self._weights: Any = None
        self._start = None if initial_conditions is None else starts_table(initial_conditions)
        if self._start is not None and self._start.own_weights is not None:
            if self._is_exact:
                self._weights = self._start.own_weights
                self._start = replace(self._start, own_weights=None)
            else:
                self._start = drawn_subjects(self._start, N_DRAWN, self._options["seed"])[0]
        if self._start is not None and isinstance(column, str) and column in self._start:
            self._weights = self._start.weights(column)
            del self._start.columns[self._start.key(column)]
        elif weights is not None and self._sample is None:
            raise InvalidParamsError(
                "Survey `weights` name a column of `data` or of initial_conditions. To weigh "
                "moments, give weighting='identity', 'diagonal', 'optimal' or a matrix."
            )

    def _observe(
        self, sample: Sample, params: Any, owners: Any, n_periods: Any, rng: np.random.Generator
    ) -> None:
        """Settle who is seen when. `owners` are the subjects whose first rows are the starts."""
        problem, table = self._problem, self._start
        assert table is not None
        periods = np.zeros(table.count, int)
        if "age" in table and not problem.horizon:
            periods = table.periods(problem.ages)
        if owners is None and (owners := sample.owners_of(table, periods)) is not None:
            self._weights = (
                sample.windows().weights[owners] if self._weights is None else self._weights
            )
        starts = None if owners is not None else OwnStarts(periods, *sample.groups_with(table))
        carried = [x for x in sample.constants if isinstance(x, str) and x != "regime_id"]
        at_random = [name for name in carried if name not in table]
        for name in set(carried) - set(at_random):
            del table.columns[table.key(name)]  # It is no variable of the model.
        # Whoever asks for more periods than the data have wants to see them.
        is_cut = self._is_observed and sample.has_times and (n_periods or 0) <= sample.longest
        windows = sample.windows(None if is_cut else n_periods or len(problem.periods))
        self._first_dates = sample.first_dates() if is_cut and problem.horizon else {}
        hazards = cache(lambda: self._hazards(params))
        if is_cut and sample.ends and not sample.repeats_ends:
            is_dead, states = sample.has_died, sample.first_states()
            if not is_dead.any() and sample.longest > 1:
                # The early deaths of the frail would pass for the attrition of people like them.
                is_dead, states = self._presumed_dead(windows, hazards(), rng), states[:, :0]
            windows = windows.beyond_death(is_dead, states, rng)
        if owners is not None:
            first, is_seen = sample.first_rows(is_exact=self._is_exact), ~np.isnan(windows.factors)
            varies = (pd.Series(first[x]).nunique() > 1 for x in first if x != self.weight_column)
            self.shares_starts = bool(any(varies) or (is_seen != is_seen[0]).any())
        is_paired = np.array_equal(periods, windows.entries)
        if starts and is_paired and np.array_equal(starts.groups, starts.observed_groups):
            owners, starts = np.arange(table.count), None
            self._weights = windows.weights if self._weights is None else self._weights
        if starts and sample.ends and windows.entries.max() > periods.min():
            windows = windows.before_death(hazards())
        if starts and at_random and not self._is_exact:
            self.notes.append(
                f"Simulated subjects get the columns {at_random} from the data at random. If one "
                "goes with the states at the start, add it to initial_conditions."
            )
        self._windows, self.owners = windows, owners
        if not self._is_exact:
            own = Copies(np.arange(table.count), owners)
            self._copies = windows.copies(starts, rng) if starts else own
        elif is_cut:
            weights = np.ones(table.count) if self._weights is None else self._weights
            shares = windows.coverage(starts) if starts else windows.coverage(None)[owners]
            self.plan = reweightings(periods, shares * weights[:, None] / weights.sum())

    def _presumed_dead(
        self, windows: Windows, hazards: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Return who is taken to have died, in data that have no rows of the dead."""
        expected = windows.expected_deaths(hazards)
        is_dead = windows.presumed_dead(expected, rng)
        n_dead, n_leavers = is_dead.sum(), windows.leavers().sum()
        remedy = "To tell death from attrition, give each death a row, with 'regime_name'."
        if min(n_dead, n_leavers - n_dead) > _MANY_DEATHS and _is_selective(self._problem):
            self.warnings.append(
                f"Of {n_leavers} subjects who leave the data early, {n_dead} are taken to have "
                f"died, at random. As mortality differs, that may bias the estimates. {remedy}"
            )
        elif n_dead:
            self.notes.append(
                f"{n_dead} subjects who leave the data early are taken to have died, as the "
                f"model's mortality suggests. {remedy}"
            )
        elif expected.sum() > _MANY_DEATHS and not n_leavers:
            self.warnings.append(
                f"Nobody leaves the data early, but the model expects {expected.sum():.0f} deaths. "
                "So a panel of survivors biases moments that pool ages, and all moments if "
                "mortality differs between subjects. Keep the rows of those who die."
            )
        return is_dead

    def _hazards(self, params: Mapping[str, Any]) -> np.ndarray:
        """Return the share of the living in each period who are in a terminal regime next."""
        assert self._sample is not None
        solution = self._solved(params)
        if self._is_exact:
            distribution = self._distribution(params, solution, self._weights)
            cohorts = distribution_record(distribution).cohorts
            periods, regimes = map(np.array, zip(*cohorts, strict=True))
            masses = np.array([cohort.mass.sum() for cohort in cohorts.values()])
        else:
            panel = self._panel(params, solution)
            periods, regimes = panel["period"].to_numpy(), panel["regime_name"].to_numpy()
            masses = np.ones(len(panel))
        is_dead = np.isin(regimes, self._sample.ends)
        count = max(self._sample.longest, len(self._problem.periods)) + 1
        dead, living = (np.bincount(periods, masses * x, count) for x in (is_dead, ~is_dead))
        return (dead[1:] / np.where(living > 0, living, np.inf)[:-1]).clip(max=1.0)

    def _solved(self, params: Mapping[str, Any]) -> Any:
        if is_traced(params):
            return self._model.solve(params=params, log_level=level_of_trial(params))
        warm = self._solution if self._problem.horizon else None
        self._solution = self._model.solve(params=params, initial_values=warm)
        return self._solution

    def _distribution(self, params: Mapping[str, Any], solution: Any, weights: Any) -> Any:
        return self._model.distribution(
            params=params,
            solution=solution,
            initial_conditions=self._start,
            weights=weights,
            log_level=level_of_trial(params),
        )

    def _panel(self, params: Mapping[str, Any], solution: Any) -> pd.DataFrame:
        sample = self._sample
        result = self._model.simulate(
            params=params, initial_conditions=self._start, solution=solution, **self._options
        )
        return result.to_dataframe(
            [x for x in result.available_targets if sample is None or x in sample.table],
            use_labels=sample is None or sample.has_labels,
            terminal_rows="all" if sample and sample.repeats_ends else "first",
        )


def _is_selective(problem: Problem) -> bool:
    """Return whether the chance of some next regime depends on a state or an action."""
    for step in problem.moves:
        read = step.upstream([x.probability for x in step.targets if x.probability])
        if any(axis.name in read for axis in step.states + step.actions):
            return True
    return False
