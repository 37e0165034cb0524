"""The link equation for one reception, linearised at the tracker's state."""

import math
from collections.abc import Callable, Sequence

from estimators.model import link
from estimators.tracking.members import ABSENT, Member, Message, Pair, Stamp, Stamped
from estimators.tracking.state import State

# Where a node truly is, for the bound.
TruePlace = Callable[[Member], Sequence[float]]


class Equation:
    """A measured length as `Σ factors·state[columns]`, and the `miss`: by how much it exceeds its prediction."""

    def __init__(self, state: State, measured: float) -> None:
        self._state, self.miss = state, measured
        self.columns: list[int] = []
        self.factors: list[float] = []

    def add(self, column: int, factor: float) -> None:
        self.miss -= factor * self._state.kalman.mean.item(column)
        self.columns.append(column)
        self.factors.append(factor)

    def add_clock(self, member: Member, stamp: Stamp, factor: float) -> None:
        if member.clock != ABSENT:
            x, (by_x, by_rate, by_ageing) = self._state.correction(member, stamp)
            self.miss -= factor * x
            self.columns += (member.clock, member.clock + 1, member.clock + 2)
            self.factors += (factor * by_x, factor * by_rate, factor * by_ageing)

    def add_delays(self, pair: Pair, factor: float) -> None:
        for column, own in pair.delay_terms:
            self.add(column, factor * own)

    def add_distance(
        self, sender: Member, receiver: Member, factor: float, leaves: float = 0.0, truth: TruePlace | None = None
    ) -> None:
        """From where the sender is when the message `leaves`, to where the receiver will be when it arrives."""
        state, arrives = self._state, leaves
        source, target = state.place(sender, leaves), state.place(receiver, leaves)
        if receiver.velocity != ABSENT:
            arrives += math.dist(source, target) / state.speed
            target = state.place(receiver, arrives)
        self.miss -= factor * math.dist(source, target)
        if sender.position == receiver.position == ABSENT:
            return
        if truth:
            source, target = truth(sender), truth(receiver)
        scale = factor / (math.dist(source, target) or 1.0)
        along = [(b - a) * scale for a, b in zip(source, target, strict=True)]
        for member, sign, ahead in ((sender, -1.0, leaves), (receiver, 1.0, arrives)):
            for first, lever in ((member.position, sign), (member.velocity, sign * ahead)):
                if first != ABSENT:
                    self.columns += range(first, first + state.space)
                    self.factors += [lever * part for part in along]


def reception(
    state: State, message: Message, heard: Stamped, pair: Pair, time: float, truth: TruePlace | None
) -> Equation:
    """The gap of a message that was sent at `time`. Without a transmit stamp, it counts from the first reception.

    The other terms of the link equation predict the gap, so each has the opposite sign.
    """
    (receiver, stamp), sender, sent = heard, message.sender, message.sent
    source, start = message.heard[0] if sent is None else (sender, sent)
    whole = (stamp[0] - (receiver.origin or 0)) - (start[0] - (source.origin or 0))
    equation = Equation(state, link.gap(whole, stamp[1] - start[1], pair.known_delays[sender.name], state.speed))
    equation.add(state.message, 1.0)
    equation.add_clock(receiver, stamp, -link.RECEIVER_CLOCK)
    if sent is not None:
        equation.add_clock(sender, sent, -link.SENDER_CLOCK)
    if pair.tied:
        equation.add_distance(sender, receiver, -link.FLIGHT, time - (state.time or 0.0), truth)
        if state.biased:
            equation.add_delays(pair, -link.FLIGHT)
    if pair.state != ABSENT:
        equation.add(pair.state, -link.FLIGHT)
    return equation
