"""The result of an estimation."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from lifestage._lazy import pd
from lifestage.estimation.bootstrap import Bootstrap, Resampler
from lifestage.estimation.moment_fit import JTest, MomentFit
from lifestage.estimation.trials import Failure
from lifestage.exceptions import InvalidParamsError
from lifestage.io.files import StrPath
from lifestage.results.latex import tabular
from lifestage.results.markup import bullets, card, table
from lifestage.results.vectors import Vector
from lifestage.spaces.arguments import as_count
from lifestage.spaces.spelling import check_option

_NORMAL_975 = 1.959963984540054


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """What `estimate` found.

    Attributes:
        estimates: The free parameters, under the names that `free` gave.
        standard_errors: Likewise. NaN where `notes` say why there is none.
        converged: Whether the search ended at a local optimum: of the trend, if moments jump.
        params: All parameters, laid out as they were given, with the estimates in place.
        method: How they were estimated.
        covariance: Of the free parameters, a DataFrame.
        criterion: Minus the log likelihood, or the weighted sum of squared errors in the moments.
        log_likelihood: None under the method of moments.
        moments: A DataFrame of `data`, `model` and `standard_error`, or None under the likelihood.
        jacobian: The derivative of each of the model's moments in each free number. This and the
            next two are DataFrames, or None under the likelihood.
        weighting_matrix: That of the moments.
        moments_covariance: The covariance of the data's moments less the model's, with the noise
            of any simulation. None if it is not known.
        n_evaluations: At how many points the model was evaluated.
        failures: Each trial point at which the model failed, with `params` and `message`.
        notes: What else to know before using the numbers.
    """

    estimates: dict[Any, Any]
    standard_errors: dict[Any, Any]
    converged: bool
    params: dict[str, Any] = field(repr=False)
    method: str = field(repr=False)
    covariance: "pd.DataFrame" = field(repr=False)
    criterion: float = field(repr=False)
    log_likelihood: float | None = field(repr=False)
    moments: "pd.DataFrame | None" = field(repr=False)
    jacobian: "pd.DataFrame | None" = field(default=None, repr=False)
    weighting_matrix: "pd.DataFrame | None" = field(default=None, repr=False)
    moments_covariance: "pd.DataFrame | None" = field(default=None, repr=False)
    n_evaluations: int = field(repr=False)
    failures: tuple[Failure, ...] = field(repr=False)
    notes: tuple[str, ...] = field(repr=False)
    _values: np.ndarray = field(repr=False)
    _history: np.ndarray = field(repr=False)
    _near: MomentFit | None = field(repr=False)
    _predicted: Callable[[Any], tuple[Vector, np.ndarray]] = field(repr=False)
    _resampler: Resampler | None = field(repr=False)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_resampler": None}  # A copy leaves the model and the data behind.

    def to_dataframe(self) -> "pd.DataFrame":
        """Return a row for each free number: its estimate, standard error and 95% interval."""
        return _intervals(self._values, np.sqrt(np.diag(self.covariance)), self.covariance.index)

    def summary(self) -> str:
        """Return the estimates, the fit, whether the search converged, and the notes, as text."""
        numbers = self.to_dataframe().to_string(float_format="{:.6g}".format)
        return "\n".join([*self._headlines(), "", numbers, *([""] * bool(self.notes)), *self.notes])

    def _repr_html_(self) -> str:
        numbers = self.to_dataframe().to_html(float_format="{:.6g}".format)
        return card(". ".join(self._headlines()), numbers, bullets(self.notes))

    def j_test(self) -> JTest:
        """Test whether the model can match all moments. It is valid under any weighting."""
        return self._of_moments("The J test").j_test()

    def sensitivity(self, *, standardised: bool = False) -> "pd.DataFrame":
        """Return the derivative of each estimate, in rows, in each of the data's moments.

        This is the measure of Andrews, Gentzkow and Shapiro (2017). If `standardised`, both are
        counted in their standard errors.
        """
        slopes = self._of_moments("Sensitivity").sensitivity()
        assert self.moments is not None
        if standardised:
            if self.moments_covariance is None:
                raise InvalidParamsError(
                    "There are no standard errors to count in. Give `data` or `covariance`."
                )
            errors = np.sqrt(np.diag(self.covariance))[:, None]
            slopes *= _spread(self.moments_covariance) / np.where(errors > 0, errors, np.nan)
        return pd.DataFrame(slopes, self.covariance.index, self.moments.index)

    def predict(self, func: Callable[[dict[str, Any]], Any]) -> "pd.DataFrame | pd.Series":
        """Return any function of `params`, with its standard error by the delta method.

        `func` is called four times for each free number, and needs no derivative. It returns a
        number, or arrays, pandas or xarray objects, or a dict of them. The result is laid out as
        `to_dataframe()`, and is one such row for a single number.
        """
        if not callable(func):
            raise InvalidParamsError(f"predict takes a function of `params`, not {func!r:.60}.")
        (labels, values), errors = self._predicted(func)
        found = _intervals(values, errors, labels)
        return found.iloc[0].rename(None) if labels == ["#0"] else found

    def bootstrap(
        self,
        n: int,
        executor: Any = None,
        *,
        seed: int = 0,
        log_path: StrPath | None = None,
        progress: bool | None = None,
    ) -> Bootstrap:
        """Estimate again on samples of the subjects, drawn with replacement.

        Args:
            n: How many samples. Each search starts at this estimate.
            executor: A Dask client or any `concurrent.futures` executor, which runs them.
            seed: Keys the samples, and the fresh draws of their simulations.
            log_path: A file that gains each estimate. Those that it has are not made again.
            progress: As in `estimate`.
        """
        if self._resampler is None:
            raise InvalidParamsError(
                "A copy of an estimate has no model or data to resample. Call `estimate` again, "
                "with its `log_path` if it had one."
            )
        return self._resampler.run(n, executor, seed, log_path, progress)

    def to_latex(self, what: str = "estimates", *, digits: int = 4) -> str:
        """Return a LaTeX `tabular` of the "estimates" or the "moments". It needs no package."""
        check_option("what", what, ("estimates", "moments"))
        digits = as_count(digits, "digits", least=1, error=InvalidParamsError)
        head, numbers = ["Parameter", "Estimate", "Standard error"], self.to_dataframe().iloc[:, :2]
        if what == "moments":
            head, numbers = ["Moment", "Data", "Model", "Standard error"], self._fit().iloc[:, :3]
        foot = self._headlines()[1:] + ["The search has not converged"] * (not self.converged)
        return tabular(head, zip(numbers.index, numbers.to_numpy(), strict=True), foot, digits)

    def report(self, path: StrPath = "report.html", *, title: str | None = None) -> Path:
        """Write one HTML file that opens offline, with the estimates and the fit of each moment."""
        from lifestage.results.report import figures, write_page

        estimates = _table("parameter", self.to_dataframe())
        sections = {"Estimates": bullets(self._headlines()) + estimates}
        if self.notes:
            sections["Notes"] = bullets(self.notes)
        sections["Fit"] = figures([self.plot])
        if self.moments is not None:
            sections["Fit"] += _table("moment", self._fit())
            slopes = self.sensitivity(standardised=self.moments_covariance is not None)
            unit = "unit" if self.moments_covariance is None else "standard error"
            caption = f"By how many {unit}s each estimate moves for one {unit} in a moment."
            sections["Sensitivity"] = bullets([caption]) + _table("moment", slopes.T)
        return write_page(path, title or "Estimation report", sections)

    def plot(self) -> Any:
        """Return a plotly figure of the moments in data and model, or of the likelihood's rise."""
        from lifestage.results.plots.style import add_line, colours, new_figure

        first, second = colours(2)
        if self.moments is None:
            figure = new_figure("best fit so far", "trial", "log likelihood", note=self.method)
            add_line(figure, np.arange(len(self._history)), -self._history, "best", first)
            return figure
        own, labels = self.moments, [str(label) for label in self.moments.index]
        note = f"{self.method}; bars are 95% intervals of the data"
        figure = new_figure("data against fitted moments", "moment", "value", note=note)
        bars = {"array": _NORMAL_975 * own["standard_error"].fillna(0.0), "thickness": 1}
        add_line(figure, labels, own["data"], "data", first, error_y=bars)
        add_line(figure, labels, own["model"], "model", second, marker={"symbol": "x", "size": 8})
        return figure

    def _headlines(self) -> list[str]:
        """Return how the search ended, and the measures of fit."""
        outcome = "converged" if self.converged else "has NOT converged"
        lines = [f"{self.method}: {outcome} after {self.n_evaluations} evaluations"]
        if self.log_likelihood is not None:
            return [*lines, f"Log likelihood: {self.log_likelihood:.4f}"]
        lines.append(f"Weighted sum of squares: {self.criterion:.6g}")
        with suppress(InvalidParamsError):  # There is nothing to test.
            lines.append(str(self.j_test()))
        return lines

    def _fit(self) -> "pd.DataFrame":
        """Return `moments`, with each gap in its own standard errors."""
        near = self._of_moments("A table of moments")
        assert self.moments is not None
        errors = np.full(len(self.moments), np.nan)
        if near.covariance is not None:
            errors = _spread(near.covariance)
            errors[errors <= 1e-6 * self.moments["standard_error"].to_numpy()] = np.nan
        gaps = (self.moments["model"] - self.moments["data"]) / errors
        return self.moments.assign(gap_in_standard_errors=gaps)

    def _of_moments(self, what: str) -> MomentFit:
        if self._near is None:
            raise InvalidParamsError(
                f"{what} is for the method of moments, but this estimate maximises the likelihood. "
                "Estimate with `moments`."
            )
        return self._near


def _intervals(values: np.ndarray, errors: np.ndarray, labels: Any) -> "pd.DataFrame":
    columns = {"estimate": values, "standard_error": errors}
    columns |= {"2.5%": values - _NORMAL_975 * errors, "97.5%": values + _NORMAL_975 * errors}
    return pd.DataFrame(columns, labels)


def _spread(covariance: Any) -> np.ndarray:
    return np.sqrt(np.diag(covariance).clip(min=0))


def _table(noun: str, numbers: "pd.DataFrame") -> str:
    cells = numbers.map(lambda x: "" if np.isnan(x) else f"{x:.5g}")
    return table([noun, *numbers.columns], cells.itertuples())
