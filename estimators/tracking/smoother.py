"""The smoother: passes forward and back over a course, each linearised along the path that the last one found."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from estimators.model.noise_level import robust_scale
from estimators.model.waits import Lateness, Queues, StandIn
from estimators.tracking.course import Course, empty_fixes, message_starts, of_message, only, with_fixes
from estimators.tracking.damping import damped
from estimators.tracking.filter import Entry
from estimators.tracking.kernel import smoothing
from estimators.tracking.kernel.records import ABSENT, EXPECTED, FAST, MOST_TERMS, SEEN, SLOW, Tape
from estimators.tracking.kernel.units import to_their_times
from estimators.tracking.readings.linear import about_the_nominal_path, needs_only_places
from estimators.tracking.readings.rows import STEP_X, STEP_Y
from estimators.tracking.roster import Roster
from estimators.tracking.state import ROOM, ClockStart, State
from sim.utilities.arrays import Array, groups

# What a pass works out of each fix's covariance.
NO_COVARIANCE, OF_POSITION, WHOLE_COVARIANCE = range(3)
# Rounding spoils a path's first covariances by the square of its prior variance. So that is at most this share of a
# vague one, and on a large site this multiple of the filter's largest, or of a room's.
_NEAR_THE_NOMINAL, _BEYOND_THE_FILTER = 0.01, 100.0
# A link, and as many on either side as share a double-sided exchange with it.
_NEIGHBOURS = 5


class Pass(NamedTuple):
    """The `cost` is twice the negative log-likelihood, and `state` the one after the last message.

    The scores are those of each node's or each pair's variance, but for the one of all clocks' ageing.
    """

    cost: float
    state: State
    phase_scores: Array
    rate_scores: Array
    ageing_score: Array
    delay_scores: Array
    bias_scores: Array
    motion_scores: Array
    turn_scores: Array

    @property
    def biases(self) -> Array:
        """Each pair's constant bias."""
        return np.where(self.state.pairs["bias"] == ABSENT, 0.0, self.state.mean[self.state.pairs["bias"]])


def for_smoothing(filtered: Course) -> Course:
    """A filter's course made ready for the smoother, without the nodes that it never placed.

    Where the filter had no position, as at the start, the nominal path is the next one that it found.
    """
    course = filtered.copy()
    stamps = course.stamps
    roster, space, taken = course.roster, course.roster.space, filtered.taken
    fixes = filtered.fixes.take(stamps["fix"][taken])
    to_their_times(fixes, space)
    numbers, kept = of_message(stamps, "number"), roster.nodes["is_known"][stamps["node"]]
    events, priors, widest = list(course.events), {}, _NEAR_THE_NOMINAL * State(roster).vague
    for of_node in groups(stamps["node"][taken]):
        node = int(stamps["node"][taken[of_node[0]]])
        rows = np.flatnonzero(stamps["node"] == node)
        following = of_node[np.minimum(np.searchsorted(taken[of_node], rows), len(of_node) - 1)]
        stamps["nominal"][rows, :space] = fixes["mean"][following, :space]
        stamps["nominal_velocity"][rows, :space] = fixes["mean"][following, space : 2 * space]
        stamps["nominal_covariance"][rows, :space, :space] = fixes["covariance"][following, :space, :space]
        if len(headed := of_node[fixes["has_heading"][of_node]]):
            _reckon_back(stamps, rows, taken[headed], fixes.take(headed))
        kept[rows] = True
        events.append(Entry(int(numbers[rows[0]]), node))
        spreads = fixes["covariance"][of_node, :space, :space].trace(axis1=1, axis2=2)
        priors[node] = min(widest, _BEYOND_THE_FILTER * float(spreads.max(initial=ROOM**2)))
    events = [
        event._replace(variance=priors.get(event.node, widest)) if isinstance(event, Entry) else event
        for event in events
    ]
    kept, stamps["source"], stamps["unplaced"] = kept & ~stamps["off_path"], np.arange(len(stamps)), False
    # The filter could not tell whether a link began to scatter or its bias jumped, so both are left open.
    stamps["nlos_factor"][:, SLOW] = stamps["nlos_factor"][:, FAST]
    course.stamps = with_fixes(only(stamps, kept), roster)
    course.events, course.fixes = sorted(events, key=lambda event: event.message), empty_fixes(course.stamps)
    return course


def _reckon_back(stamps: Array, rows: Array, headed: Array, fixes: Array) -> None:
    """Where a node had no heading, its nominal path is dead reckoning back from the next of the `headed` rows."""
    following = np.minimum(headed.searchsorted(rows), len(headed) - 1)
    steps = stamps["given"][rows, STEP_X] + 1j * stamps["given"][rows, STEP_Y]
    reckoned, heading = (steps * stamps["marks"][rows]).cumsum(), fixes["heading"][following, 0]
    back = (reckoned - reckoned[rows.searchsorted(headed[following])]) * np.exp(1j * heading)
    stamps["nominal"][rows, :2] = fixes["mean"][following, :2] + np.column_stack((back.real, back.imag))
    stamps["nominal_heading"][rows] = heading


def filter_along(course: Course) -> float:
    """Leave the filter's fixes in the course. Returns twice the negative log-likelihood of its variances."""
    return float(_forward(course, entries=0)[0].common["cost"])


def cost_of(course: Course, roster: Roster) -> float:
    """`filter_along` with other variances, and with the course left as it is."""
    return filter_along(course.copy(roster))


def sweep(course: Course, detail: int = NO_COVARIANCE) -> Pass:
    """Filter and smooth. This leaves in the course the fixes, and each link's residual against all the others."""
    roster = course.roster
    whole = 2 * roster.space + 2 + 2 * int(roster.nodes["has_odometer"].any())
    needs_more = any(not needs_only_places(roster.equations[kind]) for kind in roster.reading_kinds)
    entries = whole if detail == WHOLE_COVARIANCE or needs_more else roster.space
    state, tape, stages = _forward(course, entries)
    size = len(state.mean)
    back = state.belief._replace(mean=np.zeros(size), covariance=np.zeros((size, size)))
    adjoint, information, ageing = back.mean, back.covariance, np.zeros(2)

    def score(states: Array, variances: Array) -> Array:
        known = np.where(states == ABSENT, 0.0, variances)
        return np.column_stack((known * adjoint[states] ** 2, known * information.diagonal()[states]))

    def forget(states: slice) -> None:
        adjoint[states] = information[states] = information[:, states] = 0.0

    for event, starts in reversed(stages):
        smoothing.backward(back, course.stamps, starts, tape, course.fixes, (0, roster.space, whole)[detail])
        node = None if event is None else state.nodes[event.node]
        if isinstance(event, Entry) and node is not None:
            for first in {node["position"], node["velocity"]} - {ABSENT}:
                forget(state.axes(first))
            if node["has_odometer"]:
                forget(slice(node["heading"], node["heading"] + 1))
                forget(slice(node["mark"], node["mark"] + 2))
        elif isinstance(event, ClockStart) and node is not None:
            clocks = state.clocks if event.node == roster.reference else np.array([node["clock"]])
            # A brief clock's rate may rest on its prior alone.
            if not node["brief"]:
                _recentre(event, float(adjoint[clocks + 1].sum()), state)
            if event.node != roster.reference:
                ageing += score(clocks + 2, 2 * node["ageing_variance"])[0]
                forget(slice(node["clock"], node["clock"] + 3))
    nodes, pairs = back.nodes, back.pairs
    constants = score(nodes["delay"], nodes["delay_variance"]), score(pairs["bias"], pairs["bias_variance"])
    return Pass(
        float(state.common["cost"]),
        state,
        nodes["phase_score"],
        nodes["rate_score"],
        ageing,
        *constants,
        nodes["motion_score"],
        nodes["turn_score"],
    )


def _recentre(start: ClockStart, slope: float, state: State) -> None:
    """A rate that is uncertain by kilometres a second would leave the first fixes' covariances to rounding."""
    start.rate += start.rate_sigma**2 * slope
    start.rate_sigma = min(start.rate_sigma, state.vague**0.5)


def _forward(course: Course, entries: int) -> tuple[State, Tape, list[tuple[ClockStart | Entry | None, Array]]]:
    """Returns the last state, the tape, and each event with the rows of the messages from it to the next.

    The tape serves to smooth so many `entries` of each fix. With none, nothing is recorded.
    """
    stamps, state = course.stamps, State(course.roster)
    state.catch_up()
    for start in course.events:
        if isinstance(start, ClockStart):
            state.add_clock(start.node)
    if course.roster.most_inputs:
        state.set_equations(about_the_nominal_path(state, stamps))
        # The shifts of `_follow_scales` are no part of the likelihood.
        shifted = state.parameters[state.parameters["variance"] > 0]
        state.common["cost"] = (
            shifted["mean"] * (2 * shifted["nominal"] - shifted["mean"]) / shifted["variance"]
        ).sum()
    starts, tape = message_starts(stamps), _tape(course, state, entries)
    edges = np.searchsorted(stamps["number"][starts], [0, *(event.message for event in course.events), np.inf])
    rows, stages = np.append(starts, len(stamps)), []
    for event, (first, last) in zip((None, *course.events), pairwise(edges), strict=True):
        if isinstance(event, ClockStart):
            state.start_clock(event)
        elif event is not None and len(later := np.flatnonzero(stamps["node"][rows[first] :] == event.node)):
            row = stamps[rows[first] + later[0]]
            state.enter(event.node, row["nominal"][: state.space], event.variance)
            if state.nodes["has_odometer"][event.node]:
                state.head(event.node, row["nominal_heading"], 1.0)
        smoothing.forward(state.belief, stamps, rows[first], rows[last], tape, course.fixes)
        stages.append((event, starts[first:last]))
    return state, tape, stages


def _tape(course: Course, state: State, entries: int) -> Tape:
    records, has_limits = entries > 0, np.isfinite(course.roster.nodes["limit_variance"][:, : state.space]).any()
    rows, size = len(course.stamps) * records, len(state.mean)
    messages = (course.stamps["number"].max() + 1) * records
    return Tape(
        terms=np.zeros(rows, dtype=np.int64),
        columns=np.empty((rows, MOST_TERMS), dtype=np.int64),
        factors=np.empty((rows, MOST_TERMS)),
        gains=np.empty((rows, size)),
        spans=np.zeros((messages, len(state.nodes) + 1)),
        leads=np.zeros(messages, dtype=np.int64),
        fix_rows=np.empty((len(course.fixes) * records, entries, size)),
        holds=np.zeros((len(course.fixes) * records * has_limits, state.space, 2 + size)),
    )


def relinearise(course: Course, done: Pass, detail: int) -> None:
    """Move the nominal path towards what the last pass found, with its covariance if the pass had that `detail`.

    Only the priors tell a larger site from slower waves, so the anchors and the speed must follow the path.
    """
    roster, stamps, space = course.roster, course.stamps, course.roster.space
    for anchor in np.flatnonzero(roster.nodes["survey_variance"]).tolist():
        roster.nodes["nominal"][anchor, :space] = done.state.place(anchor)
    _follow_speed(roster, done)
    rows = np.flatnonzero(stamps["fix"] != ABSENT)
    fixes, nodes = course.fixes, stamps["node"][rows]
    path = fixes["mean"][:, :space] + fixes["ahead"][:, None] * fixes["mean"][:, space : 2 * space]
    path = np.clip(path, roster.nodes["low"][nodes, :space], roster.nodes["high"][nodes, :space])
    steps, shares = course.damping = damped(path - stamps["nominal"][rows, :space], nodes, course.damping)
    stamps["nominal"][rows, :space] = path - (1 - shares[:, None]) * steps
    if roster.most_inputs:
        stamps["nominal_velocity"][rows, :space] = fixes["mean"][:, space : 2 * space]
        stamps["nominal_heading"][rows], states = fixes["heading"][:, 0], done.state.parameters["state"]
        roster.parameters["nominal"] = np.where(states == ABSENT, 0.0, done.state.mean[states])
        _follow_scales(course, done)
    if detail != NO_COVARIANCE:
        stamps["nominal_covariance"][rows, :space, :space] = fixes["covariance"][:, :space, :space]


def _follow_speed(roster: Roster, done: Pass) -> None:
    """Slower waves make a smaller path, whose gentler motion is likelier; but fewer such paths fit the stamps.

    The two cancel, yet a linearised pass sees only the first. The second is a steady pull, and so a shift of the prior.
    """
    stretch, freedom = done.state.stretch[0], done.motion_scores[..., EXPECTED].sum()
    variance = roster.shared["slowness"][1]
    roster.nominal_slowness, roster.shared["slowness"] = stretch - 1, (-variance * freedom / stretch, variance)


def _follow_scales(course: Course, done: Pass) -> None:
    """As `_follow_speed`, for the scale of the readings that trace a node's motion: its odometer's, or its ranges'."""
    roster, stamps, parameters = course.roster, course.stamps, course.roster.parameters
    pulls, rows = done.motion_scores[..., SEEN].sum(axis=1), np.flatnonzero(stamps["pair"] != ABSENT)
    pairs, wheeled = roster.pairs.take(stamps["pair"][rows]), roster.nodes["has_odometer"]
    for (kind, name, radio), number in roster.parameter_numbers.items():
        power, of_kind = roster.equations[kind].measurement.parameters[name].stretches, pairs["kind"] == kind
        if not (power and of_kind.any()):
            continue
        if roster.equations[kind].locates:
            slope = power * np.mean(stamps["distance"][rows[of_kind]] ** (power - 1))
            pull = slope * pulls[~wheeled].sum() * of_kind.sum() / pairs["locates"].sum()
        else:
            pull = pulls[roster.places[radio]] if radio != ABSENT else pulls[wheeled].sum()
        stretch = 1 + (parameters["nominal"][number] if power == 1 else 0.0)
        parameters["mean"][number] = -parameters["variance"][number] * pull / max(stretch, 0.5)


def link_sizes(stamps: Array) -> tuple[Array, Array]:
    """The rows of the receptions, and each one's residual in standard deviations."""
    rows = np.flatnonzero(stamps["pair"] != ABSENT)
    return rows, np.abs(stamps["residual"][rows]) / np.sqrt(stamps["residual_variance"][rows])


def weigh_links(course: Course) -> None:
    (_allow_for_waits if course.roster.assumed.queueing else _sort_outliers)(course)


def _allow_for_waits(course: Course) -> None:
    """Give each link the stand-in for its wait. Each direction's noise becomes that of its waits as a whole."""
    stamps, roster, (rows, direction) = course.stamps, course.roster, course.directions()
    heard, variances, is_first = stamps.take(rows), roster.pairs["noise_variance"].ravel(), course.queues is None
    before = StandIn(heard["wait"], variances[direction] + heard["wait_variance"])
    residuals = Lateness(
        heard["residual"] + before.mean, (heard["residual_variance"] - before.variance).clip(0), np.ones(len(rows))
    )
    queues = course.queues or Queues(direction, rows, roster.assumed.noise.receive, roster.assumed.robust)
    after = before.towards(queues.stand_in(queues.learn(residuals, frees_least=is_first)))
    variances[direction] = queues.variances
    course.queues, roster.pairs["noise_variance"] = queues, variances.reshape(-1, 2)
    stamps["wait"][rows], stamps["wait_variance"][rows] = after.mean, after.variance - variances[direction]


def _sort_outliers(course: Course) -> None:
    """An outlier gets the variance of its own residual. While most residuals are large, the variances are at fault.

    One bad stamp makes the other links of its exchange look bad too. If all were left out, none would in the
    next pass, and they would come and go for ever. So of a pair's neighbouring links only the worst goes at a time.
    """
    stamps = course.stamps
    rows, sizes = link_sizes(stamps)
    order = np.argsort(stamps["pair"][rows], kind="stable")
    rows, sizes = rows[order], sizes[order]
    was_outlier = stamps["excess"][rows] > 0
    is_worst = sizes >= maximum_filter1d(np.where(was_outlier, 0.0, sizes), _NEIGHBOURS)
    scales = np.ones(len(rows))
    for of_kind in groups(course.roster.pairs["kind"][stamps["pair"][rows]]):
        scales[of_kind] = max(robust_scale(sizes[of_kind]), 1.0)
    is_outlier = (sizes > course.roster.tuning.gate * scales) & (was_outlier | is_worst)
    stamps["excess"][rows] = np.where(is_outlier, stamps["residual"][rows] ** 2, 0.0)
