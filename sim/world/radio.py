"""How strong each frame is at each receiver, and what follows from that."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator
from scipy.special import chndtr, ndtr, ndtri

from sim import streams
from sim.utilities.arrays import Array
from sim.utilities.errors import InputError
from sim.utilities.settings import Name, Number, Positive, Series, Settings, lower
from sim.world.channel import MAX_DELAY, Wait
from sim.world.fates import Fate, Passage
from sim.world.stations import Station
from sim.world.world import World

Level = Annotated[Number, Field(ge=-300, le=300)]
Spread = Annotated[Number, Field(ge=0, le=100)]
# Seconds against signal strength: points to interpolate between, or a function of an array of dBm.
Curve = Series | Callable[[Array], Array]
# A frame's strength in dBm at each node that it reaches, by the node's index.
Strengths = dict[int, float]

# Each frame takes this many draws from each link's stream: two for its fading, and one for its stamp.
_DRAWS = np.arange(3)
# Strengths are rounded, since the last bit of a logarithm differs between processors, and a seed's log must not.
_DECIMALS = 3
# The chance of a faded frame is averaged over so many equally likely values of the shadowing.
_SHADOWS = ndtri((np.arange(16) + 0.5) / 16)


class Fading(Settings):
    """A change of strength drawn for each frame and receiver.

    `rayleigh` and `rician` keep the mean power; `k` is the direct path's power over the scattered power, as a plain
    ratio. `lognormal` has the standard deviation `sigma` in dB.
    """

    distribution: Annotated[Literal["rayleigh", "rician", "lognormal"], BeforeValidator(lower)]
    k: Annotated[Number, Field(ge=0)] | None = None
    sigma: Spread | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.k is None) == (self.distribution == "rician"):
            raise ValueError("give k, the ratio of direct to scattered power, for rician fading and no other")
        if (self.sigma is None) == (self.distribution == "lognormal"):
            raise ValueError("give sigma, in dB, for lognormal fading and no other")
        return self

    def gain(self, first: Array, second: Array) -> Array:
        """In dB, from two standard normal draws."""
        if self.sigma is not None:
            return self.sigma * first
        direct = self.k or 0.0
        power = ((first + math.sqrt(2 * direct)) ** 2 + second**2) / (2 * (direct + 1))
        return np.asarray(10 * np.log10(power))

    def chance(self, margins: Array) -> Array:
        """That a frame is strong enough, if without fading it would have so many dB to spare."""
        if self.sigma is not None:
            return _normal_chance(margins, self.sigma)
        direct = self.k or 0.0
        return np.asarray(1 - chndtr(2 * (direct + 1) * 10 ** (-margins.clip(-100) / 10), 2, 2 * direct))


def _normal_chance(margins: Array, sigma: float) -> Array:
    return np.asarray(ndtr(margins / sigma) if sigma else 1.0 * (margins >= 0))


def _as_table(value: Any) -> Any:
    if isinstance(value, str):
        return None if lower(value) == "none" else {"distribution": value}
    return value


class Transceiver(Settings):
    """What one node has in place of the radio's own values."""

    tx_power: Level | None = None
    sensitivity: Level | None = None


class Radio(Settings):
    """The strength of each frame at each receiver, by log-distance path loss.

    At distance d it is `tx_power − reference_loss − 10·exponent·log10(d/reference_distance)`, less any walls' loss,
    plus shadowing and fading.

    Attributes:
        tx_power: In dBm.
        sensitivity: A frame below so many dBm is lost.
        reference_loss: The dB lost at the reference distance.
        reference_distance: In metres.
        exponent: Of the path loss; 2 is free space.
        shadowing: A standard deviation (dB), drawn once for both directions of a link.
        fading: Drawn for each frame: `rayleigh`, or `{distribution, k}` for `rician`, or `{distribution, sigma}` for
            `lognormal`.
        capture: A frame survives a collision if it is so many dB above the sum of the others.
        stamp_noise: A standard deviation added to a receive stamp, as a list of `[dBm, seconds]` or a function.
        stamp_bias: A bias added to it, in the same form.
        nodes: `tx_power` and `sensitivity` for single nodes, by name.
        constructive: Equal frames that arrive within so many seconds do not collide, and are received as the first.
    """

    tx_power: Level = 0.0
    sensitivity: Level = -95.0
    reference_loss: Level = 40.0
    reference_distance: Positive = 1.0
    exponent: Annotated[Number, Field(ge=0, le=10)] = 2.0
    shadowing: Spread = 0.0
    fading: Annotated[Fading | None, BeforeValidator(_as_table)] = None
    capture: Level | None = None
    stamp_noise: Curve | None = None
    stamp_bias: Curve | None = None
    nodes: dict[Name, Transceiver] = {}
    constructive: Wait | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        for name, curve in (("stamp_noise", self.stamp_noise), ("stamp_bias", self.stamp_bias)):
            if isinstance(curve, tuple) and any(a[0] >= b[0] for a, b in pairwise(curve)):
                raise ValueError(f"{name} is a list of [dBm, seconds]; its strengths must increase")
        if isinstance(self.stamp_noise, tuple) and any(sigma < 0 for _, sigma in self.stamp_noise):
            raise ValueError("stamp_noise is a standard deviation, and cannot be negative")
        return self

    def own(self, name: str, key: str) -> float:
        """A node's `tx_power` or `sensitivity`."""
        value = getattr(self.nodes.get(name), key, None)
        return float(getattr(self, key) if value is None else value)

    def at_reference(self, sender: str) -> float:
        """The dBm of a node's frames at the reference distance."""
        return self.own(sender, "tx_power") - self.reference_loss

    def strengths(self, at_reference: Array | float, distances: Array, in_walls: Array | float) -> Array:
        """The dBm at some distances and behind walls of so many dB, without fading."""
        decades = np.log10(np.maximum(distances / self.reference_distance, 1.0))
        return np.asarray(at_reference - 10 * self.exponent * decades - in_walls).round(_DECIMALS)

    def chance(self, margins: Array) -> Array:
        """That a frame is heard, if without shadowing and fading it would have so many dB to spare.

        Where shadowing leaves the link out of range more often than not, there is no link, and the chance is 0.
        """
        if not self.fading:
            return np.asarray(_normal_chance(margins, self.shadowing) * (margins >= 0))
        shadows = self.shadowing * _SHADOWS if self.shadowing else np.zeros(1)
        return np.asarray(np.mean([self.fading.chance(margins + shadow) for shadow in shadows], axis=0))

    def stamp_error(self, name: str, strengths: Array) -> Array:
        """The seconds of `stamp_noise` or of `stamp_bias` at these dBm."""
        if (curve := getattr(self, name)) is None:
            return np.zeros(strengths.shape)
        if callable(curve):
            values = np.broadcast_to(curve(strengths.flatten()), strengths.size).reshape(strengths.shape)
        else:
            values = np.interp(strengths, [strength for strength, _ in curve], [seconds for _, seconds in curve])
        if not (np.abs(values) <= MAX_DELAY / 100).all():
            raise InputError(f"radio.{name} must give a few seconds at most, and not {np.abs(values).max():g}")
        return np.asarray(values)


class _Reach:
    """One sender's links, as arrays in the order of its hops."""

    def __init__(self, sender: Station, radio: Radio, world: World) -> None:
        self.sender, self._radio, self._has_walls, seed = sender, radio, bool(world.walls), world.seed
        self.receivers = [hop.receiver for hop in sender.hops.values()]
        self.keys = np.array([streams.key(seed, "fading", sender.name, r.name) for r in self.receivers], np.uint64)
        self.frames = 0
        pairs = [streams.key(seed, "shadowing", *sorted((sender.name, r.name))) for r in self.receivers]
        shadows = radio.shadowing * streams.normals(np.array(pairs, np.uint64), np.zeros(len(pairs), np.int64))
        self._at_reference = radio.at_reference(sender.name) + shadows
        self.moves = any(station.path for station in (sender, *self.receivers))
        self.at_start = self.unfaded(0.0)

    def unfaded(self, seconds: float) -> Array:
        source = self.sender.position(seconds)
        distances = np.array([math.dist(source, receiver.position(seconds)) for receiver in self.receivers])
        in_walls = np.array([hop.crossing(seconds)[0] for hop in self.sender.hops.values()]) if self._has_walls else 0.0
        return self._radio.strengths(self._at_reference, distances, in_walls)


class Airwaves:
    """A radio in one world."""

    def __init__(self, radio: Radio, world: World) -> None:
        world.check_named("radio.nodes", radio.nodes)
        self.radio = radio
        self.sensitivity = [radio.own(station.name, "sensitivity") for station in world.stations]
        self._reaches = [_Reach(station, radio, world) for station in world.stations]

    def emit(self, sender: Station, seconds: float) -> tuple[Strengths, dict[int, int] | None]:
        """Draw a frame's strength at each receiver, and any femtoseconds that this adds to the stamp there."""
        radio, reach = self.radio, self._reaches[sender.index]
        strengths = reach.unfaded(seconds) if reach.moves else reach.at_start
        errors = np.zeros(len(strengths))
        if radio.fading or radio.stamp_noise:
            first, second, third = streams.normals(reach.keys, (reach.frames * len(_DRAWS) + _DRAWS)[:, None])
            reach.frames += 1
            if radio.fading:
                strengths = (strengths + radio.fading.gain(first, second)).round(_DECIMALS)
            if radio.stamp_noise:
                errors += third * radio.stamp_error("stamp_noise", strengths)
        if radio.stamp_bias:
            errors += radio.stamp_error("stamp_bias", strengths)
        lags = np.rint(errors * 1e15).astype(np.int64).tolist() if radio.stamp_noise or radio.stamp_bias else None
        by_node = dict(zip(sender.hops, strengths.tolist(), strict=True))
        return by_node, None if lags is None else dict(zip(sender.hops, lags, strict=True))

    def detected(
        self, receiver: Station, passage: Passage, strengths: Strengths | None, lags: dict[int, int] | None
    ) -> Passage:
        """A passage as the frame's strength leaves it."""
        (delay, lag, fate), index = passage, receiver.index
        if strengths and strengths[index] < self.sensitivity[index]:
            fate = Fate.OUT_OF_RANGE
        return delay, lag + lags[index] if lags else lag, int(fate)

    def survives(self, own: Sequence[float], others: Sequence[float], receiver: int) -> bool:
        """Whether a frame, with those that add to it, outlasts the others that overlap it.

        Without capture, only frames that can be heard harm it.
        """
        if self.radio.capture is None:
            return max(others) < self.sensitivity[receiver]
        return (own[0] if len(own) == 1 else _together(own)) - _together(others) >= self.radio.capture

    def audible(self, sender: Station) -> list[int]:
        """The nodes that hear a sender at the start, fading aside."""
        strengths = zip(sender.hops, self._reaches[sender.index].at_start.tolist(), strict=True)
        return [receiver for receiver, strength in strengths if strength >= self.sensitivity[receiver]]


def _together(strengths: Sequence[float]) -> float:
    return 10 * math.log10(sum(10 ** (strength / 10) for strength in strengths))
