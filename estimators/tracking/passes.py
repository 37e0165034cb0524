"""One group's log in four steps: scouting it, learning the variances along that path, the result, and its warnings."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from estimators.checks import rounding, strain
from estimators.checks.fit import MISFIT
from estimators.checks.steps import clock_step
from estimators.layout.suspects import likely_cause
from estimators.model.assumptions import Assumptions
from estimators.model.clock_dynamics import Diffusion
from estimators.model.link import true_speed
from estimators.model.observations import Observations
from estimators.model.wander_fit import measured_noise
from estimators.tracking import alarms, learning, scouting
from estimators.tracking.course import Course, Part
from estimators.tracking.filter import warnings_of
from estimators.tracking.fixes import Paths
from estimators.tracking.kernel.records import ABSENT
from estimators.tracking.readings.notes import misfit_notes
from estimators.tracking.sides import has_sides, keep_to_one_side
from estimators.tracking.smoother import WHOLE_COVARIANCE, Pass, filter_along, for_smoothing, sweep
from estimators.tracking.snapshots import snapshots
from estimators.tracking.state import ClockStart
from estimators.tracking.tables import copied
from sim.utilities.arrays import Array


class Passes:
    """`placed` has the nodes that the scout found. If it has none, there is nothing but a `likely_cause`.

    One group among several is `sparing`: it learns only what its log shows a need for. `wander` gives a first guess.
    """

    def __init__(
        self, part: Part, assumed: Assumptions, wander: Callable[[], Diffusion], lag: float, sparing: bool
    ) -> None:
        self._data, self._assumed = part.stamps, assumed
        trusted = scouting.trusting(part, assumed) if sparing else None
        scout, late = (trusted, []) if trusted else scouting.scout(part, assumed, wander(), lag)
        self._scouted, self.off_paths = scout.course, alarms.beyond_paths(scout.course)
        self.placed = {scout.course.roster.names[node] for node in _tracked_nodes(scout.course).tolist()}
        if not self.placed:
            return
        self._learnt, sides = for_smoothing(scout.course), list[str]()
        is_calm = sparing and scout.is_calm and not has_sides(self._learnt)
        if trusted and is_calm and (last := learning.confirm(self._learnt)):
            self._smoothed, (self._filtered, tracker) = self._learnt, scout
        else:
            last, sides = self._learn(is_calm)
            self._smoothed = self._learnt.copy()
            sweep(self._smoothed, WHOLE_COVARIANCE)
            again = self._filter_again(last)
            # Kept to one side of its anchors' plane, a node may seem to lie in it, where the filter cannot place it.
            self._filtered, tracker = again if len(_tracked_nodes(again.course)) >= len(self.placed) else scout
        self.speed = true_speed(assumed.speed, *last.state.stretch) if assumed.speed_spread else None
        self.warnings = [
            *(self._of_stamps(part.stamps, last) if part.stamps else alarms.variance_notes(self._smoothed)),
            *(misfit_notes(self._smoothed, last) if self._smoothed.roster.most_inputs else ()),
            *sides,
            *warnings_of([tracker]),
            *late,
        ]

    def _learn(self, is_calm: bool) -> tuple[Pass, list[str]]:
        """Returns the last pass, and warnings about the side of a plane that a path is kept on."""
        if is_calm:
            if last := learning.learn_stated_terms(self._learnt):
                return last, []
            self._learnt = for_smoothing(self._scouted)
        last = learning.learn(course := self._learnt)
        self._learnt, sides = keep_to_one_side(course)
        return last if self._learnt is course else learning.learn(self._learnt), sides

    def _filter_again(self, last: Pass) -> scouting.Trip:
        learnt, stamps = self._learnt, copied(self._scouted.stamps)
        stamps["stray"] = False
        stamps["stray"][learnt.stamps["source"][(learnt.stamps["excess"] > 0) & ~learnt.stamps["is_reading"]]] = True
        if learnt.queues:
            # A filter cannot tell which messages were lucky, and takes the mean wait off each.
            stamps["wait"][learnt.stamps["source"][learnt.directions()[0]]] = learnt.queues.means
        roster = learning.for_filtering(learnt, last.state)
        learning.start_at_rest(roster, self._smoothed)
        return scouting.filtered(roster, stamps, learnt=True)

    def likely_cause(self) -> str | None:
        """The search for one takes anchors at rest, on axes that the site gives."""
        if self._data is None or self._assumed.paths or self._assumed.frame:
            return None
        noise = max(measured_noise(self._data, self._assumed) or 0.0, self._scouted.roster.noise_variance)
        return likely_cause(snapshots(self._scouted, noise), self._assumed.speed)

    def _of_stamps(self, data: Observations, last: Pass) -> list[str]:
        roster = self._learnt.roster
        noise = float(np.sqrt(np.median(roster.pairs["noise_variance"][roster.of_stamps])))
        return [*rounding.coarseness(data.links, self._assumed, noise), *self._misfits(data, last)]

    def _misfits(self, data: Observations, last: Pass) -> list[str]:
        """A step that is too small to restart its clock passes for wander or NLOS, so it is sought first."""
        strained, notes = alarms.strained_links(self._smoothed, last), alarms.variance_notes(self._smoothed)
        restarted = any(isinstance(event, ClockStart) and event.jumped for event in self._smoothed.events)
        if (strained or notes) and not restarted and (step := clock_step(data, "split the log there")):
            return [f"{MISFIT}: {step}"]
        return [*self._strain_notes(strained), *notes]

    def _strain_notes(self, strained: dict[tuple[str, str], float]) -> list[str]:
        if not strained:
            return []
        assumed, cause = self._assumed, self.likely_cause()
        # Obstructions between anchors do a track no harm.
        harmless = all(bias > 0 and set(pair) <= set(assumed.anchors) for pair, bias in strained.items())
        if assumed.robust and harmless and not cause:
            return []
        return [f"the model does not fit: {strain.seen(strained)}; {cause or strain.mend(strained, assumed)}"]

    @property
    def times(self) -> Array:
        """When each stamp's message was sent."""
        return self._smoothed.times()

    def table(self, smooth: bool) -> pd.DataFrame:
        return (self._smoothed if smooth else self._filtered).table(widens=True)

    def residuals(self, smooth: bool) -> pd.DataFrame:
        return (self._smoothed if smooth else self._filtered).residuals()

    def bound(self, paths: Paths, smooth: bool) -> pd.DataFrame:
        course = along_the_truth(self._learnt, paths)
        stamps = course.stamps
        if smooth:
            sweep(course, WHOLE_COVARIANCE)
            return course.table()
        filter_along(course)
        return course.table(np.flatnonzero(np.isin(stamps["source"], self._filtered.taken)))


def along_the_truth(learnt: Course, paths: Paths) -> Course:
    """For a bound: with the site's motion, no outliers and no bursts, and otherwise the variances that were learnt."""
    course = learnt.copy()
    roster, stamps, earth = course.roster, course.stamps, course.roster.assumed.earth
    rows = np.flatnonzero(stamps["fix"] != ABSENT)
    for node in np.unique(stamps["node"][rows]).tolist():
        roster.nodes["motion_density"][node] = roster.stated_motion(roster.names[node])
    # Limits carry no Fisher information.
    roster.nodes["limit_variance"] = np.inf
    moments = list(zip(stamps["node"][rows].tolist(), course.times()[rows].tolist(), strict=True))
    truth = np.array([paths(roster.names[node], time) for node, time in moments], dtype=float)
    stamps["nominal"][rows, : roster.space] = roster.coordinates(earth.cartesian(truth)) if earth else truth
    stamps["nominal_covariance"], stamps["excess"], stamps["nlos_factor"] = 0.0, 0.0, 1.0
    return course


def _tracked_nodes(course: Course) -> Array:
    return np.unique(course.stamps["node"][course.taken])
