"""Exploring with partitions, power cuts, pauses, clock steps and late processors."""

import pytest

from scenarios import Scenario, explore
from sim import Event, Fault
from sim.engine.faults import read_faults, write_faults
from sim.utilities.errors import InputError
from tests.planted import NETWORK_BUGS, scenario_of, two_roots

NAMES = [protocol.__name__ for protocol in NETWORK_BUGS]


@pytest.mark.parametrize("protocol", NETWORK_BUGS, ids=NAMES)
def test_a_planted_bug_is_found_shrunk_and_replayed(protocol, tmp_path):
    bug, scenario = NETWORK_BUGS[protocol], scenario_of(protocol)
    found = explore(scenario, tmp_path, jobs=1)
    assert [fault.action for fault in found.faults] == bug.actions
    assert bug.words in found.finding
    assert tuple(read_faults(tmp_path / "faults.csv")) == found.faults
    again = scenario.simulate(faults=tmp_path / "faults.csv") if bug.actions != ["late"] else found.run
    assert again.log.equals(found.run.log)
    # The folder is known as an earlier search's, and so is used again.
    assert explore(scenario, tmp_path, jobs=1).faults == found.faults


@pytest.mark.slow
@pytest.mark.parametrize("protocol", NETWORK_BUGS, ids=NAMES)
def test_its_mended_twin_passes(protocol):
    found = explore(scenario_of(protocol, mended=True), runs=1500)
    found.assert_passed()
    assert found.complete >= 1


def test_a_partition_is_shrunk_to_little_more_than_the_time_out_by_any_number_of_workers():
    alone, together = (explore(scenario_of(two_roots), jobs=jobs).faults for jobs in (1, 2))
    assert alone == together
    assert 0.02 <= alone[0].seconds < 0.04


@pytest.mark.slow
@pytest.mark.parametrize("fault", [{"off": 4, "clock": "restarts"}, {"partition": 4}, {"pause": 4}, {"step": 0.5}])
@pytest.mark.parametrize("protocol", ["ptp", "gptp", "ftsp", "pulse-sync"])
def test_the_electing_protocols_recover_from_any_one_fault(protocol, fault):
    scenario = Scenario(
        protocol=protocol,
        options={"elect": True, "period": 0.5},
        layout={"anchors": 1, "tags": 2, "spacing": 10, "radio_range": 15},
        clock={"skew_spread": 2e-5, "offset_spread": 1},
        duration=26,
        tolerance={"time": 1e-5},
        explore=fault | {"recover": 12},
    )
    explore(scenario, faults=1, runs=100).assert_passed()


def test_events_and_faults_share_a_file(tmp_path):
    faults = [
        Fault("drop", "A", "B", "sync", 2),
        Fault("late", "A", "", "reply", 1, 1e-4),
        Event(at=0, action="partition", nodes=["A", "x;y", "=1"], seconds=2),
        Event(at=1.5, action="off", nodes="A", seconds=2, clock="restarts"),
        Event(at=3, action="step", nodes="7", seconds=-1e-3),
    ]
    write_faults(faults, tmp_path / "faults.csv")
    assert read_faults(tmp_path / "faults.csv") == faults


@pytest.mark.parametrize(
    ("row", "words"),
    [("off,A,2,", "true time under at"), ("heal,A,,1", "is no fault"), ("restart,A,1,1", "takes no at")],
)
def test_a_bad_row_is_named(row, words, tmp_path):
    (tmp_path / "faults.csv").write_text(f"action,node,seconds,at\n{row}\n")
    with pytest.raises(InputError, match=f"line 2: .*{words}"):
        read_faults(tmp_path / "faults.csv")


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"explore.partition": 0.19}, "too short"),
        ({"explore.nodes": ["T7"]}, "has no 'T7'"),
        ({"tolerance": {}}, "tolerance.time"),
        ({"explore.clock": "restarts"}, "set off"),
    ],
)
def test_a_search_that_could_not_fail_is_refused(keys, words):
    with pytest.raises(InputError, match=words):
        explore(scenario_of(two_roots).changed(keys))
