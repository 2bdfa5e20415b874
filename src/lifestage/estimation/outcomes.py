"""What a model gives for its moments: a panel or a distribution, seen as the data are."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from lifestage.estimation.histories import SUBJECT
from lifestage.estimation.samples import Sample
from lifestage.estimation.trials import level_of_trial
from lifestage.estimation.windows import Copies, SeenDistribution, reweightings
from lifestage.exceptions import InvalidParamsError
from lifestage.forward.starts import starts_table
from lifestage.results.distribution import Distribution
from lifestage.spaces.arguments import is_traced

# How many simulated subjects start as each observed one.
_REPLICAS = 5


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
        notes: What the user should know.
    """

    def __init__(
        self,
        model: Any,
        params: Mapping[str, Any],
        sample: Sample | None,
        *,
        is_exact: bool,
        is_observed: bool,
        initial_conditions: Any,
        weights: Any,
        n_periods: int | None,
        seed: int,
        draws: str,
    ) -> None:
        self._model, self._sample, self._is_exact = model, sample, is_exact
        self._is_observed, self._solution = is_observed, None
        self._options = {"seed": seed, "n_periods": n_periods, "draws": draws}
        self.plan: list[tuple[np.ndarray, dict[int, float]]] = []
        self.notes: list[str] = []
        problem, owners = model._problem, None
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

    def _read_start(self, initial_conditions: Any, weights: Any) -> None:
        """Read the initial conditions once, and take any survey weights out of them."""
        self.weight_column = column = self._sample.weight_column if self._sample else weights
        self._weights: Any = None
        self._start = None if initial_conditions is None else starts_table(initial_conditions)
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
        problem, table = self._model._problem, self._start
        assert table is not None
        starts = np.zeros(table.count, int)
        if "age" in table and not problem.horizon:
            starts = table.periods(problem.ages)
        # Whoever asks for more periods than the data have wants to see them.
        is_cut = self._is_observed and sample.has_times and (n_periods or 0) <= sample.longest
        windows = sample.windows(None if is_cut else n_periods or len(problem.periods))
        self._first_dates = sample.first_dates() if is_cut and problem.horizon else {}
        if is_cut and not sample.repeats_ends:
            is_dead = sample.has_died
            if not is_dead.any() and sample.ends and windows.leavers().any():
                is_dead = windows.presumed_dead(self._hazards(params), rng)
                if is_dead.any():
                    self.notes.append(
                        f"{is_dead.sum()} subjects who leave the data early are taken to have "
                        "died, as the model's mortality suggests. To tell death from attrition, "
                        "give each death a row, with 'regime_name'."
                    )
            windows = windows.beyond_death(is_dead, rng)
        if owners is None and np.array_equal(starts, windows.entries):
            owners = np.arange(table.count)
            self._weights = windows.weights if self._weights is None else self._weights
        self._windows = windows
        if not self._is_exact and owners is None:
            self._copies = windows.copies(starts, rng)
        elif not self._is_exact:
            self._copies = Copies(np.arange(table.count), owners)
        elif is_cut:
            weights = np.ones(table.count) if self._weights is None else self._weights
            shares = windows.coverage(starts if owners is None else None)
            self.plan = reweightings(starts, shares * weights[:, None] / weights.sum())

    def _hazards(self, params: Mapping[str, Any]) -> np.ndarray:
        """Return the share of the living in each period who are in a terminal regime next."""
        assert self._sample is not None
        solution = self._solved(params)
        if self._is_exact:
            cohorts = self._distribution(params, solution, self._weights)._cohorts
            periods, regimes = map(np.array, zip(*cohorts, strict=True))
            masses = np.array([cohort.mass.sum() for cohort in cohorts.values()])
        else:
            panel = self._panel(params, solution)
            periods, regimes = panel["period"].to_numpy(), panel["regime_name"].to_numpy()
            masses = np.ones(len(panel))
        is_dead = np.isin(regimes, self._sample.ends)
        count = max(self._sample.longest, len(self._model._problem.periods)) + 1
        dead, living = (np.bincount(periods, masses * x, count) for x in (is_dead, ~is_dead))
        return (dead[1:] / np.where(living > 0, living, np.inf)[:-1]).clip(max=1.0)

    def _solved(self, params: Mapping[str, Any]) -> Any:
        if is_traced(params):
            return self._model.solve(params=params, log_level=level_of_trial(params))
        warm = self._solution if self._model._problem.horizon else None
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
            [x for x in result.available_targets if sample is None or x in sample.frame],
            use_labels=sample is None or sample.has_labels,
            terminal_rows="all" if sample and sample.repeats_ends else "first",
        )
