"""Placing anchors, and the command's files."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import shapely

from scenarios import load_scenario, plan_anchors, write_plan
from sim import Schedule
from sim.log import InputError, TicklocWarning
from sim.protocols import two_way
from tests.helpers import LIGHT
from tests.plans import FLOORS, box, offices, open_floor, random_layouts, regular_grids

CENTRE = [(9.9, 9.9), (10.1, 9.9), (10.1, 10.1), (9.9, 10.1)]
TWO = {"P": {"role": "anchor", "position": (0, 0), "survey_sigma": 0.01}, "Q": {"role": "anchor", "position": (3, 0)}}
ROOM = """protocol = "plan.csv"
title = "<b>Room</b> $x$"
sigma = 1e-10
trials = 2
layout = { size = [12, 8], anchors = 4, tags = 1 }
walls = [{ points = [[6, 0], [6, 5]], extra_path = 0.05 }]
plan = { spacing = 1 }
site = { model = { link_sigma = 0.02 } }
"""


def room(**keys):
    return open_floor(box(12, 8), **keys | {"plan": {"spacing": 1, **keys.get("plan", {})}})


@pytest.mark.parametrize("count", [3, *(pytest.param(count, marks=pytest.mark.slow) for count in (4, 5, 6, 8, 12))])
@pytest.mark.parametrize("protocol", ["beacons", "blinks"])
def test_for_a_tag_at_the_centre_of_a_square_it_reaches_the_known_optimum(protocol, count):
    keys = {"protocol": protocol, "options": {"period": 0.01}, "clocks": {"shared": "anchors"}}
    found = plan_anchors(open_floor(CENTRE, **keys, plan={"spacing": 0.2, "mounts": {"area": box(20, 20)}}), count)
    # The least dilution of precision in a plane is 2/√N, with or without an offset. Each anchor gives ten stamps.
    assert 1 - 1e-6 < found.bound_at((10, 10)) / (1.5e-10 * LIGHT / 10**0.5 * 2 / count**0.5) < 1.02


@pytest.mark.slow
@pytest.mark.parametrize("name", FLOORS)
def test_it_beats_every_regular_grid_and_random_layouts(name):
    scenario, count = FLOORS[name]
    found = plan_anchors(scenario(), count)
    grids = list(regular_grids(found))
    assert grids
    assert all(found.p95 < other.p95 for other in (*grids, *random_layouts(found, 20)))


def test_it_keeps_anchors_and_their_settings_and_stays_on_the_mounts():
    mounts = [{"line": [(0, 8), (12, 8)]}, {"points": [(12, 0)]}]
    found = plan_anchors(room(nodes=TWO, plan={"mounts": mounts}), 4, keep=["P"])
    assert list(found.anchors) == ["P", "Q", "A1", "A2"]
    assert found.anchors.pop("P") == (0, 0)
    assert all(y == 8 or (x, y) == (12, 0) for x, y in found.anchors.values())
    assert plan_anchors(room(nodes=TWO), 3, keep=True).scenario.simulate().site.nodes["P"].survey_sigma == 0.01


@pytest.mark.slow
def test_an_anchor_on_a_wall_is_on_one_side_of_it():
    scenario = offices(plan={"mounts": {"walls": True}, "spacing": 1})
    walls = shapely.MultiLineString([wall["points"] for wall in scenario.keys["walls"]])
    distances = shapely.distance(walls, shapely.points(list(plan_anchors(scenario, 8).anchors.values())))
    assert ((distances > 0.02) & (distances < 0.08)).all()


@pytest.mark.slow
def test_the_fewest_anchors_meet_the_accuracy_and_one_less_does_not():
    scenario = open_floor(box(40, 20), channel={"radio_range": 18}, plan={"spacing": 1})
    found = plan_anchors(scenario, accuracy=0.04)
    assert found.p95 <= 0.04
    with pytest.warns(TicklocWarning, match=r"not in the 95.0% that the plan asks for"):
        assert plan_anchors(scenario, len(found.anchors) - 1, accuracy=0.04).p95 > 0.04
    assert plan_anchors(found.scenario).map.equals(found.map)


@pytest.mark.parametrize(
    ("keys", "asked", "cause"),
    [
        ({}, {"anchors": 0}, "plan.anchors"),
        ({}, {"accuracy": -1}, "plan.accuracy"),
        ({}, {"anchors": 1, "keep": True}, "include the 2 that are kept"),
        ({}, {"anchors": 3, "keep": ["p"]}, "there is no anchor 'p'"),
        ({}, {"keep": True}, "how many anchors"),
        ({"plan": {"mounts": {"points": [(0, 0), (1, 1)]}}}, {"anchors": 3}, "room for only 2"),
        ({"plan": {"mounts": {"walls": True}}}, {"anchors": 3}, "mounts.0: no anchor can go there"),
        ({"plan": {"mounts": {"height": 3}}}, {"anchors": 3}, "two coordinates"),
        ({"protocol": Schedule(two_way("PQ", ["T1"]).slots), "options": {}}, {"anchors": 3}, "place exactly 2"),
    ],
)
def test_a_bad_request_is_named(keys, asked, cause):
    with pytest.raises(InputError, match=cause):
        plan_anchors(room(nodes=TWO, **keys), **asked)


@pytest.mark.slow
def test_the_command_writes_a_page_a_map_and_a_scenario_that_runs_from_anywhere(cli, monkeypatch):
    two_way(["A1", "A2", "A3", "A4"], ["T1"]).save("plan.csv")
    Path("room.toml").write_text(ROOM)
    out, _ = cli("plan", "room.toml", "--anchors", 4, "--keep", "A2", "--out", "deep/plan")
    assert "a fix in 100 % of the area" in out
    page, table = Path("deep/plan/plan.html").read_text(), pd.read_csv("deep/plan/map.csv")
    assert (page.count("<img"), "<b>Room" in page) == (3, False)
    assert (list(table.columns), len(table)) == (["x", "y", "anchors", "bound"], 96)
    assert len(pd.read_csv("deep/plan/outages.csv")) == 4
    assert "is an input" in cli("plan", "deep/plan/scenario.toml", "--out", "deep/plan", status=2)[1]
    assert "not in the 95.0%" in cli("plan", "room.toml", "--anchors", 4, "--accuracy", 1e-3, "--out", "a", status=1)[1]
    monkeypatch.chdir("deep")
    cli("run", "plan/scenario.toml", "--jobs", 1)
    assert np.allclose(plan_anchors("plan/scenario.toml").map, table)
    assert load_scenario("plan/scenario.toml").simulate().site.model.any_reference


@pytest.mark.slow
def test_a_plan_replaces_an_earlier_one_but_nothing_that_was_edited(tmp_path):
    found = plan_anchors(room(nodes=TWO))
    write_plan(found, tmp_path)
    assert "a fix in 0 % of the area" in write_plan(found, tmp_path).read_text()
    assert (tmp_path / "map.csv").read_text().splitlines()[1] == "0.5,0.5,2,"
    (tmp_path / "scenario.toml").write_text("mine")
    with pytest.raises(InputError, match=r"scenario\.toml already exists"):
        write_plan(found, tmp_path)


@pytest.mark.slow
def test_design_takes_a_scripts_messages_from_a_run_and_promises_nothing_out_of_reach(cli):
    out, _ = cli("design", "tracking", "--set", "duration=1", "--set", "nodes.T1.motion={}", "--out", "plans")
    assert out.splitlines()[3].split()[0] == "30"
    assert Path("plans/bound-map.png").exists()
    out, errors = cli("design", "ordering", "--set", "order=burst", "--set", "channel.radio_range=[1, 1000]")
    assert [line.count("–") for line in out.splitlines()[3:7]] == [5, 0, 5, 0]
    assert "radio_range = 1: no message reaches" in errors
