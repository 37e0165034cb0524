"""The paper's two protocols, as schedules in any of the named orders."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from itertools import chain, cycle, islice, zip_longest
from typing import Any

from sim import streams
from sim.scripting.schedule import Schedule, Slot
from sim.utilities.errors import MAX_SCHEDULE_ROWS, InputError, check_limit, choices

ORDERS = ("round-robin", "burst", "one-way-first", "random")
SENSOR_SENDS = ("each", "burst", "end")

# Sender and addressee of a message; a turn is the messages that one anchor exchanges in one go.
Pair = tuple[str, str | None]
Turn = list[Pair]
# A name, or a function from the messages in round-robin order, and a generator, to the messages in another.
Order = str | Callable[..., Iterable[Any]]


def two_way(
    anchors: Sequence[str],
    tags: Sequence[str],
    *,
    messages: int = 10,
    duration: float = 100.0,
    order: Order = "round-robin",
    pattern: str = "fr",
    spacing: float | None = None,
    reply_delay: float | None = None,
    jitter: float = 0.0,
    seed: int = 0,
) -> Schedule:
    """Two-way time-stamp exchange between each anchor and each tag. Only the addressee stamps a message.

    From Chepuri, Leus and van der Veen (arXiv 1301.0702).

    Args:
        anchors: Their names.
        tags: Their names.
        messages: For each anchor and tag: the paper's K.
        duration: The seconds that the slots fill evenly.
        order: `round-robin`, `burst`, `one-way-first`, `random`, or a function.
        pattern: One turn, in `f` for a message from the anchor and `r` for one back.
        spacing: The seconds between slots, in place of `duration`.
        reply_delay: A tag answers so many seconds after it hears the anchor, and not in its slot.
        jitter: Each send is put off by a uniform draw up to so many seconds.
        seed: For the `random` order.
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
    order: Order = "round-robin",
    sensor_sends: str = "each",
    burst_length: int = 4,
    spacing: float | None = None,
    reply_delay: float | None = None,
    jitter: float = 0.0,
    seed: int = 0,
) -> Schedule:
    """Asymmetrical time-stamping and passive listening (ATPL): all is broadcast, and everyone else stamps it.

    There are as many transmissions as in `two_way`. From Chepuri, Leus and van der Veen (arXiv 1301.0702).

    Args:
        anchors: Their names.
        tags: Their names.
        messages: For each anchor and tag: the paper's K.
        duration: The seconds that the slots fill evenly.
        order: `round-robin`, `burst`, `one-way-first`, `random`, or a function.
        sensor_sends: The tags transmit after `each` anchor message, after each anchor's `burst`, or once at the `end`.
        burst_length: The messages in a burst.
        spacing: The seconds between slots, in place of `duration`.
        reply_delay: A tag answers so many seconds after it hears the anchor, and not in its slot.
        jitter: Each send is put off by a uniform draw up to so many seconds.
        seed: For the `random` order.
    """
    if sensor_sends not in SENSOR_SENDS:
        raise InputError(f"unknown sensor_sends {sensor_sends!r}; {choices(sensor_sends, SENSOR_SENDS)}")
    _check(anchors, tags, messages)
    check_limit(burst_length, MAX_SCHEDULE_ROWS, "messages in a burst", "shorten burst_length")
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


def _arranged(turns: list[list[Turn]], order: Order, anchors: Sequence[str], seed: int) -> list[Pair]:
    rounds = turns if order == "burst" else zip_longest(*turns, fillvalue=[])
    sequence: list[Pair] = list(chain.from_iterable(chain.from_iterable(rounds)))
    return sequence if order == "burst" else [sequence[place] for place in _places(sequence, order, anchors, seed)]


def _places(sequence: list[Pair], order: Order, anchors: Sequence[str], seed: int) -> Iterable[int]:
    """Where in a sequence each message of the order is."""
    places, rng = range(len(sequence)), streams.generator(seed, "order")
    if callable(order):
        return _chosen(sequence, order, rng)
    if order not in ORDERS:
        raise InputError(f"unknown order {order!r}; {choices(order, ORDERS)}")
    if order == "one-way-first":
        return sorted(places, key=lambda place: sequence[place][0] not in anchors)
    if order == "burst":
        # A message belongs to the anchor that sends or gets it, or else to that of the message before.
        owners: list[str | None] = [None]
        for pair in sequence:
            owners.append(next((name for name in pair if name in anchors), owners[-1]))
        ranks = {owner: rank for rank, owner in enumerate(dict.fromkeys(owners))}
        return sorted(places, key=lambda place: ranks[owners[place + 1]])
    return rng.permutation(len(sequence)).tolist() if order == "random" else places


def _chosen(sequence: list[Pair], order: Callable[..., Iterable[Any]], rng: Any) -> list[int]:
    left: dict[Pair, list[int]] = {}
    for place, pair in reversed(list(enumerate(sequence))):
        left.setdefault(pair, []).append(place)
    try:
        pairs = [tuple(pair) for pair in order(list(sequence), rng)]
        if Counter(pairs) != Counter(sequence):
            raise InputError("it must return the very (sender, to) pairs that it was given, each as often")
    except Exception as error:
        what = error if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        raise InputError(f"the function for the order, called as order(messages, rng), failed: {what}") from error
    return [left[pair].pop() for pair in pairs]


def reordered(schedule: Schedule, order: Order, anchors: Sequence[str], seed: int) -> Schedule:
    """A schedule's messages in another order, at the same times. Round-robin is the order that it has."""
    places = _places([(slot.sender, slot.to) for slot in schedule.slots], order, anchors, seed)
    moved, before = [], -2
    for slot, place in zip(schedule.slots, places, strict=True):
        # A reply stays one only behind its own question.
        own = schedule.slots[place]
        moved.append(own._replace(time=slot.time, reply=own.reply and place == before + 1))
        before = place
    return Schedule(moved, schedule.jitter)


def timed(
    sequence: Sequence[Pair],
    anchors: Sequence[str],
    duration: float,
    spacing: float | None,
    reply_delay: float | None,
    jitter: float,
    times: Sequence[float] = (),
) -> Schedule:
    """Put each message in the middle of its slot, or else at its own one of the `times`."""
    step = duration / len(sequence) if spacing is None else spacing
    if reply_delay is not None and not reply_delay > 0:
        raise InputError(f"reply_delay must be a positive number of seconds, not {reply_delay:g}")
    if not step > 0 or (reply_delay or 0) > step:
        raise InputError(f"slots are {step:g} s apart; that must be positive, and no shorter than reply_delay")
    slots: list[Slot] = []
    for index, (sender, to) in enumerate(sequence):
        forward = sender in anchors
        asked = index > 0 and slots[-1].kind == "forward" and slots[-1].to in (None, sender)
        if reply_delay is not None and not forward and asked and to in (None, slots[-1].sender):
            slots.append(Slot(slots[-1].time + reply_delay, sender, to, "reverse", reply=True))
        else:
            slots.append(
                Slot(times[index] if times else (index + 0.5) * step, sender, to, "forward" if forward else "reverse")
            )
    return Schedule(slots, jitter)
