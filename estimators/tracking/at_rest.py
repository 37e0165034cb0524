"""`estimate` and `bound` for a log with readings, or with anchors that move: the smoother, with every node at rest."""

import math
from dataclasses import replace

import numpy as np
from scipy.special import chdtrc

from estimators.checks import diagnosis
from estimators.checks.fit import MISFIT, Fit, for_few
from estimators.model.assumptions import Assumptions
from estimators.model.clock_dynamics import gained
from estimators.model.observations import UndeterminedError
from estimators.numerics.points import aligned, separation
from estimators.result import BOUND, CLOCK_COLUMNS, ML, Estimate, Places, ResidualTable, Solution
from estimators.tracking import alarms, learning, scouting
from estimators.tracking.course import Course, Part, stamp_table
from estimators.tracking.filter import Entry, Placing
from estimators.tracking.fixes import Paths
from estimators.tracking.groups import split
from estimators.tracking.kernel.causal import WIDEST_SHARE
from estimators.tracking.kernel.equation import take_fix
from estimators.tracking.kernel.records import ABSENT, EXPECTED, STAMPS
from estimators.tracking.passes import along_the_truth
from estimators.tracking.preparing import prepared, why_unplaced
from estimators.tracking.readings.notes import misfit_notes
from estimators.tracking.roster import Roster
from estimators.tracking.smoother import WHOLE_COVARIANCE, Pass, for_smoothing, link_sizes, sweep
from estimators.tracking.state import State
from sim.log.links import Links
from sim.utilities.arrays import Array

_NO_SPARE_READINGS = "the log has no readings to spare for estimating their noise; state sigma to get uncertainties"
# A node at rest has Gauss-Markov biases of so many times the noise only if something is amiss.
_DRIFTING = 5.0


def estimate_at_rest(links: Links, assumed: Assumptions, truth: Places | None) -> Estimate:
    """Given the `truth`, it is the bound there. Its positions are in the tracker's coordinates."""
    whole, assumed = prepared(links, assumed.at_rest())
    fits = [_Fit(part, assumed, truth) for part in split(whole, assumed)]
    result = _Result(links.all_names, assumed)
    for fit in (fit for fit in fits if fit.done):
        result.add(fit)
    undetermined = why_unplaced(links, whole, assumed, result.placed)
    notes = [note for fit in fits for note in fit.notes]
    if not result.placed and undetermined:
        reasons = [f"node {name}: {reason}" for name, reason in undetermined.items()]
        advice = ["if it moves, use track"] * any(note.startswith(MISFIT) for note in notes)
        causes = [note for note in notes if not note.startswith(MISFIT)]
        raise UndeterminedError(f"no position can be determined: {'; '.join([*causes, *reasons[:3], *advice])}")
    undetermined |= result.ambiguous
    warnings = (*notes, *(f"node {n}: {why}" for n, why in undetermined.items()))
    found = Estimate(
        BOUND, result.solution(), None, tuple(dict.fromkeys(warnings)), undetermined, relative=bool(assumed.frame)
    )
    if truth is not None:
        return found
    return replace(found, method=ML, fit=result.fit(notes), _residuals=result.residuals())


class _Fit:
    """One group's nodes. Unless none was placed, `done` is the last pass over its `course`."""

    def __init__(self, part: Part, assumed: Assumptions, truth: Places | None) -> None:
        roster = Roster(assumed, scouting.first_wander(part.stamps, assumed))
        self._stamps, self.notes = stamp_table(part, roster)
        self.rivals: dict[int, Array] = {}
        self.done: Pass | None = None
        # A bound needs no values, if the site says all that there is to learn from them.
        is_stated = truth is not None and part.stamps is None and roster.pairs["is_stated"].all()
        first = self._placed(roster, False, truth if is_stated and not assumed.frame else None)
        self.notes += alarms.beyond_paths(first.course)
        if not first.course.fixes["taken"].any():
            return
        if is_stated:
            self.course = for_smoothing(first.course)
            learning.without_optional_parameters(self.course.roster)
        else:
            self._learn(first)
        if truth is not None:
            self.course, self.rivals = along_the_truth(self.course, self._paths(truth, first.tracker.state)), {}
        self.done = sweep(self.course, WHOLE_COVARIANCE)
        if truth is None:
            self.notes += [*alarms.variance_notes(self.course), *misfit_notes(self.course, self.done), *self._drifts()]

    def _placed(self, roster: Roster, learnt: bool, truth: Places | None = None) -> scouting.Trip:
        """The filter gathers the whole log, and then each node gets one fix."""
        trip = scouting.filtered(roster, self._stamps, learnt, Placing.AT_THE_END)
        state, stamps = trip.tracker.state, trip.course.stamps
        if truth is None:
            trip.tracker.place_all()
        for number in np.unique(stamps["node"][stamps["fix"] != ABSENT]).tolist():
            if truth is not None or state.nodes["placed"][number]:
                fix = trip.course.fixes[stamps["fix"][stamps["node"] == number][-1]]
                take_fix(state.belief, state.nodes[number], state.common["time"], fix)
        return trip

    def _learn(self, first: scouting.Trip) -> None:
        """Only once the noise is known can a rival position be judged. If one is then the better, it is learnt anew."""
        scouting.adopt_findings(first)
        self.course = for_smoothing(first.course)
        last = learning.learn_at_rest(self.course).state
        again = self._placed(learning.for_filtering(self.course, last), learnt=True)
        state, self.rivals = again.tracker.state, again.tracker.rivals
        if not state.nodes["placed"][first.tracker.state.nodes["placed"]].all():
            return
        moved = np.linalg.norm(state.places() - last.places(), axis=1) ** 2
        spreads = np.array([state.spread(position) for position in state.nodes["position"]])
        if (state.nodes["placed"] & (moved > state.roster.tuning.gate**2 * spreads) & (spreads > 0)).any():
            self.course = for_smoothing(replace(again.course, roster=first.course.roster))
            learning.learn_at_rest(self.course)

    def _paths(self, truth: Places, found: State) -> Paths:
        """With no anchors, the truth is first brought onto the layout that was `found`."""
        places = {name: np.asarray(place, dtype=float) for name, place in truth.items()}
        if found.roster.assumed.frame:
            numbers = np.flatnonzero(found.nodes["placed"] & ~found.nodes["is_known"])
            names = [found.roster.names[number] for number in numbers]
            points = np.array([places[name] for name in names])
            places = dict(zip(names, aligned(points, points, found.places()[numbers]), strict=True))
        return lambda name, time: places[name]

    def _drifts(self) -> list[str]:
        pairs = self.course.roster.pairs[self.course.roster.pairs["locates"]]
        drifting = pairs["markov_variance"].sum(axis=1) > _DRIFTING**2 * pairs["noise_variance"].max(axis=1)
        return [f"{MISFIT}: the readings drift by far more than their noise, as if a node moves; use track"] * bool(
            len(pairs) and drifting.mean() > 0.5
        )

    @property
    def widening(self) -> float:
        """The factor on a variance, for errors whose size was learnt from few degrees of freedom. NaN if from none."""
        assert self.done
        roster, stamps, least = self.course.roster, self.course.stamps, math.inf
        for pairs in (pairs for pairs in roster.by_kind if roster.pairs["kind"][pairs[0]] != STAMPS):
            of_noise = stamps["noise_score"][np.isin(stamps["pair"], pairs), EXPECTED].sum()
            of_biases = self.done.bias_scores[pairs, EXPECTED].sum()
            if (roster.pairs["bias_variance"] > roster.pairs["stated_bias"])[pairs].any():
                least = min(least, max(of_biases, 1.0))
            elif not roster.pairs["is_stated"][pairs].all():
                least = min(least, of_noise + of_biases)
        return 1.0 if math.isinf(least) else for_few(least, roster.space) if least > 0.5 else math.nan


class _Result:
    """The groups' fits, in arrays over all the log's nodes."""

    def __init__(self, names: tuple[str, ...], assumed: Assumptions) -> None:
        self._names, self._assumed, space = names, assumed, assumed.space or 2
        self._positions, self._covariances = (
            np.full((len(names), space), np.nan),
            np.full((len(names), space, space), np.nan),
        )
        self._clocks, self._ranges = (
            np.full((len(names), CLOCK_COLUMNS), np.nan),
            dict[tuple[int, int], tuple[float, float]](),
        )
        self._alternatives, self._tables = dict[int, list[Array]](), list[ResidualTable]()
        self._cost = self._freedom = 0.0
        self.placed, self.ambiguous = set[str](), dict[str, str]()

    def add(self, fit: _Fit) -> None:
        assert fit.done
        state, roster, widening = fit.done.state, fit.course.roster, fit.widening
        fit.notes += [_NO_SPARE_READINGS] * math.isnan(widening)
        index = np.array(
            [self._names.index(name) if name in self._names else len(self._names) for name in roster.names]
        )
        stamps, places = fit.course.stamps, state.places()
        priors = {event.node: event.variance for event in fit.course.events if isinstance(event, Entry)}
        for number in np.unique(stamps["node"][stamps["fix"] != ABSENT]).tolist():
            # In a direction that the log says nothing of, a node is left with the smoother's prior.
            if state.spread(state.nodes["position"][number]) < WIDEST_SHARE * priors[number]:
                places[number] = stamps["nominal"][stamps["node"] == number][-1, : state.space]
                self.placed.add(roster.names[number])
        for number in (number for number in range(len(index)) if index[number] < len(self._names)):
            place = roster.places[number]
            if roster.names[place] in self.placed or state.nodes["is_known"][place]:
                self._positions[index[number]] = places[place]
                self._covariances[index[number]] = _covariance(state, place, place, widening)
            self._clocks[index[number]] = _clock(state, fit.course, number)
        for number, rival in fit.rivals.items():
            self._alternatives[index[number]] = [rival]
            self.ambiguous[roster.names[number]] = (
                f"{diagnosis.point(places[number])} and {diagnosis.point(rival)} fit about equally well; state a "
                "height or bounds for it in the site to pick one"
            )
        self._add_ranges(state, index, widening)
        table = fit.course.residual_table()
        self._tables.append(table._replace(sender=index[table.sender], receiver=index[table.receiver]))
        rows, _ = link_sizes(stamps)
        seen, freedom = stamps["noise_score"][rows].sum(axis=0)
        self._cost, self._freedom = self._cost + seen, self._freedom + freedom

    def _add_ranges(self, state: State, index: Array, widening: float) -> None:
        for a, b in state.roster.ends[state.pairs["locates"]].tolist():
            if not (state.nodes["is_known"][[a, b]].all() or state.nodes["moves"][[a, b]].any()):
                distance, along = separation(*state.roster.cartesian(self._positions[index[[a, b]]]))
                blocks = (
                    sign * _covariance(state, i, j, widening) for i, j, sign in ((a, a, 1), (b, b, 1), (a, b, -2))
                )
                ends = min(index[a], index[b]), max(index[a], index[b])
                self._ranges[ends] = float(distance), math.sqrt(abs(along @ sum(blocks) @ along))

    def solution(self) -> Solution:
        pairs, ranges = np.array(list(self._ranges), dtype=int), np.array(list(self._ranges.values()))
        arrays = self._positions, self._covariances, self._clocks, pairs.reshape(-1, 2), ranges.reshape(-1, 2)
        return Solution(self._names, *arrays, alternatives=self._alternatives)

    def fit(self, notes: list[str]) -> Fit:
        freedom = round(self._freedom)
        chance = float(chdtrc(freedom, self._cost)) if freedom else None
        return Fit(float(self._cost), freedom, chance, None, 1.0, not any(note.startswith(MISFIT) for note in notes))

    def residuals(self) -> ResidualTable | None:
        columns = zip(*self._tables, strict=True)
        return (
            ResidualTable._make(None if parts[0] is None else np.concatenate(parts) for parts in columns)
            if self._tables
            else None
        )


def _covariance(state: State, one: int, other: int, widening: float) -> Array:
    """Of two nodes' positions."""
    first, second = state.nodes["position"][[one, other]]
    if ABSENT in (first, second):
        return np.zeros((state.space, state.space))
    return np.asarray(widening * state.covariance[state.axes(first), state.axes(second)])


def _clock(state: State, course: Course, number: int) -> Array:
    """A row of `Solution.clocks`. The clock is taken back from the log's end to the site's epoch."""
    assumed, keeper = state.roster.assumed, state.nodes[state.nodes["keeper"][number]]
    if not keeper["started"] or keeper["brief"]:
        return np.full(CLOCK_COLUMNS, np.nan)
    if keeper["clock"] == ABSENT:
        return np.array([1.0, 0.0, 0.0, 0.0, 0.0])
    epoch, states = course.epoch, slice(keeper["clock"], keeper["clock"] + 2)
    (phase, rate), covariance = state.mean[states] / state.speed, state.covariance[states, states] / state.speed**2
    skew, span = 1 / (1 + rate), assumed.epoch - epoch.origin - epoch.fraction - state.common["time"]
    rest = keeper["fraction"] - epoch.fraction - phase + (skew - 1) * span
    wander = 2 * gained(keeper["phase_density"], keeper["rate_density"], abs(span))[0] / state.speed**2
    offset_sigma = math.sqrt(abs(np.array([1, span]) @ covariance @ np.array([1, span])) + wander)
    return np.array(
        [skew, keeper["origin"] - epoch.origin + rest, math.sqrt(abs(covariance[1, 1])), offset_sigma, rest]
    )
