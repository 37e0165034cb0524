"""A PTP-style two-step exchange that disciplines every clock to the reference's with a PI servo."""

from collections import deque
from collections.abc import Callable
from typing import Any

from sim.engine.events import Steps
from sim.protocols.slots import answers, numbered_turns
from sim.scripting.node import Node

Report = Callable[[str, float, float], object]
# How many Sync messages a copy is known among.
_REMEMBERED = 16


def ptp(
    node: Node,
    period: float = 1.0,
    proportional: float = 0.7,
    integral: float = 0.3,
    step_above: float = 1e-3,
    asymmetry: float = 0.0,
    report: Report | None = None,
    rounds: int | None = None,
) -> Steps:
    """Sync, Follow_Up, Delay_Req and Delay_Resp, matched by sequence number in whatever order they arrive.

    An offset beyond `step_above` seconds is stepped out, and a smaller one steered. `asymmetry` is how much
    longer the path from the master is known to be than the path back. `report(name, offset, delay)` is
    called with each measurement. The clock is scored as it reads, and each node reports its `path_delay`.
    """
    master = node.roster.reference
    if node.name == master:
        node.on("delay_req", lambda m: node.send("delay_resp", to=m.sender, payload=(m.payload, m.stamp)))
        for number, start in numbered_turns(node, period, rounds):
            if sync := (yield node.send("sync", at=start, payload=number)):
                yield node.send("follow_up", payload=(number, sync.stamp))
        return

    def answer(kind: str, number: int) -> Any:
        return node.receive(kind, where=answers(number), timeout=period / 2)

    # A run is repeated for reports that were put off, which would call `report` twice.
    reporting = report is not None or node.reporting
    drift, handled = 0.0, deque[int](maxlen=_REMEMBERED)
    # The clock's readings just before and just after its last step.
    before = after = node.now
    while True:
        sync = yield node.receive("sync")
        if sync.id in handled:
            continue
        handled.append(sync.id)
        # A stamp from before the last step is on another time scale.
        if sync.stamp < after or not (follow_up := (yield answer("follow_up", sync.payload))):
            continue
        # After a step back, such a stamp looks new, and only the master's own tells that it is not.
        if after < before and sync.stamp <= before and follow_up.payload[1] < after:
            continue
        request = yield node.send("delay_req", to=master, payload=sync.payload)
        if not (response := (yield answer("delay_resp", sync.payload))):
            continue
        down, up = sync.stamp - follow_up.payload[1], response.payload[1] - request.stamp
        offset = (down - up - asymmetry) / 2
        if report:
            report(node.name, offset, (down + up) / 2)
        if abs(offset) > step_above:
            before = node.now
            node.step_clock(-offset)
            after = node.now
        else:
            drift += integral * offset / period
            node.steer_clock(-drift - proportional * offset / period)
        if reporting:
            node.report(time=node.now, path_delay=(down + up) / 2)
