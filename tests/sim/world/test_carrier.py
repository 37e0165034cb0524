import copy
import math
import pickle

import numpy as np
import pytest

from sim import Channel, Clock, Motion, network, simulate
from sim.log import read_log, write_log
from sim.protocols import all_to_all, single_sided
from tests.helpers import LIGHT


def heard(channel=None, duration=3, **nodes):
    """The messages that T gets from S, and the run."""
    graph, messages = network({"A": (0, -50)}, {"S": (0, 0), "T": (300, 0)}), []
    for name, attributes in nodes.items():
        graph.nodes[name].update(attributes)
    scripts = {"S": lambda node: all_to_all(node, 0.25), "T": lambda node: node.on("beacon", messages.append)}
    return messages, simulate(graph, scripts, duration, channel=channel)


@pytest.mark.parametrize("speed", [1500, LIGHT])
@pytest.mark.parametrize(("source", "receiver"), [(0, 12), (12, 0), (-7, 5), (9, 9)])
def test_doppler_is_its_closed_form(speed, source, receiver):
    sender = {"motion": Motion(velocity=(source, 0)), "clock": Clock(skew=1 + 8e-6)}
    messages, _ = heard(
        Channel(speed=speed), S=sender, T={"motion": Motion(velocity=(receiver, 0)), "clock": Clock(skew=1 - 3e-6)}
    )
    expected = (1 + 8e-6) / (1 - 3e-6) * (speed - receiver) / (speed - source) - 1
    assert [own.rate_offset for own in messages] == pytest.approx([expected] * len(messages), rel=1e-7)
    # The stamps themselves show the same rate.
    assert 0.25 / (messages[1].stamp - messages[0].stamp) - 1 == pytest.approx(expected, rel=1e-6)


def test_only_motion_along_the_path_counts():
    messages, run = heard(Channel(speed=1500), T={"motion": Motion(velocity=(0, 100))})
    for message in messages:
        x, y = run.truth.position("T", float(message.stamp))[0]
        assert message.rate_offset == pytest.approx(-100 * y / math.hypot(x, y) / 1500, rel=1e-6)


def test_it_follows_a_clock_that_ages_or_is_steered():
    messages, run = heard(S={"clock": Clock(ageing=1e-6)})
    times = run.truth.transmissions["time"]
    assert [own.rate_offset for own in messages] == pytest.approx(1e-6 * times, abs=1e-9)

    def steering(node):
        node.send()
        yield node.sleep(1)
        node.steer_clock(5e-6)
        yield node.sleep(1)
        node.send()

    run = simulate(network({"A": (0, 0)}, {"T": (3, 0)}), {"T": steering}, channel=Channel(rate_sigma=0))
    assert run.log["rate_offset"].dropna().tolist() == pytest.approx([0, 5e-6])


def test_the_log_has_what_scripts_got_and_no_stamp_changes(tmp_path):
    clock = {"clock": Clock(preset="tcxo", rx_sigma=1e-10)}
    (messages, run), (_, plain) = (heard(own, S=clock, T=clock) for own in (Channel(rate_sigma=2e-7), None))
    assert run.log.drop(columns="rate_offset").equals(plain.log)
    assert run.log.query("node == 'T'")["rate_offset"].tolist() == [own.rate_offset for own in messages]
    assert run.log.query("event == 'tx'")["rate_offset"].isna().all()
    for name in ("log.csv", "log.parquet", "log.jsonl"):
        write_log(run.log, tmp_path / name)
        assert read_log(tmp_path / name)["rate_offset"].equals(run.log["rate_offset"])
    for twin in (copy.copy(messages[0]), pickle.loads(pickle.dumps(messages[0]))):
        assert (twin, twin.rate_offset) == (messages[0], messages[0].rate_offset)
    assert len(pickle.dumps(messages[0])) < 500


@pytest.mark.parametrize("count", [400, pytest.param(20_000, marks=pytest.mark.slow)])
def test_corrected_single_sided_ranging_has_no_bias_and_the_variance_of_theory(count):
    graph, reply, sigma, noise = network({"A": (0, 0)}, {"T": (5, 0)}), 1e-3, 0.22e-6, 1e-10
    graph.nodes["T"]["clock"] = Clock(skew=1 + 15e-6, rx_sigma=noise)

    def errors(correct):
        keys = {"clock": Clock(rx_sigma=noise), "channel": Channel(rate_sigma=sigma), "reporting": True}
        options = {"rounds": count, "reply": reply, "correct_skew": correct}
        return simulate(graph, single_sided, options=options, **keys).reported_ranges["range"] - 5

    corrected, deviation = errors(True), LIGHT / 2 * math.hypot(reply * sigma, 2**0.5 * noise)
    assert abs(corrected.mean()) < 3 * deviation / count**0.5
    assert corrected.var() / deviation**2 == pytest.approx(1, abs=3 * np.sqrt(2 / count))
    assert errors(False).mean() == pytest.approx(LIGHT * reply * 15e-6 / 2, rel=0.01)
