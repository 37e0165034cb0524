"""Sensors against the true motion, and anchors that move."""

import math

import numpy as np
import pandas as pd
import pytest

from sim import Channel, Clock, Sensors, network, protocols, simulate
from sim.log import InputError, read_log, read_site, write_log

ANCHORS = {"A": (0, 0, 3), "B": (30, 0, 0), "C": (30, 20, 3), "D": (0, 20, 0)}
PLACE = (12, 9, 1.5)


def graph_with(**keys):
    graph = network(ANCHORS, {"T": PLACE})
    graph.nodes["T"].update(keys)
    return graph


def of_kind(run, kind):
    return run.log[run.log["kind"] == kind]


def idle(node):
    yield node.sleep(1e3)


def test_a_script_reads_its_height_with_noise_and_bias_and_the_log_has_each_reading():
    read = []

    def script(node):
        for _ in range(2000):
            read.append(node.height())
            yield node.sleep(0.01)

    run = simulate(graph_with(sensors=Sensors(height={"sigma": 0.1, "bias": 0.3})), {"T": script})
    assert np.mean(read) == pytest.approx(1.8, abs=0.01)
    assert np.std(read) == pytest.approx(0.1, rel=0.06)
    assert of_kind(run, "height")["value"].tolist() == read
    assert (run.site.readings["height"].sigma, run.site.readings["height"].bias_sigma) == (0.1, 0.3)


def test_an_odometer_on_a_circle_reads_its_arcs_and_turns():
    radius, rate = 5.0, 0.2
    circle = lambda time: (12 + radius * math.cos(rate * time), 9 + radius * math.sin(rate * time), 0)  # noqa: E731
    sensors = {"odometer": {"period": 0.5, "scale": 0.02, "gyro_bias": 0.01}}
    run = simulate(graph_with(motion=circle, sensors=sensors), {"T": idle}, 40)
    assert of_kind(run, "forward")["value"][1:].to_numpy() == pytest.approx(1.02 * radius * rate * 0.5, rel=1e-4)
    assert of_kind(run, "turn")["value"][1:].to_numpy() == pytest.approx((rate + 0.01) * 0.5, rel=1e-4)


def test_a_script_reads_its_odometer_since_its_last_reading():
    read = []

    def script(node):
        for pause in (1, 3):
            yield node.sleep(pause)
            read.append(node.odometry())

    simulate(graph_with(motion={"velocity": (0.3, 0.4, 0)}), {"T": script})
    assert np.array(read) == pytest.approx(np.array([(0.5, 0), (1.5, 0)]), abs=1e-6)


def test_an_angle_of_arrival_is_the_senders_azimuth_from_the_receiver():
    read = {}

    def tag(node):
        yield node.send()

    def anchor(node):
        read[node.name] = node.azimuth((yield node.receive()))

    graph = graph_with()
    graph.nodes["D"]["sensors"] = {"azimuth": {"bias": 0.1}}
    graph.nodes["B"]["sensors"] = {"azimuth": {"every_frame": True}}
    run = simulate(graph, {"T": tag, "C": anchor, "D": anchor}, 1)
    assert read == pytest.approx({"C": math.atan2(-11, -18), "D": math.atan2(-11, 12) + 0.1})
    rows = of_kind(run, "azimuth")
    assert set(rows["node"]) == {"T"}
    assert dict(zip(rows["peer"], rows["value"], strict=True)) == pytest.approx({**read, "B": math.atan2(9, -18)})


def test_a_rangers_noise_grows_with_distance_and_its_differences_share_the_first_anchors_error():
    distances = pd.Series({name: math.dist(place, PLACE) for name, place in ANCHORS.items()})
    ranger = {"period": 0.01, "sigma": 0.05, "growth": 0.01, "scale": 0.03}
    by_peer = simulate(graph_with(sensors={"ranger": ranger}), {"T": idle}, 30).log.groupby("peer")["value"]
    assert by_peer.mean().to_numpy() == pytest.approx(1.03 * distances, abs=0.02)
    assert by_peer.std().to_numpy() == pytest.approx(0.05 + 0.01 * distances, rel=0.05)
    ranger = {"period": 0.01, "sigma": 0.1, "differences": True}
    log = simulate(graph_with(sensors={"ranger": ranger}), {"T": idle}, 30).log
    wide = log.pivot(index="host_time", columns="peer", values="value")
    assert set(log["other"]) == {"A"}
    assert wide.mean().to_numpy() == pytest.approx(distances[1:] - distances["A"], abs=0.01)
    assert wide.cov().to_numpy() == pytest.approx(0.01 * (np.eye(3) + 1), abs=0.002)


def test_sensors_leave_the_stamps_of_a_seed_as_they_were():
    sensors = {"height": {"period": 0.1, "sigma": 0.1}}
    plain, sensed = (
        simulate(graph, protocols.double_sided, 1, clock=Clock(rx_sigma=1e-10), seed=3).log
        for graph in (graph_with(), graph_with(sensors=sensors))
    )
    assert sensed["time"][: len(plain)].tolist() == plain["time"].tolist()
    assert len(sensed) == len(plain) + 11


def test_a_node_that_is_off_reads_nothing():
    graph = graph_with(sensors={"height": {"period": 1}})
    events = [{"at": 2.5, "action": "off", "nodes": ["T"]}, {"at": 5.5, "action": "on", "nodes": ["T"]}]
    assert simulate(graph, {"T": idle}, 7.5, events=events).log["host_time"].tolist() == [0, 1, 2, 6, 7]


@pytest.mark.parametrize("ending", ["csv", "csv.gz", "parquet"])
@pytest.mark.parametrize("streamed", [False, True])
def test_stamps_and_readings_come_back_from_a_file(tmp_path, ending, streamed):
    sensors = {"height": {"period": 0.1, "sigma": 0.1}, "ranger": {"period": 0.2, "differences": True}}
    path, arguments = tmp_path / f"log.{ending}", (graph_with(sensors=sensors), protocols.double_sided, 1)
    run = simulate(*arguments, clock=Clock(preset="dw1000"))
    if streamed:
        simulate(*arguments, clock=Clock(preset="dw1000"), stream_to=path)
    else:
        write_log(run.log, path)
    back = read_log(path, run.site)
    for column in ("kind", "node", "peer", "other", "ticks"):
        assert back[column].astype(object).fillna("").tolist() == run.log[column].astype(object).fillna("").tolist()
    assert back["value"].to_numpy() == pytest.approx(run.log["value"], nan_ok=True)


def test_a_moving_anchors_path_goes_into_the_site_with_its_error(tmp_path):
    graph = graph_with()
    graph.nodes["A"].update(motion={"velocity": (1, 0, 0)}, fixes={"interval": 0.01, "sigma": 0.2})
    run = simulate(graph, protocols.double_sided, 10)
    path = run.site.paths["A"]
    errors = np.array(path.position) - ANCHORS["A"] - np.outer(path.host_time, (1, 0, 0))
    assert errors.std() == pytest.approx(0.2, rel=0.06)
    assert set(path.sigma) == {0.2}
    assert path.host_time[0] <= 0 < 10 <= path.host_time[-1]
    run.save(tmp_path)
    assert read_site(tmp_path / "site.toml") == run.site


@pytest.mark.parametrize(
    ("keys", "script", "cause"),
    [
        ({"sensors": {"hieght": {}}}, lambda node: None, "did you mean 'height'"),
        ({"fixes": {"sigma": 1}}, lambda node: None, "no anchor"),
        ({"sensors": {"odometer": {"period": 1}}}, lambda node: node.odometry(), "logs itself"),
        ({}, lambda node: node.record("range", math.nan, "A"), "finite"),
        ({}, lambda node: node.record("range", 3.0, "Z"), "not a node"),
    ],
)
def test_a_slip_is_named(keys, script, cause):
    def once(node):
        script(node)
        yield node.sleep(1)

    with pytest.raises(Exception, match=cause):
        simulate(graph_with(**keys), {"T": once}, 1)


def test_the_carriers_noise_is_stated_in_the_site():
    run = simulate(graph_with(), protocols.single_sided, 1, channel=Channel(rate_sigma=2e-7))
    assert run.site.readings["rate_offset"].sigma == 2e-7


def test_a_height_needs_three_dimensions():
    graph = network({"A": (0, 0)}, {"T": (1, 1)})
    graph.nodes["T"]["sensors"] = {"height": {"period": 1}}
    with pytest.raises(InputError, match="3 coordinates"):
        simulate(graph, {"T": idle}, 1)
