"""Counters that are made to run on as their stamps come in, one message at a time."""

import numbers
from collections.abc import Mapping
from fractions import Fraction
from typing import Any, NamedTuple

from sim.log.base.errors import InputError
from sim.log.counters.spells import STEADY, agree
from sim.log.counters.unwrap import wrapped_step
from sim.log.site import Site


class Reading(NamedTuple):
    """`whole + part` seconds, in a `spell` if the counter restarts."""

    whole: int
    part: float
    spell: int


class LiveCounters:
    """A counter that restarts stays in its spell while it agrees with a clock that it has already met in that spell."""

    def __init__(self, site: Site) -> None:
        self._stamps, self._keepers, self._flight = site.stamps, site.keeper_names(), site.reach / site.speed
        self._restarting = {self._keepers.get(name, name) for name in site.restarting}
        # A rough common time, and by how much each clock's unwrapped reading was last ahead of it.
        self._now = 0.0
        self._leads: dict[str, float] = {}
        # For each counter that restarts: its spell, what is added to its stamps, and both readings when it last met
        # each other clock.
        self._spells: dict[str, int] = {}
        self._shifts: dict[str, Fraction] = {}
        self._met: dict[str, dict[str, tuple[float, float]]] = {}

    def read(self, raw: Mapping[str, Any], host_time: float | None) -> dict[str, Reading]:
        """An integer is a counter's value where the site has a `tick_rate`, and any other stamp is in seconds."""
        exact = {name: self._seconds(name, value) for name, value in raw.items()}
        if self._stamps.counter_bits or self._restarting:
            readings = {self._keepers.get(name, name): value for name, value in exact.items()}
            fresh = [clock for clock in readings if clock in self._restarting and not self._goes_on(clock, readings)]
            self._advance({clock: value for clock, value in readings.items() if clock not in fresh}, host_time)
            for clock in fresh:
                self._spells[clock] = self._spells.get(clock, STEADY) + 1
                self._shifts[clock], self._leads[clock], self._met[clock] = (
                    Fraction(self._now) - readings[clock],
                    0.0,
                    {},
                )
            for clock in self._restarting.intersection(readings):
                self._met[clock] |= {other: (float(readings[clock]), float(value)) for other, value in readings.items()}
            exact = {name: self._unwrapped(self._keepers.get(name, name), value) for name, value in exact.items()}
        spells = (self._spells.get(self._keepers.get(name, name), STEADY) for name in exact)
        return {name: Reading(value // 1, float(value % 1), next(spells)) for name, value in exact.items()}

    def _seconds(self, name: str, value: Any) -> Fraction:
        try:
            if isinstance(value, numbers.Integral):
                return Fraction(int(value), self._stamps.tick_rate or 1)
            return Fraction(*value.as_integer_ratio())
        except (AttributeError, ValueError, OverflowError):
            raise InputError(f"node {name}'s stamp must be a finite number, not {value!r}") from None

    def _goes_on(self, clock: str, readings: Mapping[str, Fraction]) -> bool:
        period = self._stamps.period
        for other, (own_before, other_before) in self._met.get(clock, {}).items():
            if other != clock and other in readings:
                span = wrapped_step(float(readings[other]) - other_before, period)
                if span > 0 and agree(float(readings[clock]) - own_before, span, self._flight, period):
                    return True
        return False

    def _advance(self, readings: Mapping[str, Fraction], host_time: float | None) -> None:
        steps = [
            wrapped_step(
                float(value + self._shifts.get(clock, 0)) - self._leads[clock] - self._now, self._stamps.period
            )
            for clock, value in readings.items()
            if clock in self._leads
        ]
        self._now = self._now + min(steps, key=abs, default=0.0) if host_time is None else host_time

    def _unwrapped(self, clock: str, value: Fraction) -> Fraction:
        bits, rate, value = self._stamps.counter_bits, self._stamps.tick_rate, value + self._shifts.get(clock, 0)
        if bits and rate and clock in self._leads:
            wraps = round((self._now + self._leads[clock] - float(value)) / self._stamps.period)
            value += Fraction(wraps * 2**bits, rate)
        self._leads[clock] = float(value) - self._now
        return value
