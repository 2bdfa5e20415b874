"""A simulated panel."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from types import MappingProxyType
from typing import Any, Literal, NoReturn

import jax
import numpy as np

from lifestage._lazy import pd
from lifestage.forward.panel import Block
from lifestage.io.directory import read_directory, write_directory
from lifestage.io.files import StrPath, reading
from lifestage.problem import Axis
from lifestage.results.aggregation import by_age
from lifestage.results.cross_section import CrossSection
from lifestage.results.frame import panel_frame
from lifestage.results.grids import Grids
from lifestage.results.markup import card, regime_table
from lifestage.results.panel_record import PanelRecord, TargetNames
from lifestage.results.people_record import PanelPeople
from lifestage.results.solution import Solution, solution_record
from lifestage.results.statistics import Statistic, Statistics, Variable
from lifestage.results.storage import solution_from, solution_tree


@dataclass(frozen=True, kw_only=True)
class PeriodRegimeSimulationData:
    """One regime in one period. Each array runs over all subjects.

    Attributes:
        V_arr: The value of the choice.
        actions: The actions chosen.
        states: The states at the start of the period.
        in_regime: Who is there. The other subjects have NaN, or the code -1.
    """

    V_arr: jax.Array
    actions: Mapping[str, jax.Array]
    states: Mapping[str, jax.Array]
    in_regime: jax.Array


class SimulationResult(Statistics):
    """The paths of simulated subjects. `simulate` and `SimulationResult.load` make one.

    Its statistics are those of a `Distribution` but for `slope`, each subject with the same weight.
    """

    def __init__(self, record: PanelRecord, solution: Solution) -> None:
        self._record, self._solution = record, solution

    def __getitem__(self, key: Any) -> NoReturn:
        raise TypeError(f"A SimulationResult is no table. Write result.to_dataframe()[{key!r}].")

    def __repr__(self) -> str:
        """Show the size of the panel and its variables."""
        return (
            f"SimulationResult(n_subjects={self.n_subjects}, n_periods={self.n_periods}, "
            f"regime_names={self.regime_names}, state_names={self.state_names}, "
            f"action_names={self.action_names})"
        )

    def _repr_html_(self) -> str:
        title = f"Simulation of {self.n_subjects:,} subjects over {self.n_periods} periods"
        return card(title, regime_table(self._record.grids, self._record.ages))

    @property
    def regime_names(self) -> list[str]:
        """The regimes, in declaration order."""
        return list(self._record.grids)

    @property
    def state_names(self) -> list[str]:
        """The states of all regimes, sorted."""
        return self._record.state_names

    @property
    def action_names(self) -> list[str]:
        """The actions of all regimes, sorted."""
        return self._record.action_names

    @property
    def available_targets(self) -> list[str]:
        """The functions and constraints that can be added as columns, sorted."""
        return self._record.available_targets

    @property
    def n_periods(self) -> int:
        """The number of periods of the model."""
        return len(self._record.ages)

    @property
    def n_subjects(self) -> int:
        """The number of subjects."""
        return self._record.n_subjects

    @property
    def period_to_regime_to_V_arr(self) -> Solution:
        """The solution that the subjects followed."""
        return self._solution

    @property
    def flat_params(self) -> Mapping[str, Mapping[str, Any]]:
        """The parameters, as `[regime]["function__parameter"]`."""
        return _read_only(self._record.flat_params)

    @property
    def raw_results(self) -> Mapping[str, Mapping[int, PeriodRegimeSimulationData]]:
        """Arrays over all subjects, as `[regime][period]` for the regime's active periods."""
        return _read_only(self._raw_results)

    def to_dataframe(
        self,
        additional_targets: TargetNames = None,
        *,
        use_labels: bool = True,
        terminal_rows: Literal["first", "all"] = "first",
    ) -> "pd.DataFrame":
        """Return the panel with one row per subject and period. What a regime lacks is NaN.

        Args:
            additional_targets: Functions and constraints to add as columns, or "all".
            use_labels: Whether regimes and discrete variables are Categoricals of their labels,
                rather than strings and codes.
            terminal_rows: "first" keeps the row in which a subject enters a terminal regime.
                "all" also has one for each later period in which that regime is active.
        """
        if terminal_rows not in ("first", "all"):
            raise ValueError(f"terminal_rows must be 'first' or 'all', not {terminal_rows!r}.")
        targets = self._record.targets(additional_targets)
        return panel_frame(self._record, targets, use_labels, terminal_rows == "all")

    def cross_section(self, growth: float = 0.0) -> CrossSection:
        """Return the ages pooled, with each cohort `1 + growth` times the one before."""
        return CrossSection(PanelPeople(self._record), growth)

    def plot_lorenz(self, name: Variable, regime: Any = None, **options: Any) -> Any:
        """Return a plotly figure of the Lorenz curve of all ages. It also takes `age` and `by`."""
        return self.cross_section().plot_lorenz(name, regime, **options)

    def plot(
        self,
        name: str | None = None,
        regime: Any = None,
        *,
        by: str | None = None,
        age: Any = None,
        quantiles: Sequence[float] = (0.1, 0.25, 0.75, 0.9),
    ) -> Any:
        """Return a plotly figure of a variable by age: its mean with bands, or its shares.

        Args:
            name: A state, an action, a model function, "value", or "regime" for the share of
                subjects in each. By default the state with most nodes.
            regime: One or several, if not all that have `name` are to count.
            by: "regime", or a discrete state or action, for a line per category.
            age: One age gives a histogram; several limit the profile to them.
            quantiles: The edges of the bands, paired from the outside in.
        """
        from lifestage.results.plots.populations import plot_population

        return plot_population(self._record, name, regime, by=by, age=age, quantiles=quantiles)

    def report(self, path: StrPath = "report.html", *, title: str | None = None) -> Path:
        """Write one HTML file that opens offline, and return its path.

        It holds the model, its parameters, figures, the findings of `diagnose()` and timings.
        """
        from lifestage.results.report import write_report

        return write_report(path, title, solution_record(self._solution), self._record)

    def to_csv(self, path: StrPath, additional_targets: TargetNames = None) -> Path:
        """Write the table of `to_dataframe` for a spreadsheet, and return its path.

        A name or a label that a spreadsheet would take for a formula gets a leading apostrophe.
        """
        from lifestage.io.spreadsheet import write_csv

        write_csv(self.to_dataframe(additional_targets), Path(path))
        return Path(path).expanduser()

    def save(
        self,
        directory: StrPath,
        df_additional_targets: TargetNames = None,
        df_use_labels: bool = True,
    ) -> Path:
        """Write the result to a directory, atomically, and return its path.

        Args:
            directory: Made if need be. An earlier result in it is replaced; other files stay.
            df_additional_targets: The targets to store. A loaded result can give only these.
            df_use_labels: Whether the table in `simulated_data.arrow` has labels or codes.
        """
        targets = self._record.targets(df_additional_targets)
        solution = solution_tree(solution_record(self._solution))
        tree = {**self._record.to_tree(targets), "solution": solution}
        write_directory(Path(directory), panel_frame(self._record, targets, df_use_labels), tree)
        return Path(directory).expanduser()

    @classmethod
    def load(cls, directory: StrPath) -> "SimulationResult":
        """Read a directory that `save` wrote. The model is not needed.

        Raises:
            ValueError: If its files are damaged, of another kind or of a newer format.
        """
        tree = read_directory(Path(directory))
        with reading(Path(directory), "simulation result"):
            return cls(PanelRecord.from_tree(tree), Solution(solution_from(tree["solution"])))

    def _answer(self, statistic: Statistic) -> Any:
        return by_age(PanelPeople(self._record), statistic)

    @cached_property
    def _raw_results(self) -> dict[str, dict[int, PeriodRegimeSimulationData]]:
        blocks = {(block.name, block.period): block for block in self._record.blocks}
        return {
            name: {t: _spread(blocks.get((name, t)), g, self.n_subjects) for t, g in active.items()}
            for name, active in self._record.grids.items()
        }


def panel_record(result: SimulationResult) -> PanelRecord:
    """Return what a result holds, for lifestage's own use."""
    return result._record  # noqa: SLF001


def _spread(block: Block | None, grids: Grids, n_subjects: int) -> PeriodRegimeSimulationData:
    """Return a block's arrays over all subjects."""

    def over_all(entries: Any, missing: np.generic) -> jax.Array:
        column = np.full(n_subjects, missing)
        if block is not None:
            column[block.subjects] = entries
        return jax.device_put(column)

    def variable(axis: Axis) -> jax.Array:
        missing = np.int32(-1) if axis.is_discrete else np.float64(np.nan)
        return over_all(block and block.points[axis.name], missing)

    return PeriodRegimeSimulationData(
        V_arr=over_all(block and block.values, np.float64(np.nan)),
        actions=MappingProxyType({axis.name: variable(axis) for axis in grids.actions}),
        states=MappingProxyType({axis.name: variable(axis) for axis in grids.states}),
        in_regime=over_all(True, np.False_),
    )


def _read_only(nested: Mapping[Any, Mapping[Any, Any]]) -> Mapping[Any, Mapping[Any, Any]]:
    return MappingProxyType({key: MappingProxyType(inner) for key, inner in nested.items()})
