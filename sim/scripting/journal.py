"""What scripts report while a run goes on, checked and kept for scoring."""

import math
import numbers
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from sim.engine.events import Engine
from sim.scripting.logbook import Logbook
from sim.time import NEVER, Instant, Line, femto, instant, reading
from sim.utilities.errors import MAX_SAMPLES, InputError, check_limit, choices
from sim.world.stations import Station
from sim.world.world import World

# From a node's own reading to what it takes the reference's clock to read.
Conversion = Callable[[Instant], Instant]

# The columns of `Run.reports`, which a user's numbers may not be named after.
COLUMNS = (
    *("true_time", "node", "reporter"),
    *("x", "y", "z", "true_x", "true_y", "true_z", "position_error"),
    *("time", "reference_time", "time_error"),
    *("peer", "range", "true_range", "range_error"),
)
# Unless it is stated, the interval between samples is a power of two of femtoseconds, so that it keeps step with no
# round period. It is the shortest that gives no more samples than this.
_MOST_SAMPLES = 2048
_SHORTEST_INTERVAL = 2**20
# Shared by all reports that have no ranges or no numbers.
_NOTHING: Mapping[str, float] = {}


class Report(NamedTuple):
    """One call of `Node.report`, at a true time. The reporter takes the time to be its `reading` plus `correction`."""

    time: int
    reading: int
    subject: Station
    reporter: Station
    position: tuple[float, ...] | None
    correction: int | None
    ranges: Mapping[str, float]
    numbers: Mapping[str, float]
    root: Station | None


class Belief:
    """What one node takes the reference's time to be, as a correction to its own reading.

    From each time in `since`, it is the one in `corrections`, or follows the line there. Where that is None, a function
    of the script's holds, whose values are in `sampled`. After a restart there is neither, unless the node has set its
    clock.
    """

    def __init__(self) -> None:
        self.since: list[int] = []
        self.corrections: list[int | Line | None] = []
        self.sampled: dict[int, int] = {}
        self.forgotten = self.has_set_clock = False

    def hold(self, time: int, correction: int | Line | None) -> None:
        self.since.append(time)
        self.corrections.append(correction)
        self.forgotten = False


class Journal:
    """A script's function is sampled during the run, since it may close over values that change afterwards.

    A `Line` cannot change, so it is kept and costs nothing until it is read. Nor does a function where the journal
    `skips_samples`; it has `skipped` if there was one. `wanted` says whether the reports will be read, and `declined`
    that a script asked and was told not.
    """

    def __init__(
        self,
        world: World,
        engine: Engine,
        until: int,
        interval: float | None,
        wanted: bool,
        skips_samples: bool = False,
    ) -> None:
        if interval is not None and not 1e-12 <= interval < math.inf:
            raise InputError(f"sample_interval must be a positive number of seconds, not {interval}")
        self._world, self._engine, self._until = world, engine, until
        self._stated_interval = None if interval is None else femto(interval)
        self.wanted, self.declined = wanted, False
        self._skips_samples, self.skipped = skips_samples, False
        self._reference = world.named[world.roster.reference]
        self.reports: list[Report] = []
        self.logbook = Logbook(world)
        # The reference is the root until a script names one, or says that there is none.
        self.has_fixed_root = True
        # From each true time on, the root that a node names.
        self.roots: dict[Station, list[tuple[int, Station | None]]] = {}
        # What scripts print, each line with its true time and node; and the nodes that gave each warning.
        self.lines: list[tuple[int, str, str]] = []
        self.warnings: dict[str, dict[str, None]] = {}
        self.beliefs: dict[Station, Belief] = {}
        self._conversions: dict[Station, Conversion] = {}
        self._watching = False
        # On the grid, were the clocks never adjusted.
        self._free_readings: dict[Station, list[int]] = {}
        if until != NEVER:
            self.grid(until)

    def grid(self, end: int) -> range:
        """The true times at which time error is sampled in a run of this length. A longer run's are among them."""
        interval = self._stated_interval or max(_SHORTEST_INTERVAL, 1 << (end // _MOST_SAMPLES).bit_length())
        check_limit(end // interval, MAX_SAMPLES, "samples of each clock", "raise sample_interval")
        return range(0, end, interval)

    def add(
        self, reporter: Station, local: int, about: Any, position: Any, time: Any, ranges: Any, own: Mapping[str, Any]
    ) -> None:
        """Check and keep the arguments of `Node.report`, made at the reading `local`."""
        subject = reporter if about is None else self._named(about)
        if time is not None and subject is not reporter:
            raise InputError("a node can report only its own idea of the time; leave out time, or about")
        root = None
        if own and isinstance(named := own.get("root", 0), str | None):
            own, self.has_fixed_root = {name: value for name, value in own.items() if name != "root"}, False
            root = None if named is None else self._named(named)
            if root or subject in self.roots:
                self.roots.setdefault(subject, []).append((self._engine.time, root))
        self.reports.append(
            Report(
                self._engine.time,
                local,
                subject,
                reporter,
                None if position is None else _point(position, len(subject.start)),
                None if time is None else self._believe(reporter, local, time),
                _NOTHING if ranges is None else self._ranges(subject, ranges),
                _numbers(own) if own else _NOTHING,
                root,
            )
        )

    def adjusted(self, station: Station, stepped: bool) -> None:
        """A clock that is adjusted counts as it reads, and a step takes the place of an instant reported before."""
        belief = self.beliefs.get(station)
        is_function = belief and not (belief.forgotten or isinstance(belief.corrections[-1], int))
        if belief is None or belief.forgotten or (stepped and not is_function):
            (belief := self.beliefs.setdefault(station, Belief())).hold(self._engine.time, 0)
        belief.has_set_clock = True

    def forget(self, station: Station, clock_too: bool = False) -> None:
        """A node that restarts knows no root, and no time unless it has set its clock and that runs on."""
        self._conversions.pop(station, None)
        if station in self.roots:
            self.roots[station].append((self._engine.time, None))
        if belief := self.beliefs.get(station):
            belief.has_set_clock &= not clock_too
            belief.hold(self._engine.time, 0 if belief.has_set_clock else None)
            belief.sampled.pop(self._engine.time, None)
            belief.forgotten = True

    def close(self, cut_short: bool) -> None:
        """Let go of the scripts, once the run is over."""
        if cut_short and self._until != NEVER:
            # The samples so far lie on the grid of the whole duration.
            self._stated_interval = self.grid(self._until).step
        del self._engine, self._conversions, self._free_readings

    def _believe(self, station: Station, local: int, time: Any) -> int:
        belief = self.beliefs.get(station) or self.beliefs.setdefault(station, Belief())
        moment, now = self._engine.time, instant(station.clock.quantise(local))
        if not self.has_fixed_root and station is not self._reference and self._reference in self._conversions:
            # The report is scored against the reference's own time.
            self._note_sample(self._reference, moment, self._reference.clock.read(moment))
        if not callable(time) or type(time) is Line:
            self._conversions.pop(station, None)
            correction = _correction(time(now) if callable(time) else time, now)
            belief.hold(moment, time if callable(time) else correction)
            return correction
        self._conversions[station] = time
        belief.hold(moment, None)
        belief.sampled[moment] = correction = _correction(time(now), now)
        self.skipped = self._skips_samples
        if not (self._watching or self.skipped):
            self._watch(moment)
        return correction

    def _watch(self, after: int) -> None:
        # A run with no duration lasts at least until its next event, so its grid only ever thins out.
        interval = self.grid(self._engine.ahead if self._until == NEVER else self._until).step
        self._engine.watch((after // interval + 1) * interval, self._sample)
        self._watching = True

    def _sample(self, time: int) -> None:
        place = None if self._until == NEVER else self.grid(self._until).index(time)
        for station in tuple(self._conversions):
            if time < station.fails:
                clock, self._engine.running = station.clock, station.name
                if place is not None and station not in self._free_readings:
                    self._free_readings[station] = clock.free_readings(self.grid(self._until))
                if place is None:
                    self._note_sample(station, time, clock.read(time))
                else:
                    self._note_sample(station, time, self._free_readings[station][place] + clock.shift(time, time + 1))
        self._watch(time)

    def _note_sample(self, station: Station, time: int, local: int) -> None:
        now = instant(local)
        self.beliefs[station].sampled[time] = _correction(self._conversions[station](now), now)

    def _named(self, name: Any) -> Station:
        if str(name) not in self._world.named:
            raise InputError(f"the report names {name!r}, which is not a node; {choices(name, self._world.named)}")
        return self._world.named[str(name)]

    def _ranges(self, subject: Station, ranges: Any) -> dict[str, float]:
        if not isinstance(ranges, Mapping):
            raise InputError(f"ranges is a mapping from names to metres, such as {{'A1': 4.2}}, not {ranges!r}")
        for name, distance in ranges.items():
            if self._named(name) is subject:
                raise InputError(f"the report has a range from {subject.name} to itself; name the other node")
            if not (isinstance(distance, _REAL) and math.isfinite(distance)):
                raise InputError(f"the range to {name} must be a finite number of metres, not {distance!r}")
        return {str(name): float(distance) for name, distance in ranges.items()}


# The abstract class alone would do, but it is slow to test.
_REAL = (float, int, numbers.Real)


def _point(position: Any, space: int) -> tuple[float, ...]:
    try:
        point = () if isinstance(position, str) else tuple(map(float, position))
    except (TypeError, ValueError):
        point = ()
    if len(point) != space or not all(map(math.isfinite, point)):
        raise InputError(f"a position here is {space} finite coordinates, not {position!r}; with no fix, report none")
    return point


def _correction(believed: Any, now: Instant) -> int:
    try:
        return reading(believed) - now.femtoseconds
    except TypeError:
        raise InputError(
            f"time is an Instant, or a function from the node's reading to one; found {believed!r}"
        ) from None


def _numbers(own: Mapping[str, Any]) -> dict[str, float]:
    for name, value in own.items():
        if name in COLUMNS:
            meant = {"range": "ranges={name: metres}", "x": "position=(x, y)", "y": "position=(x, y)"}.get(name)
            raise InputError(f"{name!r} is a column of run.reports; " + (f"write {meant}" if meant else "rename it"))
        if not isinstance(value, (*_REAL, np.bool_)):
            mend = choices(name, ("position", "time", "ranges"), 0.8)
            raise InputError(f"the reported {name} must be a number, not {value!r}" + f"; {mend}" * ("?" in mend))
    return {name: float(value) for name, value in own.items()}
