"""What a slab of a building material does to a radio wave that meets it at right angles."""

import cmath
import math
from typing import NamedTuple

from sim.log.site import LIGHT

# The centre of UWB channel 5, and the band in which the figures of all these materials hold, in Hz.
USUAL_FREQUENCY, LOWEST_FREQUENCY, HIGHEST_FREQUENCY = 6.4896e9, 1e9, 40e9
# A loss in dB that no link survives.
OPAQUE = 300.0
_VACUUM_PERMITTIVITY = 8.8541878128e-12
_DECIBELS_IN_A_NEPER = 20 / math.log(10)
# Logarithms differ in their last bit between processors, and a seed's log must not.
_DECIMALS = 3


class Material(NamedTuple):
    """The relative permittivity, and the conductivity `conductivity·f^exponent` in S/m with f in GHz."""

    permittivity: float
    conductivity: float
    exponent: float

    def extra_path(self, thickness: float) -> float:
        """The metres of air that would delay the wave as much as the slab does."""
        return thickness * (math.sqrt(self.permittivity) - 1)

    def loss(self, thickness: float, frequency: float) -> float:
        """In dB: what the two faces reflect, and what the inside absorbs. Later echoes are no part of a first path."""
        angular = 2 * math.pi * frequency
        conductivity = self.conductivity * (frequency / 1e9) ** self.exponent
        index = cmath.sqrt(self.permittivity + 1j * conductivity / (angular * _VACUUM_PERMITTIVITY))
        reflected = -20 * math.log10(abs(4 * index / (1 + index) ** 2))
        absorbed = _DECIBELS_IN_A_NEPER * angular / LIGHT * index.imag * thickness
        return min(round(reflected + absorbed, _DECIMALS), OPAQUE)


# Recommendation ITU-R P.2040, table 3.
MATERIALS = {
    "concrete": Material(5.24, 0.0462, 0.7822),
    "brick": Material(3.91, 0.0238, 0.16),
    "plasterboard": Material(2.73, 0.0085, 0.9395),
    "wood": Material(1.99, 0.0047, 1.0718),
    "glass": Material(6.31, 0.0036, 1.3394),
    "chipboard": Material(2.58, 0.0217, 0.78),
    "plywood": Material(2.71, 0.33, 0.0),
    "marble": Material(7.074, 0.0055, 0.9262),
    "metal": Material(1.0, 1e7, 0.0),
}
