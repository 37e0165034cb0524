"""What really happened in a run, kept apart from the log."""

import json
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sim.log.site import modulus_of
from sim.recording.blocks import Block
from sim.recording.disorder import disorder
from sim.recording.receptions import is_unattended, receptions_of
from sim.recording.site import epoch_of
from sim.recording.stamps import joined
from sim.scripting.schedule import Schedule
from sim.time import femto
from sim.utilities.arrays import Array
from sim.utilities.decimals import FEMTO
from sim.utilities.display import Shown, View, counted, in_ppm
from sim.utilities.errors import InputError, choices
from sim.world.fates import FATES, USUAL_FATES, Fate
from sim.world.floor.walls import Wall
from sim.world.stations import Station
from sim.world.world import World

_HEARD = ("received", "combined")


@dataclass(frozen=True)
class TrueNode:
    """A node's position at time 0, and its clock against the reference's: local = skew·reference + offset.

    For a clock that wanders, this is the line through its first and last stamps. The offset is stated at the
    site's epoch, and a wrapping counter is counted from the wrap that its first stamp is in.
    """

    position: tuple[float, ...]
    skew: float
    offset: float


class Truth(Shown):
    """What really happened in a run: positions, clocks, and the true time and fate of every message."""

    def __init__(
        self, world: World, counter_bits: int | None, keep: bool, schedule: Schedule | None, modulus: int | None = None
    ) -> None:
        self.schedule = schedule
        self._world, self._modulus, self._keep = world, modulus_of(counter_bits, modulus), keep
        self.blocks: list[Block] = []
        self.kinds: list[str] = []
        self.transmission_count = 0
        self.airtime = 0.0
        # The frames, to others or to all, that nodes had not tuned in to.
        self.unattended = 0
        self._fates = np.zeros(len(FATES), dtype=np.int64)
        self._first = np.full(len(world.stations), np.inf)
        self._last = np.full(len(world.stations), -np.inf)

    def _view(self) -> View:
        rows = {
            name: {**dict(zip("xyz", node.position, strict=False)), "skew": node.skew, "offset": node.offset}
            for name, node in self.nodes.items()
        }
        heading = f"Truth of {counted(len(rows), 'node')}, in metres at time 0 and in seconds\n{traffic(self)}"
        return View(heading, in_ppm(pd.DataFrame.from_dict(rows, orient="index")))

    def add(self, block: Block) -> None:
        """Take in a block of transmissions. Only the simulator calls this."""
        self.transmission_count += len(block.sizes)
        self.airtime += float(block.airtime.sum())
        self._fates += (fates := np.bincount(block.fate, minlength=len(FATES)))
        if fates[Fate.RECEIVER_OFF] or fates[Fate.OTHER_CHANNEL]:
            self.unattended += int(np.count_nonzero(is_unattended(block, self._world)))
        self._fates[0] -= len(block.sizes)
        if len(block.absent):
            self._count_absent(block.absent)
        # Only stamps that pair up into a link tell an estimator about a clock.
        used, starts = block.fate == 0, block.starts
        used[starts] = block.stamped & (np.add.reduceat(used, starts, dtype=np.int32) > 1)
        node, time = block.node[used], (np.repeat(block.seconds, block.sizes) + block.delay * 1e-15)[used]
        np.minimum.at(self._first, node, time)
        np.maximum.at(self._last, node, time)
        if self._keep:
            self.blocks.append(block)

    def _count_absent(self, absent: Array) -> None:
        # Frames that had the same audience share one mapping.
        shared = {id(own): own for own in absent}
        for key, frames in Counter(map(id, absent)).items():
            self._fates += frames * np.bincount(np.fromiter(shared[key].values(), int), minlength=len(FATES))
            self.unattended += frames * len(shared[key])

    @property
    def fates(self) -> dict[str, int]:
        """How many receptions were `received`, and how many were lost for each reason."""
        listed = FATES if self._fates[len(USUAL_FATES) :].any() else USUAL_FATES
        return dict(zip(listed, self._fates.tolist(), strict=False))

    @property
    def end(self) -> float:
        """The true time of the last stamp that is part of a link."""
        return float(self._last.max(initial=0.0))

    @property
    def walls(self) -> tuple[Wall, ...]:
        """The run's `Wall`s."""
        return self._world.walls

    @property
    def epoch(self) -> float:
        """The reference's time at which the offsets are stated."""
        return epoch_of(self._world, self._modulus)

    @cached_property
    def nodes(self) -> dict[str, TrueNode]:
        """By name, each node's starting `position`, and its `skew` and `offset` against the reference."""
        reference = self._station(self._world.roster.reference)
        result, epoch = {}, femto(self.epoch)
        for station, span in zip(self._world.stations, self._spans, strict=True):
            (own_first, own_last), (first, last) = self._logged(station, span), self._logged(reference, span)
            excess = (own_last - own_first - last + first) / ((last - first) or 1)
            offset = (own_first - first + excess * (epoch - first)) / FEMTO
            result[station.name] = TrueNode(station.start, 1.0 + excess, offset)
        return result

    @cached_property
    def _spans(self) -> list[tuple[int, int]]:
        """The true times of each node's first and last stamp, or a second if it has not got two."""
        spans = []
        for first, last in zip(self._first.tolist(), self._last.tolist(), strict=True):
            start = round(first * 1e15) if first < np.inf else 0
            spans.append((start, round(last * 1e15) if last > first else start + FEMTO))
        return spans

    def _logged(self, station: Station, times: Iterable[int]) -> list[int]:
        """Readings as they stand in the unwrapped log."""
        clock, wraps = station.clock, 0
        if self._modulus:
            first = clock.to_ticks(clock.read(self._spans[station.index][0]))
            wraps = clock.from_ticks(first - first % self._modulus)
        return [clock.read(time) - wraps for time in times]

    def _station(self, name: str) -> Station:
        if name not in self._world.named:
            raise InputError(f"there is no node {name!r}; {choices(name, self._world.named)}")
        return self._world.named[name]

    def moves(self, name: str) -> bool:
        """Whether the node of that `name` moves."""
        return self._station(name).path is not None

    def adjusted(self, name: str) -> bool:
        """Whether the node's clock was stepped or steered, by its script or by an event."""
        return bool(self._station(name).clock.adjusted_at)

    def position(self, name: str, times: ArrayLike) -> Array:
        """A node's position at each true time in seconds."""
        station = self._station(name)
        return np.array([station.position(time) for time in np.atleast_1d(times).astype(float).tolist()])

    def clock_error(self, name: str, times: ArrayLike) -> Array:
        """A node's clock less the reference's at each true time, in seconds, each counted from its origin."""
        own, common = (self._station(node).clock for node in (name, self._world.roster.reference))
        moments = [round(time * 1e15) for time in np.atleast_1d(times).astype(float).tolist()]
        return np.array([(own.read(t) - own.origin - common.read(t) + common.origin) / FEMTO for t in moments])

    def true_time(self, reference_times: ArrayLike) -> Array:
        """The true times at which the reference's clock, unwrapped as in the log, showed these readings."""
        knots = np.linspace(0.0, self.end + 1, 200)
        return np.asarray(np.interp(np.asarray(reference_times, dtype=float), self.reference_time(knots), knots))

    def reference_time(self, times: ArrayLike) -> Array:
        """The inverse of `true_time`."""
        moments = [round(time * 1e15) for time in np.atleast_1d(times).astype(float).tolist()]
        return np.array(
            [reading / FEMTO for reading in self._logged(self._station(self._world.roster.reference), moments)]
        )

    def _block(self) -> Block:
        if not self._keep:
            raise InputError("a streamed run keeps only counts of its messages; see truth.fates")
        self.blocks[:] = [joined(self.blocks)]
        return self.blocks[0]

    def _names(self, codes: Array) -> pd.Categorical:
        return pd.Categorical.from_codes(codes, list(self._world.named))

    @cached_property
    def _order(self) -> dict[str, Array]:
        block = self._block()
        if self.schedule is None:
            return disorder(block, block.seconds)
        planned = self.schedule.times[block.slot]
        return {"slot": block.slot, "planned": planned, **disorder(block, planned)}

    @property
    def disorder(self) -> dict[str, int]:
        """How many messages were `reordered`, `overtaken` or `overlapped`; see `transmissions`."""
        return {name: int(np.count_nonzero(self._order[name])) for name in ("reordered", "overtaken", "overlapped")}

    @cached_property
    def transmissions(self) -> pd.DataFrame:
        """`message, sender, to, kind, time, airtime` in true seconds, in the order that they really left.

        A schedule adds each message's `slot` and `planned` time. `reordered` marks a message that left after
        one planned later, `overtaken` one that reached some node after one that left later, and `overlapped`
        one that left while an earlier frame was still in the air.
        """
        block = self._block()
        return pd.DataFrame(
            {
                "message": np.arange(len(block.sizes)),
                "sender": self._names(block.node[block.starts]),
                "to": self._names(block.to),
                "kind": pd.Categorical.from_codes(block.kind, self.kinds),
                "time": block.seconds,
                "airtime": block.airtime,
                **self._order,
            }
        )

    @cached_property
    def receptions(self) -> pd.DataFrame:
        """`message, sender, receiver, sent, delay, passive, fate` for every reception, lost or not.

        A run with a radio adds `rssi`. Where frames can meet, `other_message` is the one that it collided or combined
        with, or that the receiver was sending.
        """
        return receptions_of(self._block(), self._world, list(self.fates))

    def to_json(self) -> str:
        """What `truth.json` says of the nodes and the receptions."""
        nodes = {name: vars(node) for name, node in self.nodes.items()}
        return json.dumps({"nodes": nodes, "receptions": self.fates}, indent=2, ensure_ascii=False) + "\n"


def block_of(truth: Truth) -> Block:
    return truth._block()


def lost_count(truth: Truth) -> int:
    """The receptions that failed, but for frames to others or to all that a node was not listening for."""
    return sum(count for fate, count in truth.fates.items() if fate not in _HEARD) - truth.unattended


def traffic(truth: Truth) -> str:
    """The messages and their fates, in a line."""
    fates = truth.fates
    received, lost = fates["received"], {fate: count for fate, count in fates.items() if count and fate not in _HEARD}
    reasons = ", ".join(f"{fate} {count:,}" for fate, count in lost.items())
    losses = f", and {sum(lost.values()):,} lost ({reasons})" if reasons else ""
    messages = counted(truth.transmission_count, "message")
    return f"{messages} in {truth.end:.4g} s; {counted(received, 'reception')}{losses}"
