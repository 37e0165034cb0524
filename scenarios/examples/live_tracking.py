"""A tracker inside a simulated node: a tag that only listens follows itself from the anchors' beacons."""

import numpy as np

from estimators import Tracker
from sim import Clock, Message, Motion, Node, Steps, network, simulate
from sim.log.site import Site, StampFormat

ANCHORS: dict[str, tuple[float, ...]] = {
    "A": (0.0, 0.0),
    "B": (30.0, 0.0),
    "C": (30.0, 20.0),
    "D": (0.0, 20.0),
    "E": (15.0, -5.0),
}
SIGMA, SLOT = 1e-10, 0.02


def anchor(node: Node) -> Steps:
    """Each beacon carries its own transmit stamp, and the stamps of the beacons heard since the last one."""
    heard: list[Message] = []
    node.on("beacon", heard.append)
    turn = node.origin + SLOT * (1 + node.roster.anchors.index(node.name))
    while True:
        yield node.sleep_until(turn - SLOT / 4)
        reports, heard[:] = [(message.id, message.stamp) for message in heard], []
        yield node.send("beacon", at=turn, payload=(node.departure(turn), reports))
        turn += SLOT * len(ANCHORS)


def follow(duration: float = 10.0) -> float:
    """The tag's error in metres at the end. Its fixes come a round late, once every anchor has reported."""
    tracker = Tracker(Site(speed=299_792_458, reference="E", anchors=ANCHORS, stamps=StampFormat(rx_sigma=SIGMA)))
    fixes = []

    def tag(node: Node) -> Steps:
        waiting: dict[int, tuple[Message, dict[str, object]]] = {}
        while True:
            beacon = yield node.receive("beacon")
            for number, stamp in beacon.payload[1]:
                if number in waiting:
                    waiting[number][1][beacon.sender] = stamp
            waiting[beacon.id] = (beacon, {node.name: beacon.stamp})
            if len(waiting) >= len(ANCHORS):
                oldest, heard = waiting.pop(min(waiting))
                fixes.extend(tracker.update(oldest.sender, oldest.payload[0], heard))

    graph = network(ANCHORS, {"tag": (5, 5)})
    graph.nodes["tag"]["motion"] = Motion(velocity=(1.5, 0.8))
    clock = Clock(skew_spread=20e-6, offset_spread=1e-3, rx_sigma=SIGMA)
    run = simulate(graph, dict.fromkeys(ANCHORS, anchor) | {"tag": tag}, duration, clock=clock)
    return float(np.linalg.norm(fixes[-1].position - run.truth.position("tag", fixes[-1].time)[0]))


if __name__ == "__main__":
    print(f"After 10 s the tag knows its place to {follow():.3f} m")
