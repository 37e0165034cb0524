"""How nodes move. Any function from true time (s) to a position (m) serves as well as these."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from sim import streams
from sim.clocks.power_law import PowerLaw
from sim.utilities.errors import InputError
from sim.utilities.settings import NonNegative, Number, Point, Settings
from sim.world.floor.walks import StatedWalk, Walker
from sim.world.floor.walls import Walls

Path = Callable[[float], Sequence[float]]


class Motion(Settings):
    """How a node moves, as its attribute `motion`. The first three keys add up.

    Attributes:
        waypoints: Each is `[time, x, y]` or `[time, x, y, z]`. The node goes straight between them, and rests outside
            them. Without any, it starts from its position.
        velocity: In m/s.
        acceleration: White acceleration along each axis (m/s²/√Hz).
        walk: In place of those, a random walk that keeps out of walls: its speed in m/s, or `{speed, turning, area}`.
    """

    waypoints: tuple[Annotated[tuple[Number, ...], Field(min_length=3, max_length=4)], ...] = ()
    velocity: Point | None = None
    acceleration: NonNegative = 0.0
    walk: StatedWalk = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if any(a[0] >= b[0] or len(a) != len(b) for a, b in pairwise(self.waypoints)):
            raise ValueError("waypoints need increasing times and equally many coordinates")
        if self.walk and (self.waypoints or self.velocity or self.acceleration):
            raise ValueError("a walk finds its own way; leave out waypoints, velocity and acceleration")
        return self


def path_of(motion: Motion, start: Sequence[float] | None, seed: int, name: str, walls: Walls) -> Path:
    if not motion.waypoints and start is None:
        raise InputError("give it a position to start from, or waypoints")
    if motion.walk and start:
        return Walker(motion.walk, start, walls, seed, name)
    times, *axes = np.array(motion.waypoints or [(0.0, *(start or ()))]).T
    velocity = motion.velocity or (0.0,) * len(axes)
    if len(velocity) != len(axes):
        raise InputError(f"its velocity needs {len(axes)} components")
    # White acceleration moves a position just as random-walk frequency noise moves a phase.
    level = motion.acceleration**2 / (2 * math.pi**2)
    keys = (streams.key(seed, "motion", name, axis) for axis in range(len(axes)))
    drifts = [PowerLaw(key, 0, 0, level) for key in keys] if level else []

    def position(time: float) -> list[float]:
        point = [float(np.interp(time, times, axis)) + v * time for axis, v in zip(axes, velocity, strict=True)]
        if level:
            point = [x + drift.at(float(time)) for x, drift in zip(point, drifts, strict=True)]
        return point

    return position
