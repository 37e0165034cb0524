"""A node that wanders over the floor at a steady speed, and steers clear of walls."""

import math
from collections.abc import Iterator, Sequence
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field

from sim import streams
from sim.utilities.errors import MAX_SAMPLES, InputError, check_limit
from sim.utilities.settings import Positive, Series, Settings
from sim.world.floor.walls import Wall, Walls

# A walk is made of straight steps, so many to its `turning` length.
_STEPS_TO_TURN = 25
# It looks so many steps ahead, and less far where it is hemmed in. With two, no step ends on a wall.
_SIGHTS = (8, 2)
# The headings that it chooses from. Each is a point on a circle, found without the processor's own sine.
_HEADINGS = 72
_AHEAD = [
    (round(math.cos(angle), 12), round(math.sin(angle), 12))
    for angle in (2 * math.pi * number / _HEADINGS for number in range(_HEADINGS))
]
# A node that starts on a wall or on the area's edge leaves it by this share of a step, before it looks ahead.
_FIRST_MOVE = 1e-3


class Walk(Settings):
    """A random walk at `speed` (m/s) and a constant height, within the polygon `area` and never through a wall.

    Where nothing is in its way, its heading changes by about a radian in `turning` metres.
    """

    speed: Positive
    turning: Positive = 5.0
    area: Annotated[Series, Field(min_length=3)] | None = None


def _as_table(value: Any) -> Any:
    return {"speed": value} if isinstance(value, int | float) else value


# A number stands for the speed.
StatedWalk = Annotated[Walk | None, BeforeValidator(_as_table)]


class Walker:
    """A walk's position at any true time. It is drawn as far as it is asked for, and is the same in any order."""

    def __init__(self, walk: Walk, start: Sequence[float], walls: Walls, seed: int, name: str) -> None:
        self._step, self._rest = walk.turning / _STEPS_TO_TURN, tuple(start[2:])
        self._steps_a_second = walk.speed / self._step
        self._rng = streams.generator(seed, "walk", name)
        self._heading = int(self._rng.integers(_HEADINGS))
        self._places = [(float(start[0]), float(start[1]))]
        self._walls, self._edge = walls, Walls([Wall(points=(*walk.area, walk.area[0]), loss=0)] if walk.area else [])
        self._first_headings = self._leading_inside(walk)

    def _leading_inside(self, walk: Walk) -> set[int]:
        """A path that starts on a wall does not cross it, so the first step needs a check of its own."""
        from sim.world.floor import areas

        beside = self._places[0] + _FIRST_MOVE * self._step * np.array(_AHEAD)
        is_free = ~areas.holds(areas.solids(self._walls), beside) & ~areas.holds(areas.lines(self._walls), beside)
        if walk.area:
            is_free &= areas.holds(areas.polygon(walk.area), beside) & ~areas.holds(areas.lines(self._edge), beside)
        if not is_free.any():
            raise InputError("its walk starts outside its area, or within a solid wall; move it")
        return set(np.flatnonzero(is_free).tolist())

    def __call__(self, time: float) -> list[float]:
        whole, share = divmod(max(time, 0.0) * self._steps_a_second, 1.0)
        if whole + 1 >= len(self._places):
            check_limit(whole, MAX_SAMPLES, "steps of a walk", "shorten the run, or raise the walk's turning")
            while whole + 1 >= len(self._places):
                self._places.append(self._next_place())
        (x, y), (next_x, next_y) = self._places[int(whole)], self._places[int(whole) + 1]
        return [x + (next_x - x) * share, y + (next_y - y) * share, *self._rest]

    def _next_place(self) -> tuple[float, float]:
        """If no heading is free, it stays."""
        turn = self._rng.normal(0.0, _HEADINGS / (2 * math.pi) / math.sqrt(_STEPS_TO_TURN))
        wanted = self._heading + round(turn)
        for sight in _SIGHTS:
            for heading in _nearest_first(wanted, 1 if turn > 0 else -1):
                if self._is_free(heading, sight):
                    self._heading = heading
                    return self._ahead(heading, 1)
        return self._places[-1]

    def _ahead(self, heading: int, steps: int) -> tuple[float, float]:
        (x, y), (along_x, along_y) = self._places[-1], _AHEAD[heading]
        return x + along_x * steps * self._step, y + along_y * steps * self._step

    def _is_free(self, heading: int, steps: int) -> bool:
        here, there = self._places[-1], self._ahead(heading, steps)
        if here == self._places[0] and heading not in self._first_headings:
            return False
        return not any(walls.between(here, there)[2] for walls in (self._edge, self._walls) if walls)


def _nearest_first(wanted: int, side: int) -> Iterator[int]:
    for count in range(_HEADINGS):
        turn = (count + 1) // 2 * (side if count % 2 else -side)
        yield (wanted + turn) % _HEADINGS
