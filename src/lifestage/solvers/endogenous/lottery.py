"""State each choice of savings as a mixture of the two nodes around it, for Newton steps."""

from typing import Any

from lifestage.solvers.compiled import Compiled


@Compiled
def fill_lottery(
    savings: Any,
    row: Any,
    nearest: Any,
    saved: Any,
    sensitivity: Any,
    slopes: Any,
    at: Any,
    chances: Any,
    nodes: Any,
    weights: Any,
    passed: Any,
) -> None:
    """Fill in the three arrays of a `Lottery`.

    Args:
        savings: The rising nodes.
        row: The row of each problem.
        nearest: Its node of savings, or the lower one of its segment.
        saved: Its savings.
        sensitivity: Its slope of V, times the share of further resources that it saves.
        slopes: The slope of V at each state.
        at: The problems that count in each state.
        chances: Their chances.
        nodes: As in `Lottery`.
        weights: Its `chances`.
        passed: As in `Lottery`.
    """
    n_states, n_parts = at.shape
    for s in range(n_states):
        for k in range(n_parts):
            q, chance, upper = at[s, k], chances[s, k], n_parts + k
            j = min(nearest[q], len(savings) - 2)
            share = (saved[q] - savings[j]) / (savings[j + 1] - savings[j])
            share = share if share == share else 0.0
            within, elasticity = min(max(share, 0.0), 1.0), chance * sensitivity[q] / slopes[s]
            nodes[s, k] = row[q] * len(savings) + j
            nodes[s, upper] = nodes[s, k] + 1
            weights[s, k], weights[s, upper] = chance * (1 - within), chance * within
            passed[s, k], passed[s, upper] = elasticity * (1 - share), elasticity * share
