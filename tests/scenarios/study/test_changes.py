"""Studies of networks that change."""

import pytest

from scenarios import Scenario, plots, run_study, write_page

CHAIN = {"anchors": 1, "tags": 3, "spacing": 10, "radio_range": 15}
EVENTS = [{"at": 20, "action": "off", "nodes": ["A1"]}, {"at": 40, "action": "on", "nodes": ["A1"]}]


def electing(**keys):
    options = {"elect": True, "period": 1}
    usual = {"duration": 60, "trials": 2, "settle": 15, "tolerance": {"time": 1e-5}, "sample_interval": 0.1}
    return Scenario(protocol="pulse-sync", layout=CHAIN, options=options, **usual | keys)


def means(study):
    return study.measures.query("node == ''").set_index("measure")["mean"]


def test_a_study_has_the_agreement_and_recovery_of_its_runs():
    scenario = electing(events=EVENTS, trials=1, sigma=1e-7)
    found, run = means(run_study(scenario, jobs=1)), scenario.simulate()
    lost, back = run.recovery(1e-5)["recovery"]
    assert 4 < lost < 7
    assert [found[f"recovery_{name}"] for name in ("after_event_1", "after_event_2")] == [lost, back]
    assert found["neighbours_mean"] == pytest.approx(run.agreement["neighbours"].loc[15:].mean())
    assert found["unrecovered"] == 0


def test_the_rate_of_churn_can_be_swept():
    scenario = electing(churn={"downtime": 3}, sweep={"churn.rate": [0, 0.1]})
    rows = run_study(scenario, jobs=1).measures.query("node == '' and measure == 'unrecovered'")
    assert rows["churn.rate"].tolist() == [0, 0.1]
    assert rows["mean"].iloc[0] == 0 < rows["mean"].iloc[1]


def test_a_schedule_has_churn_until_its_last_slot():
    keys = {"layout": {"anchors": 4, "tags": 1, "size": [9, 9]}, "churn": {"rate": 0.1, "downtime": 1}}
    run = Scenario(protocol="two-way", duration=100, **keys).simulate()
    assert 80 < run.events.query("action == 'off'")["at"].max() < 100


def test_events_with_no_tolerance_draw_a_warning():
    study = run_study(electing(events=EVENTS, tolerance={}), jobs=1)
    assert any("tolerance.time" in own for own in study.trials["warning"])


def test_a_layout_with_no_anchors_is_aligned_and_has_no_bound_where_it_cannot_be_found():
    places = {"T1": (0, 0), "T2": (3, 0), "T3": (0, 4)}

    def script(node, scale):
        yield node.sleep(0.1)
        node.report(position=[scale * own for own in places[node.name][::-1]])
        yield node.send("x")

    nodes = {name: {"position": (x + 10, y + 10)} for name, (x, y) in places.items()}
    keys = {"duration": 1, "trials": 1, "sigma": 1e-10, "methods": ["online"], "sweep": {"options.scale": [1, 2]}}
    summary = run_study(Scenario(protocol=script, nodes=nodes, **keys), jobs=1).summary
    # At twice the size, each node is off by its distance from the centre.
    assert summary["rmse"].tolist() == pytest.approx([0, 50**0.5 / 3], abs=1e-9)
    assert summary["bound"].isna().all()


def test_events_are_on_the_page_and_in_the_plots(tmp_path):
    run = electing(events=[*EVENTS, {"at": 30, "action": "partition", "nodes": ["T3"], "seconds": 5}]).simulate()
    assert "T3 is cut off from the rest at 30 s" in write_page(run, tmp_path / "run.html").read_text()
    for ax in (plots.agreement(run), plots.clock_error(run), plots.sequence(run, 15, 100)):
        assert {"off A1", "partition T3", "heal"} <= {text.get_text() for text in ax.texts}


@pytest.mark.slow
def test_on_a_ring_gradient_synchronisation_keeps_neighbours_closer_than_a_tree_does():
    rows = run_study("gradient-sync").measures.query("node == ''").set_index(["measure", "protocol"])
    neighbours, lost = rows.loc["neighbours_mean"], rows.loc["recovery_after_event_1"]
    assert neighbours.loc["gtsp", "high"] < neighbours.loc["pulse-sync", "low"] < neighbours.loc["ftsp", "low"]
    assert lost["trials"].tolist() == [16] * 3
    assert lost.loc["gtsp", "mean"] == 0
    # Nobody can take over before the time-out of five periods.
    assert 4 * 30 < lost.loc["pulse-sync", "mean"] < lost.loc["ftsp", "mean"]
