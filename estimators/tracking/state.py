"""What the tracker's state holds for each node and pair, and how it moves on in time."""

from dataclasses import dataclass, field

import numpy as np

from estimators.layout.geometry import limits
from estimators.timing.curves import Diffusion
from estimators.tracking.kalman import Dynamics, Kalman
from sim.log.base.arrays import Array
from sim.log.base.errors import InputError
from sim.log.site import NodeFacts, Site, Wander

# A stamp as whole seconds and a small rest.
Stamp = tuple[int, float]

SKEW_SIGMA = 3e-4
# Before a node is placed, its flights walk at random: m²/s.
_FLIGHT_DIFFUSION = 0.25
# Seconds over which a moving link's bias is forgotten.
_BIAS_MEMORY = 20.0
_SHORT_STEP = 0.01


@dataclass
class Member:
    """A node, with the index of each of its states or -1.

    `clock` holds x, x′ and x″ at the node's local time `origin + at`; `motion` the position and then the velocity.
    """

    name: str
    anchor: tuple[float, ...] | None
    box: tuple[Array, Array]
    acceleration: float
    known_delay: float
    origin: int | None = None
    clock: int = -1
    clock_number: int = -1
    motion: int = -1
    delay: int = -1
    placed: bool = False
    pairs: dict[str, "Pair"] = field(default_factory=dict)
    # Links since the last try at placing it, tries so far, gated links in a row, and the recent share gated.
    links: int = 0
    tries: int = 0
    streak: int = 0
    trouble: float = 0.0


@dataclass
class Pair:
    """While it is not `tied`, its state is the whole flight; after that, the bias on top of distance and delays.

    A pair of anchors keeps its whole flight, which is `checked` against their distance once it is measured.
    """

    a: Member
    b: Member
    state: int
    tied: bool
    checked: bool = False
    links: int = 0
    trouble: float = 0.0

    @property
    def unchecked(self) -> bool:
        return bool(self.a.anchor and self.b.anchor) and not (self.tied or self.checked)


class State:
    def __init__(self, site: Site, wander: Wander | None, record: bool) -> None:
        if not site.anchors or not site.space:
            raise InputError("tracking needs anchors; add them to the site")
        self.site, self.space, self.speed = site, site.space, site.speed
        self.kalman = Kalman(record)
        self.members: dict[str, Member] = {}
        self.pairs: list[Pair] = []
        self.time: float | None = None
        self.extent = max(float(np.ptp(np.array(list(site.anchors.values())), axis=0).max()), 1.0)
        self.vague = (10 * self.extent) ** 2
        self._diffusion = Diffusion.of(wander or Wander(), site.speed)
        model = site.model
        self.biased = bool(model.link_sigma or model.delay_sigma or model.shared_delay_sigma or model.survey_sigma)
        self.link_variance = model.link_sigma**2 + model.survey_sigma**2
        # The error in the current message's send time, and a state that stands in for a clock that has none.
        self.message, self.zero = self.kalman.grow([0.0]), self.kalman.grow([0.0])
        self.shared_delay = self.kalman.grow([(model.shared_delay_sigma * site.speed) ** 2])
        self.delay_seeded = False
        self._clocks = np.zeros(0, dtype=np.int64)
        self._at = np.zeros(0)
        self._dynamics: Dynamics | None = None

    def grow(self, variances: list[float]) -> int:
        self._dynamics = None
        return self.kalman.grow(variances)

    def member(self, name: str) -> Member:
        if name not in self.members:
            site, facts = self.site, self.site.nodes.get(name, NodeFacts())
            anchor = site.anchors.get(name)
            acceleration = site.model.acceleration if facts.acceleration is None else facts.acceleration
            box = limits(site, name, self.space)
            member = Member(name, anchor, box, acceleration, (facts.delay or 0.0) * self.speed, placed=bool(anchor))
            if anchor is None:
                member.motion = self.grow([0.0] * 2 * self.space)
            if site.model.delay_sigma:
                member.delay = self.grow([(site.model.delay_sigma * self.speed) ** 2])
            self.members[name] = member
        return self.members[name]

    def pair(self, a: Member, b: Member) -> Pair:
        if b.name not in a.pairs:
            exact = bool(a.anchor and b.anchor) and not self.biased
            pair = a.pairs[b.name] = b.pairs[a.name] = Pair(a, b, -1 if exact else self.grow([self.vague]), exact)
            self.pairs.append(pair)
            if a.placed and b.placed and not (a.anchor and b.anchor):
                self.set_tied(pair, True)
        return a.pairs[b.name]

    def set_tied(self, pair: Pair, tied: bool) -> None:
        pair.tied, pair.checked, pair.links, pair.trouble, self._dynamics = tied, False, 0, 0.0, None
        self.kalman.reset(pair.state, [0.0], [self.link_variance if tied else self.vague])

    def start_clock(self, member: Member, stamp: Stamp, time: float) -> None:
        """Take it that the node's clock showed `stamp` at about this time, at a rate that is barely known."""
        if member.clock < 0:
            member.clock, member.clock_number = self.grow([0.0] * 3), len(self._clocks)
            self._clocks, self._at = np.append(self._clocks, member.clock), np.append(self._at, 0.0)
        member.origin = stamp[0] - round(time)
        local = self._at[member.clock_number] = (stamp[0] - member.origin) + stamp[1]
        variances = [self.vague, (SKEW_SIGMA * self.speed) ** 2, 2 * self._diffusion.ageing**2]
        self.kalman.reset(member.clock, [(time - local) * self.speed, 0.0, 0.0], variances)

    def shift_clocks(self, metres: float) -> None:
        """Move all clocks against the reference's, by an amount that is itself uncertain."""
        self.kalman.mean[self._clocks] += metres
        self.time = (self.time or 0.0) + metres / self.speed
        self.kalman.covariance[np.ix_(self._clocks, self._clocks)] += self.vague
        self.kalman.covariance[np.ix_(self._clocks + 1, self._clocks + 1)] += (1e-6 * self.speed) ** 2

    def correction(self, member: Member, stamp: Stamp) -> tuple[float, float, float]:
        """A stamp in seconds from the node's origin, x there in metres, and how far past the state it lies."""
        local = (stamp[0] - (member.origin or 0)) + stamp[1]
        if member.clock < 0:
            return local, 0.0, 0.0
        ahead = local - self._at.item(member.clock_number)
        x, rate, ageing = self.kalman.mean[member.clock : member.clock + 3].tolist()
        return local, x + ahead * (rate + ahead * ageing / 2), ahead

    def time_of(self, member: Member, stamp: Stamp) -> float:
        local, x, _ = self.correction(member, stamp)
        return local + x / self.speed

    def advance(self, time: float, sigma: float) -> None:
        """Predict to a later time.

        A message that is a little out of order, or so soon after the last that the clocks have gained next to no
        noise against `sigma`, is reached by extrapolation instead.
        """
        if self.time is None:
            self.time = time
        span = time - self.time
        if span < _SHORT_STEP and span * (self._diffusion.phase + self._diffusion.rate * span**2) < 0.01 * sigma**2:
            return
        self.time = time
        dynamics = self._dynamics or self._assemble()
        mean = self.kalman.mean
        local = (time - self._at - mean[self._clocks] / self.speed) / (1 + mean[self._clocks + 1] / self.speed)
        self._at = self._at + local
        decay = np.expm1(-span / _BIAS_MEMORY)
        values = np.concatenate((local, local, local * local / 2, np.dot((span, decay), self._changes)))
        noise = np.dot((span, span * span / 2, span**3 / 3, -decay * (2 + decay)), self._noise)
        self.kalman.predict(dynamics, values, self._noisy, noise)

    def _assemble(self) -> Dynamics:
        size, clocks = len(self.kalman.mean), self._clocks
        entries = [(x + a, x + b) for a, b in ((0, 1), (1, 2), (0, 2)) for x in clocks.tolist()]
        changes: list[tuple[float, float]] = []
        # The factors of t, t²/2, t³/3 and of what a bias forgets.
        noise = np.zeros((4, size, size))

        def integrated(value: Array, rate: Array, density: Array | float) -> None:
            noise[0][np.ix_(rate, rate)] = noise[2][np.ix_(value, value)] = density
            noise[1][np.ix_(value, rate)] = noise[1][np.ix_(rate, value)] = density

        # The reference's own wander shows in every clock that is measured against it.
        coupling = np.eye(len(clocks)) + 1
        integrated(clocks, clocks + 1, self._diffusion.rate * coupling)
        noise[0][np.ix_(clocks, clocks)] = self._diffusion.phase * coupling
        for member in self.members.values():
            if member.motion >= 0:
                axes = member.motion + np.flatnonzero(member.box[0] < member.box[1])
                integrated(axes, axes + self.space, member.acceleration**2 * np.eye(len(axes)))
                entries += [(axis, axis + self.space) for axis in axes.tolist()]
                changes += [(1.0, 0.0)] * len(axes)
        for pair in self.pairs:
            if any(end.anchor is None and end.acceleration for end in (pair.a, pair.b)):
                if not pair.tied:
                    noise[0, pair.state, pair.state] = _FLIGHT_DIFFUSION
                elif self.link_variance:
                    noise[3, pair.state, pair.state] = self.link_variance
                    entries.append((pair.state, pair.state))
                    changes.append((0.0, 1.0))
        self._changes = np.reshape(changes, (-1, 2)).T
        self._noisy = np.flatnonzero(noise.any(axis=0))
        self._noise = noise.reshape(4, -1)[:, self._noisy]
        self._dynamics = Dynamics(entries, size)
        return self._dynamics
