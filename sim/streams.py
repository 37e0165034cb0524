"""Keyed randomness: a draw depends on the seed and on what it is for, and on nothing else."""

import hashlib
from typing import Any

import numpy as np
from scipy.special import ndtri

from sim.utilities.arrays import Array

# From `scrambled` bits to a share of 1.
UNIT = 2.0**-52
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_ROUNDS = ((np.uint64(30), np.uint64(0xBF58476D1CE4E5B9)), (np.uint64(27), np.uint64(0x94D049BB133111EB)))


def key(*labels: str | int | None) -> int:
    """A 64-bit key, the same in every process, for a seed followed by names."""
    return int.from_bytes(hashlib.blake2b(repr(labels).encode(), digest_size=8).digest(), "little")


def generator(*labels: str | int | None) -> np.random.Generator:
    return np.random.default_rng(key(*labels))


def spread(*labels: str | int | None) -> float:
    """One draw, uniform between -1 and 1."""
    return key(*labels) * 2.0**-63 - 1.0


def scrambled(keys: Any, counters: Any) -> Any:
    """52 random bits for each position of each key's stream. Both are unsigned, and may be arrays.

    This is SplitMix64 (Steele, Lea and Flood, 2014), whose n-th output needs none of those before it.
    """
    state = keys + counters * _GOLDEN
    for shift, factor in _ROUNDS:
        state ^= state >> shift
        state *= factor
    state ^= state >> np.uint64(31)
    state >>= np.uint64(12)
    return state


def normals(keys: Array, counters: Array) -> Array:
    """The standard normal draw at each position of each key's stream, in any order."""
    uniform = scrambled(keys, counters.view(np.uint64)).view(np.int64) + 0.5
    uniform *= UNIT
    return np.asarray(ndtri(uniform, out=uniform))
