"""Scoring with no root, against closed forms; and samples that are taken only when they are read."""

import numpy as np
import pytest

from sim import Clock, Event, Line, Motion, network, simulate
from sim.utilities.errors import InputError
from tests.helpers import line

SKEWS = [0, 1e-6, 3e-6, 7e-6]


def skewed(**clock):
    graph = line(4)
    for node, skew in enumerate(SKEWS):
        graph.nodes[node]["clock"] = Clock(skew=1 + skew, **clock)
    return graph


def own_clock(node):
    if node.name != node.roster.reference:
        node.report(time=node.now)


@pytest.mark.parametrize("origin", [0, 1.7e9])
def test_differences_are_among_the_nodes_that_are_on_and_within_each_part(origin):
    events = [Event(at=10, action="partition", nodes=[2, 3], seconds=10), Event(at=30, action="off", nodes=3)]
    table = simulate(skewed(origin=origin), own_clock, 40, events=events, sample_interval=5).agreement
    found = table.loc[[5, 15, 25, 35]]
    ppm = found[["spread", "neighbours", "part_spread"]].div(found.index * 1e-6, axis=0)
    assert ppm.to_numpy() == pytest.approx(np.array([[7, 4, 7], [7, 4, 4], [7, 4, 7], [3, 2, 3]]), abs=1e-8)
    assert found[["nodes", "missing", "parts"]].to_numpy().tolist() == [[4, 0, 1], [4, 0, 2], [4, 0, 1], [3, 0, 1]]


def test_a_node_that_walks_out_of_range_is_a_part_of_its_own():
    graph = network({"A": (0, 0)}, {"T": (0, 0)})
    graph.nodes["T"]["motion"] = Motion(velocity=(1, 0))
    table = simulate(graph, own_clock, 10, channel={"radio_range": 5.5}, sample_interval=1).agreement
    assert table["parts"].tolist() == [1] * 6 + [2] * 4
    assert table["neighbours"].isna().tolist() == [False] * 6 + [True] * 4


@pytest.mark.parametrize(
    "form", [lambda now: now + 0.05, lambda now: Line(now, now + 0.05), lambda now: lambda t: t + 0.05]
)
def test_time_errors_count_from_the_time_that_the_reference_reports_while_it_is_on(form):
    def agree(node):
        node.report(time=form(node.now), root=None)
        yield node.sleep(1)
        node.report(time=form(node.now), root=None)

    run = simulate(line(3), agree, 4, events=[Event(at=2, action="off", nodes=0)], sample_interval=1)
    assert run.time_errors["1"].tolist() == pytest.approx([0, 0, np.nan, np.nan], nan_ok=True)
    assert run.reports["time_error"].tolist() == [0] * 6
    assert run.agreement["spread"].tolist() == [0] * 4


def follower(node):
    while node.name == node.roster.reference:
        yield node.send("beacon", embed=lambda stamp: stamp)
        yield node.sleep(5)
    node.on("beacon", lambda beacon: node.report(time=Line(beacon.stamp, beacon.payload)))


def test_recovery_lasts_until_the_next_beacon_or_is_not_seen():
    events = [
        Event(at=6, action="step", nodes=1, seconds=1e-3),
        Event(at=11, action="off", nodes=1, seconds=2),
        Event(at=16, action="pause", nodes=1, seconds=1),
        Event(at=18, action="step", nodes=0, seconds=1e-3),
    ]
    run = simulate(line(2), follower, 19, events=events, sample_interval=0.01)
    assert run.recovery(1e-6)["recovery"].tolist() == pytest.approx([4.01, 0, 2.01, 0, np.nan], nan_ok=True)
    with pytest.raises(InputError, match="no node keeps time"):
        simulate(line(2), {}, 19, events=events).recovery(1e-6)


def test_a_part_has_elected_only_when_all_name_one_of_their_own():
    def script(node):
        for root in {"0": "0000", "1": "1000", "2": "1102"}[node.name]:
            node.report(time=node.now, root=root)
            yield node.sleep(1)

    run = simulate(line(3), script, 5, events=[Event(at=4, action="off", nodes=[0, 2])], sample_interval=1)
    assert run.agreement["elected"].tolist() == [False, False, True, False, False]
    assert run.agreement["roots"].tolist() == [2, 1, 1, 2, 0]


def test_root_may_still_be_a_number_of_the_users():
    assert simulate(line(2), lambda node: node.report(root=2), 1).reports["root"].tolist() == [2, 2]


def test_a_line_is_scored_as_the_function_that_it_is_and_unread_functions_are_not_sampled():
    calls = []

    def script(node, wrapped):
        for number in range(3):
            own = Line(node.now, node.now + 1e-3 * int(node.name), 1 + 1e-5 * number * int(node.name))
            node.report(time=(lambda now, own=own: calls.append(now) or own(now)) if wrapped else own)
            yield node.sleep(1)

    lines, functions = (simulate(skewed(), script, 3, options={"wrapped": own}, reporting=False) for own in (0, 1))
    assert len(calls) < 30
    assert functions.time_errors.to_numpy() == pytest.approx(lines.time_errors.to_numpy(), abs=2e-15)
    assert len(calls) > 4000


def test_a_consensus_that_does_not_say_so_is_scored_against_the_references_clock_with_a_warning():
    run = simulate(line(3), lambda node: node.report(time=node.now + 0.05), 1)
    with pytest.warns(UserWarning, match="add root=None"):
        assert run.time_errors.iloc[-1].tolist() == [0.05, 0.05]
    assert not run.agreement["spread"].any()
