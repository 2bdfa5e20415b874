"""Narrow down the nodes of savings among which the best choice lies, for one amount of resources.

A subject between the nodes of another state has a continuation value of its own, and inverting the
Euler equation at all nodes of savings would be slow. Marginal utility rises with savings. As long
as it is below every slope of W so far, saving more is better, and once it is above every slope from
there on, saving less is. Bisection finds both places. If W is concave they are neighbours; if not,
the *window* between them holds every local optimum.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from lifestage.solvers.compiled import Compiled
from lifestage.solvers.endogenous.envelope import is_smooth


def windows(
    savings: np.ndarray,
    table: np.ndarray,
    resources: np.ndarray,
    marginal_utility: Callable[[np.ndarray, np.ndarray], np.ndarray],
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield groups of rows, and for each row a run of nodes that includes its window.

    Args:
        savings: The rising nodes.
        table: W and its slope, with the shape (rows, 2, nodes).
        resources: Those of each row.
        marginal_utility: Takes rows and consumptions.
    """
    n_rows, n = len(table), len(savings)
    bounds = np.empty(table.shape)
    _bound_slopes(savings, table, bounds)
    row, side = np.tile(np.arange(n_rows), 2), np.repeat([0, 1], n_rows)
    # For each row and side, the number of nodes at which marginal utility is below the bound.
    below, spent = np.zeros(2 * n_rows, np.int64), resources[row]
    for step in 2 ** np.arange(n.bit_length())[::-1]:
        node = np.minimum(below + (step - 1), n - 1)
        eaten, bound = spent - savings[node], bounds[row, side, node]
        slope = marginal_utility(row, eaten)
        is_below = (eaten > 0) & np.where(side, ~(slope > bound), slope < bound)
        below = np.where(is_below, node + 1, below)
    first = np.maximum(below[:n_rows] - 1, 0)
    size = np.maximum(below[n_rows:] + 1 - first, 2)
    # A row's run must not depend on the other rows, or its result might differ by rounding.
    widths = np.minimum(2 * 4 ** np.ceil(np.log2(size / 2) / 2).astype(int), n)
    for width in np.unique(widths):
        rows = np.flatnonzero(widths == width)
        yield rows, np.minimum(first[rows], n - width)[:, None] + np.arange(width)


@Compiled
def _bound_slopes(savings: Any, table: Any, bounds: Any) -> None:
    """Fill in the least slope up to each node, and the greatest from there on.

    A jump of W counts as an infinite slope, and NaN as both.
    """
    n_rows, _, n = table.shape
    for r in range(n_rows):
        least, is_known = np.inf, True
        for j in range(n):
            i, level, slope = max(j - 1, 0), table[r, 0, j], table[r, 1, j]
            before, width = table[r, 0, i], savings[j] - savings[i]
            is_known &= level == level and slope == slope
            if before == -np.inf:
                if level > -np.inf:
                    bounds[r, 1, i] = np.inf
            elif j > 0 and not is_smooth(before, level, table[r, 1, i], slope, width):
                if level > before + min(table[r, 1, i], slope) * width / 2:
                    bounds[r, 1, i] = np.inf
                else:
                    least = -np.inf
            if level > -np.inf:
                least = min(least, slope)
            bounds[r, 0, j], bounds[r, 1, j] = least, slope if level > -np.inf else -np.inf
        greatest = -np.inf
        for j in range(n - 1, -1, -1):
            bounds[r, 1, j] = greatest = max(greatest, bounds[r, 1, j])
        for j in range(0 if is_known else n):
            bounds[r, 0, j], bounds[r, 1, j] = -np.inf, np.inf
