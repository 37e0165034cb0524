"""Our keys among a graph's attributes, in places where they are not read. Other tools' attributes are left alone."""

from collections.abc import Container, Iterator, Mapping
from typing import Any

from sim.clocks.settings import Clock
from sim.utilities.errors import choices, listing
from sim.world.channel import Channel, Link
from sim.world.energy import Supply
from sim.world.motion import Motion
from sim.world.radio import Radio, Transceiver
from sim.world.topology import LATER_NODE_KEYS, NodeSettings

_NODE_KEYS, _LINK_KEYS = NodeSettings.model_fields, Link.model_fields
# Where each key belongs. Of several tables that have a key, the last counts. Drawing tools give nodes a `size`.
_HOMES = {
    key: home.format(key)
    for keys, home in (
        (("radio", "energy", "seed", "reference", "duration", "walls"), "in simulate({}=...)"),
        (Supply.model_fields, "in Energy({}=...)"),
        (Radio.model_fields.keys() - {"nodes"}, "in Radio({}=...)"),
        (Transceiver.model_fields, "in Radio({0}=...), or for one node in Radio(nodes={{name: {{'{0}': ...}}}})"),
        (Channel.model_fields.keys() - {"size"}, "in Channel({}=...)"),
        (_LINK_KEYS, "on an edge, or in Channel({}=...)"),
        (Motion.model_fields, "in a node's motion=Motion({}=...)"),
        (Clock.model_fields, "in a node's clock=Clock({}=...)"),
        (_NODE_KEYS, "on a node"),
    )
    for key in keys
}


def misplaced(graph: Any) -> list[str]:
    """A warning for each key that does nothing where it is."""
    owners: dict[tuple[str, str], list[str]] = {}
    for owner, attributes, read in _tables(graph):
        for name in attributes:
            if name not in read and (key := str(name).strip().lower()) in _HOMES:
                owners.setdefault((key, f"it belongs {_HOMES[key]}"), []).append(owner)
            elif (
                name not in read
                and read is _NODE_KEYS
                and (mend := choices(name, LATER_NODE_KEYS, 0.8)).startswith("did")
            ):
                owners.setdefault((name, mend), []).append(owner)
    return [f"the attribute {key!r} of {listing(own, 3)} has no effect; {mend}" for (key, mend), own in owners.items()]


def _tables(graph: Any) -> Iterator[tuple[str, Mapping[Any, Any], Container[str]]]:
    """Whose each table of attributes is, and the keys that have a meaning in it."""
    # Some of networkx's generators record their seed.
    yield "the graph", graph.graph, ("seed",)
    yield from ((f"node {name}", own, _NODE_KEYS) for name, own in graph.nodes(data=True))
    if any(any(edges.values()) for _, edges in graph.adjacency()):
        yield from ((f"link {one}-{other}", own, _LINK_KEYS) for one, other, own in graph.edges(data=True) if own)
