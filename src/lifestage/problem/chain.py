"""Small Steps that fill tables for one another: the form into which a solver rewrites a Step.

A back end compiles a whole chain as it does one Step, so no Python runs between the links.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

from lifestage.problem.step import Axis, Step

# The symbol for a subject's position along the first axis of a table that has one for subjects.
SUBJECT = "<subject>"

TableKind = Literal["stored", "inlined", "running", "scattered"]


@dataclass(frozen=True, eq=False)
class Tabulation:
    """One link of a chain: some scalar symbols of a Step, on the grid of its states.

    Attributes:
        step: Defines the symbols. It has no actions, and may read `position_in` each state.
        tables: For each input that later links may read, the symbol whose values it holds.
        per_subject: Whether the tables have a first axis for the points of a call. They then have
            none for the states that those points give.
        kind: A "stored" table is filled. An "inlined" one is computed only where it is read. A
            "running" one holds the maximum so far along its last axis, which has no NaN. A
            "scattered" one adds up amounts over the grid: its symbol is a tuple of terms, each a
            position along every axis of `shape` and then an amount. Positions are clipped.
        shape: That of the scattered tables.
    """

    step: Step
    tables: Mapping[str, str]
    per_subject: bool = False
    kind: TableKind = "stored"
    shape: tuple[int, ...] = ()


@dataclass(frozen=True, eq=False)
class Chain:
    """Tabulations in order.

    Attributes:
        links: Each may read the tables of those before it.
        results: The tables that are wanted. All or none of them are per subject.
        changing: The inputs that differ in nearly every call.
    """

    links: tuple[Tabulation, ...]
    results: tuple[str, ...]
    changing: frozenset[str] = frozenset()


def position_in(axis: Axis) -> str:
    """Return the symbol for the number of a state's node, in a Tabulation."""
    return f"<position in {axis.dimension}>"
