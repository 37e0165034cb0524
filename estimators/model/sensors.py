"""The kinds of reading that tickloc knows, each as a `Measurement` like any that a user writes."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from estimators.model.earth import Earth
from estimators.model.measurement import Measurement, Parameter
from sim.log.readings import AZIMUTH, DIFFERENCE, FORWARD, HEIGHT, RANGE, RATE_OFFSET
from sim.utilities.arrays import Array

# Each `forward` row also says that the node has not moved sideways.
SIDEWAYS = "sideways"
# Where the noise is not stated, it is first taken to be this share of the site for a length, and otherwise these.
LENGTH_SHARE = 0.025
GUESSES = {AZIMUTH: 0.1, FORWARD: 0.02, RATE_OFFSET: 3e-7}
# Priors: the share by which ranges and odometers may read long, and how far (m) a tag may be ahead of the axle.
_RANGE_SCALE, _ODOMETER_SCALE, _LEVER = 0.1, 0.05, 1.0
_TINY = 1e-12


def _apart(node: Array, peer: Array) -> tuple[Array, Array]:
    """The distance, and the unit vector towards the node."""
    apart = node - peer
    distance = np.sqrt((apart * apart).sum(axis=1)) + _TINY
    return distance, apart / distance[:, None]


def _range(value: Array, node: Array, peer: Array, offset: Array, scale: Array, bend: Array) -> Array:
    """A range reads long by a polynomial in the distance."""
    distance = _apart(node, peer)[0]
    return np.asarray(value - offset - distance * (1 + scale + bend * distance))


def _range_slopes(value: Array, node: Array, peer: Array, offset: Array, scale: Array, bend: Array) -> dict[str, Any]:
    distance, along = _apart(node, peer)
    along *= (1 + scale + 2 * bend * distance)[:, None]
    return {"node": -along, "peer": along, "offset": -1.0, "scale": -distance, "bend": -distance * distance}


def _pseudorange(value: Array, node: Array, peer: Array) -> Array:
    """Differences come as ranges with an unknown offset."""
    return np.asarray(value - _apart(node, peer)[0])


def _pseudorange_slopes(value: Array, node: Array, peer: Array) -> dict[str, Any]:
    along = _apart(node, peer)[1]
    return {"node": -along, "peer": along}


def wrapped(angle: Any) -> Any:
    return (angle + np.pi) % (2 * np.pi) - np.pi


def _azimuth(earth: Earth | None, value: Array, node: Array, peer: Array) -> Array:
    """On the Earth, the x axis is east at the peer."""
    apart = node - peer
    if earth:
        apart = (earth.local_axes(peer) @ apart[..., None])[..., 0]
    return np.asarray(wrapped(value - np.arctan2(apart[:, 1], apart[:, 0])))


def _azimuth_slopes(value: Array, node: Array, peer: Array) -> dict[str, Any]:
    apart, across = node - peer, np.zeros(node.shape)
    across[:, :2] = apart[:, 1::-1] * (1, -1) / (apart[:, :1] ** 2 + apart[:, 1:2] ** 2 + _TINY)
    return {"node": across, "peer": -across}


def _height(value: Array, node: Array) -> Array:
    return np.asarray(value - node[:, 2])


def _step(node: Array, previous: Array, heading: Array) -> tuple[Array, Array, Array]:
    """The metres moved ahead and to the left, and the heading as a complex number."""
    facing = np.exp(1j * heading)
    step = (node[:, 0] - previous[:, 0] + 1j * (node[:, 1] - previous[:, 1])) * facing.conj()
    return step.real, step.imag, facing


def _step_slopes(direction: Array, space: int) -> dict[str, Any]:
    """Of a residual that falls as the node moves in this complex direction."""
    slope = np.zeros((len(direction), space))
    slope[:, 0], slope[:, 1] = direction.real, direction.imag
    return {"node": -slope, "previous": slope[:, :2]}


def _forward(value: Array, node: Array, previous: Array, heading: Array, scale: Array) -> Array:
    """The `value` is the chord of the step, and the `heading` that in its middle."""
    return np.asarray(value - _step(node, previous, heading)[0] * (1 + scale))


def _forward_slopes(value: Array, node: Array, previous: Array, heading: Array, scale: Array) -> dict[str, Any]:
    ahead, left, facing = _step(node, previous, heading)
    return {**_step_slopes(facing * (1 + scale), node.shape[1]), "heading": -left * (1 + scale), "scale": -ahead}


def _sideways(turn: Array, node: Array, previous: Array, heading: Array, lever: Array) -> Array:
    """A tag that is ahead of the axle by a `lever` swings out in a turn."""
    return np.asarray(lever * turn - _step(node, previous, heading)[1])


def _sideways_slopes(turn: Array, node: Array, previous: Array, heading: Array, lever: Array) -> dict[str, Any]:
    ahead, _, facing = _step(node, previous, heading)
    return {**_step_slopes(1j * facing, node.shape[1]), "heading": ahead, "lever": turn}


def _rate_offset(value: Array, node_rate: Array, peer_rate: Array) -> Array:
    return np.asarray(value - node_rate + peer_rate)


def _rate_offset_slopes(value: Array, node_rate: Array, peer_rate: Array) -> dict[str, Any]:
    return {"node_rate": -1.0, "peer_rate": 1.0}


def _with_doppler(
    speed: float,
    value: Array,
    node: Array,
    peer: Array,
    node_velocity: Array,
    peer_velocity: Array,
    node_rate: Array,
    peer_rate: Array,
) -> Array:
    """The node sends and its peer receives."""
    along = _apart(node, peer)[1]
    leaving, nearing = ((velocity * along).sum(axis=1) / speed for velocity in (node_velocity, peer_velocity))
    return np.asarray(1 + value - (1 + node_rate) / (1 + peer_rate) * (1 + nearing) / (1 + leaving))


def built_in(
    extent: float, scale_sigmas: Mapping[str, float], earth: Earth | None, doppler_speed: float | None
) -> list[Measurement]:
    """For a site of this size (m), which may state the `scale_sigmas`. A carrier shows Doppler if it has a speed."""
    length, guessed = LENGTH_SHARE * extent, partial(Measurement, is_guess=True)

    stated = scale_sigmas.get(RANGE)
    polynomial = {
        "bend": Parameter(_RANGE_SCALE / extent, shared=True, optional=True, stretches=2),
        "scale": Parameter(stated or _RANGE_SCALE, shared=True, optional=not stated, stretches=1),
        "offset": Parameter(length, shared=True, optional=True),
    }
    scale, lever = (
        Parameter(scale_sigmas.get(FORWARD) or _ODOMETER_SCALE, stretches=1),
        Parameter(_LEVER, optional=True),
    )
    rate = guessed(RATE_OFFSET, _rate_offset, GUESSES[RATE_OFFSET], _rate_offset_slopes)
    if doppler_speed:
        rate = guessed(RATE_OFFSET, partial(_with_doppler, doppler_speed), GUESSES[RATE_OFFSET] + 0.1 / doppler_speed)
    return [
        guessed(RANGE, _range, length, _range_slopes, parameters=polynomial, may_grow=True),
        guessed(DIFFERENCE, _pseudorange, length, _pseudorange_slopes, may_grow=True, shares_offset=True),
        guessed(AZIMUTH, partial(_azimuth, earth), GUESSES[AZIMUTH], _azimuth_slopes),
        guessed(HEIGHT, _height, length),
        guessed(FORWARD, _forward, GUESSES[FORWARD], _forward_slopes, parameters={"scale": scale}),
        guessed(SIDEWAYS, _sideways, GUESSES[FORWARD], _sideways_slopes, parameters={"lever": lever}),
        rate,
    ]
