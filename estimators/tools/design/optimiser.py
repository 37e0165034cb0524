"""A better schedule for the same messages."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd

from estimators.model.assumptions import Assumptions
from estimators.model.observations import UndeterminedError
from estimators.result import Places
from estimators.static.parts import parts_of
from estimators.tools.design.clustering import improved
from estimators.tools.design.forecast import Forecast, Loss, Timed
from estimators.tools.design.plans import Action, Plan, actions_of, frame_of, ideal_links, schedule_bound, stated
from estimators.tools.design.reach import Reach, directions_of, exists
from estimators.tools.design.straight import StraightSearch
from sim.log.site import Site
from sim.utilities.errors import InputError, warn
from sim.world.propagation import propagation_of

# Each sender and addressee keeps enough slots that all are lost with at most this probability.
_STARVED = 0.01
# The covariance of more links than this takes too long to factor.
_MOST_LINKS = 3000


@dataclass(frozen=True)
class Optimised:
    """The better schedule (`time, sender, to`), and the position's root mean square error (m) before and after.

    That is the bound, over the patterns of loss, and with the bias from any motion.
    """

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
    gap: float | None = None,
    loss: Loss = 0.0,
    speeds: Mapping[str, float] | None = None,
    channel: Any = None,
    radio: Any = None,
    walls: Iterable[Any] = (),
) -> Optimised:
    """Choose who sends in each of a schedule's slots so as to lower the position error, under the site's wander.

    The choices are the (sender, addressee) pairs that the schedule has. The search changes one slot at a time until
    none helps, so the result is never worse than the start. Links exist and lose frames as in `schedule_bound`.

    Args:
        schedule: A `Schedule`.
        site: A `Site`, or its TOML file.
        positions: One nominal layout of the unknown nodes (m), or several that sample a region.
        graph: Who hears whom, with each edge's settings; by default everyone hears everyone.
        minimum: Each pair keeps so many slots, so that no clock or range is starved.
        restarts: With these it also swaps slots, and tries so many shuffled starts.
        gap: The least seconds between two messages. With it, the times are chosen too, but for the first and the last.
        loss: A probability, or one for each (sender, receiver), in place of the channel's and the edges' own.
        speeds: Of the nodes that move (m/s), by name.
        channel: As for `simulate`.
        radio: As for `simulate`.
        walls: As for `simulate`.

    Returns:
        An `Optimised`, with the new `frame`, and the RMSE (m) `before` and `after`.
    """
    layouts = [positions] if isinstance(positions, Mapping) else list(positions)
    frame = frame_of(schedule)
    times, planned = frame["time"].to_numpy(dtype=float), actions_of(frame)
    actions = list(dict.fromkeys(planned))
    chances = list(loss.values()) if isinstance(loss, Mapping) else [loss]
    if not all(0 <= own <= 1 for own in chances) or not (gap is None or gap > 0):
        raise InputError(f"loss is a probability and gap a positive time, not {loss} and {gap}")
    propagation = replace(propagation_of(graph, channel, radio, walls), counts_loss=not any(chances))
    schedule_bound(frame, site, layouts[0], graph, channel=channel, radio=radio, walls=propagation.walls)
    site, graph, loss = _as_reached(planned, site, layouts, Reach(propagation, graph), loss)
    if site.restarting or site.mounts:
        warn(["the optimiser takes every counter to run on, and every mounted node to have a place of its own"])
    site, search = stated(site), StraightSearch(times, actions, site, layouts, graph)
    start = Timed(times, np.array([actions.index(action) for action in planned]))
    counts = np.bincount(start.choice)
    least = np.minimum(counts, minimum)
    rng = np.random.default_rng(0)
    shuffles = [start.choice, *(rng.permutation(start.choice) for _ in range(restarts))]
    straight = min((search.improved(choice, least, restarts > 0) for choice in shuffles), key=search.cost)
    best, before, after = Timed(times, straight), search.cost(start.choice), search.cost(straight)

    if gap or any(loss.values()) or any((speeds or {}).values()) or Assumptions(site).wanders:
        forecast = Forecast((times[0], times[-1]), actions, site, layouts, graph, loss, speeds or {})
        if forecast.sizes[start.choice].sum() > _MOST_LINKS:
            warn([f"with over {_MOST_LINKS:,} links, the optimiser leaves out wander, loss and motion"])
        else:
            needed = np.ceil(np.log(_STARVED) / np.log(forecast.loss.clip(_STARVED, 1 - _STARVED)))
            least = np.minimum(counts, np.where(forecast.loss > 0, np.maximum(minimum, needed), minimum))
            starts = [start, _in_bursts(start, actions), best]
            room = gap if gap and gap * (len(times) - 1) < times[-1] - times[0] and len(times) > 2 else None
            best = min([*starts, *improved(forecast, starts, least, room)], key=forecast.expected)
            before, after = forecast.expected(start), forecast.expected(best)
    senders, addressees = zip(*(actions[index] for index in best.choice), strict=True)
    return Optimised(pd.DataFrame({"time": best.times, "sender": senders, "to": addressees}), before**0.5, after**0.5)


def _as_reached(
    planned: list[Action], site: Site, layouts: list[Places], reach: Reach, loss: Loss
) -> tuple[Site, Any, dict[tuple[str, str], float]]:
    """A site whose reference is in reach, the graph of the links that exist, and their mean loss over layouts."""
    links = ideal_links(np.zeros(len(planned)), planned, site, layouts[0], reach.graph)
    names, (senders, receivers, messages, which) = links.names, directions_of(links)
    places = (np.array([site.anchors.get(name) or own[name] for name in names], dtype=float) for own in layouts)
    chance = np.mean([reach.of_pairs(names, own, senders, receivers).chance for own in places], axis=0)
    is_link, graph, losses = exists(chance, messages), nx.DiGraph(), {}
    graph.add_nodes_from(
        names if reach.graph is None else ((str(name), own) for name, own in reach.graph.nodes.items())
    )
    for sender, receiver, gets_through in zip(senders[is_link], receivers[is_link], chance[is_link], strict=True):
        graph.add_edge(*(ends := (names[sender], names[receiver])))
        stated_loss = loss.get(ends, 0.0) if isinstance(loss, Mapping) else loss
        losses[ends] = stated_loss + (1 - stated_loss) * (1 - gets_through)
    parts = parts_of(links.select(is_link[which]), Assumptions(site))
    whole = [part for part in parts if set(layouts[0]) <= set(part.links.names)]
    if not whole:
        raise UndeterminedError("the optimiser needs every unknown node to have a path to all the others")
    return site.changed(reference=whole[0].assumed.reference), graph, losses


def _in_bursts(start: Timed, actions: list[Action]) -> Timed:
    """The same messages, with all of one pair of nodes together."""
    pairs = [frozenset(action) for action in actions]
    first_use = np.array([pairs.index(pair) for pair in pairs])
    return Timed(start.times, start.choice[np.argsort(first_use[start.choice], kind="stable")])
