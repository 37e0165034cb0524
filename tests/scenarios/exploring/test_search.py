import pytest

from scenarios import Scenario, explore
from sim import Fault, ScriptError
from sim.log import InputError
from tests import planted
from tests.peers import brute_force
from tests.planted import BUGS, scenario_of

NAMES = [protocol.__name__ for protocol in BUGS]
THREE = [pytest.param(own, id=own.__name__, marks=[pytest.mark.slow] * (len(BUGS[own].actions) > 2)) for own in BUGS]


@pytest.mark.parametrize("protocol", THREE)
def test_a_planted_bug_is_found_and_shrunk_to_the_fewest_faults(protocol):
    found = explore(scenario_of(protocol), faults=3, runs=3000, jobs=1)
    assert not found.passed
    assert sorted(fault.action for fault in found.faults) == BUGS[protocol].actions
    assert BUGS[protocol].words in found.finding
    assert "No fewer faults make it fail" in found.coverage
    with pytest.raises(AssertionError, match=r"Replay it with: scenario\.simulate\(trial=0, faults=\[\("):
        found.assert_passed()
    try:
        again = eval(found.replay, {"scenario": scenario_of(protocol)})
    except ScriptError as error:
        again = error.run
    assert again.log.equals(found.run.log)


@pytest.mark.slow
@pytest.mark.parametrize("protocol", BUGS, ids=NAMES)
def test_its_mended_twin_passes(protocol):
    explore(scenario_of(protocol, mended=True), faults=max(2, len(BUGS[protocol].actions))).assert_passed()


def relay(node, seen):
    """The protocol of `brute_force`, with a millisecond for its unit."""
    own = seen[node.name] = []
    for kind in brute_force.ROUTES:
        node.on(kind, lambda message: own.append((message.kind, message.payload)))

    def work(message):
        yield node.sleep(brute_force.WORK / 1000)
        own.append(("worked", message.payload))
        node.send("answer", to="client", payload=message.payload)

    node.on("ask", lambda message: node.send("pass", to="helper", payload=message.payload))
    node.on("pass", work)
    if node.name == "client":
        node.send("ask", to="server", payload=1)
        yield node.sleep(brute_force.TIMEOUT / 1000)
        if not own:
            node.send("ask", to="server", payload=2)
        own.append(("timeout", 0))
    elif node.name == "server":
        yield node.sleep(brute_force.RESET / 1000)
        own.append(("reset", 0))


@pytest.mark.parametrize(
    ("most", "drop", "duplicate", "delay"),
    [(2, True, True, None), (1, False, False, "hold"), (2, True, False, "hold"), (2, True, True, "lag")],
)
def test_the_outcomes_are_those_of_brute_force(most, drop, duplicate, delay):
    seen, found = {}, set()
    allowed = {"drop": drop, "duplicate": duplicate} | ({delay: brute_force.LONGEST / 1000} if delay else {})
    scenario = Scenario(
        protocol=lambda node: relay(node, seen),
        nodes={name: {"position": (0, 0)} for name in ("client", "server", "helper")},
        channel={"delay": brute_force.FLIGHT / 1000},
        duration=5,
        explore=allowed,
    )

    def note(run):
        found.add(tuple(tuple(seen[name]) for name in sorted(seen)))

    assert explore(scenario, faults=most, check=note, jobs=1).complete == most
    assert found == brute_force.outcomes(most, drop, duplicate, bool(delay))


def test_it_says_exactly_what_it_covered():
    scenario = scenario_of(planted.wrong_follow_up, mended=True).changed({"explore.duplicate": False})
    whole, part = (explore(scenario, faults=faults, runs=runs, jobs=1) for faults, runs in ((2, 137), (3, 60)))
    # There are 16 receptions, none of which depends on another.
    assert (whole.passed, whole.complete, whole.runs) == (True, 2, 1 + 16 + 120)
    assert "Sets of 1: all 16.\nSets of 2: all 120." in whole.coverage
    assert (part.complete, part.runs) == (1, 60)
    assert "Sets of 2: a sample of" in part.coverage
    assert "Sets of 3: a sample of" in part.coverage
    assert explore(scenario, runs=136, jobs=1).complete == 1


def test_workers_change_nothing():
    one, two = (explore(scenario_of(planted.wrong_follow_up), jobs=jobs) for jobs in (1, 2))
    assert one == two
    assert one.found_after > 32


def test_a_sampled_failure_is_shrunk_and_claims_no_more_than_is_known():
    found = explore(scenario_of(planted.short_table), faults=6, runs=150, jobs=1)
    assert len(found.faults) == 3
    assert "None of these faults can be left out" in found.coverage


def test_the_delay_is_the_shortest_that_fails_on_the_first_message():
    (fault,) = explore(scenario_of(planted.late_reply), jobs=1).faults
    assert fault[:5] == ("lag", "A1", "T1", "poll", 1)
    assert fault.seconds <= 0.005


def test_the_worst_faults_for_an_error_are_those_by_hand():
    scenario = scenario_of(planted.wrong_follow_up, mended=True).changed(explore={"drop": True}, duration=0.071)
    found = explore(scenario, faults=2, maximise="time", jobs=1)
    flight = -found.run.reports["time_error"].iloc[0] + 2e-5 * 1e-3
    # With two rounds lost, the clock runs free from one Sync until the Follow_Up of the third after it.
    assert found.error == pytest.approx(2e-5 * 0.031 - flight, rel=0.02)
    assert found.passed
    assert "the largest error found" in found.finding
    assert not explore(scenario.changed({"tolerance.time": 5e-7}), maximise="time", jobs=1).passed


def test_a_script_that_is_only_slow_has_not_stalled():
    scenario = scenario_of(planted.no_timeout, mended=True).changed(duration=0.005, explore={"drop": True})
    assert explore(scenario, faults=1, jobs=1).passed


def test_a_failure_with_no_fault_is_told_as_that():
    found = explore(scenario_of(planted.no_timeout), check=lambda run: "too quiet")
    assert (found.faults, found.finding) == ((), "With no fault at all, the check <lambda> says: too quiet.")


def test_a_check_sees_faults_on_what_is_only_logged():
    scenario = Scenario(protocol="all-to-all", duration=2, layout={"size": (9, 9), "tags": 2}, explore={"drop": True})
    found = explore(scenario, check=lambda run: run.truth.fates["loss"] == 0)
    assert [fault._replace(node="", sender="") for fault in found.faults] == [Fault("drop", "", "", "beacon", 1)]


@pytest.mark.parametrize(
    ("changes", "keys", "message"),
    [
        ({"explore": {}}, {}, "no fault is allowed"),
        ({"explore.kinds": ["answr"]}, {}, "did you mean 'answer'"),
        ({"explore.restart": ["T9"]}, {}, "has no 'T9'"),
        ({"tolerance.range": 1}, {}, "reports no range"),
        ({}, {"maximise": "skew"}, "cannot maximise"),
        ({}, {"check": lambda run: 0.5}, "must return None, true or false"),
    ],
)
def test_a_search_that_could_say_nothing_is_refused(changes, keys, message):
    with pytest.raises(InputError, match=message):
        explore(scenario_of(planted.no_timeout).changed(changes), **keys)


@pytest.mark.parametrize("restart", [False, True])
def test_faults_that_no_script_could_notice_draw_a_warning(restart):
    nodes = {"A": {"role": "anchor", "position": (0, 0)}, "T": {"position": (3, 4)}}
    allowed = {"drop": True, "restart": restart}
    scenario = Scenario(protocol="all-to-all", nodes=nodes, options={"rounds": 1}, duration=1, explore=allowed)
    with pytest.warns(UserWarning, match="no script reads a message"):
        explore(scenario, faults=1, jobs=1)


def test_a_script_with_state_from_run_to_run_is_refused():
    waits = iter(range(1, 100))

    def script(node):
        yield node.sleep(next(waits) / 1000)

    with pytest.raises(InputError, match="two runs without faults differ"):
        explore(scenario_of(planted.no_timeout).changed(protocol=script, options={}))
