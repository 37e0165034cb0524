"""A scenario's floor, and the runs on it that a plan needs, with any anchors in place of its own."""

import math
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from itertools import count
from typing import Any

import networkx as nx
import numpy as np
import shapely

from estimators.model.assumptions import Assumptions, NodePrior
from estimators.tools.design.mapping import Errors, Mapper
from estimators.tools.design.plans import stated
from estimators.tools.design.reach import Reach
from scenarios.definition.conditions import with_true_wander
from scenarios.definition.layout import with_anchors
from scenarios.definition.planning import Planning
from scenarios.definition.variant import Variant
from sim.log.links import Links
from sim.log.site import Site
from sim.run import Run, links_of, world_of
from sim.utilities.arrays import Array
from sim.utilities.errors import InputError, TicklocWarning, check_limit
from sim.world.channel import Link
from sim.world.floor import areas
from sim.world.floor.walls import NO_WALLS
from sim.world.topology import NodeSettings

Anchors = Mapping[str, tuple[float, ...]]
USUAL_POINTS, _MOST_POINTS = 2000, 250_000
# The multiples of a power of ten that the usual spacing of a grid is chosen from.
_ROUND_SPACINGS = (1, 2, 2.5, 5, 10)
# The settings of a link that decide whether a frame gets through, and how it is biased. The map allows for them itself.
_PERFECT = {key: Link.model_fields[key].default for key in ("loss", "radio_range", "nlos_bias", "outliers")}
_HEARS_ALL: dict[str, Any] = {"sensitivity": -300, "shadowing": 0, "fading": None, "nodes": {}}


class Premises:
    """The map is of one `tag`, the scenario's first, at rest at its `height`. Other nodes are as in the first trial."""

    def __init__(self, variant: Variant) -> None:
        self.wanted = wanted = variant.setup.plan or Planning()
        self.outline = areas.polygon(wanted.area or _box_of(variant))
        self.area = areas.open_floor(self.outline, variant.walls)
        self.walls, self._middle = variant.walls, self.area.representative_point().coords[0]
        duration = wanted.duration or variant.setup.duration
        self.variant = _changed(self._with_a_tag(variant), events=(), churn=None, plan=wanted, duration=duration)
        idle = _idle(self.variant)
        self.tag = next(own.name for own in world_of(idle).stations if _is_tag(own.settings))
        self.anchors: Anchors = {name: world_of(idle).named[name].start for name in idle.site.anchors}
        self._starts = {own.name: own.start for own in world_of(idle).stations}
        self.names = list(self._starts)
        self.space = len(self._starts[self.tag])
        # A site applies its limits only if it has an anchor.
        anchored = idle.site.model_copy(update={"anchors": {"": (0,) * self.space}})
        prior = Assumptions(anchored).node(self.tag, self.space)
        self.height, self.free_axes = self._height(prior), int(prior.is_free.sum())
        self.warnings = list(idle.warnings)

    def _with_a_tag(self, variant: Variant) -> Variant:
        setup = variant.setup
        if setup.graph is not None:
            roles = (str(role).strip().lower() for _, role in variant.stage(0).venue.graph.nodes(data="role"))
            if not {"tag", "none"} & set(roles):
                raise InputError("a plan is for a tag, and the graph has none; add one")
            return variant
        if setup.layout.tags or any(
            _is_tag(own) for name, own in setup.nodes.items() if name not in setup.layout.roles
        ):
            return variant
        sizes = [len(own.position or ()) for own in setup.nodes.values()] + [len(setup.layout.size or ())]
        if self.wanted.height is None and max(sizes) == 3:
            raise InputError("plan.height: say how high the tags are carried, or add a tag")
        is_flat = self.wanted.height is None or max(sizes) == 2
        position: Any = self._middle if is_flat else (*self._middle, self.wanted.height)
        name = next(free_names("T", setup.nodes))
        return _changed(variant, nodes={**setup.nodes, name: NodeSettings(position=position)})

    def _height(self, prior: NodePrior) -> tuple[float, ...]:
        """Nothing in two dimensions. It must be one that the site allows."""
        if self.space == 2:
            if self.wanted.height is not None:
                raise InputError("plan.height: the nodes have two coordinates; give them three, or leave it out")
            return ()
        height = self._starts[self.tag][2] if self.wanted.height is None else self.wanted.height
        if not prior.low[2] <= height <= prior.high[2]:
            raise InputError(
                f"the site rules out a tag at a height of {height:g} m; change plan.height, or the site's z"
            )
        return (height,)

    def lifted(self, points: Array) -> Array:
        """Points on the floor, at the tag's height."""
        return np.hstack((points, np.tile(self.height, (len(points), 1))))

    @cached_property
    def spacing(self) -> float:
        if self.wanted.spacing:
            return self.wanted.spacing
        exact = math.sqrt(self.area.area / USUAL_POINTS)
        power = 10.0 ** math.floor(math.log10(exact))
        return min((power * own for own in _ROUND_SPACINGS), key=lambda own: abs(math.log(own / exact)))

    @cached_property
    def grid(self) -> Array:
        cells = shapely.envelope(self.area).area / self.spacing**2
        check_limit(cells, _MOST_POINTS, "points of a map", "raise plan.spacing, or check the unit of plan.area")
        if not len(points := areas.grid_in(self.area, self.spacing)):
            raise InputError(f"no point of a grid of {self.spacing:g} m lies in the area; lower plan.spacing")
        return self.lifted(points)

    def variant_with(self, anchors: Anchors) -> Variant:
        if anchors == self.anchors:
            return self.variant
        setup = self.variant.setup
        if setup.graph is not None or setup.layout.links == "listed":
            raise InputError(
                "anchors can be placed only if all nodes may hear each other; use nodes without listed links"
            )
        return _changed(self.variant, **with_anchors(setup, anchors))

    def graph(self, variant: Variant, place: Array) -> Any:
        """All nodes at rest, and the tag at a place. It is linked to all that a range there might let it reach."""
        graph, setup = nx.relabel_nodes(variant.stage(0).venue.graph, str), variant.setup
        for name, own in graph.nodes(data=True):
            if own.pop("motion", None) is not None:
                own["position"] = self._starts[name]
        graph.nodes[self.tag]["position"] = tuple(place.tolist())
        if setup.graph is None and setup.layout.links == "all":
            for name in set(graph) - {self.tag}:
                graph.add_edges_from([(self.tag, name), (name, self.tag)])
        return graph

    def run_at(self, anchors: Anchors, place: Array, trial: int) -> Run:
        """A true run of the scenario, with the tag at rest at a place."""
        variant = self.variant_with(anchors)
        graph, reach = self.graph(variant, place), variant.setup.layout.radio_range or math.inf
        apart = (ends for ends in graph.edges(self.tag) if math.dist(place, graph.nodes[ends[1]]["position"]) > reach)
        graph.remove_edges_from([way for ends in list(apart) for way in (ends, ends[::-1])])
        return _quietly(variant, graph, trial)

    def mapper(
        self, anchors: Anchors, points: Array, without: str | None = None, is_open: bool = False
    ) -> Mapper | None:
        """From a run in which the tag is in reach of all. It is None if the tag then has no link with an anchor.

        The anchor that it is `without` hears nobody, and nobody hears it. If the floor `is_open`, all reach each other.
        """
        variant = self.variant_with(anchors)
        graph = self.graph(variant, self.lifted(np.array([self._middle]))[0])
        perfect = _with_perfect_links(variant)
        reach = Reach(perfect.propagation if is_open else variant.propagation, graph)
        if not (among := self._links_for_run(reach, without)).number_of_edges():
            return None
        run = _quietly(perfect, among, 0)
        site = stated(with_true_wander(run).changed(anchors=anchors))
        if (links := self._own_links(run, site)) is None:
            return None
        places = {name: world_of(run).named[name].start for name in links.names}
        return Mapper(links, Assumptions(site), reach, places, self.tag, points, self._has_replies(run))

    def errors(self, anchors: Anchors, points: Array, without: str | None = None) -> Errors:
        mapper = self.mapper(anchors, points, without)
        return mapper.errors() if mapper else Errors.without_fix(np.zeros(len(points), dtype=int))

    def _links_for_run(self, reach: Reach, without: str | None) -> Any:
        """All of the tag's, and those of the others that exist."""
        graph = reach.graph.to_directed()
        graph.remove_edges_from([ends for ends in graph.edges if without in ends])
        starts = {**self._starts, **{name: own for name, own in graph.nodes(data="position") if own is not None}}
        names, numbers = list(graph), {name: number for number, name in enumerate(graph)}
        hosts = {name: graph.nodes[name].get("mounted_on") or name for name in names}
        others = [ends for ends in graph.edges if self.tag not in map(hosts.get, ends)]
        senders, receivers = np.array([[numbers[name] for name in ends] for ends in others], int).reshape(-1, 2).T
        chances = reach.of_pairs(names, np.array([starts[hosts[name]] for name in names]), senders, receivers).chance
        graph.remove_edges_from(ends for ends, chance in zip(others, chances, strict=True) if not chance)
        for _, _, settings in graph.edges(data=True):
            for key in _PERFECT:
                settings.pop(key, None)
        return graph

    def _own_links(self, run: Run, site: Site) -> Links | None:
        """Those among the anchors and the tag. What other tags would add is left out, as they may not be there."""
        if not run.truth.fates["received"]:
            return None
        links = links_of(run)
        is_own = np.isin([site.mounts.get(name, name) for name in links.names], [self.tag, *site.anchors])
        links = links.select(is_own[links.sender] & is_own[links.receiver])
        return links if self.tag in links.names and len(links) else None

    def _has_replies(self, run: Run) -> bool:
        """A script's messages to or from one node are taken for exchanges, in which a lost frame gets no answer."""
        if schedule := run.truth.schedule:
            return any(slot.reply for slot in schedule.slots)
        sent = run.truth.transmissions
        return bool((sent["to"] == self.tag).any() and (sent["to"].notna() & (sent["sender"] == self.tag)).any())


def free_names(letter: str, taken: Any) -> Iterator[str]:
    return (name for number in count(1) if (name := f"{letter}{number}") not in taken)


def _is_tag(node: NodeSettings) -> bool:
    return node.role == "tag" and not node.mounted_on


def _box_of(variant: Variant) -> Any:
    """The layout's box, or else the one round the nodes."""
    if outline := variant.setup.layout.outline:
        return outline
    graph = variant.stage(0).venue.graph
    places = [own.start[:2] for own in world_of(_idle(variant)).stations] if len(graph) > 2 else []
    if not (box := shapely.envelope(shapely.MultiPoint(places))).area:
        raise InputError("plan.area: give the corners of the area where tags may be")
    return box.exterior.coords


def _idle(variant: Variant) -> Run:
    """Its shared clocks are left out, since the anchors that are to share them may not be there yet."""
    site = {key: value for key, value in variant.setup.site.items() if key != "clocks"}
    with warnings.catch_warnings(action="ignore", category=TicklocWarning):
        return _changed(variant, clocks=None, site=site).idle(0)


def _changed(variant: Variant, **keys: Any) -> Variant:
    return replace(variant, setup=variant.setup.model_copy(update=keys))


def _with_perfect_links(variant: Variant) -> Variant:
    setup = variant.setup
    keys = {"channel": setup.channel.changed(**_PERFECT), "radio": setup.radio and setup.radio.changed(**_HEARS_ALL)}
    layout = setup.layout.model_copy(update={"radio_range": None})
    return replace(_changed(variant, layout=layout, **keys), walls=NO_WALLS)


def _quietly(variant: Variant, graph: Any, trial: int) -> Run:
    with warnings.catch_warnings(action="ignore", category=TicklocWarning):
        return variant.prepared(trial, variant.stage_on(graph, trial))(reporting=False)
