"""Power-law noise as a fixed function of time, so that reading it never changes it."""

import math

import numpy as np

from sim import streams
from sim.log.base.arrays import Array

# From 8 µs to 12 days.
_SCALES = 2.0 ** np.arange(-17, 21)
# ∫ u^(γ-1)·sinc⁸(u) du over u > 0, for phase spectra f^-γ with γ = 2, 3 and 4.
_MOMENTS = (0.0361150, 0.00844343, 0.00248519)
_NEIGHBOURS = np.arange(4)
_BATCH = 256


class PowerLaw:
    """Phase (s) whose frequency noise has the spectrum S_y(f) = h0 + h₋₁/f + h₋₂/f², and is 0 at time 0.

    It is a sum of cubic B-splines with Gaussian coefficients, one spline for each octave of knot spacing s.
    A spline of variance A² has the two-sided spectrum A²·s·sinc⁸(f·s), so A² = c·s^(γ-1) over the octaves
    sums to c·M_γ/(ln 2·f^γ), and c = h·ln 2/(8π²·M_γ) gives S_x = S_y/(2πf)².
    """

    def __init__(self, key: int, white: float, flicker: float, random_walk: float) -> None:
        variance = sum(
            level * math.log(2) / (8 * math.pi**2 * moment) * _SCALES ** (power + 1)
            for power, (level, moment) in enumerate(zip((white, flicker, random_walk), _MOMENTS, strict=True))
        )
        rng = np.random.default_rng(key)
        keys, shifts = rng.integers(2**64, size=len(_SCALES), dtype=np.uint64), rng.random(len(_SCALES))
        audible = np.asarray(variance) > 1e-32
        self._keys, self._shifts = keys[audible, None], shifts[audible]
        self._rates = 1 / _SCALES[audible]
        self._amplitudes = np.sqrt(variance)[audible] / 6
        self._start = self._octaves(np.zeros(1))
        # The slow octaves would otherwise add a large constant frequency error, which is the skew's job.
        u, c = self._shifts, self._coefficients(np.zeros((1, len(self._rates)), dtype=np.int64))[0]
        slopes = -3 * (1 - u) ** 2 * c[:, 0] + (9 * u - 12) * u * c[:, 1]
        slopes += (3 + (6 - 9 * u) * u) * c[:, 2] + 3 * u**2 * c[:, 3]
        self._slope = float((slopes * self._amplitudes * self._rates)[self._rates <= 1].sum())

    def __call__(self, time: Array) -> Array:
        phase = np.empty(len(time))
        for start in range(0, len(time), _BATCH):
            part = slice(start, start + _BATCH)
            phase[part] = (self._octaves(time[part]) - self._start).sum(axis=1)
        return phase - self._slope * time

    def _coefficients(self, knots: Array) -> Array:
        return streams.normals(self._keys, knots[..., None] + _NEIGHBOURS)

    def _octaves(self, time: Array) -> Array:
        place = time[:, None] * self._rates + self._shifts
        knots = np.floor(place)
        u, c = place - knots, self._coefficients(knots.astype(np.int64))
        c0, c1, c2, c3 = c[..., 0], c[..., 1], c[..., 2], c[..., 3]
        cubic = c3 - c0 + 3 * (c1 - c2)
        spline = c0 + 4 * c1 + c2 + u * (3 * (c2 - c0) + u * (3 * (c0 + c2) - 6 * c1 + u * cubic))
        return np.asarray(spline * self._amplitudes)
