"""Electing protocols end with one root in each connected part, in the time that their sources allow."""

import networkx as nx
import numpy as np
import pytest

from sim import Clock, Event, simulate
from sim.protocols import ftsp, gptp, gtsp, ptp, pulse_sync
from sim.utilities.errors import InputError
from tests.helpers import line

CLOCK = Clock(skew_spread=5e-5, offset_spread=100, rx_sigma=1e-8)
# Every Announce interval and every flood's period is 1 s.
OPTIONS = {
    ptp: {"period": 0.5},
    gptp: {"period": 0.5},
    ftsp: {"period": 1.0},
    pulse_sync: {"period": 1.0},
}
SHAPES = {
    "ring": lambda seed: nx.cycle_graph(8),
    "grid": lambda seed: nx.convert_node_labels_to_integers(nx.grid_2d_graph(3, 3)),
    "random": lambda seed: nx.gnm_random_graph(9, 13, seed),
}
STEP = 0.3


def placed(graph):
    nx.set_node_attributes(graph, {node: (node % 3, node // 3) for node in graph}, "position")
    return graph


def random_events(rng, graph):
    """Within 20 s, once the first election is over. Some power cuts and partitions never end."""
    events = []
    for at in np.sort(rng.uniform(40, 60, 6)):
        action = rng.choice(["off", "off", "partition", "step", "pause"])
        nodes = rng.choice(len(graph), rng.integers(1, 5) if action == "partition" else 1, replace=False).tolist()
        nodes = [0] if action == "off" and rng.random() < 0.4 else nodes
        seconds = rng.uniform(-STEP, STEP) if action == "step" else rng.uniform(0.1, 9)
        more = {"clock": rng.choice(["runs", "restarts"])} if action == "off" else {}
        is_lasting = action in ("off", "partition") and rng.random() < 0.4
        events.append(Event(at=at, action=action, nodes=nodes, seconds=None if is_lasting else seconds, **more))
    return events


def parts_at_the_end(graph, events):
    """Worked out from the events alone."""
    left = nx.relabel_nodes(graph, str)
    for event in (own for own in events if own.seconds is None):
        if event.action == "off":
            left.remove_nodes_from(event.nodes)
        else:
            left.remove_edges_from([(a, b) for a, b in left.edges if (a in event.nodes) != (b in event.nodes)])
    return [left.subgraph(part) for part in nx.connected_components(left)]


def allowed(protocol, hops):
    """In periods or Announce intervals, for a network in which no shortest way is longer than so many hops."""
    if protocol in (ptp, gptp):
        # IEEE 1588 and 802.1AS: three intervals for a receipt time-out, and an interval for news to cross each hop.
        return 3 + hops
    # Maróti et al., section 4: the old root's last message spreads, the time-out runs, and then the new root's time
    # spreads, which takes each hop as many periods as a node needs entries.
    return hops + 5 + 1 + (3 if protocol is ftsp else 1) * hops


def check_election(protocol, shape, seed):
    graph, rng = placed(SHAPES[shape](seed)), np.random.default_rng(seed)
    events = random_events(rng, graph)
    parts, last = parts_at_the_end(graph, events), max(own.at + abs(own.seconds or 0) for own in events)
    due = last + allowed(protocol, max(map(nx.diameter, parts)) or 1)
    options = OPTIONS[protocol] | {"elect": True}
    run = simulate(graph, protocol, due + 40, clock=CLOCK, options=options, events=events, seed=seed, reporting=True)
    named = run.reports.dropna(subset="root")
    for time in (due, due + 40):
        roots = named[named["true_time"] <= time].groupby("node", observed=True)["root"].last()
        for part in parts:
            assert set(roots[list(part)]) == {min(part, key=int)}, time
    after = run.agreement.loc[due:]
    assert after["elected"].all()
    assert (after["roots"] == len(parts)).all()
    assert (after["parts"] == len(parts)).all()
    assert after["part_spread"].iloc[-1] < 1e-5
    assert not after["missing"].iloc[-1]


@pytest.mark.filterwarnings("ignore:.*was already")
@pytest.mark.parametrize("seed", [0, *(pytest.param(own, marks=pytest.mark.slow) for own in range(1, 20))])
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("protocol", OPTIONS)
def test_each_part_ends_with_its_best_node_as_the_one_root(protocol, shape, seed):
    check_election(protocol, shape, seed)


@pytest.mark.parametrize("protocol", [ptp, gptp])
def test_priorities_choose_the_grandmaster_and_255_is_never_one(protocol):
    options = OPTIONS[protocol] | {"elect": True, "priorities": {"3": 10, "0": 255, "1": 255}}
    events = [{"at": 20, "action": "off", "nodes": ["3"]}, {"at": 40, "action": "off", "nodes": ["2"]}]
    run = simulate(line(4), protocol, 60, options=options, events=events)
    roots = run.reports.query("node == '0'").dropna(subset="root")
    assert roots["root"].tolist()[-2:] == ["3", "2"]
    assert run.agreement["roots"].iloc[-1] == 0
    # The last Announce came less than an interval before the cut, and counts for three.
    assert 22 <= roots["true_time"].iloc[-1] <= 23.1


@pytest.mark.parametrize("protocol", OPTIONS)
def test_a_new_root_holds_the_time_and_rate_over(protocol):
    options, events = OPTIONS[protocol] | {"elect": True}, [{"at": 60, "action": "off", "nodes": ["0"]}]
    run = simulate(line(3), protocol, 100, clock=CLOCK.changed(rx_sigma=0), options=options, events=events)
    first, last = (run.reports.query(f"node == '2' and true_time < {end}").iloc[-1] for end in (60, 100))
    before = run.reports.query("node == '2' and true_time < 50").iloc[-1]
    rate = float(first["time"] - before["time"]) / (first["true_time"] - before["true_time"])
    # Running free, it would be a millisecond off by now.
    assert float(last["time"] - first["time"]) == pytest.approx(
        rate * (last["true_time"] - first["true_time"]), abs=1e-6
    )
    assert 2 <= run.recovery(1e-6)["recovery"].item() <= 9


@pytest.mark.parametrize("protocol", [*OPTIONS, gtsp])
def test_an_electing_run_of_some_rounds_ends(protocol):
    options = {"period": 1, "rounds": 30} | ({} if protocol is gtsp else {"elect": True})
    assert simulate(line(3), protocol, options=options).agreement["nodes"].iloc[-1] == 3


@pytest.mark.parametrize(
    ("protocol", "options", "words"),
    [
        (ptp, {"priorities": {"1": 1}}, "set elect"),
        (gptp, {"elect": True, "priorities": {"l": 1}}, "no node 'l'"),
        (gptp, {"elect": True, "priorities": {"1": 256}}, "from 0 to 255"),
        (ptp, {"elect": True, "announce_timeout": 1}, "2 or more"),
        (ftsp, {"elect": True, "root_timeout": 0}, "2 or more"),
        (ptp, {"max_rate": 500}, "such as 500e-6"),
        (gtsp, {"table": 2}, "3 or more"),
    ],
)
def test_bad_options_are_named(protocol, options, words):
    with pytest.raises(InputError, match=words):
        simulate(line(2), protocol, 5, options=options)


@pytest.mark.parametrize("seed", range(3))
def test_gtsp_agrees_again_after_random_events(seed):
    graph = placed(SHAPES["grid"](seed))
    events = random_events(np.random.default_rng(seed), graph)
    run = simulate(graph, gtsp, 200, clock=CLOCK, options={"period": 1}, events=events, seed=seed)
    assert run.agreement["part_spread"].iloc[-1] < 1e-6
    assert not run.agreement["missing"].iloc[-1]


def test_gtsp_runs_at_a_rate_between_those_of_its_clocks_and_follows_the_one_ahead():
    graph = line(2)
    graph.nodes[1]["clock"] = Clock(skew=1 + 4e-5, offset=7)
    reports = simulate(graph, gtsp, 100, options={"period": 1}).reports.query("node == '0'")
    (early, first), (late, last) = reports[["true_time", "time"]].iloc[[-30, -1]].astype(float).to_numpy()
    assert 0 <= (last - first) / (late - early) - 1 <= 4.1e-5
    assert last - late == pytest.approx(7, abs=5e-3)
