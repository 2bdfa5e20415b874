"""The result of an estimation."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lifestage._lazy import pd
from lifestage.estimation.trials import Failure
from lifestage.results.markup import bullets, card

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
    n_evaluations: int = field(repr=False)
    failures: tuple[Failure, ...] = field(repr=False)
    notes: tuple[str, ...] = field(repr=False)
    _values: np.ndarray = field(repr=False)
    _history: np.ndarray = field(repr=False)

    def to_dataframe(self) -> "pd.DataFrame":
        """Return a row for each free number: its estimate, standard error and 95% interval."""
        values, errors = self._values, np.sqrt(np.diag(self.covariance))
        columns = {"estimate": values, "standard_error": errors}
        columns |= {"2.5%": values - _NORMAL_975 * errors, "97.5%": values + _NORMAL_975 * errors}
        return pd.DataFrame(columns, self.covariance.index)

    def summary(self) -> str:
        """Return the estimates, the fit, whether the search converged, and the notes, as text."""
        fit = f"Weighted sum of squares: {self.criterion:.6g}"
        if self.log_likelihood is not None:
            fit = f"Log likelihood: {self.log_likelihood:.4f}"
        outcome = "converged" if self.converged else "has NOT converged"
        table = self.to_dataframe().to_string(float_format="{:.6g}".format)
        head = f"{self.method}: {outcome} after {self.n_evaluations} evaluations"
        return "\n".join([head, fit, "", table, *([""] * bool(self.notes)), *self.notes])

    def _repr_html_(self) -> str:
        title = ". ".join(self.summary().split("\n")[:2])
        table = self.to_dataframe().to_html(float_format="{:.6g}".format)
        return card(title, table, bullets(self.notes))

    def plot(self) -> Any:
        """Return a plotly figure of the moments in data and model, or of the likelihood's rise."""
        from lifestage.results.plots.style import add_line, colours, new_figure

        first, second = colours(2)
        if self.moments is None:
            figure = new_figure("best fit so far", "trial", "log likelihood", note=self.method)
            add_line(figure, np.arange(len(self._history)), -self._history, "best", first)
            return figure
        table, labels = self.moments, [str(label) for label in self.moments.index]
        note = f"{self.method}; bars are 95% intervals of the data"
        figure = new_figure("data against fitted moments", "moment", "value", note=note)
        bars = {"array": _NORMAL_975 * table["standard_error"].fillna(0.0), "thickness": 1}
        add_line(figure, labels, table["data"], "data", first, error_y=bars)
        add_line(figure, labels, table["model"], "model", second, marker={"symbol": "x", "size": 8})
        return figure
