"""Estimate again on samples of the subjects, drawn with replacement."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from lifestage._lazy import pd
from lifestage._warnings import collected_warnings, warn
from lifestage.estimation.histories import SUBJECT, Histories
from lifestage.estimation.likelihood import Likelihood
from lifestage.estimation.log_files import LogFile
from lifestage.estimation.methods import STANDARD_ERRORS, Estimator
from lifestage.estimation.trials import FAILURES
from lifestage.estimation.windows import ranges
from lifestage.exceptions import InvalidParamsError
from lifestage.results.front_end import problem_of
from lifestage.results.log import Log
from lifestage.runs.fingerprint import Fingerprint, fingerprint_of
from lifestage.runs.workers import Workers, check_executor
from lifestage.spaces.arguments import as_count

if TYPE_CHECKING:
    from lifestage.estimation.moments import Moments

# Each sample would compile its own derivative, which pays only for more parameters than this.
_FEW_PARAMETERS = 5


@dataclass(frozen=True, kw_only=True)
class Bootstrap:
    """What `Estimate.bootstrap` found.

    Attributes:
        standard_errors: The spread of the estimates, under the names that `free` gave.
        estimates: A DataFrame with a row for each sample and a column for each free number.
        failures: Why there is no estimate, by the number of the sample.
        notes: What else to know before using the numbers.
    """

    standard_errors: dict[Any, Any]
    estimates: "pd.DataFrame" = field(repr=False)
    failures: dict[int, str] = field(repr=False)
    notes: tuple[str, ...] = field(repr=False)
    _original: np.ndarray = field(repr=False)

    def to_dataframe(self) -> "pd.DataFrame":
        """Return the original estimates, with the samples' standard errors and percentiles."""
        columns = {"estimate": self._original, "standard_error": self.estimates.std()}
        columns |= {f"{100 * q:g}%": self.estimates.quantile(q) for q in (0.025, 0.975)}
        return pd.DataFrame(columns, self.estimates.columns)


@dataclass(frozen=True)
class Resampler:
    """Repeats an estimation on other samples.

    Attributes:
        model: What was fitted.
        criterion: To what.
        weights: The argument of `estimate`.
        weighting: The weighting matrix of moments, which all samples keep.
        estimator: How it was fitted.
        x: The estimate, where each search starts.
        loss: The criterion there, by which a log is recognised.
    """

    model: Any
    criterion: "Likelihood | Moments"
    weights: Any
    weighting: np.ndarray | None
    estimator: Estimator
    x: np.ndarray
    loss: float

    def run(self, n: Any, executor: Any, seed: Any, log_path: Any, progress: Any) -> Bootstrap:
        """Answer `Estimate.bootstrap`."""
        count = partial(as_count, error=InvalidParamsError)
        n, seed, free = count(n, "n", least=2), count(seed, "seed", least=0), self.estimator.free
        if self.criterion.table is None:
            raise InvalidParamsError(
                "A bootstrap draws subjects from `data`, but these `targets` were given as "
                "numbers. Let them be a function of the data."
            )
        if executor is not None:
            check_executor(executor)
        file, done = (None, {}) if log_path is None else self._resumed(log_path, seed)
        log = Log.of_search(progress)
        with log.tracking("Resampling"):
            for entry in self._entries([(seed, k) for k in range(n) if k not in done], executor):
                done[entry["sample"]] = entry
                if file is not None:
                    file.append(entry)
                log.progress.reach(len(done) / n)
                log.done(f"Estimated sample {entry['sample']}")
        failures = {k: done[k]["error"] for k in range(n) if "error" in done[k]}
        found = {k: done[k] for k in range(n) if k not in failures}
        notes = []
        if failures:
            notes.append(
                f"{len(failures)} of {n} samples gave no estimate, and are left out; see "
                f"`failures`. The first said: {next(iter(failures.values()))}"
            )
        if unfinished := [k for k, entry in found.items() if not entry["converged"]]:
            notes.append(
                f"The search has not converged in {len(unfinished)} of {n} samples, such as "
                f"{unfinished[:5]}. They count as they ended."
            )
        for note in notes:
            warn(note)
        values = np.reshape([entry["values"] for entry in found.values()], (-1, len(free.labels)))
        table = pd.DataFrame(values, pd.Index(list(found), name="sample"), free.labels)
        return Bootstrap(
            standard_errors=free.named(table.std().to_numpy()),
            estimates=table,
            failures=failures,
            notes=tuple(notes),
            _original=free.values(self.x),
        )

    def sample(self, key: tuple[int, int]) -> dict[str, Any]:
        """Return the log's entry for a seed and the number of a sample."""
        table, rng, criterion = self.criterion.table, np.random.default_rng(key), self.criterion
        assert table is not None
        subjects, _, order = Histories.of(problem_of(self.model), table)
        lengths = np.bincount(subjects)
        drawn = np.sort(rng.integers(len(lengths), size=len(lengths)))
        rows = order[ranges((lengths.cumsum() - lengths)[drawn], lengths[drawn])]
        # A subject who is drawn twice is two subjects.
        ids = {SUBJECT: np.arange(len(drawn)).repeat(lengths[drawn])} if SUBJECT in table else {}
        own, weights = table.take(rows, ids), self.weights
        weights = weights if isinstance(weights, str | None) else table.weights(weights)[rows]
        estimator, free = self._estimator(), self.estimator.free
        try:
            with collected_warnings():
                if isinstance(criterion, Likelihood):
                    fit = estimator.maximise(criterion.resampled(own, weights), STANDARD_ERRORS[0])
                else:
                    given = free.params(self.x), int(rng.integers(2**31))
                    moments = criterion.resampled(own, weights, drawn, *given)
                    fit = estimator.match(moments, self.weighting, needs_errors=False)
        except FAILURES as error:
            return {"sample": key[1], "error": f"{type(error).__name__}: {error}"}
        values = free.values(fit.search.best).tolist()
        return {"sample": key[1], "values": values, "converged": bool(fit.converged)}

    def fingerprint(self) -> Fingerprint:
        """Return that of the model at the estimate."""
        params = self.estimator.free.params(self.x)
        if isinstance(self.criterion, Likelihood):
            params = self.criterion.split(params)[0]
        return fingerprint_of(self.model, params)

    def _estimator(self) -> Estimator:
        derivatives = self.estimator.derivatives
        if derivatives is None and len(self.x) <= _FEW_PARAMETERS:
            derivatives = False
        free = self.estimator.free.started_at(self.x)
        return replace(self.estimator, free=free, derivatives=derivatives, notes=[], warnings=[])

    def _entries(self, keys: list[tuple[int, int]], executor: Any) -> Iterator[dict[str, Any]]:
        if executor is None or not keys:
            return map(self.sample, keys)
        return Workers(executor, self, Resampler.fingerprint).results(Resampler.sample, keys)

    def _resumed(self, path: Any, seed: int) -> tuple[LogFile, dict[int, Any]]:
        """Return the log, and its entries by sample."""
        free = self.estimator.free
        values = free.values(self.x)
        own = {"seed": seed, "estimate": values.tolist(), "criterion": self.loss}
        file = LogFile(path, "bootstrap", free.labels, **own)
        with file.reading():
            if file.header["seed"] != seed:
                raise file.refused(f"is the log of a bootstrap with seed={file.header['seed']}")
            logged = [*file.header["estimate"], file.header["criterion"]]
            if not np.allclose(logged, [*values, self.loss], rtol=1e-5, atol=1e-9):
                raise file.refused("is the log of a bootstrap of another estimate")
            for entry in file.entries:
                if "error" not in entry and len(entry["values"]) != len(values):
                    raise ValueError
            return file, {int(entry["sample"]): entry for entry in file.entries}
