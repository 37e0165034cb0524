"""Runs that share work give just what each gives alone."""

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from scenarios import load_scenario, run_study
from scenarios.definition.variant import Variant
from sim import Channel, Clock, Schedule, network, simulate
from sim.protocols import all_to_all, atpl, two_way
from sim.together import simulate_together
from sim.world.venue import Venue
from sim.world.world import World
from tests.helpers import ANCHORS

CLOCKS = [
    Clock(skew_spread=1e-4, offset_spread=0.5, rx_sigma=1e-6, tx_sigma=1e-7),
    Clock(origin=1.8e9, skew_spread=1e-4, offset_spread=0.5, rx_sigma=1e-9),
    Clock(preset="tcxo", offset_spread=0.5, rx_sigma=1e-9),
]
CHANNELS = [Channel(speed=300), Channel(speed=3, airtime=0.05, nlos_bias=(0, 1), antenna_delay_spread=1e-3)]
# The clocks' offsets put these in another order in each run.
CROWDED = Schedule([(1.0, "A", "T", "poll"), (1.1, "T", None, "cry"), (1.2, "B", "A"), (1.4, "A", "T", "poll")])
SCHEDULES = [two_way(list(ANCHORS), ["T"]), atpl(list(ANCHORS), ["T"]), CROWDED]


def graph_of(seed, **more):
    return network(ANCHORS, {"T": (seed % 7, 4)}, {"L": (1, seed % 3)}, **more)


def together(schedule, graphs, clock, channel, seeds):
    worlds = [World(graph, clock, channel, seed, None, True, None) for graph, seed in zip(graphs, seeds, strict=True)]
    return simulate_together(schedule, worlds, {})


def assert_same(run, other):
    for table in ("log", "true_stamps", "reports", "waiting"):
        pd.testing.assert_frame_equal(getattr(run, table), getattr(other, table), check_exact=True)
    pd.testing.assert_frame_equal(run.truth.transmissions, other.truth.transmissions, check_exact=True)
    assert (run.site, run.truth.to_json(), run.warnings) == (other.site, other.truth.to_json(), other.warnings)
    assert (run.explain(), run._end) == (other.explain(), other._end)


@settings(max_examples=15)
@given(st.sampled_from(SCHEDULES), st.sampled_from(CLOCKS), st.sampled_from(CHANNELS), st.integers(0, 99))
def test_runs_computed_together_are_those_of_the_engine(schedule, clock, channel, first):
    seeds = range(first, first + 3)
    runs = together(schedule, map(graph_of, seeds), clock, channel, seeds)
    for seed, run in zip(seeds, runs, strict=True):
        assert_same(run, simulate(graph_of(seed), schedule, clock=clock, channel=channel, seed=seed))


@pytest.mark.parametrize(
    ("schedule", "clock", "channel", "reach"),
    [
        (Schedule([(1, "A"), (1, "B")]), Clock(), Channel(), None),
        (Schedule([(1, "A"), (1.01, "A")]), Clock(), Channel(airtime=0.1), None),
        (Schedule([(1, "A", "C")]), Clock(), Channel(), 11),
        (Schedule([(1, "A"), (2, "B", None, "", True)]), Clock(), Channel(), None),
        (Schedule([(1, "A")], jitter=0.1), Clock(), Channel(), None),
        (CROWDED, Clock(preset="dw1000"), Channel(), None),
        (CROWDED, Clock(), Channel(loss=0.1), None),
        (CROWDED, Clock(), Channel(airtime=0.2, collisions=True), None),
    ],
    ids=["tie", "late", "unheard", "reply", "jitter", "ticks", "loss", "collisions"],
)
def test_whatever_needs_events_is_left_to_the_engine(schedule, clock, channel, reach):
    assert together(schedule, [graph_of(0, radio_range=reach)] * 2, clock, channel, [0, 1]) == [None, None]


def test_a_study_is_the_same_if_nothing_is_shared(monkeypatch):
    changes = {"trials": 48, "sigma": [1e-4, 1e-3], "clock.offset_spread": 1.3, "layout.radio_range": 105}
    scenario = load_scenario("paper", changes)
    counts, real = [], Variant.together
    monkeypatch.setattr(Variant, "together", lambda *given: counts.extend(runs := real(*given)) or runs)
    shared = run_study(scenario, jobs=1).trials
    assert 0.1 < sum(map(bool, counts)) / len(counts) < 0.9
    monkeypatch.setattr(Variant, "together", lambda *_: [])
    monkeypatch.setattr(Variant, "has_stages_of", lambda *_: False)
    pd.testing.assert_frame_equal(shared, run_study(scenario, jobs=1).trials, check_exact=True)


def test_a_run_leaves_nothing_in_the_world_that_the_next_one_starts_from():
    def meddling(node):
        yield from all_to_all(node, 0.1, 3)
        node.step_clock(1e-3)
        node.steer_clock(1e-5)
        node.listen(node.name != "B")
        node.overhear()
        yield node.send("late", to="A" if node.name != "A" else "C")

    graph, keys = graph_of(0), {"clock": CLOCKS[2], "seed": 4}
    graph.edges["A", "T"]["loss"] = 0.5
    venue = Venue(graph)
    runs = [simulate(own, meddling, **keys) for own in (venue, venue, graph)]
    other = simulate(venue, meddling, **keys | {"seed": 5})
    for run in runs[:2]:
        assert_same(run, runs[2])
    assert_same(other, simulate(graph, meddling, **keys | {"seed": 5}))
