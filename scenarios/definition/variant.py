"""Staging one trial of one variant: its network, its schedule and its run."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import product
from typing import Any, NamedTuple

import networkx as nx
import numpy as np

from estimators.tools.design.optimiser import Optimised, optimise_schedule
from estimators.tools.design.plans import schedule_bound
from scenarios.definition.conditions import Conditions
from scenarios.definition.floor import Floor
from scenarios.definition.layout import check_nodes, draw
from scenarios.definition.protocols import BUILT_IN, PLANNERS
from scenarios.definition.setup import OPTIMISED, Setup
from sim import streams
from sim.clocks.settings import Clock
from sim.log.site import Site
from sim.protocols.paper import reordered, timed
from sim.run import Run, world_of
from sim.scripting.schedule import Schedule, check_senders
from sim.simulation import simulate
from sim.together import needs_no_events, simulate_together
from sim.utilities.errors import MAX_EVENTS, InputError, check_limit
from sim.utilities.files import naming
from sim.utilities.settings import merged
from sim.world.floor.walls import Walls
from sim.world.propagation import Propagation, carrying
from sim.world.venue import Venue
from sim.world.world import World

_REGION_POINTS = 3


class Plan(NamedTuple):
    """The arguments of `estimators.schedule_bound` and `estimators.optimise_schedule`, in their order."""

    schedule: Schedule
    site: Site
    positions: dict[str, tuple[float, ...]]
    graph: Any


class Stage(NamedTuple):
    """What a trial draws."""

    seed: int
    venue: Venue


@dataclass(frozen=True)
class Variant:
    """`values` holds each swept key's value as tables show it, and `options` those that the protocol takes."""

    values: Mapping[str, Any]
    setup: Setup
    protocol: Any
    options: Mapping[str, Any]
    walls: Walls

    @property
    def scheduled(self) -> bool:
        return isinstance(self.protocol, Schedule) or self.protocol in PLANNERS

    def prepared(self, trial: int, stage: Stage | None = None) -> Callable[..., Run]:
        """`simulate`, with all that this trial fixes filled in. The `stage` may be shared with other variants."""
        setup, (seed, venue) = self.setup, stage or self.stage(trial)
        during: dict[str, Any] = {"energy": setup.energy, "events": setup.events, "churn": setup.churn}
        if self.scheduled:
            schedule = self._schedule(venue.graph, seed)
            if setup.churn and setup.churn.end is None and schedule.slots[-1].time > setup.churn.start:
                # A schedule's run has no duration.
                during["churn"] = setup.churn.changed(end=schedule.slots[-1].time)
            return partial(self._run, venue, schedule, seed, **during)
        if self.protocol in BUILT_IN.values() and self.options.get("rounds") is None:
            # This holds even where nodes fail, so that the run's first periods do not tell its pace.
            period = self.options.get("period", 1.0)
            check_limit(setup.duration / period if period > 0 else 0, MAX_EVENTS, "periods", "shorten the duration")
        scripted = {"duration": setup.duration, "options": self.options, "sample_interval": setup.sample_interval}
        return partial(self._run, venue, self.protocol, seed, **during, **scripted)

    def stage(self, trial: int) -> Stage:
        seed, graph = self._world(trial)
        return Stage(seed, Venue(graph))

    def stage_on(self, graph: Any, trial: int) -> Stage:
        """With a graph in place of the trial's own."""
        return Stage(self._seed(trial), Venue(graph))

    def idle(self, trial: int) -> Run:
        """The trial's run with no scripts."""
        seed, graph = self._world(trial)
        return self._run(graph, {}, seed)

    @cached_property
    def propagation(self) -> Propagation:
        setup = self.setup
        return Propagation(setup.channel, setup.radio, self.walls, setup.duration, setup.layout.radio_range or math.inf)

    def has_stages_of(self, other: "Variant") -> bool:
        """Whether every trial draws the same seed and graph for both."""
        # Stamp noise goes into the graph only where a node has a clock of its own.
        own_clocks = any(node.clock for node in self.setup.nodes.values())
        keys = ["seed", "layout", "nodes", "links", "plan"] + ["noise"] * own_clocks
        is_drawn = self.setup.graph is None and other.setup.graph is None and self.walls is other.walls
        return is_drawn and all(getattr(self.setup, key) == getattr(other.setup, key) for key in keys)

    def together(self, stages: Iterable[Stage]) -> list[Run | None]:
        """The runs on those first `stages` that can be simulated at once, with None for any that cannot after all."""
        setup = self.setup
        if not self.scheduled or setup.order == OPTIMISED or _is_drawn(setup.order) or setup.graph is not None:
            return []
        if (
            self.walls
            or setup.radio
            or setup.energy
            or setup.events
            or setup.churn
            or setup.clocks
            or "clocks" in setup.site
        ):
            return []
        worlds: list[World] = []
        for seed, venue in stages:
            settings = (
                self._clock,
                setup.channel,
                seed,
                setup.reference,
                setup.ideal_reference,
                None,
                (),
                (),
                self.walls,
            )
            world = venue.world(*settings, for_scripts=False)
            if not worlds and not needs_no_events(schedule := self._schedule(venue.graph, seed), world):
                return []
            worlds.append(world)
        return simulate_together(schedule, worlds, self._site)

    def plan(self, trial: int) -> Plan:
        if not self.scheduled:
            raise InputError("only a schedule has a plan: two-way, atpl or a schedule's file, not a script")
        seed, graph = self._world(trial)
        return self._plan(self._schedule(graph, seed), graph, seed)

    def check(self) -> None:
        """Refuse a scenario that is only for a plan, and a hand-written schedule that could not succeed anywhere."""
        if self.setup.plan and self.setup.graph is None:
            check_nodes(self.setup.layout, self.setup.nodes, self.setup.links)
        if isinstance(self.protocol, Schedule):
            schedule, site, positions, graph = self.plan(0)
            # Whether a position is determined does not depend on how large the noise is.
            noisy = site.changed(stamps=site.stamps.changed(rx_sigma=site.stamps.rx_sigma or 0.1 / site.speed))
            with naming(self.setup.protocol):
                check_senders(
                    schedule, [name for name, role in _roles(graph) if role != "listener"], list(map(str, graph))
                )
                schedule_bound(schedule, noisy, positions, _without_settings(graph))

    def _seed(self, trial: int) -> int:
        return streams.key(self.setup.seed, "trial", trial)

    @cached_property
    def _floor(self) -> Floor:
        return Floor(self.walls, self.setup.layout.outline, self.setup.plan.area if self.setup.plan else None)

    @cached_property
    def _site(self) -> dict[str, Any]:
        """A plan's map does not ask that a tag be in reach of the reference, and so neither do its runs."""
        return dict(merged({"model": {"any_reference": True}}, self.setup.site)) if self.setup.plan else self.setup.site

    def _world(self, trial: int) -> tuple[int, Any]:
        """The seed and graph of a trial, which no other setting affects."""
        setup = self.setup
        seed = self._seed(trial)
        if setup.graph is None:
            graph = draw(setup.layout, setup.nodes, setup.links, self._floor, seed)
        else:
            graph = setup.graph(streams.generator(seed, "graph")) if callable(setup.graph) else setup.graph
            if not hasattr(graph, "adj"):
                raise InputError(f"the graph function must return a networkx graph, not {graph!r}")
        own = {name: clock for name, clock in graph.nodes(data="clock") if clock is not None}
        if own and setup.noise:
            graph = graph.copy()
            for name, clock in own.items():
                graph.nodes[name]["clock"] = Clock(
                    **(clock.stated() if isinstance(clock, Clock) else clock) | setup.noise
                )
        return seed, graph

    @cached_property
    def _clock(self) -> Clock:
        return self.setup.clock.changed(**self.setup.noise)

    def _run(self, graph: Any, protocol: Any, seed: int, **more: Any) -> Run:
        setup = self.setup
        world: dict[str, Any] = {"clock": self._clock, "channel": setup.channel, "seed": seed, "site": self._site}
        world |= {"radio": setup.radio, "clocks": setup.clocks, "walls": self.walls}
        return simulate(
            graph, protocol, reference=setup.reference, ideal_reference=setup.ideal_reference, **world | more
        )

    def _plan(self, schedule: Schedule, graph: Any, seed: int) -> Plan:
        idle = self._run(graph, {}, seed)
        return Plan(schedule, idle.site, _starts(idle), carrying(graph, self.propagation))

    @cached_property
    def _schedules(self) -> dict[object, Schedule]:
        return {}

    def _schedule(self, graph: Any, seed: int) -> Schedule:
        setup, roles = self.setup, _roles(graph)
        anchors, tags = ([name for name, role in roles if role == wanted] for wanted in ("anchor", "tag"))
        order = "round-robin" if setup.order == OPTIMISED else setup.order
        key = (roles, seed if _is_drawn(order) else None)
        if key not in self._schedules:
            self._schedules.clear()
            if isinstance(self.protocol, Schedule):
                written = Schedule(
                    self.protocol.slots, self.options.get("jitter", self.protocol.jitter), self.protocol.labels
                )
                self._schedules[key] = written if order == "round-robin" else reordered(written, order, anchors, seed)
            else:
                supplied = {"duration": setup.duration, "order": order, "seed": seed}
                self._schedules[key] = self.protocol(anchors, tags, **supplied, **self.options)
        schedule = self._schedules[key]
        if setup.order != OPTIMISED:
            return schedule
        best = self._optimised(schedule, graph, seed).frame
        pairs = zip(best["sender"].tolist(), best["to"].tolist(), strict=True)
        sequence = [(sender, to if isinstance(to, str) else None) for sender, to in pairs]
        times = best["time"].tolist()
        if isinstance(self.protocol, Schedule):
            kinds = {(slot.sender, slot.to): slot.kind for slot in schedule.slots}
            return Schedule(
                [(time, *own, kinds[own]) for time, own in zip(times, sequence, strict=True)], schedule.jitter
            )
        moved = times if times != [slot.time for slot in schedule.slots] else []
        spacing, reply_delay = self.options.get("spacing"), self.options.get("reply_delay")
        return timed(sequence, anchors, setup.duration, spacing, reply_delay, schedule.jitter, moved)

    def optimised(self, trial: int) -> Optimised:
        """What the optimiser makes of a trial's schedule."""
        seed, graph = self._world(trial)
        return self._optimised(self._schedule(graph, seed), graph, seed)

    def _optimised(self, schedule: Schedule, graph: Any, seed: int) -> Optimised:
        wanted, idle = self.setup.optimise, self._run(graph, {}, seed)
        conditions = Conditions(idle, schedule)
        moves_slots = conditions.vary and "spacing" not in self.options if wanted.times is None else wanted.times
        return optimise_schedule(
            schedule,
            conditions.site,
            self._nominal(_starts(idle)),
            carrying(graph, self.propagation),
            minimum=wanted.minimum,
            restarts=wanted.restarts,
            gap=max(conditions.gap, self.options.get("reply_delay") or 0.0) if moves_slots else None,
            loss=conditions.loss,
            speeds=conditions.speeds,
        )

    @property
    def unused_order(self) -> str:
        """A warning if `order` is stated and does nothing here, as can happen in a sweep over protocols."""
        if not self.scheduled and self.setup.order != "round-robin":
            return "order has no effect on a script, which sends when it will"
        if (
            isinstance(self.protocol, Schedule)
            and self.setup.order == "round-robin"
            and "order" in self.setup.model_fields_set
        ):
            return "under the order round-robin, a schedule's file keeps the order that it is written in"
        return ""

    def _nominal(self, positions: Mapping[str, Any]) -> list[Mapping[str, Any]]:
        """The layouts of the unknown nodes that a schedule is optimised for."""
        target = self.setup.optimise.target
        if target == "truth":
            return [positions]
        if isinstance(target, tuple):
            if any(len(place) != len(target) for place in positions.values()):
                raise InputError("optimise.target needs as many coordinates as the nodes have")
            return [dict.fromkeys(positions, target)]
        shares = (np.arange(_REGION_POINTS) + 0.5) / _REGION_POINTS
        points = list(product(*(low + size * shares for low, size in self.setup.layout.box)))
        # Each node visits every point, and no two share one while there are points to go round.
        return [
            {name: points[(start + number) % len(points)] for number, name in enumerate(positions)}
            for start in range(len(points))
        ]


def _without_settings(graph: Any) -> Any:
    bare = nx.create_empty_copy(graph)
    bare.graph.clear()
    bare.add_edges_from(graph.edges)
    return bare


def _is_drawn(order: Any) -> bool:
    """Whether each trial may have another."""
    return order == "random" or callable(order)


def _starts(run: Run) -> dict[str, tuple[float, ...]]:
    """Where the unknown nodes are at first."""
    return {
        name: tuple(run.truth.position(name, 0.0)[0]) for name in world_of(run).named if name not in run.site.anchors
    }


def _roles(graph: Any) -> tuple[tuple[str, str], ...]:
    return tuple((str(name), str(role).strip().lower()) for name, role in graph.nodes(data="role", default="tag"))
