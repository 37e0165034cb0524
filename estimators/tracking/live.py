"""The tracker as a radio feeds it: raw stamps, wrapping counters, and messages that come late."""

import numbers
from collections.abc import Mapping
from fractions import Fraction
from typing import Any

from estimators.model.assumptions import Assumptions
from estimators.tracking.fixes import Fix
from sim.log.base.errors import InputError
from sim.log.base.files import PathLike
from sim.log.site import Site, as_site
from sim.log.unwrap import wrapped_step


class Tracker:
    """Follows every node that is not an anchor, message by message, in memory that does not grow.

    A message may arrive up to `lag` seconds after later ones; each fix then comes that much later too.
    """

    def __init__(self, site: Site | PathLike, lag: float = 0.0) -> None:
        # Only those who track should wait for the compiler to load.
        from estimators.tracking.stream import Stream

        self._site = as_site(site)
        assumed = Assumptions(self._site)
        self._stream = Stream(assumed, lag)
        self._notes = assumed.idle_keys()
        # Each counter's unwrapped reading less a rough common time, in seconds.
        self._leads: dict[str, float] = {}
        self._now = 0.0

    @property
    def warnings(self) -> list[str]:
        return self._notes + self._stream.warnings()

    def update(self, sender: str, sent: Any, heard: Mapping[str, Any], host_time: float | None = None) -> list[Fix]:
        """Take one message: its transmit stamp (None if there is none), and each receiver's stamp.

        Where the site has a `tick_rate`, an integer is a raw counter value; any other stamp is in seconds, and
        exact if it is a `Decimal` or a `sim.Instant`. Returns the fixes that are now ready.
        """
        if sender in heard:
            raise InputError(f"node {sender} cannot receive its own message")
        stamps = self._unwrapped({**({} if sent is None else {sender: sent}), **heard}, host_time)
        return self._stream.add(str(sender), {str(name): stamp for name, stamp in stamps.items()}, host_time)

    def flush(self) -> list[Fix]:
        """The fixes from the messages that are still held for the lag."""
        return self._stream.flush()

    def _unwrapped(self, raw: Mapping[str, Any], host_time: float | None) -> dict[str, tuple[int, float]]:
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
