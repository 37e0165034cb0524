"""A planned schedule as ideal links, and its bound at one place or over the floor."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from estimators.methods import bound
from estimators.model.assumptions import Assumptions
from estimators.model.observations import UndeterminedError
from estimators.result import Estimate, Places, solution_of
from estimators.static.bounds import Bounds
from sim.log.links import Links
from sim.log.site import Site
from sim.utilities.arrays import Array
from sim.utilities.errors import InputError, choices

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


def schedule_bound(schedule: Plan, site: Site, positions: Places, graph: Any = None) -> Estimate:
    """The Cramér-Rao bound that a schedule would give if every message left on time and none was lost.

    Raises `UndeterminedError`, with the reason, if it cannot determine a node in `positions`.
    """
    result = bound(*_planned(schedule, site, positions, graph), positions)
    if result.undetermined:
        reasons = "; ".join(f"node {name}: {reason}" for name, reason in list(result.undetermined.items())[:3])
        raise UndeterminedError(f"the schedule cannot determine the position of {reasons}")
    return result


def bound_map(schedule: Plan, site: Site, positions: Places, node: str, points: ArrayLike, graph: Any = None) -> Array:
    """The root of the position bound (m) with `node` at each of `points`, whose last axis is the coordinates.

    The other unknown nodes stay at their `positions`, and who hears whom does not change.
    """
    if node not in positions:
        raise InputError(f"{node!r} is not an unknown node; {choices(node, positions)}")
    links, site = _planned(schedule, site, positions, graph)
    bounds, grid, index = Bounds(links, Assumptions(site)), np.asarray(points, dtype=float), links.names.index(node)
    traces = [
        solution_of(bounds.at({**positions, node: point})).covariances[index].trace()
        for point in grid.reshape(-1, grid.shape[-1])
    ]
    return np.asarray(np.sqrt(np.nan_to_num(traces, nan=np.inf)).reshape(grid.shape[:-1]))
