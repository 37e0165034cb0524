"""A node that can be paused, traced, and made late for its sends. Other nodes pay nothing for that."""

import simpy

from sim.engine.events import fire
from sim.engine.tracing import Step, Trace
from sim.scripting.node import Node
from sim.scripting.sending import Frame
from sim.time import femto

# A delayed send on its way to the radio: its frame and local time, whether it may fail, and whether that time is exact.
_Request = tuple[Frame, int, bool, bool]


class WatchedNode(Node):
    trace: Trace | None = None

    def _ring(self, number: int) -> None:
        now, life = self._engine.time, self._life
        if number not in self._timers or now >= life.until:
            return
        # A delayed send is in the radio's hands, and leaves even while the scripts stand still.
        if now < life.paused_until and self._timers[number][1] not in (self._leave, self._leave_if_in_time):
            self._engine.call(life.paused_until, self._ring_late, number)
            return
        if self.trace:
            self.trace.steps.append(Step(now, self.name))
        super()._ring(number)

    def _ring_late(self, number: int) -> None:
        if timer := self._timers.get(number):
            self._timers[number] = (self._clock.read(self._engine.time), *timer[1:])
            self._ring(number)

    def _send_later(self, asked: int, now: int, frame: Frame, may_fail: bool, is_exact: bool) -> simpy.Event:
        if trace := self.trace:
            kind, preamble = frame[1], frame[4][0]
            trace.send_counts[self.name, kind] += 1
            address = (self.name, "", kind, trace.send_counts[self.name, kind])
            trace.delayed_sends[address] = self._engine.time
            if fault := trace.planned.get(address):
                trace.applied[fault] = -1
                self._set_timer(
                    asked - preamble + femto(fault.seconds), self._ask_late, (frame, asked, may_fail, is_exact)
                )
                return frame[0]
        return super()._send_later(asked, now, frame, may_fail, is_exact)

    def _ask_late(self, now: int, request: _Request) -> None:
        frame, asked, may_fail, is_exact = request
        if super()._send_later(asked, now, frame, may_fail, is_exact) is not frame[0]:
            fire(frame[0], None)
