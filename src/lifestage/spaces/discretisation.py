"""The arithmetic that turns a continuous distribution into nodes and probabilities."""

import math
import sys
from collections.abc import Sequence
from functools import cache, lru_cache, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lifestage.spaces.arguments import is_traced, namespace
from lifestage.spaces.elimination import dense_mass

_SOBOL_BITS = 30


class Normal(NamedTuple):
    """One component of a mixture of normal distributions."""

    weight: float
    mean: float
    std: float


def moments(mixture: Sequence[Normal]) -> tuple[Any, Any]:
    """Return the mean and the standard deviation of a mixture."""
    mean = sum(part.weight * part.mean for part in mixture)
    if is_traced(mixture):
        return mean, jnp.sqrt(sum(w * (std**2 + (m - mean) ** 2) for w, m, std in mixture))
    spreads = (math.sqrt(part.weight) * math.hypot(part.std, part.mean - mean) for part in mixture)
    return mean, math.hypot(*spreads)


def even_nodes(n_points: int) -> np.ndarray:
    """Return even points on [-1, 1], exactly symmetric. A single point is the centre."""
    return np.arange(1 - n_points, n_points, 2) / max(n_points - 1, 1)


@cache
def hermite_rule(n_points: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the Gauss-Hermite nodes and weights of the standard normal distribution."""
    nodes, weights = np.polynomial.hermite.hermgauss(n_points)
    return math.sqrt(2) * nodes, weights / math.sqrt(math.pi)


def normal_rule(n_points: int, width: float | None) -> tuple[np.ndarray, np.ndarray]:
    """Return nodes and weights of the standard normal distribution.

    They are even on [-width, width], each with the mass nearest to it, or else Gauss-Hermite.
    """
    if width is None:
        return hermite_rule(n_points)
    nodes = width * even_nodes(n_points)
    return nodes, bins(nodes, np.zeros(1), [Normal(1.0, 0.0, 1.0)])[0]


def legendre_rule(n_points: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the Gauss-Legendre nodes and weights of the uniform distribution on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(n_points)
    return (nodes + 1) / 2, weights / 2


def random_rule(n_points: int, seed: int, *, normal: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return sorted draws, standard normal or uniform on [0, 1), and their equal weights."""
    generator = np.random.default_rng(seed)
    draws = generator.standard_normal(n_points) if normal else generator.random(n_points)
    return np.sort(draws), np.full(n_points, 1 / n_points)


def product_rule(n_points: int, n_components: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the Gauss-Hermite rule of independent standard normals, with a row for each node."""
    nodes, weights = hermite_rule(n_points)
    positions = np.indices((n_points,) * n_components).reshape(n_components, -1)
    return nodes[positions.T], reduce(np.kron, [weights] * n_components)


@lru_cache(maxsize=8)
def sobol_rule(n_points: int, n_components: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Return scrambled Sobol points for independent standard normals, and their equal weights.

    The points are shifted and scaled to have a mean of exactly 0 and the identity as covariance.
    """
    from scipy.special import ndtri

    # Each point stands for a cell. Its middle is never 0, which has no quantile.
    nodes = ndtri((_sobol_cells(n_points, n_components, seed) + 0.5) / 2**_SOBOL_BITS)
    nodes -= nodes.mean(axis=0)
    values, vectors = np.linalg.eigh(nodes.T @ nodes / n_points)
    return nodes @ (vectors / np.sqrt(values)) @ vectors.T, np.full(n_points, 1 / n_points)


def point_mass(value: float, n_points: int) -> tuple[np.ndarray, np.ndarray]:
    """Return nodes and weights that put all mass on `value`, which is the middle node.

    Nodes must differ to be told apart, so the others lie a few floats away.
    """
    offsets = np.arange(n_points) - n_points // 2
    step = max(2 * math.ulp(value), sys.float_info.min)
    return value + step * offsets, (offsets == 0).astype(np.float64)


def bins(nodes: np.ndarray, shifts: np.ndarray, mixture: Sequence[Normal]) -> np.ndarray:
    """Return, in row i, the chance that `shifts[i]` plus a draw lies nearest to each node."""
    xp = namespace(nodes, shifts, mixture)
    erfc = np.vectorize(math.erfc, otypes=[float]) if xp is np else jax.lax.erfc
    # The outer edges are left out: they are infinite, and their derivatives would be NaN.
    edges, matrix = (nodes[:-1] + nodes[1:]) / 2, xp.zeros((len(shifts), len(nodes)))
    for weight, mean, std in mixture:
        # A point mass (std = 0) on an edge splits evenly, as in the limit.
        scores = (edges - shifts[:, None] - mean) / (math.sqrt(2) * xp.maximum(std, 1e-100))
        tails = erfc(xp.where(scores > 0, scores, -scores)) / 2
        # Above the mean, difference the upper tail: one minus it would round small chances away.
        lower = xp.diff(xp.where(scores > 0, 1 - tails, tails), axis=1, prepend=0.0, append=1.0)
        upper = -xp.diff(tails, axis=1, prepend=0.0, append=0.0)
        matrix += weight * xp.where(xp.pad(scores > 0, ((0, 0), (1, 0))), upper, lower)
    return matrix


def stationary_distribution(matrix: np.ndarray) -> np.ndarray:
    """Return probabilities that a transition matrix keeps. Of several, it is the most even."""
    if (probs := dense_mass(matrix)) is None:
        n = len(matrix)
        system = np.vstack([matrix.T - np.eye(n), np.ones(n)])
        probs = np.maximum(np.linalg.lstsq(system, np.eye(n + 1)[n])[0], 0.0)
    return probs / probs.sum()


def rouwenhorst_matrix(n_points: int, rho: float) -> np.ndarray:
    """Return the matrix whose row i is the law of Bin(i, q) + Bin(n - 1 - i, 1 - q).

    Here q = (1 + rho) / 2. Convolving needs no binomial coefficient, so nothing overflows.
    """
    xp = namespace(rho)
    trial = xp.array([1 - rho, 1 + rho]) / 2
    binomials = [np.ones(1)]
    for _ in range(n_points - 1):
        binomials.append(xp.convolve(binomials[-1], trial))
    pairs = zip(binomials, reversed(binomials), strict=True)
    return xp.array([xp.convolve(stay, rise[::-1]) for stay, rise in pairs])


def _sobol_cells(n_points: int, n_components: int, seed: int) -> np.ndarray:
    """Return Sobol points as integers, after a linear matrix scramble and a digital shift.

    SciPy is dropping `Sobol(seed=)`, and `rng=` scrambles otherwise, which would change every
    result. This gives the points of the former.
    """
    from scipy.stats import qmc

    bits, rng = _SOBOL_BITS, np.random.default_rng(seed)
    shift = rng.integers(2, size=(n_components, bits), dtype=np.uint32) @ 2 ** np.arange(bits)
    matrices = np.tril(rng.integers(2, size=(n_components, bits, bits), dtype=np.uint32), -1)
    places = 2 ** np.arange(bits)[::-1]
    columns = places @ matrices + places  # With ones on the diagonal, and each as one integer.
    points = qmc.Sobol(n_components, scramble=False, bits=bits).random(n_points)
    plain = (points * 2**bits).astype(np.int64)
    terms = (np.where(plain & place, columns[:, k], 0) for k, place in enumerate(places))
    return reduce(np.bitwise_xor, terms, shift)
