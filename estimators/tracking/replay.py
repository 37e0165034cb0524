"""A recorded log in three steps: scouting it with a filter, learning the levels along that path, and the result."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from estimators.checks import diagnosis
from estimators.model.assumptions import Assumptions
from estimators.model.clock_dynamics import Diffusion
from estimators.model.observations import Observations, UndeterminedError, observe
from estimators.model.wander_fit import measured_wander
from estimators.tracking import learning
from estimators.tracking.course import Course, empty_fixes, message_starts, of_message, stamp_table
from estimators.tracking.filter import Filter
from estimators.tracking.kernel.records import ABSENT
from estimators.tracking.roster import Roster
from estimators.tracking.smoother import WHOLE_COVARIANCE, filter_along, guided_by, sweep
from estimators.tracking.sorter import Sorter
from sim.log.base.arrays import Array
from sim.log.base.errors import InputError
from sim.log.links import Links

# A node's true position at a reference time.
Paths = Callable[[str, float], Sequence[float] | Array]

# A scout that is in trouble tries again with links that are biased by these shares of the site's extent.
_LOOSENESS = (0.01, 0.05, 0.25)
_CALM_GATED = 0.15
_SMOOTHING_PASSES = 3


class Replay:
    def __init__(self, links: Links, assumed: Assumptions, lag: float) -> None:
        self.warnings = list(diagnosis.input_notes(links, assumed))
        if all(name in assumed.anchors for name in links.names):
            raise InputError("every node in the log is an anchor, so there is nothing to track")
        data = observe(links, assumed)
        scouted = self._scout(data, assumed, lag)
        self._note_unplaced(scouted, data)

        self._learnt = guided_by(scouted)
        _open_every_level(self._learnt, scouted)
        self._last = learning.learn(self._learnt)
        roster = learning.for_filtering(self._learnt, self._last.state)
        tracker = Filter(roster, adapts=False, learnt=True, keeps=True)
        stamps = scouted.stamps.copy()
        self._filtered = Course(roster, stamps, tracker.events, empty_fixes(stamps))
        tracker.run(stamps, self._filtered.fixes)
        self.warnings += tracker.warnings()

    def _scout(self, data: Observations, assumed: Assumptions, lag: float) -> Course:
        roster = Roster(assumed, _scouting_wander(data, assumed))
        unsorted = stamp_table(data, roster)
        tracker = Filter(roster, adapts=True, keeps=True)
        sorter, fixes, ordered = Sorter(tracker, lag), empty_fixes(unsorted), []
        for message in np.split(unsorted, message_starts(unsorted)[1:]):
            for due in sorter.add(message):
                tracker.run(due, fixes)
                ordered.append(due)
        for due in sorter.release():
            tracker.run(due, fixes)
            ordered.append(due)
        self.warnings += sorter.warnings()
        stamps = np.frombuffer(bytearray(b"".join(ordered)), unsorted.dtype)
        course = Course(roster, stamps, tracker.events, fixes)
        for share in _LOOSENESS:
            if tracker.gated_share < _CALM_GATED and not any(kind == "lost" for _, kind in tracker.notes):
                break
            loose = roster.copy()
            loose.pairs["bias_level"] += (share * roster.extent) ** 2
            loose.pairs["fading_level"] += (share * roster.extent) ** 2 * roster.moves[:, None]
            tracker = Filter(loose, adapts=True, keeps=True)
            course = Course(loose, stamps.copy(), tracker.events, empty_fixes(stamps))
            tracker.run(course.stamps, course.fixes)
        self._scout_tracker, self._scouted = tracker, course
        state, roster = tracker.state, course.roster
        roster.pairs["noise_level"] *= state.common["noise_factor"]
        if state.common["shared_delay"] != ABSENT and abs(state.mean[state.common["shared_delay"]]) > 3 * assumed.shared_delay_sigma:
            roster.shared["shared_delay"] = state.mean[state.common["shared_delay"]], assumed.shared_delay_sigma**2
        released = state.pairs["bias"] != ABSENT
        roster.pairs["bias_level"][released] += state.mean[state.pairs["bias"][released]] ** 2
        return course

    def _note_unplaced(self, scouted: Course, data: Observations) -> None:
        roster, links = scouted.roster, data.links
        seen = {roster.names[node] for node in np.unique(scouted.stamps["node"][scouted.taken])}
        reasons = [
            f"node {name}: {diagnosis.why_undetermined(links, node, data.reached[node], roster.assumed, roster.space)}"
            for node, name in enumerate(links.names)
            if name not in seen and name not in roster.assumed.anchors
        ]
        if not seen:
            raise UndeterminedError(f"no node could be placed before the log ended: {'; '.join(reasons[:3])}")
        self.warnings += [f"never placed: {reason}" for reason in reasons]

    @cached_property
    def _smoothed(self) -> Course:
        course = self._learnt.copy()
        learning.refine(course, 1, WHOLE_COVARIANCE)
        return course

    def table(self, smooth: bool) -> pd.DataFrame:
        return (self._smoothed if smooth else self._filtered).table()

    def bound(self, paths: Paths, smooth: bool) -> pd.DataFrame:
        course = self._learnt.copy()
        roster, stamps = course.roster, course.stamps
        rows = np.flatnonzero(stamps["fix"] != ABSENT)
        for node in np.unique(stamps["node"][rows]).tolist():
            roster.nodes["motion_level"][node] = roster.stated_motion(roster.names[node])
        places = zip(stamps["node"][rows].tolist(), course.times()[rows].tolist(), strict=True)
        stamps["guide"][rows, : roster.space] = [paths(roster.names[node], time) for node, time in places]
        stamps["guide_covariance"], stamps["agitation"], stamps["excess"] = 0.0, 1.0, 0.0
        if smooth:
            sweep(course, WHOLE_COVARIANCE)
            return course.table()
        filter_along(course)
        return course.table()


def _scouting_wander(data: Observations, assumed: Assumptions) -> Diffusion:
    options = (measured_wander(data, assumed), assumed.wander, assumed.radio_wander if assumed.fits_wander else None)
    known = [own for own in options if own] or [Diffusion()]
    return Diffusion(max(o.phase for o in known), max(o.rate for o in known), max(o.ageing for o in known))


def _open_every_level(course: Course, scouted: Course) -> None:
    """A level of zero would stay there, so each begins where it just matters beside the noise."""
    roster, times = course.roster, of_message(course.stamps, "time")
    nodes, pairs = roster.nodes, roster.pairs
    noise, length = float(np.median(pairs["noise_level"])), max(float(np.ptp(times)), 1e-3)
    span = length / 10
    for kind, least in (("phase", noise / span), ("rate", noise / span**3), ("ageing", noise / span**4 / 100)):
        nodes[f"{kind}_level"] = np.maximum(nodes[f"{kind}_level"], least)
    pairs["bias_level"] = np.maximum(pairs["bias_level"], 4 * noise)
    pairs["fading_level"] = np.maximum(pairs["fading_level"], noise) * roster.moves[:, None]
    roster.memory[:] = learning.first_memories(course)
