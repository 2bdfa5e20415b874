"""The graph of a model's regimes or stages."""

from collections.abc import Iterator

import numpy as np
import plotly.graph_objects as go

from lifestage.problem import ARRIVAL, Problem
from lifestage.results.plots.style import colours, new_figure, text


def plot_graph(problem: Problem) -> go.Figure:
    """Return the regimes or stages on a circle, with an arrow to each that may come next."""
    steps = {name: phases.move for _, name, phases in problem.active}
    names = [name for name in problem.names if name in steps and not name.endswith(ARRIVAL)]
    links = dict.fromkeys(
        (name, *link)
        for period, active in enumerate(problem.periods)
        for name in names
        if name in active
        for link in _following(problem, period, name)
    )
    # Places are complex numbers, clockwise from the left.
    place = {name: -np.exp(-2j * np.pi * k / len(names)) for k, name in enumerate(names)}
    figure, along = new_figure("what may follow what", "", ""), np.linspace(0, 1, 41)
    for source, target, is_later in links:
        start, end = place[source], place[target]
        bend = (0.7 if is_later else 0.3) * 1j * along * (1 - along)
        path = start + (end - start) * (along + bend)
        if source == target:
            path = start * (1.25 - 0.25 * np.exp(2j * np.pi * along))
        name = "next period" if is_later else "same period"
        colour = colours(2)[not is_later]
        figure.add_scatter(
            x=path.real,
            y=path.imag,
            mode="lines+markers",
            name=name,
            legendgroup=name,
            showlegend=all(trace.name != name for trace in figure.data),
            hovertext=text(f"{source} → {target}"),
            hoverinfo="text",
            line={"color": colour},
            marker={"symbol": "arrow", "angleref": "previous", "size": 14 * (along == along[23])},
        )
    for name, at in place.items():
        step = steps[name]
        parts = {"states": step.states, "actions": step.actions}
        details = [f"{k}: {', '.join(x.name for x in axes) or 'none'}" for k, axes in parts.items()]
        figure.add_annotation(
            x=at.real,
            y=at.imag,
            text=text(name),
            hovertext="<br>".join(map(text, details)),
            showarrow=False,
            font={"size": 14},
            bgcolor="white",
            bordercolor="#555",
            borderpad=6,
        )
    figure.update_xaxes(visible=False, range=[-1.7, 1.7])
    figure.update_yaxes(visible=False, scaleanchor="x")
    return figure.update_layout(showlegend=True, legend={"orientation": "h"})


def _following(problem: Problem, period: int, name: str) -> Iterator[tuple[str, bool]]:
    """Yield what may come next, and whether a period later. Arrivals are passed through."""
    for target in problem.periods[period][name].move.targets:
        if not target.name.endswith(ARRIVAL):
            yield target.name, bool(target.lag)
            continue
        for later, is_later in _following(problem, problem.arrival(period, target), target.name):
            yield later, is_later or bool(target.lag)
