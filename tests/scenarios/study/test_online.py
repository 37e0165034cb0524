import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from scenarios import Scenario, load_scenario, open_study, run_study
from scenarios.study.store import ONLINE_TABLES
from scenarios.study.tallies import Tallies, statistics
from sim.log import InputError
from tests.helpers import ANCHORS, TAG

NODES = {name: {"role": "anchor", "position": place} for name, place in ANCHORS.items()} | {"T": {"position": TAG}}
LINE = {"anchors": 1, "tags": 3, "spacing": 10, "radio_range": 15}


def planted(node, size=1.0):
    while True:
        node.report(time=node.now + size * 1e-6 * (node.name != node.roster.reference), luck=node.rng.random() + size)
        if not node.is_anchor:
            node.report(position=(3 + 0.6 * size, 4 - 0.8 * size), ranges={"A": 5 - size})
        yield node.sleep(0.25)


def scenario_of(protocol, **keys):
    nodes = {} if "layout" in keys else {"nodes": NODES}
    return Scenario(**{"protocol": protocol, "methods": "online", "duration": 2, "trials": 2} | nodes | keys)


@pytest.mark.parametrize("jobs", [1, 2])
def test_a_planted_error_is_scored_at_exactly_that(jobs):
    study = run_study(scenario_of(planted, settle=1, trials=4, sweep={"options.size": [1, 2.5]}), jobs=jobs)
    expected = [1, 1e-6, 1, 2.5, 2.5e-6, 2.5]
    exactly = pytest.approx(expected, rel=1e-12, abs=0)
    assert study.summary["quantity"].tolist() == ["position", "time", "range"] * 2
    assert study.summary["rmse"].tolist() == exactly
    for column in ("rmse", "median", "p95", "worst"):
        assert study.online[column].tolist() == exactly
    assert study.online["mean"].tolist() == pytest.approx(np.multiply(expected, [1, 1, -1] * 2))
    assert study.comparison[["ratio", "low", "high"]].to_numpy() == pytest.approx(2.5)
    assert study.differences.query("measure == 'luck'")[["difference", "low", "high"]].to_numpy() == pytest.approx(1.5)
    assert study.measures.query("measure == 'fix_rate'")["mean"].tolist() == [4] * 4
    assert not study.warnings


@given(st.lists(st.lists(st.floats(-1e3, 1e3), min_size=1, max_size=40), min_size=1, max_size=4))
def test_tallies_add_up_to_the_statistics_of_all_the_errors(trials):
    tallies, errors = Tallies(), np.concatenate(trials)
    for own in trials:
        tallies.add((0, "range", "node"), ["T"], np.zeros(len(own), int), np.array(own), np.ones(len(own), bool))
    found = statistics(tallies.table(), ["group"]).iloc[0]
    exact = [np.sqrt(np.mean(errors**2)), np.abs(errors).max(), errors.mean(), len(errors)]
    assert found[["rmse", "worst", "mean", "count"]].tolist() == pytest.approx(exact, abs=1e-9)
    assert found[["median", "p95"]].tolist() == pytest.approx(np.quantile(np.abs(errors), [0.5, 0.95]), rel=0.045)


def test_the_tables_are_what_the_runs_give_by_hand():
    clock, options = {"skew_spread": 4e-5, "offset_spread": 1}, {"period": 1}
    scenario = scenario_of("pulse-sync", layout=LINE, clock=clock, sigma=1e-6, options=options, duration=40, settle=10)
    study = run_study(scenario, jobs=1)
    errors = pd.concat([scenario.simulate(trial).time_errors for trial in (0, 1)]).sort_index()
    settled = errors.loc[10:].abs()
    for table in (study.by_node, study.by_hops):
        assert table["rmse"].tolist() == pytest.approx(np.sqrt((settled**2).mean()), rel=1e-9, abs=0)
        assert table["p95"].tolist() == pytest.approx(settled.quantile(0.95), rel=0.01, abs=0)
    assert study.by_hops["hops"].tolist() == [1, 2, 3]
    assert study.online["median"].item() == pytest.approx(np.median(settled), rel=0.005, abs=0)
    first = study.over_time.iloc[0]
    assert first["time"] == 0.5
    assert first["rmse"] == pytest.approx(np.sqrt(np.nanmean(errors.loc[:1] ** 2)), rel=1e-9, abs=0)


def test_a_study_of_ptp_gives_the_servos_error():
    clock = {"skew_spread": 2e-5, "offset_spread": 1e-3}
    scenario = Scenario(protocol="ptp", layout={"size": (50, 50), "anchors": 1, "tags": 2}, clock=clock, sigma=1e-8)
    scenario = scenario.changed(duration=60, trials=2)
    study = run_study(scenario.changed(settle=30), jobs=1)
    truths, times = [scenario.simulate(trial).truth for trial in (0, 1)], np.arange(30, 60, 0.013)
    by_hand = np.sqrt(np.mean([truth.clock_error(name, times) ** 2 for truth in truths for name in ("T1", "T2")]))
    rmse = study.summary.set_index("quantity")["rmse"]
    assert rmse["time"] == pytest.approx(by_hand, rel=0.01, abs=0)
    assert 4e-9 < by_hand < 1.2e-8
    assert np.isnan(rmse["offset"])
    assert any("are stepped or steered" in text for text in study.warnings)
    assert not any("start-up" in text for text in study.warnings)
    assert "mostly the start-up" in run_study(scenario.changed(methods="online"), jobs=1).warnings[0]


def halving(node):
    """T1 halves its error each second, T2 stays far off, and T3 says nothing."""
    for second in range(20):
        if node.name in ("T1", "T2"):
            node.report(time=node.now + (2.0**-second if node.name == "T1" else 0.5))
        yield node.sleep(1)


def test_convergence_is_timed_and_nodes_that_fail_are_named():
    study = run_study(scenario_of(halving, layout=LINE, duration=20, tolerance={"time": 0.01}), jobs=1)
    rows = study.by_node.set_index("node")
    assert rows["convergence"].tolist() == pytest.approx([7, np.nan, np.nan], nan_ok=True)
    assert (rows["unconverged"].tolist(), rows["missed"].tolist()) == ([0, 2, 0], [0, 0, 2])
    assert np.isnan(study.online["convergence"].item())
    assert study.warnings[0].startswith("T3 never synchronised")
    assert study.warnings[1].startswith("T2 never stayed within tolerance.time")


def test_a_variant_in_which_nothing_gets_through_fails_and_names_the_tag():
    sweep = {"protocol": ["double-sided", "pulse-sync"], "channel.loss": [0, 1]}
    study = run_study(scenario_of("double-sided", options={"period": 0.5}, sweep=sweep), jobs=1)
    assert study.summary.query("quantity == 'position'")["failed"].tolist() == [0, 2, 0, 2]
    assert study.measures.query("measure == 'fix_rate' and node == ''")["mean"].tolist() == [1.5, 0]
    assert "no node reported a position, a time or a range" in study.warnings[0]
    assert study.warnings[1].startswith("T never got a fix in one or more runs (2 of 4 runs")


def test_hops_follow_the_radios_reach():
    layout = {"anchors": 1, "tags": 3, "spacing": 10}
    radio = {"sensitivity": -62, "nodes": {"T3": {"sensitivity": -30}}}
    study = run_study(scenario_of(lambda node: node.report(time=node.now), layout=layout, radio=radio), jobs=1)
    assert study.by_hops["hops"].tolist() == [1, 2, pd.NA]


def test_reports_stand_beside_ml_and_the_bound():
    keys = {"methods": ["online", "ml"], "sigma": 1e-10, "trials": 30, "duration": 0.4}
    study = run_study(scenario_of("double-sided", clock={"skew_spread": 1e-5}, **keys), jobs=1)
    rows = study.summary.set_index(["quantity", "method"])
    # The three receive stamps of an exchange have the weights 1/4, 1/2 and 1/4.
    assert rows["rmse"]["range", "online"] == pytest.approx(0.0299792458 * 0.375**0.5, rel=0.1)
    for quantity in ("position", "range"):
        own, best = rows.loc[quantity, "online"], rows.loc[quantity, "ml"]
        assert own["bound"] == pytest.approx(best["bound"])
        assert best["rmse"] == pytest.approx(best["bound"], rel=0.25)
        assert own["rmse"] > 1.5 * best["rmse"]


def test_an_estimator_runs_right_after_its_own_trial():
    left = {}

    def script(node, size):
        if not node.is_anchor:
            left["T"] = (3 + size, 4)
        yield node.send()

    def own(log, site):
        return dict(left)

    scenario = scenario_of(script, methods=[own], trials=40, sweep={"sigma": [0, 1e-9], "options.size": [1, 2]})
    assert run_study(scenario, jobs=1).summary.query("quantity == 'position'")["rmse"].tolist() == [1, 2, 1, 2]


def test_reports_that_no_method_scores_are_warned_of_and_a_schedule_has_none():
    def script(node):
        node.report(luck=1)
        yield node.send()

    assert "add online to the methods" in run_study(scenario_of(script, methods="ml"), jobs=1).warnings[-1]
    with pytest.raises(InputError, match="a schedule reports nothing"):
        load_scenario("paper", {"methods": ["online"]})
    with pytest.raises(InputError, match="leaves none of the duration"):
        scenario_of(script, settle=2)


def test_energy_is_measured_without_online_too():
    keys = {"methods": "ml", "channel": {"airtime": 1e-4}, "energy": {"voltage": 2, "send": 1, "listen": 0}}
    means = run_study(scenario_of("blinks", **keys), jobs=1).measures.set_index(["node", "measure"])["mean"]
    assert means["T", "energy"] == pytest.approx(20 * 1e-4 * 2)
    assert means["", "energy_per_fix"] == pytest.approx(20 * 1e-4 * 2 / 19)


def test_a_stopped_study_resumes_to_the_same_bytes_and_opens_whole(tmp_path):
    scenario = scenario_of(planted, trials=4, clock={"skew_spread": 1e-6}, sweep={"options.size": [1, 2]})

    def stop(done, total):
        if done == 3:
            raise KeyboardInterrupt

    whole = run_study(scenario, tmp_path / "whole", jobs=2)
    with pytest.raises(KeyboardInterrupt):
        run_study(scenario, tmp_path / "parts", jobs=1, progress=stop)
    (tmp_path / "parts/unfinished/tallies-0-1.parquet").write_text("damaged")
    done = []
    run_study(scenario, tmp_path / "parts", jobs=1, progress=lambda count, total: done.append(count))
    assert done == [2, 3, 4]
    first, second = ({own.name: own.read_bytes() for own in (tmp_path / name).iterdir()} for name in ("whole", "parts"))
    assert first == second
    opened = open_study(tmp_path / "parts")
    for name in ONLINE_TABLES:
        assert f"{name.replace('_', '-')}.csv" in first
        pd.testing.assert_frame_equal(getattr(opened, name), getattr(whole, name))
    run_study(load_scenario("paper", {"trials": 1}), tmp_path / "parts", overwrite=True)
    assert not (tmp_path / "parts/online.csv").exists()
    assert open_study(tmp_path / "parts").online.empty
