"""The faults that can be added to a run, and the pieces of work that try them."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from scenarios.exploring.attempts import Attempts, Timeline, Tried
from scenarios.exploring.changes import possible_events
from scenarios.exploring.delays import direct, just_past, sweep
from sim import streams
from sim.engine.faults import DROP, DUPLICATE, HOLD, LAG, LATE, RESTART, Fault, Injected
from sim.world.events import Event

# Faults that break a protocol together mostly lie close. So this share of a sample's later faults is drawn from those
# that follow the one before, each of which is this likely to be passed over for the next.
_NEARBY, _PASSED_OVER = 0.7, 0.6


def possible(attempts: Attempts, parent: Tried) -> list[Injected]:
    """Each fault that could be added, in order of time. One that takes a delay has the longest."""
    allowed, timeline = attempts.setup.explore, parent.timeline
    assert timeline is not None
    actions = [(DROP, 0.0)] * allowed.drop + [(DUPLICATE, allowed.hold)] * allowed.duplicate
    actions += [(action, seconds) for action, seconds in ((HOLD, allowed.hold), (LAG, allowed.lag)) if seconds]
    # A reception that no script reads is only in the log, where a check might look.
    logged = [own for own in actions if own[0] in (DROP, HOLD) and attempts.checks]
    read = {reception for moments in timeline.moments.values() for _, reception in moments}
    taken = {fault.address for fault in parent.faults if isinstance(fault, Fault)}
    found: list[Injected] = list(possible_events(attempts, timeline))
    for address in timeline.receptions:
        if address not in taken and (allowed.kinds is None or address[2] in allowed.kinds):
            found += [Fault(action, *address, seconds) for action, seconds in (actions if address in read else logged)]
    for address in timeline.sends if allowed.late else ():
        if address not in taken and (allowed.kinds is None or address[2] in allowed.kinds):
            found.append(Fault(LATE, *address, allowed.late))
    for node, moments in timeline.moments.items():
        if allowed.restart is True or node in (allowed.restart or ()):
            times = dict.fromkeys(just_past(time) for time, _ in moments)
            found += [Fault(RESTART, node, seconds=time) for time in times if time < attempts.setup.duration]
    return sorted((fault for fault in found if fault not in parent.faults), key=timeline.time_of)


def closeness(timeline: Timeline, faults: Sequence[Injected]) -> float:
    """A weight for trying a set early, which falls with the number of receptions between its faults."""
    times = [timeline.time_of(fault) for fault in faults] or [0.0]
    between = bisect_left(timeline.times, max(times)) - bisect_right(timeline.times, min(times))
    return 1 / (1 + max(between, 0)) ** 2


def has_delays(fault: Injected) -> bool:
    """Whether it delays a reception, by seconds that the search chooses."""
    return fault.action in (DUPLICATE, HOLD, LAG) and bool(fault.seconds)


class Addition(NamedTuple):
    """One fault on top of a run's, with every delay that changes an order."""

    parent: Tried
    fault: Injected

    def runs(self, attempts: Attempts) -> Iterator[tuple[Tried, bool]]:
        """Each run, and whether it is worth adding to."""
        base, fault = self.parent, self.fault
        if isinstance(fault, Event):
            yield attempts([*base.faults, fault]), True
            return
        if fault.action == DUPLICATE or not has_delays(fault):
            base = attempts([*base.faults, fault._replace(seconds=0.0) if fault.action == DUPLICATE else fault])
            yield base, True
        if has_delays(fault) and base.timeline and fault.address in base.timeline.receptions:
            yield from sweep(attempts, base, fault)


class Walk(NamedTuple):
    """Random faults, added one by one until there are `most`. The start is run first if it has no timeline."""

    start: Tried
    most: int
    number: int

    def runs(self, attempts: Attempts) -> Iterator[tuple[Tried, bool]]:
        rng, tried = streams.generator(attempts.setup.seed, "explore", self.number), self.start
        if tried.timeline is None:
            yield (tried := attempts(tried.faults)), False
        # A new fault can take an earlier one's reception away, so the steps are counted and not the faults.
        for _ in range(self.most - len(tried.faults)):
            if tried.timeline is None or not (faults := possible(attempts, tried)):
                return
            fault = _drawn(faults, tried.faults, tried.timeline, rng)
            if isinstance(fault, Fault) and has_delays(fault):
                delays = direct(tried.timeline, fault)
                at_once = fault.action == DUPLICATE and rng.random() < 0.5
                fault = fault._replace(seconds=0.0 if at_once else delays[rng.integers(len(delays))])
            yield (tried := attempts([*tried.faults, fault])), False


def _drawn(
    faults: Sequence[Injected], before: Sequence[Injected], timeline: Timeline, rng: np.random.Generator
) -> Injected:
    """Each kind of fault is as likely as another, however many places there are for it."""
    actions = sorted({fault.action for fault in faults})
    action = actions[rng.integers(len(actions))]
    own = [fault for fault in faults if fault.action == action]
    if before and rng.random() < _NEARBY:
        last = max(timeline.time_of(fault) for fault in before)
        if following := [fault for fault in own if timeline.time_of(fault) >= last]:
            return following[(rng.geometric(1 - _PASSED_OVER) - 1) % len(following)]
    return own[rng.integers(len(own))]


class Job(NamedTuple):
    """Pieces of work for one process, each of at most `budget` runs. Sets of `most` faults are never added to."""

    pieces: Sequence[Addition | Walk]
    budget: int
    most: int


def carry_out(attempts: Attempts, job: Job) -> list[list[Tried]]:
    """The runs of each piece, up to the first failure. Only those that are worth adding to keep their timeline."""
    results: list[list[Tried]] = []
    for piece in job.pieces:
        results.append([])
        for tried, is_new in islice(piece.runs(attempts), job.budget):
            results[-1].append(tried if is_new and len(tried.faults) < job.most else tried._replace(timeline=None))
            if tried.failure:
                return results
    return results
