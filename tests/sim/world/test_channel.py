import math

import networkx as nx
import numpy as np
import pytest

from scenarios.examples import aloha
from sim import Channel, Motion, network, simulate
from sim.log import InputError, link_view
from sim.protocols import all_to_all
from tests.helpers import LIGHT, pair


def receptions(graph, rounds=5000, period=1.0, **channel):
    options = {"rounds": rounds, "period": period}
    return simulate(graph, {"a": all_to_all}, options=options, channel=Channel(**channel)).truth.receptions


def sending_at(time, to=None):
    return lambda node: node.send(to=to, at=time)


@pytest.mark.parametrize(("apart", "fate"), [(100e-6, "collision"), (200e-6, "received")])
def test_case_13_frames_collide_only_if_they_overlap(apart, fate):
    graph = network({"hub": (0, 0)}, {"a": (5, 0), "b": (0, 5)})
    scripts = {"a": sending_at(1.0, "hub"), "b": sending_at(1.0 + apart, "hub")}
    got = []
    scripts["hub"] = lambda node: node.on(None, got.append)
    run = simulate(graph, scripts, channel=Channel(airtime=178e-6, collisions=True))
    assert run.truth.receptions["fate"].tolist() == [fate] * 2
    assert len(got) == (run.log["event"] == "rx").sum() == 2 * (fate == "received")


def test_slow_frames_collide_where_they_meet_and_not_when_they_leave():
    graph = network({"near": (0, 0), "far": (3000, 0)}, {"a": (0, 1), "b": (1500, 0)})
    channel = Channel(speed=1500, airtime=0.2, collisions=True)
    heard = simulate(graph, {"b": sending_at(1), "a": sending_at(2)}, channel=channel).truth.receptions
    fates = heard.groupby("receiver", observed=True)["fate"].agg(lambda own: "".join(sorted(set(own))))
    assert (fates["near"], fates["far"]) == ("collision", "received")


@pytest.mark.slow
@pytest.mark.parametrize("load", [0.1, 0.5, 1.5])
def test_pure_aloha_follows_theory(load):
    frames, theory = 10_000, load * math.exp(-2 * load)
    assert aloha.throughput(load, frames) == pytest.approx(theory, abs=3 * math.sqrt(theory / frames))


def test_a_node_cannot_hear_while_it_sends():
    channel = Channel(airtime=1e-3, half_duplex=True)
    run = simulate(pair(), {"a": sending_at(1), "b": sending_at(1.0005)}, channel=channel)
    assert run.truth.fates["half-duplex"] == 2


def test_carrier_sense_sees_a_frame_only_while_it_passes():
    seen = []

    def sensing(node):
        for time in (1.5, 2.25, 2.75):
            yield node.sleep_until(time)
            seen.append(node.channel_busy())

    simulate(pair(1500), {"a": sending_at(1), "b": sensing}, channel=Channel(speed=1500, airtime=0.5))
    assert seen == [False, True, False]


@pytest.mark.slow
def test_independent_and_bursty_loss_have_their_rates_and_lengths():
    for loss, length in ((0.2, 1.25), ({"rate": 0.2, "length": 5}, 5)):
        lost = (receptions(pair(loss=loss), 20_000)["fate"] == "loss").to_numpy()
        assert lost.mean() == pytest.approx(0.2, abs=0.025)
        assert lost.sum() / (lost[1:] & ~lost[:-1]).sum() == pytest.approx(length, rel=0.1)


@pytest.mark.parametrize(
    ("distribution", "sigma"),
    [("exponential", 0.01), ("uniform", 0.02 / 12**0.5), ("gamma", 0.004), ("lognormal", 0.004)],
)
def test_delays_have_their_moments(distribution, sigma):
    delay = {"distribution": distribution, "mean": 0.01, "minimum": 0.002}
    delay |= {"sigma": sigma} if distribution in ("gamma", "lognormal") else {}
    found = receptions(pair(0, delay=delay))["delay"]
    assert (found.mean(), found.std()) == pytest.approx((0.012, sigma), rel=0.06)
    assert found.min() >= 0.002


def test_random_delays_let_messages_overtake_and_scripts_see_it():
    order = []
    graph = pair(delay={"distribution": "exponential", "mean": 1.0})
    scripts = {"b": lambda node: node.on("beacon", lambda message: order.append(message.id))}
    run = simulate(graph, {**scripts, "a": lambda node: all_to_all(node, rounds=50)})
    passed = [any(later > number for later in order[: order.index(number)]) for number in range(50)]
    assert run.truth.transmissions["overtaken"].tolist() == passed
    assert run.truth.disorder["overtaken"] == sum(passed) > 0


def test_bias_outliers_and_own_models_reach_the_stamps():
    def flights(**link):
        view = link_view(simulate(pair(**link), {"a": all_to_all}, options={"rounds": 2000}).log)
        return (view["heard"] - view["sent"]).astype(float).to_numpy() * LIGHT

    assert flights(nlos_bias=0.7) == pytest.approx(10.7, abs=1e-6)
    errors = flights(outliers={"probability": 0.1, "low": -1e-8, "high": 1e-8}) - 10
    assert (np.abs(errors) > 1e-6).mean() == pytest.approx(0.1, abs=0.025)
    assert errors.min() < -2.5 < 2.5 < errors.max()
    own = flights(loss=lambda rng, time, distance: time > 100, delay=lambda rng, time, distance: distance / LIGHT)
    assert own == pytest.approx([20] * 100, abs=1e-6)


def test_edges_say_who_hears_whom_in_each_direction():
    graph = nx.DiGraph([(0, 1), (1, 2)])
    nx.set_node_attributes(graph, {0: (0, 0), 1: (1, 0), 2: (2, 0)}, "pos")
    view = link_view(simulate(graph, all_to_all, options={"rounds": 1}).log)
    assert view[["sender", "receiver"]].to_numpy().tolist() == [["0", "1"], ["1", "2"]]


@pytest.mark.parametrize("motion", [Motion(waypoints=[(0, 0, 0), (100, -100, 0)]), lambda time: (-time, 0)])
def test_a_moving_node_leaves_radio_range(motion):
    heard = receptions(pair(a={"motion": motion}), 20, radio_range=20)
    assert heard["fate"].tolist() == ["received"] * 10 + ["out-of-range"] * 10
    assert heard["delay"][:10].to_numpy() * LIGHT == pytest.approx(10 + heard["sent"][:10], abs=1e-6)


def test_sound_catches_up_with_a_moving_receiver():
    graph = pair(1000, b={"role": "tag", "motion": Motion(velocity=(15, 0))})
    delay = simulate(graph, {"a": sending_at(0)}, channel=Channel(speed=1500)).truth.receptions["delay"][0]
    assert delay == pytest.approx(1000 / (1500 - 15), rel=1e-8)


def test_nodes_join_and_fail():
    heard = receptions(pair(a={"fails": 8}, b={"joins": 2, "fails": 5}), 20)
    assert heard["fate"].tolist() == ["receiver-off"] * 2 + ["received"] * 3 + ["receiver-off"] * 3


def test_case_20_two_nodes_with_one_name():
    with pytest.raises(InputError, match="two nodes are named 'x'"):
        network({"x": (0, 0)}, {"x": (1, 1)})
    with pytest.raises(InputError, match="two nodes are named '1'"):
        simulate(nx.Graph([(1, "1")]), all_to_all)


def test_a_misspelt_attribute_is_refused_and_a_foreign_one_is_not():
    with pytest.raises(InputError, match="link b-a: unknown attribute 'los'"):
        receptions(pair(los=0.5))
    assert len(receptions(pair(weight=3), 2)) == 2
