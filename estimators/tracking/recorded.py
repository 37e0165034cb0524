"""Tracking through a recorded log: the filter, the smoother, and the posterior bound."""

from dataclasses import replace

import numpy as np
import pandas as pd

from estimators.checks import diagnosis
from estimators.model.assumptions import Assumptions
from estimators.model.observations import Observations, UndeterminedError, observe
from estimators.model.wander_fit import TOO_SHORT, learn
from estimators.timing.equations import rough_times
from estimators.tracking.filter import Filter, Paths
from estimators.tracking.fixes import Snapshot, in_si_units
from estimators.tracking.members import Message, Stamped
from estimators.tracking.sorter import Sorter
from sim.log.base.arrays import Array
from sim.log.base.errors import InputError, warn
from sim.log.base.files import PathLike, naming
from sim.log.links import Links, Log, to_links
from sim.log.site import Site, as_site

# Hosts log a message some tens of milliseconds after the radio stamped it.
DEFAULT_LAG = 0.25


def track(log: Log, site: Site | PathLike, *, smooth: bool = False, lag: float = DEFAULT_LAG) -> pd.DataFrame:
    """A row for each message that a moving node sent or heard, from when it is first placed.

    The columns are `node, time, host_time`, the position and velocity, the clock's `offset` and `skew`, a
    standard deviation for each, and the position's covariances. With `smooth`, each row uses the whole log.
    `lag` is how far out of order `host_time` may put a message.
    """
    site = as_site(site)
    with naming(log):
        replay = Replay(to_links(log, site), site, lag, record=smooth)
    warn(replay.warnings)
    return replay.table(smooth)


def track_bound(log: Log, site: Site | PathLike, paths: Paths, *, smooth: bool = False) -> pd.DataFrame:
    """The posterior Cramér-Rao bound along the true `paths(node, reference_time)`, in the form of `track`.

    The standard deviations are the bounds: the filter's recursion with its model linearised at the truth.
    """
    site = as_site(site)
    with naming(log):
        return Replay(to_links(log, site), site, DEFAULT_LAG, smooth, paths).table(smooth)


class Replay:
    """One pass of the filter over a log."""

    def __init__(self, links: Links, site: Site, lag: float, record: bool, paths: Paths | None = None) -> None:
        assumed = Assumptions(site)
        self.warnings = list(diagnosis.input_notes(links, assumed))
        moving = [node for node, name in enumerate(links.names) if name not in assumed.anchors]
        if not moving:
            raise InputError("every node in the log is an anchor, so there is nothing to track")
        data = observe(links, assumed)
        # The filter follows the noise by itself.
        learnt = learn(data, assumed, wants_noise=False)
        self.warnings += [TOO_SHORT] * learnt.too_short
        self._filter = Filter(assumed, learnt.wander, record, paths)
        sorter = Sorter(self._filter, lag)
        self._snapshots = _fed(sorter, data)
        self.warnings += sorter.warnings()
        space, seen = self._filter.state.space, {own.node for own in self._snapshots}
        reasons = [
            f"node {links.names[node]}: {diagnosis.why_undetermined(links, node, data.reached[node], assumed, space)}"
            for node in moving
            if links.names[node] not in seen
        ]
        if not seen:
            raise UndeterminedError(f"no node could be placed before the log ended: {'; '.join(reasons[:3])}")
        self.warnings += [f"never placed: {reason}" for reason in reasons]

    def table(self, smooth: bool) -> pd.DataFrame:
        snapshots, state = self._snapshots, self._filter.state
        if smooth:
            snapshots = [
                replace(own, mean=m, covariance=c)
                for own, (m, c) in zip(snapshots, state.kalman.smoothed(), strict=True)
            ]
        mean, covariance = in_si_units(snapshots, state.speed)
        axes = "xyz"[: state.space]
        low, high = (np.array([state.members[own.node].prior.box[end] for own in snapshots]) for end in (0, 1))
        mean[:, : len(axes)] = np.clip(mean[:, : len(axes)], low, high)
        names = [*axes, *(f"v{axis}" for axis in axes), "offset", "skew"]
        deviations = np.sqrt(np.abs(covariance.diagonal(axis1=1, axis2=2)))
        columns = {
            "node": [own.node for own in snapshots],
            "time": [own.time for own in snapshots],
            "host_time": np.array([own.host_time for own in snapshots], dtype=float),
            **dict(zip(names, mean.T, strict=True)),
            **{f"{name}_sigma": column for name, column in zip(names, deviations.T, strict=True)},
        }
        for a, b in zip(*np.triu_indices(len(axes), 1), strict=True):
            columns[f"{axes[a]}{axes[b]}_covariance"] = covariance[:, a, b]
        return pd.DataFrame(columns)


def _order(data: Observations) -> Array:
    """The messages by host time, or by their stamps, or by their ids where a clock's jump defeats that."""
    if data.links.host_time is not None:
        return np.argsort(np.minimum.reduceat(data.links.host_time, data.starts), kind="stable")
    times = rough_times(data)
    return np.arange(len(data.starts)) if times is None else np.argsort(times, kind="stable")


def _fed(sorter: Sorter, data: Observations) -> list[Snapshot]:
    links, state = data.links, sorter.filter.state
    members = [state.member(name) for name in links.names]
    ends = np.append(data.starts[1:], len(links))
    snapshots = []
    for message in _order(data).tolist():
        rows = range(data.starts.item(message), ends.item(message))
        row = rows.start
        sent = (links.sent_whole.item(row), links.sent_part.item(row)) if data.stamped[row] else None
        heard = [
            Stamped(members[links.receiver.item(r)], (links.heard_whole.item(r), links.heard_part.item(r)))
            for r in rows
        ]
        host = None if links.host_time is None else links.host_time.item(row)
        snapshots += sorter.add(Message(members[links.sender.item(row)], sent, heard, host))
    return snapshots + sorter.release()
