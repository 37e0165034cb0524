"""The tracker as a radio feeds it: raw stamps, wrapping counters, and messages that come late."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from estimators.model.assumptions import Assumptions
from estimators.model.measurement import Measurement
from estimators.tracking.fixes import Fix
from sim.log.counters.live import LiveCounters
from sim.log.readings import checked
from sim.log.site import Site, as_site
from sim.utilities.errors import InputError
from sim.utilities.files import PathLike

_NO_QUEUEING = "queueing in the site has no effect on a live tracker, which takes the waits for noise; use track"


class Tracker:
    """An extended Kalman filter for a live radio. It follows every node that is not an anchor, in bounded memory.

    Args:
        site: A `Site`, or its TOML file.
        lag: A message may arrive so many seconds after later ones. Each fix then comes that much later too.
        measurements: `Measurement`s, for kinds of reading that are not built in.
    """

    def __init__(self, site: Site | PathLike, lag: float = 0.0, *, measurements: Sequence[Measurement] = ()) -> None:
        # Only those who track should wait for the compiler to load.
        from estimators.tracking.stream import Stream

        site = as_site(site)
        self._site, assumed = site, Assumptions(site, measurements)
        assumed = assumed if site.reference else assumed.without_clocks()
        self._stream, self._counters = Stream(assumed, lag), LiveCounters(site)
        self._notes = assumed.idle_keys() + [_NO_QUEUEING] * assumed.queueing

    @property
    def warnings(self) -> list[str]:
        """Sentences, each a reason to doubt the fixes so far."""
        return self._notes + self._stream.warnings()

    def update(
        self,
        sender: str,
        sent: Any,
        heard: Mapping[str, Any],
        host_time: float | None = None,
        rate_offsets: Mapping[str, float] = {},
    ) -> list[Fix]:
        """Take one message.

        Where the site has a `tick_rate`, an integer is a raw counter value. Any other stamp is in seconds, and exact if
        it is a `Decimal` or an `Instant`.

        Args:
            sender: Its name.
            sent: The transmit stamp, or None if there is none.
            heard: Each receiver's stamp, by name.
            host_time: A coarse common time (s), for counting wraps.
            rate_offsets: What receivers read from the carrier, by name.

        Returns:
            The fixes that are now ready.
        """
        if not self._site.reference:
            self._site.check_for_stamps()
        if sender in heard:
            raise InputError(f"node {sender} cannot receive its own message")
        raw = {str(name): stamp for name, stamp in {**({} if sent is None else {sender: sent}), **heard}.items()}
        return self._stream.add(str(sender), self._counters.read(raw, host_time), host_time, rate_offsets)

    def measure(self, readings: pd.DataFrame | Iterable[Mapping[str, Any]]) -> list[Fix]:
        """Take some readings, as rows with a log's columns. Returns the fixes that are now ready.

        Those of one `host_time` belong in one call, since differences share errors and a turn belongs to its step.
        """
        rows, notes = checked(pd.DataFrame(readings), self._site)
        self._notes = list(dict.fromkeys((*self._notes, *notes)))
        return self._stream.measure(rows)

    def flush(self) -> list[Fix]:
        """The fixes from the messages that are still held for the lag."""
        return self._stream.flush()
