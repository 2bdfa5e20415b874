"""People of all ages who live at one date."""

from numbers import Real
from typing import Any

from lifestage.exceptions import InvalidParamsError
from lifestage.results.aggregation import pooled
from lifestage.results.people_record import PeopleRecord
from lifestage.results.statistics import Statistic, Statistics, Variable
from lifestage.spaces.arguments import as_scalar, is_traced


class CrossSection(Statistics):
    """All ages together, so its statistics are numbers. `cross_section` makes one.

    The youngest cohort has the mass 1, so `total` and `mass` are per member of that cohort.
    """

    def __init__(self, people: PeopleRecord, growth: Any) -> None:
        self._people, self._growth = people, checked_growth(growth, people)

    def __repr__(self) -> str:
        return f"CrossSection(growth={self._growth}, regimes={self._people.listed()})"

    def plot_lorenz(self, name: Variable, regime: Any = None, **options: Any) -> Any:
        """Return a plotly figure of the Lorenz curve. The options are `age` and `by`."""
        from lifestage.results.plots.populations import plot_lorenz

        return plot_lorenz(self, name, regime, **options)

    def _answer(self, statistic: Statistic) -> Any:
        return pooled(self._people, statistic, self._growth)


def cross_section_record(cross_section: CrossSection) -> tuple[PeopleRecord, Any]:
    """Return the people of a cross-section and their growth, for lifestage's own use."""
    return cross_section._people, cross_section._growth  # noqa: SLF001


def checked_growth(growth: Any, people: PeopleRecord) -> Any:
    """Return the rate at which cohorts grow, or raise."""
    if is_traced(growth) and not people.is_stationary:
        return growth
    if not (isinstance(rate := as_scalar(growth), Real) and -1 < float(rate) < float("inf")):
        raise InvalidParamsError(f"growth must be a number above -1, such as 0.01, not {growth!r}.")
    if people.is_stationary and rate != 0:
        raise InvalidParamsError(
            "growth is that of the cohorts of a life cycle, but this model's horizon is infinite. "
            "Leave it out."
        )
    return float(rate)
