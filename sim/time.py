"""Exact time: instants are integers of femtoseconds, and durations are written in seconds."""

import math
import numbers
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction
from functools import total_ordering
from typing import overload

from sim.utilities.decimals import FEMTO
from sim.utilities.errors import InputError

Seconds = float | Decimal | Fraction
# Later than any run. Python compares a large integer with infinity slowly.
NEVER = 10**40
_SMALL = 1000 * FEMTO


def femto(seconds: Seconds) -> int:
    """Femtoseconds in a number of seconds. A float counts as it is written: 0.1 is a tenth."""
    if isinstance(seconds, float):
        if -2.0 < seconds < 2.0:
            return (seconds * 1e15).__round__()
        if seconds.is_integer():
            return int(seconds) * FEMTO
        if -1e6 < seconds < 1e6 and (nanoseconds := (seconds * 1e9).__round__()) / 1e9 == seconds:
            return nanoseconds * 1_000_000
        if not math.isfinite(seconds):
            raise InputError(f"a time must be a finite number of seconds, not {seconds}")
        return round(Decimal(float.__repr__(seconds)).scaleb(15))
    if isinstance(seconds, numbers.Integral):
        return int(seconds) * FEMTO
    if isinstance(seconds, Decimal | Fraction):
        return round(Fraction(seconds) * FEMTO)
    if isinstance(seconds, numbers.Real):
        return femto(float(seconds))
    raise TypeError(f"expected a duration in seconds, not {seconds!r}")


@total_ordering
class Instant:
    """A reading of a clock. Adding seconds gives another instant; subtracting an instant gives seconds.

    Args:
        seconds: The reading. An integer or a `Decimal` is kept exactly, to the femtosecond.
    """

    __slots__ = ("femtoseconds",)
    femtoseconds: int

    def __init__(self, seconds: Seconds | str = 0) -> None:
        self.femtoseconds = femto(Decimal(seconds) if isinstance(seconds, str) else seconds)

    def __add__(self, seconds: Seconds) -> "Instant":
        later = _blank(Instant)
        # The commonest case of `femto`, without the call.
        is_short = type(seconds) is float and -2.0 < seconds < 2.0
        later.femtoseconds = self.femtoseconds + ((seconds * 1e15).__round__() if is_short else femto(seconds))  # type: ignore[operator]
        return later

    __radd__ = __add__

    @overload
    def __sub__(self, other: "Instant") -> float: ...
    @overload
    def __sub__(self, other: Seconds) -> "Instant": ...
    def __sub__(self, other: "Instant | Seconds") -> "float | Instant":
        if isinstance(other, Instant):
            return (self.femtoseconds - other.femtoseconds) / FEMTO
        return instant(self.femtoseconds - femto(other))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Instant) and self.femtoseconds == other.femtoseconds

    def __lt__(self, other: "Instant") -> bool:
        if not isinstance(other, Instant):
            raise TypeError(f"compare an instant with an instant, such as node.origin + {other!r}")
        return self.femtoseconds < other.femtoseconds

    def __hash__(self) -> int:
        return hash(self.femtoseconds)

    def __float__(self) -> float:
        return self.femtoseconds / FEMTO

    def as_integer_ratio(self) -> tuple[int, int]:
        """The seconds as an exact fraction."""
        return Fraction(self.femtoseconds, FEMTO).as_integer_ratio()

    def __str__(self) -> str:
        whole, part = divmod(abs(self.femtoseconds), FEMTO)
        return f"{'-' * (self.femtoseconds < 0)}{whole}.{f'{part:015d}'.rstrip('0') or '0'}"

    def __format__(self, spec: str) -> str:
        """As a decimal number, so that no digit is lost."""
        return format(Decimal(str(self)), spec) if spec else str(self)

    def __repr__(self) -> str:
        return f"Instant('{self}')"


_blank = object.__new__


def instant(femtoseconds: int) -> Instant:
    result = _blank(Instant)
    result.femtoseconds = femtoseconds
    return result


@dataclass(frozen=True, slots=True)
class Line:
    """An affine map from one clock's readings to another's. Call it with an `Instant`.

    Args:
        own: A reading of the first clock.
        other: What the second reads at that moment.
        rate: The second's rate over the first's.
    """

    own: Instant
    other: Instant
    rate: float = 1.0

    def __call__(self, reading: Instant) -> Instant:
        if self.rate == 1:
            return instant(self.other.femtoseconds + reading.femtoseconds - self.own.femtoseconds)
        return self.other + (reading - self.own) * self.rate


def reading(when: Instant | Seconds) -> int:
    """Femtoseconds of a clock reading given as an instant or in seconds."""
    return when.femtoseconds if isinstance(when, Instant) else femto(when)


def large_part(femtoseconds: int) -> int:
    """Whole seconds to take off a time so that a few such fit 64 bits together. Near zero there are none."""
    return 0 if -_SMALL < femtoseconds < _SMALL else femtoseconds - femtoseconds % FEMTO
