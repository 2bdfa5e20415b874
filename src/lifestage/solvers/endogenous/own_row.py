"""Solve the Euler equation for a point between the grid's rows, reading W at a few nodes only.

Between concave rows W is as a rule concave too, and the equation has one root. The rows around
suggest it. From there each turn takes utility's `Local` shape, inverts it at the two nodes around
the savings, and follows their segment to the resources.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lifestage.solvers.endogenous.envelope import last_where
from lifestage.solvers.endogenous.roles import Felicity
from lifestage.solvers.endogenous.utility import NEAR, Local, local_shape

_MOST_TURNS = 12


def own_root(
    felicity: Felicity,
    resources: Any,
    count: int,
    nodes: Callable[[Any], Any],
    marginal: Callable[[Any], Any],
    suggested: Callable[[Any], Any],
) -> tuple[Any, Local, Any, tuple[Any, ...]]:
    """Return the node below the root, utility there, whether it was found, and the actions' starts.

    Args:
        felicity: Utility.
        resources: What there is to split.
        count: The number of nodes.
        nodes: Gives the savings at a node.
        marginal: Gives the slope of W there.
        suggested: Gives the consumption there in the rows around.
    """

    def along(j: Any, here: Any, ahead: Any) -> Any:
        """Return the consumption on the line through two nodes, or all at the least savings."""
        rise, beyond = ahead - here, resources - nodes(j) - here
        eaten = here + beyond * rise / (rise + nodes(j + 1) - nodes(j))
        return jnp.where(eaten < resources, eaten, resources)

    def turn(state: tuple[Any, ...]) -> tuple[Any, ...]:
        turns, eaten, _, _, starts = state
        local, starts_at = local_shape(felicity, eaten, starts)
        j = last_where(lambda j: nodes(j) <= resources - eaten, count - 1)
        new = along(j, *(local.inverse(marginal(k))[0] for k in (j, j + 1)))
        saved = resources - new
        is_within = (saved >= nodes(j)) & ((saved <= nodes(j + 1)) | (j == count - 2))
        is_found = is_within & (jnp.abs(new - eaten) <= NEAR * local.tolerance)
        # A third derivative may be undefined, as that of hours ** 2.0 is at no hours.
        is_found &= jnp.isfinite(local.exponent + local.tolerance)
        new = jnp.maximum(new, eaten / 4)
        return (
            jnp.where(is_found, -1, turns + 1),
            new,
            j + (saved > nodes(j + 1)),
            local,
            starts_at(new),
        )

    first = last_where(lambda j: nodes(j) + suggested(j) < resources, count - 1)
    eaten = along(first, suggested(first), suggested(first + 1))
    unknown = Local(*[np.nan] * len(Local._fields))
    start = jnp.where(resources > 0, 0, _MOST_TURNS), jnp.where(eaten > 0, eaten, resources / 2)
    turns, _, j, local, starts = jax.lax.while_loop(
        lambda state: (state[0] >= 0) & (state[0] < _MOST_TURNS),
        turn,
        (*start, 0, unknown, felicity.unknown_starts),
    )
    return j, local, turns < 0, starts
