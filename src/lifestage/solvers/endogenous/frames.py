"""Where the tables of the method's chains lie, and what they are called.

A *problem* is a state with an option. A *row* is the same without the states that matter only
through resources.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from lifestage.problem import Axis, Function, Step, Tabulation
from lifestage.problem.chain import TableKind
from lifestage.solvers.tables import Row, link, positions, reader

# The tables with an entry for each problem. A later link may fill one anew.
VALUE, ACTION, INDEX = "<value of each problem>", "<its action>", "<its index among all actions>"
SLOPE, SAVED, PASSED = "<its slope>", "<its savings>", "<its slope times the share saved>"
BELOW, WIDTH = "<the node below its savings>", "<the distance between the nodes there>"
NODE, COURSE, SEVERAL = "<its candidate>", "<its course>", "<may have other candidates>"

# A table, and the symbols of the positions along its first axes.
Place = tuple[str, Sequence[str]]


@dataclass(frozen=True)
class Frame:
    """Some rows and problems.

    Attributes:
        name: Tells its tables from those of another frame in the chain.
        rows: The axes of the rows, without the options.
        states: The axes of the problems, without the options.
        functions: Definitions of the problems' states that are no axes.
        row_functions: The same for the rows.
        has_subjects: Whether there is a problem for each point of a call.
        has_own_rows: Whether each point has a row of its own, which is computed where it is read.
        kind: That of the problems' tables.
    """

    name: str
    rows: tuple[Axis, ...]
    states: tuple[Axis, ...]
    functions: Mapping[str, Function] = field(default_factory=dict, compare=False)
    row_functions: Mapping[str, Function] = field(default_factory=dict, compare=False)
    has_subjects: bool = False
    has_own_rows: bool = False
    kind: TableKind = "stored"

    def table(self, symbol: str) -> str:
        """Return the name of the table that holds a symbol."""
        return f"<table of {symbol} {self.name}>"

    def place(self, axes: Sequence[Axis]) -> tuple[str, ...]:
        """Return the positions of a problem that has these further axes."""
        return positions([*self.states, *axes], per_subject=self.has_subjects)

    def row(self, options: Sequence[Axis]) -> tuple[str, ...]:
        """Return the positions of a row."""
        axes = options if self.has_own_rows else (*self.rows, *options)
        return positions(axes, per_subject=self.has_own_rows)

    def link(
        self, step: Step, axes: Sequence[Axis], tables: Any, functions: Any = None
    ) -> Tabulation:
        """Return a link over the problems, in which the states have their own values."""
        made = link(step, (*self.states, *axes), tables, functions, per_subject=self.has_subjects)
        return _with(made, self.functions, self.kind)

    def link_of_rows(
        self, step: Step, held: Sequence[Axis], axes: Sequence[Axis], tables: Any, functions: Any
    ) -> Tabulation:
        """Return one in which they are those of the rows, and the Step defines those `held`."""
        states = [
            replace(x, name=own(x.name), joint=x.name) if x in held else x for x in self.states
        ]
        made = link(step, (*states, *axes), tables, functions, per_subject=self.has_subjects)
        return _with(made, self.row_functions, self.kind)

    def row_link(self, step: Step, axes: Sequence[Axis], tables: Any, functions: Any) -> Tabulation:
        """Return a link over the rows."""
        made = link(step, (*self.rows, *axes), tables, functions, per_subject=self.has_own_rows)
        return _with(made, self.row_functions, "inlined" if self.has_own_rows else "stored")


def own(state: str) -> str:
    """Return the symbol under which a point gives a state that its row takes elsewhere."""
    return f"<own {state}>"


def entry_of(table: str, place: Sequence[str]) -> Function:
    """Return the definition of a table's entry."""
    return reader("a table", _entry, {"row": (table, place)})


def _entry(row: Row) -> Any:
    return row()


def _with(made: Tabulation, functions: Mapping[str, Function], kind: TableKind) -> Tabulation:
    step = replace(made.step, functions={**made.step.functions, **functions})
    return replace(made, step=step, kind=kind)
