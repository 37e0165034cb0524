"""All that changed the network during a run, however it was asked for."""

import math
from collections.abc import Iterable, Iterator

import pandas as pd

from sim.engine.faults import RESTART, Fault, Injected
from sim.time import NEVER, femto
from sim.utilities.decimals import FEMTO
from sim.world.events import HEAL, OFF, ON, PARTITION
from sim.world.timeline import Span, Spans
from sim.world.world import World

# A true time, an action, its node or one side of a partition, and the seconds of a step or a pause.
_Change = tuple[int, str, tuple[str, ...], float]


def changes_of(world: World, faults: Iterable[Injected], end: int) -> pd.DataFrame:
    """See `Run.events`."""
    restarts = (own for own in faults if isinstance(own, Fault) and own.action == RESTART)
    changes = [*_of_power(world), *_of_timeline(world)]
    changes += [(femto(own.seconds), RESTART, (own.node,), math.nan) for own in restarts]
    rows = [(time / FEMTO, *rest) for time, *rest in sorted(changes, key=lambda own: own[0]) if time <= end]
    kinds = {"at": float, "action": str, "nodes": object, "seconds": float}
    return pd.DataFrame(rows, columns=list(kinds)).astype(kinds)


def _of_power(world: World) -> Iterator[_Change]:
    """Nodes that change together share a row."""
    together: dict[tuple[int, str], list[str]] = {}
    for station in world.stations:
        before, after = [Span(-1, station.joins)] * bool(station.joins), [Span(station.fails, 2 * NEVER)]
        for start, end, _ in () if station.is_always_on else Spans([*before, *station.outages, *after]):
            for time, action in ((start, OFF), (end, ON)):
                if time >= 0:
                    together.setdefault((time, action), []).append(station.name)
    return ((time, action, tuple(names), math.nan) for (time, action), names in together.items())


def _of_timeline(world: World) -> Iterator[_Change]:
    timeline = world.timeline
    for span, side in timeline.partitions:
        nodes = tuple(name for name in world.named if name in side)
        yield from ((span.start, PARTITION, nodes, math.nan), (span.end, HEAL, nodes, math.nan))
    for event in (*timeline.clock_steps, *timeline.pauses):
        yield femto(event.at), event.action, event.nodes, event.seconds or math.nan
