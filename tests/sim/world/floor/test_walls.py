"""Crossings, materials, and what walls do to a run."""

import math
import pickle

import numpy as np
import pytest

from sim import Channel, Clock, Motion, Radio, Wall, network, simulate
from sim.log import InputError, link_view
from sim.protocols import all_to_all
from sim.world.floor.materials import MATERIALS
from sim.world.floor.walls import as_walls
from tests.helpers import LIGHT, pair
from tests.peers.crossings import crossed

ONE = {"loss": 12, "extra_path": 0.4}


def random_plan(rng, count, size):
    """On a coarse grid, so that paths often meet corners, ends and whole walls. The figures add without rounding."""
    walls = []
    while len(walls) < count:
        points = rng.integers(0, size, 2) + rng.integers(-3, 4, (rng.integers(2, 5), 2)).cumsum(axis=0)
        if np.ptp(points, axis=0).any():
            height = {"height": int(rng.integers(1, 4))} if rng.random() < 0.4 else {}
            figures = {"loss": int(rng.integers(1, 20)), "extra_path": int(rng.integers(1, 9)) / 8}
            walls.append({"points": points.tolist(), **figures, **height})
    return walls


def check_against_brute_force(seed, paths):
    rng = np.random.default_rng(seed)
    size, space = int(rng.integers(4, 25)), 2 + seed % 2
    plan = random_plan(rng, int(rng.integers(1, 40)), size)
    ends = rng.integers(0, (size, size, 5)[:space], (paths, 2, space)) + (rng.random((paths, 1, 1)) < 0.3) * rng.random(
        (paths, 2, space)
    )
    expected = [crossed(plan, *own) for own in ends.tolist()]
    # Turned and moved far off, nothing is exactly on a line any more.
    for angle, shift in ((0, 0), (rng.uniform(0, 6), 5e5)):
        turn = np.array([(math.cos(angle), math.sin(angle)), (-math.sin(angle), math.cos(angle))])
        walls = as_walls({**wall, "points": wall["points"] @ turn + shift} for wall in plan)
        moved = np.concatenate((ends[..., :2] @ turn + shift, ends[..., 2:]), axis=2)
        assert [walls.between(*own) for own in moved.tolist()] == expected
        assert [walls.between(*own[::-1]) for own in moved.tolist()] == expected
        assert walls.between_all(moved[:, 0], moved[:, 1]).diagonal(axis1=1, axis2=2).T.tolist() == [
            *map(list, expected)
        ]


@pytest.mark.parametrize("seed", range(4))
def test_crossings_agree_with_brute_force(seed):
    check_against_brute_force(seed, 25)


@pytest.mark.slow
def test_crossings_agree_with_brute_force_on_many_plans():
    for seed in range(4, 104):
        check_against_brute_force(seed, 100)


@pytest.mark.parametrize(
    ("lines", "count"),
    [
        pytest.param([[(5, -3), (5, 0), (6, 3)]], 1, id="through a corner"),
        pytest.param([[(4, 3), (5, 0), (6, 3)]], 0, id="touching a corner"),
        pytest.param([[(5, -3), (5, 0)], [(5, 3), (5, 0)]], 1, id="a shared end"),
        pytest.param([[(5, -3), (5, 3)], [(5, 0), (7, 2)]], 1, id="a T"),
        pytest.param([[(5, -3), (5, -0.5)], [(5, 0.5), (5, 3)]], 0, id="a doorway"),
        pytest.param([[(5, -3), (5, -1)], [(5, 0), (5, 3)]], 0, id="a door's jamb"),
        pytest.param([[(2, 0), (8, 0)]], 0, id="along a wall"),
        pytest.param([[(2, 3), (2, 0), (8, 0), (8, -3)]], 1, id="along a wall that then blocks"),
        pytest.param([[(0, -3), (0, 3)]], 0, id="from a wall"),
        pytest.param([[(4, -1), (6, -1), (6, 1), (4, 1), (4, -1)]], 2, id="through a room"),
    ],
)
def test_corners_shared_ends_and_doorways(lines, count):
    walls = as_walls({"points": points, **ONE} for points in lines)
    assert walls.between((0, 0), (10, 0)) == (12 * count, 0.4 * count, count)


@pytest.mark.parametrize("name", sorted(MATERIALS.keys() - {"metal"}))
def test_a_material_follows_the_formulas_for_little_loss(name):
    permittivity, factor, exponent = MATERIALS[name]
    index, conductivity = permittivity**0.5, factor * 4**exponent
    # ITU-R P.2040 gives 1636·σ/√ε dB a metre, and Fresnel each face's share of the power.
    expected = 1636 * conductivity / index * 0.2 - 20 * math.log10(1 - ((index - 1) / (index + 1)) ** 2)
    wall = Wall(points=[(0, 0), (0, 1)], material=name.title(), thickness=0.2, frequency=4e9)
    assert wall.crossing == pytest.approx((expected, 0.2 * (index - 1)), rel=0.04)
    assert wall.changed(loss=3, faces=2).crossing == (1.5, wall.crossing[1] / 2)


def test_metal_lets_nothing_through():
    walls = [{"points": [(5, -1), (5, 1)], "material": "metal", "thickness": 1e-3}]
    assert not simulate(pair(), all_to_all, 3, radio=Radio(tx_power=100), walls=walls).truth.fates["received"]


@pytest.mark.parametrize("speed", [LIGHT, 343])
def test_a_tag_that_walks_behind_a_wall_is_heard_later_and_weaker_only_there(speed):
    graph = pair(a={"motion": Motion(waypoints=[(0, 0, -10), (20, 0, 10)])})
    walls, world = [{"points": [(5, -1), (5, 2)], **ONE}], {"radio": Radio(), "channel": Channel(speed=speed)}
    clear, walled = (simulate(graph, all_to_all, 20, **world, walls=own) for own in ((), walls))
    truth = walled.true_stamps.query("event == 'rx'")
    is_behind = np.where(truth["node"] == "a", truth["y"], truth["sender_y"]).clip(-2, 4) % 6 != 4
    assert 10 <= is_behind.sum() <= 14
    assert list(truth["nlos"]) == list(truth["walls"] == 1) == list(is_behind)
    assert truth["obstruction"].to_numpy() == pytest.approx(0.4 * is_behind)
    before, after = (run.truth.receptions for run in (clear, walled))
    assert (after["delay"] - before["delay"]).to_numpy() * speed == pytest.approx(0.4 * is_behind, abs=1e-6)
    assert (before["rssi"] - after["rssi"]).to_numpy() == pytest.approx(12 * is_behind, abs=1e-9)
    assert not clear.true_stamps["nlos"].any()
    assert pickle.loads(pickle.dumps(walled.truth.walls)).between((0, 0), (10, 0))[2] == 1


def test_a_rack_blocks_a_tag_but_not_the_anchors_above_it_and_adds_to_a_drawn_bias():
    graph = network({"A": (0, 0, 6), "B": (10, 0, 6)}, {"T": (7, 0, 1)})
    rack = Wall(points=[(4, -5), (6, -5), (6, 5), (4, 5)], solid=True, height=4, extra_path=0.25)
    run = simulate(graph, all_to_all, 1, walls=[rack], channel=Channel(nlos_bias=0.1))
    heard = run.true_stamps.query("event == 'rx'").set_index(["sender", "node"])
    assert {ends for ends, count in heard["walls"].items() if count} == {("A", "T"), ("T", "A")}
    assert heard.loc[("A", "T"), "delay"] * LIGHT == pytest.approx(math.hypot(7, 5) + 0.6)
    assert heard.loc[("A", "T"), "obstruction"] == pytest.approx(0.6)
    assert not run.warnings


def test_walls_that_no_path_meets_change_no_stamp():
    graph = pair(a={"motion": Motion(acceleration=0.1)})
    world = {"clock": Clock(preset="dw1000"), "radio": Radio(fading="rayleigh"), "channel": Channel(loss=0.2)}
    logs = [
        simulate(graph, all_to_all, 9, **world, walls=own).log for own in ((), [{"points": [(40, 0), (40, 9)], **ONE}])
    ]
    assert len(link_view(logs[0])) > 5
    assert logs[0].equals(logs[1])


@pytest.mark.parametrize(
    ("wall", "cause"),
    [
        ({}, "give the wall a loss"),
        ({"material": "concret", "thickness": 0.2}, "did you mean 'concrete'"),
        ({"material": "brick"}, "give the thickness"),
        ({"material": "brick", "thickness": 115}, "thickness is in metres"),
        ({"material": "brick", "thickness": 0.1, "frequency": 6.5}, "frequency is in Hz"),
        ({"loss": 3, "thickness": 0.1}, "belong to a material"),
        ({"loss": -3}, "loss"),
        ({"loss": 3, "points": [(1, 1), (1, 1)]}, "two that differ"),
        ({"loss": 3, "points": [(1, 1, 0), (2, 1, 0)]}, "points.0"),
        ({"loss": 3, "solid": True}, "needs three"),
    ],
)
def test_a_bad_wall_is_named(wall, cause):
    with pytest.raises(InputError, match=rf"walls\.0: .*{cause}"):
        simulate(pair(), all_to_all, 1, walls=[{"points": [(5, -1), (5, 1)]} | wall])


def test_a_material_is_refused_for_sound():
    walls = [{"points": [(5, -1), (5, 1)], "material": "wood", "thickness": 0.1}]
    with pytest.raises(InputError, match="are for radio"):
        simulate(pair(), all_to_all, 1, channel=Channel(speed=343), walls=walls)


@pytest.mark.parametrize(
    ("wall", "words"),
    [
        ({"loss": 3}, "add a radio"),
        ({"height": 2}, "have no heights"),
        ({"points": [(5000, -1000), (5000, 1000)]}, "check the unit"),
    ],
)
def test_a_wall_that_cannot_work_draws_a_warning(wall, words):
    graph, wall = (
        network({"A": (0, 0), "B": (9, 0)}, {"T": (3, 4)}),
        {"points": [(5, -1), (5, 1)], "extra_path": 1} | wall,
    )
    (warning,) = simulate(graph, all_to_all, 1, walls=[wall]).warnings
    assert words in warning
