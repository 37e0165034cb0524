"""What the tracker's state holds for each node and pair, and how it moves on in time."""

from collections.abc import Sequence

import numpy as np

from estimators.model import link
from estimators.model.assumptions import Assumptions
from estimators.model.clock_dynamics import Diffusion, transition
from estimators.numerics.points import extent
from estimators.tracking.kalman import Dynamics, Kalman
from estimators.tracking.members import ABSENT, Member, Pair, Stamp
from sim.log.base.arrays import Array
from sim.log.base.errors import InputError

# The spread of a new clock's rate: three times the 100 ppm of a poor crystal.
_SKEW_SIGMA = 3e-4
# How far the reference's rate may change when it restarts.
_RESTART_SKEW_SIGMA = 1e-6
# A length of which nothing is known has a deviation of this many times the anchors' extent.
_VAGUE = 10.0
# Before a node is placed, its flights walk at random, by half a metre in a second: m²/s.
_FLIGHT_DIFFUSION = 0.25
# Seconds over which a moving link's bias is forgotten.
_BIAS_MEMORY = 20.0
# No prediction is made for less than so many seconds, unless a clock gains this share of the noise's variance.
_SHORT_STEP, _NEGLIGIBLE_WANDER = 0.01, 0.01
# The layers of the process noise. The first three go with the covariance that a unit diffusion of a rate gives,
# the next with the span, and the last with the share of its variance that a bias forgets.
_VALUE, _CROSS, _RATE, _WHITE, _FORGOTTEN = range(5)
_UNIT_DIFFUSION = Diffusion(rate=1.0)


class State:
    def __init__(self, assumed: Assumptions, wander: Diffusion | None, record: bool) -> None:
        if not assumed.anchors or not assumed.space:
            raise InputError("tracking needs anchors; add them to the site")
        self.assumed, self.space, self.speed = assumed, assumed.space, assumed.speed
        self.kalman = Kalman(record)
        self.members: dict[str, Member] = {}
        self.pairs: list[Pair] = []
        self.time: float | None = None
        self.extent = max(extent(np.array(list(assumed.anchors.values()))), 1.0)
        self.vague = (_VAGUE * self.extent) ** 2
        self._wander = wander or Diffusion()
        self.biased = bool(assumed.link_sigma or assumed.delay_sigma or assumed.shared_delay_sigma)
        self.link_variance = assumed.link_sigma**2
        # The error in the current message's send time, and a state that stands in for a clock that has none.
        self.message, self.zero = self.kalman.grow([0.0]), self.kalman.grow([0.0])
        self.shared_delay = self.kalman.grow([assumed.shared_delay_sigma**2])
        self.delay_seeded = False
        # Each clock's first state, and the local time at which its states hold.
        self._clocks, self._at = np.zeros(0, dtype=np.int64), np.zeros(0)
        self._dynamics: Dynamics | None = None

    def grow(self, variances: list[float]) -> int:
        self._dynamics = None
        return self.kalman.grow(variances)

    def member(self, name: str) -> Member:
        if name not in self.members:
            prior = self.assumed.node(name, self.space)
            member = self.members[name] = Member(name, prior, placed=prior.anchor is not None)
            if prior.anchor is None:
                member.position, member.velocity = self.grow([0.0] * self.space), self.grow([0.0] * self.space)
            elif prior.survey_sigma:
                member.position = self.grow([prior.survey_sigma**2] * self.space)
                self.kalman.mean[member.position :] = prior.anchor
            if self.assumed.delay_sigma:
                member.delay = self.grow([self.assumed.delay_sigma**2])
        return self.members[name]

    def pair(self, a: Member, b: Member) -> Pair:
        if b.name not in a.pairs:
            known = {a.name: self.assumed.known_delay(a.name, b.name), b.name: self.assumed.known_delay(b.name, a.name)}
            terms = zip((a.delay, b.delay, self.shared_delay), link.DELAY_FACTORS, strict=True)
            unknown = [(column, factor) for column, factor in terms if column != ABSENT]
            exact = a.position == b.position == ABSENT and not self.biased
            pair = Pair(a, b, ABSENT if exact else self.grow([self.vague]), exact, known, unknown)
            pair.unchecked = pair.joins_anchors and not exact
            a.pairs[b.name] = b.pairs[a.name] = pair
            self.pairs.append(pair)
            if a.placed and b.placed and not pair.joins_anchors:
                self.set_tied(pair, True)
        return a.pairs[b.name]

    def set_tied(self, pair: Pair, tied: bool) -> None:
        pair.tied, pair.unchecked, pair.links, pair.trouble = tied, pair.joins_anchors and not tied, 0, 0.0
        self.kalman.reset(pair.state, [0.0], [self.link_variance if tied else self.vague])
        self._dynamics = None

    def place(self, member: Member, ahead: float = 0.0) -> Sequence[float]:
        """Where a node will be so many seconds after the state's time."""
        if member.position == ABSENT:
            return member.prior.anchor or ()
        mean, space = self.kalman.mean, self.space
        position: list[float] = mean[member.position : member.position + space].tolist()
        if member.velocity == ABSENT:
            return position
        velocity = mean[member.velocity : member.velocity + space].tolist()
        return [position[axis] + ahead * velocity[axis] for axis in range(space)]

    def start_clock(self, member: Member, stamp: Stamp, time: float) -> None:
        """Take it that the node's clock showed `stamp` at about this time, at a rate that is barely known."""
        if member.clock == ABSENT:
            member.clock, member.clock_number = self.grow([0.0] * 3), len(self._clocks)
            self._clocks, self._at = np.append(self._clocks, member.clock), np.append(self._at, 0.0)
        whole, part = stamp
        member.origin = whole - round(time)
        local = self._at[member.clock_number] = (whole - member.origin) + part
        # Its ageing is measured against the reference's, which doubles the variance.
        variances = [self.vague, (_SKEW_SIGMA * self.speed) ** 2, 2 * self._wander.ageing**2]
        self.kalman.reset(member.clock, [(time - local) * self.speed, 0.0, 0.0], variances)

    def shift_clocks(self, metres: float) -> None:
        """Move all clocks against the reference's, by an amount that is itself uncertain."""
        self.kalman.mean[self._clocks] += metres
        self.time = (self.time or 0.0) + metres / self.speed
        self.kalman.covariance[np.ix_(self._clocks, self._clocks)] += self.vague
        self.kalman.covariance[np.ix_(self._clocks + 1, self._clocks + 1)] += (_RESTART_SKEW_SIGMA * self.speed) ** 2

    def correction(self, member: Member, stamp: Stamp) -> tuple[float, tuple[float, float, float]]:
        """A clock's x at one of its stamps, and the factors of the clock's states that give it."""
        ahead = _local(member, stamp) - self._at.item(member.clock_number)
        by_x, by_rate, by_ageing = factors = transition(ahead)[0]
        x, rate, ageing = self.kalman.mean[member.clock : member.clock + 3].tolist()
        return by_x * x + (by_rate * rate + by_ageing * ageing), factors

    def time_of(self, member: Member, stamp: Stamp) -> float:
        x = 0.0 if member.clock == ABSENT else self.correction(member, stamp)[0]
        return _local(member, stamp) + x / self.speed

    def advance(self, time: float, sigma: float) -> None:
        """Predict to a later time.

        A message that is a little out of order, or so soon after the last that the clocks have gained next to no
        noise against `sigma`, is reached by extrapolation instead.
        """
        if self.time is None:
            self.time = time
        span = time - self.time
        if span < _SHORT_STEP and self._wander.step(span)[0] < _NEGLIGIBLE_WANDER * sigma**2:
            return
        self.time = time
        dynamics = self._dynamics or self._assemble()
        mean = self.kalman.mean
        local = (time - self._at - mean[self._clocks] / self.speed) / (1 + mean[self._clocks + 1] / self.speed)
        self._at = self._at + local
        (_, x_by_rate, x_by_ageing), (_, _, rate_by_ageing) = transition(local)
        decay = np.expm1(-span / _BIAS_MEMORY)
        values = np.concatenate((x_by_rate, rate_by_ageing, x_by_ageing, np.dot((span, decay), self._changes)))
        noise = np.dot((*_UNIT_DIFFUSION.step(span), span, -decay * (2 + decay)), self._noise)
        self.kalman.predict(dynamics, values, self._noisy, noise)

    def _assemble(self) -> Dynamics:
        """The entries of the transition in the order in which `advance` gives their values, and the noise's layers."""
        size, clocks = len(self.kalman.mean), self._clocks
        entries = [(x + a, x + b) for a, b in ((0, 1), (1, 2), (0, 2)) for x in clocks.tolist()]
        # For each further entry, the factors of the span and of a bias's decay.
        changes: list[tuple[float, float]] = []
        noise = np.zeros((_FORGOTTEN + 1, size, size))

        def integrated(value: Array, rate: Array, density: Array | float) -> None:
            noise[_RATE][np.ix_(rate, rate)] = noise[_VALUE][np.ix_(value, value)] = density
            noise[_CROSS][np.ix_(value, rate)] = noise[_CROSS][np.ix_(rate, value)] = density

        # The reference's own wander shows in every clock that is measured against it.
        coupling = np.eye(len(clocks)) + 1
        integrated(clocks, clocks + 1, self._wander.rate * coupling)
        noise[_WHITE][np.ix_(clocks, clocks)] = self._wander.phase * coupling
        for member in self.members.values():
            if member.velocity != ABSENT:
                axes = np.flatnonzero(member.prior.is_free)
                integrated(
                    member.position + axes, member.velocity + axes, member.prior.acceleration**2 * np.eye(len(axes))
                )
                entries += [(member.position + axis, member.velocity + axis) for axis in axes.tolist()]
                changes += [(1.0, 0.0)] * len(axes)
        for pair in self.pairs:
            if pair.a.prior.acceleration or pair.b.prior.acceleration:
                if not pair.tied:
                    noise[_WHITE, pair.state, pair.state] = _FLIGHT_DIFFUSION
                elif self.link_variance:
                    noise[_FORGOTTEN, pair.state, pair.state] = self.link_variance
                    entries.append((pair.state, pair.state))
                    changes.append((0.0, 1.0))
        self._changes = np.reshape(changes, (-1, 2)).T
        self._noisy = np.flatnonzero(noise.any(axis=0))
        self._noise = noise.reshape(len(noise), -1)[:, self._noisy]
        self._dynamics = Dynamics(entries, size)
        return self._dynamics


def _local(member: Member, stamp: Stamp) -> float:
    """A stamp in seconds from the node's origin."""
    return (stamp[0] - (member.origin or 0)) + stamp[1]
