"""The chips count in ticks of 15.65 ps, which is 128 to a period of their 499.2 MHz clock."""

from sim.time import Instant, instant

TICK_RATE = 63_897_600_000
COUNTER = 1 << 40
# The system clock has a period of so many ticks, and frames leave only on one.
COARSE = 512
# The unit of time-outs and turn-around times, 1.026 µs.
UWB_MICROSECOND = 65_536
NEVER = 1 << 200
# A tick is exactly this fraction of femtoseconds.
_FEMTOS, _TICKS = 9_765_625, 624


def ticks(seconds: float) -> int:
    return round(seconds * TICK_RATE)


def ticks_at(reading: Instant) -> int:
    return (reading.femtoseconds * _TICKS + _FEMTOS // 2) // _FEMTOS


def reading_at(count: int) -> Instant:
    return instant((count * _FEMTOS + _TICKS // 2) // _TICKS)
