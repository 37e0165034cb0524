"""A scenario's network: nodes that are listed or drawn for each trial, and who hears whom."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal, Self

import networkx as nx
from pydantic import BeforeValidator, Field, model_validator

from scenarios.definition.floor import Floor
from sim import streams
from sim.utilities.errors import MAX_NODES, InputError, choices
from sim.utilities.settings import Name, NonNegative, Point, Positive, Settings, Whole, lower
from sim.world.channel import Link
from sim.world.floor.walks import StatedWalk
from sim.world.motion import Motion
from sim.world.topology import NodeSettings, connect

Count = Annotated[Whole, Field(ge=0, le=MAX_NODES)]
_ATTEMPTS = 200


class Layout(Settings):
    """Nodes A1…, T1… and L1… drawn uniformly in a box, anew for each trial, or in a line `spacing` apart.

    `radio_range` links the nodes that start within it, and `links = "listed"` only the pairs under `[[links]]`.
    With `connected`, a layout in separate pieces is drawn again. `survey_sigma` applies to every anchor. With a
    `walk`, or its speed, the drawn tags wander within the box.
    """

    size: Point | None = None
    corner: Point | None = None
    anchors: Count = 0
    tags: Count = 0
    listeners: Count = 0
    radio_range: Positive | None = None
    links: Annotated[Literal["all", "listed"], BeforeValidator(lower)] = "all"
    connected: bool = False
    survey_sigma: NonNegative = 0.0
    spacing: Positive | None = None
    walk: StatedWalk = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.anchors or self.tags or self.listeners) and not (self.size or self.spacing):
            raise ValueError("add size, the box in metres that the nodes are drawn in, or the spacing of a line")
        if self.size and self.spacing:
            raise ValueError(
                "the nodes are drawn in a box of some size, or stand in a line with some spacing; keep one"
            )
        if self.size and (min(self.size) < 0 or len(self.corner or self.size) != len(self.size)):
            raise ValueError("size cannot be negative, and needs as many coordinates as corner")
        if self.walk and not self.tags:
            raise ValueError("walk moves the drawn tags, and there are none; give a listed node motion.walk")
        return self

    @property
    def roles(self) -> dict[str, str]:
        counts = (("A", "anchor", self.anchors), ("T", "tag", self.tags), ("L", "listener", self.listeners))
        return {f"{letter}{number + 1}": role for letter, role, count in counts for number in range(count)}

    def place(self, number: int, name: str, seed: int, attempt: int) -> tuple[float, ...]:
        """Where the node with this place among the `roles` stands."""
        if self.spacing:
            x, *others = self.corner or (0.0, 0.0)
            return (x + number * self.spacing, *others)
        return tuple(
            low + size * (streams.spread(seed, "place", name, attempt, axis) + 1) / 2
            for axis, (low, size) in enumerate(self.box)
        )

    @property
    def box(self) -> list[tuple[float, float]]:
        """The start and the length of each axis."""
        size = self.size or ()
        return list(zip(self.corner or (0.0,) * len(size), size, strict=True))

    @property
    def outline(self) -> tuple[tuple[float, float], ...] | None:
        """The corners of the box on the floor, if it has an area."""
        if not (self.size and min(self.size[:2])):
            return None
        (x, width), (y, depth) = self.box[:2]
        return (x, y), (x + width, y), (x + width, y + depth), (x, y + depth)


class Edge(Link):
    """The settings of the link between `a` and `b`; with `one_way`, only of messages from `a` to `b`."""

    a: Name
    b: Name
    one_way: bool = False


def check_nodes(layout: Layout, nodes: Mapping[str, NodeSettings], links: Sequence[Edge], fewest: int = 2) -> None:
    names = {**layout.roles, **nodes}
    if len(names) < fewest:
        raise InputError("a scenario needs at least two nodes; list them under [nodes], or draw them under [layout]")
    for name, node in nodes.items():
        if not (node.position or node.motion or node.mounted_on) and name not in layout.roles:
            drawn = f", or mean a drawn node ({choices(name, layout.roles)})" if layout.roles else ""
            raise InputError(f"nodes.{name}: give it a position{drawn}")
    for index, edge in enumerate(links):
        for name in (edge.a, edge.b):
            if name not in names:
                raise InputError(f"links.{index}: there is no node {name!r}; {choices(name, names)}")


def draw(layout: Layout, nodes: Mapping[str, NodeSettings], links: Sequence[Edge], floor: Floor, seed: int) -> Any:
    """One trial's graph. A node's place depends on its name alone, so adding nodes moves no other."""
    for attempt in range(_ATTEMPTS):
        attributes: dict[str, dict[str, Any]] = {}
        for number, (name, role) in enumerate(layout.roles.items()):
            attributes[name] = {"role": role, "position": layout.place(number, name, seed, attempt)}
            if role == "tag" and not layout.spacing:
                attributes[name]["position"] = floor.cleared(attributes[name]["position"], seed, name, attempt)
        for name, node in nodes.items():
            attributes[name] = attributes.get(name, {}) | node.stated()
        for name, own in attributes.items():
            if layout.walk and own.get("role") == "tag" and name in layout.roles:
                own.setdefault("motion", floor.walking(layout.walk, own["position"], in_box=True))
            if isinstance(motion := own.get("motion"), Motion) and motion.walk and own.get("position"):
                own["motion"] = floor.walking(motion.walk, own["position"])
        for own in attributes.values():
            if host := attributes.get(own.get("mounted_on", "")):
                own["position"] = host.get("position")
        if layout.survey_sigma:
            for own in attributes.values():
                own.setdefault("survey_sigma", layout.survey_sigma)
        graph = nx.Graph()
        graph.add_nodes_from(attributes.items())
        if layout.links == "all":
            connect(graph, layout.radio_range)
        graph = _with_links(graph, links)
        if not layout.connected or nx.is_connected(graph.to_undirected(as_view=True)):
            return graph
    raise InputError(f"none of {_ATTEMPTS} layouts was connected; raise layout.radio_range, or add nodes")


def with_anchors(setup: Any, anchors: Mapping[str, tuple[float, ...]]) -> dict[str, Any]:
    """A setup's keys for nodes, with these anchors in place of its own. One of the same name keeps its settings."""
    layout, listed, drawn = setup.layout, setup.nodes, setup.layout.roles
    roles = drawn | {name: own.role for name, own in listed.items() if name not in drawn or "role" in own.stated()}
    gone = {name for name, role in roles.items() if role == "anchor" and name not in anchors}
    gone |= {name for name, own in listed.items() if own.mounted_on in gone}
    nodes = {
        name: listed.get(name, NodeSettings()).changed(role="anchor", position=own) for name, own in anchors.items()
    }
    nodes |= {name: own for name, own in listed.items() if name not in nodes and name not in gone}
    keys: dict[str, Any] = {"nodes": nodes, "links": tuple(edge for edge in setup.links if not gone & {edge.a, edge.b})}
    if layout.anchors:
        # In a line, the others stand where they did.
        shift = (layout.spacing or 0.0) * layout.anchors
        x, *others = layout.corner or (0.0, 0.0)
        keys["layout"] = layout.changed(anchors=0, **({"corner": (x + shift, *others)} if shift else {}))
    if setup.reference in gone:
        keys["reference"] = None
    if setup.radio and gone & setup.radio.nodes.keys():
        keys["radio"] = setup.radio.changed(
            nodes={name: own for name, own in setup.radio.nodes.items() if name not in gone}
        )
    return keys


def _with_links(graph: Any, links: Sequence[Edge]) -> Any:
    if any(edge.one_way for edge in links):
        graph = graph.to_directed()
    for edge in links:
        settings = {key: value for key, value in edge.stated().items() if key in Link.model_fields}
        graph.add_edge(edge.a, edge.b, **settings)
        if not edge.one_way:
            graph.add_edge(edge.b, edge.a, **settings)
    return graph
