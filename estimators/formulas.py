"""The classical formulas for one exchange. They take numbers or arrays in any one unit of time.

A round is from sending a message to hearing its answer, and a reply from hearing one to answering it; each
is measured on one clock. Node a sends the poll, and b responds.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sim.utilities.arrays import Array

__all__ = ["clock_offset", "double_sided", "elapsed", "listener_difference", "single_sided", "symmetric_double_sided"]


def _real(value: ArrayLike) -> Array:
    return np.asarray(value, dtype=float)[()]


def elapsed(later: Any, earlier: Any, wrap: Any) -> Any:
    """The time between two readings of a counter that wraps; exact for integers and decimals."""
    return ((later - earlier) % wrap + wrap) % wrap


def single_sided(round_a: ArrayLike, reply_b: ArrayLike, skew: ArrayLike = 1.0) -> Array:
    """Flight time `(round − reply/skew)/2`, where `skew` is b's rate over a's. It may come out negative."""
    return _real((_real(round_a) - _real(reply_b) / _real(skew)) / 2)


def symmetric_double_sided(round_a: ArrayLike, reply_b: ArrayLike, round_b: ArrayLike, reply_a: ArrayLike) -> Array:
    """Flight time `(Ra − Db + Rb − Da)/4`. Skew cancels only as far as the two replies are equal."""
    return _real((single_sided(round_a, reply_b) + single_sided(round_b, reply_a)) / 2)


def double_sided(round_a: ArrayLike, reply_b: ArrayLike, round_b: ArrayLike, reply_a: ArrayLike) -> Array:
    """Flight time `(Ra·Rb − Da·Db)/(Ra + Rb + Da + Db)`, in which skew cancels whatever the replies.

    From Neirynck, Luk and McLaughlin, "An alternative double-sided two-way ranging method", 2016.
    """
    ra, db, rb, da = map(_real, (round_a, reply_b, round_b, reply_a))
    return _real(((ra - db) * rb + (rb - da) * db) / (ra + rb + da + db))


def listener_difference(heard: ArrayLike, round_a: ArrayLike, reply_b: ArrayLike) -> Array:
    """A listener's flight from b less its flight from a, given the time between poll and response there.

    All three durations must first be brought to one clock's rate.
    """
    return _real(_real(heard) - (_real(round_a) + _real(reply_b)) / 2)


def clock_offset(outward: ArrayLike, back: ArrayLike, asymmetry: ArrayLike = 0.0) -> Array:
    """b's clock less a's, as NTP and PTP find it, from `outward = T2 − T1` and `back = T4 − T3`.

    `asymmetry` is how much longer the outward path is known to be. The round trip is `outward + back`.
    """
    return _real((_real(outward) - _real(back) - _real(asymmetry)) / 2)
