"""Counters that start afresh when their radios wake. The scripts' timers run on, as they would on a sleep clock."""

from dataclasses import replace

import numpy as np

from sim import streams
from sim.recording.blocks import Block
from sim.time import femto
from sim.utilities.decimals import FEMTO
from sim.world.world import World

# A radio takes its first stamp between so many seconds after its counter started.
_WAKING = (1e-3, 2e-3)


class Restarts:
    def __init__(self, world: World) -> None:
        self._world, self._silence = world, world.clocks.restart_after if world.clocks else np.inf
        self._keeper = np.array([world.named[world.keepers.get(name, name)].index for name in world.named])
        clocks = self._keeper[[world.named[name].index for name in world.restarting]]
        self._waking = {clock: streams.generator(world.seed, "waking", world.stations[clock].name) for clock in clocks}
        # For each counter, the true time of its last stamp, and the reading that it then counted from.
        self._last = dict.fromkeys(self._waking, -np.inf)
        self._zero = dict.fromkeys(self._waking, 0)

    def applied(self, block: Block) -> Block:
        whole, part = block.whole.copy(), block.part.copy()
        time, stamped = np.repeat(block.seconds, block.sizes) + block.delay * 1e-15, block.fate == 0
        stamped[block.starts] = block.stamped
        for clock, waking in self._waking.items():
            rows = np.flatnonzero(stamped & (self._keeper[block.node] == clock))
            for row in rows[np.argsort(time[rows], kind="stable")].tolist():
                reading = int(whole[row]) * FEMTO + int(part[row])
                if time[row] - self._last[clock] > self._silence:
                    start = reading - femto(waking.uniform(*_WAKING))
                    self._zero[clock] = self._world.stations[clock].clock.quantise(start)
                self._last[clock] = time[row]
                whole[row], part[row] = divmod(reading - self._zero[clock], FEMTO)
        return replace(block, whole=whole, part=part)
