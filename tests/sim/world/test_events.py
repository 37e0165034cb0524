"""Power cuts, partitions, clock steps, pauses and churn."""

import pickle

import numpy as np
import pytest

from sim import Channel, Churn, Clock, Energy, Event, Schedule, network, simulate
from sim.protocols import all_to_all, pulse_sync
from sim.utilities.errors import InputError, TicklocWarning
from tests.helpers import line

THREE = {"A": (0, 0), "B": (3, 0), "C": (0, 4)}


def chatter(node):
    node.print(f"boot {node.restarts} at {float(node.now):g}")
    node.on("x", lambda message: node.print(f"{message.sender} {float(message.stamp):.3f}"))
    yield node.sleep(0.5)
    while True:
        node.send("x")
        yield node.sleep(1)


def run_with(*events, duration=10, protocol=chatter, **more):
    return simulate(network(THREE), protocol, duration, events=events, **more)


def sends(run, node):
    return run.truth.transmissions.query("sender == @node")["time"].round(6).tolist()


def lines(run, node, start):
    return [own for own in run.console.query("node == @node")["line"] if own.startswith(start)]


def test_a_node_is_off_and_on_any_number_of_times_and_its_scripts_start_afresh():
    run = run_with(
        {"at": 2, "action": "off", "nodes": ["B"]},
        {"at": 4.2, "action": "on", "nodes": ["B"]},
        Event(at=6, action="off", nodes="B", seconds=2.1, clock="restarts"),
    )
    assert sends(run, "B") == [0.5, 1.5, 4.7, 5.7, 8.6, 9.6]
    assert lines(run, "B", "boot") == ["boot 0 at 0", "boot 1 at 4.2", "boot 2 at 0"]
    assert lines(run, "B", "A") == ["A 0.500", "A 1.500", "A 4.500", "A 5.500", "A 0.400", "A 1.400"]
    assert run.truth.fates["receiver-off"] == 8
    assert run.events[["at", "action"]].to_numpy().tolist() == [[2, "off"], [4.2, "on"], [6, "off"], [8.1, "on"]]


def test_a_node_that_is_off_uses_no_energy_and_its_frame_is_broken_off():
    more = {"channel": Channel(airtime=0.1), "energy": Energy(voltage=1, send=1, listen=1)}
    run = run_with(Event(at=1.55, action="off", nodes="B", seconds=3), **more)
    assert run.energy["energy"].tolist() == pytest.approx([10, 7, 10])
    assert run.truth.receptions.query("sender == 'B' and 1 < sent < 2")["fate"].tolist() == ["loss", "loss"]


def test_partitions_overlap_and_heal_together_and_frames_across_them_do_not_collide():
    events = [Event(at=2, action="partition", nodes="A"), Event(at=4, action="partition", nodes="B")]
    run = run_with(*events, Event(at=6, action="heal"), channel=Channel(airtime=1e-3, collisions=True))
    fates = run.truth.receptions.query("receiver == 'C'").pivot(index="sent", columns="sender", values="fate")
    assert fates["A"].tolist() == ["collision"] * 2 + ["partitioned"] * 4 + ["collision"] * 4
    assert fates["B"].tolist() == ["collision"] * 2 + ["received"] * 2 + ["partitioned"] * 2 + ["collision"] * 4


@pytest.mark.parametrize(("step", "times"), [(0.3, [0.5, 1.5, 2.2, 3.2]), (-1.3, [0.5, 1.5, 3.8])])
def test_a_step_moves_the_stamps_and_the_timers(step, times):
    run = run_with(Event(at=2, action="step", nodes="B", seconds=step), duration=4)
    assert sends(run, "B") == times
    assert lines(run, "B", "A")[-1] == f"A {3.5 + step:.3f}"
    assert float(run.log.query("node == 'B' and event == 'rx'")["time"].max()) >= 3.5 + step - 1e-9


def test_a_paused_node_stamps_on_time_and_gets_everything_afterwards_in_order():
    def script(node):
        node.send("timed", at=3.25)
        node.call_at(3.0, lambda: node.print(f"timer {float(node.now):g}"))
        yield from chatter(node)

    run = run_with(Event(at=2, action="pause", nodes="B", seconds=2.2), protocol=script, duration=5)
    told = run.console.query("node == 'B' and true_time > 2")
    assert told["line"].tolist()[:5] == ["A 2.500", "C 2.500", "timer 4.2", "A 3.500", "C 3.500"]
    assert told["true_time"].tolist()[:5] == [4.2] * 5
    assert sends(run, "B") == [0.5, 1.5, 3.25, 4.2]


def test_a_power_cut_loses_what_waited_in_a_pause():
    events = Event(at=2, action="pause", nodes="B", seconds=3), Event(at=3, action="off", nodes="B", seconds=0.2)
    assert lines(run_with(*events, duration=6), "B", "A") == [f"A {time}.500" for time in (0, 1, 3, 4, 5)]


def test_a_schedule_skips_the_slots_that_it_was_off_for():
    schedule = Schedule([(time, "B") for time in range(1, 7)])
    run = run_with(Event(at=1.5, action="off", nodes="B", seconds=2), protocol=schedule, duration=None)
    assert sends(run, "B") == [1, 4, 5, 6]


@pytest.mark.parametrize("seed", range(20))
def test_fates_follow_from_the_events_alone(seed):
    rng, names = np.random.default_rng(seed), list("01234")
    events = [
        Event(at=rng.uniform(0, 9), action=action, nodes=rng.choice(names, 2).tolist(), seconds=rng.uniform(0, 3))
        for action in rng.choice(["off", "partition"], 5).tolist()
    ]
    graph = network({name: (int(name), 0) for name in names})
    more = {"channel": Channel(loss=0.2), "options": {"period": 0.5}, "seed": seed}
    run = simulate(graph, all_to_all, 10, faults=events, **more)
    for sender, receiver, time, fate in run.truth.receptions[["sender", "receiver", "sent", "fate"]].to_numpy():
        now = [own for own in events if own.at <= time < own.at + own.seconds]
        off = {name for own in now if own.action == "off" for name in own.nodes}
        is_cut = any((sender in own.nodes) != (receiver in own.nodes) for own in now if own.action == "partition")
        assert sender not in off
        assert fate in (["partitioned"] if is_cut else ["receiver-off"] if receiver in off else ["received", "loss"])


def test_events_change_nothing_before_them():
    more = {"clock": Clock(skew_spread=1e-5, rx_sigma=1e-9), "channel": Channel(loss=0.3)}
    kinds = ("off", "partition", "step", "pause")
    plain = run_with(**more).log
    changed = run_with(*(Event(at=6, action=own, nodes="B", seconds=1) for own in kinds), **more).log
    assert changed.query("message < 18").equals(plain.query("message < 18"))


def test_churn_has_its_rate_and_downtime():
    graph = network({name: (name, 0) for name in range(20)})
    events = simulate(graph, {}, 5000, churn=Churn(rate=0.05, downtime=5)).events
    spans = events.groupby("nodes")["at"].diff()
    assert spans[events["action"] == "on"].mean() == pytest.approx(5, rel=0.05)
    assert spans[events["action"] == "off"].mean() == pytest.approx(20, rel=0.05)


def test_churn_keeps_to_its_nodes_and_times_and_a_run_with_events_can_be_pickled():
    churn = {"rate": 1, "downtime": 0.5, "nodes": ["2"], "start": 3, "end": 8}
    run = pickle.loads(pickle.dumps(simulate(line(3), pulse_sync, 20, options={"period": 1}, churn=churn)))
    cuts = run.events.query("action == 'off'")
    assert set(cuts["nodes"]) == {("2",)}
    assert cuts["at"].between(3, 8).all()
    assert run.agreement["nodes"].iloc[-1] == 3


@pytest.mark.parametrize(
    ("event", "words"),
    [
        ({"action": "of", "nodes": "A"}, "events.0: action: unknown action 'of'; did you mean 'off'"),
        ({"action": "off"}, "needs its nodes"),
        ({"action": "off", "nodes": "a"}, "no node 'a'"),
        ({"action": "off", "nodes": "A", "seconds": -1}, "must be positive"),
        ({"action": "step", "nodes": "A"}, "needs its seconds"),
        ({"action": "on", "nodes": "A", "seconds": 1}, "takes no seconds"),
        ({"action": "pause", "nodes": "A", "seconds": 1, "clock": "restarts"}, "only off and on"),
        ({"action": "partition", "nodes": list(THREE)}, "only one side"),
    ],
)
def test_a_bad_event_is_named(event, words):
    with pytest.raises(InputError, match=words):
        run_with({"at": 1, **event})


@pytest.mark.parametrize(
    ("event", "words"),
    [
        ({"at": 1, "action": "on", "nodes": "A"}, "A was already on at 1 s; a node that starts late has joins"),
        ({"at": 1, "action": "heal"}, "no partition to heal"),
        ({"at": 11, "action": "off", "nodes": "A"}, "the run ends at 10 s"),
    ],
)
def test_an_event_that_does_nothing_draws_a_warning(event, words):
    with pytest.warns(TicklocWarning, match=words):
        run_with(event)


def test_churn_needs_an_end_and_a_shared_clock_cannot_step():
    with pytest.raises(InputError, match="for ever"):
        run_with(duration=None, churn={"rate": 1, "downtime": 1})
    with pytest.raises(InputError, match="shared"):
        run_with(Event(at=1, action="step", nodes="A", seconds=1), clocks={"shared": "anchors"})
