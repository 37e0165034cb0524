"""A PI servo for a clock, which locks as that of linuxptp does (its pi.c)."""

from sim.scripting.node import Node
from sim.time import Instant
from sim.utilities.errors import InputError

# Just within what a simulated clock can be steered by.
_MOST_STEERING = 0.2499


class Servo:
    """It steers the clock, and says when that must be stepped. `drift` is the rate that it takes the clock to gain.

    With `rate_first`, it takes the rate from two offsets before it steps, and starts again at an offset beyond
    `step_above`. Without, it steps at once, and takes the rate only if the next offset needs a step too.
    """

    def __init__(
        self,
        node: Node,
        period: float,
        gains: tuple[float, float],
        step_above: float,
        max_rate: float | None,
        rate_first: bool,
    ) -> None:
        if max_rate is not None and not 0 < max_rate < _MOST_STEERING:
            raise InputError(f"max_rate is a small positive share, such as 500e-6, not {max_rate}")
        self._node, self._period, (self._proportional, self._integral) = node, period, gains
        self._step_above, self._most, self._rate_first = step_above, max_rate or _MOST_STEERING, rate_first
        self.drift, self.is_locked = 0.0, not rate_first
        # The master's time and the offset, at the first of the two measurements that give the rate.
        self._first: tuple[Instant, float] | None = None

    def sample(self, offset: float, master_time: Instant) -> float:
        """Gives the seconds to step the clock by, or 0."""
        is_far, first = abs(offset) > self._step_above, self._first
        if self.is_locked and not is_far:
            self._first = None
            self._track(offset)
            return 0.0
        has_rate = first is not None and first[0] < master_time
        if first and has_rate:
            self.drift = self._limited((offset - first[1]) / (master_time - first[0]) - self._node.steering)
            self._node.steer_clock(-self.drift)
        if not self._rate_first:
            self._first = (master_time, 0.0)
            return -offset
        # The offset that ends a lock is not used, since the master may have stepped during its exchange.
        self._first = None if has_rate or self.is_locked else (master_time, offset)
        self.is_locked = has_rate
        return -offset if has_rate and is_far else 0.0

    def hold_over(self) -> None:
        """The master is lost or is another. The clock keeps the rate that has been learnt."""
        if self.is_locked:
            self._node.steer_clock(-self.drift)
        self._first, self.is_locked = None, not self._rate_first

    def _track(self, offset: float) -> None:
        drift = self.drift + self._integral * offset / self._period
        rate = -drift - self._proportional * offset / self._period
        # At the limit the integral stands still, so that it does not wind up.
        if rate == self._limited(rate):
            self.drift = drift
        self._node.steer_clock(self._limited(rate))

    def _limited(self, rate: float) -> float:
        return max(-self._most, min(rate, self._most))
