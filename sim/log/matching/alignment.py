"""Aligning one receiver's clock with the transmissions that others have heard, by the pattern of their times."""

from typing import NamedTuple

import numpy as np
import scipy

from sim.utilities.arrays import Array

# Two clocks differ in rate by less than this, and that difference changes by less than the second.
_MOST_DRIFT, _MOST_WANDER = 2e-4, 3e-6
# An offset is tried on a run of so many detections, at up to so many places in the log.
_RUN, _SEEDS = 24, 12
# Only so many of a sender's transmissions, those nearest in time, are tried as the match of one detection.
_MOST_CANDIDATES = 20_000
# The chance that a detection is of a transmission that is known already.
_KNOWN_SHARE = 0.8
# The log-likelihood ratio from which an offset is believed, and the share of it from which another is its rival.
_LEAST_EVIDENCE, _RIVAL_SHARE = 10.0, 0.6
# A clock's wander is the median of so many matches around each. Matches lie within so many median misses of that.
_AROUND, _SCATTER_WIDTH = 9, 9.0


class Transmissions:
    """Those found so far, on the first receiver's clock. Each sender has a `window`, and a usual `interval`."""

    def __init__(self, window: Array, interval: Array) -> None:
        self.window, self.interval = window, interval
        self.sender, self.time = np.zeros(0, dtype=np.int64), np.zeros(0)
        self._order, self._keys = self.sender, self.time

    def __len__(self) -> int:
        return len(self.time)

    def nearest(self, sender: Array, time: Array) -> tuple[Array, Array]:
        """The number of each sender's transmission that is nearest to a time, and how much later it is, or infinity."""
        if not len(self):
            return np.zeros(time.shape, dtype=np.int64), np.full(time.shape, np.inf)
        # Complex numbers sort by their real part first.
        after = np.searchsorted(self._keys, sender + 1j * time)
        either = self._order[np.clip([after - 1, after], 0, len(self) - 1)]
        later = np.where(self.sender[either] == sender, self.time[either] - time, np.inf)
        second = np.abs(later[1]) < np.abs(later[0])
        return np.where(second, either[1], either[0]), np.where(second, later[1], later[0])

    def join(self, sender: Array, time: Array, scatter: float) -> Array:
        """The transmission of each of one receiver's detections. Those that are new are added."""
        number, later = self.nearest(sender, time)
        new = np.abs(later) > np.maximum(self.window[sender], np.minimum(scatter, self.interval[sender] / 4))
        # Of two detections that are near one transmission, the first is the direct one.
        joined = np.flatnonzero(~new)
        new[np.delete(joined, np.unique(number[joined], return_index=True)[1])] = True
        number[new] = len(self) + np.arange(new.sum())
        self.sender, self.time = np.append(self.sender, sender[new]), np.append(self.time, time[new])
        self._order = np.lexsort((self.time, self.sender))
        self._keys = (self.sender + 1j * self.time)[self._order]
        return number

    def rank(self) -> Array:
        return np.argsort(np.argsort(self.time, kind="stable"))


class Alignment(NamedTuple):
    """A clock's `offsets` at some `times` of its own, beyond a line with this `slope`, and the `scatter` about that.

    It is `guessed` if other offsets fit as well.
    """

    times: Array
    offsets: Array
    slope: float = 0.0
    scatter: float = 0.0
    guessed: bool = False

    @classmethod
    def none(cls) -> "Alignment":
        return cls(np.zeros(1), np.zeros(1))

    def common(self, time: Array) -> Array:
        return np.asarray(time + self.slope * time + np.interp(time, self.times, self.offsets))

    def distance(self, time: Array) -> Array:
        """To the nearest time at which the offset is known."""
        after = np.searchsorted(self.times, time)
        return np.asarray(np.abs(self.times[np.clip([after - 1, after], 0, len(self.times) - 1)] - time).min(axis=0))


def align(known: Transmissions, sender: Array, time: Array, expected: float) -> Alignment | None:
    """For one receiver's detections in order. Of offsets that fit alike, it takes the nearest to the `expected` one."""
    starts = np.unique(np.linspace(0, max(len(time) - _RUN, len(time) // 2), _SEEDS).astype(int))
    best, margin = None, -np.inf
    for start in starts.tolist():
        run = slice(start, start + _RUN)
        offsets, evidence = _tried(known, sender[run], time[run], expected)
        if evidence.max(initial=0.0) >= _LEAST_EVIDENCE:
            likely = offsets[evidence >= _RIVAL_SHARE * evidence.max()]
            offset = likely[np.argmin(np.abs(likely - expected))]
            if (own := evidence.max() * (1.0 if len(likely) == 1 else -abs(offset - expected))) > margin:
                best, margin = (start, Alignment(time[[start]], np.array([offset]), guessed=len(likely) > 1)), own
    return None if best is None else _followed(known, sender, time, *best)


def _tried(known: Transmissions, sender: Array, time: Array, expected: float) -> tuple[Array, Array]:
    """Each offset that would match the first of a run of detections, and how well it matches the rest."""
    offsets = known.time[known.sender == sender[0]] - time[0]
    offsets = offsets[np.argsort(np.abs(offsets - expected))[:_MOST_CANDIDATES]]
    allowed = known.window[sender[1:]] + _MOST_DRIFT * (time[1:] - time[0])
    interval = np.minimum(known.interval[sender[1:]], np.ptp(known.time) + allowed)
    chance = np.minimum(2 * allowed / interval, _KNOWN_SHARE)
    matches = np.abs(known.nearest(sender[1:], time[1:] + offsets[:, None])[1]) < allowed
    ratios = np.where(matches, _KNOWN_SHARE / chance, (1 - _KNOWN_SHARE) / (1 - chance))
    return offsets, np.log(ratios).sum(axis=1)


def _followed(known: Transmissions, sender: Array, time: Array, start: int, found: Alignment) -> Alignment:
    """Reach twice as far from the first match each time, and let the matches so far say what to expect there."""
    window, reach = float(np.median(known.window[sender])), _RUN / 2
    while reach < 2 * max(len(time), _RUN):
        reach *= 2
        rows = np.arange(max(start - int(reach), 0), min(start + int(reach), len(time)))
        doubt = _MOST_WANDER + 2 * window / (np.ptp(found.times) + 2 * window / _MOST_DRIFT)
        allowed = known.window[sender[rows]] + found.scatter + doubt * found.distance(time[rows])
        common = found.common(time[rows])
        later = known.nearest(sender[rows], common)[1]
        matches = np.abs(later) < np.minimum(allowed, known.interval[sender[rows]] / 2)
        if matches.any():
            times = time[rows][matches]
            found = _through(times, (common + later)[matches] - times, window)._replace(guessed=found.guessed)
    return found


def _through(times: Array, offsets: Array, window: float) -> Alignment:
    centred = times - times.mean()
    slope = float(centred @ (offsets - offsets.mean()) / (centred @ centred + (window / _MOST_DRIFT) ** 2))
    rest = offsets - slope * times
    smooth = scipy.ndimage.median_filter(rest, _AROUND, mode="mirror")
    return Alignment(times, smooth, slope, _SCATTER_WIDTH * float(np.median(np.abs(rest - smooth))))
