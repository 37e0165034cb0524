"""Walls as users state them, and what all of them together do to a straight path."""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cache, cached_property
from itertools import pairwise
from types import ModuleType
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from sim.utilities.arrays import Array
from sim.utilities.errors import MAX_SEGMENTS, InputError, check_limit, choices
from sim.utilities.files import naming
from sim.utilities.settings import NonNegative, Number, Positive, Series, Settings, lower
from sim.world.floor.materials import HIGHEST_FREQUENCY, LOWEST_FREQUENCY, MATERIALS, OPAQUE, USUAL_FREQUENCY
from sim.world.floor.segments import SEGMENT, in_circles

# What a path that meets no wall gets: the loss in dB, the extra path in metres, and the number of walls.
CLEAR = (0.0, 0.0, 0.0)
# In metres. A thicker wall has most likely been given in centimetres or millimetres.
_THICKEST = 3.0
# Waves that are slower than this, in m/s, are not radio.
_SLOWEST_RADIO = 1e8
# Walls that span so many times more or less than the nodes do are most likely in another unit.
_OUT_OF_SCALE = 50


class Construction(Settings):
    """What a wall is made of: its `loss` (dB) and `extra_path` (m) for each crossing, or a `material` and `thickness`.

    A material's figures are for a radio `frequency` in Hz, and a stated loss or extra path takes their place. A path
    passes over a wall that is lower than it, by its `height` (m). With `faces = 2` each line is one face of a wall, and
    counts half. A `solid` wall is the closed outline of a thing such as a rack, within which no tag can be.
    """

    loss: Annotated[NonNegative, Field(le=OPAQUE)] | None = None
    extra_path: NonNegative | None = None
    material: Annotated[str, BeforeValidator(lower)] | None = None
    thickness: Positive | None = None
    frequency: Number | None = None
    height: Positive | None = None
    faces: Literal[1, 2] = 1
    solid: bool = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.material is None:
            if self.thickness or self.frequency is not None:
                raise ValueError("thickness and frequency belong to a material; name one")
            if self.loss is None and self.extra_path is None:
                raise ValueError("give the wall a loss or an extra_path, or a material and a thickness")
            return self
        if self.material not in MATERIALS:
            raise ValueError(f"unknown material {self.material!r}; {choices(self.material, MATERIALS)}")
        if self.thickness is None:
            raise ValueError(f"give the thickness of the {self.material}, in metres")
        if self.thickness > _THICKEST:
            raise ValueError(f"the thickness is in metres, and at most {_THICKEST:g}; found {self.thickness:g}")
        if not (self.frequency is None or LOWEST_FREQUENCY <= self.frequency <= HIGHEST_FREQUENCY):
            raise ValueError(
                f"the frequency is in Hz, and materials are known from {LOWEST_FREQUENCY:g} to {HIGHEST_FREQUENCY:g}; "
                "for another, state the loss and the extra_path"
            )
        return self

    @property
    def crossing(self) -> tuple[float, float]:
        """The loss in dB and the extra path in metres, of crossing one of its lines."""
        loss = extra_path = 0.0
        if self.material and self.thickness:
            material = MATERIALS[self.material]
            loss = material.loss(self.thickness, self.frequency or USUAL_FREQUENCY)
            extra_path = material.extra_path(self.thickness)
        loss = loss if self.loss is None else self.loss
        extra_path = extra_path if self.extra_path is None else self.extra_path
        return loss / self.faces, extra_path / self.faces


class Wall(Construction):
    """A wall, which weakens and delays the frames that cross it. Materials follow Recommendation ITU-R P.2040.

    Attributes:
        loss: The dB for each crossing.
        extra_path: The metres that each crossing adds: the NLOS bias.
        material: In place of those two: `concrete`, `brick`, `marble`, `glass`, `plasterboard`, `wood`, `chipboard`,
            `plywood` or `metal`.
        thickness: Of the material (m).
        frequency: That of the material's figures (Hz).
        height: The z of its top (m); by default it has none.
        faces: 2 if each line is one face of a wall, so that a crossing counts half.
        solid: The points are the outline of a rack or a pillar, in which no tag can be.
        points: A line through two or more `[x, y]` on the floor (m).
    """

    points: Annotated[Series, Field(min_length=2)]

    @model_validator(mode="after")
    def _check_points(self) -> Self:
        if len(set(self.points)) < 2 + self.solid:
            raise ValueError(f"points: a {'solid wall needs three' if self.solid else 'wall needs two'} that differ")
        return self

    @property
    def outline(self) -> tuple[tuple[float, float], ...]:
        """Its points, and for a solid the first one again."""
        return (*self.points, self.points[0]) if self.solid and self.points[0] != self.points[-1] else self.points


@cache
def _kernel() -> ModuleType:
    # Numba is slow to load, and a run without walls should not wait for it.
    from sim.world.floor import crossings

    return crossings


class Walls(tuple[Wall, ...]):
    """All the walls of one floor. A place with two coordinates is at height 0."""

    @cached_property
    def _tables(self) -> tuple[Array, Array]:
        check_limit(sum(len(wall.points) for wall in self), MAX_SEGMENTS, "points of walls", "simplify the floor plan")
        rows = []
        for wall in self:
            figures = (wall.height or math.inf, *wall.crossing)
            rows += [(*start, *end, *figures) for start, end in pairwise(wall.outline) if start != end]
        return in_circles(np.array(rows, SEGMENT))

    @property
    def segments(self) -> Array:
        return self._tables[0]

    def between(self, start: Sequence[float], end: Sequence[float]) -> tuple[float, float, float]:
        """The loss in dB, the extra path in metres, and the number of walls on the way."""
        height = (0.0,) if len(start) == 2 else ()
        found: tuple[float, float, float] = _kernel().between(*self._tables, *start, *height, *end, *height)
        return found

    def between_all(self, starts: Array, ends: Array) -> Array:
        """Those three figures, each by start and end."""
        found = np.zeros((len(CLEAR), len(starts), len(ends)))
        if self:
            _kernel().between_all(*self._tables, _in_space(starts), _in_space(ends), found)
        return found

    def check_speed(self, speed: float) -> None:
        for wall in self if speed < _SLOWEST_RADIO else ():
            if wall.material:
                raise InputError(
                    f"walls: the figures of {wall.material} are for radio, and these waves go at {speed:g} m/s; "
                    "state the wall's loss and extra_path"
                )

    def warnings(self, places: Array, has_radio: bool) -> list[str]:
        """About walls that cannot do what they say, for nodes at these places."""
        if not self:
            return []
        segments, notes = self.segments, []
        if not has_radio and segments["loss"].any():
            notes.append("the walls' loss has no effect, since frames have no strength; add a radio")
        if places.shape[1] == 2 and np.isfinite(segments["height"]).any():
            notes.append("no path passes over a wall, since the nodes have no heights; give them three coordinates")
        span = max(np.ptp(np.r_[segments[f"{axis}0"], segments[f"{axis}1"]]) for axis in "xy")
        spread = np.ptp(places[:, :2], axis=0).max()
        # Two nodes may well be close together in a large building.
        if spread > _OUT_OF_SCALE * span or (len(places) > 2 and span > _OUT_OF_SCALE * spread > 0):
            notes.append(f"the walls span {span:.3g} m and the nodes {spread:.3g} m; check the unit of the walls")
        return notes


NO_WALLS = Walls()
StatedWalls = Iterable[Wall | Mapping[str, Any]]


def _in_space(places: Array) -> Array:
    full = np.zeros((len(places), 3))
    full[:, : places.shape[1]] = places
    return full


def as_walls(given: StatedWalls) -> Walls:
    if isinstance(given, Walls):
        return given
    if isinstance(given, str | Mapping | Settings) or not isinstance(given, Iterable):
        raise InputError(f"walls is a list of walls, such as read_walls gives, not {given!r:.60}")
    walls = []
    for number, wall in enumerate(given):
        with naming(f"walls.{number}"):
            if not isinstance(wall, Wall | Mapping):
                raise InputError(f"a wall is a Wall(...) or a table of its keys, not {wall!r:.60}")
            walls.append(wall if isinstance(wall, Wall) else Wall(**wall))
    return Walls(walls) or NO_WALLS
