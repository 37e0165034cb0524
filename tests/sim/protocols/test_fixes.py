"""What the ranging and TDoA protocols report."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from estimators import exchange_ranges
from scenarios import load_scenario, run_study
from sim import Channel, Clock, Energy, network, simulate
from sim.log import InputError, Site
from sim.protocols import aloha, beacons, blinks, double_sided, group_ranging, single_sided, tdma
from sim.protocols.fixes import locate
from tests.helpers import ANCHORS, ANCHORS_3D, TAG, one_tag

LOCATING = [double_sided, group_ranging, blinks, beacons, aloha, tdma]
CEILING = {name: (*place, 2.5) for name, place in ANCHORS.items()}


def located(anchors, place, offset=None, **site):
    distances = {name: np.linalg.norm(np.subtract(at, place)) + (offset or 0) for name, at in anchors.items()}
    return locate(Site(speed=1, reference="A", anchors=anchors, **site), "T", distances, offset is not None)


@given(st.tuples(*[st.floats(-20, 30)] * 3), st.sampled_from([None, -7.0]), st.sampled_from([ANCHORS, ANCHORS_3D]))
def test_exact_distances_give_the_place_inside_the_anchors_or_not(place, offset, anchors):
    place = place[: len(anchors["A"])]
    assert located(anchors, place, offset) == pytest.approx(place, abs=1e-4)


def test_there_is_no_fix_where_a_mirror_image_fits_unless_the_site_rules_it_out():
    assert located({"A": (0, 0), "B": (5, 0), "C": (9, 0)}, TAG) is None
    assert located(dict(list(ANCHORS.items())[:3]), TAG, offset=0) is None
    assert located(CEILING, (3, 4, 1)) is None
    for site in ({"unknown": {"z": (0, 2)}}, {"nodes": {"T": {"z": 1}}}):
        assert located(CEILING, (3, 4, 1), **site) == pytest.approx((3, 4, 1), abs=1e-6)


@pytest.mark.parametrize("protocol", LOCATING)
def test_without_noise_every_fix_is_right_despite_skew_loss_and_calibrated_delays(protocol):
    delays = {name: (place + 1) * 1e-9 for place, name in enumerate([*ANCHORS, "T", "U"])}
    graph = network(ANCHORS, {"T": TAG, "U": (12, 7)})
    for name, delay in delays.items():
        graph.nodes[name]["antenna_delay"] = delay
    site = {"nodes": {name: {"delay": delay} for name, delay in delays.items()}}
    clock = Clock(skew_spread=2e-5, offset_spread=1e-4, origin=1.7e9)
    reports = simulate(graph, protocol, 2, clock=clock, channel=Channel(loss=0.1), site=site).reports
    assert set(reports.dropna(subset="position_error")["node"]) == {"T", "U"}
    assert reports["position_error"].max() < 2e-3
    assert not (reports["range_error"].abs() > 1e-3).any()


@pytest.mark.parametrize(("protocol", "formula"), [(single_sided, "single_sided"), (double_sided, "double_sided")])
def test_reported_ranges_are_those_that_the_log_gives(protocol, formula):
    run = one_tag(protocol, sigma=1e-10, clock={"tx_sigma": 1e-10}, options={"rounds": 4})
    expected = exchange_ranges(run.log, run.site)[formula].tolist()
    assert run.reported_ranges["range"].tolist() == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("protocol", [single_sided, double_sided, group_ranging, blinks, beacons])
def test_working_out_reports_changes_no_stamp_and_may_wait_until_they_are_read(protocol):
    keys = {
        "clock": {"preset": "dw1000"},
        "channel": Channel(loss=0.1, airtime=2e-4, collisions=True),
        "duration": 0.25,
    }
    off, on, later = (one_tag(protocol, reporting=reporting, **keys) for reporting in (False, True, None))
    assert off.log.equals(on.log)
    assert off.reports.empty
    assert len(on.reports)
    assert later.reports.equals(on.reports)


def test_a_second_run_that_goes_otherwise_is_refused():
    chances = np.random.default_rng(0)
    run = one_tag(double_sided, duration=1, channel=Channel(loss=lambda *_: chances.random() < 0.3))
    with pytest.raises(InputError, match="pass reporting=True"):
        _ = run.reports


def test_a_script_beside_a_built_in_one_still_gets_its_messages():
    def late_reader(node):
        yield node.sleep(0.5)
        node.report(first=(yield node.receive("beacon")).id)

    run = one_tag({**dict.fromkeys(ANCHORS, beacons), "T": [beacons, late_reader]}, duration=1)
    assert run.reports["first"].dropna().tolist() == [0]


def test_a_tdma_tag_is_awake_for_the_beacon_and_its_own_turn():
    energy = Energy(voltage=1, send=1, listen=1)
    run = one_tag(
        tdma, clock={"offset_spread": 0, "skew_spread": 0}, duration=1, channel=Channel(airtime=1e-4), energy=energy
    )
    # The first beacon comes after 5 ms; then the tag wakes half a slot before each.
    awake = 10 * (6 * 3e-4 + 1e-4) + 5e-3 + 9 * 1.5e-4
    assert run.energy.loc["T", ["sending", "energy", "fixes"]].tolist() == pytest.approx([1e-3, awake, 9], rel=1e-4)


@pytest.mark.slow
def test_tdma_serves_tags_up_to_the_channels_capacity_and_aloha_falls_behind():
    study = run_study(load_scenario("tag-density", {"trials": 2}))
    rates = study.measures.query("node == '' and measure == 'fix_rate'").set_index(["protocol", "layout.tags"])["mean"]
    assert rates["tdma"].tolist() == pytest.approx([50, 200, 400, 80 / (80 * 1.5e-3 + 6e-4)], rel=0.01)
    # At the least, every exchange that overlaps no other gives a fix.
    for tags in (20, 40, 80):
        assert 10 * tags * np.exp(-2 * 0.015 * tags) < rates["aloha", tags] < 0.8 * rates["tdma", tags]
