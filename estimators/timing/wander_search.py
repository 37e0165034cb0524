"""The likeliest wander, for clocks that bend too smoothly for third differences to measure them."""

import math
from collections.abc import Callable
from dataclasses import astuple

from estimators.model.clock_dynamics import Diffusion

# Each variance is multiplied or divided by the first of these while that pays, and then by the next.
_FACTORS = (30.0, 4.0)
# A step must lower the cost by this much. A wander that is wrong by 30¹² is beyond any oscillator.
_LEAST_GAIN, _MOST_STEPS = 1.0, 12
# The phase and the rate are given as variances, and the ageing as a standard deviation.
_POWERS = (1.0, 1.0, 0.5)


def at_least(wander: Diffusion, sigma: float, length: float) -> Diffusion:
    """With no level below that which bends a clock by `sigma` over a log of this `length`."""
    return Diffusion(*map(max, astuple(wander), (sigma**2 / length, sigma**2 / length**3, sigma / length**2)))


def likeliest_wander(cost: Callable[[Diffusion], float], first: Diffusion, sigma: float, length: float) -> Diffusion:
    """Search one level at a time for the least `cost`, in a log of this `length` and with the noise `sigma`."""
    levels = list(astuple(at_least(first, sigma, length)))
    best = cost(Diffusion(*levels))
    for factor in _FACTORS:
        # The rate goes first, since it can stand in for the other two.
        for kind in (1, 2, 0):
            for direction in (1, -1):
                for _ in range(_MOST_STEPS):
                    trial = levels.copy()
                    trial[kind] *= math.pow(factor, direction * _POWERS[kind])
                    if not (own := cost(Diffusion(*trial))) < best - _LEAST_GAIN:
                        break
                    levels, best = trial, own
    return Diffusion(*levels)
