"""What a trial's world means for its schedule: the wander, loss and motion that the optimiser is told of."""

import math
from functools import cached_property

import numpy as np

from sim import streams
from sim.log.site import Site, Wander
from sim.run import Run, world_of
from sim.scripting.schedule import Schedule
from sim.utilities.decimals import FEMTO
from sim.world.hops import Hop
from sim.world.propagation import LOSS_DRAWS, loss_rate

# The points at which a path is looked at.
_POINTS = 17
# Where nothing else keeps slots apart, they come no closer than this share of their even spacing.
_CLOSEST = 0.01


def with_true_wander(run: Run) -> Site:
    """The run's site, with the clocks' own wander unless the estimators are told another."""
    site, clocks = run.site, [station.clock.settings for station in world_of(run).stations]
    levels = {
        "white_fm": float(np.mean([clock.white_fm for clock in clocks])),
        "random_walk_fm": float(np.mean([clock.random_walk_fm for clock in clocks])),
        "ageing_sigma": math.sqrt(
            np.var([own.ageing for own in clocks]) + np.mean([own.ageing_spread**2 / 3 for own in clocks])
        ),
    }
    if isinstance(site.model.wander, Wander) or not any(level > 1e-40 for level in levels.values()):
        return site
    return site.changed(model=site.model.changed(wander=levels))


class Conditions:
    """`idle` is the trial's run with no scripts."""

    def __init__(self, idle: Run, schedule: Schedule) -> None:
        self._idle, self._world, self._schedule = idle, world_of(idle), schedule
        self._end = schedule.slots[-1].time
        self._hops = [hop for station in self._world.stations for hop in station.hops.values()]

    @cached_property
    def site(self) -> Site:
        return with_true_wander(self._idle)

    @cached_property
    def loss(self) -> dict[tuple[str, str], float]:
        return {(hop.sender.name, hop.receiver.name): self._loss(hop) for hop in self._hops if hop.link.loss}

    def _loss(self, hop: Hop) -> float:
        distance, times = math.dist(hop.sender.start, hop.receiver.start), np.linspace(0, self._end, LOSS_DRAWS)
        return loss_rate(hop.link, distance, times.tolist(), streams.generator(self._world.seed, "expected loss"))

    @cached_property
    def speeds(self) -> dict[str, float]:
        """The steady speed that would take each moving node as far from where it is in the middle of the run."""
        truth, times = self._idle.truth, np.linspace(0, self._end, _POINTS)
        paths = {name: truth.position(name, times) for name in self._world.named if truth.moves(name) and self._end}
        spread = np.linalg.norm(times - times[_POINTS // 2])
        return {name: float(np.linalg.norm(path - path[_POINTS // 2]) / spread) for name, path in paths.items()}

    @property
    def vary(self) -> bool:
        """Whether anything makes the time between messages matter."""
        return self.site.model.wander != "none" or any(self.speeds.values())

    @property
    def gap(self) -> float:
        """A frame and its longest flight; and where frames can harm each other, all that a sender may be off by."""
        channel, stations = self._world.channel, self._world.stations
        gap = (
            channel.shape().preamble
            + channel.shape().airtime
            + max(math.dist(hop.sender.start, hop.receiver.start) for hop in self._hops) / channel.speed
        )
        if channel.collisions or channel.half_duplex:
            offsets = [(station.clock.base - station.clock.origin) / FEMTO for station in stations]
            ends = [offset + station.clock.rate * self._end for offset, station in zip(offsets, stations, strict=True)]
            gap += max(np.ptp(offsets), np.ptp(ends)) + self._schedule.jitter
        return float(max(gap, _CLOSEST * self._end / len(self._schedule.slots)))
