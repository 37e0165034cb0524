import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sim import Channel, Clock, Instant, Motion, ScriptError, network, simulate
from sim.log import InputError
from sim.protocols import double_sided, pulse_sync
from tests.helpers import pair

FAST = {"clock": Clock(skew=1 + 1e-5)}


def test_a_report_is_set_beside_the_truth_at_its_own_moment():
    def script(node):
        yield node.sleep(2)
        node.report(position=(2, 7), ranges={"b": 8.5, "c": 1}, retries=3)
        yield node.sleep(1)
        node.report(time=node.now + 1e-6)

    graph = network({"c": (2, 5), "b": (10, 4)}, {"a": (0, 0)})
    graph.nodes["a"]["motion"] = Motion(velocity=(1, 2))
    run = simulate(graph, {"a": script})
    first, second = run.reports.to_dict("records")
    assert [first[name] for name in ("true_time", "true_x", "true_y", "position_error", "retries")] == [2, 2, 4, 3, 3]
    assert (first["peer"], first["range_error"]) == ("b", 0.5)
    assert run.reported_ranges["true_range"].tolist() == [8, 1]
    assert (str(second["time"]), second["time_error"]) == ("3.000001000000000", 1e-6)
    assert np.isnan([first["time_error"], second["position_error"], second["retries"]]).all()


def test_a_run_without_reports_has_empty_tables():
    run = simulate(pair(), lambda node: None)
    assert run.reports.empty
    assert run.reported_ranges.empty
    assert run.time_errors.empty


@pytest.mark.parametrize("clock", [Clock(origin=1.7e9), Clock(origin=1.7e9, tick_rate=32768)])
@pytest.mark.parametrize("as_function", [False, True])
def test_a_planted_error_is_exact_at_unix_time(clock, as_function):
    def script(node):
        yield node.sleep(0.123456)
        node.report(time=(lambda reading: reading + 1e-12) if as_function else node.now + 1e-12)

    run = simulate(pair(), {"a": script}, 5, clock=clock)
    assert set(run.time_errors.loc[0.124:, "a"]) == {1e-12} == set(run.reports["time_error"])
    assert run.time_errors.loc[:0.123, "a"].isna().all()


@pytest.mark.parametrize("duration", [100, None])
def test_the_error_grows_between_reports_by_the_function_as_it_then_was(duration):
    def script(node):
        for number in range(10):
            start = node.now
            # The closure's names are bound anew in each round.
            node.report(time=lambda reading: Instant(10 * number) + (reading - start))  # noqa: B023
            yield node.sleep(10 * (1 + 1e-5))

    errors = simulate(pair(a=FAST), {"a": script}, duration).time_errors["a"]
    assert 1024 <= len(errors) <= 2048
    assert errors.tolist() == pytest.approx(1e-5 * (errors.index % 10), abs=1e-12)
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(1e-4 / 3**0.5, rel=2e-3)


@given(st.lists(st.tuples(st.floats(0.01, 2), st.floats(-1e-3, 1e-3), st.floats(-1e-4, 1e-4)), min_size=1, max_size=4))
def test_an_adjusted_clock_is_scored_as_it_reads_with_no_report(steps):
    def script(node):
        for wait, step, rate in steps:
            node.step_clock(step)
            node.steer_clock(rate)
            yield node.sleep(wait)

    clock = Clock(skew_spread=1e-4, offset_spread=1, ageing_spread=1e-7)
    run = simulate(pair(), {"a": script}, 8, clock=clock, ideal_reference=False, sample_interval=0.5)
    errors = run.time_errors["a"]
    assert errors.index.tolist() == list(np.arange(16) / 2)
    assert errors.tolist() == pytest.approx(run.truth.clock_error("a", errors.index), abs=1e-14)


def test_a_step_takes_the_place_of_an_instant_but_not_of_a_function():
    def script(node, time):
        node.report(time=time(node))
        node.step_clock(-0.25)

    def error(time):
        run = simulate(pair(a={"clock": Clock(offset=0.25)}), {"a": script}, 1, options={"time": time})
        return run.time_errors["a"].iloc[-1]

    assert error(lambda node: node.now - 0.25) == 0
    assert error(lambda node: lambda reading: reading - 0.25) == -0.25


def test_reporting_changes_nothing_in_the_run_and_stops_when_a_node_fails():
    def script(node, reports):
        for _ in range(50):
            if reports:
                node.report(time=lambda reading: reading)
            yield node.send("ping")
            yield node.receive("ping", timeout=0.3)

    keys = {"clock": Clock(skew_spread=1e-4, rx_sigma=1e-6), "channel": Channel(speed=300, loss=0.3)}
    silent, told = (simulate(pair(a={"fails": 1}), script, options={"reports": on}, **keys) for on in (False, True))
    assert silent.log.equals(told.log)
    assert list(told.time_errors) == ["a"]
    assert told.time_errors["a"].last_valid_index() == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"position": (1, 2, 3)}, "is 2 finite coordinates"),
        ({"position": (1, np.nan)}, "with no fix, report none"),
        ({"position": "12"}, "is 2 finite coordinates"),
        ({"ranges": 3.0}, "mapping from names to metres"),
        ({"ranges": {"c": 1}}, "'c', which is not a node"),
        ({"ranges": {"a": 1}}, "from a to itself"),
        ({"ranges": {"b": None}}, "finite number of metres"),
        ({"range": 3}, "write ranges="),
        ({"postion": (1, 2)}, "did you mean 'position'"),
        ({"time": "noon"}, "time is an Instant"),
        ({"time": lambda reading: None}, "time is an Instant"),
        ({"time": 0, "about": "b"}, "only its own idea of the time"),
        ({"time": lambda reading: reading + 1 / (reading < Instant(0.5))}, r"node a at true time 0\.5.*ZeroDivision"),
    ],
)
def test_a_bad_report_names_its_fault(keys, message):
    with pytest.raises(ScriptError, match=message):
        simulate(pair(), {"a": lambda node: node.report(**keys)}, 1)


def test_too_many_samples_are_refused_before_the_run():
    with pytest.raises(InputError, match="raise sample_interval"):
        simulate(pair(), pytest.fail, 10, sample_interval=1e-9)


@pytest.mark.parametrize("keys", [{}, {"airtime": 1e-3}, {"at": 0.5}])
def test_an_embedded_stamp_is_the_logged_one_noise_and_all(keys):
    payloads = []
    scripts = {
        "a": lambda node: node.send(embed=lambda stamp: stamp, **keys),
        "b": lambda node: node.on(None, lambda message: payloads.append(message.payload)),
    }
    run = simulate(pair(0), scripts, clock=Clock(tx_sigma=1e-6))
    assert payloads == [Instant(run.log["time"][0])] != [Instant(keys.get("at", 0))]


@pytest.mark.parametrize("protocol", [double_sided, pulse_sync])
def test_a_run_can_be_sent_to_another_process_with_its_reports(protocol):
    run = simulate(pair(), protocol, 2)
    assert len(pickle.loads(pickle.dumps(run)).reports) == len(run.reports) > 0
