"""Walls from DXF and GeoJSON."""

import json
import math

import ezdxf
import numpy as np
import pytest

from scenarios import load_scenario, run_study
from sim import read_walls
from sim.log import InputError, TicklocWarning
from sim.world.floor.walls import as_walls

BRICK, RACK = {"loss": 8, "extra_path": 0.1}, {"loss": 3, "solid": True, "height": 2}


def drawing(path, unit=4, factor=1000, **saving):
    """A room of 10 m by 6 m with a round pillar, a partition that is drawn twice, and two racks from one block."""
    document = ezdxf.new(units=unit)
    space, on = document.modelspace(), {"layer": "A-Wall"}
    space.add_lwpolyline(factor * np.array([(0, 0), (10, 0), (10, 6), (0, 6)]), close=True, dxfattribs=on)
    space.add_line((5 * factor, 0), (5 * factor, 4 * factor), dxfattribs=on)
    space.add_line((5 * factor, 3 * factor), (5 * factor, factor), dxfattribs=on)
    space.add_circle((8 * factor, 3 * factor), 0.5 * factor, dxfattribs=on)
    space.add_text("Office", dxfattribs={"layer": "Notes"})
    block = document.blocks.new("rack")
    for start, end in (((0, 0), (2, 0)), ((2, 0), (2, 1)), ((2, 1), (0, 1)), ((0, 1), (0, 0))):
        block.add_line(start, end)
    for x in (2, 4):
        placing = {"layer": "Racks", "rotation": 90, "xscale": factor, "yscale": factor}
        space.add_blockref("rack", (x * factor, factor), dxfattribs=placing)
    document.layers.add("Doors")
    document.saveas(path, **saving)
    return path


def geojson(path, features, **more):
    listed = [
        {"type": "Feature", "properties": properties, "geometry": {"type": kind, "coordinates": coordinates}}
        for properties, kind, coordinates in features
    ]
    path.write_text("\ufeff" + json.dumps({"type": "FeatureCollection", "features": listed, **more}), encoding="utf-8")
    return path


@pytest.mark.parametrize("form", [{}, {"unit": 2, "factor": 1 / 0.3048}, {"fmt": "bin"}])
def test_a_dxf_plan(tmp_path, form):
    walls = as_walls(read_walls(drawing(tmp_path / "plan.dxf", **form), {"a-wall": BRICK, "Racks": RACK}))
    # Two racks, the partition once, the pillar's two sides and the room's end.
    assert walls.between((0.5, 2.9), (11, 2.9)) == pytest.approx((4 * 3 + 4 * 8, 0.4, 8))
    assert walls.between((0.5, 2.9, 2.5), (6, 2.9, 2.5))[2] == 1
    assert walls.between((0.5, 5), (9, 5))[2] == 0
    assert [walls.between((7, 3 + aside), (9, 3 + aside))[2] for aside in (0.49, 0.51)] == [2, 0]
    assert [np.min(wall.points, axis=0).tolist() for wall in walls if wall.solid] == [
        pytest.approx(corner, abs=1e-5) for corner in ([1, 1], [3, 1])
    ]


@pytest.mark.parametrize(
    ("form", "keys", "cause"),
    [
        ({"unit": 0}, {}, r"in m, the unit assumed, the plan is 10,000 m across.*mm, cm"),
        ({"unit": 6}, {}, "the unit that the file states"),
        ({"factor": 1}, {}, r"in mm, .* is 0.0100 m across"),
        ({}, {"unit": "metres"}, "the unit that you state"),
        ({}, {"unit": "furlong"}, "unit"),
        ({}, {"unit": "degrees"}, "needs its origin"),
        ({}, {"origin": (9e7, 0)}, "from the nearest wall"),
        ({}, {"layers": {"Doors": BRICK}}, "the layer 'Doors' is empty.*A-Wall, Racks"),
        ({}, {"layers": {"Notes": BRICK}}, "the layer 'Notes' is empty"),
        ({}, {"layers": {"A-Walls": BRICK}}, "did you mean 'A-Wall'"),
        ({}, {"layers": {"Racks": {}}}, "layers.Racks: give the wall a loss"),
    ],
)
def test_a_wrong_unit_or_an_empty_layer_is_named(tmp_path, form, keys, cause):
    with pytest.raises(InputError, match=cause):
        read_walls(drawing(tmp_path / "plan.dxf", **form), **{"layers": {"A-Wall": BRICK}} | keys)


def test_a_stated_unit_wins_over_the_files_with_a_warning(tmp_path):
    with pytest.warns(TicklocWarning, match="says that its unit is m, and was read in mm"):
        walls = read_walls(drawing(tmp_path / "plan.dxf", unit=6), {"*": BRICK}, unit="mm", origin=(1000, 0))
    assert np.concatenate([wall.points for wall in walls]).max(axis=0).tolist() == [9, 6]


def test_rooms_that_share_a_wall_in_geojson(tmp_path):
    rooms = [[[[x, 0, 0], [x + 4, 0, 0], [x + 4, 3, 0], [x, 3, 0], [x, 0, 0]]] for x in (0, 4)]
    features = [({"Type": "room"}, "MultiPolygon", rooms), ({"type": "glass"}, "LineString", [[6, 0], [6, 2]])]
    path = geojson(tmp_path / "plan.json", [*features, (None, "Point", [1, 1])])
    walls = read_walls(path, {"room": BRICK, "*": {"loss": 1}}, layer_property="type")
    assert as_walls(walls).between((1, 1), (7, 1)) == (9, 0.1, 2)
    with pytest.raises(InputError, match="no feature has the property 'layer'"):
        read_walls(path, {"room": BRICK})
    with pytest.raises(InputError, match="'glass' has no closed outline"):
        read_walls(path, {"glass": RACK}, layer_property="type")


def test_geojson_in_degrees(tmp_path):
    path = geojson(
        tmp_path / "plan.geojson", [({}, "LineString", [[11, 60], [11.001, 60], [11.001, 60.001]])], name="w"
    )
    with pytest.raises(InputError, match="degrees, with an origin"):
        read_walls(path, {"w": BRICK})
    with pytest.raises(InputError, match=r"give it as \[longitude, latitude\]"):
        read_walls(path, {"w": BRICK}, unit="degrees", origin=(60, 11))
    (wall,) = read_walls(path, {"w": BRICK}, unit="degrees", origin=(11, 60))
    # At 60° a degree is 55,800 m of longitude and 111,412 m of latitude.
    assert math.dist(max(wall.points, key=sum), (55.8, 111.412)) < 0.005


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("plan.dwg", b"AC1032\0\0", "save it as DXF"),
        ("plan.dxf", b"0\nSECTION\n2\nENTITIES\n0\nLINE\n10\nten\n", "cannot be read"),
        ("plan.dxf", b"", "cannot be read"),
        ("plan.json", b"x,y\n", "neither DXF nor GeoJSON"),
        ("plan.json", b"[1]", "not GeoJSON"),
        ("plan.json", b'{"type": "LineString", "coordinates": [["a", 0], [1]]}', "not pairs of numbers"),
        ("plan.json", b'{"type": "LineString", "coordinates": [[NaN, 0], [9, 9]]}', "not finite"),
        ("plan.json", b'{"type": "FeatureCollection", "features": []}', "has no lines"),
    ],
)
def test_a_file_that_is_no_plan(tmp_path, name, content, cause):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=rf"{name}: .*{cause}"):
        read_walls(tmp_path / name, {"*": BRICK})


def test_a_study_knows_its_floor_plan_by_the_walls(tmp_path):
    (tmp_path / "study.toml").write_text(
        'protocol = "two-way"\ntrials = 2\nsigma = 1e-10\nlayout = { size = [10, 6], anchors = 4, tags = 1 }\n'
        '[floor_plan]\nfile = "plan.dxf"\nlayers.A-Wall = { extra_path = 0.2 }\n'
    )
    drawing(tmp_path / "plan.dxf")
    scenario = load_scenario(tmp_path / "study.toml", {"floor_plan.layers.A-Wall.extra_path": 0.3})
    assert {wall.extra_path for wall in scenario.simulate().truth.walls} == {0.3}
    run_study(tmp_path / "study.toml", tmp_path / "out", jobs=1)
    drawing(tmp_path / "plan.dxf", unit=5, factor=100)
    run_study(tmp_path / "study.toml", tmp_path / "out", progress=pytest.fail)
    drawing(tmp_path / "plan.dxf", factor=900)
    with pytest.raises(InputError, match="differs in the key floor_plan"):
        run_study(tmp_path / "study.toml", tmp_path / "out")
