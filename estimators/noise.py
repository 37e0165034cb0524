"""The noise of links, in which the receptions of one message share its transmit error."""

import numpy as np
from scipy import sparse

from estimators.algebra import Matrix, scaled
from estimators.observations import Observations
from sim.log.arrays import Array
from sim.log.site import Site

# Where the noise is estimated it is never put below 0.1 mm, or rounding would pass for misfit.
FLOOR = 1e-4


def stated_sigma(site: Site) -> float | None:
    """The receive noise in metres, or None if it is to be estimated."""
    return max(site.stamps.rx_sigma * site.speed, 1e-6) if site.stamps.rx_sigma else None


class Noise:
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

    def cost(self, residual: Array) -> float:
        centred = self.centred(residual)
        shared = 0.0 if self._prior is None else self._prior @ (residual - centred)[self._starts] ** 2
        return float(self.weight @ centred**2 + shared)

    def normal(self, design: Matrix) -> tuple[Matrix, Array]:
        """The normal matrix, and the diagonal that it would have without shared errors."""
        weighted = scaled(design, self.weight)
        normal = design.T @ weighted
        size = normal.diagonal().copy()
        if self._prior is None:
            return normal, size
        sums = self.by_message(weighted)
        return normal - sums.T @ scaled(sums, 1 / self._total), size

    def by_message(self, matrix: Matrix) -> Matrix:
        if isinstance(matrix, np.ndarray):
            return np.add.reduceat(matrix, self._starts)
        rows = len(self._message)
        return sparse.csr_array((np.ones(rows), np.arange(rows), np.r_[self._starts, rows])) @ matrix

    def surprise(self, residual: Array, own: Array) -> tuple[Array, Array]:
        """Each residual against the other receptions of its message, and the deviation expected of that."""
        if self._prior is None:
            return residual, np.sqrt(own)
        total = self._total[self._message]
        others = np.maximum(total - self.weight, 1e-12 * total)
        return self.centred(residual) * total / others, np.sqrt(own + 1 / others)
