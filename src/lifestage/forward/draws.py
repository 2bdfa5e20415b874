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


def check_draws(draws: object) -> None:
    """Raise unless `draws` names a way to draw the processes of a panel."""
    if not isinstance(draws, str) or draws not in _KINDS:
        raise InvalidParamsError(
            f"draws={draws!r} is unknown.{did_you_mean(str(draws), _KINDS)} Choose 'continuous' "
            "for each process's own distribution, or 'nodes' for its discretised chain."
        )


def uniform(seed: int, subjects: np.ndarray, period: int, shock: str) -> np.ndarray:
    """Return one uniform variate per subject, strictly between 0 and 1."""
    return _variates(seed, subjects, period, shock)


def normal(seed: int, subjects: np.ndarray, period: int, shock: str) -> np.ndarray:
    """Return one standard normal variate per subject, independent of `uniform`'s."""
    radius = uniform(seed, subjects, period, f"{shock}/radius")
    # Box-Muller needs only half of the circle, on which the sine is cheapest.
    return _variates(seed, subjects, period, f"{shock}/angle", np.log(radius, out=radius))


def gumbel(seed: int, subjects: np.ndarray, period: int, shock: str) -> np.ndarray:
    """Return one extreme-value variate of mean zero and scale one per subject."""
    x = uniform(seed, subjects, period, shock)
    np.negative(np.log(x, out=x), out=x)
    return np.subtract(-np.euler_gamma, np.log(x, out=x), out=x)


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
    is_passed = cumulative[:-1] / cumulative[-1] <= variates
    return is_passed.sum(axis=0, dtype=np.min_scalar_type(len(is_passed))).astype(np.intp)


def _variates(
    seed: int, subjects: np.ndarray, period: int, shock: str, logs: np.ndarray | None = None
) -> np.ndarray:
    from lifestage.kernels.native.columns import split_mix  # LLVM takes a while to load.

    start = blake2b(f"{seed}/{period}/{shock}".encode(), digest_size=8).digest()
    return split_mix(int.from_bytes(start, "little"), subjects, logs)
