import math

import networkx as nx
import numpy as np
import pytest
from scipy import stats

from estimators import estimate
from scenarios.examples.aloha import AIRTIME, chatter
from sim import Channel, Clock, Motion, Radio, network, simulate
from sim.log import InputError, link_view, read_log, write_log
from sim.protocols import all_to_all
from tests.helpers import ANCHORS, one_tag, pair

PATH = {"tx_power": 3, "reference_loss": 43, "exponent": 3, "sensitivity": -90}


def mean_strength(distance):
    return 3 - 43 - 30 * math.log10(distance)


def logged_strength(distance):
    return round(mean_strength(distance), 3)


def ring(count, distance, role="listener", hub="anchor"):
    graph = nx.star_graph(["hub", *range(count)])
    graph.nodes["hub"].update(position=(0, 0), role=hub)
    for node, angle in enumerate(np.linspace(0, 2 * np.pi, count, endpoint=False)):
        graph.nodes[node].update(position=(distance * np.cos(angle), distance * np.sin(angle)), role=role)
    return graph


def share_received(graph, messages, **radio):
    run = simulate(graph, all_to_all, options={"rounds": messages}, radio=Radio(**PATH, **radio))
    return run.truth.fates["received"] / sum(run.truth.fates.values())


def within_chance(share, count):
    return pytest.approx(share, abs=3.5 * math.sqrt(share * (1 - share) / count))


def test_scripts_the_log_and_the_truth_get_the_path_loss(tmp_path):
    heard = []

    def script(node):
        node.on(None, lambda message: heard.append(message.rssi))
        return all_to_all(node, rounds=1)

    run = simulate(pair(20), script, radio=Radio(**PATH, nodes={"a": {"tx_power": 10}}))
    expected = pytest.approx([logged_strength(20), logged_strength(20) + 7])
    write_log(run.log, tmp_path / "log.csv")
    assert heard == expected
    assert link_view(read_log(tmp_path / "log.csv"))["rssi"].tolist() == expected
    assert run.truth.receptions["rssi"].tolist() == expected
    assert "rssi" not in simulate(pair(20), script).log
    assert heard[-1] is None


@pytest.mark.parametrize("distance", [25, 46, 80])
def test_reception_follows_the_closed_form_for_log_normal_shadowing(distance):
    expected = stats.norm.cdf((mean_strength(distance) + 90) / 6)
    assert share_received(ring(1500, distance), 1, shadowing=6) == within_chance(expected, 1500)


@pytest.mark.parametrize(
    ("fading", "chance"),
    [
        ("Rayleigh", lambda least: math.exp(-least)),
        ({"distribution": "rician", "k": 4}, lambda least: stats.ncx2.sf(10 * least, 2, 8)),
        ({"distribution": "lognormal", "sigma": 4}, lambda least: stats.norm.sf(10 * math.log10(least) / 4)),
    ],
)
def test_fading_follows_its_distribution(fading, chance):
    least = 10 ** ((-90 - mean_strength(40)) / 10)
    assert share_received(ring(20, 40), 200, fading=fading) == within_chance(chance(least), 4000)


def test_shadowing_is_one_draw_for_both_directions_and_a_listener_changes_no_other():
    def strengths(listeners, **radio):
        graph = network(ANCHORS, listeners=listeners)
        rows = simulate(graph, all_to_all, 3, radio=Radio(shadowing=5, **radio)).truth.receptions
        return rows[rows["receiver"] != "L"]

    rows = strengths({})
    pairs = [frozenset(ends) for ends in zip(rows["sender"], rows["receiver"], strict=True)]
    assert len(set(zip(pairs, rows["rssi"], strict=True))) == rows["rssi"].nunique() == 10
    alone, watched = (strengths(others, fading="rayleigh")["rssi"].tolist() for others in ({}, {"L": (1, 1)}))
    assert alone == watched


def test_a_node_that_moves_away_fades_out():
    graph = pair(1, a={"motion": Motion(velocity=(-10, 0))})
    rows = simulate(graph, all_to_all, 8, options={"period": 0.1}, radio=Radio(**PATH)).truth.receptions
    assert rows["rssi"].tolist() == pytest.approx([logged_strength(1 + 10 * time) for time in rows["sent"]])
    assert ((rows["fate"] == "out-of-range") == (rows["rssi"] < -90)).all()
    assert set(rows["fate"]) == {"received", "out-of-range"}


def fates_at_the_hub(distances, **radio):
    graph = network({"hub": (0, 0)}, {n: (distance, 0) for n, distance in enumerate(distances)})
    channel, radio = Channel(airtime=1e-3, collisions=True), Radio(**PATH, **radio)
    run = simulate(graph, lambda node: node.is_anchor or node.send(to="hub"), channel=channel, radio=radio)
    return run.truth.receptions["fate"].tolist()


def test_capture_is_against_the_sum_of_the_others_heard_or_not():
    # Twice the distance is 9.03 dB, and two such frames together are 6.02 dB.
    assert fates_at_the_hub([10, 20], capture=9) == ["received", "collision"]
    assert fates_at_the_hub([10, 20], capture=9.1) == ["collision", "collision"]
    assert fates_at_the_hub([10, 20, 20], capture=6)[0] == "received"
    assert fates_at_the_hub([10, 20, 20], capture=6.1)[0] == "collision"
    assert fates_at_the_hub([40, 50], capture=6) == ["collision", "out-of-range"]
    assert fates_at_the_hub([40, 50]) == ["received", "out-of-range"]
    assert fates_at_the_hub([1, 40]) == ["collision", "collision"]


@pytest.mark.parametrize("frames", [3000, pytest.param(60_000, marks=pytest.mark.slow)])
@pytest.mark.parametrize(("load", "capture"), [(0.5, 6), (2, 3)])
def test_aloha_with_capture_follows_the_closed_form(load, capture, frames):
    """Under Rayleigh fading a frame outdoes n like ones with chance (1 + z)^-n, and n is Poisson with mean 2G."""
    run = simulate(
        ring(20, 1, "tag", "listener"),
        chatter,
        frames / load * AIRTIME,
        channel=Channel(airtime=AIRTIME, collisions=True),
        options={"rate": load / AIRTIME / 20},
        radio=Radio(fading="rayleigh", capture=capture, sensitivity=-200),
    )
    ratio = 10 ** (capture / 10)
    share = run.truth.fates["received"] / run.truth.transmission_count
    # Frames fail in pairs, which halves the number of independent ones.
    assert share == within_chance(math.exp(-2 * load * ratio / (1 + ratio)), frames / 2)


@pytest.mark.parametrize(("distance", "busy"), [(40, True), (50, False)])
def test_carrier_sense_needs_a_frame_that_can_be_heard(distance, busy):
    def sense(node):
        yield node.sleep(5e-4)
        node.report(busy=node.channel_busy())

    run = simulate(pair(distance), {"a": sense, "b": lambda node: node.send(airtime=1e-3)}, radio=Radio(**PATH))
    assert run.reports["busy"].item() == busy


def test_stamp_noise_and_bias_follow_the_strength_in_the_log_and_in_scripts():
    seen = []

    def script(node):
        node.on(None, lambda message: seen.append(float(message.stamp)))
        return all_to_all(node, 1e-3, 1000)

    radio = Radio(**PATH, stamp_noise=[(-80, 3e-9), (-60, 1e-9)], stamp_bias=lambda dbm: -1e-10 * dbm)
    links = link_view(simulate(pair(10), script, radio=radio).log)
    errors = (links["heard"] - links["sent"]).astype(float) - 10 / 299_792_458
    assert (errors.mean(), errors.std()) == pytest.approx((7e-9, 2e-9), rel=0.05)
    assert seen == pytest.approx(links["heard"].astype(float).tolist(), abs=1e-14)


def test_the_estimator_is_told_that_weak_signals_add_noise():
    run = one_tag(all_to_all, sigma=1e-11, options={"rounds": 20}, radio=Radio(stamp_noise=[(-60, 1e-9)]))
    found = estimate(run.log, run.site)
    assert found.fit.rx_sigma == pytest.approx(1e-9, rel=0.2)
    assert found.fit.good


def test_a_radio_that_loses_nothing_leaves_the_stamps_as_they_were(tmp_path):
    keys = {"clock": Clock(preset="dw1000"), "channel": Channel(loss=0.2, airtime=1e-4, collisions=True)}
    plain, streamed = (
        simulate(network(ANCHORS), all_to_all, 3, **keys, **more).log
        for more in ({}, {"radio": Radio(), "stream_to": tmp_path / "log.parquet"})
    )
    assert streamed.drop(columns="rssi").to_csv() == plain.to_csv()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"fading": "rician"}, "give k"),
        ({"fading": {"distribution": "rayleigh", "sigma": 3}}, "give sigma"),
        ({"stamp_bias": [(-60, 0), (-80, 0)]}, "strengths must increase"),
        ({"stamp_noise": [(-60, -1e-9)]}, "cannot be negative"),
        ({"stamp_bias": lambda dbm: dbm * np.nan}, "radio.stamp_bias must give"),
        ({"nodes": {"c": {"tx_power": 1}}}, "radio.nodes: there is no node 'c'"),
        ({"txpower": 1}, "did you mean 'tx_power'"),
    ],
)
def test_bad_settings_are_named(keys, message):
    with pytest.raises(InputError, match=message):
        simulate(pair(), all_to_all, 1, radio=keys)


def test_capture_without_collisions_is_warned_of():
    assert "capture has no effect" in simulate(pair(), all_to_all, 1, radio=Radio(capture=3)).warnings[0]
