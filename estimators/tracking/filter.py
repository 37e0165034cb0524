"""One message at a time, in order: predict, update on each reception, gate, and recover."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from estimators.model.assumptions import Assumptions
from estimators.model.clock_dynamics import Diffusion
from estimators.model.losses import OUTLIER, discount
from estimators.model.noise_level import RunningLevel
from estimators.tracking.acquisition import tie_anchors, try_placing, unplace
from estimators.tracking.equation import Equation, TruePlace, reception
from estimators.tracking.fixes import Snapshot
from estimators.tracking.kalman import LEAST_NOISE_SHARE
from estimators.tracking.members import ABSENT, Member, Message, Pair, Stamped
from estimators.tracking.state import State
from sim.log.base.arrays import Array

# A node's true position at a reference time.
Paths = Callable[[str, float], Sequence[float] | Array]
Reception = tuple[Stamped, Pair]

# Where links may be obstructed, a miss counts for less from this many deviations on, as in Huber's loss.
_KNEE = 1.5
# A node is started afresh when so many of its links fail in a row: several messages' worth, which outliers do not
# manage. No obstruction explains a wild miss, so one of so many deviations counts for several.
_RESTART_STREAK, _WILD, _WILD_COUNTS = 24, 100.0, 4
# A node or pair is lost when more of its links fail than outliers explain, over about so many of the latest.
_LOST_SHARE, _NODE_MEMORY, _PAIR_MEMORY = 0.35, 40, 10
# Two clocks agree on a message's time within a few flights across the site, and what young clocks may be off by (s).
_FLIGHTS, _CLOCK_DOUBT = 3, 1e-4


class Filter:
    """With `paths`, the model is linearised at the truth, which makes the covariance the posterior bound."""

    def __init__(
        self, assumed: Assumptions, wander: Diffusion | None, record: bool = False, paths: Paths | None = None
    ) -> None:
        self.state = State(assumed, wander, record)
        self.reference = self.state.member(assumed.reference)
        # The first warning of each kind for each node, and how often it has come up.
        self.notes: dict[tuple[str, str], tuple[str, int]] = {}
        self.links = self.gated = self.restarts = 0
        self.longest_flight = _FLIGHTS * self.state.extent / assumed.speed
        self._paths, self._noise = paths, RunningLevel(assumed.noise)
        self._transmit_variance = assumed.noise.transmit**2
        self._discounts = bool(assumed.robust and assumed.link_sigma)
        # Reported times are `_epoch + time − _slip`, so that they run on through a restart of the reference.
        self._epoch, self._slip = 0, 0.0

    def reported(self, time: float) -> float:
        return self._epoch + (time - self._slip)

    def time_of(self, stamps: Sequence[Stamped], near: float | None) -> float | None:
        """When a message was sent. A clock that has jumped is outvoted by the one that agrees with `near`."""
        times = [self.state.time_of(member, stamp) for member, stamp in stamps if member.origin is not None]
        if not times or near is None:
            return times[0] if times else None
        best = min(times, key=lambda time: abs(time - near))
        return times[0] if abs(times[0] - best) < _CLOCK_DOUBT + self.longest_flight else best

    def step(self, message: Message) -> list[Snapshot]:
        """Take one message, and report each unknown node that sent or heard it and has a position."""
        state, stamps = self.state, message.stamps()
        self._start_reference(stamps)
        time = self.time_of(stamps, state.time)
        if time is None or len(stamps) < 2:
            return []
        state.advance(time, self._noise.sigma)
        self._start_clocks(stamps, time)

        receptions = self._open(message, time)
        truth = self._truth(time)
        for heard, pair in receptions:
            equation = reception(state, message, heard, pair, time, truth)
            if not self._update(pair, equation) and self._restart_if_due(message, heard, time, equation.miss):
                return []
        if any(pair.unchecked for _, pair in receptions):
            tie_anchors(state)

        involved = (message.sender, *(receiver for receiver, _ in message.heard))
        followed = [member for member in involved if not member.is_anchor and self._keeps_track(member, time)]
        return [self._snapshot(member, time, message.host_time) for member in followed]

    def _start_reference(self, stamps: list[Stamped]) -> None:
        """Time counts from the whole second of the reference's first stamp."""
        if self.reference.origin is None:
            self.reference.origin = next((whole for member, (whole, _) in stamps if member is self.reference), None)
            self._epoch = self.reference.origin or 0

    def _start_clocks(self, stamps: list[Stamped], time: float) -> None:
        for member, stamp in stamps:
            if member.origin is None and member is not self.reference:
                self.state.start_clock(member, stamp, time)

    def _open(self, message: Message, time: float) -> list[Reception]:
        """Give the message's send time an error of its own, and list its receptions in the order to take them."""
        state, kalman = self.state, self.state.kalman
        receptions = [(heard, state.pair(message.sender, heard.member)) for heard in message.heard]
        if message.sent is not None:
            if self._transmit_variance or kalman.covariance[state.message, state.message]:
                kalman.reset(state.message, [0.0], [self._transmit_variance])
            return receptions
        # The send time is a new unknown. The middle reception sets it first, in case others are outliers.
        misses = [reception(state, message, heard, pair, time, None).miss for heard, pair in receptions]
        middle = sorted(misses)[len(misses) // 2]
        kalman.reset(state.message, [kalman.mean[state.message] + middle], [state.vague])
        return [receptions[index] for index in np.argsort(np.abs(np.subtract(misses, middle)), kind="stable")]

    def _truth(self, time: float) -> TruePlace | None:
        if not (paths := self._paths):
            return None
        return lambda member: member.prior.anchor or tuple(paths(member.name, self.reported(time)))

    def _update(self, pair: Pair, equation: Equation) -> bool:
        """Update on one link, unless it is an outlier. Returns whether it passed."""
        kalman, columns, factors = self.state.kalman, np.array(equation.columns), np.array(equation.factors)
        cross, predicted = kalman.foresee(columns, factors)
        variance = predicted + max(self._noise.sigma**2, LEAST_NOISE_SHARE * predicted)
        size = abs(equation.miss) / math.sqrt(variance) if variance > 0 else math.inf
        self._noise.follow(size, predicted)
        passed = size < OUTLIER
        if passed:
            if self._discounts and size > _KNEE:
                variance *= discount(size, to=_KNEE)
            kalman.update(columns, factors, cross, equation.miss, variance)
        self._count(pair, passed, wild=size > _WILD)
        return passed

    def _count(self, pair: Pair, passed: bool, wild: bool) -> None:
        """Keep the tallies by which a node is restarted or given up. A free flight that keeps failing starts anew."""
        self.links += 1
        self.gated += not passed
        pair.links += passed
        for member in (pair.a, pair.b):
            member.links += 1
            member.trouble += ((not passed) - member.trouble) / _NODE_MEMORY
            member.streak = 0 if passed else member.streak + (_WILD_COUNTS if wild else 1)
        pair.trouble += ((not passed) - pair.trouble) / _PAIR_MEMORY
        if pair.trouble > _LOST_SHARE and not pair.tied:
            self.state.set_tied(pair, False)

    def _restart_if_due(self, message: Message, heard: Stamped, time: float, miss: float) -> bool:
        """After a failed link, blame the clock with the longer streak, and in a tie not the reference's."""
        suspects = [(heard, miss)]
        if message.sent is not None:
            suspects.append((Stamped(message.sender, message.sent), -miss))
        blamed, early = max(suspects, key=lambda entry: (entry[0].member.streak, entry[0].member is not self.reference))
        due = blamed.member.streak >= max(_RESTART_STREAK, message.sender.streak)
        if due:
            self._restart(blamed, time, early)
        return due

    def _restart(self, blamed: Stamped, time: float, early: float) -> None:
        """Start a node afresh after all its recent links failed. Its stamp is `early` metres ahead."""
        state, member = self.state, blamed.member
        self.restarts += 1
        if member is self.reference:
            whole = round(early / state.speed)
            member.origin = (member.origin or 0) + whole
            state.shift_clocks(early - whole * state.speed)
            self._slip += early / state.speed - whole
        else:
            state.start_clock(member, blamed.stamp, time)
        if not member.is_anchor:
            unplace(state, member)
        for other in state.members.values():
            other.streak, other.trouble = 0, 0.0
        when = self.reported(time)
        self._note(member, "restart", f"its clock or position jumped near time {when:.3f} s, so it was started afresh")

    def _keeps_track(self, member: Member, time: float) -> bool:
        """Try to place an unknown node, or give it up for lost, or else keep it within its limits."""
        state = self.state
        if not member.placed:
            self._note(member, "rival", try_placing(state, member))
            return False
        if member.trouble > _LOST_SHARE:
            unplace(state, member)
            self._note(member, "lost", f"lost near time {self.reported(time):.3f} s, and sought again")
            return False
        position = state.kalman.mean[member.position : member.velocity]
        np.clip(position, member.prior.low, member.prior.high, out=position)
        return True

    def _snapshot(self, member: Member, time: float, host_time: float | None) -> Snapshot:
        state = self.state
        clock = (state.zero, state.zero) if member.clock == ABSENT else (member.clock, member.clock + 1)
        states = np.array([*range(member.position, member.velocity + state.space), *clock])
        lead = math.nan if member.origin is None else member.origin - self._epoch + self._slip
        ahead = time - (state.time or 0.0)
        return Snapshot(member.name, self.reported(time), host_time, ahead, lead, *state.kalman.snapshot(states))

    def _note(self, member: Member, kind: str, text: str | None) -> None:
        if text:
            first, count = self.notes.get((member.name, kind), (f"node {member.name}: {text}", 0))
            self.notes[member.name, kind] = (first, count + 1)
