"""Random numbers that depend only on the seed, the subject, the period and the shock.

A draw is a hash of those four, so no generator state ties one subject to another. The seed,
period and shock pick a starting point of the SplitMix64 sequence, and the subject counts
along it.
"""

from hashlib import blake2b

import numpy as np

from lifestage.exceptions import InvalidParamsError
from lifestage.spaces.spelling import did_you_mean

_KINDS = ("continuous", "nodes")
# Comparing a variate with so many shares is faster than bisection.
_FEW_OUTCOMES = 8
_INCREMENT = np.uint64(0x9E3779B97F4A7C15)
_ROUNDS = (
    (np.uint64(30), np.uint64(0xBF58476D1CE4E5B9)),
    (np.uint64(27), np.uint64(0x94D049BB133111EB)),
)


def check_draws(draws: object) -> None:
    """Raise unless `draws` names a way to draw the processes of a panel."""
    if not isinstance(draws, str) or draws not in _KINDS:
        raise InvalidParamsError(
            f"draws={draws!r} is unknown.{did_you_mean(str(draws), _KINDS)} Choose 'continuous' "
            "for each process's own distribution, or 'nodes' for its discretised chain."
        )


def uniform(seed: int, subjects: np.ndarray, period: int, shock: str) -> np.ndarray:
    """Return one uniform variate per subject, strictly between 0 and 1."""
    start = blake2b(f"{seed}/{period}/{shock}".encode(), digest_size=8).digest()
    bits = subjects.astype(np.uint64)
    bits *= _INCREMENT
    bits += np.uint64(int.from_bytes(start, "little"))
    for shift, multiplier in _ROUNDS:
        bits ^= bits >> shift
        bits *= multiplier
    bits ^= bits >> np.uint64(31)
    # 52 bits and a half fit a float exactly, so neither end can be reached by rounding.
    bits >>= np.uint64(12)
    return (bits.view(np.int64) + 0.5) * 2.0**-52


def normal(seed: int, subjects: np.ndarray, period: int, shock: str) -> np.ndarray:
    """Return one standard normal variate per subject, independent of `uniform`'s."""
    radius = np.sqrt(-2.0 * np.log(uniform(seed, subjects, period, f"{shock}/radius")))
    # Box-Muller needs only half of the circle, on which the sine is cheapest.
    return radius * np.sin(np.pi * (uniform(seed, subjects, period, f"{shock}/angle") - 0.5))


def gumbel(seed: int, subjects: np.ndarray, period: int, shock: str) -> np.ndarray:
    """Return one extreme-value variate of mean zero and scale one per subject."""
    return -np.log(-np.log(uniform(seed, subjects, period, shock))) - np.euler_gamma


def pick(weights: np.ndarray, variates: np.ndarray) -> np.ndarray:
    """Return an outcome for each uniform variate, in proportion to the positive weights.

    Args:
        weights: Shape (outcomes, subjects), or (outcomes, 1) if all subjects share them. Each
            subject needs a finite, positive sum.
        variates: One per subject.
    """
    cumulative = np.maximum(weights, 0.0, order="C")
    if cumulative.shape[1] == 1 and len(cumulative) > _FEW_OUTCOMES:
        cumulative = cumulative.cumsum()
        return np.searchsorted(cumulative[:-1] / cumulative[-1], variates, side="right")
    for k in range(1, len(cumulative)):
        cumulative[k] += cumulative[k - 1]
    # The share is exactly 1 from the last possible outcome on, so none beyond it is drawn.
    return (cumulative[:-1] / cumulative[-1] <= variates).sum(axis=0)
