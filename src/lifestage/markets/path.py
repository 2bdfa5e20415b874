"""The result of `transition_path`."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from lifestage.markets.gains import Gains
from lifestage.markets.lives import Lives
from lifestage.markets.steady_state import SteadyState
from lifestage.results.aggregation import Aggregation
from lifestage.results.statistics import Statistic, Statistics


class TransitionPath(Statistics):
    """An economy over time. Its statistics are those of a cross-section, by `date`.

    Attributes:
        unknowns: Their values by date.
        residuals: Those of each condition.
        paths: Those of each parameter that moves.
        converged: False if policies on a grid keep the markets from clearing exactly.
        n_evaluations: How often the whole path was solved.
        initial: The distribution in the steady state at `params`.
        final: That in the steady state in which the path ends.
        growth: By how much each cohort exceeds the one before.
        horizon: The number of dates.
    """

    def __init__(
        self,
        *,
        unknowns: Mapping[str, np.ndarray],
        residuals: Mapping[str, np.ndarray],
        paths: Mapping[str, np.ndarray],
        converged: bool,
        n_evaluations: int,
        steady_states: tuple[SteadyState, SteadyState],
        growth: float,
        horizon: int,
        measure: Callable[[Sequence[Aggregation]], list[np.ndarray]],
        lives: Callable[[], Lives],
    ) -> None:
        self.unknowns, self.residuals, self.paths = dict(unknowns), dict(residuals), dict(paths)
        self.converged, self.n_evaluations = converged, n_evaluations
        self.initial, self.final = (steady.distribution for steady in steady_states)
        self.growth, self.horizon = growth, horizon
        self._steady_states, self._measure, self._lives = steady_states, measure, lives

    def __repr__(self) -> str:
        gap = max((np.abs(x).max() for x in self.residuals.values()), default=0.0)
        return (
            f"TransitionPath({self.horizon} dates, paths={list(self.paths)}, "
            f"unknowns={list(self.unknowns)}, converged={self.converged}, residual={gap:.2g})"
        )

    def welfare(self, by: Any = None, *, regime: Any = None, consumption: Any = None) -> Any:
        """Return the share of consumption in the first steady state that is as good as the path.

        Without `by`, it is one number for all who are alive at date 0.

        Args:
            by: "cohort" for each date of birth, the unborn included; "state" for each grid point of
                one regime; or a state, "age", "regime", or a list of those and "cohort".
            regime: One or several, if not all are to count.
            consumption: As in `compare`.
        """
        return self._gains.table(by, regime, consumption)

    def plot(self, *names: Any, by: Any = None) -> Any:
        """Return a plotly figure with a panel for each name, by date.

        A name is an unknown, a parameter that moves, or a variable, whose mean is shown beside its
        steady state. By default they are the unknowns and the parameters, or else the actions.
        """
        from lifestage.markets.plots import plot_path

        return plot_path(self, names, by)

    def plot_welfare(self, by: Any = None, **options: Any) -> Any:
        """Return a plotly figure of `welfare`, by default by cohort."""
        from lifestage.markets.plots import plot_welfare

        return plot_welfare(self.welfare("cohort" if by is None else by, **options))

    def _answer(self, statistic: Statistic) -> Any:
        each = Aggregation(self._steady_states[0].record, statistic, pools=True)
        return each.labelled(self._measure([each])[0], {"date": np.arange(self.horizon)})

    @cached_property
    def _gains(self) -> Gains:
        return Gains(*self._steady_states, self._lives(), self.growth)
