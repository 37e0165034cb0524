"""A sender's rate as a receiver measures it from the carrier."""

import math

import numpy as np

from sim import streams
from sim.utilities.arrays import Array, groups
from sim.world.stations import Station
from sim.world.world import World

# Velocities are taken over so many seconds.
_STEP = 1e-4
# It makes the carrier's noise another stream than the stamp's.
_SALT = np.uint64(streams.key("carrier"))


def rate_offsets(
    world: World, sender: Array, receiver: Array, left: Array, came: Array, keys: Array, counts: Array
) -> Array:
    """For each reception: the sender's rate over the receiver's, Doppler included, less 1.

    The nodes are given by their indices, and the true times in seconds. `keys` and `counts` are those of the stamps'
    noise.
    """
    sending, hearing = _rate_errors(world, sender, left), _rate_errors(world, receiver, came)
    offsets = (sending - hearing) / (1 + hearing)
    moves = np.array([station.path is not None for station in world.stations])
    for row in np.flatnonzero(moves[sender] | moves[receiver]).tolist():
        ends = world.stations[sender[row]], world.stations[receiver[row]]
        offsets[row] += (1 + offsets[row]) * _doppler(*ends, float(left[row]), float(came[row]), world.channel.speed)
    if sigma := world.channel.rate_sigma:
        offsets += sigma * streams.normals(keys ^ _SALT, counts)
    return np.asarray(offsets)


def _rate_errors(world: World, nodes: Array, times: Array) -> Array:
    errors = np.empty(len(nodes))
    for rows in groups(nodes):
        errors[rows] = world.stations[nodes[rows[0]]].clock.rate_errors(times[rows])
    return errors


def _doppler(sender: Station, receiver: Station, left: float, came: float, speed: float) -> float:
    """The frequency that arrives over the one that left, less 1, in a medium that is at rest."""
    source, target = sender.position(left), receiver.position(came)
    if not (distance := math.dist(source, target)):
        return 0.0
    onward = [(there - here) / distance for here, there in zip(source, target, strict=True)]
    following, receding = _speed_along(sender, left, onward), _speed_along(receiver, came, onward)
    return (following - receding) / (speed - following)


def _speed_along(station: Station, time: float, direction: list[float]) -> float:
    first = max(time - _STEP / 2, 0.0)
    steps = zip(station.position(first), station.position(first + _STEP), direction, strict=True)
    return sum((after - before) * share for before, after, share in steps) / _STEP
