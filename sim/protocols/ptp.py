"""IEEE 1588 (PTP), two-step with end-to-end delay: a PI servo disciplines every clock to its master's."""

from collections import deque
from collections.abc import Callable, Mapping
from typing import Any

from sim.engine.events import Steps
from sim.engine.mailbox import Message
from sim.protocols.best_master import BestMaster
from sim.protocols.servo import Servo
from sim.protocols.slots import answers, numbered_turns
from sim.protocols.timers import Timers
from sim.scripting.node import Node
from sim.utilities.errors import InputError

Report = Callable[[str, float, float], object]
# How many Sync messages a copy is known among.
_REMEMBERED = 16
# A node that has heard no Sync in so many periods says so.
_PATIENCE = 10


def ptp(
    node: Node,
    period: float = 1.0,
    proportional: float = 0.7,
    integral: float = 0.3,
    step_above: float = 1e-3,
    asymmetry: float = 0.0,
    report: Report | None = None,
    rounds: int | None = None,
    elect: bool = False,
    max_rate: float | None = None,
    rate_first: bool | None = None,
    priorities: Mapping[str, int] | None = None,
    announce_period: float | None = None,
    announce_timeout: int = 3,
) -> Steps:
    """The Precision Time Protocol (IEEE 1588), with a PI servo on every clock.

    Sync, Follow_Up, Delay_Req and Delay_Resp are matched by sequence number, in whatever order they arrive. The
    reference is the master of all; in an election, each node is a boundary clock instead. A clock is scored as it
    reads, and each node reports its `path_delay`.

    Args:
        node: The node that runs the script.
        period: The seconds between Sync messages.
        proportional: The servo's proportional gain.
        integral: Its integral gain.
        step_above: An offset beyond so many seconds is stepped out, and a smaller one steered.
        asymmetry: The seconds by which the path from the master is known to be longer than the path back.
        report: `report(name, offset, delay)` is called with each measurement.
        rounds: How many periods to run; by default for ever.
        elect: Choose the grandmaster by the best master clock algorithm (BMCA).
        max_rate: The most that the servo may steer, such as 1e-4.
        rate_first: Find the rate before the first step, as linuxptp does; the default with `max_rate` or `elect`.
        priorities: By node; the lowest wins, the default is 128, and 255 is never the grandmaster.
        announce_period: The seconds between Announce messages; by default two periods.
        announce_timeout: For how many intervals an Announce counts.
    """
    if not period > 0:
        raise InputError(f"the period must be positive, not {period}")
    if priorities and not elect:
        raise InputError("priorities have no effect without an election; set elect")
    finds_rate = elect or max_rate is not None if rate_first is None else rate_first
    servo, timers = Servo(node, period, (proportional, integral), step_above, max_rate, finds_rate), Timers(node)
    slave = _Slave(node, period, servo, timers, asymmetry, report)
    if elect or node.name == node.roster.reference:
        node.on("delay_req", lambda m: node.send("delay_resp", to=m.sender, payload=(m.payload, m.stamp)))
    if elect:
        interval = 2 * period if announce_period is None else announce_period
        clock = _BoundaryClock(node, slave, servo, timers, rounds)
        clock.election = BestMaster(node, timers, interval, announce_timeout, priorities, clock.follow_election)
        timers.repeat("sync", period, clock.serve)
        yield from slave.follow()
    elif node.name == node.roster.reference:
        for number, start in numbered_turns(node, period, rounds):
            if sync := (yield node.send("sync", at=start, payload=number)):
                yield node.send("follow_up", payload=(number, sync.stamp))
    else:
        slave.master = node.roster.reference
        node.on_stop(slave.warn_if_unheard)
        yield from slave.follow()


class _Slave:
    """The port on which a node takes time from its `master`."""

    def __init__(
        self, node: Node, period: float, servo: Servo, timers: Timers, asymmetry: float, report: Report | None
    ) -> None:
        self._node, self._period, self._servo, self._timers = node, period, servo, timers
        self._asymmetry, self._report = asymmetry, report
        self.master: str | None = None
        self._handled = deque[int](maxlen=_REMEMBERED)
        # The clock's readings just before and just after its last step.
        self._started = self._before = self._after = node.now

    def follow(self) -> Steps:
        # A run is repeated for reports that were put off, which would call `report` twice.
        reporting = self._report is not None or self._node.reporting
        while True:
            sync = yield self._node.receive("sync")
            if sync.id not in self._handled and sync.sender == self.master:
                self._handled.append(sync.id)
                yield from self._exchange(sync, reporting)

    def _exchange(self, sync: Message, reporting: bool) -> Steps:
        node, before, after = self._node, self._before, self._after

        def answer(kind: str) -> Any:
            return node.receive(kind, sender=sync.sender, where=answers(sync.payload), timeout=self._period / 2)

        # A stamp from before the last step is on another time scale.
        if sync.stamp < after or not (follow_up := (yield answer("follow_up"))):
            return
        # After a step back, such a stamp looks new, and only the master's own tells that it is not.
        if after < before and sync.stamp <= before and follow_up.payload[1] < after:
            return
        request = yield node.send("delay_req", to=sync.sender, payload=sync.payload)
        if not (response := (yield answer("delay_resp"))) or sync.sender != self.master:
            return
        down, up = sync.stamp - follow_up.payload[1], response.payload[1] - request.stamp
        offset, delay = (down - up - self._asymmetry) / 2, (down + up) / 2
        if self._report:
            self._report(node.name, offset, delay)
        if step := self._servo.sample(offset, follow_up.payload[1]):
            self._before = node.now
            self._timers.step_clock(step)
            self._after = node.now
        if reporting:
            node.report(time=node.now if self._servo.is_locked else None, path_delay=delay)

    def change_master(self, master: str | None) -> None:
        """The new one's time need not be near the old one's."""
        self.master, self._before = master, self._after

    def warn_if_unheard(self) -> None:
        node = self._node
        if self._handled:
            return
        if self.master not in node.neighbours:
            node.warn(
                f"no link to the master {self.master}, and ptp passes time on only with elect; set that, or use gptp"
            )
        elif not node.restarts and node.now - self._started > _PATIENCE * self._period:
            node.warn(f"heard no Sync from the master {self.master}")


class _BoundaryClock:
    """It gives time to the ports downstream while it is the grandmaster, or its servo is locked."""

    election: BestMaster

    def __init__(self, node: Node, slave: _Slave, servo: Servo, timers: Timers, rounds: int | None) -> None:
        self._node, self._slave, self._servo, self._timers, self._left = node, slave, servo, timers, rounds
        # A random start, so that no answer from before a restart is taken for a new one.
        self._sequence = int(node.rng.integers(2**16))

    def follow_election(self) -> None:
        self._servo.hold_over()
        self._slave.change_master(self.election.upstream)
        if self.election.is_grandmaster:
            self._node.report(time=self._node.now)

    def serve(self) -> None:
        self._sequence += 1
        if self.election.is_grandmaster or self._servo.is_locked:
            for port in self.election.downstream:
                self._node.start(self._send_sync(port, self._sequence))
        if self._left is not None:
            self._left -= 1
            if self._left <= 0:
                self._timers.stop()

    def _send_sync(self, port: str, number: int) -> Steps:
        sync = yield self._node.send("sync", to=port, payload=number)
        yield self._node.send("follow_up", to=port, payload=(number, sync.stamp))
