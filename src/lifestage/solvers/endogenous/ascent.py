"""The search for the peak of a function on [0, 1], a trial at a time, by its values alone.

It scans a lattice unless it has a good start, steps uphill until the peak is bracketed, and narrows
the bracket by parabolas. The result is the vertex of the last one.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

_GOLDEN = (3 - 5**0.5) / 2
_MOST_TRIALS = 80
# An end is taken once a trial this much nearer than the usual distance is no better.
_AT_END = 0.02


class Ascent(NamedTuple):
    """The state of a search. A point that is not known yet is NaN.

    Attributes:
        trial: The point to try next, or the result once the search is over.
        best: The best point so far.
        top: Its value.
        below: The nearest point under it, which has the value `lower`.
        above: The same over it, which has `upper`.
        last: The latest trial, which has `latest`.
        stride: How far the next step uphill goes.
        count: The number of trials after the scan: negative during it, and large at the end.
    """

    trial: Any
    best: Any
    top: Any
    below: Any
    lower: Any
    above: Any
    upper: Any
    last: Any
    latest: Any
    stride: Any
    count: Any


class Start(NamedTuple):
    """Where a search starts: at a point or, if that is NaN, with a scan between two others."""

    point: Any = np.nan
    least: Any = 0.0
    most: Any = 1.0


def started(start: Start, lattice: Any, precision: Any) -> Ascent:
    """Return a search before its first trial."""
    scans, unknown = jnp.isnan(start.point), jnp.asarray(np.nan)
    first, last = _scanned(start, lattice)
    trial, count = jnp.where(scans, lattice[first], start.point), jnp.where(scans, first - last, 0)
    return Ascent._make([trial, *[unknown] * 8, jnp.asarray(precision, float), count])


def is_open(count: Any) -> Any:
    """Return whether a search goes on."""
    return count < _MOST_TRIALS


def climbed(state: Ascent, value: Any, start: Start, lattice: Any, precision: Any) -> Ascent:
    """Return the state after a trial, whose function has this value."""
    t, x, top, below, lower, above, upper, last, latest, stride, count = state
    gains = (value > top) | jnp.isnan(x) | jnp.isnan(value)  # NaN must show.
    rises, falls = t > x, t < x
    beside = _either((last > x) & (last < t), (last, latest), (x, top))
    below, lower = _either(
        gains & rises, beside, _either(~gains & falls, (t, value), (below, lower))
    )
    is_nearer = ~gains & rises & ~(above < t)
    above, upper = _either(gains & falls, (x, top), _either(is_nearer, (t, value), (above, upper)))
    above = jnp.where(gains & (above <= t), np.nan, above)
    stride = jnp.where(gains & (count > 0), 2.5 * stride, stride)
    x, top = _either(gains, (t, value), (x, top))

    left, right = x - below, above - x
    vertex = x + peak_offset(left, right, top - lower, top - upper)
    wider = jnp.where(right > left, right, -left)
    # Parabolas can creep up on a kink or a cliff, so every third trial is a golden section.
    is_sound = (vertex > below) & (vertex < above) & ((count < 6) | (count % 3 > 0))
    inside = jnp.where(jnp.abs(vertex - x) < precision / 2, x + jnp.sign(wider) * precision, vertex)
    inside = jnp.where(is_sound, inside, x + _GOLDEN * wider)
    is_narrow = jnp.maximum(left, right) <= 1.5 * precision

    near = _AT_END * precision
    on_end = (x <= 0) | (x >= 1)
    uphill = jnp.where(jnp.isnan(above), jnp.minimum(x + stride, 1.0), jnp.maximum(x - stride, 0.0))
    trial = jnp.where(jnp.isnan(left + right), uphill, inside)
    trial = jnp.where(on_end, jnp.where(x <= 0, near, 1 - near), trial)
    is_over = jnp.where(on_end, jnp.where(x <= 0, right, left) <= 1.5 * near, is_narrow)
    is_over = (count >= 0) & (is_over | ~jnp.isfinite(top) | ~is_open(count + 1))
    result = jnp.where(is_narrow & (vertex > below) & (vertex < above), vertex, x)
    scanned = lattice[_scanned(start, lattice)[1] + jnp.minimum(count + 1, 0)]
    trial = jnp.where(count < 0, scanned, jnp.where(is_over, result, trial))
    count = jnp.where(is_over, _MOST_TRIALS, count + 1)
    return Ascent(trial, x, top, below, lower, above, upper, t, value, stride, count)


def peak_offset(left: Any, right: Any, left_drop: Any, right_drop: Any) -> Any:
    """Return how far a parabola's vertex lies from a point, given its falls on either side."""
    one, other = left_drop * right, right_drop * left
    return (one * right - other * left) / (2 * (one + other))


def _scanned(start: Start, lattice: Any) -> tuple[Any, Any]:
    """Return the first and the last node of a scan."""
    inside = lattice[1:-1]
    return jnp.sum(inside <= start.least), 1 + jnp.sum(inside < start.most)


def _either(condition: Any, these: tuple[Any, ...], those: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(jnp.where(condition, *pair) for pair in zip(these, those, strict=True))
