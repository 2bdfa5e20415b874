"""The links that reduce the problems of a state to V and its slope, and to its choice."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

from lifestage.problem import Axis, Nest, Step, Tabulation
from lifestage.solvers.choices import Logit
from lifestage.solvers.endogenous.frames import SLOPE, VALUE, Frame
from lifestage.solvers.endogenous.rows import IS_CUT
from lifestage.solvers.tables import Row, link, positions, reader
from lifestage.spaces.interpolation import weigh

# The tables with an entry for each state that is read, and V for all states.
SLOPES, ALL_VALUES = "<slopes of V>", "<V on the whole grid>"
_VALUES = "<V>"


def state_links(step: Step, grid: Frame, options: Sequence[Axis]) -> list[Tabulation]:
    """Return the links that take V and its slope from the problems of each state."""
    smoothed = [axis for axis in options if axis in step.smoothed_actions]
    integrals = [x for x in step.integrals if x.axes[0] in grid.states]
    # Each removes the last axes of the tables before it.
    reductions: list[tuple[Sequence[Axis], Any, dict[str, str]]] = []
    if others := options[len(smoothed) :]:
        reductions.append((others, _best, {}))
    if smoothed:
        reductions.append((smoothed, *logit_reduction(step)))
    reductions += [(x.axes, _mean, {"weights": x.weights}) for x in reversed(integrals)]
    axes, before, links = [*grid.states, *options], (VALUE, SLOPE), []
    reductions = reductions or [((), _kept, {})]
    for k, (removed, func, args) in enumerate(reductions, start=1):
        axes = [axis for axis in axes if axis not in removed]
        rows = {"values": (before[0], positions(axes)), "slopes": (before[1], positions(axes))}
        before = (_VALUES, SLOPES) if k == len(reductions) else (f"<values {k}>", f"<slopes {k}>")
        links.append(link(step, axes, before, reader("the options", func, rows, **args)))
    values = reader("the values", _unless_cut, {"row": (_VALUES, positions(axes))}, is_cut=IS_CUT)
    return [*links, link(step, step.states, [ALL_VALUES], values)]


def logit_reduction(step: Step) -> tuple[Callable[..., tuple[Any, Any]], dict[str, str]]:
    """Return what gives V and its slope from the options' `values` and `slopes`, and its scales."""
    return partial(_smoothed, step.nests), {f"scale{k}": x for k, x in enumerate(step.taste_scales)}


def chosen_link(
    step: Step, frame: Frame, axes: Sequence[Axis], tables: Sequence[str]
) -> Tabulation:
    """Return the link that takes some tables at the best of the options without taste shocks."""
    smoothed = step.smoothed_actions

    def best(**rows: Row) -> tuple[Any, ...]:
        option = jnp.argmax(jnp.ravel(rows["x0"]()))
        return tuple(jnp.ravel(rows[f"x{k}"]())[option] for k in range(len(rows)))

    read = reader(
        "the options", best, {f"x{k}": (x, frame.place(smoothed)) for k, x in enumerate(tables)}
    )
    return link(
        step, [*axes, *smoothed], list(map(chosen, tables)), read, per_subject=frame.has_subjects
    )


def chosen(table: str) -> str:
    """Return the name of a result of `chosen_link`."""
    return f"<chosen {table}>"


def _unless_cut(row: Row, is_cut: Any) -> tuple[Any]:
    """Values that need other links are NaN, at which a span of periods stops."""
    return (jnp.where(is_cut, np.nan, row()),)


def _kept(values: Row, slopes: Row) -> tuple[Any, Any]:
    return values(), slopes()


def _best(values: Row, slopes: Row) -> tuple[Any, Any]:
    each, best = jnp.ravel(slopes()), jnp.argmax(jnp.ravel(values()))
    return _at_limit(jnp.ravel(values())[best], each[best], each)


def _smoothed(nests: tuple[Nest, ...], values: Row, slopes: Row, **scales: Any) -> tuple[Any, Any]:
    logit = Logit([scales[f"scale{k}"] for k in range(len(scales))], nests)
    each, (value, logs) = jnp.ravel(slopes()), logit.log_sum(jnp.ravel(values()))
    return _at_limit(value, weigh(jnp, jnp.exp(logs), each).sum(), each)


def _mean(values: Row, slopes: Row, weights: Any) -> tuple[Any, Any]:
    value, slope = (weigh(jnp, weights, row()).sum() for row in (values, slopes))
    return _at_limit(value, slope, slopes())


def _at_limit(value: Any, slope: Any, slopes: Any) -> tuple[Any, Any]:
    """At minus infinity, only an infinite slope means anything: the limit lies right there."""
    return value, jnp.where(
        value == -np.inf, jnp.where(jnp.any(slopes == np.inf), np.inf, 0), slope
    )
