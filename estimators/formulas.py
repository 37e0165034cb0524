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
    """The time between two readings of a counter that wraps; exact for integers and decimals.

    Args:
        later: The second reading.
        earlier: The first.
        wrap: The count at which it wraps, in the same unit.
    """
    return ((later - earlier) % wrap + wrap) % wrap


def single_sided(round_a: ArrayLike, reply_b: ArrayLike, skew: ArrayLike = 1.0) -> Array:
    """The time of flight `(round − reply/skew)/2`. It may come out negative.

    Args:
        round_a: From a's poll to the response, on a's clock (s).
        reply_b: From the poll to b's response, on b's clock (s).
        skew: b's rate over a's.
    """
    return _real((_real(round_a) - _real(reply_b) / _real(skew)) / 2)


def symmetric_double_sided(round_a: ArrayLike, reply_b: ArrayLike, round_b: ArrayLike, reply_a: ArrayLike) -> Array:
    """The time of flight `(Ra − Db + Rb − Da)/4`. Skew cancels only as far as the two replies are equal.

    Args:
        round_a: From a's poll to the response, on a's clock (s).
        reply_b: From the poll to b's response, on b's clock (s).
        round_b: From b's response to the final, on b's clock (s).
        reply_a: From the response to a's final, on a's clock (s).
    """
    return _real((single_sided(round_a, reply_b) + single_sided(round_b, reply_a)) / 2)


def double_sided(round_a: ArrayLike, reply_b: ArrayLike, round_b: ArrayLike, reply_a: ArrayLike) -> Array:
    """The time of flight `(Ra·Rb − Da·Db)/(Ra + Rb + Da + Db)`, in which skew cancels whatever the replies.

    From Neirynck, Luk and McLaughlin, "An alternative double-sided two-way ranging method", 2016.

    Args:
        round_a: From a's poll to the response, on a's clock (s).
        reply_b: From the poll to b's response, on b's clock (s).
        round_b: From b's response to the final, on b's clock (s).
        reply_a: From the response to a's final, on a's clock (s).
    """
    ra, db, rb, da = map(_real, (round_a, reply_b, round_b, reply_a))
    return _real(((ra - db) * rb + (rb - da) * db) / (ra + rb + da + db))


def listener_difference(heard: ArrayLike, round_a: ArrayLike, reply_b: ArrayLike) -> Array:
    """A listener's time of flight from b less that from a (s).

    All three durations must first be brought to one clock's rate.

    Args:
        heard: From the poll to the response, at the listener (s).
        round_a: From a's poll to the response, on a's clock (s).
        reply_b: From the poll to b's response, on b's clock (s).
    """
    return _real(_real(heard) - (_real(round_a) + _real(reply_b)) / 2)


def clock_offset(outward: ArrayLike, back: ArrayLike, asymmetry: ArrayLike = 0.0) -> Array:
    """b's clock less a's (s), as NTP and PTP find it. The round trip is `outward + back`.

    Args:
        outward: T2 − T1 (s).
        back: T4 − T3 (s).
        asymmetry: The seconds by which the outward path is known to be longer.
    """
    return _real((_real(outward) - _real(back) - _real(asymmetry)) / 2)
