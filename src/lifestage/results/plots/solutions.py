"""Values, policies and regions of choice against a state."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import plotly.graph_objects as go

from lifestage.io.entries import read_entries
from lifestage.problem import ARRIVAL, Axis, Step
from lifestage.results.grids import Grids, labels_of
from lifestage.results.plots.style import DASHES, add_line, colours, new_figure, shown, text
from lifestage.results.queries import read_periods, read_regime
from lifestage.results.solution_record import SolutionRecord
from lifestage.spaces.spelling import check_among

_KINDS = ("lines", "regions", "probabilities")
_MOST_LINES, _MOST_ROWS = 5, 150


def plot_solution(
    solution: SolutionRecord,
    name: str,
    regime: str | None,
    *,
    against: str | None = None,
    by: str | None = None,
    age: Any = None,
    kind: str | None = None,
    states: Mapping[str, Any],
) -> go.Figure:
    """Return the figure. The arguments are those of `Solution.plot`."""
    regimes = [regime] if regime else [x for x in solution.grids if not x.endswith(ARRIVAL)]
    names = {x: _names(solution, read_regime(solution.grids, x)) for x in regimes}
    known = list(dict.fromkeys(x for own in names.values() for x in own))
    if name not in known and regime is None and name in regimes:
        name, regimes = "value", [name]
    check_among(name, known, f"{name!r} is no action or function of {regimes}.")
    asked = {*states, against, by} - {None, "age"}

    def misfit(regime: str) -> tuple[bool, ...]:
        grids = _first(solution, regime)
        has_all = asked <= {axis.name for axis in grids.states + grids.integrated}
        ages = np.take(solution.ages, list(solution.grids[regime]))
        is_active = age is None or np.isin(age, ages).all()
        return not has_all, not is_active, not grids.actions, not grids.states

    regime = min((x for x in regimes if name in names[x]), key=misfit)
    action = next((axis for axis in _first(solution, regime).actions if axis.name == name), None)
    if kind is None:
        is_smooth = "probabilities" in _kinds(solution, regime, action)
        kind = "probabilities" if is_smooth else "regions" if action and action.labels else "lines"
    if kind not in (possible := _kinds(solution, regime, action)):
        raise ValueError(
            f"kind={kind!r} does not apply to {name!r}. Choose among {possible}: regions are for "
            "a discrete action, and probabilities need taste shocks as well."
        )
    given = {**states, **({} if age is None else {"age": age})}
    cut = _Cut.of(solution, regime, name, against, by, given)
    return _regions(cut, action) if kind == "regions" and action else _lines(cut, kind, action)


@dataclass(frozen=True)
class _Cut:
    """A cut through a regime's states: along `against`, for several values of `by`."""

    solution: SolutionRecord
    regime: str
    name: str
    against: str
    by: str | None
    given: Mapping[str, Any]
    axes: Mapping[str, Axis]

    @classmethod
    def of(
        cls, solution: SolutionRecord, regime: str, name: str, against: Any, by: Any, given: Any
    ) -> "_Cut":
        grids = _first(solution, regime)
        axes = {axis.name: axis for axis in grids.states + grids.integrated}
        known = [*axes, *([] if solution.convergence else ["age"])]
        for x in (x for x in (against, by, *given) if x is not None):
            fault = f"Regime {regime!r} has no {x!r} to plot against or to hold fixed."
            check_among(x, known, fault)
        if name == "value" and not any(x.name in (against, by, *given) for x in grids.integrated):
            axes = {axis.name: axis for axis in grids.states}  # V is the mean over the shocks.
        free = [x for x in known if x in (*axes, "age") and np.ndim(given.get(x, []))]
        if against is None:
            sizes = {x: axes[x].size if x in axes else 0 for x in free if x != by}
            if not sizes:
                raise ValueError(f"No state of regime {regime!r} is left to plot against.")
            against = max(sizes, key=sizes.__getitem__)
        lists = [x for x in given if np.ndim(given[x]) and x not in (against, by)]
        if by is None:
            step = _step(solution, regime)
            idle = {x.name for x in step.states if x not in step.states_read} if step else set()
            others = (x for x in ("age", *free) if x in free and x not in (against, *idle))
            by = lists[0] if lists else next(others, None)
        if by == against or set(lists) - {by}:
            raise ValueError(
                f"A plot varies two things: one along the axis ({against!r}) and another between "
                f"its lines ({by!r}). Give one value for each of the rest."
            )
        return cls(solution, regime, name, against, by, given, axes)

    def options(self, name: str, at: Mapping[str, Any], most: int | None = None) -> np.ndarray:
        """Return the values that were given for `name`, or else some of its nodes or ages."""
        axis = self.axes.get(name)
        if name in self.given:
            entries = np.ravel(self.given[name])
            if axis is None or not axis.labels or (read := read_entries(axis, entries))[1].any():
                return entries
            return np.array(axis.labels)[read[0]]
        if axis is None:
            nodes = np.take(self.solution.ages, list(self.solution.grids[self.regime]))
        elif axis.labels:
            return np.array(axis.labels)
        else:
            nodes = np.sort(axis.nodes(self._grids(at).inputs))
        if most is None or len(nodes) <= most + 2:
            return nodes
        # At the last age nothing is saved, which would dwarf the other lines.
        last = len(nodes) - 1 if axis else 0.9 * (len(nodes) - 1)
        return nodes[np.unique(np.linspace(0, last, most).round().astype(int))]

    def fixed(self, at: Mapping[str, Any]) -> dict[str, Any]:
        """Return what is not varied: as given, or the first age or label, or the middle node."""
        held: dict[str, Any] = {}
        for name in (*([] if self.solution.convergence else ["age"]), *self.axes):
            if name not in (self.against, self.by):
                options, axis = self.options(name, {**held, **at}), self.axes.get(name)
                held[name] = options[0 if axis is None or axis.is_discrete else len(options) // 2]
        return held

    def rows(self, most: int) -> Iterator[tuple[Any, dict[str, Any]]]:
        """Yield each value of `by`, with all the states of its line."""
        for level in self.options(self.by, {}, most) if self.by else [None]:
            at = {self.by: level} if self.by else {}
            yield level, {**self.fixed(at), **at, self.against: self.options(self.against, at)}

    def outcome(self, at: Mapping[str, Any]) -> np.ndarray:
        """Return `name` at some states, and NaN where no action is feasible."""
        solution, regime = self.solution, self.regime
        value = solution.value(regime, **at)
        if any(axis.name == self.name for axis in self._grids({}).actions):
            found = solution.policy(regime, **at)[self.name]
        else:
            found = value if self.name == "value" else self._function(at)
        return np.where(np.isfinite(value), found, np.nan)

    def figure(self, y: str, legend: str) -> go.Figure:
        held = ", ".join(f"{name} = {shown(value)}" for name, value in self.fixed({}).items())
        title = f"{self.name} in {self.regime}"
        return new_figure(title, self.against, y, legend=legend, note=held)

    def _function(self, at: Mapping[str, Any]) -> np.ndarray:
        solution, states = self.solution, {x: at[x] for x in at if x != "age"}
        query = solution.query(self.regime, at.get("age"), states)
        actions = {x: y.ravel() for x, y in solution.policy(self.regime, **at).items()}
        symbol, result = _functions(solution, self.regime)[self.name], np.empty(len(query.periods))
        for period, rows, points in query.by_period():
            chosen = {x: y[rows].astype(np.result_type(y, np.int64)) for x, y in actions.items()}
            bound = solution.bound(period, self.regime, "decide")
            if symbol not in {*bound.step.functions, *bound.inputs, *points, *chosen}:
                raise ValueError(f"{self.name!r} exists only in a simulation. Plot it from one.")
            found = bound.evaluate([symbol], {**points, **chosen}, len(rows))[symbol]
            if not isinstance(found, np.ndarray) or found.ndim != 1:
                raise ValueError(f"{self.name!r} gives more than one number. Plot another name.")
            result[rows] = found
        return result.reshape(query.shape)

    def _grids(self, at: Mapping[str, Any]) -> Grids:
        solution, age = self.solution, at.get("age", self.given.get("age"))
        if age is None:
            return _first(solution, self.regime)
        periods = read_periods(solution.grids, solution.ages, self.regime, np.ravel(age))
        return solution.grids[self.regime][periods[0]]


def _lines(cut: _Cut, kind: str, action: Axis | None) -> go.Figure:
    rows, labels = list(cut.rows(_MOST_LINES)), labels_of(action) if action else []
    is_ordered = not any(axis.labels for name, axis in cut.axes.items() if name == cut.by)
    figure = cut.figure("probability" if kind == "probabilities" else cut.name, cut.by or "")
    for (level, at), colour in zip(rows, colours(len(rows), ordered=is_ordered), strict=True):
        x, name = at[cut.against], cut.name if level is None else shown(level)
        if kind == "lines":
            add_line(figure, x, cut.outcome(at), name, colour)
            continue
        chances = cut.solution.choice_probabilities(cut.regime, **at)
        others = [dim for dim in chances.dims[1:] if dim != cut.name]
        for k, y in enumerate(chances.sum(others, skipna=False).to_numpy().T):
            dash = DASHES[k % len(DASHES)]
            if level is None:
                add_line(figure, x, y, labels[k], colours(len(labels))[k])
            else:
                add_line(figure, x, y, f"{name}: {labels[k]}", colour, line={"dash": dash})
    if kind == "lines" and action and action.labels:
        figure.update_yaxes(tickvals=list(range(action.size)), ticktext=list(map(text, labels)))
    return figure.update_layout(showlegend=cut.by is not None or kind != "lines")


def _regions(cut: _Cut, action: Axis) -> go.Figure:
    rows, labels = list(cut.rows(_MOST_ROWS)), labels_of(action)
    nodes = [at[cut.against] for _, at in rows]
    x = nodes[0]
    if any(not np.array_equal(each, x) for each in nodes):  # The grid moves with age.
        x = np.linspace(min(map(min, nodes)), max(map(max, nodes)), 2 * len(x))
    codes = np.array([cut.outcome({**at, cut.against: x}) for _, at in rows])
    y = np.array(["" if level is None else level for level, _ in rows])
    figure, shades = cut.figure(cut.by or "", cut.name), colours(len(labels))
    steps = [((k + end) / len(labels), c) for k, c in enumerate(shades) for end in (0, 1)]
    ticks = {}
    for side, values in (("x", x), ("y", y)):
        is_text = values.dtype.kind == "U"
        ticks[side] = [text(label) for label in values] if is_text else values
        figure.layout[f"{side}axis"].update(type="category" if is_text else "linear")
    bar = {"tickvals": list(range(len(labels))), "ticktext": list(map(text, labels))}
    figure.update_layout(xaxis_showgrid=False, yaxis_showgrid=False)
    return figure.add_heatmap(
        **ticks,
        z=codes,
        zmin=-0.5,
        zmax=len(labels) - 0.5,
        colorscale=steps,
        colorbar={**bar, "title": {"text": text(cut.name)}, "len": 0.6, "thickness": 15},
        hoverinfo="x+y",
    )


def _kinds(solution: SolutionRecord, regime: str, action: Axis | None) -> tuple[str, ...]:
    if action is None or not action.is_discrete:
        return _KINDS[:1]
    step = _step(solution, regime)
    return _KINDS if step and step.smoothed_actions else _KINDS[:2]


def _step(solution: SolutionRecord, regime: str) -> Step | None:
    engine, period = solution.engine, min(solution.grids[regime])
    return None if engine is None else engine.problem.periods[period][regime].decide


def _names(solution: SolutionRecord, regime: str) -> list[str]:
    actions = (axis.name for axis in _first(solution, regime).actions)
    return ["value", *actions, *_functions(solution, regime)]


def _functions(solution: SolutionRecord, regime: str) -> Mapping[str, str]:
    return {} if solution.run is None else solution.run.targets.get(regime, {})


def _first(solution: SolutionRecord, regime: str) -> Grids:
    return next(iter(solution.grids[regime].values()))
