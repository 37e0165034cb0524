"""The covariance of links, in which the receptions of one message share its transmit error."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from scipy import sparse

from estimators.model.observations import Observations
from estimators.numerics.algebra import Matrix, scaled
from sim.utilities.arrays import Array

# A piece of a design is dense up to this width.
_NARROW = 48
_DENSE_ROWS, _SPARSE_ROWS = 4000, 60_000


class LinkCovariance:
    """Each link's own variance, and each message's shared one, which is infinite without a transmit stamp.

    A message's covariance is `shared·11ᵀ + diag(own)`, whose inverse is `W − W11ᵀW/(1/shared + 1ᵀW1)`.
    """

    def __init__(self, data: Observations, own: float | Array, shared: float | Array) -> None:
        self._starts, self._message = data.starts, data.message
        self.weight = np.ones(len(data.message)) / own
        self._prior: Array | None = None
        if np.any(shared) or not data.stamped.all():
            self._prior = data.stamped[data.starts] / (np.maximum(shared, 1e-30) * np.ones(len(data.starts)))
            self._total = self._prior + np.add.reduceat(self.weight, self._starts)

    def centred(self, residual: Array) -> Array:
        """Residuals less the best guess at their message's shared error."""
        if self._prior is None:
            return residual
        common = np.add.reduceat(self.weight * residual, self._starts) / self._total
        return np.asarray(residual - common[self._message])

    def weigh(self, residual: Array) -> Array:
        # The second pass removes what rounding left of a large shared part.
        centred = self.centred(residual)
        if self._prior is not None and not self._prior.all():
            centred = np.where(self._prior[self._message] > 0, centred, self.centred(centred))
        return np.asarray(self.weight * centred)

    def inverse_parts(self, design: Matrix) -> tuple[Array, Matrix]:
        """The diagonal of the inverse, and the inverse times a design."""
        weighted = scaled(design, self.weight)
        if self._prior is None:
            return self.weight, weighted
        share = self.weight / self._total[self._message]
        return self.weight * (1 - share), weighted - scaled(_sums(weighted, self._starts)[self._message], share)

    def cost(self, residual: Array) -> float:
        centred = self.centred(residual)
        shared = 0.0 if self._prior is None else self._prior @ (residual - centred)[self._starts] ** 2
        return float(self.weight @ centred**2 + shared)

    def log_determinant(self) -> float:
        """Up to a constant, in which an infinite shared variance is left out."""
        own = -np.log(self.weight).sum()
        if self._prior is None:
            return float(own)
        return float(own + np.log(self._total).sum() - np.log(self._prior[self._prior > 0]).sum())

    def normal(self, design: Matrix) -> tuple[Matrix, Array]:
        """The normal matrix, and the diagonal that it would have without shared errors."""
        white: Matrix = 0
        shared: Matrix = 0
        for rows, messages, part in self._blocks(design):
            weighted = scaled(part, self.weight[rows])
            white = part.T @ weighted + white
            if self._prior is not None:
                sums = _sums(weighted, self._starts[messages] - rows.start)
                shared = sums.T @ scaled(sums, 1 / self._total[messages]) + shared
        return white - shared, white.diagonal().copy()

    def message_normals(self, design: Array) -> Array:
        """Each message's own part of the normal matrix."""
        weighted = scaled(design, self.weight)
        parts = np.add.reduceat(weighted[:, :, None] * design[:, None], self._starts)
        if self._prior is not None:
            sums = np.add.reduceat(weighted, self._starts)
            parts -= sums[:, :, None] * sums[:, None] / self._total[:, None, None]
        return np.asarray(parts)

    def shared_normal(self, design: Matrix) -> Matrix:
        """`AᵀZZᵀA`, where Z says which message each link belongs to."""
        parts = (_sums(part, self._starts[messages] - rows.start) for rows, messages, part in self._blocks(design))
        return sum(sums.T @ sums for sums in parts)

    def _blocks(self, design: Matrix) -> Iterator[tuple[slice, slice, Matrix]]:
        """Rows, their messages and their part of the design: a long log goes in pieces that fit the cache."""
        count, width = design.shape
        if isinstance(design, np.ndarray) or not count:
            yield slice(0, count), slice(None), design
            return
        firsts = np.unique(self._message[:: _DENSE_ROWS if width <= _NARROW else _SPARSE_ROWS]).tolist()
        edges = [*self._starts[firsts].tolist(), count]
        for (start, stop), (first, last) in zip(pairwise(edges), pairwise([*firsts, None]), strict=True):
            part = design[start:stop]
            yield slice(start, stop), slice(first, last), part.toarray() if width <= _NARROW else part

    def surprise(self, residual: Array, own: Array) -> tuple[Array, Array]:
        """Each residual against the other receptions of its message, and the standard deviation expected of that."""
        if self._prior is None:
            return residual, np.sqrt(own)
        total = self._total[self._message]
        others = np.maximum(total - self.weight, 1e-12 * total)
        return self.centred(residual) * total / others, np.sqrt(own + 1 / others)


def _sums(matrix: Matrix, starts: Array) -> Matrix:
    """The sum of each run of rows."""
    if isinstance(matrix, np.ndarray) and len(matrix) < 1000:
        return np.add.reduceat(matrix, starts)
    rows = matrix.shape[0]
    indices = (np.arange(rows, dtype=np.int32), np.append(starts, rows).astype(np.int32))
    return sparse.csr_array((np.ones(rows), *indices)) @ matrix
