"""The search for the maximum of Q near a grid point of one action, a trial at a time.

It sweeps a lattice around that point, and again more widely if the best is at an end. The best
one's neighbours then bracket the maximum. Bisection moves in an end that is infeasible, and golden
sections narrow the bracket until Q or the action is the same throughout, up to rounding.

It compares values only, so kinks and jumps need no special care, and the result is never worse
than the grid's. The formulas take NumPy arrays or traced scalars.
"""

from typing import Any, NamedTuple

from lifestage.spaces.arguments import namespace

# The lattice has this many points on either side.
ZOOM = 8
_GOLDEN = (3 - 5**0.5) / 2
_ROUNDING = 2.0**-52
# Q may be NaN on a limit alone, as where nothing is left on a log grid, but NaN over a range must
# show. So a trial that meets NaN is made once more, a little shorter.
_SHORTER = 2**-0.01
# Within this share of the lattice's reach from the best action, NaN does not count. Nor does a fall
# on the way to a border: Q dips where the next state snaps to a node.
_NEAR = 2.0**-23


class Bracket(NamedTuple):
    """The state of a search.

    Attributes:
        best: The greatest Q so far, the action there, and the best later actions given that one.
        low: Q and the action at the lower end. Q is minus infinity there until it is known.
        high: The same at the upper end.
        feasible: The action from which bisection goes on.
        centre: The middle of the lattice.
        reach: The distance from there to its ends.
        offset: The trial's place in it, from -1 to 1. Below -1, the sweep is over.
        trial: The action to try next.
        repeats: Whether that is a second try, after NaN.
    """

    best: tuple[Any, ...]
    low: tuple[Any, Any]
    high: tuple[Any, Any]
    feasible: Any
    centre: Any
    reach: Any
    offset: Any
    trial: Any
    repeats: Any

    def is_open(self, *, narrows: bool) -> Any:
        """Return whether to make the trial. Unless it `narrows`, a search ends with its sweep."""
        xp, (q, x) = namespace(self), self.best[:2]
        lowest = xp.minimum(*(xp.where(at == x, q, value) for value, at in (self.low, self.high)))
        is_flat = q - lowest <= 2 * _ROUNDING * xp.abs(q)
        is_wide = (self.trial != x) & (self.high[1] - self.low[1] > _ROUNDING * self.reach)
        return xp.isfinite(q) & ((self.offset >= -1) | (is_wide & ~is_flat & narrows))


def bracket_around(best: tuple[Any, ...], position: Any, nodes: Any) -> Bracket:
    """Return the start of a search from the best grid point, which is at `position`."""
    xp, x = namespace(position), best[1]
    below, above = (nodes[xp.clip(position + side, 0, len(nodes) - 1)] for side in (-1, 1))
    reach, offset = xp.maximum(x - below, above - x), xp.zeros_like(x)
    return Bracket(best, *_neighbours(x, reach, nodes), x, x, reach, offset, x, offset != 0)


def narrowed(bracket: Bracket, found: tuple[Any, ...], nodes: Any) -> Bracket:
    """Return the state after a trial, whose result `found` has the form of `Bracket.best`."""
    best, low, high, feasible, centre, reach, offset, trial, repeats = bracket
    xp, sweeps = namespace(trial), offset >= -1
    is_near = ~sweeps & (xp.abs(trial - best[1]) < _NEAR * reach)
    is_undefined = xp.isnan(found[0]) & ~is_near
    gains = (found[0] > best[0]) | (is_undefined & repeats)
    dips = is_near & ~gains & (found[0] > -xp.inf) & ((low[0] == -xp.inf) | (high[0] == -xp.inf))
    best, worse = _either(gains, found, best), _either(gains, best[:2], found[:2])
    x, cuts = best[1], ~(is_undefined | dips)
    below, above = _neighbours(x, reach, nodes)
    feasible = xp.where(dips, trial, xp.where(gains, x, feasible))
    low = _either(sweeps, below, _either(cuts & (worse[1] < x), worse, low))
    high = _either(sweeps, above, _either(cuts & (worse[1] > x), worse, high))

    # The offsets run 0, -1/8, 1/8, -2/8 and so on, so that the nearest of equals wins.
    offset = xp.where(sweeps & cuts, xp.where(offset < 0, -offset, -offset - 1 / ZOOM), offset)
    widens = sweeps & (offset < -1) & (xp.abs(x - centre) > (1 - 0.5 / ZOOM) * reach)
    centre, reach, offset = _either(widens, (x, 2 * reach, -1 / ZOOM), (centre, reach, offset))

    farther = xp.where(high[1] - x > x - low[1], high[1], low[1])
    move = x, _GOLDEN * (farther - x)
    low, move = _bisected(low, xp.minimum(feasible, x), reach, move)
    high, move = _bisected(high, xp.maximum(feasible, x), reach, move)
    start, step = _either(offset >= -1, (centre, reach * offset), move)
    trial = xp.clip(start + xp.where(is_undefined, _SHORTER * step, step), nodes[0], nodes[-1])
    return Bracket(best, low, high, feasible, centre, reach, offset, trial, is_undefined)


def _neighbours(x: Any, reach: Any, nodes: Any) -> tuple[Any, Any]:
    """Return the ends of a bracket that spans two steps of the lattice."""
    xp = namespace(x)
    unknown, step = xp.full_like(x, -xp.inf), reach / ZOOM
    return (unknown, xp.maximum(x - step, nodes[0])), (unknown, xp.minimum(x + step, nodes[-1]))


def _bisected(end: Any, start: Any, reach: Any, move: Any) -> tuple[Any, Any]:
    """Return an end, and the move halfway to it if it is infeasible. At the border, Q is NaN."""
    xp, gap = namespace(start), end[1] - start
    is_infeasible = end[0] == -xp.inf
    is_reached = xp.abs(gap) <= _ROUNDING * xp.maximum(xp.abs(start), reach)
    end = _either(is_infeasible & is_reached, (xp.nan, start), end)
    return end, _either(is_infeasible & ~is_reached, (start, gap / 2), move)


def _either(condition: Any, these: Any, those: Any) -> Any:
    xp = namespace(condition)
    return tuple(xp.where(condition, *pair) for pair in zip(these, those, strict=True))
