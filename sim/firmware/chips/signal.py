"""A frame's strength as a chip's diagnostics show it, and the DW1000's range bias."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from sim.firmware.chips.frames import Mode
from sim.firmware.chips.units import TICK_RATE
from sim.log.site import LIGHT

# Decawave's application note APS011: millimetres of bias at −61, −63, ... −95 dBm, by bandwidth and PRF.
_LEVELS = np.arange(-61, -97, -2)
_BIASES = {
    (500, 16e6): (-198, -187, -179, -163, -143, -127, -109, -84, -59, -31, 0, 36, 65, 84, 97, 106, 110, 112),
    (500, 64e6): (-110, -105, -100, -93, -82, -69, -51, -27, 0, 21, 35, 42, 49, 62, 71, 76, 81, 86),
    (900, 16e6): (-274, -244, -210, -176, -138, -94, -50, 0, 42, 96, 158, 210, 254, 294, 320, 338, 356, 394),
    (900, 64e6): (-294, -266, -234, -198, -150, -100, -58, 0, 48, 90, 126, 152, 174, 196, 232, 244, 264, 284),
}
_WIDE_CHANNELS = (4, 7)
# The constant A of the user manuals' formulas for the level, in dB.
_OFFSETS = {16e6: 113.77, 64e6: 121.74}
# A DW1000's estimate falls short above this level, and rises by only so much for each dB.
_KNEE, _SLOPES = -88.0, {16e6: 0.3, 64e6: 6 / 13}
# In line of sight the first path has most of the power.
_FIRST_PATH_SHARE = 0.6
# Accumulation stops early where the power would otherwise pass this.
_FULLEST = 40_000
# A DW3000 turns its gain down in up to six steps of 6 dB, above this level.
_GAIN_STEP, _MOST_STEPS, _FULL_GAIN_UNTIL = 6.0, 6, -85.0


class Diagnostics(NamedTuple):
    """The symbols accumulated, the power of the impulse response, and each of three first-path amplitudes."""

    symbols: int
    power: int
    amplitude: int
    gain_steps: int = 0


def _biases(mode: Mode) -> tuple[int, ...]:
    return _BIASES[900 if mode.channel in _WIDE_CHANNELS else 500, mode.prf]


def unbiased_level(mode: Mode) -> float:
    """What a chip reports in a run with no `Radio`: the level at which drivers correct nothing."""
    return float(_LEVELS[_biases(mode).index(0)])


@lru_cache(maxsize=4096)
def range_bias(mode: Mode, level: float) -> int:
    """The ticks that a DW1000's receive stamp is late by."""
    return round(float(np.interp(-level, -_LEVELS, _biases(mode))) * 1e-3 / LIGHT * TICK_RATE)


@lru_cache(maxsize=4096)
def dw1000_diagnostics(prf: float, level: float, symbols: int) -> Diagnostics:
    """The inverse of 10·log10(power·2¹⁷/count²) − A."""
    shown = min(level, _KNEE + (level - _KNEE) * _SLOPES[prf])
    return _diagnostics(shown + _OFFSETS[prf], 2**17, symbols)


@lru_cache(maxsize=4096)
def dw3000_diagnostics(prf: float, level: float, symbols: int) -> Diagnostics:
    """The inverse of 10·log10(power·2²¹/count²) + 6·gain_steps − A."""
    steps = min(max(math.floor((level - _FULL_GAIN_UNTIL) / _GAIN_STEP), 0), _MOST_STEPS)
    return _diagnostics(level - _GAIN_STEP * steps + _OFFSETS[prf], 2**21, symbols)._replace(gain_steps=steps)


def _diagnostics(decibels: float, scale: int, symbols: int) -> Diagnostics:
    per_symbol = 10 ** (decibels / 10)
    count = max(min(symbols, math.floor(math.sqrt(_FULLEST * scale / per_symbol))), 1)
    amplitude = count * math.sqrt(_FIRST_PATH_SHARE * per_symbol / 3)
    return Diagnostics(count, min(max(round(per_symbol * count**2 / scale), 1), 0xFFFF), round(amplitude))
