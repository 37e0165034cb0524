"""A first pass over a log, which puts its messages in order and finds a path to linearise along."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from estimators.checks.diagnosis import wrong_scale
from estimators.model.assumptions import Assumptions
from estimators.model.clock_dynamics import Diffusion
from estimators.model.losses import OUTLIER
from estimators.model.observations import Observations, UndeterminedError
from estimators.model.wander_fit import measured_wander
from estimators.timing.equations import round_trip_flights
from estimators.tracking.correlation import round_interval
from estimators.tracking.course import Course, Part, empty_fixes, message_starts, of_message, stamp_table, with_fixes
from estimators.tracking.filter import Filter, Placing
from estimators.tracking.kernel.records import ABSENT
from estimators.tracking.readings.growth import as_nlos, reads_long
from estimators.tracking.roster import Roster
from estimators.tracking.sorter import HARMLESS_SWAP, Sorter, lateness
from estimators.tracking.tables import copied
from sim.utilities.arrays import Array

# A pass went well if no more than this share of the links failed the gate, and of the chances of a fix were missed.
_MOST_GATED, _MOST_MISSED = 0.15, 0.3
# Chance alone takes far fewer than this share beyond it.
_CALM_GATED = 2e-3
# Nor may it have lost a node more than once in so many links, or let more links go than this for each moving pair.
_LINKS_PER_LOSS, _MOST_RELEASES = 5000, 1.0
# Otherwise it is tried again with links that are biased by these shares of the site's extent. That finds a path to
# learn from when the site's biases are far too small, or an anchor is misplaced.
_LOOSENESS = (0.01, 0.05, 0.25)
# Where rounds are far apart, it is tried first with nodes that move by only this share of the extent in one.
# With one round a minute, the usual process noise would predict nothing.
_CREEP = 0.05


class Trip(NamedTuple):
    course: Course
    tracker: Filter

    @property
    def trouble(self) -> float:
        """Below 1 for a pass that went well."""
        stamps, fixes = self.course.stamps, self.course.fixes
        nodes, taken = np.full(len(fixes), ABSENT), fixes["taken"]
        nodes[stamps["fix"][stamps["fix"] != ABSENT]] = stamps["node"][stamps["fix"] != ABSENT]
        # However late a node with an odometer is found, dead reckoning gives its path before that.
        is_reckoned = self.course.roster.nodes["has_odometer"][nodes] & np.isin(nodes, nodes[taken])
        missed = 1 - (taken | is_reckoned).mean()
        lost = max(self.tracker.losses - self.tracker.links // _LINKS_PER_LOSS, 0)
        lost += self.tracker.releases > _MOST_RELEASES * self.course.roster.moves.sum()
        return float(max(self.tracker.gated_share / _MOST_GATED, missed / _MOST_MISSED) + 2 * lost / (lost + 1))

    @property
    def is_calm(self) -> bool:
        """Whether it met nothing that a log of the site's own model would not have."""
        tracker = self.tracker
        return self.trouble < 1 and tracker.gated_share < _CALM_GATED and not (tracker.notes or tracker.releases)

    @property
    def is_in_order(self) -> bool:
        return self.lateness == 0

    @property
    def lateness(self) -> float:
        """The most seconds by which a message was sent before an earlier one in the table."""
        stamps = self.course.stamps
        times = stamps["time"][(stamps["pair"] == ABSENT) & ~stamps["is_reading"]]
        return float(np.max(np.maximum.accumulate(times) - times, initial=0.0))


def filtered(roster: Roster, stamps: Array, learnt: bool, placing: Placing = Placing.AS_IT_GOES) -> Trip:
    """The filter over messages that are in order."""
    tracker = Filter(roster, adapts=not learnt, learnt=learnt, keeps=True, placing=placing)
    course = Course(roster, copied(stamps), tracker.events, empty_fixes(stamps))
    tracker.run(course.stamps, course.fixes)
    return Trip(course, tracker)


def scout(part: Part, assumed: Assumptions, wander: Diffusion, lag: float) -> tuple[Trip, list[str]]:
    """The best trip, with a roster to start learning from, and warnings about what was left out."""
    first, notes = _sorted(part, Roster(assumed, wander), lag)
    if first.trouble >= 1 and part.stamps and (cause := wrong_scale(round_trip_flights(part.stamps), assumed)):
        raise UndeterminedError(f"no position can be determined: {cause}")
    nlos = as_nlos(first.course) if first.course.roster.most_inputs else None
    if nlos and reads_long((trip := filtered(nlos, first.course.stamps, learnt=False)).course):
        first = trip
    best = first
    for roster in _second_thoughts(first.course):
        if best.trouble < 1:
            break
        best = min(best, filtered(roster, first.course.stamps, learnt=False), key=lambda trip: trip.trouble)
    adopt_findings(best)
    return best, notes


def trusting(part: Part, assumed: Assumptions) -> Trip | None:
    """The filter with the site's own variances, if it states them all and the log gives no reason for doubt."""
    if assumed.fits_wander or assumed.noise.receive is None or assumed.expects_biases:
        return None
    roster = Roster(assumed, assumed.wander)
    trip = filtered(roster, stamp_table(part, roster, marks_strays=False)[0], learnt=True)
    return trip if trip.is_calm and trip.is_in_order else None


def first_wander(data: Observations | None, assumed: Assumptions) -> Diffusion:
    """Too much wander does a scout little harm, so it takes the most that the log, the site or the radio suggests."""
    if data is None:
        return Diffusion()
    options = (measured_wander(data, assumed), assumed.wander, assumed.radio_wander if assumed.fits_wander else None)
    known = [wander for wander in options if wander] or [Diffusion()]
    return Diffusion(*np.max([(wander.phase, wander.rate, wander.ageing) for wander in known], axis=0).tolist())


def _sorted(part: Part, roster: Roster, lag: float) -> tuple[Trip, list[str]]:
    unsorted, notes = stamp_table(part, roster)
    if part.stamps is None or part.stamps.links.counter_epochs:
        # Brief clocks cannot put messages in order.
        return filtered(roster, unsorted, learnt=False), notes
    # Most logs are in order already, and then need not go through the filter one message at a time.
    if (trip := filtered(roster, unsorted, learnt=False)).is_in_order:
        return trip, notes
    # Nor need those whose messages are so little out of order that the filter has found their times all the same.
    if trip.lateness < min(lag, HARMLESS_SWAP) or not part.is_of_stamps:
        order = np.argsort(of_message(trip.course.stamps, "time"), kind="stable")
        trip = filtered(roster, with_fixes(unsorted.take(order), roster), learnt=False)
        if trip.is_in_order or not part.is_of_stamps:
            return trip, notes
    tracker = Filter(roster, adapts=True, keeps=True)
    sorter, fixes, ordered = Sorter(tracker, lag), empty_fixes(unsorted), bytearray()

    def in_order() -> Iterator[Array]:
        for start in message_starts(unsorted).tolist():
            yield from sorter.add(unsorted[start : start + unsorted["rows"][start]])
        yield from sorter.release()

    for message in in_order():
        tracker.run(message, fixes)
        ordered += message.tobytes()
    return Trip(Course(roster, np.frombuffer(ordered, unsorted.dtype), tracker.events, fixes), tracker), lateness(
        sorter.late, lag
    )


def _second_thoughts(course: Course) -> Iterator[Roster]:
    roster, interval = course.roster, round_interval(course.stamps, course.roster)
    step = _CREEP * roster.extent
    if (creeping := 3 * step**2 / interval**3) < roster.nodes["motion_density"].max():
        slow = roster.copy()
        slow.nodes["motion_density"] = slow.nodes["motion_density"].clip(max=creeping)
        slow.nodes["start_speed"] = step / interval
        yield slow
    for share in _LOOSENESS if roster.of_stamps.any() else ():
        loose = roster.copy()
        loose.pairs["bias_variance"] += (share * roster.extent) ** 2 * roster.of_stamps
        loose.pairs["markov_variance"] += (share * roster.extent) ** 2 * (roster.moves & roster.of_stamps)[:, None]
        yield loose
    # Where no round has a range to spare, waiting for one would place nothing.
    hasty = roster.copy()
    hasty.hasty = True
    yield hasty


def adopt_findings(scouted: Trip) -> None:
    """Start the variances from the noise and the biases that the filter ended with."""
    roster, state = scouted.course.roster, scouted.tracker.state
    roster.pairs["noise_variance"] *= state.kinds["noise_factor"][roster.pairs["kind"], None]
    biased = state.pairs["bias"] != ABSENT
    roster.pairs["bias_variance"][biased] += state.mean[state.pairs["bias"][biased]] ** 2
    shared, variance = state.common["shared_delay"], roster.shared["shared_delay"][1]
    if shared != ABSENT and state.mean[shared] ** 2 > OUTLIER**2 * variance:
        # The radios' delay was never set.
        roster.shared["shared_delay"] = state.mean[shared], variance
