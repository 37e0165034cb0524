"""A running clock: from true time to local readings, and back."""

from bisect import bisect_left
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from sim import streams
from sim.clocks.power_law import PowerLaw
from sim.clocks.settings import Clock
from sim.time import femto
from sim.utilities.arrays import Array
from sim.utilities.copies import shallow_copy
from sim.utilities.decimals import FEMTO
from sim.utilities.errors import InputError

Effect = Callable[[Array], Array]
# White frequency noise has no value at an instant, so a rate is the mean over so many seconds.
_RATE_SPAN = 1e-3
_TRIES = (None,) * 200


class Oscillator:
    """One node's clock, with its random parts drawn. Times and readings are integers of femtoseconds."""

    def __init__(self, clock: Clock, seed: int, name: str, shift: float | None = None) -> None:
        """A node with a `shift` (s) stamps that far from a clock that it shares with others."""

        def drawn(value: float, spread: float, label: str) -> float:
            return value + spread * streams.spread(seed, label, name) if spread else value

        self.settings = clock
        self.name, self.is_shared = name, shift is not None
        self.tick_rate = clock.tick_rate
        self._ticks = clock.tick_rate or FEMTO
        self._ticks_in_femto, self._femtos_in_tick = self._ticks / FEMTO, FEMTO / self._ticks
        self.steering = 0.0
        self.rate = drawn(clock.skew - 1.0, clock.skew_spread, "skew")
        if isinstance(clock.origin, str):
            self.origin = self.from_ticks(streams.key(seed, "origin", name) % (clock.modulus or 1))
        else:
            self.origin = femto(clock.origin)
        self.base = self.origin + femto(drawn(clock.offset, clock.offset_spread, "offset")) + femto(shift or 0.0)
        self.effects: list[Effect] = list(clock.effects)
        self.ageing = drawn(clock.ageing, clock.ageing_spread, "ageing")
        if self.ageing:
            self.effects.append(partial(_aged, self.ageing))
        self.noise: PowerLaw | None = None
        if any(levels := (clock.white_fm, clock.flicker_fm, clock.random_walk_fm)):
            self.noise = PowerLaw(streams.key(seed, "wander", name), *levels)
            self.effects.append(self.noise)
        # Ageing and noise can be read at one time without an array.
        self.needs_arrays = bool(clock.effects) or clock.temperature is not None or clock.replay is not None
        if clock.temperature is not None:
            course = clock.temperature if isinstance(clock.temperature, tuple) else [(0.0, clock.temperature)]
            self.effects.append(_thermal(course, clock.temperature_coefficient, clock.turnover))
        if clock.replay is not None:
            self.effects.append(_replayed(clock.replay, name))
        self.straight = not self.effects
        # The script's steps and steering: from each time on, (the shift so far, the added rate).
        self.adjusted_at: list[int] = []
        self._adjustments: list[tuple[int, float]] = []

    def afresh(self) -> "Oscillator":
        """The same clock, as it was before any script adjusted it."""
        twin = shallow_copy(self)
        twin.straight, twin.steering, twin.adjusted_at, twin._adjustments = not self.effects, 0.0, [], []
        return twin

    def wander(self, time: Array) -> Array:
        """The phase error (s) beyond the straight line, at true times in seconds."""
        phase = np.zeros(len(time))
        for effect in self.effects:
            phase += effect(time)
        if not np.isfinite(phase).all():
            raise InputError(f"an effect of node {self.name}'s clock gave a phase that is not a finite number")
        return phase

    def rate_errors(self, time: Array) -> Array:
        """Its rate less 1 at true times in seconds, with its wander over the moment before, and its steering."""
        errors = np.full(len(time), self.rate)
        if self.effects:
            first = np.maximum(time - _RATE_SPAN, 0.0)
            errors += (self.wander(first + _RATE_SPAN) - self.wander(first)) / _RATE_SPAN
        if self.adjusted_at:
            places = (bisect_left(self.adjusted_at, femto(own)) for own in time.tolist())
            errors += [self._adjustments[place - 1][1] if place else 0.0 for place in places]
        return errors

    def read(self, time: int) -> int:
        """The reading at a true time, after any step made at that very time."""
        if self.straight:
            return time + self.base + (self.rate * (time / FEMTO) * 1e15).__round__()
        return self.arrival(time, time / FEMTO, 0, time + 1)

    def arrival(self, sent: int, sent_seconds: float, lag: int, before: int) -> int:
        """The reading `lag` after `sent`, counting the adjustments made before true time `before`.

        `Dials`, `Route` and the module `stamps` have this same arithmetic for speed, and all must round alike.
        """
        seconds = sent_seconds + lag * 1e-15
        if self.needs_arrays:
            wander = float(self.wander(np.array([seconds]))[0])
        else:
            wander = 0.5 * self.ageing * seconds * seconds + (self.noise.at(seconds) if self.noise else 0.0)
        local = sent + lag + self.base + ((self.rate * seconds + wander) * 1e15).__round__()
        return local + self.shift(sent + lag, before) if self.adjusted_at else local

    def readings(self, times: Sequence[int]) -> list[int]:
        """`read` at many times, at much less cost for a clock that wanders."""
        return self.adjusted(times, self.free_readings(times))

    def free_readings(self, times: Sequence[int]) -> list[int]:
        """The readings, were the clock never stepped or steered."""
        seconds = np.array([time / FEMTO for time in times])
        errors = ((self.rate * seconds + self.wander(seconds)) * 1e15).tolist()
        return [time + self.base + round(error) for time, error in zip(times, errors, strict=True)]

    def adjusted(self, times: Sequence[int], free_readings: list[int]) -> list[int]:
        if not self.adjusted_at:
            return free_readings
        return [local + self.shift(time, time + 1) for time, local in zip(times, free_readings, strict=True)]

    def shift(self, time: int, before: int) -> int:
        """What the steps and steering made before true time `before` add to the reading."""
        last = bisect_left(self.adjusted_at, before) - 1
        if last < 0:
            return 0
        shift, rate = self._adjustments[last]
        return shift + round(rate * (time - self.adjusted_at[last]))

    def adjust(self, time: int, step: int, steering: float) -> None:
        if self.is_shared:
            raise InputError("a script cannot step or steer a clock that is shared; take the node out of clocks.shared")
        if not abs(steering) < 0.25:
            raise InputError(f"steering is a small fractional rate, such as -20e-6, not {steering}")
        self._adjustments.append((self.shift(time, time + 1) + step, steering))
        self.adjusted_at.append(time)
        self.straight, self.steering = False, steering

    def when(self, local: int, now: int, local_now: int) -> int:
        """The true time at which the clock reaches a reading that lies ahead of `local_now`."""
        rate = 1.0 + self.rate + self.steering
        # Aiming a femtosecond late mostly saves a second try.
        time, short = now + (rate != 1.0), local - local_now
        for _ in _TRIES:
            time += (short / rate).__round__() or 1
            if self.straight:
                short = local - time - self.base - (self.rate * (time / FEMTO) * 1e15).__round__()
            else:
                short = local - self.arrival(time, time / FEMTO, 0, time + 1)
            # A float of the time resolves the clock's error only so finely.
            if short <= 0 and (short >= -2 or -short <= 2 + abs(time + self.base - local) * 1e-15 + time * 1e-19):
                return time if time > now else now
        raise InputError(f"node {self.name}'s clock stops or runs backwards; make its effects smaller")

    def to_ticks(self, local: int) -> int:
        """The nearest tick, before any wrap."""
        whole, part = divmod(local, FEMTO)
        return whole * self._ticks + (part * self._ticks_in_femto).__round__()

    def from_ticks(self, ticks: int) -> int:
        whole, part = divmod(ticks, self._ticks)
        return whole * FEMTO + (part * self._femtos_in_tick).__round__()

    def quantise(self, local: int) -> int:
        """The reading of the nearest tick. Every second begins on one."""
        if not self.tick_rate:
            return local
        part = local % FEMTO
        ticks = (part * self._ticks_in_femto).__round__()
        return local - part + (FEMTO if ticks == self._ticks else (ticks * self._femtos_in_tick).__round__())

    def departure(self, local: int) -> int:
        """When a send asked for at `local` really leaves: the radio drops the counter's low bits."""
        if not self.tick_rate:
            return local
        ticks = self.to_ticks(local)
        return self.from_ticks(ticks - ticks % self.settings.send_granularity)


def _aged(ageing: float, time: Array) -> Array:
    return 0.5 * ageing * time * time


def _thermal(course: Sequence[tuple[float, float]], coefficient: float, turnover: float) -> Effect:
    """The integral of coefficient·(T − turnover)², with T linear between points and level outside them."""
    given = np.array(course).T
    times = np.r_[0.0, given[0][given[0] > 0]]
    excess = np.interp(times, given[0], given[1]) - turnover
    slopes = np.r_[np.diff(excess) / np.diff(times), 0.0]

    def area(piece: Array, span: Array) -> Array:
        start, rise = excess[piece], slopes[piece] * span
        return np.asarray(coefficient * span * (start * start + start * rise + rise * rise / 3))

    totals = np.r_[0.0, np.cumsum(area(np.arange(len(times) - 1), np.diff(times)))]

    def phase(time: Array) -> Array:
        piece = np.maximum(np.searchsorted(times, time, side="right") - 1, 0)
        return np.asarray(totals[piece] + area(piece, time - times[piece]))

    return phase


def _replayed(series: Sequence[tuple[float, float]], name: str) -> Effect:
    times, phases = np.array(series).T
    # Messages still in the air when the run ends may be stamped just beyond the last sample.
    end = times[-1] + np.diff(times, prepend=times[0]).max()

    def phase(time: Array) -> Array:
        if time.max(initial=0.0) > end:
            raise InputError(f"node {name}'s replayed phase ends at {times[-1]:g} s; shorten the run")
        return np.asarray(np.interp(time, times, phases))

    return phase
