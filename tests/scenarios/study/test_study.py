import numpy as np
import pandas as pd
import pytest

from estimators import estimate, track
from scenarios import Scenario, load_scenario, open_study, run_study
from scenarios.study.summary import paired_ratio
from sim.log import InputError, TicklocWarning
from tests.estimators import worlds
from tests.peers import plain_study


def study_of(name, **changes):
    return run_study(load_scenario(name, changes), jobs=1)


@pytest.fixture(scope="module")
def paper():
    return study_of("paper")


@pytest.mark.slow
def test_the_papers_study_reproduces(paper):
    rows = paper.summary.query("sigma <= 1e-3").assign(ratio=lambda rows: rows["rmse"] / rows["bound"])
    assert (rows["trials"] == 1000).all()
    assert not rows["failed"].any()
    plain = rows["method"].isin(["two-step", "joint"]) & (rows["quantity"] == "position")
    assert rows["ratio"][~plain].between(0.85, 1.15).all()
    assert rows["ratio"][plain].between(1.6, 2.4).all()
    errors = rows.pivot(index=["sigma", "method", "quantity"], columns="protocol", values="rmse")
    assert (errors["atpl"] < errors["two-way"]).all()
    nees = paper.trials.query("method == 'ml' and sigma <= 1e-3").groupby("variant")["nees"].mean()
    assert nees.between(0.9, 1.1).all()


@pytest.mark.slow
def test_a_plain_script_finds_the_same(paper):
    plain = plain_study.study(300, [1e-4])
    for (protocol, method), rows in paper.summary.query("sigma == 1e-4").groupby(["protocol", "method"]):
        assert rows["bound"].tolist() == pytest.approx(plain[protocol, 1e-4, "bound"], rel=0.1)
        assert rows["rmse"].tolist()[1:] == pytest.approx(plain[protocol, 1e-4, method][1:], rel=0.1)


@pytest.mark.slow
def test_a_trials_row_is_what_its_own_run_gives(paper):
    """Studies share simulations between noise levels and solve in stacks; this does neither."""
    run = load_scenario("paper", {"protocol": "atpl", "sigma": 1e-3}).simulate(trial=77)
    for row in paper.trials.query("protocol == 'atpl' and sigma == 1e-3 and trial == 77").itertuples():
        nodes, true = estimate(run.log, run.site, row.method).nodes, run.truth.nodes
        assert row.position_error == pytest.approx(np.linalg.norm(nodes["T1"].position - true["T1"].position), rel=1e-6)
        skews = [nodes[name].skew - true[name].skew for name in true if name != "A5"]
        assert row.skew_error == pytest.approx(np.sqrt(np.mean(np.square(skews))), rel=1e-6)
        assert (row.transmissions, row.receptions) == (50, 250)


@pytest.mark.slow
def test_the_order_of_messages_matters():
    study = study_of("ordering", trials=250, protocol="two-way", methods=["ml"])
    rows = study.summary.query("quantity == 'position'").set_index("order")
    assert rows["bound"]["one-way-first"] / rows["bound"]["round-robin"] == pytest.approx(2, abs=0.1)
    assert (rows["rmse"] / rows["bound"]).between(0.85, 1.15).all()
    bounds = study.trials.pivot(index="trial", columns="order", values="position_bound")
    gains = 1 - bounds["optimised"] / bounds["round-robin"]
    assert gains.min() >= 0
    assert gains.mean() >= 0.02
    assert study.costs["airtime"].tolist() == pytest.approx([2.5] * 5)


def test_wander_punishes_long_gaps_that_straight_clocks_do_not_mind():
    def growth(**keys):
        rows = study_of("ordering-wander", trials=2, order="one-way-first", duration=[0.1, 10], **keys).summary
        short, long = rows.query("quantity == 'position'")["bound"]
        return long / short

    assert growth() > 4
    assert growth(site={}, clock={}) == pytest.approx(1, abs=0.01)


def test_paired_intervals_cover_the_true_ratio_and_beat_unpaired_ones():
    rng, ones = np.random.default_rng(0), np.ones(200)
    shared, own = rng.normal(size=(2, 1000, 200))
    other = 1.5 * (0.9 * shared + 0.19**0.5 * own)
    paired = np.array([paired_ratio(a, ones, b, ones) for a, b in zip(other, shared, strict=True)])
    assert ((paired[:, 1] < 1.5) & (paired[:, 2] > 1.5)).mean() == pytest.approx(0.95, abs=0.02)
    apart = paired_ratio(other[0], ones, shared[1], ones)
    assert paired[0, 2] / paired[0, 1] < (apart[2] / apart[1]) ** 0.6


def test_without_noise_the_bound_is_zero():
    summary = study_of("paper", trials=2, sigma=0).summary
    assert (summary["bound"] == 0).all()
    assert summary["rmse"].max() < 1e-9


def test_failed_trials_are_counted_and_shown():
    with pytest.warns(TicklocWarning, match=r"failed in \d+ of 60 runs"):
        study = study_of(
            "ordering", trials=20, protocol="two-way", order="burst", methods="joint", **{"channel.loss": [0, 0.4, 1]}
        )
    clean, lossy, silent = study.summary.query("quantity == 'position'").itertuples()
    assert clean.failed == 0 < lossy.failed < silent.failed == silent.trials == 20
    assert lossy.rmse < 1
    assert np.isnan(silent.rmse)


def centre(log, site):
    if log["time"].iloc[1] < 1:
        raise KeyError("unlucky")
    return {"T1": np.mean(list(site.anchors.values()), axis=0)}


def test_a_users_estimator_is_scored_beside_the_bound_and_its_errors_are_counted():
    study = study_of("ordering", trials=12, protocol="two-way", order="burst", methods=["ml", centre])
    ours, own = study.summary.query("quantity == 'position'").itertuples()
    assert (own.method, own.bound) == ("centre", pytest.approx(ours.bound, rel=0.3))
    assert own.rmse > 10
    assert 0 < own.failed < 12
    assert "KeyError: 'unlucky'" in study.warnings[0]


def test_a_saved_study_opens_whole_and_is_never_replaced_unasked(tmp_path):
    scenario = load_scenario("paper", {"trials": 3})
    first = run_study(scenario, tmp_path, jobs=1)
    pd.testing.assert_frame_equal(open_study(tmp_path).trials, first.trials)
    before = (tmp_path / "summary.csv").read_bytes()
    for other in (scenario.changed(seed=1), scenario.changed({"clock.ageing": 1e-9})):
        with pytest.raises(InputError, match=r"holds a different study.*--overwrite"):
            run_study(other, tmp_path)
    run_study(scenario.changed(title="Renamed"), tmp_path, progress=pytest.fail)
    assert (tmp_path / "summary.csv").read_bytes() == before
    (tmp_path / "notes.txt").write_text("mine")
    run_study(scenario.changed(seed=1), tmp_path, jobs=1, overwrite=True)
    assert (tmp_path / "summary.csv").read_bytes() != before
    assert (tmp_path / "notes.txt").exists()


def test_a_study_that_never_got_going_leaves_the_folder_free(tmp_path):
    with pytest.raises(InputError, match="the reference 'A9' is not a node"):
        run_study(load_scenario("paper", {"trials": 1, "reference": "A9"}), tmp_path)
    assert len(run_study(load_scenario("paper", {"trials": 1}), tmp_path).trials) == 40


def test_someone_elses_files_are_not_replaced(tmp_path):
    (tmp_path / "summary.csv").write_text("mine")
    with pytest.raises(InputError, match=r"files that a study would replace \(summary.csv\)"):
        run_study("paper", tmp_path)


@pytest.mark.parametrize(
    ("name", "versions"),
    [
        ("mine.py:script", ["def script(node):\n    node.send(at=1)", "def script(node):\n    node.send(at=2)"]),
        (
            "plan.csv",
            [
                "time,sender\n" + "".join(f"{step * n},{['A1', 'A2', 'A3', 'T1'][n % 4]}\n" for n in range(1, 13))
                for step in (1, 2)
            ],
        ),
    ],
)
def test_editing_a_file_that_a_scenario_names_makes_another_study(tmp_path, name, versions):
    def run(text):
        (tmp_path / name.partition(":")[0]).write_text(text)
        changes = {"protocol": str(tmp_path / name), "order": "round-robin", "options": {}, "trials": 1}
        run_study(load_scenario("ordering", changes | {"layout.anchors": 3}, allow_code=True), tmp_path / "out")

    run(versions[0])
    run(versions[0])
    with pytest.raises(InputError, match="a different study"):
        run(versions[1])


def test_with_outliers_the_median_and_the_coverage_are_given_beside_the_rmse():
    study = worlds.room(40, **{"channel.outliers": {"probability": 0.002, "low": 0, "high": 1e-6}})
    errors, (row,) = study.trials["position_error"], study.coverage.itertuples()
    assert row.median == errors.median() < worlds.position(study)["rmse"].item() / 3
    assert row.coverage == pytest.approx(np.mean(study.trials["nees"] < worlds.ELLIPSE))
    assert "median  coverage" in repr(study)


def test_errors_far_below_the_bound_are_remarked_on():
    keys = {"protocol": "two-way", "options": {"messages": 6}, "duration": 0.1, "trials": 6}
    scenario = Scenario(**keys, clock={"preset": "dw1000"}, layout={"size": (20, 20), "anchors": 5, "tags": 1})
    assert run_study(scenario, jobs=1).warnings == []
    (warning,) = run_study(scenario.changed({"site.stamps.radio": "dw1000"}), jobs=1).warnings
    assert "times the Cramér-Rao bound" in warning


def shifted_track(log, site):
    fixes = track(log, site, smooth=True)
    return fixes.assign(x=fixes["x"] + 30)[["node", "time", "x", "y", "z"]]


def test_a_users_estimator_that_returns_a_track_is_scored_along_the_path():
    study = study_of("buoys", trials=1, duration=300, methods=["smoother", shifted_track])
    ours, theirs = study.summary.query("quantity == 'position'").itertuples()
    assert ours.rmse < 2 * ours.bound < 1
    assert (theirs.rmse, theirs.bound) == pytest.approx((30, ours.bound), abs=0.3)
