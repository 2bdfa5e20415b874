"""The look that all figures share."""

from html import escape
from itertools import product
from typing import Any

import numpy as np
import plotly.graph_objects as go
from plotly.colors import hex_to_rgb, sample_colorscale

# Okabe and Ito's palette, which stays distinct under colour blindness.
_PALETTE = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#999999", "#F0E442")
DASHES = ("solid", "dash", "dot", "dashdot", "longdash")


def new_figure(title: str, x: str, y: str, *, legend: str = "", note: str = "") -> go.Figure:
    """Return an empty figure. `note` goes under the title."""
    axis = {"showline": True, "linecolor": "#888", "gridcolor": "#eee", "zeroline": False}
    heading = text(title) + (f"<br><sup>{text(note)}</sup>" if note else "")
    return go.Figure(
        layout={
            "template": "none",
            "title": {"text": heading, "x": 0.02, "xanchor": "left"},
            "xaxis": {**axis, "title": {"text": text(x)}, "automargin": True},
            "yaxis": {**axis, "title": {"text": text(y)}, "automargin": True},
            "legend": {"title": {"text": text(legend)}},
            "margin": {"l": 70, "r": 30, "t": 70, "b": 55},
        }
    )


def add_line(figure: go.Figure, x: Any, y: Any, name: Any, colour: str, **options: Any) -> None:
    """Draw a line, with a gap wherever `y` is not finite. Labels for `x` give separate points."""
    y, line = np.where(np.isfinite(y), y, np.nan), {"color": colour, **options.pop("line", {})}
    mode = "lines" if len(y) > 12 else "lines+markers"
    if np.asarray(x).dtype.kind == "U":
        x, mode = [text(label) for label in x], "markers"
        figure.update_xaxes(type="category")
    figure.add_scatter(x=x, y=y, name=text(name), line=line, **{"mode": mode, **options})


def lines_of(array: Any, along: str) -> list[tuple[str, np.ndarray]]:
    """Return each line of a labelled array along one axis, with words for its other labels."""
    others = [dim for dim in array.dims if dim != along]
    labels = product(
        *([f"{dim} = {shown(x)}" for x in array[dim].values.tolist()] for dim in others)
    )
    rows = array.transpose(*others, along).values.reshape(-1, array.sizes[along])
    return list(zip(map(", ".join, labels), rows, strict=True))


def colours(count: int, *, ordered: bool = False, opacity: float = 1.0) -> list[str]:
    """Return distinct colours or, for things that have an order, a gradient."""
    if count > len(_PALETTE) or (ordered and count > 2):
        shades = sample_colorscale("Viridis", np.linspace(0, 0.88, count), colortype="tuple")
        triples = [tuple(round(255 * part) for part in shade) for shade in shades]
    else:
        triples = [hex_to_rgb(colour) for colour in _PALETTE[:count]]
    return [f"rgba({r},{g},{b},{opacity:g})" for r, g, b in triples]


def text(value: Any) -> str:
    """Return a name or a number for plotly, which would read tags in it as markup."""
    return escape(shown(value), quote=False)


def shown(value: Any) -> str:
    """Return a label as it is, and a number in short."""
    return f"{round(value, 12) + 0.0:.5g}" if isinstance(value, float) else str(value)
