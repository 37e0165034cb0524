"""The power cuts, partitions, pauses and clock steps that can be added to a run."""

from collections.abc import Iterator

import networkx as nx

from scenarios.exploring.attempts import Attempts, Timeline
from scenarios.exploring.delays import just_past
from sim.run import world_of
from sim.world.events import OFF, PARTITION, PAUSE, STEP, Event


def possible_events(attempts: Attempts, timeline: Timeline) -> Iterator[Event]:
    """Each begins just after something that its nodes do, and ends in time for the run to show what follows."""
    allowed, setup = attempts.setup.explore, attempts.setup
    last = setup.duration - (allowed.recover or 0.0)
    single = [(OFF, allowed.off), (PAUSE, allowed.pause), (STEP, allowed.step), (STEP, -allowed.step)]
    for node, moments in timeline.moments.items():
        if allowed.nodes is None or node in allowed.nodes:
            times = dict.fromkeys(just_past(time) for time, _ in moments)
            for action, seconds in (own for own in single if own[1]):
                more = {"clock": allowed.clock} if action == OFF and allowed.clock != "runs" else {}
                first = Event(at=0, action=action, nodes=(node,), seconds=seconds, **more)
                yield from (moved(first, time) for time in times if time + lasting(first) < last)
    for side in _sides(attempts) if allowed.partition else ():
        first = Event(at=0, action=PARTITION, nodes=side, seconds=allowed.partition)
        # Only a message across it can tell one start from another.
        crossing = (
            time for (to, sender, _, _), time in timeline.receptions.items() if (to in side) != (sender in side)
        )
        yield from (
            moved(first, time)
            for time in {0.0: None, **dict.fromkeys(map(just_past, crossing))}
            if time + allowed.partition < last
        )


def moved(event: Event, time: float) -> Event:
    return event.model_copy(update={"at": time})


def lasting(event: Event) -> float:
    """A clock that steps back holds its timers up for as long."""
    seconds = event.seconds or 0.0
    return max(0.0, -seconds) if event.action == STEP else seconds


def _sides(attempts: Attempts) -> list[tuple[str, ...]]:
    """The smaller side of each split into some node's nearest few and the rest."""
    world, allowed = world_of(attempts.plain), attempts.setup.explore.nodes
    names = world.roster.everyone
    graph = nx.Graph((own.name, hop.receiver.name) for own in world.stations for hop in own.hops.values())
    sides: dict[frozenset[frozenset[str]], tuple[str, ...]] = {}
    for start in (name for name in names if name in graph):
        nearest = [name for name in nx.bfs_tree(graph, start) if name in names]
        for size in range(1, min(len(nearest), len(names) - 1) + 1):
            near = frozenset(nearest[:size])
            both = sorted((near, frozenset(names) - near), key=len)
            if fitting := [side for side in both if allowed is None or side <= set(allowed)]:
                sides.setdefault(frozenset(both), tuple(name for name in names if name in fitting[0]))
    return list(sides.values())
