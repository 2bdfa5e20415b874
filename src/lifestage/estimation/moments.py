"""The moments of a model, exact or simulated, beside those of the data."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from copy import copy
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from lifestage._warnings import collected_warnings
from lifestage.estimation.histories import SUBJECT
from lifestage.estimation.matrices import spectrum
from lifestage.estimation.outcomes import MomentOptions, Outcomes
from lifestage.estimation.samples import Sample, bootstrap, covariance_of, weighted_moments
from lifestage.estimation.trials import FAILURES
from lifestage.exceptions import InvalidDataError, InvalidParamsError
from lifestage.forward.draws import check_draws
from lifestage.forward.starts import starts_table
from lifestage.io.tables import Table
from lifestage.results.distribution import distribution_record
from lifestage.results.front_end import problem_of, run_of
from lifestage.results.vectors import Vector, flattened
from lifestage.spaces.arguments import is_traced


class _UnknownNameError(InvalidParamsError, ValueError):
    """A named moment is no variable of the model."""


class Moments:
    """What the method of moments matches. The arguments are those of `estimate`.

    Attributes:
        is_exact: Whether the model's moments come from its distribution.
        outcomes: Gives that, or its panel.
        labels: A name for each moment.
        targets: Its value in the data.
        sizes: The magnitude of each moment, in the data or at the start.
        covariance: The sampling covariance of the targets, if it is known.
        n_samples: How many bootstrap samples that comes from, if it does.
        table: The data, if the targets come from them.
    """

    def __init__(
        self,
        model: Any,
        params: Mapping[str, Any],
        moments: Any,
        data: Any,
        weights: Any,
        seed: int,
        options: MomentOptions,
    ) -> None:
        targets, covariance, initial_conditions, simulate, n_periods, n_bootstrap, draws = options
        self._model, self._seed = model, seed
        self._sample = None if data is None else Sample(problem_of(model), data, weights)
        self._func, names, targets = _read(moments, targets, has_data=data is not None)
        self.is_exact = _takes_distribution(self._func) if simulate is None else not simulate
        from_data = targets is None or callable(targets)
        if names and not self.is_exact:
            raise InvalidParamsError("Named moments are exact. To simulate, give a function.")
        for name, value in {"n_periods": n_periods, "draws": draws}.items():
            if self.is_exact and value is not None:
                raise InvalidParamsError(f"{name} is for simulated moments. Leave it out.")
        check_draws(draws := "continuous" if draws is None else draws)
        if from_data and (data is None or (self.is_exact and targets is None and not names)):
            raise InvalidParamsError(
                "The moments have nothing to match. Give `targets`, their values; or `data`, "
                "with a function of a panel or with names. For a function of the distribution, "
                "`targets` may be a function of the data."
            )
        starts_as_data = initial_conditions is None and not (
            self.is_exact and problem_of(model).horizon
        )
        if data is not None and not (from_data or starts_as_data):
            raise InvalidParamsError("With these `targets`, `data` is not read. Leave one out.")
        sample, self._options = self._sample, options._replace(draws=draws)
        self.table = sample.table if sample and from_data else None
        self._names, self._data_func = names if targets is None else (), targets
        given = model, params, sample, weights, seed, self._options
        outcomes = partial(Outcomes, *given, is_exact=self.is_exact)
        with collected_warnings():  # Only those at the estimate count.
            if sample:
                sample.table.check_value_labels(problem_of(model), run_of(model, params).inputs)
            is_panel = sample is not None and sample.longest > 1
            self.outcomes = outcomes(is_observed=from_data or is_panel)
            self._column = self.outcomes.weight_column
            if is_panel and not from_data and not self._has_all(targets, params):
                self.outcomes = outcomes(is_observed=False)
                self.outcomes.warnings.append(
                    "Some `targets` have no counterpart at the ages at which the data see people. "
                    "So `data` only give the starts, and the model's subjects are seen at all "
                    "ages. To say so, give only each subject's first row."
                )
            outcome = self.outcomes(params)
            if self.is_exact:
                own = flattened(self._apply(outcome), "moment")
            else:
                own = weighted_moments(self._apply, outcome, self._column)
        # Each subject's part in the targets' errors, or else the targets in each bootstrap sample.
        self._influences: Any = None
        self._draws: Any = None
        self._paired: np.ndarray | None = None
        if sample is None or not from_data:
            wanted = flattened(targets, "target")
        elif self._names:
            wanted, self._influences = sample.means(names, outcome)
        else:
            sample.warn_of_gaps()
            of_data = partial(self._apply, func=targets or self._func)
            wanted = weighted_moments(of_data, sample.frame, self._column)
        self._wanted = wanted.labels
        self._own, self._positions = own.labels, _positions(own, wanted)
        self.targets = wanted.values
        self.labels = wanted.labels if wanted.is_named else [own.labels[k] for k in self._positions]
        for values, whose in ((self.targets, "data"), (self._picked(own), "model at the start")):
            if lacking := np.array(self.labels)[~np.isfinite(values)].tolist():
                raise InvalidDataError(
                    f"The moments {lacking[:10]} are not finite in the {whose}. Leave them out, or "
                    "change the start."
                )
        self._n_bootstrap = n_bootstrap or max(200, 10 * len(self.labels))
        self.covariance: Any = None
        self.n_samples: int | None = None
        if covariance is not None:
            self.covariance, self._influences = _checked_covariance(covariance, wanted.labels), None
        elif self._influences is not None:
            self.covariance = np.inner(self._influences, self._influences)
        elif sample and from_data:
            self.n_samples = self._n_bootstrap
            self._draws = bootstrap(sample.frame, self._of_data, self.n_samples, seed)
            self.covariance = covariance_of(self._draws)
        errors = 0.0 if self.covariance is None else np.sqrt(np.diag(self.covariance).clip(min=0))
        self.sizes = np.maximum(np.maximum(abs(self.targets), abs(self._picked(own))), errors)

    def __call__(self, params: Mapping[str, Any]) -> Any:
        """Return the model's moments."""
        return self._of(self.outcomes(params))

    def search_covariance(self, params: Mapping[str, Any]) -> np.ndarray:
        """Return the covariance that tells a search how near is near enough; zero if unknown."""
        if self._paired is None and self.outcomes.shares_starts:
            self._paired = self._paired_covariance(params)  # Once, even for resampled copies.
        known = self.covariance if self._paired is None else self._paired
        return np.zeros((len(self.labels),) * 2) if known is None else known

    def gap_covariance(self, params: Mapping[str, Any]) -> np.ndarray:
        """Return the covariance of the targets less the model's moments."""
        if self.outcomes.shares_starts and self.table is not None:
            if (covariance := self._paired_covariance(params)) is not None:
                return covariance
            self.outcomes.notes.append(
                "The model starts from the data's first rows, and the standard errors count the "
                "spread of those as noise. So they are too large where it lasts. To allow for it, "
                "give no `covariance`, and let `targets` read only columns that the model has."
            )
        if self.is_exact:
            return self.covariance
        panel, count = self.outcomes(params), self._n_bootstrap // 2
        draws = bootstrap(panel, self._of, count, self._seed + 1, self.outcomes.paths_of(panel))
        return self.covariance + covariance_of(draws)

    def resampled(
        self, table: Table, weights: Any, drawn: np.ndarray, params: Mapping[str, Any], seed: int
    ) -> "Moments":
        """Return the same moments of the subjects `drawn`, whose rows are in `table`."""
        new, options, owners = copy(self), self._options, self.outcomes.owners
        if options.initial_conditions is not None and owners is not None:
            rows = np.argsort(owners, kind="stable").reshape(len(drawn), -1)[drawn].ravel()
            start = starts_table(options.initial_conditions).take(rows)
            options = options._replace(initial_conditions=start)
        sample = Sample(problem_of(self._model), table, weights)
        given = self._model, params, sample, weights, seed, options
        new.outcomes = Outcomes(*given, is_exact=self.is_exact, is_observed=True)
        if self._names:
            means = sample.means(self._names, new.outcomes(params))[0]
            new.targets = _among(means, self._wanted, len(self._wanted))
        else:
            new.targets = self._of_data(sample.frame)
        if lacking := np.array(self.labels)[~np.isfinite(new.targets)].tolist():
            raise InvalidDataError(f"The sample has nobody for the moments {lacking[:10]}.")
        return new

    def _paired_covariance(self, params: Mapping[str, Any]) -> np.ndarray | None:
        """Return `gap_covariance` where each subject has copies, or None if that cannot be had.

        What a subject's first row foretells is in both the targets and the model's moments, and
        cancels. So each subject is resampled together with its copies. Exact moments have none, so
        R are simulated, and the 1 / R that they add to the variance is taken out again.
        """
        if self._sample is None or (self._influences is None and self._draws is None):
            return None
        outcomes = self.outcomes.simulated() if self.is_exact else self.outcomes
        panel, count = outcomes(params), self._sample.n_subjects
        owners = outcomes.owners_of(panel)
        if self._influences is not None:
            copies = Sample(problem_of(self._model), panel, self._column)
            means, parts = copies.means(self._names, self.outcomes(params))
            owners = owners[np.unique(panel[SUBJECT], return_index=True)[1]]
            own = {
                k: np.bincount(owners, x, count) for k, x in zip(means.labels, parts, strict=True)
            }
            gaps = self._influences - [own.get(label, np.zeros(count)) for label in self._wanted]
            covariance = np.inner(gaps, gaps)
        else:
            func = self._of_data if self.is_exact else self._of
            try:
                draws = bootstrap(panel, func, self._n_bootstrap, self._seed, owners, count)
            except (*FAILURES, AttributeError):  # As from a column that only the data have.
                if not self.is_exact:
                    raise
                return None
            if (np.isfinite(gaps := self._draws - draws).sum(axis=0) < 2).any():
                return None
            covariance = covariance_of(gaps)
        assert outcomes.owners is not None
        return covariance / (1 + self.is_exact * count / len(outcomes.owners))

    def _of_data(self, frame: pd.DataFrame) -> np.ndarray:
        found = flattened(self._apply(frame, self._data_func), "moment")
        return _among(found, self._wanted, len(self._wanted))

    def _of(self, outcome: Any) -> Any:
        return self._picked(flattened(self._apply(outcome), "moment"))

    def _has_all(self, targets: Any, params: Mapping[str, Any]) -> bool:
        """Return whether the model has a finite moment for each target."""
        outcome, wanted = self.outcomes(params), flattened(targets, "target")
        with suppress(LookupError, InvalidDataError):  # As from `means.loc[60]`, or `_positions`.
            own = flattened(self._apply(outcome), "moment")
            return bool(np.isfinite(own.values[_positions(own, wanted)]).all())
        return False

    def _apply(self, outcome: Any, func: Callable[..., Any] | None = None) -> Any:
        func = func or self._func
        if isinstance(func, Mapping):
            return {name: self._apply(outcome, each) for name, each in func.items()}
        if isinstance(outcome, pd.DataFrame) and "weights" in inspect.signature(func).parameters:
            ones = pd.Series(1.0, outcome.index)
            return func(outcome, weights=ones if self._column is None else outcome[self._column])
        return func(outcome)

    def _picked(self, found: Vector) -> Any:
        if is_traced(found.values) or found.labels == self._own:
            return found.values[self._positions]
        return _among(found, [self._own[k] for k in self._positions], len(self._own))


def _read(moments: Any, targets: Any, *, has_data: bool) -> tuple[Any, Sequence[str], Any]:
    """Return the function or functions that give the moments, any names, and the targets."""
    is_pair = isinstance(moments, tuple) and len(moments) == 2 and callable(moments[0])
    if is_pair and targets is None:
        moments, targets = moments
    is_dict = isinstance(moments, Mapping) and moments and all(map(callable, moments.values()))
    if callable(moments) or is_dict:
        return moments, (), targets
    if isinstance(moments, Mapping) and targets is None:
        targets = moments
    names = [moments] if isinstance(moments, str) else moments
    is_listed = isinstance(names, Mapping | list | tuple) and names
    if not (is_listed and all(isinstance(x, str) for x in names)):
        raise InvalidParamsError(
            "`moments` must be a function of a panel or of the distribution, a dict of such, names "
            f"whose means to match, or a dict from names to means, not {moments!r:.80}."
        )

    def means(distribution: Any) -> dict[str, Any]:
        record = distribution_record(distribution)
        try:
            for name in names:
                record.having(name, record.regimes(None))
        except ValueError as error:
            raise _UnknownNameError(f"In `moments`, {error}") from None
        categories = record.categories
        by_share = categories if has_data and targets is None else lambda _: None
        return {x: (distribution.shares if by_share(x) else distribution.mean)(x) for x in names}

    return means, list(names), targets


def _takes_distribution(func: Any) -> bool:
    """Return whether a function, or each in a dict, asks for the distribution by its argument."""
    funcs = func.values() if isinstance(func, Mapping) else [func]
    firsts = [next(iter(inspect.signature(each).parameters), "") for each in funcs]
    answers = {name.startswith("dist") or name == "d" for name in firsts}
    if len(answers) > 1:
        raise InvalidParamsError(
            f"The functions in `moments` take {firsts}. Let all take the panel, or all the "
            "`distribution`."
        )
    return answers.pop()


def _positions(own: Vector, wanted: Vector) -> np.ndarray:
    """Return where each target is among the model's moments: by label if both have labels."""
    if own.is_named and wanted.is_named:
        at = {label: k for k, label in enumerate(own.labels)}
        if lacking := [label for label in wanted.labels if label not in at]:
            raise InvalidDataError(
                f"The model gives no moments {lacking[:10]}, which the targets have. It gives "
                f"{own.labels[:10]}{' and more' * (len(own.labels) > 10)}. Make the labels agree."
            )
        return np.array([at[label] for label in wanted.labels])
    if len(own.labels) != len(wanted.labels):
        raise InvalidDataError(
            f"The model gives {len(own.labels)} moments for {len(wanted.labels)} targets. Make "
            "them equally many, or label both, as a dict or a Series does."
        )
    # The keys of two dicts may come in different orders.
    ours, theirs = ([label.partition(", ")[0] for label in x.labels] for x in (own, wanted))
    positions = np.arange(len(own.labels))
    if sorted(ours) != sorted(theirs):
        return positions
    for key in set(theirs):
        mine, rows = (np.flatnonzero(np.array(keys) == key) for keys in (ours, theirs))
        # So may the labels within one part of a list or a dict, as after `value_counts`.
        at, labels = {own.labels[k]: int(k) for k in mine}, [wanted.labels[k] for k in rows]
        is_labelled = len(at) == len(rows) and at.keys() == set(labels)
        positions[rows] = [at[label] for label in labels] if is_labelled else mine
    return positions


def _among(found: Vector, labels: list[str], count: int) -> np.ndarray:
    """Return the moments that have the given labels, with NaN for those that are gone."""
    if found.labels == labels:
        return found.values
    by_label = dict(zip(found.labels, found.values, strict=True))
    # Without names, there is no telling which of them is gone.
    if len(by_label) < len(found.labels) or (not found.is_named and len(by_label) != count):
        by_label = {}
    return np.array([by_label.get(label, np.nan) for label in labels])


def _checked_covariance(given: Any, labels: list[str]) -> np.ndarray:
    """Return a matrix, given as such or by its diagonal."""
    is_matrix = isinstance(given, pd.DataFrame) or np.ndim(given) == 2
    # A plain matrix gets no labels: its row numbers could pass for those of the targets.
    column = given.iloc[:, 0] if isinstance(given, pd.DataFrame) else given
    own = flattened(column, "variance")
    matrix = np.asarray(given, dtype=float) if is_matrix else np.diag(own.values)
    if matrix.shape == (len(labels),) * 2 and np.isfinite(matrix).all():
        if own.is_named and set(own.labels) == set(labels):
            order = [own.labels.index(label) for label in labels]
            matrix = matrix[np.ix_(order, order)]
        sizes, values, _ = spectrum(matrix)
        if (abs(matrix - matrix.T) <= 1e-8 * np.outer(sizes, sizes)).all() and values[0] >= -1e-6:
            return matrix
    raise InvalidParamsError(
        f"`covariance` must be the variances of the {len(labels)} targets, or their covariance "
        "matrix: finite, symmetric and positive semidefinite."
    )
