"""Every frame's fate at every receiver, against `tests.peers.medium`."""

import math
import random
from collections import Counter

import networkx as nx
import pandas as pd
import pytest

from sim import Channel, Motion, Radio, simulate
from tests.helpers import LIGHT
from tests.peers.medium import Device, Frame, Medium

SOUND = 1500.0
# The run lasts so many units of time. A wave crosses the room in about one, and so does a frame pass.
UNITS = 30


def drawn(seed, speed):
    rng, unit = random.Random(seed), 1e-6 if speed == LIGHT else 0.5
    size, preamble = speed * unit, rng.choice([0, 0.6 * unit])
    medium = Medium(speed, preamble, preamble * rng.choice([1, 0.3]), rng.random() < 0.7, rng.random() < 0.5)
    medium.radio_range = rng.choice([math.inf, 0.9 * size])
    medium.constructive = rng.choice([None, None, 0.8 * unit])
    devices, frames, airtimes = [], [], rng.choice([[0], [0.5], [0, 0.3, 1.5]])
    # The engine has a quicker way for networks in which nothing moves, joins or fails.
    is_static = rng.random() < 0.4
    for name in "ABCDE":
        device = Device(name, (rng.uniform(0, size), rng.uniform(0, size)), channel=rng.choice([0, 0, 0, 1]))
        if rng.random() < 0.4 and not is_static:
            device.velocity = tuple(rng.uniform(-1, 1) * (15 if speed == SOUND else 8000) for _ in "xy")
        if not is_static:
            device.joins, device.fails = rng.choice([0, 0, 0, 2 * unit]), rng.choice([math.inf] * 3 + [25 * unit])
        times = [rng.uniform(3, UNITS) * unit for _ in range(rng.choice([0, 8, 30]))]
        states = ((time, rng.random() < 0.7, rng.random() < 0.4, rng.choice([0, 0, 0, 1])) for time in sorted(times))
        device.changes = [own for own in states if own[0] < device.fails]
        for _ in range(5):
            to = rng.choice([None, None, rng.choice("ABCDE".replace(name, ""))])
            frames.append(
                Frame(device, to, rng.uniform(3, 24) * unit, rng.choice(airtimes) * unit, rng.choice([0, 0, 1]))
            )
        devices.append(device)
    return medium, devices, sorted(frames, key=lambda frame: frame.stamp), rng


def simulated(medium, devices, frames, style, **keys):
    """The run, and the message and the node of each reception that a script got."""
    graph, got = nx.complete_graph([device.name for device in devices]), []
    for device in devices:
        own = {"position": device.start, "channel": device.channel, "joins": device.joins}
        own |= {"fails": device.fails} if device.fails < math.inf else {}
        graph.nodes[device.name].update(own, motion=Motion(velocity=device.velocity) if any(device.velocity) else None)

    def script(node):
        (device,) = (own for own in devices if own.name == node.name)
        for frame in (own for own in frames if own.sender is device):
            node.send("", frame.to, frame.stamp, frame.payload, airtime=frame.airtime)
        for number, (time, listens, overhears, channel) in enumerate(
            device.changes or [(0, True, False, device.channel)]
        ):
            if number == (len(device.changes) // 2 if style == "late" else 0) and style != "passive":
                node.start(reader(node))
            yield node.sleep_until(time)
            node.listen(listens)
            node.overhear(overhears)
            node.tune(channel)

    def reader(node):
        while True:
            got.append(((yield node.receive(overheard=True)).id, node.name))

    stated = ("speed", "preamble", "acquisition", "collisions", "half_duplex")
    channel = {name: getattr(medium, name) for name in stated}
    channel["radio_range"] = medium.radio_range if medium.radio_range < math.inf else None
    radio = Radio(exponent=0, constructive=medium.constructive) if medium.constructive else None
    return simulate(graph, script, channel=Channel(**channel), radio=radio, **keys), got


def compared(seed, speed):
    medium, devices, frames, rng = drawn(seed, speed)
    style = rng.choice(["passive", "early", "late"])
    run, got = simulated(medium, devices, frames, style, trace=rng.random() < 0.2)
    rows = {(row.message, row.receiver): row for row in run.truth.receptions.itertuples()}
    assert len(rows) == len(run.truth.receptions) == sum(run.truth.fates.values())
    assert run.truth.transmissions["time"].tolist() == pytest.approx([frame.stamp for frame in frames])
    fates, received = Counter(), []
    for number, frame in enumerate(frames):
        for device in (own for own in devices if own is not frame.sender):
            fate, causes = medium.fate(frames, frame, device)
            row = rows.get((number, device.name))
            if row is None:
                # A static link that is out of range is none, and an overhearer's is known only when a frame leaves.
                assert fate is None or not medium.reaches(frame, device) or (frame.to and fate == "receiver-off")
            elif not (row.fate == "out-of-range" and frame.to and not medium.reaches(frame, device)):
                assert row.fate == (fate or "receiver-off"), (number, device.name)
                other = getattr(row, "other_message", pd.NA)
                assert any(frames[other] is own for own in causes) if causes else other is pd.NA
                fates[row.fate] += 1
            received += [(number, device.name)] * (fate == "received")
    logged = run.log[run.log["event"] == "rx"]
    assert sorted(zip(logged["message"], logged["node"], strict=True)) == received
    assert sorted(got) == (received if style != "passive" else [])
    return fates


@pytest.mark.parametrize("speed", [LIGHT, SOUND], ids=["light", "sound"])
@pytest.mark.parametrize(
    "seeds", [range(20), pytest.param(range(20, 1000), marks=pytest.mark.slow)], ids=["few", "many"]
)
def test_every_fate_is_that_of_the_plain_model(speed, seeds):
    fates = sum((compared(seed, speed) for seed in seeds), Counter())
    assert set(fates) == {
        "received",
        "collision",
        "half-duplex",
        "out-of-range",
        "receiver-off",
        "other-channel",
        "combined",
    }


def test_fates_do_not_depend_on_where_the_recorder_cuts_its_blocks(monkeypatch):
    monkeypatch.setattr("sim.recording.blocks._BLOCK_ROWS", 3)
    for seed in range(20):
        compared(seed, SOUND)
