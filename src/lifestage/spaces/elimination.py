"""The stationary distribution of a Markov chain, by the method of Grassmann, Taksar and Heyman.

Taking state k out of a chain leaves the chain that is seen on the other states:

    P[i, j] += P[i, k] * P[k, j] / leaving[k],    leaving[k] = sum over j != k of P[k, j]

Its mass is then its inflow over `leaving[k]`. Nothing is subtracted and the diagonal is never read,
so every mass keeps its digits however rarely the states connect. Masses are held as logarithms,
since those between two crowded sets of states can be too small for a float.
"""

from typing import Any

import numpy as np

# A smaller chance may have lost digits to underflow.
_LEAST = 1e-290
# States leave a dense matrix in panels of this many, so that most work is one matrix product.
_PANEL = 96
# A sparse matrix turns dense once this share of it is filled. The others limit the memory.
_FILLED, _MOST_DENSE, _MOST_ENTRIES = 0.1, 8000, 2**25


def dense_mass(matrix: np.ndarray) -> np.ndarray | None:
    """Return the probabilities that a transition matrix keeps, or None if it does not fix them."""
    return _normalised(_dense_logs(np.array(matrix, dtype=np.float64)))


def sparse_mass(matrix: Any) -> np.ndarray | None:
    """Return the same for a SciPy matrix in compressed rows; also None if it fills in too far."""
    from scipy import sparse

    rounds = []
    while (size := matrix.shape[0]) > _PANEL:
        if size <= _MOST_DENSE and matrix.nnz > _FILLED * size**2:
            break
        if matrix.nnz > _MOST_ENTRIES:
            return None
        matrix = matrix - sparse.diags_array(matrix.diagonal())
        leaving = matrix.sum(axis=1)
        if not (goes := _unconnected(matrix, leaving >= _LEAST)).any():
            return None
        staying, onward = matrix[~goes], matrix[goes][:, ~goes]
        onward.data /= leaving[goes].repeat(np.diff(onward.indptr))
        inward = staying[:, goes]
        rounds.append((goes, inward.tocoo(), leaving[goes]))
        matrix = staying[:, ~goes] + inward @ onward
    if (logs := _dense_logs(matrix.toarray())) is None:
        return None
    for goes, inward, leaving in reversed(rounds):
        inflow = np.full(len(leaving), -np.inf)
        np.logaddexp.at(inflow, inward.col, logs[inward.row] + np.log(inward.data))
        known, logs = logs, np.empty(len(goes))
        logs[~goes], logs[goes] = known, inflow - np.log(leaving)
    return _normalised(logs)


def _unconnected(matrix: Any, may_go: np.ndarray) -> np.ndarray:
    """Flag states that can be taken out together: no two are linked, and each adds few entries."""
    size, widths = matrix.shape[0], np.diff(matrix.indptr)
    cost = widths * np.bincount(matrix.indices, minlength=size).astype(float)
    # Ties are broken in no pattern, or a line of states would lose only its end.
    cost = np.where(may_go, (1 + cost) * (1 + 0.1 * np.random.default_rng(0).random(size)), np.inf)
    cheap = np.flatnonzero(may_go & (cost <= np.sort(cost)[size // 10]))
    links = matrix[cheap][:, cheap].tocoo()
    one, other = cheap[links.row], cheap[links.col]
    goes, is_open = np.zeros(size, bool), np.bincount(cheap, minlength=size) > 0
    while is_open.any():
        wins = is_open.copy()
        wins[np.where(cost[one] > cost[other], one, other)] = False
        goes |= wins
        is_open[wins] = is_open[one[wins[other]]] = is_open[other[wins[one]]] = False
        both = is_open[one] & is_open[other]
        one, other = one[both], other[both]
    return goes


def _dense_logs(work: np.ndarray) -> np.ndarray | None:
    """Return the logarithms of a stationary mass of any scale. `work` is overwritten."""
    size = len(work)
    leaving = np.zeros(size)
    for stop in range(size, 1, -_PANEL):
        start = max(stop - _PANEL, 1)
        for k in reversed(range(start, stop)):
            gone = slice(k + 1, stop)
            work[k, :k] += work[k, gone] @ work[gone, :k]
            work[:k, k] += work[:k, gone] @ work[gone, k]
            leaving[k] = work[k, :k].sum()
            work[k, :k] /= leaving[k] or 1.0
        work[:start, :start] += work[:start, start:stop] @ work[start:stop, :start]
    logs = np.zeros(size)
    with np.errstate(divide="ignore"):
        for k in range(1, size):
            terms = logs[:k] + np.log(work[:k, k])
            inflow = np.logaddexp.reduce(terms[terms >= terms.max() - 50])
            if leaving[k] >= _LEAST:
                logs[k] = inflow - np.log(leaving[k])
            elif inflow - logs[:k].max() > np.log(1e16 * _LEAST):  # It takes all the mass.
                logs[:k] = -np.inf
            else:
                return None
    return logs


def _normalised(logs: np.ndarray | None) -> np.ndarray | None:
    if logs is None:
        return None
    mass = np.exp(logs - logs.max())
    return mass / mass.sum()
