"""Making a failure simple: fewer faults, on earlier messages, with shorter and rounder delays."""

import math
from collections.abc import Iterator, Sequence
from contextlib import closing
from functools import partial
from itertools import combinations, islice
from typing import NamedTuple

from scenarios.exploring.attempts import Attempts, Tried
from scenarios.exploring.changes import moved
from scenarios.exploring.moves import Addition, has_delays
from scenarios.study.workers import in_order
from sim.engine.faults import LAG, LATE, RESTART, Fault, Injected
from sim.world.events import Event

# Each step tries at most this many runs before it finds something simpler, or gives up.
_MOST_TRIES = 64
_MOST_DIGITS = 6
# An event is tried at these shares of its time, and of its length.
_SHARES = (1 / 16, 1 / 4, 1 / 2, 3 / 4)


class _Sweep(NamedTuple):
    """The search for a shorter delay of one fault, in which each run leads to the next."""

    faults: tuple[Injected, ...]
    fault: Fault


_Candidate = Sequence[Injected] | _Sweep


def shrunk(attempts: Attempts, failed: Tried, jobs: int | None) -> Tried:
    """Of a step's candidates the first that fails is taken, however many are tried at once."""
    for simpler in (_fewer, _earlier, _fewer, _smaller_events, _shorter, _rounder):
        while True:
            candidates = list(islice(simpler(attempts, failed), _MOST_TRIES))
            with closing(in_order(partial(_failure, attempts), candidates, jobs)) as results:
                if not (found := next(filter(None, results), None)):
                    break
            failed = found
    return failed


def _failure(attempts: Attempts, candidate: _Candidate) -> Tried | None:
    runs = _swept(attempts, *candidate) if isinstance(candidate, _Sweep) else [attempts(candidate)]
    return next((own._replace(timeline=None) for own in islice(runs, _MOST_TRIES) if own.failure), None)


def _swept(attempts: Attempts, faults: tuple[Injected, ...], fault: Fault) -> Iterator[Tried]:
    base = attempts(_with(faults, fault, None))
    for tried, _ in Addition(base, fault).runs(attempts) if len(base.faults) == len(faults) - 1 else ():
        delays = [own.seconds for own in tried.faults if isinstance(own, Fault) and own.address == fault.address]
        if delays and delays[0] < fault.seconds:
            yield tried


def _with(faults: Sequence[Injected], old: Injected, new: Injected | None) -> list[Injected]:
    return [fault for fault in faults if fault != old] + ([new] if new else [])


def _fewer(attempts: Attempts, failed: Tried) -> Iterator[_Candidate]:
    """All the sets that lack one fault come first, so that a result has none to spare however many it has."""
    for size in range(len(failed.faults) - 1, 0, -1):
        yield from combinations(failed.faults, size)


def _earlier(attempts: Attempts, failed: Tried) -> Iterator[_Candidate]:
    numbered = [fault for fault in failed.faults if isinstance(fault, Fault)]
    if len(numbered) == len(failed.faults):
        for step in range(min((fault.number for fault in numbered), default=0) - 1, 0, -1):
            yield [fault._replace(number=fault.number - step) for fault in numbered]


def _smaller_events(attempts: Attempts, failed: Tried) -> Iterator[_Candidate]:
    """On fewer nodes, shorter and earlier, down to a thousandth of the run and of the length that is allowed."""
    for event in (own for own in failed.faults if isinstance(own, Event)):
        seconds, longest = event.seconds or 0.0, getattr(attempts.setup.explore, event.action)
        fewer = combinations(event.nodes, len(event.nodes) - 1) if len(event.nodes) > 1 else ()
        others = [event.changed(nodes=nodes) for nodes in fewer]
        lengths, times = ([float(f"{own * share:.2g}") for share in _SHARES] for own in (seconds, event.at))
        others += [event.changed(seconds=own) for own in lengths if abs(own) >= longest / 1000]
        others += [moved(event, own) for own in times if own >= attempts.setup.duration / 1000]
        yield from (_with(failed.faults, event, other) for other in others)


def _shorter(attempts: Attempts, failed: Tried) -> Iterator[_Candidate]:
    return (_Sweep(failed.faults, own) for own in failed.faults if isinstance(own, Fault) and has_delays(own))


def _rounder(attempts: Attempts, failed: Tried) -> Iterator[_Candidate]:
    allowed = attempts.setup.explore
    for fault in failed.faults:
        if isinstance(fault, Event):
            others: list[Injected] = [moved(fault, time) for time in _rounded_up(fault.at)]
        else:
            longest = {RESTART: math.inf, LAG: allowed.lag, LATE: allowed.late}.get(fault.action, allowed.hold)
            others = [fault._replace(seconds=own) for own in _rounded_up(fault.seconds) if own <= longest]
        yield from (_with(failed.faults, fault, other) for other in others)


def _rounded_up(seconds: float) -> Iterator[float]:
    """To ever more digits, but fewer than it has."""
    for digits in range(2, _MOST_DIGITS) if seconds else ():
        if float(f"{seconds:.{digits}g}") == seconds:
            return
        unit = 10.0 ** (math.floor(math.log10(seconds)) + 1 - digits)
        yield float(f"{math.ceil(seconds / unit) * unit:.{digits}g}")
