"""Solve x = b + A x, where the sparse A moves values back by one period."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

# Up to this many unknowns, a dense factorisation is fastest. Beyond it, BLAS starts threads that
# crawl on a busy machine.
_DENSE = 99
# Up to this many, a sparse factorisation is quick, and spares loading the iterative solver.
_SMALL = 400


class Recursion:
    """A sparse square matrix A.

    Args:
        blocks: Its rows in order, as pairs of columns and weights with the shape (rows, entries).
            A column may occur twice in a row.
        iterates: Whether to prefer the iterative solver for a small matrix too.
    """

    _iterates = False

    def __init__(
        self, blocks: Sequence[tuple[np.ndarray, np.ndarray]], *, iterates: bool = False
    ) -> None:
        self._iterates = iterates
        self.columns, self.weights = (
            np.concatenate([b[k].ravel() for b in blocks])
            if len(blocks) > 1
            else blocks[0][k].ravel()
            for k in (0, 1)
        )
        self.widths = np.concatenate([np.full(len(b[0]), b[0].shape[1]) for b in blocks])
        self.size = len(self.widths)
        self._largest_sum = max(np.einsum("ij->i", block[1]).max() for block in blocks)
        self._factors: Any = None

    @classmethod
    def of(cls, matrix: Any) -> "Recursion":
        """Return the recursion of a SciPy matrix in compressed rows."""
        self = cls.__new__(cls)
        self.columns, self.weights = matrix.indices.astype(np.int64), matrix.data
        self.widths, self.size = np.diff(matrix.indptr).astype(np.int64), matrix.shape[0]
        self._largest_sum, self._factors, self.matrix = np.inf, None, matrix
        return self

    @cached_property
    def matrix(self) -> Any:
        """A in SciPy's compressed rows."""
        from scipy.sparse import csr_array

        return csr_array((self.weights, self.columns, self._ends), shape=(self.size,) * 2)

    @cached_property
    def duration(self) -> float:
        """The largest entry of x for b = 1, or a bound on it; infinity if the sum diverges."""
        if self._largest_sum < 1 - 1e-12:
            return 1 / (1 - self._largest_sum)
        total = self.solve(np.ones(self.size)) if np.isfinite(self._largest_sum) else None
        return np.inf if total is None or total.min() <= 0 or total.max() > 1e12 else total.max()

    def solve(
        self,
        right: np.ndarray,
        tolerance: float = 1e-8,
        most_steps: int = 150,
        *,
        fills: bool = True,
    ) -> np.ndarray | None:
        """Return x, up to a residual of `tolerance` times b's size; None if there is none.

        After `most_steps` iterations it turns to a factorisation, unless `fills` forbids one.
        """
        if not 0 < (scale := np.abs(right).max()) < np.inf:
            return None if scale else right
        found = None
        if self.size > (_DENSE if self._iterates else _SMALL) and self._factors is None:
            from lifestage.kernels.native.krylov import solve_iteratively

            found = solve_iteratively(self._triangles, right, tolerance, most_steps)
            if found is None and not fills:
                return None
        if found is None:
            found = self._solve_directly(right)
        return found if found is not None and np.isfinite(found).all() else None

    def is_stable(self) -> bool:
        """Return whether errors die out. Negative weights can make a fixed point that repels."""
        if self.weights.min(initial=0.0) >= 0:
            return self.duration < np.inf
        matrix, error, growth = self.matrix, np.random.default_rng(0).random(self.size), 0.0
        # Errors may grow for long before they shrink, so spans of doubling length are judged.
        for step in range(1, 2**13 + 1):
            error = matrix @ error
            if not (size := np.abs(error).max()):
                return True
            error /= size
            growth += np.log(size)
            if step >= 128 and step & (step - 1) == 0:
                if step > 128 and not 0 < growth < 200:
                    return growth <= 0
                growth = 0.0
        return False

    @cached_property
    def _ends(self) -> np.ndarray:
        return np.concatenate([[0], np.cumsum(self.widths)])

    @cached_property
    def _triangles(self) -> Any:
        from lifestage.kernels.native.krylov import triangles

        return triangles(self._ends, self.columns, self.weights)

    def _solve_directly(self, right: np.ndarray) -> np.ndarray | None:
        size = self.size
        try:
            if size <= _DENSE:
                places = np.repeat(np.arange(size) * size, self.widths) + self.columns
                dense = np.bincount(places, self.weights, size * size).reshape(size, size)
                return np.linalg.solve(np.eye(size) - dense, right)
            if self._factors is None:
                self._factors = self._factorised()
            return self._factors.solve(right, "T")
        except (RuntimeError, MemoryError, np.linalg.LinAlgError):  # It is singular, or fills in.
            return None

    def _factorised(self) -> Any:
        """Return the factors of the transpose of I - A, whose compressed columns are our rows."""
        from scipy.sparse import csc_array, linalg

        starts, diagonal = self._ends[:-1], np.arange(self.size)
        weights = np.insert(-self.weights, starts, 1.0)
        columns = np.insert(self.columns, starts, diagonal).astype(np.intc)
        ends = (self._ends + np.arange(self.size + 1)).astype(np.intc)
        return linalg.splu(csc_array((weights, columns, ends), shape=(self.size,) * 2))
