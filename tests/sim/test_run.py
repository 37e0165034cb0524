import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sim import Channel, Clock, Motion, network, simulate
from sim.engine.events import Engine
from sim.log import InputError, link_view, read_log
from sim.log.links import to_links
from sim.protocols import all_to_all, atpl, double_sided, flooding
from sim.run import links_of, with_noise
from tests.helpers import ANCHORS, LIGHT, one_tag

ROUGH = Channel(
    loss=0.1,
    delay={"distribution": "exponential", "mean": 2e-4},
    outliers={"probability": 0.1, "high": 1e-8},
    nlos_bias=(0, 1),
    antenna_delay_spread=1e-9,
    airtime=1e-3,
    collisions=True,
    half_duplex=True,
)
CLOCKS = [
    Clock(skew_spread=1e-4, offset_spread=1e-2, rx_sigma=1e-9, tx_sigma=1e-9),
    Clock(origin=1.8e9, skew_spread=1e-4, offset_spread=1e-2, rx_sigma=1e-9),
    Clock(preset="tcxo", offset_spread=1e-2, rx_sigma=1e-9),
    Clock(preset="dw1000"),
]


def test_stamps_follow_the_papers_equation():
    run = one_tag(atpl(list(ANCHORS), ["T"]), speed=300)
    nodes = run.truth.nodes
    for row in link_view(run.log).itertuples():
        a, b = nodes[row.sender], nodes[row.receiver]
        flight = (float(row.heard) - b.offset) / b.skew - (float(row.sent) - a.offset) / a.skew
        assert flight == pytest.approx(np.linalg.norm(np.subtract(a.position, b.position)) / 300, abs=1e-12)


def test_receptions_of_one_message_share_its_transmit_noise():
    graph = network({"a": (0, 0)}, listeners={"b": (1, 0), "c": (2, 0)})
    log = simulate(graph, all_to_all, clock=Clock(tx_sigma=2e-9, rx_sigma=1e-9), options={"rounds": 20_000}).log
    view = link_view(log)
    gaps = (view["heard"] - view["sent"]).astype(float).to_numpy().reshape(-1, 2) * 1e9
    assert np.cov(gaps.T) == pytest.approx(np.array([[5, 4], [4, 5]]), rel=0.04)
    assert gaps.mean(axis=0) == pytest.approx(np.array([1e9, 2e9]) / LIGHT, abs=0.06)


@pytest.mark.parametrize("protocol", [double_sided, flooding, all_to_all])
@pytest.mark.parametrize("clock", CLOCKS[::3])
def test_a_passive_listener_changes_no_other_stamp(protocol, clock):
    def log(listeners):
        graph = network(ANCHORS, {"T": (3, 4)}, listeners)
        found = simulate(graph, protocol, 1, clock=clock, channel=ROUGH, options={"period": 0.1}).log
        return found[found["node"] != "0"].to_csv(index=False), (found["node"] == "0").sum()

    (alone, _), (heard, count) = log({}), log({"0": (1, 1)})
    assert count > 20
    assert alone == heard


@settings(max_examples=25)
@given(st.sampled_from(CLOCKS), st.sampled_from([Channel(), ROUGH]), st.booleans(), st.integers(0, 99))
def test_scripts_see_the_very_stamps_that_are_logged_and_reacting_changes_none(clock, channel, moving, seed):
    """Passive stamps are computed in arrays, and those that a script sees one by one."""
    seen = set()

    def reacting(node):
        shown = node.ticks if clock.tick_rate else lambda stamp: stamp.femtoseconds
        node.on("beacon", lambda message: seen.add((message.id, node.name, shown(message.stamp))))
        return all_to_all(node, 0.02, 8)

    graph = network(ANCHORS, {"T": (3, 4)})
    graph.nodes["T"]["motion"] = Motion(velocity=(1, 2)) if moving else None
    active, passive = (
        simulate(graph, script, clock=clock, channel=channel, seed=seed).log
        for script in (reacting, lambda node: all_to_all(node, 0.02, 8))
    )
    assert active.equals(passive)
    heard = active[active["event"] == "rx"]
    stamps = heard["ticks"] if clock.tick_rate else [int(time.scaleb(15)) for time in heard["time"]]
    assert seen == set(zip(heard["message"], heard["node"], stamps, strict=True))


@given(st.lists(st.lists(st.integers(0, 12), min_size=1, max_size=5).map(sorted), max_size=6), st.integers(0, 14))
def test_a_series_fires_in_the_order_of_separate_events(plans, until):
    def order(in_series):
        engine, fired = Engine(1000), []

        def act(label):
            fired.append((engine.now, label))
            engine.call(engine.now + label[1] % 2, lambda _: fired.append((engine.now, "echo", label)))

        def steps(number, times):
            for step, time in enumerate(times):
                yield time
                act((number, step))

        for number, times in enumerate(plans):
            if in_series:
                engine.series(steps(number, times))
            for step, time in enumerate(() if in_series else times):
                engine.call(time, act, (number, step))
        engine.advance(until, lambda count: None)
        return fired

    assert order(True) == order(False)


@pytest.mark.parametrize("clock", CLOCKS)
@pytest.mark.parametrize("name", ["log.parquet", "log.csv"])
def test_a_streamed_log_is_the_same_log(tmp_path, monkeypatch, clock, name):
    keys = {"clock": clock, "channel": ROUGH, "options": {"period": 0.05}}
    graph = network(ANCHORS, {"T": (3, 4)})
    kept = simulate(graph, double_sided, 1, **keys)
    monkeypatch.setattr("sim.recording.blocks._BLOCK_ROWS", 7)
    monkeypatch.setattr("sim.simulation._STREAMED_ROWS", 30)
    streamed = simulate(graph, double_sided, 1, stream_to=tmp_path / name, **keys)
    assert read_log(tmp_path / name).to_csv() == kept.log.to_csv()
    assert streamed.truth.to_json() == kept.truth.to_json()


def test_links_taken_directly_are_those_of_the_log():
    run = one_tag(all_to_all, sigma=1e-9, channel=ROUGH, duration=10)
    direct, plain = links_of(run), to_links(run.log, run.site)
    assert direct.names == plain.names
    for column in ("message", "sender", "receiver", "sent_whole", "sent_part", "heard_whole", "heard_part"):
        assert np.array_equal(getattr(direct, column), getattr(plain, column))


def test_other_noise_on_the_same_run_is_a_fresh_run_unless_a_script_reacts():
    again, fresh = with_noise(one_tag(sigma=1e-9), 1e-6, None), one_tag(sigma=1e-6)
    pd.testing.assert_frame_equal(again.log, fresh.log)
    assert again.site == fresh.site
    assert with_noise(one_tag(double_sided, duration=1), 1e-6, None) is None


def test_the_log_holds_no_truth_and_seeds_differ():
    first, second = (one_tag(sigma=1e-9, seed=seed) for seed in (1, 2))
    assert list(first.log.columns) == ["message", "node", "event", "time", "kind", "to"]
    assert "T" not in first.site.anchors
    assert not first.log.equals(second.log)


def test_tables_may_stand_for_settings_and_anything_else_is_refused():
    graph = network(ANCHORS)
    by_table, by_object = (simulate(graph, all_to_all, 2, clock=own).log for own in ({"skew": 1.1}, Clock(skew=1.1)))
    assert by_table.equals(by_object)
    with pytest.raises(InputError, match=r"channel must be a Channel\(...\)"):
        simulate(graph, all_to_all, 2, channel=0.1)
