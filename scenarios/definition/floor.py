"""Where on a scenario's floor its tags may be."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sim import streams
from sim.utilities.errors import InputError
from sim.world.floor.walks import Walk
from sim.world.floor.walls import Walls
from sim.world.motion import Motion

Outline = tuple[tuple[float, float], ...]


@dataclass(frozen=True)
class Floor:
    """Drawn tags are in the layout's `box` and the plan's `area`, if there are such, and in no solid."""

    walls: Walls
    box: Outline | None
    area: Outline | None

    @cached_property
    def _within(self) -> Any:
        # Only a scenario with an area or a solid waits for shapely to load.
        from sim.world.floor import areas

        both = areas.polygon(self.box or ()).intersection(areas.polygon(self.area or self.box or ()))
        if not both.area:
            raise InputError("the layout's box lies outside plan.area, so no tag can be drawn; move one of them")
        return both

    @cached_property
    def _free(self) -> Any:
        from sim.world.floor import areas

        is_limited = self.box and (self.area or any(wall.solid for wall in self.walls))
        return areas.open_floor(self._within, self.walls) if is_limited else None

    def cleared(self, place: tuple[float, ...], seed: int, name: str, attempt: int) -> tuple[float, ...]:
        """A tag's place in the box, or another if it cannot be there."""
        if not (self.area or self.walls) or self._free is None:
            return place
        from sim.world.floor import areas

        if areas.holds(self._free, np.array(place)):
            return place
        return (*areas.drawn_in(self._free, streams.generator(seed, "place", name, attempt), 1)[0].tolist(), *place[2:])

    def walking(self, walk: Walk, start: tuple[float, ...], in_box: bool = False) -> Motion:
        """A walk with no area of its own gets the plan's, or the part of that `in_box` where it starts."""
        area = walk.area or self.area
        if in_box and self.box and not walk.area:
            import shapely

            parts = [part for part in shapely.get_parts(self._within) if part.area]
            area = tuple(min(parts, key=shapely.Point(start[:2]).distance).exterior.coords)
        return Motion(walk=walk.changed(area=area))
