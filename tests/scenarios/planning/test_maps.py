"""A plan's map against closed forms and against simulated runs."""

import numpy as np
import pytest

from scenarios import load_scenario, plan_anchors
from sim.log import InputError
from tests.helpers import LIGHT
from tests.plans import box, offices, open_floor, runs_of_ml

CORNERS = {name: {"role": "anchor", "position": place} for name, place in zip("ABCD", box(20, 20), strict=True)}
SCRIPT = {"options": {}, "duration": 1}


def square(**keys):
    return open_floor(box(20, 20), **{"nodes": CORNERS} | keys | {"plan": {"spacing": 2, **keys.get("plan", {})}})


def ratio(deployment, point, runs):
    errors = runs_of_ml(deployment.scenario, point, runs)["error"].to_numpy()
    return np.sqrt(np.mean(errors**2)) / deployment.bound_at(point[:2])


def test_a_walls_bias_adds_to_the_noise_as_least_squares_says():
    wired = {"clocks": {"shared": "anchors"}, "protocol": "blinks", **SCRIPT}
    clear, walled = (
        plan_anchors(square(**wired, walls=walls)).bound_at((10, 10))
        for walls in ([], [{"points": [(2, 4), (4, 2)], "extra_path": 0.3}])
    )
    # Ten blinks, each heard at four corners: the information is 20/σ² along each axis, and half of one bias stays.
    assert clear == pytest.approx(1.5e-10 * LIGHT / 10**0.5, rel=1e-4)
    assert walled == pytest.approx(np.hypot(clear, 0.15), rel=1e-4)


def test_the_anchors_heard_are_those_in_range_and_two_give_no_fix():
    found = plan_anchors(square(channel={"radio_range": 19}))
    table = found.map
    distances = np.linalg.norm(table[["x", "y"]].to_numpy()[:, None] - box(20, 20), axis=2)
    assert list(table.columns) == ["x", "y", "anchors", "bound"]
    assert list(table["anchors"]) == list((distances <= 19).sum(axis=1))
    assert set(table["anchors"]) == {1, 2, 3, 4}
    assert list(table["bound"].notna()) == list(table["anchors"] > 2)
    assert found.fix == (table["anchors"] > 2).mean()
    assert runs_of_ml(found.scenario, (9, 1), 2)["undetermined"].all()


def test_anchors_at_one_height_leave_a_mirror_image_until_the_site_rules_it_out():
    nodes = {name: own | {"position": (*own["position"], 3)} for name, own in CORNERS.items()}
    free = plan_anchors(square(nodes=nodes, plan={"height": 0.5}))
    assert free.fix < 0.1
    assert "[site.unknown]" in free.warnings[0]
    assert plan_anchors(square(nodes=nodes, plan={"height": 0.5}, site={"unknown": {"z": [0, 2]}})).fix == 1


def test_losing_an_anchor_is_the_map_without_it():
    # With one spacing, the other anchors' messages lie alike in both.
    keys = {"options": {"messages": 4, "spacing": 1e-3}, "order": "burst"}
    found = plan_anchors(square(nodes=CORNERS | {"E": {"role": "anchor", "position": (10, 3)}}, **keys))
    fewer = plan_anchors(square(**keys))
    assert tuple(found.outages.loc["E"]) == pytest.approx((1, 1, fewer.median, fewer.p95), rel=1e-3)
    assert found.outages["p95"].is_monotonic_decreasing
    assert (found.worst_outage["bound"] >= fewer.map["bound"] * 0.999).all()


def test_tags_that_only_blink_need_anchors_that_hear_each_other():
    apart = [{"a": a, "b": b, "radio_range": 1} for a, b in ("AC", "AD", "BC", "BD")]
    assert plan_anchors(square(protocol="blinks", **SCRIPT)).fix == 1
    assert plan_anchors(square(protocol="blinks", **SCRIPT, links=[*apart, apart[0] | {"b": "B"}])).fix == 0


def nearest_only(node):
    """A tag that ranges only if it hears the first anchor loudly, which no one run can stand for."""
    if node.is_anchor:
        node.on("poll", lambda poll: node.send("reply", to=poll.sender, at=poll.stamp + 1e-3))
        return
    for anchor in node.roster.anchors * 3:
        node.send("poll", to=anchor)
        reply = yield node.receive("reply", timeout=0.01)
        if anchor == "A" and not -63.5 < reply.rssi < -62.5:
            return


@pytest.mark.parametrize(
    "keys",
    [{"channel": {"antenna_delay_spread": 2e-9}}, {"protocol": nearest_only, "radio": {}, **SCRIPT}],
    ids=["delays that the site leaves out", "messages that depend on the place"],
)
def test_a_map_that_runs_do_not_bear_out_says_so(keys):
    assert "do not trust the map" in plan_anchors(square(**keys)).warnings[-1]


def test_a_map_that_they_bear_out_has_no_warning():
    found = plan_anchors(square())
    assert not found.warnings
    assert len(found.checks) == 8


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        {"protocol": "single-sided"},
        {"protocol": "blinks"},
        {
            "protocol": "beacons",
            "clock": {"skew_spread": 1e-5, "random_walk_fm": 1e-19},
            "site": {"model": {"wander": "fit"}},
        },
        {"protocol": "double-sided", "channel": {"loss": 0.3}, "duration": 2},
        {"protocol": "all-to-all", "duration": 9, "site": {"model": {"robust": True}}},
    ],
    ids=lambda keys: keys["protocol"],
)
def test_the_map_holds_for_each_kind_of_protocol(keys):
    nodes = CORNERS | {"E": {"role": "anchor", "position": (10, -2)}, "F": {"role": "anchor", "position": (22, 9)}}
    found = plan_anchors(square(**SCRIPT | keys, nodes=nodes, walls=[{"points": [(1, 5), (5, 1)], "extra_path": 0.15}]))
    for point in ((12, 9), (1, 1), (17, 18)):
        assert 0.75 < ratio(found, point, 60) < 1.5


@pytest.mark.slow
def test_the_map_holds_among_offices_where_the_reference_is_often_out_of_reach():
    found = plan_anchors(offices(), 10)
    for point in found.map.dropna().sample(6, random_state=0)[["x", "y"]].to_numpy():
        assert 0.8 < ratio(found, point, 40) < 1.5


@pytest.mark.slow
def test_ml_fails_in_the_warehouses_office_and_meets_the_map_in_its_aisles():
    found = plan_anchors("warehouse")
    assert np.isnan(found.bound_at((44.5, 2.5)))
    assert runs_of_ml(load_scenario("warehouse"), (44.5, 2.5, 1.2), 3)["undetermined"].all()
    for point in ((13.5, 21.5, 1.2), (24.5, 8.5, 1.2)):
        assert 0.8 < ratio(found, point, 30) < 1.5


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"sigma": None}, "needs the stamps' noise"),
        ({"plan": {"height": 1}}, "two coordinates"),
        ({"plan": {"spacing": 1e-3}}, "raise plan.spacing"),
        ({"nodes": {}}, "no anchors to judge"),
        ({"walls": [{"points": box(20, 20), "solid": True, "loss": 1}]}, "cover the whole area"),
    ],
)
def test_a_plan_that_cannot_be_made_says_why(keys, cause):
    with pytest.raises(InputError, match=cause):
        plan_anchors(square(**keys))
