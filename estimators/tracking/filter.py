"""One message at a time, in order: predict, update on each reception, gate, and recover."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from estimators.model.covariance import stated_sigma
from estimators.tracking.acquisition import tie_anchors, try_placing, unplace
from estimators.tracking.state import Member, Pair, Stamp, State
from sim.log.base.arrays import Array
from sim.log.site import Site, Wander

# A node's true position at a reference time.
Paths = Callable[[str, float], Sequence[float] | Array]

_GATE = 4.0
# Where links may be obstructed, a residual counts for less from this many deviations on.
_KNEE = 1.5
# A node is started afresh when the links that failed in a row count up to this; a wild one counts fourfold.
_RESTART_STREAK, _WILD = 24, 100.0
_LOST_SHARE, _LOST_MEMORY = 0.35, 40
_PAIR_MEMORY = 10


@dataclass(frozen=True)
class Fix:
    """A moving node after one update. `time` is on the reference's clock.

    `offset` is the node's clock less the reference's at that time, and `skew` the ratio of their rates; both are
    NaN for a node that takes no stamps. `covariance` is of the position, the velocity, the offset and the skew.
    """

    node: str
    time: float
    host_time: float | None
    position: Array
    velocity: Array
    offset: float
    skew: float
    covariance: Array


@dataclass(frozen=True)
class Look:
    """A fix as the filter holds it, `ahead` seconds before its time.

    `lead` is the node's origin less the reference's, if it has a clock.
    """

    node: str
    time: float
    host_time: float | None
    ahead: float
    lead: float
    mean: Array
    covariance: Array


def fixes(looks: Sequence[Look], speed: float) -> tuple[Array, Array]:
    """For each look the position, velocity, offset and skew in SI units, and their covariance."""
    mean, covariance = np.array([look.mean for look in looks]), np.array([look.covariance for look in looks])
    lead, ahead = np.array([(look.lead, look.ahead) for look in looks]).T
    space = mean.shape[1] // 2 - 1
    values, rates = [*range(space), -2], [*range(space, 2 * space), -1]
    mean[:, values] += ahead[:, None] * mean[:, rates]
    covariance[:, values] += ahead[:, None, None] * covariance[:, rates]
    covariance[:, :, values] += ahead[:, None, None] * covariance[:, :, rates]
    mean[:, -2], mean[:, -1] = lead - mean[:, -2] / speed, 1 / (1 + mean[:, -1] / speed) + 0 * lead
    scale = np.ones(mean.shape)
    scale[:, -2:] = (0 * lead - 1 / speed)[:, None]
    return mean, covariance * scale[:, :, None] * scale[:, None]


class Filter:
    """With `paths`, the model is linearised at the truth, which makes the covariance the posterior bound."""

    def __init__(self, site: Site, wander: Wander | None, record: bool = False, paths: Paths | None = None) -> None:
        self.state = State(site, wander, record)
        self.reference = self.state.member(site.reference)
        # The first warning of each kind for each node, and how often it has come up.
        self.notes: dict[tuple[str, str], tuple[str, int]] = {}
        self.links = self.gated = self.restarts = 0
        self._site, self._paths = site, paths
        stated = stated_sigma(site)
        self._least = max(stated or 0.0, 1e-3)
        self._adapts = stated is None or site.stamps.typical
        # Too small a noise at the start would lock in wrong skews; too large a one only slows things briefly.
        self.sigma = max(10 * self._least, 0.5) if self._adapts else self._least
        self._shared = (site.stamps.tx_sigma * site.speed) ** 2
        # Reported times are `_epoch + time − _slip`, so that they run on through a restart of the reference.
        self._epoch, self._slip = 0, 0.0

    def reported(self, time: float) -> float:
        return self._epoch + (time - self._slip)

    def _note(self, member: Member, kind: str, text: str | None) -> None:
        if text:
            first, count = self.notes.get((member.name, kind), (f"node {member.name}: {text}", 0))
            self.notes[member.name, kind] = (first, count + 1)

    def time_of(self, stamps: Sequence[tuple[Member, Stamp]], near: float | None) -> float | None:
        """When a message was sent. A clock that has jumped is outvoted by the one that agrees with `near`."""
        times = [self.state.time_of(member, stamp) for member, stamp in stamps if member.origin is not None]
        if not times or near is None:
            return times[0] if times else None
        best = min(times, key=lambda time: abs(time - near))
        return times[0] if abs(times[0] - best) < 1e-4 + 3 * self.state.extent / self.state.speed else best

    def step(
        self, sender: Member, sent: Stamp | None, heard: list[tuple[Member, Stamp]], host: float | None
    ) -> list[Look]:
        state = self.state
        stamps = heard if sent is None else [(sender, sent), *heard]
        if self.reference.origin is None:
            self.reference.origin = next((stamp[0] for member, stamp in stamps if member is self.reference), None)
            self._epoch = self.reference.origin or 0
        time = self.time_of(stamps, state.time)
        if time is None or len(stamps) < 2:
            return []
        state.advance(time, self.sigma)
        for member, stamp in stamps:
            if member.origin is None and member is not self.reference:
                state.start_clock(member, stamp, time)
        pairs = [state.pair(sender, receiver) for receiver, _ in heard]
        links = [(pair, receiver, stamp) for pair, (receiver, stamp) in zip(pairs, heard, strict=True)]
        base = heard[0] if sent is None else (sender, sent)
        if sent is None:
            # The send time is a new unknown. The middle reception sets it first, in case others are outliers.
            misses = [self._equation(pair, sender, base, (r, s), time, False)[0] for pair, r, s in links]
            middle = sorted(misses)[len(misses) // 2]
            links = [links[index] for index in np.argsort(np.abs(np.subtract(misses, middle)), kind="stable")]
            state.kalman.reset(state.message, [state.kalman.mean[state.message] + middle], [state.vague])
        elif self._shared or state.kalman.covariance[state.message, state.message]:
            state.kalman.reset(state.message, [0.0], [self._shared])
        for pair, receiver, stamp in links:
            equation = self._equation(pair, sender, base, (receiver, stamp), time, sent is not None)
            if not self._take(pair, *equation):
                suspects = [(receiver, stamp, equation[0]), *([] if sent is None else [(*base, -equation[0])])]
                member, own, early = max(suspects, key=lambda entry: (entry[0].streak, entry[0] is not self.reference))
                if member.streak >= max(_RESTART_STREAK, sender.streak):
                    self._restart(member, own, time, early)
                    return []
        if state.biased and any(pair.unchecked for pair in pairs):
            tie_anchors(state)
        movers = [member for member in (sender, *(receiver for receiver, _ in heard)) if member.anchor is None]
        return [look for member in movers if (look := self._tend(member, time, host))]

    def _equation(
        self,
        pair: Pair,
        sender: Member,
        base: tuple[Member, Stamp],
        heard: tuple[Member, Stamp],
        time: float,
        stamped: bool,
    ) -> tuple[float, Array, Array]:
        """The innovation of one link, and the states and factors of its prediction."""
        state, (receiver, stamp), (source, start) = self.state, heard, base
        mean, speed = state.kalman.mean, state.speed
        whole = (stamp[0] - (receiver.origin or 0)) - (start[0] - (source.origin or 0))
        miss = (whole + (stamp[1] - start[1])) * speed - mean.item(state.message)
        miss -= sender.known_delay + receiver.known_delay + self._asymmetry(sender.name, receiver.name)
        columns, factors = [state.message], [1.0]
        for member, own, sign in ((receiver, stamp, -1.0), (source, start, 1.0))[: 1 + stamped]:
            if member.clock >= 0:
                _, x, ahead = state.correction(member, own)
                miss -= sign * x
                columns += (member.clock, member.clock + 1, member.clock + 2)
                factors += (sign, sign * ahead, sign * ahead * ahead / 2)
        constant = [(pair.state, 1.0)] if pair.state >= 0 else []
        if pair.tied:
            if state.biased:
                constant += [(state.shared_delay, 2.0)] + [
                    (end.delay, 1.0) for end in (sender, receiver) if end.delay >= 0
                ]
            miss -= self._distance(sender, receiver, time, columns, factors)
        for column, factor in constant:
            miss -= factor * mean.item(column)
            columns.append(column)
            factors.append(factor)
        return miss, np.array(columns), np.array(factors)

    def _asymmetry(self, sender: str, receiver: str) -> float:
        stated = self._site.asymmetry
        if not stated:
            return 0.0
        return (
            (stated.get(sender, {}).get(receiver, 0.0) - stated.get(receiver, {}).get(sender, 0.0))
            / 2
            * self._site.speed
        )

    def _distance(
        self, sender: Member, receiver: Member, time: float, columns: list[int], factors: list[float]
    ) -> float:
        """From where the sender was to where the receiver will be, adding its derivatives to the lists."""
        state, space = self.state, self.state.space
        if sender.anchor and receiver.anchor:
            return math.dist(sender.anchor, receiver.anchor)

        def place(member: Member, ahead: float) -> Sequence[float]:
            if member.anchor:
                return member.anchor
            own = state.kalman.mean[member.motion : member.motion + 2 * space].tolist()
            return [own[axis] + ahead * own[space + axis] for axis in range(space)]

        leaves = time - (state.time or 0.0)
        source = place(sender, leaves)
        arrives = leaves + math.dist(source, place(receiver, leaves)) / state.speed
        target = place(receiver, arrives)
        distance = math.dist(source, target)
        if self._paths:
            source, target = (
                end.anchor or tuple(self._paths(end.name, self.reported(time))) for end in (sender, receiver)
            )
        length = math.dist(source, target) or 1.0
        along = [(b - a) / length for a, b in zip(source, target, strict=True)]
        for member, sign, ahead in ((sender, -1.0, leaves), (receiver, 1.0, arrives)):
            if member.motion >= 0:
                columns += range(member.motion, member.motion + 2 * space)
                factors += [sign * part for part in along] + [sign * ahead * part for part in along]
        return distance

    def _take(self, pair: Pair, miss: float, columns: Array, factors: Array) -> bool:
        """Update on one link, unless it fails the gate."""
        kalman = self.state.kalman
        cross, foreseen = kalman.foresee(columns, factors)
        # The floor keeps the covariance positive while a new clock is uncertain by kilometres.
        variance = foreseen + max(self.sigma**2, 1e-10 * foreseen)
        size = abs(miss) / math.sqrt(variance) if variance > 0 else math.inf
        passed = size < _GATE
        self.links += 1
        self.gated += not passed
        if self._adapts and foreseen < 10 * self.sigma**2:
            # Follows the median of the innovations, so outliers do not count for more than any other.
            self.sigma = max(self.sigma * (1.01 if size > 0.6745 else 1 / 1.01), self._least)
        if passed:
            if size > _KNEE and self._site.model.robust and self._site.model.link_sigma:
                variance *= (size / _KNEE) ** 2
            kalman.update(columns, factors, cross, miss, variance)
            pair.links += 1
        for member in (pair.a, pair.b):
            member.links += 1
            member.trouble += ((not passed) - member.trouble) / _LOST_MEMORY
            member.streak = 0 if passed else member.streak + (4 if size > _WILD else 1)
        pair.trouble += ((not passed) - pair.trouble) / _PAIR_MEMORY
        if pair.trouble > _LOST_SHARE and not pair.tied:
            self.state.set_tied(pair, False)
        return passed

    def _restart(self, member: Member, stamp: Stamp, time: float, early: float) -> None:
        """Start a node afresh after all its recent links failed. Its stamp is `early` metres ahead."""
        state = self.state
        self.restarts += 1
        if member is self.reference:
            whole = round(early / state.speed)
            member.origin = (member.origin or 0) + whole
            state.shift_clocks(early - whole * state.speed)
            self._slip += early / state.speed - whole
        else:
            state.start_clock(member, stamp, time)
        if member.anchor is None:
            unplace(state, member)
        for other in state.members.values():
            other.streak, other.trouble = 0, 0.0
        self._note(
            member,
            "restart",
            f"its clock or position jumped near time {self.reported(time):.3f} s, so it was started afresh",
        )

    def _tend(self, member: Member, time: float, host: float | None) -> Look | None:
        """Place a moving node, or keep it within its limits, or give it up for lost; then report it."""
        state, space = self.state, self.state.space
        time, ahead = self.reported(time), time - (state.time or 0.0)
        if not member.placed:
            self._note(member, "rival", try_placing(state, member))
            return None
        if member.trouble > _LOST_SHARE:
            unplace(state, member)
            self._note(member, "lost", f"lost near time {time:.3f} s, and sought again")
            return None
        position = state.kalman.mean[member.motion : member.motion + space]
        np.clip(position, *member.box, out=position)
        clock = (member.clock, member.clock + 1) if member.clock >= 0 else (state.zero, state.zero)
        mean, covariance = state.kalman.look(np.array([*range(member.motion, member.motion + 2 * space), *clock]))
        lead = math.nan if member.origin is None else member.origin - self._epoch + self._slip
        return Look(member.name, time, host, ahead, lead, mean, covariance)
