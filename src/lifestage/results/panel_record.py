"""What a `SimulationResult` holds, and the tables and trees that are made of it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

import numpy as np

from lifestage.exceptions import InvalidAdditionalTargetsError
from lifestage.forward.panel import Block, Simulator, Starts
from lifestage.problem import ARRIVAL
from lifestage.problem.calling import wide_dtype
from lifestage.results.grids import Grids
from lifestage.results.run import Run
from lifestage.spaces.spelling import did_you_mean

TargetNames = Sequence[str] | Literal["all"] | None


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PanelRecord:
    """The paths of simulated subjects.

    Attributes:
        blocks: The subjects of each regime in each period.
        grids: `[regime][period]`, with the regimes in declaration order.
        ages: The age in each period.
        n_subjects: How many there are in all.
        flat_params: The parameters, as `[regime]["function__parameter"]`.
        symbols: `[regime][name]` is the symbol of a function or constraint.
        saved_targets: The columns that a file held, with an entry per block.
        simulator: What moved the subjects. A loaded panel lacks it, and all that follows.
        run: What was simulated.
        starts: Who started where.
        seconds: How long it took.
        weights: Those of the subjects, if they are not all alike.
    """

    blocks: Sequence[Block]
    grids: Mapping[str, Mapping[int, Grids]]
    ages: Sequence[float]
    n_subjects: int
    flat_params: Mapping[str, Mapping[str, Any]]
    symbols: Mapping[str, Mapping[str, str]]
    saved_targets: Mapping[str, Sequence[np.ndarray | None]] = field(default_factory=dict)
    simulator: Simulator | None = None
    run: Run | None = None
    starts: Starts = field(default_factory=dict)
    seconds: float = 0.0
    weights: np.ndarray | None = None

    @classmethod
    def of(
        cls, run: Run, simulator: Simulator, blocks: Sequence[Block], **rest: Any
    ) -> "PanelRecord":
        """Return the record of a simulation that has just ended."""
        problem = simulator.engine.problem
        grids: dict[str, dict[int, Grids]] = {name: {} for name in [*run.targets, *problem.names]}
        for period, name, phases in problem.active:
            grids[name][period] = Grids.of(phases.move, simulator.inputs[period][name])
        return cls(
            blocks=[block for block in blocks if not block.name.endswith(ARRIVAL)],
            grids={name: each for name, each in grids.items() if not name.endswith(ARRIVAL)},
            ages=problem.ages,
            flat_params=run.flat_params,
            symbols=run.targets,
            run=run,
            simulator=simulator,
            **rest,
        )

    @cached_property
    def regimes(self) -> dict[str, Grids]:
        """Each regime's variables, which are the same in all its periods."""
        never_active = Grids((), (), {})
        return {name: next(iter(g.values()), never_active) for name, g in self.grids.items()}

    @cached_property
    def shares(self) -> np.ndarray:
        """The share of the population that each subject stands for."""
        weights = np.ones(self.n_subjects) if self.weights is None else self.weights
        return weights / weights.sum()

    @property
    def state_names(self) -> list[str]:
        """The states of all regimes, sorted."""
        return sorted({axis.name for grids in self.regimes.values() for axis in grids.states})

    @property
    def action_names(self) -> list[str]:
        """The actions of all regimes, sorted."""
        return sorted({axis.name for grids in self.regimes.values() for axis in grids.actions})

    @property
    def available_targets(self) -> list[str]:
        """The functions and constraints that can be added as columns, sorted."""
        return sorted({name for symbols in self.symbols.values() for name in symbols})

    def variables(self, targets: Sequence[str]) -> list[str]:
        """Return the states, the actions and those of `targets` that somebody has."""
        reached = {block.name for block in self.blocks}
        names = [name for block in self.blocks for name in block.points]
        names += [x for x in targets if any(x in self.symbols.get(r, ()) for r in reached)]
        return list(dict.fromkeys(names))

    def targets(self, wanted: TargetNames) -> dict[str, Sequence[np.ndarray | None]]:
        """Return each target with an entry per block: None where the regime lacks it."""
        names = self.target_names(wanted)
        if self.simulator is None:
            if unsaved := [name for name in names if name not in self.saved_targets]:
                raise InvalidAdditionalTargetsError(
                    f"The targets {unsaved} need the model, which a loaded result lacks. It holds "
                    f"{list(self.saved_targets)}. Save again with df_additional_targets={names}."
                )
            return {name: self.saved_targets[name] for name in names}
        by_block = [self._evaluate(self.simulator, block, names) for block in self.blocks]
        return {name: [found.get(name) for found in by_block] for name in names}

    def target_names(self, wanted: TargetNames) -> list[str]:
        """Return the names of the targets that are wanted, or raise if one is unknown."""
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
        symbols = {name: s for name, s in self.symbols.get(block.name, {}).items() if name in names}
        if not symbols:
            return {}
        points = {k: v.astype(wide_dtype(v.dtype), copy=False) for k, v in block.points.items()}
        bound = simulator.bound_move(block.period, block.name)
        found = bound.evaluate(symbols.values(), points, len(block.subjects))
        for name, symbol in symbols.items():
            if not isinstance(found[symbol], np.ndarray):
                raise InvalidAdditionalTargetsError(
                    f"The target {name!r} returns a {type(found[symbol]).__name__} in regime "
                    f"{block.name!r}, which does not fit a column. List the other targets."
                )
        return {name: found[symbol] for name, symbol in symbols.items()}

    def to_tree(self, targets: Mapping[str, Any]) -> dict[str, Any]:
        """Return what a file holds, apart from the solution."""
        return {
            "n_subjects": self.n_subjects,
            "ages": [float(age) for age in self.ages],
            "regimes": {
                name: {"periods": list(self.grids[name]), **grids.to_tree()}
                for name, grids in self.regimes.items()
            },
            "available_targets": {name: list(own) for name, own in self.symbols.items()},
            "flat_params": self.flat_params,
            "blocks": [block._asdict() for block in self.blocks],
            "targets": {**self.saved_targets, **targets},
        }

    @classmethod
    def from_tree(cls, tree: Mapping[str, Any]) -> "PanelRecord":
        """Reverse `to_tree`."""
        return cls(
            blocks=[Block(**block) for block in tree["blocks"]],
            grids={
                name: dict.fromkeys(regime["periods"], Grids.from_tree(regime))
                for name, regime in tree["regimes"].items()
            },
            ages=tree["ages"],
            n_subjects=tree["n_subjects"],
            flat_params=tree["flat_params"],
            symbols={name: {t: t for t in own} for name, own in tree["available_targets"].items()},
            saved_targets=tree["targets"],
        )
