"""The upper envelope: the maximum of u(c) + W(resources - c).

At each node of savings, the Euler equation gives a consumption, and so the resources at which
that node is a local optimum. Neighbouring nodes span a *segment*. Where W is not concave, segments
overlap. A node is also the choice for a range of resources at a *corner*: the borrowing limit, and
either side of a jump in W. So each node is a candidate for one interval of resources, and all whose
interval holds the resources are valued with the model's own utility. None is dropped by a rule of
thumb, so there is nothing to tune.

Everything here is a formula of scalars, which the planner compiles and JAX differentiates.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

# How savings go on from a node as resources rise: not at all, along a line, or one for one.
STAYS, RISES, TAKES_ALL = range(3)
# W may gain less than its slopes say by this share, and still count as smooth.
_LEAST_FALL = 0.1


class Node(NamedTuple):
    """The solution of the Euler equation at one amount of savings.

    Attributes:
        savings: That amount, counted from the borrowing limit.
        level: W.
        slope: The derivative of W.
        consumption: Where marginal utility equals that. It may be zero or infinite.
        utility: The utility of that consumption.
    """

    savings: Any
    level: Any
    slope: Any
    consumption: Any
    utility: Any

    @property
    def resources(self) -> Any:
        """The resources at which the node is a local optimum."""
        return self.savings + self.consumption


class Split(NamedTuple):
    """One use of some resources.

    Attributes:
        value: Its value.
        consumption: What is consumed.
        slope: The marginal value of resources.
        saved: The share of further resources that is saved.
    """

    value: Any
    consumption: Any
    slope: Any
    saved: Any


def interval(node_at: Callable[[Any], Node], j: Any, count: int) -> tuple[Any, Any, Any]:
    """Return the least and greatest resources for which node `j` is a candidate, and its course."""
    before, here, after = map(node_at, (jnp.maximum(j - 1, 0), j, jnp.minimum(j + 1, count - 1)))
    is_first, is_last = j == 0, j == count - 1
    was_joined, is_joined = (
        ~is_first & _are_joined(before, here),
        ~is_last & _are_joined(here, after),
    )
    rises = is_joined & (after.resources > here.resources)
    goes_on = is_last & (here.resources < np.inf) & (here.level > -np.inf)
    # Beside a break, a node is the choice for less or for more than its own resources.
    is_below = is_first | ~(was_joined | (here.level <= before.level))
    low = jnp.where(is_below, here.savings, here.resources)
    high = jnp.where(rises, after.resources, jnp.where(is_joined, here.resources, np.inf))
    is_undefined, is_dead = jnp.isnan(here.level), ~is_first & (here.level == -np.inf) & ~rises
    low = jnp.where(is_undefined, here.savings, jnp.where(is_dead, np.inf, low))
    high = jnp.where(is_undefined, np.inf, jnp.where(is_dead | (low == np.inf), -np.inf, high))
    keeps_eating = was_joined & (here.consumption > before.consumption)
    course = jnp.where(goes_on, jnp.where(keeps_eating, RISES, TAKES_ALL), STAYS)
    return low, high, jnp.where(rises, RISES, course)


def best_node(
    resources: Any,
    count: int,
    intervals: Callable[[Any], tuple[Any, Any]],
    bounds: tuple[Callable[[Any], Any], Callable[[Any], Any]],
    value: Callable[[Any], Any] | None,
) -> tuple[Any, Any]:
    """Return the first of the best candidates, and whether there were several.

    Args:
        resources: What there is to split.
        count: The number of nodes.
        intervals: Gives the resources for which a node is a candidate.
        bounds: Give the greatest end of an interval up to a node, and the least from there on.
        value: Gives a node's value. With None, the first candidate is taken.
    """
    highest, lowest = bounds
    first = last_where(lambda j: highest(j - 1) < resources, count)

    def is_near(j: Any) -> Any:
        return (j < count) & (lowest(jnp.minimum(j, count - 1)) <= resources)

    # Where W is concave there is one candidate, and nothing to compare.
    has_several = is_near(first + 1)
    if value is None:
        return first, has_several & (lowest(jnp.minimum(first + 1, count - 1)) < resources)

    def visit(state: tuple[Any, ...]) -> tuple[Any, ...]:
        j, best, top = state
        low, high = intervals(at := jnp.minimum(j, count - 1))
        own = jnp.where((low <= resources) & (resources <= high), value(at), -np.inf)
        wins = (own > top) | jnp.isnan(own)
        return j + 1, jnp.where(wins, j, best), jnp.where(wins, own, top)

    start = first, first, jnp.asarray(-np.inf)
    found = jax.lax.while_loop(lambda state: has_several & is_near(state[0]), visit, start)
    return jnp.clip(found[1], 0, count - 1), has_several


def last_where(holds: Callable[[Any], Any], count: int, *, is_costly: bool = False) -> Any:
    """Return the last position above 0 that passes a test, or 0. Those that pass come first."""
    if is_costly:  # The planner would write the test out for each step of a scan.

        def halve(state: tuple[Any, Any]) -> tuple[Any, Any]:
            found, left = state
            half = jax.lax.div(left, 2)
            return jnp.where(holds(found + half), found + half, found), left - half

        return jax.lax.while_loop(lambda state: state[1] > 1, halve, (0, count))[0]
    halves = []
    while count > 1:
        halves.append(count // 2)
        count -= halves[-1]

    def narrow(found: Any, half: Any) -> tuple[Any, None]:
        return jnp.where(holds(found + half), found + half, found), None

    return jax.lax.scan(narrow, jnp.asarray(0), np.array(halves))[0]


def neighbour(j: Any, count: int) -> Any:
    """Return the node that gives the line from node `j` its slope: the next, or the one before."""
    return jnp.where(j == count - 1, count - 2, jnp.minimum(j + 1, count - 1))


def split(
    resources: Any,
    here: Node,
    other: Node,
    course: Any,
    is_last: Any,
    utility: Callable[[Any], Sequence[Any]],
) -> Split:
    """Return the use of resources that a node stands for.

    Args:
        resources: What there is to split. If it is negative, the value is minus infinity.
        here: The node.
        other: Its `neighbour`.
        course: How savings go on from the node, at these resources.
        is_last: Whether it is the last one.
        utility: Gives u and its slope at a consumption.
    """
    is_corner = course == STAYS
    rise, width = other.consumption - here.consumption, other.savings - here.savings
    propensity = jnp.where(course == RISES, rise / (rise + width), 0.0)
    eaten = here.consumption + propensity * (resources - here.savings - here.consumption)
    eaten = jnp.where(is_corner, resources - here.savings, eaten)
    eaten = jnp.where(eaten < 0, 0.0, jnp.where(eaten > resources, resources, eaten))
    level, slope = utility(eaten)
    saved = resources - eaten

    # With nothing consumed, more resources may all be saved.
    share = jnp.where(is_corner | is_last, 0.0, (saved - here.savings) / width)
    unspent = here.slope + jnp.where(share == 0, 0.0, share * (other.slope - here.slope))
    slope = jnp.where((eaten == 0) & (unspent > slope), unspent, slope)

    # Along a segment dW = u'(c) da, and da is in proportion to dc. So W is linear in u.
    anchor = Node(*(jnp.where(is_last, x, y) for x, y in zip(here, other, strict=True)))
    rise = jnp.where(is_last, eaten - here.consumption, rise)
    width = jnp.where(is_last, saved - here.savings, width)
    gain = jnp.where(is_last, np.inf, other.level - here.level)
    straight = jnp.where(gain < np.inf, gain / width, anchor.slope) * (saved - anchor.savings)
    # Beside a large constant, rounding can make the two utilities equal.
    is_fitted = (gain < np.inf) & (here.utility > -np.inf) & (other.utility != here.utility)
    ratio = jnp.where(is_fitted, gain / (other.utility - here.utility), width / rise)
    is_straight = jnp.abs(rise) <= 1e-6 * anchor.consumption
    further = jnp.where(is_straight, straight, ratio * (level - anchor.utility))
    future = jnp.where(is_corner, here.level, anchor.level + jnp.where(level > -np.inf, further, 0))
    value = jnp.where(resources < here.savings, -np.inf, level + future)

    # An infinite slope says that any more resources would make the value finite.
    is_at_limit = (resources == 0) & ((future > -np.inf) | (here.slope == np.inf))
    is_dead, is_moving = value == -np.inf, ~is_corner & (width > 0)
    return Split(
        value=jnp.where(jnp.isnan(resources), np.nan, value),
        consumption=jnp.where(is_dead, resources, eaten),
        slope=jnp.where(is_dead, jnp.where(is_at_limit, np.inf, 0.0), slope),
        saved=jnp.where(is_moving & ~is_dead, width / (width + jnp.maximum(rise, 1e-3 * width)), 0),
    )


def _are_joined(lower: Node, upper: Node) -> Any:
    """Return whether W goes from one node to the next roughly as its two slopes say."""
    width, gain = upper.savings - lower.savings, upper.level - lower.level
    least, most = jnp.minimum(lower.slope, upper.slope), jnp.maximum(lower.slope, upper.slope)
    slack = 1e-9 * jnp.abs(lower.level)
    # A smaller fall counts too, if it would keep people at the lower node for over a width.
    shortfall = least * width - gain - slack
    falls = shortfall > least * width * jnp.clip(2 * width / lower.consumption, _LEAST_FALL, 0.5)
    is_smooth = jnp.where(
        lower.level == -np.inf,
        (lower.slope == np.inf) & (upper.level > -np.inf),
        ~falls & (gain <= 2 * most * width + slack),
    )
    return is_smooth & (lower.resources < np.inf) & (upper.resources < np.inf)
