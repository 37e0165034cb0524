"""The tracker as a radio feeds it: raw stamps, wrapping counters, and messages that come late."""

import heapq
import numbers
from collections.abc import Mapping
from fractions import Fraction
from typing import Any

from estimators.model.wander_fit import stated_wander
from estimators.tracking.filter import Filter, Fix, Look, fixes
from estimators.tracking.state import Member, Stamp
from sim.log.base.errors import InputError
from sim.log.base.files import PathLike
from sim.log.site import Site, as_site
from sim.log.unwrap import wrapped_step

_MOST_WAITING = 100_000
_SETTLING = 2


class Sorter:
    """Holds messages for `lag` seconds and passes them to the filter in the order that they were sent."""

    def __init__(self, kalman: Filter, lag: float) -> None:
        if not 0 <= lag < float("inf"):
            raise InputError(f"the lag is a number of seconds that is not negative, not {lag}")
        self.filter, self._lag = kalman, lag
        self.late = 0
        self._waiting: list[tuple[float, int, tuple[Any, ...]]] = []
        self._latest: float | None = None
        self._count = self._restarts = 0

    def add(
        self, sender: Member, sent: Stamp | None, heard: list[tuple[Member, Stamp]], host: float | None
    ) -> list[Look]:
        state, kalman = self.filter.state, self.filter
        if self._restarts != kalman.restarts:
            self._restarts, self._latest = kalman.restarts, state.time
        time = kalman.time_of(heard if sent is None else [(sender, sent), *heard], self._latest)
        if time is None or kalman.links < _SETTLING * len(state.members):
            # Until the clocks are known, the order of arrival is all that there is to go by.
            return [*self.release(float("inf")), *kalman.step(sender, sent, heard, host)]
        # Messages that are nearly simultaneous may swap places without harm.
        if self._latest is not None and time < self._latest - self._lag - 0.02 - 3 * state.extent / state.speed:
            self.late += 1
            return []
        self._latest = time if self._latest is None else max(self._latest, time)
        self._count += 1
        heapq.heappush(self._waiting, (time, self._count, (sender, sent, heard, host)))
        return self.release(self._latest - self._lag)

    def release(self, until: float) -> list[Look]:
        looks = []
        while self._waiting and (self._waiting[0][0] <= until or len(self._waiting) > _MOST_WAITING):
            looks += self.filter.step(*heapq.heappop(self._waiting)[2])
        return looks

    def warnings(self) -> list[str]:
        kalman = self.filter
        notes = [text + f" ({count} times in all)" * (count > 1) for text, count in kalman.notes.values()]
        if self.late:
            notes.append(f"{self.late} messages came more than the lag of {self._lag:g} s late and were left out")
        if kalman.gated > 0.2 * kalman.links:
            notes.append(
                f"the model does not fit: {kalman.gated / kalman.links:.0%} of the links failed the gate; check "
                "rx_sigma, and wander and acceleration under [model]"
            )
        return notes


class Tracker:
    """Follows every node that is not an anchor, message by message, in memory that does not grow.

    A message may arrive up to `lag` seconds after later ones; each fix then comes that much later too.
    """

    def __init__(self, site: Site | PathLike, lag: float = 0.0) -> None:
        self._site = as_site(site)
        self._sorter = Sorter(Filter(self._site, stated_wander(self._site)), lag)
        # Each counter's unwrapped reading less a rough common time, in seconds.
        self._leads: dict[str, float] = {}
        self._now = 0.0

    @property
    def warnings(self) -> list[str]:
        return self._sorter.warnings()

    def update(self, sender: str, sent: Any, heard: Mapping[str, Any], host_time: float | None = None) -> list[Fix]:
        """Take one message: its transmit stamp (None if there is none), and each receiver's stamp.

        Where the site has a `tick_rate`, an integer is a raw counter value; any other stamp is in seconds, and
        exact if it is a `Decimal` or a `sim.Instant`. Returns the fixes that are now ready.
        """
        if sender in heard:
            raise InputError(f"node {sender} cannot receive its own message")
        member = self._sorter.filter.state.member
        stamps = self._unwrapped({**({} if sent is None else {sender: sent}), **heard}, host_time)
        receptions = [(member(str(name)), stamps[name]) for name in heard]
        return self._fixes(self._sorter.add(member(str(sender)), stamps.get(sender), receptions, host_time))

    def flush(self) -> list[Fix]:
        """The fixes from the messages that are still held for the lag."""
        return self._fixes(self._sorter.release(float("inf")))

    def _unwrapped(self, raw: Mapping[str, Any], host_time: float | None) -> dict[str, Stamp]:
        rate, bits = self._site.stamps.tick_rate, self._site.stamps.counter_bits
        exact = {}
        for name, value in raw.items():
            try:
                whole = isinstance(value, numbers.Integral)
                exact[name] = Fraction(int(value), rate or 1) if whole else Fraction(*value.as_integer_ratio())
            except (AttributeError, ValueError, OverflowError):
                raise InputError(f"node {name}'s stamp must be a finite number, not {value!r}") from None
        if bits and rate:
            period = 2**bits / rate
            known = [name for name in exact if name in self._leads]
            if host_time is not None:
                self._now = host_time
            elif known:
                steps = (wrapped_step(float(exact[n]) - self._leads[n] - self._now, period) for n in known)
                self._now += min(steps, key=abs)
            for name, value in exact.items():
                wraps = round((self._now + self._leads[name] - float(value)) / period) if name in known else 0
                exact[name] = value + Fraction(wraps * 2**bits, rate)
                self._leads[name] = float(exact[name]) - self._now
        return {name: (value // 1, float(value % 1)) for name, value in exact.items()}

    def _fixes(self, looks: list[Look]) -> list[Fix]:
        if not looks:
            return []
        space = self._sorter.filter.state.space
        return [
            Fix(look.node, look.time, look.host_time, mean[:space], mean[space:-2], mean[-2], mean[-1], covariance)
            for look, mean, covariance in zip(looks, *fixes(looks, self._site.speed), strict=True)
        ]
