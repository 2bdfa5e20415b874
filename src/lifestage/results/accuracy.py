"""How far a result is from that of the undiscretised model."""

from dataclasses import dataclass

from lifestage._lazy import pd
from lifestage.results.markup import card, preformatted


@dataclass(frozen=True, eq=False, repr=False)
class Accuracy:
    """What `lifestage.accuracy` returns.

    Attributes:
        table: The size of the relative change in each statistic, with a row for each grid and
            way of changing it. A row is NaN if the model could not be solved with that change.
        ok: Whether all changes are within the tolerance, and no values are spoilt.
        advice: Which grids to change, and how, with a line for each.
        tolerance: The largest relative change that passes.
    """

    table: "pd.DataFrame"
    ok: bool
    advice: str
    tolerance: float

    def __repr__(self) -> str:
        table = self.table.to_string(float_format="{:.2%}".format, na_rep="not tried")
        return f"Relative changes in the statistics\n{table}\n\n{self.advice}"

    def _repr_html_(self) -> str:
        return card("Accuracy", preformatted(repr(self)))
