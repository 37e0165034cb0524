"""What `ml` allows for beyond the paper: wander, delays, outliers and limits."""

import numpy as np
import pytest

from estimators import UndeterminedError, calibrate, estimate, track
from sim import Channel, network, simulate
from sim.log import InputError
from sim.protocols import all_to_all, double_sided
from tests.estimators import worlds
from tests.helpers import ANCHORS, LIGHT, TAG, TICK_RATE, miss, one_tag, pair

CEILING = {"A": (0, 0, 2.5), "B": (10, 0, 2.5), "C": (10, 8, 2.5), "D": (0, 8, 2.5)}


def test_case_10_a_long_link_pulls_the_plain_fit_and_the_robust_one_names_it():
    run = one_tag(sigma=1e-12, links={("A", "T"): {"nlos_bias": 0.5}})
    plain = estimate(run.log, run.site)
    assert plain.nodes["T"].position == pytest.approx((3.163, 4.138), abs=2e-3)
    assert not plain.fit.good
    robust = estimate(run.log, run.site.changed(model={"robust": True}))
    assert [(link.a, link.b, round(link.bias, 2)) for link in robust.distrusted_links] == [("A", "T", 0.5)]
    assert miss(robust, run) < 1e-3


@pytest.mark.parametrize("sigma", [0, 1e-11])
def test_case_16_both_sides_of_the_anchors_plane_are_reported_until_one_is_ruled_out(sigma):
    run = one_tag(anchors=CEILING, tag=(3, 4, 1), sigma=sigma)
    node = estimate(run.log, run.site).nodes["T"]
    both = sorted((node.position, *node.alternatives), key=lambda place: place[2])
    assert np.array(both) == pytest.approx(np.array([(3, 4, 1), (3, 4, 4)]), abs=0.02)
    for known in ({"unknown": {"z": 1}}, {"unknown": {"z": (0, 2.5)}}, {"nodes": {"T": {"z": (0, 2)}}}):
        found = estimate(run.log, run.site.changed(**known))
        assert miss(found, run) < 0.02
        assert not found.nodes["T"].alternatives


def biased(biases):
    graph = network(dict(zip(biases, [(0, 0), (10, 0), (3, 7)], strict=False)))
    for name, bias in biases.items():
        graph.nodes[name]["antenna_delay"] = bias / LIGHT
    return simulate(graph, all_to_all, 5)


def test_case_8_three_nodes_split_their_biases_and_two_give_only_the_sum():
    run = biased({"A": 0.1, "B": 0.2, "C": 0.3})
    found = calibrate(run.log, run.site)
    assert [delay * LIGHT for delay in found.delays.values()] == pytest.approx([0.1, 0.2, 0.3], abs=1e-5)
    assert found.site.nodes["C"].delay == found.delays["C"]
    run = biased({"A": 0.1, "B": 0.2})
    found = calibrate(run.log, run.site)
    assert found.delays == {"A": None, "B": None}
    assert found.sums["A", "B"] * LIGHT == pytest.approx(0.3, abs=1e-5)
    assert "only sums" in found.warnings[0]


def test_calibration_needs_known_positions():
    run = one_tag()
    with pytest.raises(UndeterminedError, match="no two anchors"):
        calibrate(run.log, run.site)


def test_antenna_delays_are_estimated_with_the_position():
    run = one_tag(all_to_all, duration=10, sigma=1e-12, channel=Channel(antenna_delay=1e-9, antenna_delay_spread=3e-10))
    assert not estimate(run.log, run.site).fit.good
    found = estimate(run.log, run.site.changed(model={"shared_delay_sigma": 1e-9, "delay_sigma": 2e-10}))
    assert found.fit.good
    assert miss(found, run) < 2e-3
    assert found.nodes["T"].delay == pytest.approx(1e-9, abs=3e-10)


def test_case_15_a_stated_asymmetry_removes_the_offsets_error():
    run = simulate(pair(0.3, delay=8e-3, asymmetry=-4e-3), all_to_all, 50)
    assert estimate(run.log, run.site).nodes["a"].offset == pytest.approx(2e-3, abs=1e-12)
    stated = run.site.changed(asymmetry={"b": {"a": 4e-3}})
    assert estimate(run.log, stated).nodes["a"].offset == pytest.approx(0, abs=1e-12)


def test_early_and_late_stamps_are_both_named():
    run = one_tag(all_to_all, duration=10, sigma=1e-10)
    log = run.log.assign(time=run.log["time"].astype(float))
    log.loc[[100, 203], "time"] += [-2e-8, 5e-8]
    found = estimate(log, run.site.changed(model={"robust": True})).distrusted_stamps
    assert [(stamp.message, stamp.node) for stamp in found] == list(
        zip(*log.loc[[100, 203], ["message", "node"]].T.to_numpy(), strict=True)
    )
    assert [stamp.error for stamp in found] == pytest.approx([-2e-8, 5e-8], abs=5e-10)


@pytest.mark.slow
@pytest.mark.parametrize("protocol", ["all-to-all", "two-way"])
@pytest.mark.parametrize("low", [0, -1e-7])
def test_a_tenth_of_gross_outliers_costs_little(protocol, low):
    assert worlds.outlier_cost(60, protocol, low) < 1.5


@pytest.mark.slow
@pytest.mark.parametrize("wander", [worlds.WANDER, "fit"])
def test_ellipses_hold_the_truth_when_clocks_wander(wander):
    """The limits are three deviations of 200 trials about 95 %; the benchmark holds 1000 trials to 92-98 %."""
    assert 0.904 <= worlds.coverage(200, wander) <= 0.996


def test_wander_is_noticed_and_its_level_is_fitted():
    run = one_tag(all_to_all, duration=200, sigma=1e-10, clock=worlds.WANDER, options={"period": 0.5})
    assert 'wander = "fit"' in estimate(run.log, run.site).warnings[0]
    found = estimate(run.log, run.site.changed(model={"wander": "fit"}))
    assert found.fit.good
    assert (found.wander.white_fm, found.wander.random_walk_fm) == pytest.approx(
        tuple(worlds.WANDER.values()), rel=0.3, abs=0
    )
    assert miss(found, run) < 0.01


@pytest.mark.slow
def test_ml_gains_from_knowing_that_a_broadcast_shares_its_error():
    study = worlds.room(300, tx_sigma=1e-9, methods=["two-step", "ml"])
    plain, likely = worlds.over_bound(study)
    assert likely == pytest.approx(1, abs=0.1)
    assert plain > 1.3


def test_an_anchor_spelt_differently_in_the_log_is_refused():
    run = one_tag()
    anchors = {name.replace("A", "a"): place for name, place in ANCHORS.items()}
    with pytest.raises(InputError, match="the site names 'a' but the log has 'A'"):
        estimate(run.log, run.site.changed(anchors=anchors))
    assert estimate(run.log, run.site).nodes["T"].position == pytest.approx(TAG)


@pytest.mark.parametrize("value", [1e9, -1e5, 500.0])
def test_a_corrupt_stamp_is_named_and_a_robust_fit_survives_it(value):
    run = one_tag(all_to_all, duration=30, sigma=1e-10)
    log = run.log.assign(time=run.log["time"].astype(float))
    log.loc[50, "time"] = value
    try:
        note = estimate(log, run.site).warnings[0]
    except UndeterminedError as error:
        note = str(error)
    assert "B" in note.partition(" jump by")[0]
    assert "near message 8" in note
    found = estimate(log, run.site.changed(model={"robust": True}))
    assert miss(found, run) < 0.01
    assert [(stamp.message, stamp.node) for stamp in found.distrusted_stamps] == [(8, "B")]


def test_a_restart_and_a_wrong_unit_are_named():
    run = one_tag(all_to_all, duration=30, sigma=1e-10)
    times = run.log["time"].astype(float)
    with pytest.raises(UndeterminedError, match="the stamps of B jump by 10 s near message 91"):
        estimate(run.log.assign(time=times - 10 * ((run.log["node"] == "B") & (run.log["message"] > 90))), run.site)
    with pytest.raises(UndeterminedError, match="check the stamps' unit"):
        estimate(run.log.assign(time=times * 1e9), run.site)


def test_a_radio_whose_antenna_delay_was_never_set_is_still_placed():
    channel, clock = Channel(antenna_delay=16436 / TICK_RATE), {"preset": "dw1000", "rx_sigma": 1.5e-10}
    run = one_tag(double_sided, duration=3, clock=clock, channel=channel, site={"stamps": {"radio": "dw1000"}})
    found = estimate(run.log, run.site)
    assert miss(found, run) < 0.05
    assert found.nodes["T"].delay * TICK_RATE == pytest.approx(16436, abs=20)
    assert track(run.log, run.site)[["x", "y"]].iloc[-1].tolist() == pytest.approx(TAG, abs=0.2)


@pytest.mark.slow
def test_a_log_too_long_to_follow_closely_is_followed_coarsely_and_says_so(monkeypatch):
    monkeypatch.setattr("estimators.timing.curves._MOST_KNOTS", 300)
    keys = {f"clock.{key}": value for key, value in worlds.WANDER.items()} | {"site.model.wander": worlds.WANDER}
    trials = worlds.room(20, duration=40, **keys, **{"options.period": 0.5}).trials
    assert trials["warning"].str.contains("followed only every").all()
    assert 0.3 < trials["nees"].mean() < 1.7


def test_links_too_short_to_fit_wander_take_the_radios_typical_one():
    run = one_tag(all_to_all, duration=4, clock={"preset": "dw1000", "rx_sigma": 1.5e-10})
    found = estimate(run.log, run.site.changed(stamps={"radio": "dw1000"}))
    assert found.wander.random_walk_fm == pytest.approx(1.5e-19, rel=1e-9, abs=0)
    assert found.fit.good
