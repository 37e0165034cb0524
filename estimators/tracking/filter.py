"""The filter's decisions between messages: starting clocks, finding nodes, releasing links, and recovering."""

import math
import sys
from collections import ChainMap, Counter
from collections.abc import Sequence
from enum import Enum
from typing import NamedTuple

import numpy as np

from estimators.checks import strain
from estimators.checks.diagnosis import point
from estimators.model.assumptions import HOST
from estimators.model.losses import OUTLIER
from estimators.model.sensors import LENGTH_SHARE
from estimators.tracking import lengths
from estimators.tracking.acquisition import Search, own_pairs, try_placing, unplace
from estimators.tracking.kernel import causal
from estimators.tracking.kernel.equation import take_fix, time_of
from estimators.tracking.kernel.records import ABSENT, STAMPS, Record
from estimators.tracking.readings.intake import Intake
from estimators.tracking.roster import Roster
from estimators.tracking.state import ClockStart, State
from sim.utilities.arrays import Array

# How far the reference's rate may change when it restarts.
_RESTART_SKEW_SIGMA = 1e-6
# Too small a noise at the start would lock in wrong skews; too large a one only slows things briefly. So a noise that
# adapts begins at this multiple of the stated one.
_START_FACTOR = 10.0
# Outliers seldom make up more of a log than this.
_MOST_GATED = 0.2
# A node's other links count as healthy while it has heard them within this many seconds.
_RECENT = 2.0
# A pair that still fails after so many fresh starts has another trouble.
_MOST_MENDS = 3


class Entry(NamedTuple):
    """From the `message` of this number on, a node's past says nothing of where it is.

    The smoother begins each of its coordinates with at most this `variance`.
    """

    message: int
    node: int
    variance: float = math.inf


class Placing(Enum):
    """When a filter seeks the positions of unknown nodes. Until then their lengths are free."""

    AS_IT_GOES, AT_THE_END, NEVER = range(3)


class Filter:
    """With `learnt`, the roster's variances are known to suit the log. With `keeps`, `events` lists what began anew.

    If it `adapts`, each kind's noise follows the innovations. Otherwise only one that nobody has stated or learnt does.
    """

    def __init__(
        self,
        roster: Roster,
        adapts: bool,
        learnt: bool = False,
        keeps: bool = False,
        placing: Placing = Placing.AS_IT_GOES,
    ) -> None:
        assumed = roster.assumed
        self.roster, self.state = roster, State(roster)
        self.intake, self._adapts = Intake(self.state), adapts
        if adapts:
            stated, guessed = _START_FACTOR**2, (LENGTH_SHARE * roster.extent) ** 2 / roster.noise_variance
            of_stamps = self.state.kinds[STAMPS]
            of_stamps["noise_factor"], of_stamps["adapts"] = (
                max(stated if assumed.noise.receive else guessed, 1.0),
                True,
            )
        # For each node that was placed though another position fitted about as well, that position.
        self.rivals: dict[int, Array] = {}
        self.events: list[ClockStart | Entry] = []
        # The first warning of each kind for each node or pair, and how often it has come up.
        self.notes: dict[tuple[str, str], tuple[str, int]] = {}
        self.restarts = self.losses = self.releases = 0
        # The reference's last start before any jump, from which reported times count.
        self.epoch: ClockStart | None = None
        self._reference_jumped = False
        self._learnt, self._keeps, self._placing = learnt, keeps, placing
        self._seeds_delay = bool(assumed.shared_delay_sigma and assumed.robust) and not learnt
        self._searches: dict[int, Search] = {}
        self._mends: Counter[int] = Counter()

    @property
    def links(self) -> int:
        return int(self.state.common["links"])

    @property
    def gated_share(self) -> float:
        return int(self.state.common["gated"]) / max(self.links, 1)

    def reported(self, time: float) -> float:
        return time if self.epoch is None else self.epoch.origin + (self.epoch.fraction + time)

    def time_of(self, message: Array, near: float) -> float:
        """When a message was sent, or NaN if none of its clocks is known."""
        self._catch_up()
        return time_of(self.state.belief, message, near)

    def run(self, stamps: Array, fixes: Array) -> None:
        """Take some messages in order, and fill in the fix of each unknown node that has a position by then."""
        self._catch_up()
        row, linearised, stepped = 0, ABSENT, ABSENT
        while row < len(stamps):
            why, row, node = causal.follow(self.state.belief, stamps, row, fixes, linearised)
            if why == causal.FINISHED:
                return
            message = stamps[row : row + stamps["rows"][row]]
            linearised = row if why == causal.READINGS else ABSENT
            if why == causal.READINGS:
                self._take_readings(message, is_new=row != stepped)
                stepped = row
            elif why == causal.NEW_CLOCK:
                self._start_clock(message, node, since=int(self.state.common["messages"]))
            elif why == causal.TOO_WIDE:
                unplace(self.state, node)
                self._searches[node] = Search(has_prediction=True)
            else:
                self._review(message, fixes)
                row += len(message)

    def _take_readings(self, message: Array, is_new: bool) -> None:
        """Readings that come before any stamp begin the time, which with no stamps at all is the host's."""
        state, head = self.state, message[0]
        if math.isnan(state.common["host_lead"]) and not head["repeats"]:
            state.common["host_lead"] = -head["logged"]
            if self.roster.assumed.reference == HOST:
                whole = math.floor(head["logged"])
                self.epoch = ClockStart(0, self.roster.reference, whole, head["logged"] - whole, 0.0, 0.0)
                self._record(self.epoch)
        if is_new and head["marks"]:
            self.intake.step(head)
        is_timed = not head["repeats"]
        self.intake.linearise(
            message, head["logged"] + state.common["host_lead"] if is_timed else state.common["last_sent"]
        )

    def place_all(self) -> None:
        """At the end: first the nodes that have no rival position, and each in turn may help the others."""
        state, is_patient = self.state, True
        self._tie_anchors()
        while waiting := np.flatnonzero(~state.nodes["placed"]).tolist():
            state.nodes["fresh_links"] = 0
            searches = ((number, Search(links=0 if is_patient else sys.maxsize // 2)) for number in waiting)
            was_placed = any(self._seek(number, search) for number, search in searches)
            if not (was_placed or is_patient):
                return
            is_patient = was_placed

    def _catch_up(self) -> None:
        """A new pair's length is free until both ends are placed, or between anchors until it has been tested."""
        state = self.state
        if new := state.catch_up():
            ends = state.nodes[self.roster.ends[new]]
            untested = ends["is_known"].all(axis=1) & (not self._learnt)
            lengths.free(state, np.array(new)[untested | ~ends["placed"].all(axis=1)])
            for pair in state.pairs[new.start :] if self.roster.most_inputs and not self._learnt else ():
                kind, is_guess = state.kinds[pair["kind"]], not pair["is_stated"]
                if pair["kind"] != STAMPS and not kind["adapts"] and (self._adapts or is_guess):
                    kind["noise_factor"], kind["adapts"] = max(1 / pair["noise_variance"][0], 1.0), True

    def _record(self, event: ClockStart | Entry) -> None:
        if self._keeps:
            self.events.append(event)

    def _start_clock(self, message: Array, node: int, since: int, jumped: bool = False) -> None:
        """Take it that the node's stamp was made when the message was sent.

        Until the reference is heard, the first clock stands in for it, with a rate that is taken to be right.
        """
        state, reference, time = self.state, self.roster.reference, float(message["time"][0])
        rate, rate_sigma, brief = state.nodes[["first_rate", "rate_sigma", "brief"]][node].item()
        if math.isnan(time):
            if state.nodes["started"].any():
                # No clock in this message is known, so all that is sure is that it came after the last.
                time = float(state.common["time"])
            else:
                since_readings = float(message["logged"][0] + state.common["host_lead"])
                time, rate_sigma = 0.0 if math.isnan(since_readings) else since_readings, rate_sigma * brief
        if node == reference and jumped:
            rate_sigma = _RESTART_SKEW_SIGMA * state.speed
        stamp = message[(state.nodes["keeper"][message["radio"]] == node) & ~np.isnan(message["part"])][0]
        whole = math.floor(time)
        origin, fraction = int(stamp["whole"]) - whole, float(stamp["part"]) - (time - whole)
        start = ClockStart(since, node, origin, fraction, time, rate_sigma, jumped, rate)
        state.start_clock(start)
        self._record(start)
        if node == reference:
            self._reference_jumped |= jumped
            self.epoch = self.epoch if self._reference_jumped else start
            if math.isnan(message["logged"][0]) and self.epoch:
                # With no host, the anchors' paths are in the reference's time.
                state.common["host_lead"] = -(self.epoch.origin + self.epoch.fraction)

    def _review(self, message: Array, fixes: Array) -> None:
        state = self.state
        pairs = message["pair"][1:]
        for node in self._own_clocks(message) if state.nodes["has_stepped"].any() else ():
            if state.nodes["has_stepped"][node]:
                self._restart(message, node, keeps_position=True)
        state.nodes["has_stepped"] = False
        for pair in pairs[state.pairs["failures"][pairs].max(axis=1) >= causal.STEADY_RUN].tolist():
            if not self._mend_start(pair, message) and state.pairs["run"][pair].max() >= causal.STEADY_RUN:
                self._release_if_biased(pair)
        if state.nodes["streak"][message["node"]].max() >= self.roster.tuning.restart_after:
            self._restart_longest_streak(message)
        if self._placing is Placing.NEVER:
            return
        ends = state.nodes["is_known"][message["node"]]
        if ends[0] and (ends[1:] & (state.pairs["length"][pairs] != ABSENT)).any():
            self._tie_anchors()
        if self.roster.paths or self.roster.most_inputs:
            self.intake.gather_lengths(pairs)
        for row in message[~ends] if self._placing is Placing.AS_IT_GOES else ():
            self._keep_track(int(row["node"]), float(message["time"][0]), fixes[row["fix"]])

    def _tie_anchors(self) -> None:
        if (failed := lengths.tie_anchors(self.state, self._seeds_delay)) is not None:
            self._seeds_delay = False
            self._note_biases(failed)

    def _own_clocks(self, message: Array) -> list[int]:
        """The nodes that stamped it on clocks which could be started afresh without harm to others."""
        stamped = ~np.isnan(message["part"]) & (message["radio"] == message["node"])
        return [node for node in message["node"][stamped].tolist() if not self.state.nodes["shares"][node]]

    def _mend_start(self, number: int, message: Array) -> bool:
        """If a pair that keeps failing has a young clock or length, begin those again. Returns whether it had.

        An outlier among the first links would otherwise stay in the clock's rate for good.
        """
        state, pair = self.state, self.state.pairs[number]
        ends = [end for end in (int(pair["a"]), int(pair["b"])) if end in self._own_clocks(message)]
        young = [end for end in ends if state.nodes["passed_links"][end] < causal.YOUNG_LINKS]
        is_new = pair["length"] != ABSENT and pair["passed_links"].sum() < causal.YOUNG_LINKS
        if not (young or is_new) or self._mends[number] >= _MOST_MENDS:
            return False
        self._mends[number] += 1
        if young:
            youngest = min(young, key=lambda end: state.nodes["passed_links"][end])
            self._start_clock(message, youngest, since=int(state.common["messages"]))
        if is_new:
            state.drop(np.array([pair["length"], pair["stretch"]]))
            lengths.free(state, np.array([number]))
        state.pairs["failures"][number] = state.pairs["run"][number] = 0
        return True

    def _release_if_biased(self, number: int) -> None:
        """A pair that keeps missing by the same amount has a bias, if a clock or a wrong position cannot be blamed.

        Otherwise a link that goes into NLOS for good would never pass the gate again.
        """
        state = self.state
        pair = state.pairs[number]
        ends, residuals = [int(pair["a"]), int(pair["b"])], pair["residual"]
        if pair["kind"] != STAMPS:
            blameless = True
        elif pair["passed_links"].all():
            # A bias lengthens both directions, and a clock's error one at the cost of the other.
            blameless = abs(residuals.sum()) > abs(residuals[0] - residuals[1]) / 2
        else:
            blameless = state.nodes["streak"][ends].max() <= causal.STEADY_RUN - 1
        if not blameless or not all(self._is_held(end, number) for end in ends):
            return
        residual = float(residuals[np.argmax(pair["run"])])
        if pair["length"] != ABSENT:
            state.covariance[pair["length"], pair["length"]] += residual**2
        else:
            lengths.release(state, number, residual)
            self._note_biases({number: float(residuals.mean()) if pair["passed_links"].all() else residual})
        for clock in state.nodes["clock"][ends].tolist() if pair["passed_links"].all() else ():
            # A link that did pass may have put the bias into a clock.
            state.covariance[clock, clock] += residual**2 * (clock != ABSENT)
        state.pairs["failures"][number] = 0
        state.pairs["run"][number], state.nodes["streak"][ends], state.nodes["trouble"][ends] = 0, 0, 0.0

    def _is_held(self, number: int, doubted: int) -> bool:
        """Whether a node's other pairs fix its position, with one to spare."""
        state, node = self.state, self.state.nodes[number]
        if node["is_known"] or not node["placed"]:
            return True
        pairs = own_pairs(self.roster, number)[0]
        others = state.pairs[pairs[pairs != doubted]]
        recent = others["last_heard"] >= state.common["time"] - _RECENT
        return bool((recent & ~others["run"].any(axis=1)).sum() > node["is_free"].sum())

    def _restart_longest_streak(self, message: Array) -> None:
        """Start afresh the clock with the longest streak of failures, and in a tie not the reference's.

        This finds a step where messages go one way only, so that no opposite signs can show it.
        """
        state, reference = self.state, self.roster.reference
        if not (stamped := self._own_clocks(message)):
            return
        node = max(stamped, key=lambda node: (state.nodes["streak"][node], node != reference))
        if state.nodes["streak"][node] >= max(
            self.roster.tuning.restart_after, state.nodes["streak"][message["node"][0]]
        ):
            self._restart(message, node, keeps_position=state.nodes["is_known"][node])

    def _restart(self, message: Array, node: int, keeps_position: bool) -> None:
        state = self.state
        # An outlier among a clock's first links spoils it too, and that is no news.
        settled = state.nodes["passed_links"][node] >= causal.YOUNG_LINKS or self.restarts >= len(state.nodes)
        self.restarts += 1
        others = message[message["node"] != node]
        if not math.isnan(time := time_of(state.belief, others, state.common["time"])):
            message["time"][0] = time
        self._start_clock(message, node, int(state.nodes["streak_start"][node]), jumped=bool(settled))
        if not keeps_position:
            self._lose(node)
        state.nodes["streak"], state.nodes["trouble"], state.pairs["run"] = 0, 0.0, 0
        state.pairs["failures"][own_pairs(self.roster, node)[0]] = 0
        if settled:
            what = "clock" if keeps_position else "clock or position"
            when = self.reported(float(message["time"][0]))
            self._note(node, "restart", f"its {what} jumped near time {when:.3f} s, so it was started afresh")

    def _lose(self, node: int) -> None:
        state = self.state
        pairs = own_pairs(self.roster, node)[0]
        state.drop(np.append(state.pairs["length"][pairs], state.pairs["stretch"][pairs]))
        state.enter(node, state.place(node))
        unplace(state, node)
        self._searches[node] = Search()
        streak = state.nodes["streak"][node]
        self._record(Entry(int(state.nodes["streak_start"][node] if streak else state.common["messages"]), node))

    def _keep_track(self, number: int, time: float, fix: Record) -> None:
        """Try to place an unknown node, or give it up for lost."""
        state = self.state
        if state.nodes["placed"][number]:
            if state.nodes["trouble"][number] > self.roster.tuning.lost_share:
                self._lose(number)
                self.losses += 1
                self._note(number, "lost", f"lost near time {self.reported(time):.3f} s, and sought again")
        elif self._seek(number, self._searches.setdefault(number, Search())):
            take_fix(state.belief, state.nodes[number], time, fix)
        fix["taken"] = state.nodes["placed"][number]

    def _seek(self, number: int, search: Search) -> bool:
        scouts = self._keeps and not self._learnt
        if not (found := try_placing(self.state, number, search, self._seeds_delay, self.intake, scouts)):
            return False
        self._seeds_delay = False
        if found.rival is not None:
            self.rivals[number] = found.rival
            self._note(
                number,
                "rival",
                f"started at {point(found.position)}, but {point(found.rival)} fits about as well; "
                "state a height or bounds for it in the site to pick one",
            )
        return True

    def _note_biases(self, residuals: dict[int, float]) -> None:
        """In a robust model a link may grow long and come back. A model that was learnt has had its say."""
        state, assumed = self.state, self.roster.assumed
        for pair, residual in residuals.items():
            self.releases += int(self.roster.moves[pair])
            if state.pairs["kind"][pair] != STAMPS:
                continue
            biases = np.append(state.pairs["bias"][pair], state.pairs["markov"][pair])
            is_short = residual + state.mean[biases[biases != ABSENT]].sum() < -OUTLIER * assumed.link_sigma
            if not (self._learnt or (assumed.robust and (residual > 0 or not is_short))):
                name = self.roster.pair_name(pair)
                first, count = self.notes.get((name, "bias"), ("", 0))
                cause = ("it is obstructed (NLOS), or " if residual > 0 else "") + "an anchor is misplaced"
                cause = cause if strain.is_possible(residual, assumed) else strain.BEYOND_THE_SITE
                text = f"the link {name} reads {residual:+.2f} m off, so it counts for less: {cause}"
                self.notes[name, "bias"] = (first or text, count + 1)

    def _note(self, node: int, kind: str, text: str) -> None:
        name = self.roster.names[node]
        first, count = self.notes.get((name, kind), (f"node {name}: {text}", 0))
        self.notes[name, kind] = (first, count + 1)


def warnings_of(filters: Sequence[Filter]) -> list[str]:
    """Those of the filters of all groups together. What several say of the same anchors is said once."""
    noted = dict(ChainMap(*(tracker.notes for tracker in filters)))
    notes = [text + f" ({count} times in all)" * (count > 1) for text, count in noted.values()]
    if (gated := max(tracker.gated_share for tracker in filters)) > _MOST_GATED:
        notes.append(
            f"the model does not fit: {gated:.0%} of the links failed the gate; check the anchors' "
            + (
                "coordinates and the speed, rx_sigma under [stamps], and wander under [model]"
                if filters[0].roster.of_stamps.any()
                else "coordinates, and the readings' unit and sigma"
            )
        )
    return notes
