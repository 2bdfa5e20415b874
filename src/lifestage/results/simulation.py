"""A simulated panel."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Literal, NoReturn

import jax
import numpy as np

from lifestage.exceptions import InvalidAdditionalTargetsError
from lifestage.forward.panel import Block, Simulator, Starts
from lifestage.problem import ARRIVAL
from lifestage.problem.calling import wide_dtype
from lifestage.results.directory import read_directory, write_directory
from lifestage.results.files import StrPath, reading
from lifestage.results.grids import Grids
from lifestage.results.run import Run
from lifestage.results.solution import Solution, age_array
from lifestage.results.storage import solution_from, solution_tree
from lifestage.spaces.spelling import did_you_mean

if TYPE_CHECKING:
    import pandas as pd

TargetNames = Sequence[str] | Literal["all"] | None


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


class SimulationResult:
    """The paths of simulated subjects. `simulate` and `SimulationResult.load` make one."""

    # What was simulated, from where, and in how long. A loaded result has none of it.
    _run: Run | None = None
    _starts: Starts = MappingProxyType({})
    _seconds = 0.0

    def __init__(
        self,
        *,
        blocks: Sequence[Block],
        grids: Mapping[str, Mapping[int, Grids]],
        ages: Sequence[float],
        n_subjects: int,
        solution: Solution,
        flat_params: Mapping[str, Mapping[str, Any]],
        symbols: Mapping[str, Mapping[str, str]],
        simulator: Simulator | None = None,
    ) -> None:
        self._blocks = blocks
        self._grids = grids
        self._ages = ages
        self._n_subjects = n_subjects
        self._solution = solution
        self._flat_params = flat_params
        self._symbols = symbols
        self._simulator = simulator
        self._saved_targets: Mapping[str, Sequence[np.ndarray | None]] = {}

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
        from lifestage.results.markup import card, regime_table

        title = f"Simulation of {self.n_subjects:,} subjects over {self.n_periods} periods"
        return card(title, regime_table(self._grids, self._ages))

    @property
    def regime_names(self) -> list[str]:
        """The regimes, in declaration order."""
        return list(self._grids)

    @property
    def state_names(self) -> list[str]:
        """The states of all regimes, sorted."""
        return sorted({axis.name for grids in self._regimes.values() for axis in grids.states})

    @property
    def action_names(self) -> list[str]:
        """The actions of all regimes, sorted."""
        return sorted({axis.name for grids in self._regimes.values() for axis in grids.actions})

    @property
    def available_targets(self) -> list[str]:
        """The functions and constraints that can be added as columns, sorted."""
        return sorted({name for symbols in self._symbols.values() for name in symbols})

    @property
    def n_periods(self) -> int:
        """The number of periods of the model."""
        return len(self._ages)

    @property
    def n_subjects(self) -> int:
        """The number of subjects."""
        return self._n_subjects

    @property
    def period_to_regime_to_V_arr(self) -> Solution:
        """The solution that the subjects followed."""
        return self._solution

    @property
    def flat_params(self) -> Mapping[str, Mapping[str, Any]]:
        """The parameters, as `[regime]["function__parameter"]`."""
        return _read_only(self._flat_params)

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
        return self._frame(self._targets(additional_targets), use_labels, terminal_rows == "all")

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

        return plot_population(self, name, regime, by=by, age=age, quantiles=quantiles)

    def report(self, path: StrPath = "report.html", *, title: str | None = None) -> Path:
        """Write one HTML file that opens offline, and return its path.

        It holds the model, its parameters, figures, the findings of `diagnose()` and timings.
        """
        from lifestage.results.report import write_report

        return write_report(path, title, self._solution, self)

    def to_csv(self, path: StrPath, additional_targets: TargetNames = None) -> Path:
        """Write the table of `to_dataframe` for a spreadsheet, and return its path.

        A name or a label that a spreadsheet would take for a formula gets a leading apostrophe.
        """
        from lifestage.results.spreadsheet import write_csv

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
        targets = self._targets(df_additional_targets)
        tree = {**self._to_tree(targets), "solution": solution_tree(self._solution)}
        write_directory(Path(directory), self._frame(targets, df_use_labels, False), tree)
        return Path(directory).expanduser()

    @classmethod
    def load(cls, directory: StrPath) -> "SimulationResult":
        """Read a directory that `save` wrote. The model is not needed.

        Raises:
            ValueError: If its files are damaged, of another kind or of a newer format.
        """
        tree = read_directory(Path(directory))
        with reading(Path(directory), "simulation result"):
            return cls._from_tree(tree, solution_from(tree["solution"]))

    @classmethod
    def _of(
        cls,
        simulator: Simulator,
        blocks: Sequence[Block],
        symbols: Mapping[str, Mapping[str, str]],
        **rest: Any,
    ) -> "SimulationResult":
        """Return the result of a run, given the symbol of each target in each regime."""
        problem = simulator.engine.problem
        grids: dict[str, dict[int, Grids]] = {name: {} for name in [*symbols, *problem.names]}
        for period, active in enumerate(problem.periods):
            for name, phases in active.items():
                grids[name][period] = Grids.of(phases.move, simulator.inputs[period][name])
        return cls(
            blocks=[block for block in blocks if not block.name.endswith(ARRIVAL)],
            grids={name: each for name, each in grids.items() if not name.endswith(ARRIVAL)},
            ages=problem.ages,
            symbols=symbols,
            simulator=simulator,
            **rest,
        )

    @cached_property
    def _regimes(self) -> dict[str, Grids]:
        """Each regime's variables, which are the same in all its periods."""
        never_active = Grids((), (), {})
        return {name: next(iter(g.values()), never_active) for name, g in self._grids.items()}

    @cached_property
    def _raw_results(self) -> dict[str, dict[int, PeriodRegimeSimulationData]]:
        blocks = {(block.name, block.period): block for block in self._blocks}
        return {
            name: {t: _spread(blocks.get((name, t)), g, self.n_subjects) for t, g in active.items()}
            for name, active in self._grids.items()
        }

    def _frame(
        self, targets: Mapping[str, Any], use_labels: bool, repeat_terminal: bool
    ) -> "pd.DataFrame":
        from lifestage.results.frame import panel_frame

        return panel_frame(
            self._blocks,
            regimes=self._regimes,
            ages=age_array(self._ages),
            n_subjects=self.n_subjects,
            variables=list(dict.fromkeys(self.state_names + self.action_names)),
            targets=targets,
            use_labels=use_labels,
            repeat_terminal=repeat_terminal,
        )

    def _targets(self, wanted: TargetNames) -> dict[str, Sequence[np.ndarray | None]]:
        """Return each target with an entry per block: None where the regime lacks it."""
        names = self._target_names(wanted)
        if self._simulator is None:
            if unsaved := [name for name in names if name not in self._saved_targets]:
                raise InvalidAdditionalTargetsError(
                    f"The targets {unsaved} need the model, which a loaded result lacks. It holds "
                    f"{list(self._saved_targets)}. Save again with df_additional_targets={names}."
                )
            return {name: self._saved_targets[name] for name in names}
        by_block = [self._evaluate(self._simulator, block, names) for block in self._blocks]
        return {name: [found.get(name) for found in by_block] for name in names}

    def _target_names(self, wanted: TargetNames) -> list[str]:
        available = self.available_targets
        if isinstance(wanted, str):
            wanted = available if wanted == "all" else [wanted]
        names = [] if wanted is None else list(dict.fromkeys(wanted))
        if unknown := [name for name in names if name not in available]:
            raise InvalidAdditionalTargetsError(
                f"The targets {unknown} are not functions or constraints of the model. The "
                f"available targets are {available}.{did_you_mean(str(unknown[0]), available)}"
            )
        return names

    def _evaluate(
        self, simulator: Simulator, block: Block, names: Sequence[str]
    ) -> dict[str, np.ndarray]:
        symbols = {
            name: s for name, s in self._symbols.get(block.name, {}).items() if name in names
        }
        if not symbols:
            return {}
        points = {k: v.astype(wide_dtype(v.dtype), copy=False) for k, v in block.points.items()}
        site = simulator.move_site(block.period, block.name)
        found = site.evaluate(symbols.values(), points, len(block.subjects))
        for name, symbol in symbols.items():
            if not isinstance(found[symbol], np.ndarray):
                raise InvalidAdditionalTargetsError(
                    f"The target {name!r} returns a {type(found[symbol]).__name__} in regime "
                    f"{block.name!r}, which does not fit a column. List the other targets."
                )
        return {name: found[symbol] for name, symbol in symbols.items()}

    def _to_tree(self, targets: Mapping[str, Any]) -> dict[str, Any]:
        """Return what a file holds, apart from the solution."""
        return {
            "n_subjects": self.n_subjects,
            "ages": [float(age) for age in self._ages],
            "regimes": {
                name: {"periods": list(self._grids[name]), **grids.to_tree()}
                for name, grids in self._regimes.items()
            },
            "available_targets": {name: list(own) for name, own in self._symbols.items()},
            "flat_params": self._flat_params,
            "blocks": [block._asdict() for block in self._blocks],
            "targets": {**self._saved_targets, **targets},
        }

    @classmethod
    def _from_tree(cls, tree: Mapping[str, Any], solution: Solution) -> "SimulationResult":
        result = cls(
            blocks=[Block(**block) for block in tree["blocks"]],
            grids={
                name: dict.fromkeys(regime["periods"], Grids.from_tree(regime))
                for name, regime in tree["regimes"].items()
            },
            ages=tree["ages"],
            n_subjects=tree["n_subjects"],
            solution=solution,
            flat_params=tree["flat_params"],
            symbols={name: {t: t for t in own} for name, own in tree["available_targets"].items()},
        )
        result._saved_targets = tree["targets"]
        return result


def _spread(block: Block | None, grids: Grids, n_subjects: int) -> PeriodRegimeSimulationData:
    """Return a block's arrays over all subjects."""

    def over_all(entries: Any, missing: np.generic) -> jax.Array:
        column = np.full(n_subjects, missing)
        if block is not None:
            column[block.subjects] = entries
        return jax.device_put(column)

    def variables(axes: Any) -> Mapping[str, jax.Array]:
        return MappingProxyType(
            {
                axis.name: over_all(
                    block and block.points[axis.name],
                    np.int32(-1) if axis.is_discrete else np.float64(np.nan),
                )
                for axis in axes
            }
        )

    return PeriodRegimeSimulationData(
        V_arr=over_all(block and block.values, np.float64(np.nan)),
        actions=variables(grids.actions),
        states=variables(grids.states),
        in_regime=over_all(True, np.False_),
    )


def _read_only(nested: Mapping[Any, Mapping[Any, Any]]) -> Mapping[Any, Mapping[Any, Any]]:
    return MappingProxyType({key: MappingProxyType(inner) for key, inner in nested.items()})
