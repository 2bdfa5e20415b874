"""Figures of paths, Jacobians and welfare."""

from collections.abc import Mapping, Sequence
from math import ceil
from typing import Any

import numpy as np
import plotly.graph_objects as go
from plotly.subplots import make_subplots

from lifestage.results.distribution import distribution_record
from lifestage.results.plots.style import add_line, colours, lines_of, new_figure, text
from lifestage.results.statistics import label_of
from lifestage.spaces.spelling import check_among

# The name and the values of each line, and any level that it is compared with.
_Lines = Sequence[tuple[str, np.ndarray, float | None]]


def plot_path(path: Any, names: Sequence[Any], by: Any) -> go.Figure:
    """Return the figure of `TransitionPath.plot`."""
    given, panels = {**path.paths, **path.unknowns}, dict[str, _Lines]()
    if not names:
        steps = distribution_record(path.initial).problem.moves
        actions = [x.name for step in steps for x in step.actions] or ["value"]
        names = [*path.unknowns, *path.paths] if by is None else []
        names = list(dict.fromkeys([*names, *(actions if by or not path.unknowns else ())]))
    if by is not None and all(name in given for name in names):
        raise ValueError("`by` is for the means of variables. Name one, or leave `by` out.")
    for name in names:
        if name in given:
            panels[name] = [("", given[name], None)]
            continue
        lines = lines_of(path.mean(name, by=by), "date")
        steady = np.ravel(path.initial.cross_section(path.growth).mean(name, by=by))
        panels[f"mean {label_of(name)}"] = [(*x, y) for x, y in zip(lines, steady, strict=True)]
    note = "dotted: the steady state before" if panels.keys() - given.keys() else ""
    return _panels("transition path", panels, note=note)


def plot_jacobian(
    jacobian: Mapping[str, Mapping[str, Any]], output: Any, input: Any, dates: Any
) -> go.Figure:
    """Return the figure of `Jacobian.plot`."""
    first = next(iter(jacobian.values()))
    for name, known in ((output, jacobian), (input, first)):
        if name is not None:
            check_among(name, known, f"The Jacobian has no {name!r}.")
    horizon = len(next(iter(first.values())))
    dates = np.unique(np.arange(5) * horizon // 12) if dates is None else np.ravel(dates)
    if dates.dtype.kind not in "iu" or ((dates < 0) | (dates >= horizon)).any():
        raise ValueError(f"dates must be whole numbers from 0 to {horizon - 1}, not {dates}.")
    panels: dict[str, _Lines] = {
        f"{measured} in {moved}": [(str(s), matrix.values[:, s], None) for s in dates]
        for measured, row in jacobian.items()
        for moved, matrix in row.items()
        if output in (None, measured) and input in (None, moved)
    }
    return _panels("Jacobian", panels, legend="date of the change", ordered=True)


def plot_welfare(gains: Any) -> go.Figure:
    """Return the figure of `TransitionPath.plot_welfare`, along the longest axis."""
    along = "cohort" if "cohort" in gains.dims else max(gains.dims, key=gains.sizes.get)
    title = "date of birth" if along == "cohort" else along
    figure = new_figure("welfare effect of the path", title, "consumption equivalent")
    lines = lines_of(gains, along)
    for (name, y), colour in zip(lines, colours(len(lines), ordered=True), strict=True):
        add_line(figure, gains[along].values, y, name or "all", colour)
    return figure.update_yaxes(tickformat=".3~%", zeroline=True)


def _panels(
    title: str, panels: Mapping[str, _Lines], *, ordered: bool = False, **words: str
) -> go.Figure:
    """Return a figure with a panel for each key, over the dates. The panels share one legend."""
    if len(panels) == 1:
        figure = new_figure(title, "date", next(iter(panels)), **words)
    else:
        figure, columns = (
            new_figure(title, "", "", **words),
            min(len(panels), 2 + (len(panels) > 4)),
        )
        style = {x: y for x, y in figure.layout.xaxis.to_plotly_json().items() if x != "title"}
        titles = list(map(text, panels))
        make_subplots(ceil(len(panels) / columns), columns, subplot_titles=titles, figure=figure)
        figure.update_xaxes(style).update_yaxes(style)
        for k in range(len(panels) - columns, len(panels)):
            figure.update_xaxes(title_text="date", selector=k)
    seen = {""}
    for k, lines in enumerate(panels.values(), start=1):
        axes = {"xaxis": f"x{k}", "yaxis": f"y{k}"}
        shades = colours(len(lines), ordered=ordered)
        for (name, y, level), colour in zip(lines, shades, strict=True):
            dates, own = np.arange(len(y)), {"legendgroup": text(name), **axes}
            add_line(figure, dates, y, name, colour, showlegend=name not in seen, **own)
            seen.add(name)
            if level is not None:
                dotted = {"line": {"dash": "dot"}, "mode": "lines", "showlegend": False}
                add_line(figure, dates[[0, -1]], [level] * 2, name, colour, **dotted, **own)
    return figure
