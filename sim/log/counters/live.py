"""Counters that are made to run on as their stamps come in, one message at a time."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any, NamedTuple

from sim.log.counters.epochs import STEADY, agree
from sim.log.counters.unwrap import wrapped_step
from sim.log.site import Site
from sim.utilities.errors import InputError

# Exact seconds as a numerator and a denominator. A `Fraction` would take most of a live tracker's time.
Ratio = tuple[int, int]


class Reading(NamedTuple):
    """`whole + part` seconds, in a `counter_epoch` if the counter restarts."""

    whole: int
    part: float
    counter_epoch: int


class LiveCounters:
    """A counter that restarts stays in its counter epoch while it agrees with a clock that it has already met in that
    counter epoch.
    """

    def __init__(self, site: Site) -> None:
        self._stamps, self._keepers, self._flight = site.stamps, site.keeper_names(), site.reach / site.speed
        self._period = site.stamps.period
        self._restarting = {self._keepers.get(name, name) for name in site.restarting}
        # A rough common time, and by how much each clock's unwrapped reading was last ahead of it.
        self._now = 0.0
        self._leads: dict[str, float] = {}
        # For each counter that restarts: its counter epoch, what is added to its stamps, and both readings when it last
        # met each other clock.
        self._counter_epochs: dict[str, int] = {}
        self._shifts: dict[str, Ratio] = {}
        self._met: dict[str, dict[str, tuple[float, float]]] = {}

    def read(self, raw: Mapping[str, Any], host_time: float | None) -> dict[str, Reading]:
        """An integer is a counter's value where the site has a `tick_rate`, and any other stamp is in seconds."""
        exact = {name: self._seconds(name, value) for name, value in raw.items()}
        keepers = self._keepers
        if self._stamps.modulus or self._restarting:
            self._follow({keepers.get(name, name): value for name, value in exact.items()}, host_time)
            exact = {name: self._unwrapped(keepers.get(name, name), value) for name, value in exact.items()}
        return {
            name: Reading(
                count // units, count % units / units, self._counter_epochs.get(keepers.get(name, name), STEADY)
            )
            for name, (count, units) in exact.items()
        }

    def _seconds(self, name: str, value: Any) -> Ratio:
        try:
            # NumPy's integers have no ratio.
            if isinstance(value, int) or (not hasattr(value, "as_integer_ratio") and isinstance(value, Integral)):
                return int(value), self._stamps.tick_rate or 1
            count, units = value.as_integer_ratio()
        except (AttributeError, ValueError, OverflowError):
            raise InputError(f"node {name}'s stamp must be a finite number, not {value!r}") from None
        return count, units

    def _follow(self, exact: Mapping[str, Ratio], host_time: float | None) -> None:
        """Move the common time on to this message, and begin a counter epoch for each counter that has restarted."""
        readings = {clock: count / units for clock, (count, units) in exact.items()}
        restarting = self._restarting.intersection(readings)
        fresh = [clock for clock in restarting if not self._goes_on(clock, readings)]
        if host_time is None:
            known = (clock for clock in exact if clock in self._leads and clock not in fresh)
            self._now += min((self._step(clock, exact[clock]) for clock in known), key=abs, default=0.0)
        else:
            self._now = float(host_time)
        for clock in fresh:
            self._counter_epochs[clock] = self._counter_epochs.get(clock, STEADY) + 1
            self._shifts[clock] = _sum(self._now.as_integer_ratio(), (-exact[clock][0], exact[clock][1]))
            self._leads[clock], self._met[clock] = 0.0, {}
        for clock in restarting:
            self._met[clock] |= {other: (readings[clock], value) for other, value in readings.items()}

    def _goes_on(self, clock: str, readings: Mapping[str, float]) -> bool:
        period = self._period
        for other, (own_before, other_before) in self._met.get(clock, {}).items():
            if other != clock and other in readings:
                span = wrapped_step(readings[other] - other_before, period)
                if span > 0 and agree(readings[clock] - own_before, span, self._flight, period):
                    return True
        return False

    def _shifted(self, clock: str, value: Ratio) -> Ratio:
        return _sum(value, self._shifts[clock]) if clock in self._shifts else value

    def _step(self, clock: str, value: Ratio) -> float:
        """The seconds that a clock shows to have passed."""
        count, units = self._shifted(clock, value)
        return float(wrapped_step(count / units - self._leads[clock] - self._now, self._period))

    def _unwrapped(self, clock: str, value: Ratio) -> Ratio:
        modulus, rate, (count, units) = self._stamps.modulus, self._stamps.tick_rate, self._shifted(clock, value)
        if modulus and rate and clock in self._leads:
            wraps = round((self._now + self._leads[clock] - count / units) / self._period)
            count, units = _sum((count, units), (wraps * modulus, rate))
        self._leads[clock] = count / units - self._now
        return count, units


def _sum(first: Ratio, second: Ratio) -> Ratio:
    if first[1] == second[1]:
        return first[0] + second[0], first[1]
    return first[0] * second[1] + second[0] * first[1], first[1] * second[1]
