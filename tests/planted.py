"""Small protocols with a bug that only faults bring out. Each has a twin, with `mended`."""

from typing import NamedTuple

from scenarios import Scenario
from sim import Line
from sim.protocols.slots import answers

ROUNDS = 8


def mispaired(node, mended):
    """The anchor pairs a final with the last poll that it answered, whichever that was."""
    answered = {}

    def respond(poll):
        sent = yield node.send("response", at=node.now + 1e-3, payload=poll.payload)
        answered[poll.payload if mended else None] = (poll.payload, sent.stamp)

    def conclude(final):
        number, _ = answered.get(final.payload if mended else None, (final.payload, None))
        assert number == final.payload, f"final {final.payload} met poll {number}"

    if node.is_anchor:
        node.on("poll", respond)
        node.on("final", conclude)
        return
    node.on("response", lambda response: node.send("final", at=node.now + 1e-3, payload=response.payload))
    for number in range(ROUNDS):
        yield node.send("poll", payload=number)
        yield node.sleep(0.01)


def no_timeout(node, mended):
    """The tag waits for ever for an answer that was lost."""
    node.on("ask", lambda ask: node.send("answer"))
    for _ in range(0 if node.is_anchor else ROUNDS):
        yield node.send("ask")
        yield node.receive("answer", timeout=0.01 if mended else None)


def late_reply(node, mended):
    """The tag takes the reply time to be as planned, though a slow anchor sends late."""

    def respond(poll):
        node.send("reply", at=poll.stamp + 1e-3, embed=lambda stamp: (poll.id, stamp - poll.stamp))

    node.on("poll", respond)
    for _ in range(0 if node.is_anchor else ROUNDS):
        poll = yield node.send("poll")
        if reply := (yield node.receive("reply", where=answers(poll.id), timeout=0.01)):
            waited = reply.payload[1] if mended else 1e-3
            node.report(ranges={"A1": (reply.stamp - poll.stamp - waited) / 2 * node.site.speed})
        yield node.sleep(0.01)


def stale_root(node, mended):
    """A root that restarts counts from zero again, and its follower then ignores it while drifting off."""
    newest = -1
    for number in range(20 if node.is_anchor else 0):
        yield node.send("sync", embed=lambda stamp, number=number: (number, stamp))
        yield node.sleep(0.01)
    while not node.is_anchor:
        sync = yield node.receive("sync")
        if mended or sync.payload[0] > newest:
            newest = sync.payload[0]
            node.report(time=sync.payload[1] + (node.now - sync.stamp))


def wrong_follow_up(node, mended):
    """A Follow_Up is taken for the Sync that still lacks one."""
    pending = []

    def follow(message):
        if pending and (sync := pending.pop()) and (not mended or sync.payload == message.payload[0]):
            node.report(time=message.payload[1] + (node.now - sync.stamp))

    node.on("sync", lambda sync: pending.clear() or pending.append(sync))
    node.on("follow_up", follow)
    for number in range(ROUNDS if node.is_anchor else 0):
        sync = yield node.send("sync", payload=number)
        yield node.send("follow_up", at=sync.stamp + 1e-3, payload=(number, sync.stamp))
        yield node.sleep(0.009)


def short_memory(node, mended):
    """The anchor knows a repeated request only if no other came between."""
    seen = []

    def serve(request):
        if request.payload not in (seen if mended else seen[-1:]):
            seen.append(request.payload)
            node.report(served=request.payload)
        node.send("done", to=request.sender, payload=request.payload)

    node.on("request", serve)
    place = 0 if node.is_anchor else node.roster.tags.index(node.name)
    for number in range(place, 0 if node.is_anchor else ROUNDS, 2):
        yield node.sleep_until(node.origin + 0.01 * (number + 1))
        for _ in range(2):
            yield node.send("request", to="A1", payload=number)
            if (yield node.receive("done", where=lambda done, own=number: done.payload == own, timeout=0.006)):
                break


def each_served_once(run):
    return run.reports["served"].is_unique


def short_table(node, mended):
    """The table of time-outs has an entry too few for the last try."""
    timeouts = [1e-3, 2e-3, 4e-3, *[8e-3] * mended]
    node.on("ask", lambda ask: node.send("answer"))
    for _ in range(0 if node.is_anchor else ROUNDS):
        for attempt in range(4):
            yield node.send("ask")
            if (yield node.receive("answer", timeout=timeouts[attempt])):
                break


def fresh_start(node, mended):
    """After two missed beacons the tag starts afresh, and then takes its rate from any two, even one and its copy."""
    last, afresh = None, False
    for number in range(2 * ROUNDS if node.is_anchor else 0):
        yield node.send("beacon", at=node.origin + 0.01 * (number + 1), payload=number)
    while not node.is_anchor:
        beacon = yield node.receive("beacon")
        if last and beacon.payload - last.payload > 2:
            afresh = True
        elif last and (beacon.payload > last.payload or (afresh and not mended)):
            node.report(rate=(beacon.stamp - last.stamp) / (0.01 * (beacon.payload - last.payload)))
            afresh = False
        last = beacon


class Bug(NamedTuple):
    """The actions of the smallest failing set, words of the finding, and the scenario's own keys."""

    actions: list
    words: str
    keys: dict


BUGS = {
    mispaired: Bug(["hold"], "AssertionError: final", {"explore": {"drop": True, "hold": 0.03}}),
    no_timeout: Bug(["drop"], "never does: it waits for 'answer'", {"explore": {"drop": True, "hold": 0.003}}),
    late_reply: Bug(["lag"], "range to A1 is", {"explore": {"drop": True, "lag": 0.005}, "tolerance": {"range": 20}}),
    stale_root: Bug(
        ["restart"], "T1's reported time is", {"explore": {"drop": True, "restart": True}, "tolerance": {"time": 1e-6}}
    ),
    wrong_follow_up: Bug(
        ["drop", "drop"],
        "T1's reported time",
        {"explore": {"drop": True, "duplicate": True}, "tolerance": {"time": 1e-4}},
    ),
    short_memory: Bug(
        ["drop", "hold"],
        "the check each_served_once fails",
        {"explore": {"drop": True, "hold": 0.005, "check": each_served_once}, "layout.tags": 2},
    ),
    short_table: Bug(["drop"] * 3, "IndexError", {"explore": {"drop": True}}),
    fresh_start: Bug(
        ["drop", "drop", "duplicate"], "ZeroDivisionError", {"explore": {"drop": True, "duplicate": True, "lag": 0.005}}
    ),
}


def scenario_of(protocol, mended=False):
    nodes = {"T1": {"clock": {"skew": 1 + 2e-5}}}
    base = Scenario(protocol=protocol, duration=0.2, layout={"size": (10, 10), "anchors": 1, "tags": 1}, nodes=nodes)
    return base.changed((BUGS | NETWORK_BUGS)[protocol].keys | {"options.mended": mended})


def two_roots(node, mended):
    """A node that has made itself the root stops listening for a better one."""
    root, heard = node.roster.reference, node.now

    def follow(beacon):
        nonlocal root, heard
        if beacon.sender < node.name and (mended or root != node.name):
            root, heard = beacon.sender, node.now
            node.report(time=Line(beacon.stamp, beacon.payload), root=root)

    node.on("beacon", follow)
    while True:
        if node.is_anchor or node.now - heard > 0.025:
            root = node.name
            node.report(time=node.now, root=root)
            node.send("beacon", embed=lambda stamp: stamp)
        yield node.sleep(0.01)


def too_strict(node, mended):
    """A follower rejects any beacon that does not come a period after the last good one, and so all after a step."""
    last = None
    while node.is_anchor:
        yield node.send("beacon", embed=lambda stamp: stamp)
        yield node.sleep(0.01)
    while True:
        beacon = yield node.receive("beacon")
        if mended or last is None or abs(beacon.stamp - last - 0.01) < 1e-3:
            last = beacon.stamp
            node.report(time=Line(beacon.stamp, beacon.payload))


def expired_lease(node, mended):
    """The anchor checks that its slot has not ended, works for a moment, and then sends."""
    for number in range(ROUNDS if node.is_anchor else 0):
        yield node.sleep_until(start := node.origin + 0.01 * number)
        if node.now < start + 0.002:
            yield node.sleep(1e-3)
            yield node.send("data", at=start + 0.003 if mended else None, late="fail")


def in_its_slot(run):
    return bool((run.truth.transmissions["time"] % 0.01 < 0.005).all())


def asked_once(node, mended):
    """The anchor hands out the time only to a node that it has not served before."""
    served = set()

    def serve(ask):
        if mended or ask.sender not in served:
            served.add(ask.sender)
            node.send("time", embed=lambda stamp: stamp)

    node.on("ask", serve)
    while not node.is_anchor:
        yield node.send("ask")
        if answer := (yield node.receive("time", timeout=0.01)):
            node.report(time=Line(answer.stamp, answer.payload))
            yield node.sleep(10)


def unchecked_send(node, mended):
    """The anchor uses the stamp of a delayed send that may have failed."""

    def respond(poll):
        sent = yield node.send("reply", at=poll.stamp + 1e-3, late="fail")
        if sent or not mended:
            node.send("stamp", payload=sent.stamp)

    node.on("poll", respond)
    for _ in range(0 if node.is_anchor else ROUNDS):
        yield node.send("poll")
        yield node.sleep(0.01)


RECOVERING = {"explore.recover": 0.04, "tolerance.time": 1e-5}
# These need a fault of the network or of a node, and not of one reception.
NETWORK_BUGS = {
    two_roots: Bug(["partition"], "has 2 roots in 1 connected part", {"explore.partition": 0.06, **RECOVERING}),
    too_strict: Bug(["step"], "apart, past the tolerance of 10 µs", {"explore.step": 0.004, **RECOVERING}),
    expired_lease: Bug(["pause"], "in_its_slot fails", {"explore": {"pause": 0.006, "check": in_its_slot}}),
    asked_once: Bug(["off"], "has 1 node with no time", {"explore.off": 0.02, "explore.nodes": ["T1"], **RECOVERING}),
    unchecked_send: Bug(["late"], "AttributeError", {"explore": {"late": 1e-4}}),
}
