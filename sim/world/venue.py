"""Several runs on one graph, which share the work of building its world."""

from functools import cached_property
from typing import Any

from sim.world.attributes import misplaced
from sim.world.world import World


class Venue:
    """A graph that nobody will change. `simulate` takes one in its place."""

    def __init__(self, graph: Any) -> None:
        self.graph = graph
        self._settings: tuple[Any, ...] | None = None
        self._world: World
        self._is_spoilt = False

    @cached_property
    def warnings(self) -> list[str]:
        return misplaced(self.graph)

    def world(self, *settings: Any, for_scripts: bool = True) -> World:
        """`World(graph, *settings)`, which is checked and drawn only if the settings are not those of the last run.

        Scripts change a world, so they get one of their own.
        """
        if settings != self._settings:
            self._world, self._settings = World(self.graph, *settings), settings
        elif for_scripts or self._is_spoilt:
            self._world = self._world.afresh()
        self._is_spoilt = for_scripts
        return self._world
