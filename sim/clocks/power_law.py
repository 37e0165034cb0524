"""Power-law noise as a fixed function of time, so that reading it never changes it."""

import math
from functools import lru_cache, partial

import numpy as np

from sim.utilities.arrays import Array

# From 8 µs to 12 days.
_SCALES = 2.0 ** np.arange(-17, 21)
# ∫ u^(γ-1)·sinc⁸(u) du over u > 0, for phase spectra f^-γ with γ = 2, 3 and 4.
_MOMENTS = (0.0361150, 0.00844343, 0.00248519)


class PowerLaw:
    """Phase (s) whose frequency noise has the spectrum S_y(f) = h0 + h₋₁/f + h₋₂/f², and is 0 at time 0.

    It is a sum of cubic B-splines with Gaussian coefficients, one spline for each octave of knot spacing s.
    A spline of variance A² has the two-sided spectrum A²·s·sinc⁸(f·s), so A² = c·s^(γ-1) over the octaves
    sums to c·M_γ/(ln 2·f^γ), and c = h·ln 2/(8π²·M_γ) gives S_x = S_y/(2πf)².

    It is called with an array of times, and `at` with one.
    """

    def __init__(self, key: int, white: float, flicker: float, random_walk: float) -> None:
        # Only runs that have such noise should wait for the compiler to load.
        from sim.clocks import splines

        audible, amplitudes = _amplitudes(white, flicker, random_walk)
        rng = np.random.default_rng(key)
        keys, shifts = rng.integers(2**64, size=len(_SCALES), dtype=np.uint64), rng.random(len(_SCALES))
        octaves = self._octaves = np.zeros(len(amplitudes), splines.OCTAVE)
        octaves["key"], octaves["shift"], octaves["rate"] = keys[audible], shifts[audible], 1 / _SCALES[audible]
        octaves["amplitude"] = amplitudes
        splines.begin(octaves)
        self._slope = _slow_slope(octaves)
        self._bind()

    def _bind(self) -> None:
        from sim.clocks import splines

        self.at = partial(splines.phase, self._octaves, self._slope)
        self._fill = partial(splines.phases, self._octaves, self._slope)

    def __call__(self, time: Array) -> Array:
        phase = np.empty(len(time))
        self._fill(np.ascontiguousarray(time, dtype=float), phase)
        return phase

    @property
    def state(self) -> tuple[Array, float]:
        """Its octaves, and the slope that is taken off their sum."""
        return self._octaves, self._slope

    def __getstate__(self) -> tuple[Array, float]:
        return self.state

    def __setstate__(self, state: tuple[Array, float]) -> None:
        self._octaves, self._slope = state[0].copy(), state[1]
        self._bind()


@lru_cache(maxsize=16)
def _amplitudes(*levels: float) -> tuple[Array, Array]:
    """Which octaves are large enough to matter, and the factor on each one's cubic."""
    variance = sum(
        level * math.log(2) / (8 * math.pi**2 * moment) * _SCALES ** (power + 1)
        for power, (level, moment) in enumerate(zip(levels, _MOMENTS, strict=True))
    )
    audible = np.asarray(variance) > 1e-32
    return audible, np.sqrt(variance)[audible] / 6


def _slow_slope(octaves: Array) -> float:
    """The frequency error that the slow octaves begin with. It is taken off, since that is the skew's job."""
    share, (first, second, third, fourth) = octaves["shift"], octaves["draws"].T
    slopes = -3 * (1 - share) ** 2 * first + (9 * share - 12) * share * second
    slopes += (3 + (6 - 9 * share) * share) * third + 3 * share**2 * fourth
    return float((slopes * octaves["amplitude"] * octaves["rate"])[octaves["rate"] <= 1].sum())
