"""Solve x = b + A x, where the sparse A moves values back by one period."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

# Up to this many unknowns, a dense factorisation is fastest. Beyond it, BLAS starts threads that
# crawl on a busy machine.
_DENSE = 99
# Up to this many, a sparse factorisation is quick, and spares loading the iterative solver.
_SMALL = 400
# The share of a residual that a preconditioner may leave.
_GUESS = 1e-4


class Block(NamedTuple):
    """Some rows of a sparse matrix. A column may occur twice in a row.

    Attributes:
        columns: Those of each row, with the shape (rows, entries).
        weights: The entries there.
        mixing: If given, the block is this matrix times those rows.
    """

    columns: np.ndarray
    weights: np.ndarray
    mixing: "Block | None" = None

    def times(self, vector: np.ndarray) -> np.ndarray:
        """Return the product with a vector."""
        found = np.einsum("ij,ij->i", self.weights, vector.take(self.columns))
        return found if self.mixing is None else self.mixing.times(found)


class Recursion:
    """A sparse square matrix A, given as blocks of rows or in SciPy's compressed rows."""

    def __init__(self, given: Sequence[Block] | Any) -> None:
        self._mixing: tuple[np.ndarray, ...] | None = None
        self._rows: tuple[np.ndarray, ...]
        self._factors: Any = None
        if not isinstance(given, Sequence):
            self._rows, self.matrix = (given.indptr, given.indices, given.data), given
        else:
            self._rows = _compressed(given)
            if any(block.mixing for block in given):
                self._mixing = _compressed(_mixings(given))
        self.size = len((self._mixing or self._rows)[0]) - 1
        # Only the iterative solver multiplies without SciPy, which takes long to load.
        self._iterates = self.size > _SMALL or self._mixing is not None

    @cached_property
    def matrix(self) -> Any:
        """A in SciPy's compressed rows."""
        from scipy.sparse import csr_array

        rows = csr_array(self._rows[::-1], (count := len(self._rows[0]) - 1, self.size))
        return csr_array(self._mixing[::-1], (self.size, count)) @ rows if self._mixing else rows

    @cached_property
    def transposed(self) -> "Recursion":
        """The recursion that moves mass where this one moves values, and the other way round."""
        return Recursion(self.matrix.T.tocsr())

    @cached_property
    def duration(self) -> float:
        """The largest entry of x for b = 1, or a bound on it; infinity if the sum diverges."""
        if self._iterates:
            largest = self._triangles[1]
        else:
            largest = np.bincount(self._row_of_entries, self._rows[2], self.size).max()
        if largest < 1 - 1e-12:
            return 1 / (1 - largest)
        total = self.solve(np.ones(self.size)) if np.isfinite(largest) else None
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
        if self._iterates and self._factors is None:
            from lifestage.kernels.native.krylov import solve_iteratively

            found = solve_iteratively(self._triangles[0], right, tolerance, most_steps)
            if found is None and not fills:
                return None
        if found is None:
            found = self._solve_directly(right)
        return found if found is not None and np.isfinite(found).all() else None

    def is_stable(self) -> bool:
        """Return whether errors die out. Negative weights can make a fixed point that repels."""
        if all(x[2].min(initial=0.0) >= 0 for x in (self._rows, self._mixing) if x):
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
    def _row_of_entries(self) -> np.ndarray:
        return np.arange(self.size).repeat(np.diff(self._rows[0]))

    @cached_property
    def _triangles(self) -> tuple[Any, float]:
        from lifestage.kernels.native.krylov import triangles

        return triangles(self._mixing or _compressed([_identity(self.size)]), self._rows)

    def _solve_directly(self, right: np.ndarray) -> np.ndarray | None:
        size, (_, columns, weights) = self.size, self._rows
        try:
            if size <= _DENSE and not self._iterates:
                dense = np.bincount(self._row_of_entries * size + columns, weights, size * size)
                return np.linalg.solve(np.eye(size) - dense.reshape(size, size), right)
            if self._factors is None:
                self._factors = _factorised(self.matrix)
            return self._factors.solve(right, "T")
        except (RuntimeError, MemoryError, np.linalg.LinAlgError):  # It is singular, or fills in.
            return None


class Preconditioner(NamedTuple):
    """A recursion that is close to a part of a larger one, whose matrix is not known.

    Attributes:
        recursion: The smaller one.
        nodes: Its unknown for each of the larger one's, or -1. Several may share one.
        units: The size of a unit of that unknown in each.
    """

    recursion: Recursion
    nodes: np.ndarray
    units: np.ndarray | float = 1.0

    def solve(self, right: np.ndarray, *, reverse: bool) -> np.ndarray:
        """Return a guess at x for the larger recursion, or in reverse for its transpose."""
        recursion, at = self.recursion.transposed if reverse else self.recursion, self.nodes + 1
        counts = np.bincount(at).take(at)
        into, out = self.units, 1 / (self.units * counts)
        into, out = (into, out) if reverse else (out, into)
        own = np.bincount(at, right * into, recursion.size + 1)[1:]
        found = recursion.solve(own, _GUESS, fills=False)
        return right if found is None else right + out * np.append(0.0, found - own).take(at)


def _factorised(matrix: Any) -> Any:
    """Return the factors of the transpose of I - A, whose compressed columns are our rows."""
    from scipy.sparse import csc_array, linalg

    starts, counts = matrix.indptr[:-1], np.arange(len(matrix.indptr))
    weights = np.insert(-matrix.data, starts, 1.0)
    columns = np.insert(matrix.indices, starts, counts[:-1]).astype(np.intc)
    ends = (matrix.indptr + counts).astype(np.intc)
    return linalg.splu(csc_array((weights, columns, ends), matrix.shape))


def _compressed(blocks: Sequence[Block]) -> tuple[np.ndarray, ...]:
    """Return where the rows end, their columns and their weights."""
    ends, count = [np.zeros(1, int)], 0
    for block in blocks:
        ends.append(count + block.columns.shape[1] * np.arange(1, len(block.columns) + 1))
        count += block.columns.size
    parts = ends, [x.columns.ravel() for x in blocks], [x.weights.ravel() for x in blocks]
    return tuple(np.concatenate(x) if len(x) > 1 else x[0] for x in parts)


def _mixings(blocks: Sequence[Block]) -> list[Block]:
    """Return the blocks of the one matrix that mixes the rows of them all."""
    found, start = [], 0
    for block in blocks:
        mixing = block.mixing or _identity(len(block.columns))
        found.append(Block(mixing.columns + start, mixing.weights))
        start += len(block.columns)
    return found


def _identity(size: int) -> Block:
    return Block(np.arange(size)[:, None], np.ones((size, 1)))
