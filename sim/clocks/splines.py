"""The compiled sum of `PowerLaw`'s splines. Each octave keeps its cubic until a reading passes one of its knots."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from sim import streams
from sim.clocks import quantiles
from sim.clocks.quantiles import exact_quantile, quick_quantile
from sim.utilities.arrays import Array
from sim.utilities.compiling import Compiler, inner, unchecked

# A cubic B-spline rests on so many knots at a time.
SUPPORT = 4
# Nearly all draws are those of octaves with more knots a second than this. They are so small beside the slow ones that
# their last bits reach no stamp.
_FAST = 1.0
OCTAVE = np.dtype(
    [
        ("key", np.uint64),
        # Knots a second, and how far between two of them time 0 lies.
        ("rate", float),
        ("shift", float),
        ("amplitude", float),
        # What it gives at time 0, which is taken off.
        ("start", float),
        # The knot before the last reading, the draws from that one on, and the cubic that they make.
        ("knot", float),
        ("draws", float, SUPPORT),
        ("cubic", float, SUPPORT),
    ]
)

_compiled = Compiler([Path(streams.__file__), Path(quantiles.__file__)])
_scrambled = inner(streams.scrambled)


@inner
def unit_chance(key: Any, place: Any) -> float:
    """The uniform draw at a place in a key's stream."""
    return float((np.int64(_scrambled(key, np.uint64(place))) + 0.5) * streams.UNIT)


@inner
def _move(octave: Any, knot: float) -> None:
    """Go to another knot, drawing only what the last one does not share with it."""
    draws, ahead, start = octave.draws, knot - octave.knot, np.int64(knot)
    if octave.rate > _FAST and not 0 < ahead < SUPPORT:
        # The commonest case. Written out, the four draws overlap in the processor.
        key = octave.key
        first, second = quick_quantile(unit_chance(key, start)), quick_quantile(unit_chance(key, start + 1))
        third, fourth = quick_quantile(unit_chance(key, start + 2)), quick_quantile(unit_chance(key, start + 3))
    else:
        first, second, third, fourth = draws[0], draws[1], draws[2], draws[3]
        for index in range(SUPPORT - int(ahead) if 0 < ahead < SUPPORT else 0, SUPPORT):
            chance = unit_chance(octave.key, start + index)
            first, second, third = second, third, fourth
            fourth = quick_quantile(chance) if octave.rate > _FAST else exact_quantile(chance)
    draws[0], draws[1], draws[2], draws[3] = first, second, third, fourth
    octave.knot = knot
    octave.cubic[0] = first + 4 * second + third
    octave.cubic[1] = 3 * (third - first)
    octave.cubic[2] = 3 * (first + third) - 6 * second
    octave.cubic[3] = fourth - first + 3 * (second - third)


@inner
def _value(octave: Any, time: float) -> float:
    place = time * octave.rate + octave.shift
    knot = np.floor(place)
    if knot != octave.knot:
        _move(octave, knot)
    share, cubic = place - knot, octave.cubic
    return float((cubic[0] + share * (cubic[1] + share * (cubic[2] + share * cubic[3]))) * octave.amplitude)


@_compiled
def begin(octaves: Array) -> None:
    """Put each octave at time 0."""
    for octave in octaves:
        octave.knot = math.nan
        octave.start = _value(octave, 0.0)


@inner
def sum_of(octaves: Array, slope: float, time: float) -> float:
    total = 0.0
    for octave in octaves:
        total += _value(octave, time) - octave.start
    return total - slope * time


@_compiled
def _phase(octaves: Array, slope: float, time: float) -> float:
    return sum_of(octaves, slope, time)


@_compiled
def phases(octaves: Array, slope: float, times: Array, found: Array) -> None:
    for index in range(len(times)):
        found[index] = sum_of(octaves, slope, times[index])


phase = unchecked(_phase, np.zeros(0, OCTAVE), 0.0, 0.0)
