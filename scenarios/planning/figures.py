"""A map's errors in a few numbers."""

from typing import NamedTuple

import numpy as np

from sim.utilities.arrays import Array


class Figures(NamedTuple):
    """The shares of the area with a `fix`, and with one that is accurate enough. The `median` and the 95th percentile
    of the error are in metres and over the whole area, so they are infinite if too much of it has no fix.
    """

    fix: float
    coverage: float
    median: float
    p95: float

    @classmethod
    def of(cls, errors: Array, accuracy: float | None) -> "Figures":
        has_fix = np.isfinite(errors)
        median, p95 = np.quantile(errors, [0.5, 0.95], method="inverted_cdf").tolist()
        return cls(float(has_fix.mean()), float((has_fix & (errors <= (accuracy or np.inf))).mean()), median, p95)

    def shortfall(self, coverage: float) -> tuple[float, ...]:
        """Of two layouts the one with less is the better: first the coverage that is asked for, and then accuracy."""
        return max(coverage - self.coverage, 0.0), self.p95, -self.fix, self.median
