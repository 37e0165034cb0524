"""Anchors on paths, a swarm with none, and coordinates on the Earth."""

from itertools import combinations

import numpy as np
import pymap3d
import pytest

from estimators import UndeterminedError, estimate, track
from estimators.model.earth import Earth
from estimators.tracking.recorded import replay
from sim.log import InputError, Site, read_site, write_site
from tests.departures.readings import KINDS, Drive, Walk, log_of, odometry, ranges, rows


def cut(site, name, end):
    path = site.paths[name]
    count = int(np.searchsorted(path.host_time, end, "right"))
    return site.changed(anchors={**site.anchors, name: {key: part[:count] for key, part in path}})


def test_a_paths_own_error_widens_the_track():
    _, log, site, _ = KINDS["anchors that move"](np.random.default_rng(0))
    site = site.changed(readings={"range": {"sigma": 0.1}})
    vague = {name: {**dict(path), "sigma": [1.0] * len(path.sigma)} for name, path in site.paths.items()}
    sigmas = [track(log, each, smooth=True)["x_sigma"].median() for each in (site, site.changed(anchors=vague))]
    assert sigmas[1] > 2 * sigmas[0]


def test_a_path_that_ends_early_is_named_and_not_extrapolated():
    _, log, site, _ = KINDS["anchors that move"](np.random.default_rng(0))
    done = replay(log, cut(site, "B", 10))
    (note,) = done.warnings
    assert "B" in note
    assert "path" in note
    spoilt = log.assign(value=log["value"] + 0.2 * ((log["peer"] == "B") & (log["host_time"] > 10.01)))
    assert replay(spoilt, cut(site, "B", 10)).table(True)["x"].to_numpy() == pytest.approx(
        done.table(True)["x"], abs=5e-3
    )


def test_paths_on_another_clock_are_named():
    _, log, site, _ = KINDS["anchors that move"](np.random.default_rng(0))
    with pytest.raises(UndeterminedError, match="path"):
        track(log.assign(host_time=log["host_time"] + 1.7e9), site)


def test_a_site_keeps_its_paths_in_files_beside_it(tmp_path):
    _, _, site, _ = KINDS["anchors that move"](np.random.default_rng(0))
    write_site(site, tmp_path / "site.toml")
    assert read_site(tmp_path / "site.toml") == site
    (tmp_path / "site.path-2.csv").unlink()
    with pytest.raises(InputError, match=r"site\.path-2\.csv"):
        read_site(tmp_path / "site.toml")


def swarm(seed, with_odometry):
    rng, starts = np.random.default_rng(seed), {"P": (0.0, 0.0), "Q": (25.0, 0.0), "R": (20.0, 25.0), "S": (-5.0, 20.0)}
    paths = {name: Drive(rng, 30, 0.1, start) for name, start in starts.items()}
    parts = [ranges(rng, paths[a], {b: paths[b]}, 0.1, a, every=2) for a, b in combinations(paths, 2)]
    parts += [odometry(rng, path, name) for name, path in paths.items() if with_odometry]
    return paths, log_of(*parts)


@pytest.mark.parametrize("with_odometry", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_swarm_with_no_anchors_keeps_its_shape(with_odometry):
    paths, log = swarm(0, with_odometry)
    fixes = track(log, Site(dimensions=2), smooth=True)
    places = {name: own.groupby("time")[["x", "y"]].last() for name, own in fixes.groupby("node", observed=True)}
    assert set(places) == set(paths)
    for a, b in combinations(paths, 2):
        apart = (places[a] - places[b]).dropna()
        true = np.linalg.norm(paths[a](apart.index) - paths[b](apart.index), axis=1)
        assert np.sqrt(np.mean((np.linalg.norm(apart, axis=1) - true) ** 2)) < 0.07


@pytest.mark.slow
def test_with_odometry_a_swarms_axes_stay_where_its_first_node_began():
    paths, log = swarm(1, True)
    fixes = track(log, Site(dimensions=2), smooth=True)
    for name, own in fixes.groupby("node", observed=True):
        true = (paths[name](own["time"]) - paths["P"].places[0]) @ (1, 1j) * np.exp(-1j * paths["P"].headings[0])
        errors = np.abs(own["x"] + 1j * own["y"] - true)
        assert errors.median() < 1.5
        assert (errors < 3 * np.hypot(own["x_sigma"], own["y_sigma"]) + 1e-3).mean() > 0.95


def in_space(points):
    return np.stack(pymap3d.geodetic2ecef(*np.asarray(points, dtype=float).T), axis=-1)


# Some 300 km across, astride the date line.
STATIONS = {
    "N": (-15.5, 179.2, 40.0),
    "E": (-17.0, -178.6, 900.0),
    "S": (-18.6, 179.9, 5.0),
    "W": (-17.1, 178.1, 300.0),
}


def on_earth(rng, times, points, sigma=0.5):
    return log_of(
        *(
            rows(times, "range", "T", name, rng.normal(np.linalg.norm(in_space(points) - in_space(at), axis=1), sigma))
            for name, at in STATIONS.items()
        )
    )


def test_a_limit_on_height_follows_the_earth():
    place = (-16.2, -179.3, 12.0)
    log = on_earth(np.random.default_rng(0), np.arange(20.0), [place] * 20)
    node = estimate(log, Site(frame="wgs84", anchors=STATIONS, unknown={"z": 12.0})).nodes["T"]
    assert node.position[2] == pytest.approx(12.0, abs=1e-3)
    assert np.linalg.norm(in_space(node.position) - in_space(place)) < 0.3


@pytest.mark.parametrize("smooth", [False, True])
def test_an_aircraft_is_tracked_across_the_date_line(smooth):
    rng, times = np.random.default_rng(0), np.arange(200.0)
    points = np.column_stack((-17 + times / 2000, 179.85 + times / 600, np.full(200, 9000.0)))
    site = Site(frame="wgs84", anchors=STATIONS, unknown={"z": (0, 15000)}, tuning={"start_speed": 300})
    fixes = track(on_earth(rng, times, points), site, smooth=smooth)
    assert fixes["longitude"].iloc[0] > 179 > -179 > fixes["longitude"].iloc[-1]
    errors = in_space(fixes[["latitude", "longitude", "height"]]) - in_space(points[fixes["time"].round().astype(int)])
    sizes, stated = np.linalg.norm(errors, axis=1), np.linalg.norm(fixes[["x_sigma", "y_sigma", "z_sigma"]], axis=1)
    assert np.median(sizes) < 5
    assert np.mean(sizes < 2.5 * stated) > 0.9


def test_heights_agree_with_the_geodesy_library_far_from_the_middle():
    earth, rng = Earth(STATIONS.values()), np.random.default_rng(0)
    points = rng.uniform((-22, 175, -4000), (-12, 185, 12000), (200, 3))
    level = np.column_stack((earth.cartesian(points)[:, :2], points[:, 2]))
    assert earth.lowered(level) == pytest.approx(earth.cartesian(points), abs=0.02)


def test_latitude_and_longitude_that_are_swapped_are_named():
    with pytest.raises(InputError, match="latitude and longitude look swapped"):
        Site(frame="wgs84", anchors={name: (b, a, c) for name, (a, b, c) in STATIONS.items()})


def test_a_swap_that_leaves_valid_coordinates_shows_in_the_ranges():
    rng, origin = np.random.default_rng(0), (52.0, 4.4, 0.0)
    flat = {"A": (0.0, 0.0), "B": (400.0, 0.0), "C": (400.0, 300.0), "D": (0.0, 300.0)}
    anchors = {name: pymap3d.enu2geodetic(*place, 0.0, *origin) for name, place in flat.items()}
    site = Site(frame="wgs84", anchors={name: (b, a, c) for name, (a, b, c) in anchors.items()}, unknown={"z": 0.0})
    log = ranges(rng, Walk(rng, 10, 0.1, start=(100.0, 120.0)), flat, 0.1)
    assert any("swapped" in note for note in replay(log, site).warnings)


def test_bounds_on_height_do_not_draw_a_node_on_the_ground_towards_their_middle():
    place = (-16.2, -179.3, 12.0)
    log = on_earth(np.random.default_rng(0), np.arange(20.0), [place] * 20)
    node = estimate(log, Site(frame="wgs84", anchors=STATIONS, unknown={"z": (0, 15000)})).nodes["T"]
    assert abs(node.position[2] - 12) < 3 * node.position_covariance[2, 2] ** 0.5 < 150


@pytest.mark.parametrize("reach", [2e3, 2e5])
def test_a_smoothed_track_among_distant_anchors_is_as_certain_at_its_start_as_at_its_end(reach):
    """The geometry stays the same, and the motion model reads the same backwards."""
    rng = np.random.default_rng(0)
    anchors = {"A": (-reach, -reach), "B": (reach, -reach), "C": (reach, reach), "D": (-reach, reach)}
    site = Site(anchors=anchors, readings={"range": {"sigma": 0.1}})
    log = ranges(rng, Walk(rng, 10, 0.1), anchors, 0.1)
    # One range at a time, so that the first fixes come before the filter has a position.
    log["host_time"] += 0.001 * (log.index % len(anchors))
    sigmas = track(log, site, smooth=True)["x_sigma"].to_numpy()
    assert sigmas[:8] == pytest.approx(sigmas[:-9:-1], rel=0.1)
