"""What the main objects show at a prompt."""

import networkx as nx

import tickloc
from tests.helpers import TAG, one_tag


def test_a_run_and_its_truth_count_what_happened():
    run = one_tag(channel=tickloc.Channel(loss=0.2))
    received = int((run.log["event"] == "rx").sum())
    traffic = f"; {received} receptions, and {50 - received} lost (loss {50 - received})"
    for text in (repr(run), repr(run.truth)):
        assert "50 messages in " in text
        assert traffic in text
    assert repr(run).startswith("Run of 5 anchors and 1 tag, seed 0, reference E")
    *place, skew, _ = map(float, repr(run.truth).splitlines()[-1].removeprefix("T").split())
    assert tuple(place) == TAG
    assert abs(1 + skew * 1e-6 - run.truth.nodes["T"].skew) < 1e-9


def test_a_streamed_or_silent_run_shows_without_its_log(tmp_path):
    run = one_tag(stream_to=tmp_path / "log.parquet")
    (tmp_path / "log.parquet").unlink()
    assert "log.parquet" in repr(run)
    assert "50 receptions" in repr(run.truth)
    assert "0 messages" in repr(one_tag(lambda node: None).truth)


def test_a_large_network_fits_on_a_screen():
    graph = nx.path_graph(300)
    nx.set_node_attributes(graph, {node: {"position": (node, 0), "role": "anchor"} for node in graph})
    text = repr(tickloc.simulate(graph, lambda node: None).truth)
    assert "300 nodes" in text
    assert len(text.splitlines()) < 50


def test_an_estimate_leads_with_the_unknown_node_and_ends_with_its_warnings():
    run = one_tag(sigma=1e-12, links={("A", "T"): {"nlos_bias": 0.5}})
    heading, _, first, *_, last = repr(tickloc.estimate(run.log, run.site)).splitlines()
    assert heading == "Estimate by 'ml' for 6 nodes, in metres and seconds; the fit is poor"
    assert first.startswith("T 3.16")
    assert last.startswith("warning: the model does not fit")
    assert repr(tickloc.bound(run.log, run.site, {"T": TAG})).startswith("Cramér-Rao bound for 6 nodes")


def test_a_study_sets_each_error_beside_its_bound():
    changes = {"trials": 2, "sigma": [1e-8, 1e-4], "protocol": "atpl", "methods": ["ml"]}
    study = tickloc.run_study(tickloc.load_scenario("paper", changes), jobs=1)
    heading, *_, first, _ = repr(study).splitlines()
    rmse, least = study.summary.loc[0, ["rmse", "bound"]]
    assert heading.endswith("2 trials of 2 variants, seed 0")
    median, share = study.coverage.loc[0, ["median", "coverage"]]
    figures = [f"{rmse:.6g}", f"{least:.6g}", "0", f"{median:.6g}", f"{share:g}", f"{round(rmse / least, 2):g}"]
    assert first.split() == ["atpl", "1e-08", "ml", *figures]
