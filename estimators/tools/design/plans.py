"""A planned schedule as ideal links, and its bound at one place or over the floor."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from estimators.methods import bound
from estimators.model.assumptions import Assumptions
from estimators.model.observations import UndeterminedError
from estimators.result import Estimate, Places, solution_of
from estimators.tools.design.mapping import Mapper
from estimators.tools.design.reach import Reach, within_reach
from sim.log.links import Links
from sim.log.site import Site
from sim.utilities.arrays import Array
from sim.utilities.errors import InputError, choices
from sim.world.propagation import propagation_of

# A DataFrame with the columns time, sender and to, or an object such as `sim.Schedule` with one as `frame`.
Plan = Any
Action = tuple[str, str | None]


def frame_of(schedule: Plan) -> pd.DataFrame:
    frame = schedule if isinstance(schedule, pd.DataFrame) else getattr(schedule, "frame", pd.DataFrame())
    if not {"time", "sender"} <= set(frame.columns):
        raise InputError("a schedule needs the columns 'time' and 'sender'")
    return frame.sort_values("time", kind="stable", ignore_index=True)


def actions_of(frame: pd.DataFrame) -> list[Action]:
    addressees = frame["to"].tolist() if "to" in frame else [None] * len(frame)
    return [
        (str(a), None if pd.isna(b) or b == "" else str(b))
        for a, b in zip(frame["sender"].tolist(), addressees, strict=True)
    ]


def ideal_links(times: Array, actions: Sequence[Action], site: Site, positions: Places, graph: Any) -> Links:
    """The links that perfect clocks would log. A graph, if given, says who hears and overhears whom."""
    places = {**positions, **site.anchors}
    names = sorted(places)
    number = {name: index for index, name in enumerate(names)}
    nodes = {} if graph is None else {str(node): node for node in graph}

    def stamps(sender: str, to: str | None, name: str) -> bool:
        if graph is None:
            return name != sender and to in (None, name)
        own = graph.nodes[nodes[name]]
        overhears = own.get("overhears") or own.get("role") == "listener"
        return bool(graph.has_edge(nodes[sender], nodes[name]) and (to in (None, name) or overhears))

    audiences = {}
    for sender, to in dict.fromkeys(actions):
        for name in (sender, to):
            if name is not None and name not in number:
                raise InputError(f"the schedule names {name!r}, which has no position; {choices(name, names)}")
        audiences[sender, to] = [number[name] for name in names if stamps(sender, to, name)]
    message = np.repeat(np.arange(len(actions)), [len(audiences[action]) for action in actions])
    receiver = np.array([node for action in actions for node in audiences[action]], dtype=np.int64)
    sender_of = np.array([number[sender] for sender, _ in actions])[message]
    points = np.array([places[name] for name in names], dtype=float)
    flight = np.linalg.norm(points[sender_of] - points[receiver], axis=1) / site.speed
    whole = np.floor(times[message]).astype(np.int64)
    part = times[message] - whole
    return Links(tuple(names), np.arange(len(actions)), message, sender_of, receiver, whole, part, whole, part + flight)


def stated(site: Site) -> Site:
    """The site with a noise and a wander that need no log."""
    if not site.stamps.rx_sigma:
        raise InputError("a bound needs the stamps' noise; set rx_sigma under [stamps], or sigma in a scenario")
    # Perfect stamps have nothing to teach about wander or noise.
    if site.model.wander == "fit" and (wander := Assumptions(site).wander_without_log()):
        site = site.changed(model=site.model.changed(wander=wander.wander(site.speed)))
    if site.stamps.adapt_noise:
        site = site.changed(stamps=site.stamps.changed(adapt_noise=False))
    return site


def _planned(schedule: Plan, site: Site, positions: Places, graph: Any) -> tuple[Links, Site]:
    site, frame = stated(site), frame_of(schedule)
    return ideal_links(frame["time"].to_numpy(dtype=float), actions_of(frame), site, positions, graph), site


def reached_bound(links: Links, site: Site, positions: Places, reach: Reach) -> Estimate:
    """The bound of those of the links that exist with the unknown nodes at these `positions`."""
    places = np.array([site.anchors.get(name) or positions[name] for name in links.names], dtype=float)
    if not len(links := within_reach(links, places, reach, Assumptions(site))):
        raise UndeterminedError("no message reaches another node; check the radio range, the radio and the walls")
    return bound(links, site, positions)


def schedule_bound(
    schedule: Plan,
    site: Site,
    positions: Places,
    graph: Any = None,
    *,
    channel: Any = None,
    radio: Any = None,
    walls: Iterable[Any] = (),
) -> Estimate:
    """The Cramér-Rao bound that a schedule would give if every message left on time.

    It counts only the links that exist, each weighted by how often its frames get through. The graph of `Scenario.plan`
    brings the scenario's channel, radio and walls. Raises `UndeterminedError`, with the reason, if the schedule cannot
    determine a node in `positions`.

    Args:
        schedule: A `Schedule`.
        site: A `Site`, or its TOML file.
        positions: The coordinates (m) of each unknown node, by name.
        graph: Who hears whom, with each edge's settings; by default everyone hears everyone.
        channel: As for `simulate`.
        radio: As for `simulate`.
        walls: As for `simulate`.
    """
    reach = Reach(propagation_of(graph, channel, radio, walls), graph)
    return determined(reached_bound(*_planned(schedule, site, positions, graph), positions, reach), positions)


def determined(result: Estimate, positions: Places) -> Estimate:
    """The bound, if it has each of the nodes in `positions`."""
    missing = {name: "it has no link with any node" for name in positions if name not in solution_of(result).names}
    if reasons := [f"node {name}: {reason}" for name, reason in (result.undetermined | missing).items()]:
        raise UndeterminedError(f"the schedule cannot determine the position of {'; '.join(reasons[:3])}")
    return result


def bound_map(
    schedule: Plan,
    site: Site,
    positions: Places,
    node: str,
    points: ArrayLike,
    graph: Any = None,
    *,
    channel: Any = None,
    radio: Any = None,
    walls: Iterable[Any] = (),
) -> Array:
    """The position bound of a schedule, wherever one node might stand. Links count as in `schedule_bound`.

    Args:
        schedule: A `Schedule`.
        site: A `Site`, or its TOML file.
        positions: The coordinates (m) of each unknown node, by name.
        node: The one that moves; the others stay at their `positions`.
        points: Where to try it (m). The last axis is the coordinates.
        graph: Who hears whom, with each edge's settings; by default everyone hears everyone.
        channel: As for `simulate`.
        radio: As for `simulate`.
        walls: As for `simulate`.

    Returns:
        The root of the bound (m) at each point; infinite where the links do not determine the position.
    """
    if node not in positions:
        raise InputError(f"{node!r} is not an unknown node; {choices(node, positions)}")
    grid, space = np.asarray(points, dtype=float), np.size(positions[node])
    if grid.shape[-1:] != (space,) or not np.isfinite(grid).all():
        raise InputError(f"each of the points needs {space} finite coordinates, as {node} has")
    links, site = _planned(schedule, site, positions, graph)
    reach, flat = Reach(propagation_of(graph, channel, radio, walls), graph), grid.reshape(-1, space)
    if site.anchors and (assumed := Assumptions(site)).is_sought(node):
        found = Mapper(links, assumed, reach, positions, node, flat).bounds()
    else:
        # Without anchors, the node's place changes the frame in which every position is stated.
        found = np.array([_root_of_bound(links, site, {**positions, node: point}, node, reach) for point in flat])
    return found.reshape(grid.shape[:-1])


def _root_of_bound(links: Links, site: Site, positions: Places, node: str, reach: Reach) -> float:
    with suppress(UndeterminedError):
        covariance = reached_bound(links, site, positions, reach).nodes[node].position_covariance
        if covariance is not None:
            return float(covariance.trace() ** 0.5)
    return np.inf
