"""Matrices whose rows differ greatly in size."""

import numpy as np

# An eigenvalue below this, of a matrix with a unit diagonal, belongs to a flat direction.
_FLAT = 1e-10


def inverse_of(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the pseudo-inverse, and which entries have no part in a flat direction."""
    sizes, values, vectors = spectrum(matrix)
    kept = values > _FLAT
    inverse = (vectors[:, kept] / values[kept]) @ vectors[:, kept].T / np.outer(sizes, sizes)
    return inverse, np.abs(vectors[:, ~kept]).sum(axis=1) < 1e-3


def left_inverse(slopes: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the least-squares inverse of `slopes`, and which columns the rows tell apart.

    Rows in dollars would drown those that are shares, so the rank is also judged with each row
    divided by its size.
    """
    views = (slopes, slopes / np.where(sizes > 0, sizes, np.inf)[:, None])
    spectra = (spectrum(view.T @ view) for view in views)
    lengths, values, vectors = max(spectra, key=lambda x: (x[1] > _FLAT).sum())
    basis = vectors[:, values > _FLAT] / lengths[:, None]
    inverse = basis @ np.linalg.pinv(slopes @ basis, 1e-15)
    return inverse, np.abs(vectors[:, values <= _FLAT]).sum(axis=1) < 1e-3


def spectrum(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the sizes that give a symmetric matrix a unit diagonal, and then its eigensystem."""
    sizes = np.sqrt(np.abs(np.diag(matrix)))
    sizes[sizes == 0] = 1.0
    return sizes, *np.linalg.eigh(matrix / np.outer(sizes, sizes))
