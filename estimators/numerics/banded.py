"""Chosen parts of the inverse of a sparse matrix, at a cost that grows only in step with its size.

A few unknowns touch many others: the anchors' clocks among many tags, or the flights in a long log. Without that
border, the rest can be ordered into a narrow band, whose own inverse is needed only within the band.
"""

from typing import Any

import numpy as np
from scipy import sparse

from sim.utilities.arrays import Array

# An unknown is in the border if it touches more than so many others, and this multiple of what is usual.
_CROWDED, _CROWDED_FACTOR = 60, 4
# Up to this width, a band or a border always gains over solving for each row.
_NARROW = 300
# A wider one takes its area times its width in steps, each this many times quicker than the one that a solve takes for
# each entry of the matrix. It must also fit in memory.
_DENSE_ADVANTAGE, _MOST_AREA = 3, 10_000_000
# Smaller blocks would only spend their time in Python.
_LEAST_BLOCK = 24
_PIECE_ENTRIES = 2_000_000


def group_covariances(matrix: Any, rows: Any, size: int) -> Array | None:
    """`R·matrix⁻¹·Rᵀ` for each consecutive group R of `size` rows, or None if the matrix has no narrow band."""
    matrix, rows = sparse.csr_array(matrix), sparse.csr_array(rows)
    touched = sparse.csr_array(
        (np.ones(rows.nnz), rows.indices, rows.indptr[::size]), (rows.shape[0] // size, rows.shape[1])
    )
    counts = np.diff(matrix.indptr)
    is_border = counts > max(_CROWDED, _CROWDED_FACTOR * np.median(counts))
    border, band = np.flatnonzero(is_border), np.flatnonzero(~is_border)
    graph = sparse.csr_array(abs(matrix[band][:, band]) + touched[:, band].T @ touched[:, band])
    order = sparse.csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True)
    width = int(np.abs(np.subtract(*graph[order][:, order].nonzero())).max(initial=0))
    if not _pays(max(width, len(border)), matrix, rows.shape[0]):
        return None

    band = band[order]
    inner, coupling = matrix[band][:, band], matrix[band][:, border].toarray()
    inverse = _BandInverse(inner, max(width, _LEAST_BLOCK))
    response = sparse.linalg.splu(inner.tocsc(), permc_spec="NATURAL", diag_pivot_thresh=0.0).solve(coupling)
    schur = matrix[border][:, border].toarray() - coupling.T @ response
    in_band, in_border, parts = rows[:, band], rows[:, border], []
    terms = max(int(np.diff(in_band.indptr).max()), 1)
    step = size * max(_PIECE_ENTRIES // max((size * terms) ** 2, size * len(border)), 1)
    for start in range(0, rows.shape[0], step):
        own = in_band[start : start + step]
        left = in_border[start : start + step].toarray() - own @ response
        shape = (own.shape[0] // size, size, len(border))
        through_border = left.reshape(shape) @ np.linalg.solve(schur, left.T).T.reshape(shape).mT
        parts.append(inverse.between(own, size, terms) + through_border)
    return np.concatenate(parts)


def _pays(width: int, matrix: Any, solves: int) -> bool:
    area = matrix.shape[0] * width
    return bool(width <= _NARROW or (area <= _MOST_AREA and area * width <= _DENSE_ADVANTAGE * solves * matrix.nnz))


class _BandInverse:
    """The matrix is block tridiagonal, and so are the entries of its inverse that are kept (Takahashi's recursion)."""

    def __init__(self, matrix: Any, block: int) -> None:
        count, entries = -(-matrix.shape[0] // block), matrix.tocoo()
        self._block = block
        # Each block row holds its diagonal block, and the one to the right of that.
        self._rows = np.zeros((count, block, 2 * block))
        diagonal, beside = self._rows[..., :block], self._rows[..., block:]
        padding = np.arange(matrix.shape[0], count * block) % block
        diagonal[-1, padding, padding] = 1.0
        upper = entries.col // block >= entries.row // block
        self._rows[self._index(entries.row[upper], entries.col[upper])] = entries.data[upper]
        for k in range(count):
            gain = np.linalg.solve(diagonal[k], np.hstack((np.eye(block), beside[k])))
            if k + 1 < count:
                diagonal[k + 1] -= beside[k].T @ gain[:, block:]
            self._rows[k] = gain
        for k in range(count - 2, -1, -1):
            across = beside[k] @ diagonal[k + 1]
            diagonal[k] += across @ beside[k].T
            beside[k] = -across

    def _index(self, row: Array, column: Array) -> tuple[Array, Array, Array]:
        number, within = np.divmod(row, self._block)
        return number, within, column - number * self._block

    def between(self, rows: Any, size: int, terms: int) -> Array:
        """For groups of sparse rows, each of at most so many `terms`, that all lie within one width of the band."""
        used = np.arange(terms) < np.diff(rows.indptr)[:, None]
        columns, values = np.full(used.shape, -1), np.zeros(used.shape)
        columns[used], values[used] = rows.indices, rows.data
        columns, values = columns.reshape(-1, size * terms), values.reshape(-1, size, terms)
        columns = np.where(columns < 0, columns.max(axis=1, keepdims=True).clip(0), columns)
        first, second = columns[:, :, None], columns[:, None]
        entries = self._rows[self._index(np.minimum(first, second), np.maximum(first, second))]
        return np.asarray(
            np.einsum("gat,gatbu,gbu->gab", values, entries.reshape(-1, size, terms, size, terms), values)
        )
