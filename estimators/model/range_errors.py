"""Two laws for how the error of a range grows with the distance. Which one holds, and its shape, is learnt."""

from typing import NamedTuple

import numpy as np

from sim.utilities.arrays import Array


class Growth(NamedTuple):
    """The factor on a reading's standard deviation at each distance, for errors of either sign."""

    knee: float
    power: float
    factor: float = 1.0

    def at(self, distance: Array) -> Array:
        return np.asarray(self.factor * np.sqrt(1 + (np.abs(distance) / self.knee) ** self.power))


class Nlos(NamedTuple):
    """For ranges that mostly read long, as Wi-Fi's do indoors. The longer one reads, the less it says.

    So the `growth` goes by the measured range. A range is long by `bias` metres for each unit that its factor is above
    1, and what is left has the standard deviation `sigma` (m) times that factor, but a heavy tail on the long side.
    """

    growth: Growth
    bias: float
    sigma: float

    def applied(self, value: Array, residual: Array, doubt: Array | float = 0.0) -> tuple[Array, Array]:
        """The residual less its mean, and the factor on its standard deviation. A prediction may be off by `doubt`."""
        factor = self.growth.at(value)
        residual = residual - self.bias * (factor - 1)
        return residual, np.hypot(factor, np.maximum(residual - doubt, 0.0) / self.sigma)
