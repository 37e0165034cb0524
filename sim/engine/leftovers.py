"""What is left when a run ends: who waits for what, and which of that looks like a mistake."""

import difflib
from collections.abc import Iterator
from pathlib import Path
from types import GeneratorType
from typing import Any, NamedTuple

import simpy

from sim.engine.mailbox import Wait
from sim.engine.medium import Medium
from sim.utilities.decimals import FEMTO
from sim.utilities.errors import listing

# Two kinds that are this alike, by difflib's measure, are taken to be one with a slip in it.
_ALIKE = 0.8


class Waiting(NamedTuple):
    """A process that had not ended: its function's name, the true time that it `started`, and where it stands."""

    node: str
    script: str
    started: float
    line: str
    waits_for: str


class Leftovers(NamedTuple):
    """`quiet` means that nothing more could have happened. `ended` has the node and function of processes that did.

    `unread` counts the messages in each node's buffer by kind, and `wanted` has the kinds that it ever asked for.
    """

    quiet: bool
    waiting: list[Waiting]
    ended: set[tuple[str, str]]
    unread: dict[tuple[str, str], int]
    wanted: dict[str, set[str | None]]

    @classmethod
    def of(cls, medium: Medium) -> "Leftovers":
        engine, unread = medium.engine, dict[tuple[str, str], int]()
        waiting = [
            Waiting(life.name, steps.__name__, started / FEMTO, _line(steps), _awaited(process.target))
            for steps, (life, started, process) in engine.processes.items()
            if engine.time < life.until
        ]
        for mailbox in medium.mailboxes:
            for (kind, _), queue in mailbox.unread.items():
                unread[mailbox.name, kind] = unread.get((mailbox.name, kind), 0) + len(queue)
        wanted = {mailbox.name: {kind for kind, _ in mailbox.subscriptions} for mailbox in medium.mailboxes}
        return cls(engine.quiet, waiting, engine.ended, unread, wanted)


def _line(steps: Any) -> str:
    while isinstance(steps.gi_yieldfrom, GeneratorType):
        steps = steps.gi_yieldfrom
    return f"{Path(steps.gi_code.co_filename).name}:{steps.gi_frame.f_lineno}" if steps.gi_frame else ""


def _awaited(event: Any) -> str:
    if isinstance(event, Wait):
        what = "any message" if event.kind is None else repr(event.kind)
        return what + f" from {event.sender}" * bool(event.sender) + " that passes its test" * bool(event.where)
    if isinstance(event, simpy.events.Condition):
        joint = " and " if isinstance(event, simpy.AllOf) or event._evaluate is event.all_events else " or "
        return joint.join(_awaited(own) for own in event._events if not own.triggered)
    return "another process" if isinstance(event, simpy.Process) else "a timer or another event"


def mistakes(medium: Medium) -> Iterator[str]:
    """Warnings about kinds that nobody sent. A server that waits for more of what it has had is no mistake."""
    sent, stuck = medium.kinds_sent, dict[str, list[str]]()
    for station, mailbox in zip(medium.world.stations, medium.mailboxes, strict=True):
        for kind in sorted({kind for kind, _ in mailbox.subscriptions if kind is not None and kind not in sent}):
            ignored = {own.lower(): own for own in medium.kinds_unasked_for(station)}
            alike = difflib.get_close_matches(str(kind).lower(), ignored, 1, _ALIKE)
            blocked = medium.engine.quiet and any(wait.kind == kind and wait.callbacks for wait in mailbox.waits)
            if alike or (blocked and medium.engine.time < station.fails):
                hint = f", while {ignored[alike[0]]!r} lies unread" if alike else ""
                stuck.setdefault(f"{kind!r}, which nobody sent{hint}", []).append(station.name)
    for what, names in stuck.items():
        yield f"{listing(names)} waited for {what}; run.explain() says who waits for what"
