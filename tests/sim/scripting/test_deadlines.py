"""Late and cancelled sends, latency, receive windows, and the margins on all of them."""

import numpy as np
import pytest
from scipy import stats

from scenarios import Scenario
from scenarios.definition.protocols import BUILT_IN
from sim import Channel, Clock, Energy, ScriptError, network, simulate
from sim.protocols import all_to_all, single_sided
from sim.world.channel import Delay


def two(**attributes):
    """At one place, so that no flight enters the sums."""
    graph = network({"A": (0, 0)}, {"T": (0, 0)})
    for name, own in attributes.items():
        graph.nodes[name].update(own)
    return graph


@pytest.mark.parametrize(("reply", "margin"), [(701e-6, 1e-6), (699e-6, -1e-6)])
@pytest.mark.parametrize("late", ["send", "fail"])
def test_a_reply_needs_time_for_the_airtime_the_latency_and_its_own_preamble(reply, margin, late):
    channel = Channel(preamble=100e-6, airtime=200e-6, late=late)
    run = simulate(two(A={"latency": 400e-6}), single_sided, options={"reply": reply, "rounds": 3}, channel=channel)
    assert run.margins.loc["A", ["send", "late"]].tolist() == pytest.approx([margin, 3 * (margin < 0)])
    gaps = run.truth.transmissions["time"].diff()[1::2]
    if margin < 0 and late == "fail":
        assert set(run.truth.transmissions["kind"]) == {"poll"}
        assert "3 delayed sends came too late" in run.warnings[0]
    else:
        assert gaps.tolist() == pytest.approx([max(reply, 700e-6)] * 3)


def test_a_send_fails_by_the_time_that_it_would_really_leave_at_or_if_the_clock_is_stepped_past_it():
    results = []

    def script(node):
        yield node.sleep_until(1.003)
        # This radio drops the low four bits, so a send for 1.005 s is one for 0.992 s.
        results.append((yield node.send(at=1.005, late="fail")))
        results.append((yield node.send(at=1.010, late="fail")))
        later = node.send(at=5, late="fail")
        node.step_clock(10)
        results.append((yield later))

    run = simulate(two(), {"T": script}, clock=Clock(tick_rate=1000, send_granularity=16))
    assert [own and float(own.stamp) for own in results] == [None, 1.008, None]
    assert run.margins["late"].to_dict() == {"A": 0, "T": 2}


@pytest.mark.parametrize("name", [name for name in BUILT_IN if name not in ("two-way", "atpl")])
@pytest.mark.parametrize("preamble", [2e-3, 0.3])
def test_built_in_protocols_survive_failed_sends(name, preamble):
    keys = {"layout": {"size": (10, 10), "anchors": 3, "tags": 2}, "options": {"period": 0.1}, "duration": 2}
    run = Scenario(protocol=name, channel={"preamble": preamble, "airtime": 1e-3, "late": "fail"}, **keys).simulate()
    assert not (run.reported_ranges["range_error"].abs() > 1e-3).any()
    assert run.truth.transmission_count + run.margins["late"].sum() > 5


def test_cancelled_sends_sleeps_and_receives():
    seen = []

    def script(node):
        send, sleep, wait = node.send(at=100), node.sleep(200), node.receive(timeout=300)
        sleep.callbacks.append(seen.append)
        leaving = node.send("kept", at=1.5)
        yield node.sleep(1)
        node.steer_clock(1e-9)
        seen.append([node.cancel(own) for own in (send, sleep, wait, leaving, send)])
        seen.append([(yield send), (yield wait), bool((yield leaving))])

    energy = Energy(voltage=1, send=0, listen=1)
    run = simulate(two(), {"T": script}, channel=Channel(preamble=0.6), energy=energy)
    assert seen == [[True, True, True, False, False], [None, None, True]]
    assert run.truth.transmissions["kind"].tolist() == ["kept"]
    # Nothing that was cancelled keeps the run going.
    assert run.energy["listening"]["A"] == pytest.approx(1.5)
    with pytest.raises(ScriptError, match="cancel takes what send"):
        simulate(two(), lambda node: node.cancel(3))


@pytest.mark.parametrize(
    ("latency", "peer"),
    [
        ({"distribution": "exponential"}, stats.expon(0, 1e-3)),
        ({"distribution": "uniform"}, stats.uniform(0, 2e-3)),
        ({"distribution": "gamma", "sigma": 5e-4}, stats.gamma(4, 0, 2.5e-4)),
        ({"distribution": "lognormal", "sigma": 1e-3}, stats.lognorm(np.log(2) ** 0.5, 0, 1e-3 / 2**0.5)),
    ],
)
def test_latency_has_its_distribution_and_changes_no_stamp(latency, peer):
    waits, channel = [], Channel(airtime=0.01)

    def script(node):
        node.on("beacon", lambda message: waits.append(node.now - message.stamp - 0.01 - 2e-4))

    scripts = {"A": lambda node: all_to_all(node, rounds=300), "T": script}
    run = simulate(two(T={"latency": Delay(mean=1e-3, minimum=2e-4, **latency)}), scripts, channel=channel)
    assert stats.kstest(waits, peer.cdf).pvalue > 1e-3
    assert run.log.equals(simulate(two(), scripts, channel=channel).log)


@pytest.mark.parametrize("bits", [40, 32])
def test_instant_is_the_inverse_of_ticks_across_a_wrap(bits):
    def script(node):
        for _ in range(40):
            yield node.sleep(0.9)
            for span in (-0.03, 0, 0.03):
                moment = node.departure(node.now + span)
                assert node.instant(node.ticks(moment)) == moment
        node.instant(2**bits)

    with pytest.raises(ScriptError, match=rf"below 2\*\*{bits}"):
        simulate(two(), script, clock=Clock(preset="dw1000", counter_bits=bits))


def windowed(opens, closes, **channel):
    """A frame's preamble is from 0.9 s to 1 s, and it ends at 1.2 s."""

    def listener(node):
        node.listen(False)
        yield node.sleep_until(opens)
        node.listen()
        yield node.receive(timeout=5) if closes is None else node.sleep_until(closes)
        node.listen(False)

    scripts = {"A": lambda node: node.send(at=1), "T": listener}
    energy = Energy(voltage=1, send=0, listen=1)
    return simulate(
        two(T={"latency": 0.01}), scripts, channel=Channel(preamble=0.1, airtime=0.2, **channel), energy=energy
    )


@pytest.mark.parametrize(
    ("opens", "closes", "channel", "margins"),
    [
        (0.85, 1.23, {}, [0.05, 0.03]),
        (0.92, 1.23, {}, [-0.02, 0.03]),
        (0.92, 1.23, {"acquisition": 0.04}, [0.04, 0.03]),
        (0.85, 1.19, {}, [0.05, -0.01]),
        (1.5, 1.6, {}, [-0.6, 0.4]),
    ],
)
def test_a_windows_margins_say_whether_and_by_how_much_it_missed(opens, closes, channel, margins):
    run = windowed(opens, closes, **channel)
    assert run.margins.loc["T", ["opening", "closing"]].tolist() == pytest.approx(margins)
    assert run.truth.receptions["fate"].tolist() == ["received" if min(margins) > 0 else "receiver-off"]
    assert run.energy["listening"]["T"] == pytest.approx(closes - opens)


def test_a_window_that_its_frame_closes_has_the_margin_of_its_time_out():
    margins = windowed(0.5, None).margins.loc["T", ["opening", "closing", "timeout"]]
    assert margins.tolist() == pytest.approx([0.4, np.nan, 5.5 - 1.21], nan_ok=True)


def test_a_guard_time_of_900_us_at_76_ppm_loses_the_beacons_beyond_11_8_s():
    def sleeper(node):
        yield node.sleep(1e-3)
        for second in np.arange(1, 200) / 10:
            node.listen(False)
            yield node.sleep_until(second - 900e-6)
            node.listen()
            yield node.receive("beacon", timeout=5e-3)

    def sender(node):
        for second in np.arange(1, 200) / 10:
            yield node.send("beacon", at=second)

    run = simulate(two(T={"clock": Clock(skew=1 - 76e-6)}), {"A": sender, "T": sleeper}, channel=Channel(airtime=1e-3))
    by_fate = run.truth.receptions.groupby("fate", observed=True)["sent"]
    assert by_fate.min().to_dict() == {"received": 0.1, "receiver-off": 11.9}
    assert by_fate.max().to_dict() == {"received": 11.8, "receiver-off": 19.9}
    assert run.margins["opening"]["T"] == pytest.approx(900e-6 - 76e-6 * 19.9, rel=1e-3)


def test_carrier_sense_hears_a_preamble_on_its_own_channel_only():
    busy = []

    def script(node):
        for time, channel in ((0.85, 0), (0.95, 0), (1.05, "other"), (1.1, 0), (1.25, 0)):
            yield node.sleep_until(time)
            node.tune(channel)
            busy.append(node.channel_busy())

    run = simulate(two(), {"A": lambda node: node.send(at=1), "T": script}, channel=Channel(preamble=0.1, airtime=0.2))
    assert busy == [False, True, False, True, False]
    assert run.truth.fates["other-channel"] == 1


def test_the_command_shows_the_margins(cli):
    out, _ = cli("simulate", "tag-density", "--set", "duration=0.4", "--out", "run", "--margins")
    # Each anchor answers a slot of 300 µs after the stamp of a poll that lasts 178 µs.
    assert "A1 122 µs 0" in " ".join(out.split())


@pytest.mark.parametrize("to", [None, "T"])
@pytest.mark.parametrize("airtime", [0, 0.5])
def test_a_frame_that_is_slept_through_has_the_delay_that_was_drawn_for_it(to, airtime, monkeypatch):
    def sleeper(node):
        node.listen(False)
        yield node.sleep(60)
        node.listen()

    def sender(node):
        for second in (1, 100, 200):
            yield node.send(to=to, at=second)

    monkeypatch.setattr("sim.recording.blocks._BLOCK_ROWS", 1)
    channel = Channel(airtime=airtime, delay=lambda rng, time, distance: 30.0)
    run = simulate(two(), {"A": sender, "T": sleeper}, channel=channel)
    assert run.truth.receptions[["delay", "fate"]].to_numpy().tolist() == [
        [30, "receiver-off"],
        *[[30, "received"]] * 2,
    ]
    alone = simulate(two(), {"A": sender, "T": sleeper}, 90, channel=channel)
    assert alone.margins["opening"]["T"] == pytest.approx(-29)
