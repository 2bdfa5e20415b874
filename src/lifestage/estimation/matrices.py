"""Symmetric matrices whose rows differ greatly in size."""

import numpy as np


def inverse_of(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the pseudo-inverse, and which entries have no part in a flat direction."""
    sizes, values, vectors = spectrum(matrix)
    kept = values > 1e-10
    inverse = (vectors[:, kept] / values[kept]) @ vectors[:, kept].T / np.outer(sizes, sizes)
    return inverse, np.abs(vectors[:, ~kept]).sum(axis=1) < 1e-3


def spectrum(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the sizes that give a symmetric matrix a unit diagonal, and then its eigensystem."""
    sizes = np.sqrt(np.abs(np.diag(matrix)))
    sizes[sizes == 0] = 1.0
    return sizes, *np.linalg.eigh(matrix / np.outer(sizes, sizes))
