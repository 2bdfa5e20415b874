"""What statistics ask of a distribution or a panel: weighted rows, by period and regime."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from lifestage.forward.panel import Block
from lifestage.io.entries import valid_periods
from lifestage.problem import Axis
from lifestage.results.grids import Grids
from lifestage.results.panel_record import PanelRecord
from lifestage.spaces.spelling import check_among


class Part(NamedTuple):
    """The rows of one regime in one period.

    Attributes:
        period: When.
        regime: Where.
        grids: Its variables then.
        columns: A flat array for each name that was asked for, and then the weights.
    """

    period: int
    regime: str
    grids: Grids
    columns: Sequence[Any]


class PeopleRecord:
    """The base of the records that statistics read.

    Attributes:
        ages: The age in each period.
        is_stationary: Whether the one period stands for all, and has no age.
        is_on_grid: Whether the rows run over the grids of the states, rather than over subjects.
    """

    ages: Sequence[float]
    is_stationary = False
    is_on_grid = False

    @property
    def grids(self) -> Mapping[str, Mapping[int, Grids]]:
        """`[regime][period]`: the variables."""
        raise NotImplementedError

    def regimes(self, regime: Any) -> list[str]:
        """Return the regimes that an argument `regime` stands for."""
        if regime is None:
            return self.listed()
        regimes = list(regime) if isinstance(regime, list | tuple) and regime else [regime]
        for name in regimes:
            if not isinstance(name, str) or name not in self.grids:
                check_among(name, self.listed(), f"The model has no regime {name!r}.")
        return list(dict.fromkeys(regimes))

    def having(self, name: str, regimes: Sequence[str]) -> list[str]:
        """Return those of some regimes that have `name`, and raise if none does."""
        names = {regime: {"value", *self.names(regime)} for regime in regimes}
        having = [x for x in regimes if isinstance(name, str) and name in names[x]]
        if name == "value":  # A variable of that name goes before V.
            having = [x for x in having if name in self.names(x)] or having
        if not having:
            fault = f"{name!r} is no state, action or function of {list(regimes)}."
            check_among(name, sorted(set().union(*names.values())), fault)
        return having

    def periods(self, name: str, active: Sequence[int], age: Any) -> Sequence[int]:
        """Return the periods of `age`, which must be `active`; by default all of those."""
        if age is None:
            return active
        if self.is_stationary:
            raise ValueError("A stationary distribution has no ages. Leave `age` out.")
        return valid_periods(self.ages, active, age, f"There is no {name!r}").tolist()

    def living(self, regimes: Sequence[str]) -> list[str]:
        """Return those of some regimes that a statistic covers unless it is told which."""
        return list(regimes)

    def listed(self) -> list[str]:
        """Return the regimes that results show."""
        return list(self.grids)

    def names(self, regime: str) -> set[str]:
        """Return the states, actions and functions of a regime."""
        raise NotImplementedError

    def parts(
        self, period: int, regimes: Sequence[str], names: Sequence[str], *, whole: bool
    ) -> list[Part]:
        """Return the rows of those who arrive in some regimes. Of several stages, the first counts.

        With `whole`, they run over all states of each grid, and over what may happen there.
        """
        raise NotImplementedError

    def mass(self, period: int, regimes: Sequence[str]) -> Any:
        """Return the mass in some regimes, with those who stay in a terminal one."""
        raise NotImplementedError

    def sums(
        self, period: int, regimes: Sequence[str], name: str | None, key: str | None
    ) -> list[tuple[Axis | None, Any, Any]] | None:
        """Return for each part its mass and its total of `name`, if that needs no rows.

        With a discrete `key` and no name, the mass is by the codes of the axis that comes first.
        """
        return None

    def cell_axes(self, part: Part) -> list[int]:
        """Return the axes of a part's grid along which a node stands for the cells around it."""
        return []


class PanelPeople(PeopleRecord):
    """The subjects of a panel, whose weights sum to 1."""

    def __init__(self, panel: PanelRecord) -> None:
        self._panel, self.ages = panel, panel.ages
        self._targets: dict[str, Any] = {}

    @property
    def grids(self) -> Mapping[str, Mapping[int, Grids]]:
        """`[regime][period]`: the variables."""
        return self._panel.grids

    def names(self, regime: str) -> set[str]:
        """Return the states, actions and functions of a regime."""
        own = self._panel.regimes[regime]
        return {*(x.name for x in own.states + own.actions), *self._panel.symbols.get(regime, ())}

    def parts(
        self, period: int, regimes: Sequence[str], names: Sequence[str], *, whole: bool = False
    ) -> list[Part]:
        """Return a row for each subject who arrives in some regimes."""
        return [part for part, _ in self.rows(period, regimes, names)]

    def rows(
        self, period: int, regimes: Sequence[str], names: Sequence[str], *, stay: bool = False
    ) -> list[tuple[Part, np.ndarray]]:
        """Return the parts with their subjects. With `stay`, the dead go on having rows."""
        panel, found = self._panel, []
        is_new = np.ones(panel.n_subjects, bool)
        for k, block in enumerate(panel.blocks):
            if block.period == period and block.name in regimes:
                rows = np.flatnonzero(is_new[block.subjects[: None if stay else block.n_arrivals]])
                rows = rows[panel.shares[block.subjects[rows]] > 0]
                is_new[subjects := block.subjects[rows]] = False
                columns = [self._column(k, block, name)[rows] for name in names]
                columns.append(panel.shares[subjects])
                grids = panel.grids[block.name][period]
                found.append((Part(period, block.name, grids, columns), subjects))
        return found

    def mass(self, period: int, regimes: Sequence[str]) -> float:
        """Return the share of the subjects who are in some regimes."""
        present = self.rows(period, regimes, (), stay=True)
        return sum(part.columns[-1].sum() for part, _ in present)

    def _column(self, number: int, block: Block, name: str) -> np.ndarray:
        values = block.points.get(name, block.values)
        if name not in block.points and name in self._panel.symbols.get(block.name, ()):
            if name not in self._targets:
                self._targets |= self._panel.targets([name])
            values = self._targets[name][number]
        if values.ndim > 1:
            raise ValueError(f"{name!r} gives more than one number. Add a function for one.")
        return values.astype(float, copy=False)
