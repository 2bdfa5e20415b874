"""Write the links of a chain whose functions read earlier tables."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

from lifestage.problem import SUBJECT, Axis, Function, Step, Tabulation, position_in
from lifestage.problem.chain import TableKind
from lifestage.solvers.derived import extended, parts


def link(
    step: Step,
    axes: Sequence[Axis],
    tables: Mapping[str, str] | Sequence[str],
    functions: Mapping[str, Function] | Function | None = None,
    *,
    per_subject: bool = False,
    kind: TableKind = "stored",
    shape: Sequence[int] = (),
) -> Tabulation:
    """Return the link that fills some tables on `axes`.

    Args:
        step: Defines the symbols.
        axes: The states of the link.
        tables: The symbol of each table. Or else their names, and `functions` gives a tuple.
        functions: Further definitions.
        per_subject: As in `Tabulation`.
        kind: Likewise.
        shape: Likewise.
    """
    if isinstance(functions, Function):
        symbols = [f"<entry of {name}>" for name in tables]
        tables, functions = dict(zip(tables, symbols, strict=True)), parts(functions, symbols)
    assert isinstance(tables, Mapping)
    own = extended(
        step, functions or {}, states=tuple(axes), actions=(), integrals=(), taste_scale=None
    )
    return Tabulation(own, tables, per_subject, kind, tuple(shape))


def positions(axes: Sequence[Axis], *, per_subject: bool = False) -> tuple[str, ...]:
    """Return the symbols with which a link finds its own place in a table on `axes`."""
    return (*[SUBJECT] * per_subject, *dict.fromkeys(map(position_in, axes)))


def reader(
    label: str,
    func: Callable[..., Any],
    rows: Mapping[str, tuple[str, Sequence[str]]],
    **others: str,
) -> Function:
    """Return a function that reads tables.

    Args:
        label: Names it in plans.
        func: Takes a `Row` for each keyword of `rows`, and the `others`.
        rows: A table, and the symbols of the positions along its first axes.
        others: The symbol that each further keyword takes.
    """
    args = dict(others)
    for key, (table, places) in rows.items():
        args |= {key: table} | {f"{key}_{k}": place for k, place in enumerate(places)}
    counts = {key: len(places) for key, (_, places) in rows.items()}
    return Function(label, partial(_with_rows, func, counts), args)


class Row:
    """A table under a trace, with its first positions fixed. Reading it copies no row."""

    def __init__(self, table: Any, places: Sequence[Any]) -> None:
        self._table, self._places = table, places

    def like(self, other: "Row") -> "Row":
        """Return this row at the first position along each axis that has the size 1 in `other`."""
        sizes = zip(self._places, other._table.shape, strict=False)
        return Row(self._table, [0 if size == 1 else place for place, size in sizes])

    def __call__(self, *rest: Any) -> Any:
        """Return the entry or the array at further positions. An axis of size 1 has them all."""
        sizes = zip((*self._places, *rest), self._table.shape, strict=False)
        index = tuple(0 if size == 1 else place for place, size in sizes)
        return self._table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _with_rows(func: Callable[..., Any], counts: Mapping[str, int], /, **given: Any) -> Any:
    for key, count in counts.items():
        given[key] = Row(given[key], [given.pop(f"{key}_{k}") for k in range(count)])
    return func(**given)
