"""Logs of readings from their formulas written out, which owe nothing to `sim` or to the estimators' equations."""

from itertools import cycle

import numpy as np
import pandas as pd
from scipy.stats import chi2

from estimators import Measurement
from estimators.tracking.recorded import replay
from sim.log import Site
from tests.tracks import axes_of, covariances

ROOM = {"A": (0.0, 0.0), "B": (40.0, 0.0), "C": (40.0, 30.0), "D": (0.0, 30.0)}
HALL = {"A": (0.0, 0.0, 3.0), "B": (40.0, 0.0, 0.5), "C": (40.0, 30.0, 4.0), "D": (0.0, 30.0, 1.0), "E": (20, -5, 9.0)}


class Walk:
    """A path of white acceleration, as the tracker's model has it, that is drawn again until it keeps to the middle."""

    def __init__(self, rng, duration, step, start=(20.0, 15.0), acceleration=0.5, reach=13.0):
        self.times, space = np.arange(0, duration + step / 2, step), len(start)
        root = np.linalg.cholesky([[step**3 / 3, step**2 / 2], [step**2 / 2, step]]) * acceleration
        while True:
            kicks = rng.normal(size=(len(self.times), space, 2)) @ root.T
            self.velocities = rng.normal(0, 0.3, space) + kicks[..., 1].cumsum(axis=0)
            self.places = start + (step * (self.velocities - kicks[..., 1]) + kicks[..., 0]).cumsum(axis=0)
            if np.abs(self.places - start).max() < reach:
                return

    def __call__(self, times):
        return np.column_stack([np.interp(np.atleast_1d(times), self.times, axis) for axis in self.places.T])


class Drive(Walk):
    """A vehicle that goes where it is heading, along arcs, at a speed and a rate of turn that vary."""

    def __init__(self, rng, duration, step, start=(20.0, 8.0), speed=1.0):
        self.times, (one, other, facing) = np.arange(0, duration + step / 2, step), rng.uniform(0, 2 * np.pi, 3)
        self.steps = step * speed * (1 + 0.5 * np.sin(0.4 * self.times + one))
        self.turns = step * (0.2 * rng.choice((-1, 1)) + 0.4 * np.sin(0.3 * self.times + other))
        self.steps[0] = self.turns[0] = 0.0
        self.headings = facing + self.turns.cumsum()
        chords = self.steps * np.sinc(self.turns / (2 * np.pi)) * np.exp(1j * (self.headings - self.turns / 2))
        self.places = start + np.column_stack((chords.real, chords.imag)).cumsum(axis=0)


def rows(times, kind, node, peer, values, **more):
    return pd.DataFrame({"host_time": times, "kind": kind, "node": node, "peer": peer, "value": values, **more})


def log_of(*parts):
    return pd.concat(parts, ignore_index=True).sort_values("host_time", kind="stable", ignore_index=True)


def _place(peer, times):
    return peer(times) if callable(peer) else np.asarray(peer)


def ranges(rng, walk, anchors, sigma, node="T", every=1):
    """`sigma` may be a function of the distance."""
    parts, times = [], walk.times[::every]
    for name, place in anchors.items():
        distance = np.linalg.norm(walk(times) - _place(place, times), axis=1)
        noise = rng.normal(size=len(times)) * (sigma(distance) if callable(sigma) else sigma)
        parts.append(rows(times, "range", node, name, distance + noise))
    return log_of(*parts)


def differences(rng, walk, anchors, sigma, node="T"):
    """Each against the first anchor, from ranges that have this `sigma`."""
    first, each = next(iter(anchors)), ranges(rng, walk, anchors, sigma, node)
    to_first = each[each["peer"] == first].set_index("host_time")["value"]
    each = each[each["peer"] != first]
    return each.assign(kind="difference", other=first, value=each["value"] - each["host_time"].map(to_first))


def azimuths(rng, walk, anchors, sigma, node="T", kind="azimuth"):
    parts = []
    for name, place in anchors.items():
        east, north = (walk.places - _place(place, walk.times)).T[:2]
        angles = np.arctan2(north, east) + rng.normal(0, sigma, len(east))
        parts.append(rows(walk.times, kind, node, name, np.angle(np.exp(1j * angles))))
    return log_of(*parts)


def heights(rng, walk, sigma, node="T"):
    return rows(walk.times, "height", node, None, walk.places[:, 2] + rng.normal(0, sigma, len(walk.times)))


def odometry(rng, drive, node="T", sigmas=(0.005, 0.003), scale=0.02, gyro_bias=0.004):
    times, count = drive.times[1:], len(drive.times) - 1
    steps = drive.steps[1:] * (1 + scale) + rng.normal(0, sigmas[0], count)
    turns = drive.turns[1:] + gyro_bias * np.diff(drive.times) + rng.normal(0, sigmas[1], count)
    return log_of(rows(times, "forward", node, None, steps), rows(times, "turn", node, None, turns))


def scored(fixes, ideal, walks):
    """The mean squared error, the mean variance of the bound, and the share of 95 % regions that hold the truth."""
    truth = np.zeros((len(fixes), len(axes_of(fixes))))
    for name, walk in walks.items():
        truth[(fixes["node"] == name).to_numpy()] = walk(fixes["time"][fixes["node"] == name].to_numpy())
    errors, spreads = fixes[axes_of(fixes)].to_numpy() - truth, covariances(fixes)
    squares = (errors[:, None] @ np.linalg.pinv(spreads) @ errors[..., None]).ravel()
    least = np.nan if ideal is None else covariances(ideal).trace(axis1=1, axis2=2).mean()
    return (errors**2).sum(axis=1).mean(), least, np.mean(squares < chi2.ppf(0.95, errors.shape[1]))


def bearing(value, node, peer):
    east, north, _ = (node - peer).T
    return np.angle(np.exp(1j * (value - np.arctan2(north, east))))


def elevation(value, node, peer):
    east, north, up = (node - peer).T
    return value - np.arctan2(up, np.hypot(east, north))


def _on_the_floor(make, sigma):
    def case(rng):
        walk = Walk(rng, 20, 0.1)
        return walk, make(rng, walk, ROOM, sigma), Site(anchors=ROOM), ()

    return case


def _with_heights(rng):
    walk = Walk(rng, 20, 0.1, start=(20.0, 15.0, 2.0))
    return walk, log_of(ranges(rng, walk, HALL, 0.1), heights(rng, walk, 0.05)), Site(anchors=HALL), ()


def _with_odometry(rng):
    drive = Drive(rng, 60, 0.1)
    return drive, log_of(ranges(rng, drive, ROOM, 0.3, every=5), odometry(rng, drive)), Site(anchors=ROOM), ()


def _from_ships(rng):
    """Each anchor circles, and its path has a fix every second with an error of its own."""
    walk, times, sigma = Walk(rng, 20, 0.1), np.arange(-1.0, 22.0), 0.1

    def circling(centre):
        return lambda at: centre + 3 * np.column_stack((np.cos(at / 8 + centre[0]), np.sin(at / 8 + centre[0])))

    ships = {name: circling(np.array(place)) for name, place in ROOM.items()}
    paths = {
        name: {"host_time": times, "position": rng.normal(path(times), sigma), "sigma": [sigma] * len(times)}
        for name, path in ships.items()
    }
    return walk, ranges(rng, walk, ships, 0.1), Site(anchors=paths), ()


def _angles_of_arrival(rng):
    walk = Walk(rng, 20, 0.1, start=(20.0, 15.0, 2.0))
    parts = [azimuths(rng, walk, HALL, 0.02, kind="bearing")]
    for name, place in HALL.items():
        apart = walk.places - place
        angles = np.arcsin(apart[:, 2] / np.linalg.norm(apart, axis=1))
        parts.append(rows(walk.times, "elevation", "T", name, rng.normal(angles, 0.02)))
    measurements = [Measurement("bearing", bearing, 0.02), Measurement("elevation", elevation, 0.02)]
    return walk, log_of(*parts), Site(anchors=HALL), measurements


def _with_carrier(rng):
    """Sound under water, from anchors on one clock to a tag whose own is 30 ppm fast. The carrier shows Doppler."""
    walk, speed, skew, sigmas = Walk(rng, 20, 0.1), 1500.0, 1 + 30e-6, (7e-5, 1e-4)
    stamps = []
    for number, (time, name) in enumerate(zip(walk.times[2:], cycle(ROOM))):
        apart = walk.places[number + 2] - ROOM[name]
        distance = np.linalg.norm(apart)
        rate = (1 - walk.velocities[number + 2] @ apart / distance / speed) / skew - 1
        heard = rng.normal(skew * time + 5, sigmas[0]), rng.normal(rate, sigmas[1])
        stamps += [(number, "tx", name, name, time - distance / speed, np.nan), (number, "rx", "T", name, *heard)]
    log = pd.DataFrame(stamps, columns=["message", "event", "node", "sender", "time", "rate_offset"])
    site = Site(speed=speed, reference="A", anchors=ROOM, clocks={"shared": "anchors"}, stamps={"rx_sigma": sigmas[0]})
    return walk, log, site, ()


# From a generator of random numbers, each gives a true path, a log, a site and a user's measurements.
KINDS = {
    "range": _on_the_floor(ranges, 0.1),
    "range, with noise that grows": _on_the_floor(ranges, lambda distance: 0.02 + 0.0005 * distance**2),
    "difference": _on_the_floor(differences, 0.1),
    "azimuth": _on_the_floor(azimuths, 0.02),
    "height": _with_heights,
    "odometry": _with_odometry,
    "anchors that move": _from_ships,
    "rate_offset": _with_carrier,
    "a user's own": _angles_of_arrival,
}


def scores(kind, seed):
    """`scored` for the filter and the smoother, and the warnings."""
    walk, log, site, measurements = KINDS[kind](np.random.default_rng(seed))
    done = replay(log, site, measurements=measurements)
    bounds = (done.bound(lambda name, time: walk(time)[0], smooth) for smooth in (False, True))
    return [scored(done.table(smooth), ideal, {"T": walk}) for smooth, ideal in enumerate(bounds)], done.warnings


def over_trials(kind, trials=40):
    """For the filter and the smoother, the RMSE over the bound and the coverage; and the share of runs that warn."""
    each, warnings = zip(*(scores(kind, seed) for seed in range(trials)), strict=True)
    squares, least, coverage = np.mean(each, axis=0).T
    return np.sqrt(squares / least), coverage, np.mean(list(map(bool, warnings)))
