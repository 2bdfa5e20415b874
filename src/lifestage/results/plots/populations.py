"""Profiles, shares, histograms and Lorenz curves, for panels and distributions alike."""

from itertools import cycle
from typing import Any

import numpy as np
import plotly.graph_objects as go

from lifestage.results.distribution_record import DistributionRecord
from lifestage.results.observations import REGIME, Observations, Sample, observe
from lifestage.results.panel_record import PanelRecord
from lifestage.results.plots.style import (
    DASHES,
    add_line,
    colours,
    lines_of,
    new_figure,
    shown,
    text,
)
from lifestage.results.statistics import Statistics, Variable, label_of
from lifestage.spaces.arguments import are_shares

_N_BINS = 40
# A histogram leaves out this much mass at either end, or a thin tail would take all the room.
_TAIL = 1e-4


def plot_population(
    source: PanelRecord | DistributionRecord,
    name: str | None,
    regime: Any = None,
    *,
    by: str | None = None,
    age: Any = None,
    quantiles: Any = (0.1, 0.25, 0.75, 0.9),
) -> go.Figure:
    """Return the figure. The arguments are those of `SimulationResult.plot`."""
    levels = np.ravel(quantiles)
    if len(levels) % 2 or not are_shares(levels):
        raise ValueError(f"quantiles takes pairs from 0 to 1, such as (0.1, 0.9), not {quantiles}.")
    if not isinstance(by, str | None):
        raise ValueError(f"by takes 'regime' or the name of one discrete variable, not {by!r}.")
    name, by = (REGIME if x == "regime_name" else x for x in (name, by))
    seen = observe(source, name, regime, by, age)
    ages = {when for samples in seen.samples.values() for when in samples}
    title = seen.name + ("" if regime is None else f" in {', '.join(np.ravel(regime))}")
    if len(ages) == 1:
        note = "stationary" if None in ages else f"age = {shown(*ages)}"
        figure = new_figure(title, seen.name, "share", legend=by or "", note=note)
        _histogram(figure, seen)
    elif seen.labels:
        figure = new_figure(title, "age", "share", legend=seen.name)
        _shares(figure, seen)
    else:
        figure = new_figure(title, "age", seen.name, legend=by or "")
        _profile(figure, seen, np.sort(levels))
    if len(ages) == 1 or seen.labels:
        figure.update_yaxes(tickformat=".3~%", rangemode="tozero")
    return figure


def plot_lorenz(
    people: Statistics, name: Variable, regime: Any, *, age: Any = None, by: Any = None
) -> go.Figure:
    """Return the Lorenz curve of each group of a cross-section, with its Gini coefficient."""
    curves = people.lorenz(name, None, regime, age=age, by=by)
    ginis, label = np.ravel(people.gini(name, regime, age=age, by=by)), label_of(name)
    figure = new_figure(f"Lorenz curve of {label}", "poorest share of people", f"share of {label}")
    add_line(figure, [0, 1], [0, 1], "equality", "#999", line={"dash": "dot"}, mode="lines")
    lines = zip(lines_of(curves, "share"), ginis, colours(len(ginis)), strict=True)
    for (group, y), gini, colour in lines:
        add_line(figure, curves["share"], y, f"{group or label} (Gini {gini:.2f})", colour)
    return figure.update_xaxes(tickformat=".0%").update_yaxes(tickformat=".0%")


def _profile(figure: go.Figure, seen: Observations, levels: np.ndarray) -> None:
    count = len(seen.samples)
    shades = zip(seen.samples, colours(count), colours(count, opacity=0.16), strict=True)
    for group, colour, tint in shades:
        ages, is_alone = list(seen.samples[group]), group is None
        found = np.array([_quantiles(x, [*levels, 0.5]) for x in seen.samples[group].values()]).T
        band = {"mode": "lines", "line": {"width": 0}}
        add_line(figure, ages, seen.means(group)[:, 0], "mean" if is_alone else group, colour)
        figure.data[-1].legendgroup = None if is_alone else text(group)
        if is_alone and len(levels):
            add_line(figure, ages, found[-1], "median", colour, line={"dash": "dot"})
        for k in range(len(levels) // 2):
            low, high = (f"{100 * levels[at]:g}%" for at in (k, -1 - k))
            own = {**band, "legendgroup": low if is_alone else text(group)}
            add_line(figure, ages, found[k], low, colour, showlegend=False, **own)
            fill = {"fill": "tonexty", "fillcolor": tint, "showlegend": is_alone}
            add_line(figure, ages, found[-2 - k], f"{low} to {high}", colour, **fill, **own)
    figure.update_layout(legend_traceorder="normal")


def _shares(figure: go.Figure, seen: Observations) -> None:
    for group, dash in zip(seen.samples, cycle(DASHES)):
        ages, shares = list(seen.samples[group]), _label_shares(seen, group)
        # Someone may pass several stages in a period, and then the shares do not stack.
        if is_stacked := group is None and shares.sum(axis=1).max() < 1 + 1e-6:
            figure.update_layout(legend_traceorder="reversed", yaxis_range=[0, 1])
        for label, y, colour in zip(seen.labels, shares.T, colours(len(seen.labels)), strict=True):
            options: dict[str, Any] = {"stackgroup": "all", "mode": "lines"} if is_stacked else {}
            name = label if group is None else f"{label} ({group})"
            add_line(figure, ages, y, name, colour, line={"dash": dash}, **options)


def _histogram(figure: go.Figure, seen: Observations) -> None:
    samples = {group: next(iter(each.values())) for group, each in seen.samples.items()}
    everyone = Sample(*map(np.concatenate, zip(*samples.values(), strict=True)))
    if not np.isfinite(everyone.values).all():
        raise ValueError(f"{seen.name!r} is not finite for everyone, so it has no histogram.")
    points = np.unique(everyone.values)
    low, high = _quantiles(everyone, [_TAIL, 1 - _TAIL])
    low, high = (low, high) if low < high else points[[0, -1]]
    edges = np.linspace(low, high, _N_BINS + 1)
    for group, colour in zip(samples, colours(len(samples)), strict=True):
        values, weights = samples[group]
        x, weights = (edges[1:] + edges[:-1]) / 2, weights / weights.sum()
        if seen.labels:
            x, y = np.array([text(label) for label in seen.labels]), _label_shares(seen, group)[0]
            figure.update_xaxes(type="category")
        elif len(points) <= _N_BINS:
            x, y = points, np.bincount(np.searchsorted(points, values), weights, len(points))
        elif (nodes := seen.nodes) is not None:
            # Each node stands for its cell. Bins that hold now two nodes, now three, would mislead.
            cells = np.concatenate([nodes[:1], (nodes[1:] + nodes[:-1]) / 2, nodes[-1:]])
            below = np.cumsum(np.bincount(np.searchsorted(nodes, values), weights, len(nodes)))
            ends = cells[np.searchsorted(nodes, edges[[0, -1]]) + np.array([0, 1])]
            wide = np.linspace(ends[0], ends[1], _N_BINS + 1)
            x, y = (wide[1:] + wide[:-1]) / 2, np.diff(np.interp(wide, cells, [0, *below]))
        else:
            y = np.histogram(values, edges, weights=weights)[0]
        name = text(seen.name if group is None else group)
        figure.add_bar(x=x, y=y, name=name, marker_color=colour)
    figure.update_layout(bargap=0.3 if seen.labels else 0.05, showlegend=None not in samples)


def _label_shares(seen: Observations, group: Any) -> np.ndarray:
    """Return the shares by age and label. Within a group they are shares of that group."""
    shares = seen.means(group)
    return shares if group is None else shares / shares.sum(axis=1, keepdims=True)


def _quantiles(sample: Sample, levels: Any) -> np.ndarray:
    return np.quantile(sample.values, levels, weights=sample.weights, method="inverted_cdf")
