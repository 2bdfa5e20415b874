"""The upper envelope: the best of all the ways to split given resources.

At each node of savings, the Euler equation gives a consumption, and so the resources at which
that node is a local optimum. Neighbouring nodes span a *segment*. Where W is not concave, segments
overlap. Every segment that covers the resources gives a candidate, and so does every *corner*: the
borrowing limit, and the nodes on either side of a jump in W. All candidates are then valued with
the model's own utility. None is dropped by a rule of thumb, so there is nothing to tune.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from lifestage.solvers.compiled import Compiled

# A candidate lies on a segment, stays at a node, or lies beyond the last node.
_SEGMENT, _CORNER, _BEYOND = range(3)


class Curves(NamedTuple):
    """The solutions of the Euler equation. The last four have the shape (rows, nodes).

    Attributes:
        savings: The rising nodes, from zero.
        first: For each row, the one that it starts at.
        level: W.
        slope: The derivative of W.
        consumption: Where marginal utility equals that. It may be zero or infinite.
        utility: The utility of that consumption.
    """

    savings: np.ndarray
    first: np.ndarray
    level: np.ndarray
    slope: np.ndarray
    consumption: np.ndarray
    utility: np.ndarray


class Split(NamedTuple):
    """The best use of each amount of resources.

    Attributes:
        values: Its value.
        consumption: What is consumed.
        slopes: The marginal value of resources.
        saved: The share of further resources that is saved.
        nodes: The node of savings, or the lower one of the segment.
        at_node: The consumption that solves the Euler equation there; NaN at a corner.
        at_neighbour: The same at the next node or, beyond the last, at the one before.
    """

    values: np.ndarray
    consumption: np.ndarray
    slopes: np.ndarray
    saved: np.ndarray
    nodes: np.ndarray
    at_node: np.ndarray
    at_neighbour: np.ndarray


def upper_envelope(
    curves: Curves,
    row: np.ndarray,
    resources: np.ndarray,
    utility: Callable[[np.ndarray, np.ndarray], list[np.ndarray]],
    on_overlap: Callable[[], None] | None = None,
) -> Split:
    """Return the maximum of u(c) + W(resources - c).

    Args:
        curves: The solutions at the nodes.
        row: The row of each problem.
        resources: The resources of each. If they are negative, the value is minus infinity.
        utility: Gives u and its slope, from rows and consumptions.
        on_overlap: If given, segments are taken not to overlap. Where they do all the same, the
            first one wins, and this is called.
    """
    rows, places, chosen = _candidates(curves, row, resources)
    if on_overlap is not None:
        segments = np.flatnonzero(places[:, 2] != _CORNER)
        later = segments[1:][np.diff(places[segments, 0]) == 0]
        if later.size:
            on_overlap()
            rows, places, chosen = (np.delete(x, later, axis=0) for x in (rows, places, chosen))
    level, slope = utility(rows, chosen) if len(rows) else (chosen, chosen)
    n = len(resources)
    best = np.full(n, -np.inf), resources.copy(), *np.zeros((2, n)), np.zeros(n, np.int64)
    split = Split(*best, *np.full((2, n), np.nan))
    _keep_best(*curves, resources, rows, places, chosen, level, slope, *split)
    return split


def _candidates(curves: Curves, row: np.ndarray, resources: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return every candidate's row; its problem, node and kind; and its consumption."""
    savings, first, w, slope, c, _ = curves
    # Few pages of these arrays are ever touched.
    starts = np.zeros(len(w) + 1, np.int64)
    nodes, spans = np.empty((2 * w.size, 3), np.int64), np.empty((2 * w.size, 2))
    _find_pieces(savings, first, w, slope, c, starts, nodes, spans)
    room = 3 * len(row)
    while True:
        found = np.empty(room, np.int64), np.empty((room, 3), np.int64), np.empty(room)
        latest = nodes[: starts[-1], 1].copy()
        pieces = starts, nodes, spans, latest
        count = _list_candidates(*pieces, savings, first, c, row, resources, *found)
        if count <= room:
            return tuple(array[:count] for array in found)
        room = count


@Compiled
def _find_pieces(
    grid: Any, first: Any, w: Any, slope: Any, c: Any, starts: Any, nodes: Any, spans: Any
) -> None:
    """Fill in each row's rising runs of segments and its corners.

    A piece has a kind, a first and a last node, and the range of resources that it covers. The
    pieces of row r are those from `starts[r]` to `starts[r + 1]`.
    """
    n_rows, n = w.shape
    count = 0
    for r in range(n_rows):
        savings, is_joined, run = grid[first[r] :], False, -1
        for j in range(n):
            was_joined, here, k = is_joined, savings[j] + c[r, j], min(j + 1, n - 1)
            there = savings[k] + c[r, k]
            is_joined = k > j and max(here, there) < np.inf
            is_joined &= is_smooth(
                w[r, j], w[r, k], slope[r, j], slope[r, k], savings[k] - savings[j]
            )
            # Beside a break, a node is the choice for less or for more than its own resources.
            low = savings[j] if j == 0 or not (was_joined or w[r, j] <= w[r, j - 1]) else here
            high = here if is_joined or k == j else np.inf
            if w[r, j] != w[r, j]:
                low, high = savings[j], np.inf
            if j == 0 or (low < high and w[r, j] != -np.inf):
                nodes[count, 0], nodes[count, 1], nodes[count, 2] = _CORNER, j, j
                spans[count, 0], spans[count, 1] = low, high
                count += 1
            if is_joined and there > here:
                if run < 0:
                    run, count = count, count + 1
                    nodes[run, 0], nodes[run, 1], spans[run, 0] = _SEGMENT, j, here
                nodes[run, 2], spans[run, 1] = k, there
            else:
                run = -1
            if k == j and here < np.inf and w[r, j] > -np.inf:
                nodes[count, 0], nodes[count, 1], nodes[count, 2] = _BEYOND, j - was_joined, j
                spans[count, 0], spans[count, 1] = here, np.inf
                count += 1
        starts[r + 1] = count


@Compiled
def is_smooth(lower: float, upper: float, start: float, end: float, width: float) -> bool:
    """Return whether W goes from one level to the next roughly as its two slopes say."""
    if lower == -np.inf:
        return start == np.inf and upper > -np.inf
    slack = 1e-9 * abs(lower)
    return (
        min(start, end) * width / 2 - slack <= upper - lower <= 2 * max(start, end) * width + slack
    )


@Compiled
def _list_candidates(
    starts: Any,
    nodes: Any,
    spans: Any,
    latest: Any,
    grid: Any,
    first: Any,
    c: Any,
    row: Any,
    resources: Any,
    rows: Any,
    places: Any,
    chosen: Any,
) -> int:
    """Fill in as many candidates as there is room for, and return the number of all.

    Resources mostly come in order, so a search starts where the `latest` in that piece ended.
    """
    count = 0
    for q in range(len(row)):
        r, total = row[q], resources[q]
        savings = grid[first[r] :]
        for p in range(starts[r], starts[r + 1]):
            if not spans[p, 0] <= total <= spans[p, 1]:
                continue
            kind, low, high = nodes[p, 0], nodes[p, 1], nodes[p, 2]
            middle, attempts = latest[p], 0
            while high - low > 1:
                if savings[middle] + c[r, middle] <= total:
                    low = middle
                else:
                    high = middle
                attempts += 1
                middle = low + 1 if attempts < 5 else (low + high) // 2
            latest[p], eaten = low, total - savings[low]
            if kind != _CORNER:
                rise = c[r, high] - c[r, low]
                propensity = rise / (rise + savings[high] - savings[low])
                if kind == _BEYOND:
                    low, propensity = high, propensity if rise > 0 else 0.0
                eaten = c[r, low] + propensity * (total - savings[low] - c[r, low])
            if count < len(rows):
                places[count, 0], places[count, 1], places[count, 2] = q, low, kind
                rows[count], chosen[count] = r, min(max(eaten, 0.0), total)
            count += 1
    return count


@Compiled
def _keep_best(
    grid: Any,
    first: Any,
    w: Any,
    slope: Any,
    c: Any,
    u: Any,
    resources: Any,
    rows: Any,
    places: Any,
    chosen: Any,
    utilities: Any,
    slopes: Any,
    values: Any,
    best: Any,
    marginals: Any,
    shares: Any,
    nodes: Any,
    at_node: Any,
    at_neighbour: Any,
) -> None:
    """Value each candidate, and keep each problem's first maximum."""
    for k in range(len(rows)):
        r, q, j, kind = rows[k], places[k, 0], places[k, 1], places[k, 2]
        savings, saved = grid[first[r] :], resources[q] - chosen[k]
        if kind == _SEGMENT:
            anchor, rise = j + 1, c[r, j + 1] - c[r, j]
            width, gain = savings[j + 1] - savings[j], w[r, j + 1] - w[r, j]
        else:
            anchor, rise, width, gain = j, chosen[k] - c[r, j], saved - savings[j], np.inf
        future = w[r, anchor]
        # Along a segment dW = u'(c) da, and da is in proportion to dc. So W is linear in u.
        if kind != _CORNER and utilities[k] > -np.inf:
            if abs(rise) <= 1e-6 * c[r, anchor]:
                mean_slope = gain / width if gain < np.inf else slope[r, anchor]
                future += mean_slope * (saved - savings[anchor])
            elif gain < np.inf and u[r, j] > -np.inf:
                future += gain * (utilities[k] - u[r, anchor]) / (u[r, anchor] - u[r, j])
            else:
                future += width / rise * (utilities[k] - u[r, anchor])
        value = utilities[k] + future
        if value > values[q] or value != value:
            values[q], best[q], marginals[q], nodes[q] = value, chosen[k], slopes[k], first[r] + j
            at_node[q] = np.nan if kind == _CORNER else c[r, j]
            at_neighbour[q] = c[r, j + 1 if kind == _SEGMENT else j - 1]
            shares[q] = (
                width / (width + max(rise, 1e-3 * width)) if kind != _CORNER and width > 0 else 0.0
            )
            if chosen[k] == 0:  # More resources may all be saved.
                share = (saved - savings[j]) / width if kind == _SEGMENT else 0.0
                extra = share * (slope[r, anchor] - slope[r, j]) if share else 0.0
                marginals[q] = max(slopes[k], slope[r, j] + extra)
        elif resources[q] == 0 and values[q] == -np.inf:
            # An infinite slope says that any more resources would make the value finite.
            marginals[q] = np.inf if future > -np.inf or slope[r, j] == np.inf else 0.0
