"""Random walks, judged by shapely."""

import numpy as np
import pytest
import shapely

from scenarios import Scenario, load_scenario
from sim import Motion, simulate
from sim.log import InputError
from tests.helpers import pair

AREA = [(0, 0), (20, 0), (20, 6), (8, 6), (8, 14), (0, 14)]
WALLS = [
    {"points": [(12, 0), (12, 2.5)], "extra_path": 0.1},
    {"points": [(12, 3.5), (12, 6), (3, 2)], "extra_path": 0.1},
    {"points": [(2, 8), (6, 8), (6, 11), (2, 11)], "extra_path": 0.1, "solid": True},
]


def scenario(**keys):
    layout = {"size": (20, 14), "anchors": 1, "tags": 4, "walk": 1.4}
    return Scenario(
        **{"protocol": "blinks", "duration": 0.1, "layout": layout, "walls": WALLS, "plan": {"area": AREA}} | keys
    )


@pytest.mark.parametrize("trial", [0, *(pytest.param(trial, marks=pytest.mark.slow) for trial in range(1, 20))])
def test_drawn_tags_keep_their_speed_stay_in_the_area_and_pass_through_no_wall(trial):
    truth, times = scenario().simulate(trial).truth, np.arange(2100) / 7
    floor = shapely.Polygon(AREA).difference(shapely.Polygon(WALLS[2]["points"]))
    for name in ("T1", "T2", "T3", "T4"):
        points = truth.position(name, times)
        path = shapely.LineString(points)
        assert floor.contains(path)
        assert not any(path.intersects(shapely.LineString(wall["points"])) for wall in WALLS)
        assert path.length == pytest.approx(1.4 * times[-1], rel=1e-3)
        assert path.buffer(1).intersection(floor).area > 0.2 * floor.area
    assert not truth.moves("A1")


def test_a_walk_is_the_same_in_whatever_order_it_is_read():
    first, second = (scenario().simulate().truth for _ in range(2))
    second.position("T1", 50)
    assert first.position("T1", [3, 9]).tolist() == second.position("T1", [3, 9]).tolist()


def test_in_the_open_its_heading_turns_a_radian_in_the_stated_length():
    truth = simulate(pair(a={"motion": Motion(walk={"speed": 1, "turning": 5})}), {}, 1).truth
    steps = np.diff(truth.position("a", np.arange(0, 3000, 0.2)), axis=0)
    headings = np.unwrap(np.arctan2(steps[:, 1], steps[:, 0]))
    assert np.diff(headings[::25]).std() == pytest.approx(1, rel=0.1)


@pytest.mark.parametrize("start", [(0, 0), (20, 3), (4, 8), (12, 1)])
def test_a_listed_node_may_start_on_an_edge_and_keeps_to_the_plans_area(start):
    for trial in range(5):
        truth = scenario(nodes={"W": {"position": start, "motion": {"walk": 2}}}).simulate(trial).truth
        path = shapely.LineString(truth.position("W", np.arange(200) / 10))
        assert shapely.Polygon(AREA).difference(shapely.Polygon(WALLS[2]["points"])).covers(path)
        assert path.length > 30


def test_walkers_keep_their_height():
    assert set(load_scenario("warehouse", {"duration": 0.1}).simulate().truth.position("T1", [0, 5, 60])[:, 2]) == {1.2}


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"nodes": {"W": {"position": (4, 9), "motion": {"walk": 1}}}}, "node W: its walk starts outside"),
        ({"nodes": {"W": {"position": (1, 1), "motion": {"walk": 1, "velocity": (1, 0)}}}}, "finds its own way"),
        ({"layout": {"size": (5, 5), "corner": (50, 0), "tags": 2}}, "outside plan.area"),
        ({"layout": {"size": (5, 5), "anchors": 2, "walk": 1}}, "there are none"),
        ({"plan": {"area": [(0, 0), (9, 9), (9, 0), (0, 9)]}}, r"plan.area: the outline meets itself at \(4.5, 4.5\)"),
    ],
)
def test_bad_walks_and_areas(keys, cause):
    with pytest.raises(InputError, match=cause):
        scenario(**keys).simulate()
