"""Making a failure simple: fewer faults, on earlier messages, with shorter and rounder delays."""

import math
from collections.abc import Iterator
from itertools import combinations, islice

from scenarios.exploring.attempts import Attempts, Tried
from scenarios.exploring.moves import Addition, has_delays
from sim.engine.faults import RESTART, Fault

# Each of the four steps tries at most this many runs before it finds something simpler, or gives up.
_MOST_TRIES = 64
_MOST_DIGITS = 6


def shrunk(attempts: Attempts, failed: Tried) -> Tried:
    for simpler in (_fewer, _earlier, _fewer, _shorter, _rounder):
        while found := next((own for own in islice(simpler(attempts, failed), _MOST_TRIES) if own.failure), None):
            failed = found
    return failed


def _fewer(attempts: Attempts, failed: Tried) -> Iterator[Tried]:
    """All the sets that lack one fault come first, so that a result has none to spare however many it has."""
    count = len(failed.faults)
    for size in range(count - 1, 0, -1):
        yield from map(attempts, combinations(failed.faults, size))


def _earlier(attempts: Attempts, failed: Tried) -> Iterator[Tried]:
    numbers = [fault.number for fault in failed.faults]
    for step in range(min(numbers, default=0) - 1, 0, -1):
        yield attempts([fault._replace(number=fault.number - step) for fault in failed.faults])


def _with(failed: Tried, old: Fault, new: Fault | None) -> list[Fault]:
    return [fault for fault in failed.faults if fault != old] + ([new] if new else [])


def _shorter(attempts: Attempts, failed: Tried) -> Iterator[Tried]:
    for fault in filter(has_delays, failed.faults):
        base = attempts(_with(failed, fault, None))
        for tried, _ in Addition(base, fault).runs(attempts):
            delays = [own.seconds for own in tried.faults if own.address == fault.address]
            if len(base.faults) == len(failed.faults) - 1 and delays and delays[0] < fault.seconds:
                yield tried


def _rounder(attempts: Attempts, failed: Tried) -> Iterator[Tried]:
    allowed = attempts.setup.explore
    for fault in failed.faults:
        longest = {RESTART: math.inf, "lag": allowed.lag}.get(fault.action, allowed.hold)
        for digits in range(2, _MOST_DIGITS) if fault.seconds else ():
            if float(f"{fault.seconds:.{digits}g}") == fault.seconds:
                break
            unit = 10.0 ** (math.floor(math.log10(fault.seconds)) + 1 - digits)
            if (rounded := float(f"{math.ceil(fault.seconds / unit) * unit:.{digits}g}")) <= longest:
                yield attempts(_with(failed, fault, fault._replace(seconds=rounded)))
