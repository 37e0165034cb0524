"""Normal equations, dense when small and sparse when large, behind one interface."""

from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import linalg, sparse

from estimators.numerics.banded import group_covariances
from sim.utilities.arrays import Array

# A NumPy array or a SciPy sparse array.
Matrix = Any

# As shares of an unknown's natural diagonal entry: a ridge just above the rounding of a sum over a long log, and one
# that holds the unknown where it is.
RIDGE, HOLDING_RIDGE = 1e-11, 1e30
# Random vectors that sample the null space, and how often each is filtered.
_PROBES, _PROBE_PASSES = 8, 3
# The most rows, and the most entries, that are solved for at once.
_BLOCK_ROWS, _BLOCK_ENTRIES = 256, 4_000_000
# Beyond so many rows times unknowns, it pays to look for a band.
_MOST_SOLVED = 500_000
# An unknown is ordered apart, at the cost of a second factorisation, if it touches more than so many others and this
# multiple of what is usual.
_CROWDED, _CROWDED_FACTOR = 500, 25


def rows_matrix(columns: Array, values: Array, width: int, dense: bool) -> Matrix:
    """A matrix from each row's few entries. Column -1 means no entry. Dense values may have leading batch axes."""
    if dense:
        # The last place takes the entries that are not there.
        size = len(columns) * width
        matrix = np.zeros((*values.shape[:-2], size + 1))
        matrix[..., np.where(columns < 0, size, columns + width * np.arange(len(columns))[:, None])] = values
        return matrix[..., :size].reshape(*values.shape[:-2], len(columns), width)
    used = columns >= 0
    starts = np.zeros(len(columns) + 1, dtype=np.int32)
    np.cumsum(sum(used.T.view(np.int8), starts[1:]), out=starts[1:])
    entries = (np.broadcast_to(values, columns.shape)[used], columns[used].astype(np.int32, copy=False), starts)
    return sparse.csr_array(entries, shape=(len(columns), width))


def scaled(matrix: Matrix, factors: Array) -> Matrix:
    """Each row times its factor."""
    if isinstance(matrix, np.ndarray):
        return matrix * factors[:, None]
    matrix = matrix.tocsr()
    values = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return sparse.csr_array((values, matrix.indices.copy(), matrix.indptr.copy()), shape=matrix.shape)


def plus_diagonal(matrix: Matrix, diagonal: Array) -> Matrix:
    return matrix + (np.diag(diagonal) if isinstance(matrix, np.ndarray) else sparse.diags_array(diagonal))


def dense(matrix: Matrix) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else np.asarray(matrix.toarray())


def _sparse_factors(matrix: Matrix) -> tuple[Any, Array]:
    """The factors, and the order of the unknowns in them.

    Unknowns that touch most others, such as a flight in a long log, would make finding an order quadratic. So the
    order is found without them, and they go last.
    """
    factorise = partial(sparse.linalg.splu, diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    counts = np.diff(matrix.indptr)
    crowded = counts > max(_CROWDED, _CROWDED_FACTOR * np.median(counts))
    if not crowded.any():
        return factorise(matrix, permc_spec="MMD_AT_PLUS_A"), np.arange(len(counts))
    rest = np.flatnonzero(~crowded)
    rest = rest[np.argsort(factorise(matrix[rest][:, rest], permc_spec="MMD_AT_PLUS_A").perm_c)]
    order = np.append(rest, np.flatnonzero(crowded))
    return factorise(matrix[order][:, order], permc_spec="NATURAL"), order


class Factor:
    """A symmetric matrix, semi-definite unless told otherwise, factorised with a small ridge so that it always solves.

    `size` is each unknown's natural diagonal entry. The ridge never stands in for information:
    `is_undetermined` tells which combinations of the unknowns the matrix leaves free.
    """

    def __init__(self, matrix: Matrix, size: Array, ridge: float | Array = RIDGE, definite: bool = True) -> None:
        self._scale = 1 / np.sqrt(np.where(size > 0, size, 1.0))
        matrix = scaled(scaled(matrix, self._scale).T, self._scale)
        self._unit = matrix if isinstance(matrix, np.ndarray) else None
        self._ridged = matrix = plus_diagonal(matrix, np.broadcast_to(ridge, size.shape))
        if not len(size):
            self._solve: Any = lambda rhs: rhs
            self._pivots: Any = lambda: size
        elif isinstance(matrix, np.ndarray):
            factors = linalg.lu_factor(matrix, check_finite=False)
            self._solve = lambda rhs: linalg.lu_solve(factors, rhs, check_finite=False)
            self._pivots = factors[0].diagonal
        else:
            # The transpose is the same matrix, stored by columns.
            parts, order = (
                _sparse_factors(matrix.T.tocsc())
                if definite
                else (sparse.linalg.splu(matrix.tocsc()), np.arange(len(size)))
            )
            back = np.argsort(order)
            self._solve, self._pivots = lambda rhs: parts.solve(rhs[order])[back], lambda: parts.U.diagonal()

    def log_determinant(self) -> float:
        return float(np.log(np.abs(self._pivots())).sum() - 2 * np.log(self._scale).sum())

    def solve(self, rhs: Array) -> Array:
        scale = self._scale if rhs.ndim == 1 else self._scale[:, None]
        return np.asarray(self._solve(rhs * scale) * scale)

    @cached_property
    def _probes(self) -> Array:
        """Random vectors projected onto the null space: each pass shrinks all else by ridge/eigenvalue."""
        probes = np.random.default_rng(0).standard_normal((len(self._scale), _PROBES))
        for _ in range(_PROBE_PASSES):
            probes = RIDGE * self._solve(probes)
        return np.asarray(probes)

    def play(self, functionals: Matrix) -> Array:
        """How far each row's combination of the unknowns moves along the free directions."""
        return np.asarray(np.abs(functionals @ (self._probes * self._scale[:, None])).max(axis=1, initial=0.0))

    def is_undetermined(self, functionals: Matrix, tolerance: float) -> Array:
        return self.play(functionals) > tolerance

    def nullity(self) -> int:
        """The number of free directions: exact if dense, and estimated from the probes if sparse."""
        if self._unit is not None:
            return int((np.linalg.eigvalsh(self._unit) < 10 * RIDGE).sum())
        return round(float((self._probes**2).sum()) / _PROBES)

    def covariances(self, functionals: Matrix, size: int) -> Array:
        """The covariance of each consecutive group of `size` rows."""
        if self._unit is None and np.prod(functionals.shape) > _MOST_SOLVED:
            found = group_covariances(self._ridged, sparse.csr_array(functionals) * self._scale, size)
            if found is not None:
                return found
        blocks = [np.zeros((0, size, size))]
        step = size * max(1, min(_BLOCK_ROWS, _BLOCK_ENTRIES // (len(self._scale) + 1)) // size)
        for start in range(0, functionals.shape[0], step):
            rows = dense(functionals[start : start + step])
            shape = (len(rows) // size, size, rows.shape[1])
            blocks.append(rows.reshape(shape) @ self.solve(rows.T).T.reshape(shape).transpose(0, 2, 1))
        return np.concatenate(blocks)

    def covariances_of(self, functionals: Matrix, chosen: dict[int, Array]) -> dict[int, Array]:
        """The covariance of each of some sets of rows."""
        found: dict[int, Array] = {}
        for size in {len(rows) for rows in chosen.values()}:
            alike = {key: rows for key, rows in chosen.items() if len(rows) == size}
            found |= zip(alike, self.covariances(functionals[np.concatenate(list(alike.values()))], size), strict=True)
        return {key: found[key] for key in chosen}

    def variances(self, functionals: Matrix) -> Array:
        return self.covariances(functionals, 1)[:, 0, 0]
