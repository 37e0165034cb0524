"""The paper's two protocols, as schedules in any of the named orders."""

from collections.abc import Sequence
from itertools import chain, cycle, islice, zip_longest

from sim import streams
from sim.log.base.errors import MAX_SCHEDULE_ROWS, InputError, check_limit, choices
from sim.scripting.schedule import Schedule, Slot

ORDERS = ("round-robin", "burst", "one-way-first", "random")
SENSOR_SENDS = ("each", "burst", "end")

# Sender and addressee of a message; a turn is the messages that one anchor exchanges in one go.
Pair = tuple[str, str | None]
Turn = list[Pair]


def two_way(
    anchors: Sequence[str],
    tags: Sequence[str],
    *,
    messages: int = 10,
    duration: float = 100.0,
    order: str = "round-robin",
    pattern: str = "fr",
    spacing: float | None = None,
    reply_delay: float | None = None,
    jitter: float = 0.0,
    seed: int = 0,
) -> Schedule:
    """Each anchor exchanges `messages` (the paper's K) with each tag, and only the addressee stamps them.

    A turn follows `pattern`, in which `f` is a forward message from the anchor and `r` a reverse one. Slots
    fill `duration` evenly, or lie `spacing` apart. With `reply_delay`, a tag's message that follows one to it
    is a reply, sent that long after the reception.
    """
    if not pattern or set(pattern) - set("fr"):
        raise InputError(f"pattern {pattern!r} must be made of 'f' (forward) and 'r' (reverse), such as 'ffr'")
    _check(anchors, tags, messages)
    turns = [
        _turns([(anchor, tag) if step == "f" else (tag, anchor) for step in pattern], messages)
        for tag in tags
        for anchor in anchors
    ]
    return timed(_arranged(turns, order, anchors, seed), anchors, duration, spacing, reply_delay, jitter)


def atpl(
    anchors: Sequence[str],
    tags: Sequence[str],
    *,
    messages: int = 10,
    duration: float = 100.0,
    order: str = "round-robin",
    sensor_sends: str = "each",
    burst_length: int = 4,
    spacing: float | None = None,
    reply_delay: float | None = None,
    jitter: float = 0.0,
    seed: int = 0,
) -> Schedule:
    """Asymmetrical time-stamping and passive listening: all is broadcast, and everyone else stamps it.

    The tags transmit after `each` anchor message, after each anchor's `burst` of `burst_length`, or once at
    the `end`. There are as many transmissions as in `two_way` with the same `messages`.
    """
    if sensor_sends not in SENSOR_SENDS:
        raise InputError(f"unknown sensor_sends {sensor_sends!r}; {choices(sensor_sends, SENSOR_SENDS)}")
    _check(anchors, tags, messages)
    replies: Turn = [(tag, None) for tag in tags]
    repeats = burst_length if sensor_sends == "burst" else 1
    tail = [] if sensor_sends == "end" else replies
    turns = [_turns([*[(anchor, None)] * repeats, *tail], messages * len(tags)) for anchor in anchors]
    sequence = _arranged(turns, order, anchors, seed)
    if sensor_sends == "end":
        sequence[-len(replies) :] = replies
    return timed(sequence, anchors, duration, spacing, reply_delay, jitter)


def _check(anchors: Sequence[str], tags: Sequence[str], messages: int) -> None:
    if not anchors or not tags or messages < 1:
        raise InputError("this protocol needs at least one anchor, one tag and one message")
    check_limit(len(anchors) * len(tags) * messages, MAX_SCHEDULE_ROWS, "messages", "send fewer")


def _turns(turn: Turn, messages: int) -> list[Turn]:
    sequence = list(islice(cycle(turn), messages))
    return [sequence[start : start + len(turn)] for start in range(0, messages, len(turn))]


def _arranged(turns: list[list[Turn]], order: str, anchors: Sequence[str], seed: int) -> list[Pair]:
    if order not in ORDERS:
        raise InputError(f"unknown order {order!r}; {choices(order, ORDERS)}")
    rounds = turns if order == "burst" else zip_longest(*turns, fillvalue=[])
    sequence: list[Pair] = list(chain.from_iterable(chain.from_iterable(rounds)))
    if order == "one-way-first":
        sequence.sort(key=lambda pair: pair[0] not in anchors)
    if order == "random":
        sequence = [sequence[index] for index in streams.generator(seed, "order").permutation(len(sequence))]
    return sequence


def timed(
    sequence: Sequence[Pair],
    anchors: Sequence[str],
    duration: float,
    spacing: float | None,
    reply_delay: float | None,
    jitter: float,
) -> Schedule:
    """Put each message in the middle of its slot."""
    step = duration / len(sequence) if spacing is None else spacing
    if not step > 0 or not (reply_delay is None or 0 < reply_delay <= step):
        raise InputError(f"slots are {step:g} s apart; that must be positive, and no shorter than reply_delay")
    slots: list[Slot] = []
    for index, (sender, to) in enumerate(sequence):
        forward = sender in anchors
        asked = index > 0 and slots[-1].kind == "forward" and slots[-1].to in (None, sender)
        if reply_delay is not None and not forward and asked and to in (None, slots[-1].sender):
            slots.append(Slot(slots[-1].time + reply_delay, sender, to, "reverse", reply=True))
        else:
            slots.append(Slot((index + 0.5) * step, sender, to, "forward" if forward else "reverse"))
    return Schedule(slots, jitter)
