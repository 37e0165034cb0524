"""Logs made from the physics alone, with nothing of `sim`. A `World` is clean until a departure changes it."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline

LIGHT = 299_702_547.0
TAG = "T"
CORNERS = {"A": (0, 0), "B": (20, 0), "C": (20, 15), "D": (0, 15)}
LAYOUTS = {
    "four": CORNERS,
    "six": CORNERS | {"E": (10, -2), "F": (9, 17)},
    "hall": {
        name: (x, y, z)
        for name, x, y, z in zip(
            "ABCDEFGH",
            [0, 20, 20, 0, 10, 21, 10, -1],
            [0, 0, 15, 15, -1, 7, 16, 8],
            [6, 0, 6, 0, 0, 6, 0, 6],
            strict=True,
        )
    },
}
# The grid (s) on which random processes are drawn, for a log of ten seconds.
_STEP = 0.01


def _rounds(protocol, anchors):
    """Each message of a round: its share of the period, a further delay, sender, receivers, and whether stamped."""
    if protocol == "two-way":
        exchange = [(0.0, True), (1e-3, False), (2e-3, True)]
        return [
            (slot / len(anchors), delay, *((TAG, [anchor]) if polls else (anchor, [TAG])), True)
            for slot, anchor in enumerate(anchors)
            for delay, polls in exchange
        ]
    senders = anchors if protocol == "beacons" else [*anchors, TAG]
    hearers = anchors if protocol == "blinks" else [*anchors, TAG]
    return [
        (slot / len(senders), 0.0, sender, [name for name in hearers if name != sender], sender in hearers)
        for slot, sender in enumerate(senders)
    ]


@dataclass
class World:
    """What really happens, in metres and seconds, and the `site` that the estimators are told.

    `excess`, `errors` and `heard` take a table of links, with `sender`, `receiver`, `time` and `anchor` (the tag's
    other end, if it has one). They lengthen flights, add to receive stamps, and say which links there are.
    """

    rng: np.random.Generator
    anchors: dict
    protocol: str
    duration: float
    site: dict
    period: float = 0.1
    speed: float = LIGHT
    noise: float = 0.045
    path: Callable | None = None
    wander: tuple = (0.0, 0.0)
    excess: list = field(default_factory=list)
    errors: list = field(default_factory=list)
    heard: list = field(default_factory=list)
    steps: list = field(default_factory=list)
    restamp: Callable = lambda stamps: stamps

    def grid(self):
        return np.arange(-2, 1003) * _STEP * self.duration / 10

    def somewhere(self):
        return self.rng.uniform((6, 5, 2), (14, 10, 4))[: len(self.anchors["A"])]

    def rest(self):
        place = self.somewhere()
        self.path = lambda time: np.tile(place, (len(time), 1))

    def drift(self, acceleration):
        """White acceleration of this density, about a middle that is somewhere in the room."""
        grid, middle = self.grid(), self.somewhere()
        step = grid[1] - grid[0]
        path = (self.rng.normal(0, acceleration * step**0.5, (len(grid), len(middle))).cumsum(0) * step).cumsum(0)
        line = np.polynomial.polynomial.polyval(grid, np.polynomial.polynomial.polyfit(grid, path, 1)).T
        self.path = CubicSpline(grid, middle + path - line)

    def level(self, track):
        """Follow `track(time)` in the plane, at one height."""
        place = self.somewhere()
        self.path = lambda time: np.column_stack((*track(time), *(np.full(len(time), z) for z in place[2:])))

    def _clock(self, is_reference):
        """A clock's error in seconds, as a function of time."""
        grid, rng, (white, walk) = self.grid(), self.rng, self.wander
        step = grid[1] - grid[0]
        rate = rng.normal(0, (2 * np.pi**2 * walk * step) ** 0.5, len(grid)).cumsum()
        phase = CubicSpline(grid, (rng.normal(0, (white / 2 * step) ** 0.5, len(grid)) + rate * step).cumsum())
        offset, skew = (0.0, 0.0) if is_reference else (rng.uniform(0, 1), rng.uniform(-1e-5, 1e-5))
        return lambda time: offset + skew * time + phase(time)

    def _places(self, names, times):
        places = np.array([self.anchors.get(name, self.anchors["A"]) for name in names], dtype=float)
        places[names == TAG] = self.path(times[names == TAG])
        return places

    def _links(self):
        plan, count = _rounds(self.protocol, list(self.anchors)), round(self.duration / self.period)
        one = pd.DataFrame(
            (number, share * self.period + delay * min(1, self.period / 0.03), sender, receiver, stamped)
            for number, (share, delay, sender, receivers, stamped) in enumerate(plan)
            for receiver in receivers
        ).set_axis(["message", "time", "sender", "receiver", "stamped"], axis=1)
        links, rounds = one.loc[np.tile(one.index, count)].reset_index(drop=True), np.arange(count).repeat(len(one))
        links["message"] += rounds * len(plan)
        links["time"] += rounds * self.period
        links["anchor"] = links["receiver"].where(
            links["sender"] == TAG, links["sender"].where(links["receiver"] == TAG)
        )
        for heard in self.heard:
            links = links[heard(links)]
        return links

    def log(self):
        links = self._links()
        sender, receiver, time = (links[name].to_numpy() for name in ("sender", "receiver", "time"))
        source, arrival = self._places(sender, time), time
        for _ in range(2):
            arrival = time + np.linalg.norm(self._places(receiver, arrival) - source, axis=1) / self.speed
        arrival = arrival + sum(np.asarray(own(links), float) for own in self.excess) / self.speed
        error = self.rng.normal(0, self.noise, len(links)) + sum(np.asarray(own(links)) for own in self.errors)
        first = links.drop_duplicates("message")
        sent = {"message": first["message"], "node": first["sender"], "event": "tx", "true": first["time"]}
        heard = {"message": links["message"], "node": receiver, "event": "rx", "true": arrival}
        log = pd.concat(
            [
                pd.DataFrame(sent | {"time": np.where(first["stamped"], 0, np.nan)}),
                pd.DataFrame(heard | {"time": error}),
            ]
        ).sort_values("message", kind="stable", ignore_index=True)
        true, stamps = log.pop("true").to_numpy(), log["time"].to_numpy() / self.speed
        for name in (*self.anchors, TAG):
            own = (log["node"] == name).to_numpy()
            stamps[own] += self._clock(name == "A")(true[own])
        for name, when, size in self.steps:
            stamps += size * ((log["node"] == name).to_numpy() & (true > when))
        return log.assign(time=self.restamp(true + stamps))
