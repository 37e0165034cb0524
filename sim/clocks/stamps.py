"""One frame's stamps on many clocks, compiled. It rounds just as `Oscillator.arrival` and `quantise` do."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from sim import streams
from sim.clocks import quantiles, splines
from sim.clocks.oscillator import Oscillator
from sim.clocks.quantiles import exact_quantile
from sim.clocks.splines import OCTAVE, sum_of, unit_chance
from sim.time import large_part
from sim.utilities.arrays import Array
from sim.utilities.compiling import Compiler, unchecked
from sim.utilities.decimals import FEMTO

CLOCK = np.dtype(
    [
        # The femtoseconds of its reading at time 0, less its `large_part`.
        ("base", np.int64),
        ("rate", float),
        ("ageing", float),
        # Its rows among all clocks' octaves, and the slope that is taken off their sum.
        ("first", np.int64),
        ("stop", np.int64),
        ("slope", float),
        # Its stamps' noise, with the deviation in femtoseconds.
        ("key", np.uint64),
        ("sigma", float),
        # Ticks in a second, or 0 if it has none.
        ("ticks", np.int64),
    ]
)
# Beside a true time, a base and a lag, a clock's error of more seconds than this may not fit 64 bits of femtoseconds.
_LARGEST_ERROR = 1000
_compiled = Compiler(Path(module.__file__ or "") for module in (streams, quantiles, splines))


@_compiled
def _stamp(
    clocks: Array, octaves: Array, rows: Array, seconds: float, part: int, salt: int, count: int, wander: Array
) -> bool:
    """Each of the `rows` has a clock's number and a lag, and gets the stamp in its third place. False on overflow."""
    for number in range(len(rows)):
        clock, lag = clocks[rows[number, 0]], rows[number, 1]
        time = seconds + lag * 1e-15
        wander[number] = 0.5 * clock.ageing * time * time + sum_of(octaves[clock.first : clock.stop], clock.slope, time)
        error = clock.rate * time + wander[number]
        if not abs(error) < _LARGEST_ERROR:
            return False
        noise = exact_quantile(unit_chance(clock.key ^ np.uint64(salt), count)) * clock.sigma
        local = part + clock.base + lag + np.int64(np.rint(error * 1e15)) + np.int64(np.rint(noise))
        if clock.ticks:
            within = local % FEMTO
            tick = np.rint(within * (clock.ticks / FEMTO))
            local += (FEMTO if tick == clock.ticks else np.int64(np.rint(tick * (FEMTO / clock.ticks)))) - within
        rows[number, 2] = local
    return True


def stamper(clocks: Sequence[Oscillator], keys: Sequence[int]) -> Callable[[Array, float, int, int, int, Array], bool]:
    """`_stamp`, for these clocks, and the keys of their noise.

    The stamps count from the `large_part` of the frame's true time and of the clock's `base`. The `salt` is signed.
    """
    parts = [clock.noise.state if clock.noise else (np.zeros(0, OCTAVE), 0.0) for clock in clocks]
    stops = np.cumsum([len(octaves) for octaves, _ in parts]).tolist()
    table = [
        (
            own.base - large_part(own.base),
            own.rate,
            own.ageing,
            stop - len(octaves),
            stop,
            slope,
            key,
            own.settings.rx_sigma * 1e15,
            own.tick_rate or 0,
        )
        for own, key, (octaves, slope), stop in zip(clocks, keys, parts, stops, strict=True)
    ]
    fixed = np.array(table, CLOCK), np.frombuffer(bytearray(b"".join(own.tobytes() for own, _ in parts)), OCTAVE)
    return partial(unchecked(_stamp, *fixed, np.zeros((0, 3), np.int64), 0.0, 0, 0, 0, np.zeros(0)), *fixed)
