"""The networkx graph that users build: node settings, and a helper for common layouts."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from itertools import combinations
from typing import Annotated, Any, Literal, Self

import networkx as nx
from pydantic import BeforeValidator, model_validator

from sim.clocks.settings import Clock
from sim.utilities.errors import MAX_EDGES, MAX_NODES, InputError, check_limit, listing
from sim.utilities.settings import Name, NonNegative, Point, Positive, Settings, Whole, lower
from sim.world.channel import Delay, Lag, Wait
from sim.world.lies import Lies
from sim.world.motion import Motion, Path
from sim.world.sensors import Fixes, Sensors

Places = Mapping[Any, Sequence[float]] | Iterable[tuple[Any, Sequence[float]]]
# Graphs had attributes like these before tickloc read them, so a near miss of one is no error, but draws a warning.
LATER_NODE_KEYS = ("latency", "channel", "lies", "sensors")


class NodeSettings(Settings):
    """The attributes of a graph's node.

    An anchor's position goes into the site. A listener runs no script and stamps all that it hears;
    `overhears` makes any node stamp what is addressed to others. `antenna_delay` is one value for each of
    transmit and receive, or `[transmit, receive]`. `joins` and `fails` are true times in seconds. With
    `survey_sigma` (m), the site has an anchor's coordinates only to within that standard deviation. A node
    that is `mounted_on` another goes where that one does. One with a `reply_time` (s) logs nothing, and the site says
    that it answers after so long. A script gets a frame `latency` after its end: seconds, or a distribution. A node
    starts on a `channel`, which is a number or a name, and hears only those on the same. One that `lies` falsifies
    its stamps. It may carry `sensors`. An anchor with a `motion` has its path in the site, as well as its `fixes` go.
    """

    position: Point | None = None
    role: Annotated[Literal["anchor", "tag", "listener"], BeforeValidator(lower)] = "tag"
    clock: Clock | None = None
    motion: Motion | Path | None = None
    antenna_delay: Lag | tuple[Lag, Lag] | None = None
    overhears: bool = False
    joins: NonNegative = 0.0
    fails: NonNegative | None = None
    survey_sigma: NonNegative = 0.0
    mounted_on: Name | None = None
    reply_time: Positive | None = None
    latency: Wait | Delay = 0.0
    channel: Whole | Name = 0
    lies: Lies | None = None
    sensors: Sensors | None = None
    fixes: Fixes | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.fixes and (self.role != "anchor" or self.motion is None):
            raise ValueError("fixes say how well a moving anchor's path is known; this is no anchor, or has no motion")
        if self.mounted_on and self.role == "anchor":
            raise ValueError("an anchor has its own place in the site; make a mounted node a tag")
        if self.fails is not None and self.fails <= self.joins:
            raise ValueError("a node must join before it fails")
        return self

    @property
    def starts_overhearing(self) -> bool:
        return self.overhears or self.role == "listener"


def check_names(names: Sequence[str]) -> None:
    check_limit(len(names), MAX_NODES, "nodes", "simulate a smaller network")
    if len(set(names)) < len(names):
        twice = [name for name, count in Counter(names).items() if count > 1]
        raise InputError(f"two nodes are named {listing(map(repr, twice))}; give each its own name")
    if "" in names:
        raise InputError("a node has an empty name; give it one")


def network(anchors: Places, tags: Places = (), listeners: Places = (), radio_range: float | None = None) -> Any:
    """A networkx graph for `simulate`, from names and positions.

    Args:
        anchors: Coordinates (m) by name, of the nodes whose positions the site states.
        tags: Likewise, of those to be located.
        listeners: Likewise, of those that run no script and stamp all that they hear.
        radio_range: Link only the nodes within so many metres; by default all.
    """
    nodes = [
        (str(name), {"position": tuple(position), "role": role})
        for role, places in (("anchor", anchors), ("tag", tags), ("listener", listeners))
        for name, position in (places.items() if isinstance(places, Mapping) else places)
    ]
    check_names([name for name, _ in nodes])
    graph = nx.Graph()
    graph.add_nodes_from(nodes)
    connect(graph, radio_range)
    return graph


def connect(graph: Any, radio_range: float | None) -> None:
    if radio_range is None:
        check_limit(len(graph) * (len(graph) - 1) / 2, MAX_EDGES, "links", "set a radio range")
        graph.add_edges_from(combinations(graph, 2))
        return
    places = [place for _, place in graph.nodes(data="position")]
    if None in places or len(set(map(len, places))) > 1:
        raise InputError("to be linked by range, every node needs a position with equally many coordinates")
    if len(graph) * (len(graph) - 1) / 2 > MAX_EDGES:
        from scipy.spatial import KDTree

        tree = KDTree(places)
        check_limit((tree.count_neighbors(tree, radio_range) - len(graph)) / 2, MAX_EDGES, "links", "shorten the range")
    graph.add_edges_from(nx.geometric_edges(graph, radio_range, pos_name="position"))
