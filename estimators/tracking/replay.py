"""A recorded log in four steps: scouting it, learning the levels along that path, the result, and what qualifies it."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from estimators.checks import diagnosis, strain
from estimators.layout.suspects import likely_cause
from estimators.model.assumptions import Assumptions
from estimators.model.link import true_speed
from estimators.model.observations import UndeterminedError, observe
from estimators.model.wander_fit import measured_noise
from estimators.tracking import alarms, learning, scouting
from estimators.tracking.course import Course
from estimators.tracking.kernel.records import ABSENT
from estimators.tracking.sides import keep_to_one_side
from estimators.tracking.smoother import WHOLE_COVARIANCE, filter_along, guided_by, sweep
from estimators.tracking.snapshots import snapshots
from sim.log.base.arrays import Array
from sim.log.base.errors import InputError, listing
from sim.log.links import Links


class Replay:
    def __init__(self, links: Links, assumed: Assumptions, lag: float) -> None:
        self._links, self._assumed = links, assumed
        notes = list(diagnosis.input_notes(links, assumed))
        if not any(map(assumed.is_sought, links.names)):
            raise InputError("every node in the log is an anchor, so there is nothing to track")
        if links.spells and not links.spells.clocks.timed:
            raise InputError("no clock runs on through the log, so it cannot say when a node was where; add host_time")
        self._data = observe(links, assumed)
        self._scouted, late = scouting.scout(self._data, assumed, lag)
        unplaced = self._unplaced()

        learnt = guided_by(self._scouted)
        last = learning.learn(learnt)
        self._learnt, sides = keep_to_one_side(learnt)
        if self._learnt is not learnt:
            last = learning.learn(self._learnt)
        self.brief_clocks = self._data.brief_names
        self.speed = true_speed(assumed.speed, *last.state.stretch) if assumed.speed_spread else None
        stamps = self._scouted.stamps.copy()
        stamps["stray"] = False
        stamps["stray"][self._scouted.rows_like(self._learnt, self._learnt.stamps["excess"] > 0)] = True
        if queues := self._learnt.queues:
            # A filter cannot tell which messages were lucky, and takes the mean wait off each.
            stamps["wait"][self._scouted.rows_like(self._learnt, self._learnt.directions()[0])] = queues.means
        self._filtered, tracker = scouting.filtered(
            learning.for_filtering(self._learnt, last.state), stamps, learnt=True
        )

        noise = float(np.sqrt(np.median(self._learnt.roster.pairs["noise_level"])))
        warnings = [
            *notes,
            *diagnosis.coarseness(links, assumed, noise),
            *self._strain_notes(alarms.strained_links(self._smoothed, last)),
            *alarms.level_notes(self._smoothed),
            *sides,
            *tracker.warnings(),
            *late,
            *unplaced,
            *self._only_smoothed(),
        ]
        self.warnings = list(dict.fromkeys(warnings))

    def _likely_cause(self) -> str | None:
        noise = max(measured_noise(self._data, self._assumed) or 0.0, self._scouted.roster.noise_level)
        return likely_cause(snapshots(self._scouted, noise), self._assumed.speed)

    def _strain_notes(self, strained: dict[tuple[str, str], float]) -> list[str]:
        if not strained:
            return []
        assumed, cause = self._assumed, self._likely_cause()
        # Obstructions between anchors do a track no harm.
        harmless = all(bias > 0 and set(pair) <= set(assumed.anchors) for pair, bias in strained.items())
        if assumed.robust and harmless and not cause:
            return []
        return [f"the model does not fit: {strain.seen(strained)}; {cause or strain.mend(assumed)}"]

    def _unplaced(self) -> list[str]:
        """A warning for each node that the scout never placed. Raises if that is all of them."""
        scouted, links, assumed = self._scouted, self._links, self._assumed
        placed = {scouted.roster.names[node] for node in np.unique(scouted.stamps["node"][scouted.taken])}
        reasons = [
            f"node {name}: {diagnosis.why_untracked(links, node, self._data.reached[node], assumed)}"
            for node, name in enumerate(links.names)
            if name not in placed and assumed.is_sought(name)
        ]
        if not placed:
            cause = self._likely_cause() or "; ".join(reasons[:3])
            raise UndeterminedError(
                diagnosis.with_notes(f"no node could be placed before the log ended: {cause}", links)
            )
        return [f"never placed: {reason}" for reason in reasons]

    def _only_smoothed(self) -> list[str]:
        scouted, filtered = (course.stamps["node"][course.taken] for course in (self._scouted, self._filtered))
        lost = np.setdiff1d(scouted, filtered)
        names = listing(self._scouted.roster.names[node] for node in lost.tolist())
        return [f"the filter never placed {names}, so only a smoothed track has any rows of that"] * bool(len(lost))

    @cached_property
    def _smoothed(self) -> Course:
        course = self._learnt.copy()
        sweep(course, WHOLE_COVARIANCE)
        return course

    def table(self, smooth: bool) -> pd.DataFrame:
        return (self._smoothed if smooth else self._filtered).table(widens=True)

    def residuals(self, smooth: bool) -> pd.DataFrame:
        return (self._smoothed if smooth else self._filtered).residuals()

    def bound(self, paths: Callable[[str, float], Sequence[float] | Array], smooth: bool) -> pd.DataFrame:
        """With the site's motion, no outliers and no bursts, and otherwise the levels that were learnt."""
        course = self._learnt.copy()
        roster, stamps = course.roster, course.stamps
        rows = np.flatnonzero(stamps["fix"] != ABSENT)
        for node in np.unique(stamps["node"][rows]).tolist():
            roster.nodes["motion_level"][node] = roster.stated_motion(roster.names[node])
        # Limits carry no Fisher information.
        roster.nodes["limit_level"] = np.inf
        places = zip(stamps["node"][rows].tolist(), course.times()[rows].tolist(), strict=True)
        stamps["guide"][rows, : roster.space] = [paths(roster.names[node], time) for node, time in places]
        stamps["guide_covariance"], stamps["excess"], stamps["agitation"], stamps["roughness"] = 0.0, 0.0, 1.0, 1.0
        if smooth:
            sweep(course, WHOLE_COVARIANCE)
            return course.table()
        filter_along(course)
        return course.table(course.rows_like(self._filtered, self._filtered.taken))
