"""The amounts of savings at which the Euler equation is solved."""

from math import ceil, prod
from typing import Any

import jax.numpy as jnp
import numpy as np

from lifestage.solvers.endogenous.roles import Roles

# A branch with more nodes in all its rows gives each fewer: down to about half the source's, and
# to so many. The steps between the rows then make the larger errors.
_NODES_IN_A_BRANCH, _FEWEST = 2**17, 48
# Their number fills whole vectors.
_LANES = 16


class SavingsGrid:
    """Amounts of savings, counted from the borrowing limit, as formulas that JAX can trace.

    Args:
        roles: The parts of the problem.
        given: The user's rising nodes, or None to have them chosen.
        is_branch: Whether it lies inside an outer action, whose lattice limits the precision.

    Attributes:
        size: The number of nodes.
        is_of_action: Whether the action is the savings, so that its grid is made for them.
    """

    def __init__(self, roles: Roles, given: np.ndarray | None, *, is_branch: bool = False) -> None:
        self._given = given
        reads_source = any(roles.reads(symbol, roles.source) for symbol in roles.step.motion)
        self.is_of_action = bool(roles.moved) and not reads_source
        self.size = max(100, ceil(roles.source.size * (1 if is_branch else 1.5)))
        if is_branch:
            n_rows = prod(axis.size for axis in (*roles.rows, *roles.form.pooled))
            fewer = max(_NODES_IN_A_BRANCH // n_rows, roles.source.size // 2, _FEWEST)
            self.size = min(self.size, fewer - fewer % _LANES)
        if given is not None or self.is_of_action:
            self.size = max(2, roles.action.size) if given is None else len(given)

    def is_like(self, other: "SavingsGrid") -> bool:
        """Return whether another grid of the same Step has the same formula."""
        return (self.size, self.is_of_action) == (other.size, other.is_of_action)

    @staticmethod
    def reach(along: int, resources: Any, low: Any, k: Any) -> tuple[Any, Any]:
        """Return the greatest resources and the least action at the node `k` of the source.

        Args:
            along: The axis of the source in the two arrays.
            resources: Those of each problem on the grid.
            low: The lower limit of the action there.
            k: The node.
        """
        resources, low = (jnp.take(x, k, along, mode="clip") for x in (resources, low))
        is_open = resources > 0
        return jnp.where(is_open, resources, 0.0).max(), jnp.where(is_open, low, np.inf).min()

    @staticmethod
    def extent(along: int, resources: Any, most: Any, least: Any) -> tuple[Any, Any, Any]:
        """Return the same over all nodes, given each one's `reach`, and a typical consumption."""
        richest = jnp.max(most)
        richest = jnp.where(richest > 0, richest, 1.0)
        middle = resources[(*[slice(None)] * along, resources.shape[along] // 2)]
        count, total = jnp.sum(middle > 0), jnp.sum(jnp.where(middle > 0, middle, 0.0))
        typical = jnp.where(count > 0, total / count, richest) / 2
        return richest, jnp.min(least), typical

    def amount(self, k: Any, richest: Any, lowest: Any, source: Any, action: Any) -> Any:
        """Return the amount at the node `k`, given the `extent` and the two variables' nodes."""
        if self._given is not None:
            return jnp.asarray(self._given - self._given[0])[k]
        # They follow the state's grid, and crowd towards the limit, where consumption bends most.
        places = np.linspace(0, 1, self.size) ** 1.5 * (len(source) - 1)
        below = np.minimum(places.astype(int), len(source) - 2)
        share, node = jnp.asarray(places - below)[k], jnp.asarray(below)[k]
        spread = source[node] - source[0] + share * (source[node + 1] - source[node])
        spread *= richest / (source[-1] - source[0])
        if not self.is_of_action or len(action) < 2:
            return spread
        own = (action[k] - action[0]) * ((action[-1] - lowest) / (action[-1] - action[0]))
        return jnp.where(lowest < action[-1], own, spread)
