"""Pieces of HTML for notebooks and reports. Whatever is passed as text is escaped."""

from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import Any

from lifestage.io.entries import show_ages
from lifestage.problem import ARRIVAL, Axis
from lifestage.results.grids import Grids

_CELL = 'style="text-align:left;vertical-align:top"'


def card(title: str, *parts: str) -> str:
    """Return pieces of HTML under a title."""
    return f"<div><p><strong>{escape(title)}</strong></p>{''.join(parts)}</div>"


def table(head: Sequence[Any], rows: Iterable[Sequence[Any]]) -> str:
    """Return a table of texts."""

    def line(tag: str, cells: Sequence[Any]) -> str:
        return f"<tr>{''.join(f'<{tag} {_CELL}>{escape(str(x))}</{tag}>' for x in cells)}</tr>"

    body = "".join(line("td", row) for row in rows)
    return f"<table><thead>{line('th', head)}</thead><tbody>{body}</tbody></table>"


def bullets(items: Iterable[Any]) -> str:
    """Return a list of texts."""
    return f"<ul>{''.join(f'<li>{escape(str(item))}</li>' for item in items)}</ul>"


def preformatted(text: str) -> str:
    """Return text whose lines and spaces are kept."""
    return f'<pre style="white-space:pre-wrap">{escape(text)}</pre>'


def regime_table(grids: Mapping[str, Mapping[int, Grids]], ages: Sequence[float] | None) -> str:
    """Return each regime's states and actions and, unless they are None, its ages."""
    rows = []
    for name, active in grids.items():
        if active and not name.endswith(ARRIVAL):
            first = next(iter(active.values()))
            when = "any" if ages is None else show_ages([ages[period] for period in active])
            rows.append((name, when, _axes(first.states + first.integrated), _axes(first.actions)))
    return table(("regime", "ages", "states", "actions"), rows)


def _axes(axes: Sequence[Axis]) -> str:
    def size(axis: Axis) -> str:
        return ", ".join(axis.labels) if axis.labels and axis.size < 7 else f"{axis.size:,} points"

    return "; ".join(f"{axis.name} ({size(axis)})" for axis in axes) or "none"
