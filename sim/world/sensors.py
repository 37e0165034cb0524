"""The sensors that a node may carry beside its radio, and what each of them reads."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from sim import streams
from sim.utilities.settings import NonNegative, Number, Positive, Settings

Position = Callable[[float], Sequence[float]]

# A heading is that of the way gone in so many seconds, and the distance is summed in so many parts of a step.
_MOMENT, _PARTS = 1e-4, 8
# A node that is slower than this (m/s) stands, and keeps its heading.
_STANDING = 1e-6


class Sensor(Settings):
    """Each reading has white noise of `sigma`, and the constant `bias` plus one that is drawn with `bias_sigma`.

    With a `period` (s) it is read and logged by itself, and needs no script.
    """

    sigma: NonNegative = 0.0
    bias: Number = 0.0
    bias_sigma: NonNegative = 0.0
    period: Positive | None = None


class Ranger(Sensor):
    """A kit that prints ranges to the node's neighbours, or with `differences` those less the range to the first.

    Each neighbour has a bias of its own. For each metre, the noise gains `growth` and a range reads `scale` long.
    """

    growth: NonNegative = 0.0
    scale: Number = 0.0
    differences: bool = False


class Antennas(Settings):
    """An array that reads the azimuth (rad) from which a frame comes. With `every_frame` it needs no script."""

    sigma: NonNegative = 0.0
    bias: Number = 0.0
    bias_sigma: NonNegative = 0.0
    every_frame: bool = False


class Odometer(Settings):
    """Wheels and a gyro, on a node that faces where it goes. Each reading has `sigma` (m) and `turn_sigma` (rad).

    Distances are long by the share `scale`, and turns by `gyro_bias` (rad/s); each has a `_sigma` to draw one with.
    """

    sigma: NonNegative = 0.0
    turn_sigma: NonNegative = 0.0
    scale: Number = 0.0
    scale_sigma: NonNegative = 0.0
    gyro_bias: Number = 0.0
    gyro_bias_sigma: NonNegative = 0.0
    period: Positive | None = None


class Sensors(Settings):
    """A node's attribute `sensors`. One that is left out reads without error, if a script reads it.

    Attributes:
        height: `{sigma, bias, bias_sigma, period}`, in metres and seconds. With a `period` it logs itself.
        odometer: `{sigma, turn_sigma, scale, scale_sigma, gyro_bias, gyro_bias_sigma, period}`, in metres, radians and
            seconds.
        azimuth: `{sigma, bias, bias_sigma, every_frame}` for the angle of arrival, in radians.
        ranger: A kit that prints ranges: the keys of `height`, `growth` and `scale` for each metre, and `differences`.
    """

    height: Sensor = Sensor()
    odometer: Odometer = Odometer()
    azimuth: Antennas = Antennas()
    ranger: Ranger = Ranger()


class Fixes(Settings):
    """How a moving anchor's path is known: every `interval` seconds, to `sigma` metres in each coordinate."""

    interval: Positive | None = None
    sigma: NonNegative = 0.0


class Instruments:
    """One node's sensors in one run. Each draws its noise from a stream of its own, and for each `reader`."""

    def __init__(self, sensors: Sensors, position: Position, seed: int, name: str, reader: str) -> None:
        self.sensors, self._position, self._key = sensors, position, (seed, "sensor", name)
        self._reader = reader
        self._streams: dict[tuple[str, ...], tuple[np.random.Generator, float]] = {}
        self._odometer_read = 0.0
        self._heading: float | None = None

    def _error(self, sigma: float, bias_sigma: float, *labels: str) -> tuple[float, float]:
        """The noise of this reading, and the drawn part of the bias."""
        if labels not in self._streams:
            drawn = streams.generator(*self._key, "bias", *labels).normal()
            self._streams[labels] = streams.generator(*self._key, self._reader, *labels), drawn
        rng, bias = self._streams[labels]
        return sigma * rng.normal(), bias_sigma * bias

    def height(self, time: float) -> float:
        sensor = self.sensors.height
        return self._position(time)[2] + sensor.bias + sum(self._error(sensor.sigma, sensor.bias_sigma, "height"))

    def azimuth(self, time: float, source: Sequence[float]) -> float:
        sensor, here = self.sensors.azimuth, self._position(time)
        angle = math.atan2(source[1] - here[1], source[0] - here[0]) + sensor.bias
        return math.remainder(angle + sum(self._error(sensor.sigma, sensor.bias_sigma, "azimuth")), math.tau)

    def range(self, time: float, peer: str, place: Sequence[float]) -> float:
        sensor, distance = self.sensors.ranger, math.dist(self._position(time), place)
        error = sum(self._error(sensor.sigma + sensor.growth * distance, sensor.bias_sigma, "range", peer))
        return distance * (1 + sensor.scale) + sensor.bias + error

    def odometry(self, time: float) -> tuple[float, float]:
        """The metres ahead and the radians to the left since it was last read, or since the run began."""
        sensor, since, self._odometer_read = self.sensors.odometer, self._odometer_read, time
        places = [self._position(moment)[:2] for moment in np.linspace(since, time, _PARTS + 1).tolist()]
        distance = sum(map(math.dist, places, places[1:]))
        before = self._heading_at(since) if self._heading is None else self._heading
        now = self._heading_at(time)
        self._heading = before if now is None else now
        turn = 0.0 if before is None or now is None else math.remainder(now - before, math.tau)
        noise, scale = self._error(sensor.sigma, sensor.scale_sigma, "forward")
        turn_noise, bias = self._error(sensor.turn_sigma, sensor.gyro_bias_sigma, "turn")
        if time == since:
            return 0.0, 0.0
        return distance * (1 + sensor.scale + scale) + noise, turn + (sensor.gyro_bias + bias) * (
            time - since
        ) + turn_noise

    def _heading_at(self, time: float) -> float | None:
        (x, y, *_), (next_x, next_y, *_) = self._position(time), self._position(time + _MOMENT)
        return math.atan2(next_y - y, next_x - x) if math.hypot(next_x - x, next_y - y) > _STANDING * _MOMENT else None
