"""`Oscillator.arrival` for many receptions on many clocks at once."""

from collections.abc import Sequence

import numpy as np

from sim.clocks.oscillator import Oscillator
from sim.utilities.arrays import Array, groups
from sim.utilities.decimals import FEMTO

# A clock's error of more seconds than this does not fit 64 bits of femtoseconds with room to spare.
_LARGEST_ERROR = 4000


class Dials:
    def __init__(self, clocks: Sequence[Oscillator]) -> None:
        self._clocks = clocks
        self._rate = np.array([clock.rate for clock in clocks])
        self._base_whole, self._base_part = split([clock.base for clock in clocks])
        self.wander = any(clock.effects for clock in clocks)

    def read(
        self,
        sent: tuple[Array, Array],
        seconds: Array,
        clock: Array,
        delay: Array,
        lag: Array,
        known: Array | None = None,
    ) -> tuple[Array, Array]:
        """Whole seconds and femtoseconds on each row's `clock`, at a `lag` after a true time.

        That time is given both `split` and in `seconds`. Adjustments count if they were made within the `delay`.
        The clocks' wander is worked out only where it is not `known`, but NaN.
        """
        time = seconds + lag * 1e-15
        error = self._rate.take(clock) * time
        if self.wander:
            error += self._completed(np.full(len(time), np.nan) if known is None else known, clock, time)
        is_odd = np.abs(error) > _LARGEST_ERROR
        if any(adjusted := [bool(own.adjusted_at) for own in self._clocks]):
            is_odd |= np.array(adjusted).take(clock)
        singly = is_odd.nonzero()[0]
        error[singly] = 0
        whole = sent[0] + self._base_whole.take(clock)
        part = sent[1] + self._base_part.take(clock) + lag + np.rint(error * 1e15).astype(np.int64)
        if len(singly):
            columns = (column[singly].tolist() for column in (*sent, seconds, clock, delay, lag))
            whole[singly], part[singly] = split(list(map(self._read_one, *columns)))
        return whole, part

    def _completed(self, wander: Array, clock: Array, time: Array) -> Array:
        missing = np.flatnonzero(np.isnan(wander))
        # NumPy sorts small integers by their digits, which is several times faster.
        for group in groups(clock[missing].astype(np.min_scalar_type(len(self._clocks)))):
            rows = missing[group]
            wander[rows] = self._clocks[clock[rows[0]]].wander(time[rows])
        return wander

    def _read_one(self, whole: int, part: int, seconds: float, clock: int, delay: int, lag: int) -> int:
        sent = whole * FEMTO + part
        return self._clocks[clock].arrival(sent, seconds, lag, sent + delay)


def split(times: Sequence[int]) -> tuple[Array, Array]:
    """Whole seconds and femtoseconds of integers that may not fit 64 bits."""
    try:
        return np.divmod(np.array(times, dtype=np.int64), FEMTO)
    except OverflowError:
        return np.array([time // FEMTO for time in times]), np.array([time % FEMTO for time in times])
