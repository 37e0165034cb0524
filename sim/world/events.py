"""What happens to a network during a run: power cuts, partitions, clock steps and pauses, stated or drawn."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from sim import streams
from sim.utilities.errors import MAX_CHANGES, InputError, check_limit, choices, listing
from sim.utilities.files import naming
from sim.utilities.settings import Name, NonNegative, Number, Positive, Settings, lower

OFF, ON, PARTITION, HEAL, STEP, PAUSE = ACTIONS = ("off", "on", "partition", "heal", "step", "pause")


def _known_action(value: object) -> object:
    if lower(value) not in ACTIONS:
        raise ValueError(f"unknown action {value!r}; {choices(value, ACTIONS)}")
    return lower(value)


def _as_names(value: Any) -> object:
    """One name may stand for a list of it. A graph's nodes may be any objects, and go by their text."""
    if isinstance(value, Mapping):
        return value
    is_one = isinstance(value, str) or not isinstance(value, Iterable)
    names = [str(own) for own in ([value] if is_one else value)]
    return tuple(sorted(names) if isinstance(value, set | frozenset) else dict.fromkeys(names))


Names = Annotated[tuple[Name, ...], BeforeValidator(_as_names)]
ClockFate = Annotated[Literal["runs", "restarts"], BeforeValidator(lower)]


class Event(Settings):
    """A change to the network at a stated time.

    `off` cuts the nodes' power, and `on` brings it back and starts their scripts afresh. After `partition` they and the
    rest cannot hear each other, and after `heal` all can again. `step` makes their clocks jump, and `pause` makes their
    scripts stand still.

    Attributes:
        at: The true time (s).
        action: `off`, `on`, `partition`, `heal`, `step` or `pause`.
        nodes: Their names.
        seconds: The size of a step, or the length of a pause. With it, a power cut or a partition ends by itself.
        clock: Through a power cut the clock `runs` on, or `restarts` from its origin. Either event may say so.
    """

    at: Annotated[NonNegative, Field(lt=1e12)]
    action: Annotated[str, BeforeValidator(_known_action)]
    nodes: Names = ()
    seconds: Annotated[Number, Field(gt=-1e12, lt=1e12)] | None = None
    clock: ClockFate = "runs"

    @model_validator(mode="after")
    def _check(self) -> Self:
        action, seconds = self.action, self.seconds
        if not self.nodes and action != HEAL:
            raise ValueError(f"{action} needs its nodes, such as nodes = ['A1']")
        if action in (STEP, PAUSE) and not seconds:
            raise ValueError(f"a {action} needs its seconds, which must not be 0")
        if action in (ON, HEAL) and seconds is not None:
            raise ValueError(f"{action} takes no seconds; its time is at")
        if action != STEP and seconds is not None and seconds <= 0:
            raise ValueError(f"the seconds that {action} lasts must be positive, not {seconds:g}")
        if self.clock != "runs" and action not in (OFF, ON):
            raise ValueError("only off and on can restart a clock; to change its reading, use step")
        return self

    def __repr__(self) -> str:
        return f"Event({', '.join(f'{key}={value!r}' for key, value in self.stated().items())})"

    def __str__(self) -> str:
        who, seconds, is_one = listing(self.nodes), self.seconds or 0.0, len(self.nodes) == 1
        lasting = f" for {seconds:.7g} s" * bool(seconds)
        restarting = ", with a clock that restarts," * (self.clock == "restarts")
        what = {
            OFF: f"{who}{restarting} lose{'s' * is_one} power{lasting}",
            ON: f"{who}{restarting} get{'s' * is_one} power",
            PARTITION: f"{who} {'is' if is_one else 'are'} cut off from the rest{lasting}",
            HEAL: "the partition heals",
            STEP: f"the clock of {who} steps by {seconds:+.7g} s",
            PAUSE: f"{who} pause{'s' * is_one}{lasting}",
        }
        return f"{what[self.action]} at {self.at:.9g} s"


Events = Iterable[Event | Mapping[str, Any]]


class Churn(Settings):
    """Power cuts at random. The times on and off are both exponential.

    Attributes:
        rate: How often a node fails in each second that it is on.
        downtime: The mean seconds that it then stays off.
        nodes: Those that may fail; by default all.
        start: The true time (s) from which cuts begin.
        end: The true time (s) until which they do.
        clock: As for an `Event`.
    """

    rate: NonNegative
    downtime: Positive
    nodes: Names | None = None
    start: NonNegative = 0.0
    end: Positive | None = None
    clock: ClockFate = "runs"

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.end is not None and self.end <= self.start:
            raise ValueError("churn must start before it ends")
        return self


def as_events(given: Events) -> tuple[Event, ...]:
    if isinstance(given, str | Mapping | Event) or not isinstance(given, Iterable):
        raise InputError(f"events is a list, such as [{{'at': 5, 'action': 'off', 'nodes': ['A1']}}], not {given!r}")
    events = []
    for number, own in enumerate(given):
        with naming(f"events.{number}"):
            if not isinstance(own, Event | Mapping):
                raise InputError(f"an event is an Event(...) or a table of its keys, not {own!r}")
            events.append(own if isinstance(own, Event) else Event(**own))
    return tuple(events)


def drawn(churn: Churn, everyone: Iterable[str], seed: int, duration: float | None) -> Iterator[Event]:
    """Each node draws from a stream of its own, so a higher rate brings the same cuts sooner."""
    if not (ends := [own for own in (churn.end, duration) if own is not None]):
        raise InputError("churn would go on for ever; give the run a duration, or the churn an end")
    if not churn.rate:
        return
    names, end = list(everyone if churn.nodes is None else churn.nodes), min(ends)
    expected = len(names) * (end - churn.start) / (1 / churn.rate + churn.downtime)
    check_limit(expected, MAX_CHANGES, "power cuts", "lower churn.rate")
    for name in names:
        rng, time = streams.generator(seed, "churn", name), churn.start
        while (time := time + rng.exponential() / churn.rate) < end:
            downtime = rng.exponential() * churn.downtime
            yield Event(at=time, action=OFF, nodes=(name,), seconds=downtime, clock=churn.clock)
            time += downtime
