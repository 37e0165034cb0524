"""One variant of a scenario, validated: every key with a single value."""

from collections.abc import Callable
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from estimators.methods import METHODS
from scenarios.definition.layout import Edge, Layout, check_nodes
from scenarios.definition.planning import Planning
from sim.clocks.settings import Clock, Noise, TrueClocks
from sim.protocols.paper import ORDERS
from sim.utilities.errors import MAX_TRIALS, choices, listing
from sim.utilities.settings import Name, NonNegative, Point, Positive, Settings, Whole, lower
from sim.world.channel import Channel, Wait
from sim.world.energy import Energy
from sim.world.events import Churn, ClockFate, Event, Names
from sim.world.floor.floor_plans import FloorPlan
from sim.world.floor.walls import Wall
from sim.world.radio import Radio
from sim.world.topology import NodeSettings

TRACKERS = ("filter", "smoother")
ONLINE = "online"
OPTIMISED = "optimised"


def _one_of(what: str, known: tuple[str, ...]) -> BeforeValidator:
    def check(value: object) -> object:
        if not callable(value) and lower(value) not in known:
            raise ValueError(f"unknown {what} {value!r}; {choices(value, known)}")
        return lower(value)

    return BeforeValidator(check)


Method = Annotated[str | Callable[..., Any], _one_of("method", (*METHODS, *TRACKERS, ONLINE))]


class Optimise(Settings):
    """How `order = "optimised"` searches. The `target` is the tags' true start, the layout's box, or a point.

    `times` says whether it moves slots too; by default it does if clocks wander or nodes move.
    """

    target: Annotated[Literal["truth", "region"], BeforeValidator(lower)] | Point = "truth"
    minimum: Annotated[int, Field(ge=0)] = 2
    restarts: Annotated[int, Field(ge=0, le=1000)] = 0
    times: bool | None = None


class Tolerance(Settings):
    """The errors, in metres and seconds, within which a node counts as having converged."""

    position: Positive | None = None
    time: Positive | None = None
    range: Positive | None = None


class Explore(Settings):
    """What may be done to each reception, or to those of some `kinds`, and which nodes may `restart`.

    A delayed send may be so many seconds `late`. `off`, `partition`, `pause` and `step` are the seconds of such events,
    which may befall any of the `nodes`. The network must `recover` within so many seconds of each fault.
    """

    drop: bool = False
    duplicate: bool = False
    hold: Wait = 0.0
    lag: Wait = 0.0
    restart: bool | tuple[Name, ...] = False
    kinds: tuple[str, ...] | None = None
    check: Callable[..., Any] | None = None
    late: Wait = 0.0
    off: NonNegative = 0.0
    partition: NonNegative = 0.0
    pause: NonNegative = 0.0
    step: NonNegative = 0.0
    nodes: Names | None = None
    clock: ClockFate = "runs"
    recover: Positive | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.nodes is not None and not self.has_events:
            raise ValueError("nodes is for off, partition, pause and step; set one, or list the nodes under restart")
        if self.clock != "runs" and not self.off:
            raise ValueError("a clock restarts only at a power cut; set off")
        return self

    @property
    def has_events(self) -> bool:
        return bool(self.off or self.partition or self.pause or self.step)

    @property
    def described(self) -> str:
        """The faults in words, or nothing if there are none."""
        delays = "each just past a change of order, and the longest"
        parts = ["drops"] * self.drop + ["duplicates" + " (as late as a hold)" * bool(self.hold)] * self.duplicate
        parts += [
            f"{name}s of up to {seconds:g} s ({delays})"
            for name, seconds in self
            if name in ("hold", "lag") and seconds
        ]
        parts += [f"delayed sends that are {self.late:g} s late"] * bool(self.late)
        text = ", ".join(parts) + f" of {listing(self.kinds or ())} alone" * bool(parts and self.kinds is not None)
        who = "any node" if self.restart is True else listing(self.restart or ())
        named = {"power cuts of ": self.off, "partitions of ": self.partition, "pauses of ": self.pause}
        events = [
            f"{name}{seconds:g} s" for name, seconds in (named | {"clock steps of ±": self.step}).items() if seconds
        ]
        changes = ", ".join(events) + f" at {listing(self.nodes or ())} alone" * bool(self.nodes)
        return ", ".join(filter(None, (text, f"restarts of {who} after each thing that it does" * bool(who), changes)))


class Setup(Settings):
    """docs/topics/scenarios.md describes every key."""

    format: Literal[1] = 1
    title: str = ""
    protocol: Any
    order: Annotated[str | Callable[..., Any], _one_of("order", (*ORDERS, OPTIMISED))] = "round-robin"
    options: dict[Annotated[str, BeforeValidator(lower)], Any] = {}
    optimise: Optimise = Optimise()
    duration: Annotated[Positive, Field(lt=1e12)] = 100.0
    sigma: Noise | None = None
    tx_sigma: Noise | None = None
    trials: Annotated[Whole, Field(ge=1, le=MAX_TRIALS)] = 100
    seed: Annotated[Whole, Field(ge=0, lt=2**63)] = 0
    methods: Annotated[
        tuple[Method, ...],
        BeforeValidator(lambda value: value if isinstance(value, list | tuple) else [value]),
        Field(min_length=1),
    ] = ("ml",)
    reference: Name | None = None
    ideal_reference: bool = True
    layout: Layout = Layout()
    nodes: dict[Name, NodeSettings] = {}
    links: tuple[Edge, ...] = ()
    graph: Any = None
    clock: Clock = Clock()
    clocks: TrueClocks | None = None
    channel: Channel = Channel()
    site: dict[Annotated[str, BeforeValidator(lower)], Any] = {}
    radio: Radio | None = None
    energy: Energy | None = None
    settle: NonNegative = 0.0
    tolerance: Tolerance = Tolerance()
    sample_interval: Positive | None = None
    explore: Explore = Explore()
    events: tuple[Event, ...] = ()
    churn: Churn | None = None
    walls: tuple[Wall, ...] = ()
    floor_plan: FloorPlan | None = None
    plan: Planning | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.graph is None:
            # A plan can add the nodes that are missing.
            check_nodes(self.layout, self.nodes, self.links, fewest=0 if self.plan else 2)
        elif not (callable(self.graph) or hasattr(self.graph, "adj")):
            raise ValueError("graph is a networkx graph, or a function from a random generator to one")
        elif self.model_fields_set & {"layout", "nodes", "links"}:
            raise ValueError("graph takes the place of layout, nodes and links; keep one or the other")
        clocks = [self.clock, *(node.clock for node in self.nodes.values() if node.clock)]
        for key in self.noise:
            if any(key in clock.model_fields_set for clock in clocks):
                top = key.removeprefix("rx_")
                raise ValueError(f"the top-level {top} sets every clock's {key}, which is also given; keep one")
        if self.settle >= self.duration:
            raise ValueError(f"settle ({self.settle:g} s) leaves none of the duration ({self.duration:g} s); lower it")
        if self.explore.recover and not self.tolerance.time:
            raise ValueError("explore.recover: say how close the nodes' times must be again, in tolerance.time")
        if self.optimise.target == "region" and not self.layout.size:
            raise ValueError("optimise.target: the region is the layout's box; add layout.size")
        return self

    @property
    def noise(self) -> dict[str, float]:
        """The clock settings that `sigma` and `tx_sigma` replace."""
        given = (("rx_sigma", self.sigma), ("tx_sigma", self.tx_sigma))
        return {key: value for key, value in given if value is not None}
