"""Placing some number of anchors, or the fewest that will do."""

from collections.abc import Sequence
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np

from estimators.tools.design.mapping import Mapper
from estimators.tools.design.placement import Search, search_among
from estimators.tools.design.reach import Reach
from scenarios.definition.planning import MOST_ANCHORS
from scenarios.planning.figures import Figures
from scenarios.planning.mounts import candidates
from scenarios.planning.premises import Anchors, Premises, free_names
from sim import streams
from sim.scripting.schedule import Schedule
from sim.utilities.arrays import Array
from sim.utilities.errors import InputError, choices, listing

# The search judges so many points and tries so many places: the least, and the number for each anchor.
_POINTS, _CANDIDATES = (500, 25), (400, 15)
# It starts once from nothing, and so many times more with a third of the best anchors taken away.
_RESTARTS = 3
# The protocol's errors are measured with at most so many anchors, all in reach of each other.
_MOST_MEASURED = 8
# In seeking the fewest anchors, their number grows by this factor until it is enough. By default it stops at so many.
_GROWTH, _USUAL_MOST = 1.5, 64


class Layout(NamedTuple):
    """The candidates that were chosen, the anchors there, and how good their map is."""

    chosen: list[int]
    anchors: Anchors
    figures: Figures


class Placer:
    """For up to `most` anchors. The kept ones are the first of the candidates."""

    def __init__(self, premises: Premises, most: int) -> None:
        self._premises, self._wanted, self._kept = premises, premises.wanted, _kept(premises)
        self._rng = streams.generator(premises.variant.setup.seed, "placement")
        fixed = np.array([premises.anchors[name] for name in self._kept]).reshape(-1, premises.space)
        self._candidates = np.vstack((fixed, candidates(premises, max(_CANDIDATES[0], _CANDIDATES[1] * most))))
        self._most = most

    def _named(self, chosen: Sequence[int]) -> Anchors:
        """Placed anchors take over the names, and so the settings, of those that they replace."""
        premises, places = self._premises, [tuple(own) for own in self._candidates[list(chosen)].tolist()]
        reference, kept = premises.variant.setup.reference, len(self._kept)
        old = sorted((name for name in premises.anchors if name not in self._kept), key=lambda name: name != reference)
        old = [name for name in premises.anchors if name in old[: len(chosen) - kept]]
        new = list(islice(free_names("A", premises.names), len(chosen) - kept - len(old)))
        found = dict(zip((*self._kept, *old, *new), [*places[:kept], *sorted(places[kept:])], strict=True))
        return {name: found[name] for name in (*premises.anchors, *new) if name in found}

    @cached_property
    def _search(self) -> Search:
        premises, grid = self._premises, self._premises.grid
        count = max(_POINTS[0], _POINTS[1] * self._most)
        points = grid[np.sort(self._rng.choice(len(grid), count, replace=False))] if len(grid) > count else grid
        measured = self._measured(points[:1])
        return search_among(measured, Reach(premises.variant.propagation), points, self._candidates)

    def _measured(self, point: Array) -> Mapper:
        """The protocol on an open floor, with any anchors that it can have."""
        premises, kept = self._premises, len(self._kept)
        anchors = premises.anchors
        if not isinstance(premises.variant.protocol, Schedule):
            count = min(max(min(self._most, _MOST_MEASURED), kept), len(self._candidates))
            anchors = self._named([*range(kept), *self._rng.permutation(range(kept, len(self._candidates)))][:count])
        if (mapper := premises.mapper(anchors, point, is_open=True)) is None:
            raise InputError(f"the protocol leaves {premises.tag} with no stamped message to or from an anchor")
        return mapper

    def _layout(self, start: Sequence[int], count: int, task: str) -> Layout:
        chosen = self._search.placed(range(len(self._kept)), start, count, f"placing {count} anchors, {task}")
        anchors = self._named(chosen)
        errors = self._premises.errors(anchors, self._premises.grid).rmse
        return Layout(chosen, anchors, Figures.of(errors, self._wanted.accuracy))

    def _shortfall(self, layout: Layout) -> tuple[float, ...]:
        return layout.figures.shortfall(self._wanted.coverage)

    def _moved(self, layout: Layout) -> list[int]:
        return layout.chosen[len(self._kept) :]

    def _check(self, count: int) -> None:
        if count < len(self._kept):
            raise InputError(f"the {count} anchors include the {len(self._kept)} that are kept; ask for more")
        if count > len(self._candidates):
            raise InputError(f"the mounts have room for only {len(self._candidates)} anchors, and not {count}")
        names = list(self._premises.anchors)
        if isinstance(self._premises.variant.protocol, Schedule) and count != len(names):
            raise InputError(f"the schedule is written for {listing(names)}, so place exactly {len(names)} anchors")

    def best(self, count: int, first: Layout | None = None) -> Layout:
        """The search's own model is rough, so its results are compared by their true maps."""
        self._check(count)
        best = first or self._layout([], count, "try 1")
        for number in range(_RESTARTS if count > len(self._kept) else 0):
            moved = self._moved(best)
            start = self._rng.permutation(moved)[: 2 * len(moved) // 3].tolist()
            start.append(int(self._rng.choice(np.setdiff1d(range(len(self._kept), len(self._candidates)), start))))
            best = min(best, self._layout(start, count, f"try {number + 2}"), key=self._shortfall)
        return best

    def fewest(self) -> Layout:
        """That meet the accuracy, or else the most that are allowed."""
        most = min(self._most, len(self._candidates))
        self._check(count := min(max(self._premises.space, len(self._kept)), most))
        too_few, layout = count - 1, self._layout([], count, "try 1")
        while not self._is_enough(layout) and count < most:
            too_few, count = count, min(max(round(_GROWTH * count), count + 1), most)
            layout = self._layout(self._moved(layout), count, "try 1")
        while self._is_enough(layout) and count - too_few > 1:
            if self._is_enough(fewer := self._layout([], middle := (count + too_few) // 2, "try 1")):
                layout, count = fewer, middle
            else:
                too_few = middle
        # More tries may do with fewer than one did.
        while (
            self._is_enough(layout)
            and count > max(len(self._kept), 1)
            and self._is_enough(fewer := self.best(count - 1))
        ):
            layout, count = fewer, count - 1
        return self.best(count, layout)

    def _is_enough(self, layout: Layout) -> bool:
        return layout.figures.coverage >= self._wanted.coverage


def _kept(premises: Premises) -> list[str]:
    keep = premises.wanted.keep
    if isinstance(keep, bool):
        return list(premises.anchors) if keep else []
    for name in set(keep) - set(premises.anchors):
        raise InputError(f"plan.keep: there is no anchor {name!r}; {choices(name, premises.anchors)}")
    return [name for name in premises.anchors if name in keep]


def placed(premises: Premises) -> Anchors:
    """As the plan asks. If it asks for no number and no accuracy, the scenario's own."""
    wanted = premises.wanted
    if wanted.anchors:
        return Placer(premises, wanted.anchors).best(wanted.anchors).anchors
    if not wanted.fewest:
        if wanted.keep:
            raise InputError("keep is for placing; say how many anchors there are to be, or what accuracy they need")
        if not premises.anchors:
            raise InputError("the scenario has no anchors to judge; ask for some with --anchors or --accuracy")
        return premises.anchors
    most = min(max(_USUAL_MOST, 2 * len(premises.anchors)), MOST_ANCHORS)
    return Placer(premises, most).fewest().anchors
