"""Design without Monte Carlo: the bound for a planned schedule, over the floor, and a better order."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from estimators.methods import bound
from estimators.model.assumptions import Assumptions
from estimators.model.covariance import LinkCovariance
from estimators.model.observations import UndeterminedError, observe
from estimators.numerics.algebra import dense
from estimators.numerics.points import separation
from estimators.result import Estimate, Places, solution_of
from estimators.static.bounds import Bounds
from estimators.timing.curves import Straight
from estimators.timing.equations import Equations
from sim.log.base.arrays import Array
from sim.log.base.errors import InputError, check_limit, choices
from sim.log.links import Links
from sim.log.site import Site

# A DataFrame with the columns time, sender and to, or an object such as `sim.Schedule` with one as `frame`.
Plan = Any
Action = tuple[str, str | None]

_MOST_ENTRIES = 50_000_000


def _frame(schedule: Plan) -> pd.DataFrame:
    frame = schedule if isinstance(schedule, pd.DataFrame) else getattr(schedule, "frame", pd.DataFrame())
    if not {"time", "sender"} <= set(frame.columns):
        raise InputError("a schedule needs the columns 'time' and 'sender'")
    return frame.sort_values("time", kind="stable", ignore_index=True)


def _actions(frame: pd.DataFrame) -> list[Action]:
    addressees = frame["to"].tolist() if "to" in frame else [None] * len(frame)
    return [
        (str(a), None if pd.isna(b) or b == "" else str(b))
        for a, b in zip(frame["sender"].tolist(), addressees, strict=True)
    ]


def _ideal_links(times: Array, actions: Sequence[Action], site: Site, positions: Places, graph: Any) -> Links:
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


def _planned(schedule: Plan, site: Site, positions: Places, graph: Any) -> tuple[Links, Site]:
    if not site.stamps.rx_sigma:
        raise InputError("a bound needs the stamps' noise; set rx_sigma under [stamps], or sigma in a scenario")
    frame = _frame(schedule)
    # Perfect stamps have nothing to teach about wander or noise.
    if site.model.wander == "fit" and (wander := Assumptions(site).wander_without_log()):
        site = site.changed(model=site.model.changed(wander=wander.wander(site.speed)))
    if site.stamps.adapt_noise:
        site = site.changed(stamps=site.stamps.changed(adapt_noise=False))
    return _ideal_links(frame["time"].to_numpy(dtype=float), _actions(frame), site, positions, graph), site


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


@dataclass(frozen=True)
class Optimised:
    """The better schedule (`time, sender, to`), and the root of the mean position bound (m) before and after."""

    frame: pd.DataFrame
    before: float
    after: float

    @property
    def gain(self) -> float:
        return 1 - self.after / self.before


def optimise_schedule(
    schedule: Plan,
    site: Site,
    positions: Places | Sequence[Places],
    graph: Any = None,
    *,
    minimum: int = 2,
    restarts: int = 0,
) -> Optimised:
    """Choose who sends in each of a schedule's slots so as to lower the position bound, for straight clocks.

    `positions` is one nominal layout of the unknown nodes, or several that sample a region. The choices are the
    (sender, addressee) pairs that the schedule has, and each keeps `minimum` of its slots so that no clock or
    range is starved. The search changes one slot at a time until none helps, so the result is never worse than
    the start. With `restarts` it also swaps slots, and tries that many shuffled starts.
    """
    layouts = [positions] if isinstance(positions, Mapping) else list(positions)
    frame = _frame(schedule)
    times, planned = frame["time"].to_numpy(dtype=float), _actions(frame)
    actions = list(dict.fromkeys(planned))
    schedule_bound(frame, site, layouts[0], graph)
    search = _Search(times, actions, site, layouts, graph)
    start = np.array([actions.index(action) for action in planned])
    least = np.minimum(np.bincount(start), minimum)
    rng = np.random.default_rng(0)
    starts = [start, *(rng.permutation(start) for _ in range(restarts))]
    best = min((search.improved(choice, least, restarts > 0) for choice in starts), key=search.cost)
    senders, addressees = zip(*(actions[index] for index in best), strict=True)
    result = pd.DataFrame({"time": times, "sender": senders, "to": addressees})
    return Optimised(result, search.cost(start) ** 0.5, search.cost(best) ** 0.5)


class _Search:
    """Information adds over messages, so a table of each choice's share in each slot prices any schedule."""

    def __init__(self, times: Array, actions: list[Action], site: Site, layouts: list[Places], graph: Any) -> None:
        links = _ideal_links(np.repeat(times, len(actions)), actions * len(times), site, layouts[0], graph)
        assumed = Assumptions(site)
        data = observe(links, assumed)
        unknown = np.array([name not in site.anchors for name in data.names])
        free = np.asarray(unknown[data.pairs].any(axis=1))
        basis = Straight(data)
        design = Equations(data, basis, free).design
        width = design.shape[1]
        check_limit(len(data.gap) * width**2, _MOST_ENTRIES, "table entries", "optimise fewer messages or nodes")
        own = (assumed.noise.receive or 0.0) ** 2
        covariance = LinkCovariance(data, own, assumed.noise.transmit**2)
        shares = np.zeros((len(times) * len(actions), width, width))
        shares[data.links.message[data.starts]] = covariance.message_normals(dense(design))
        self._shares = shares.reshape(len(times), len(actions), width, width)
        self._clocks, self._ridge = basis.size, 1e-10 / own * np.eye(width)
        self._count = int(unknown.sum())
        self._slopes = np.array([_slopes(data.names, data.pairs[free], unknown, site, places) for places in layouts])

    def _costs(self, information: Array) -> Array:
        clocks = self._clocks
        coupling = information[:, :clocks, clocks:]
        ranges = information[:, clocks:, clocks:] - coupling.mT @ np.linalg.solve(
            information[:, :clocks, :clocks], coupling
        )
        traces = np.linalg.inv(self._slopes.mT @ ranges[:, None] @ self._slopes).trace(axis1=2, axis2=3)
        return np.asarray(np.where(traces > 0, traces, np.inf).mean(axis=1) / self._count)

    def _total(self, choice: Array) -> Array:
        return np.asarray(self._shares[np.arange(len(choice)), choice].sum(axis=0) + self._ridge)

    def cost(self, choice: Array) -> float:
        return float(self._costs(self._total(choice)[None])[0])

    def improved(self, start: Array, least: Array, swaps: bool) -> Array:
        choice, shares, slots = start.copy(), self._shares, np.arange(len(start))
        total, cost = self._total(choice), self.cost(choice)
        while True:
            before = cost
            # From the middle outward, since the outer slots matter most and should get the last word.
            for slot in np.argsort(np.abs(slots - len(slots) / 2), kind="stable").tolist():
                own = choice[slot]
                options = total - shares[slot, own] + shares[slot]
                if swaps:
                    options = np.concatenate((options, options[choice] - shares[slots, choice] + shares[:, own]))
                costs = self._costs(options)
                if (choice == own).sum() <= least[own]:
                    costs[: len(least)] = np.inf
                costs[len(least) :][(choice == own)[: len(costs) - len(least)]] = np.inf
                best = int(np.argmin(costs))
                if costs[best] < cost * (1 - 1e-9):
                    total, cost = options[best], float(costs[best])
                    if best < len(least):
                        choice[slot] = best
                    else:
                        choice[slot], choice[best - len(least)] = choice[best - len(least)], own
            if cost > before * (1 - 1e-3):
                return choice


def _slopes(names: Sequence[str], pairs: Array, unknown: Array, site: Site, places: Places) -> Array:
    """The derivative of each pair's distance by the unknown nodes' coordinates."""
    points = np.array([site.anchors.get(name) or places[name] for name in names], dtype=float)
    along = separation(points[pairs[:, 0]], points[pairs[:, 1]])[1]
    slopes = np.zeros((len(pairs), *points.shape))
    slopes[np.arange(len(pairs)), pairs[:, 0]], slopes[np.arange(len(pairs)), pairs[:, 1]] = along, -along
    return slopes[:, unknown].reshape(len(pairs), -1)
