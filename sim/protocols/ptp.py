"""A PTP-style two-step exchange that disciplines every clock to the reference's with a PI servo."""

from collections.abc import Callable
from typing import Any

from sim.engine.events import Steps
from sim.protocols.slots import answers, turns
from sim.scripting.node import Node

Report = Callable[[str, float, float], object]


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
        for number, start in enumerate(turns(node, [master], period, rounds)):
            sync = yield node.send("sync", at=start, payload=number)
            yield node.send("follow_up", payload=(number, sync.stamp))
        return

    def answer(kind: str, number: int) -> Any:
        return node.receive(kind, where=answers(number), timeout=period / 2)

    # A run is repeated for reports that were put off, which would call `report` twice.
    reporting = report is not None or node.reporting
    drift, adjusted = 0.0, node.now
    while True:
        sync = yield node.receive("sync")
        # A stamp from before the last step is on another time scale.
        if sync.stamp < adjusted or not (follow_up := (yield answer("follow_up", sync.payload))):
            continue
        request = yield node.send("delay_req", to=master, payload=sync.payload)
        if not (response := (yield answer("delay_resp", sync.payload))):
            continue
        down, up = sync.stamp - follow_up.payload[1], response.payload[1] - request.stamp
        offset = (down - up - asymmetry) / 2
        if report:
            report(node.name, offset, (down + up) / 2)
        if abs(offset) > step_above:
            node.step_clock(-offset)
            adjusted = node.now
        else:
            drift += integral * offset / period
            node.steer_clock(-drift - proportional * offset / period)
        if reporting:
            node.report(time=node.now, path_delay=(down + up) / 2)
