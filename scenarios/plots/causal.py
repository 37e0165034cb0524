"""Laying a run's departures and arrivals out in an order that never has an effect before its cause."""

import numpy as np

from sim.utilities.arrays import Array, run_starts

# An answer that leaves the moment that its question arrives may be rounded to this many floats earlier.
_ROUNDING = 8


def nudged(arrivals: Array) -> Array:
    """Times that lie before whatever the arrivals cause."""
    return np.asarray(arrivals - _ROUNDING * np.spacing(arrivals))


def causal_places(
    departures: Array, message: Array, arrivals: Array, apart: Array | bool = False
) -> tuple[Array, Array]:
    """Whole numbers for the departures, in order, and for the arrivals, each of the departure with index `message`.

    A place holds one departure, or those arrivals of one message that nothing comes between. At one instant, a
    message arrives before any later one leaves. An arrival that is `apart` shares its place with no other.
    """
    arrivals = np.maximum(nudged(arrivals), departures[message])
    owners = np.concatenate([np.arange(len(departures)), message])
    arrives = np.arange(len(owners)) >= len(departures)
    order = np.lexsort((arrives, owners, np.concatenate([departures, arrivals])))
    places = np.empty(len(order), dtype=np.int64)
    alone = np.concatenate([np.zeros(len(departures), dtype=int), apart * np.arange(1, len(message) + 1)])
    places[order] = np.cumsum(run_starts(owners[order], arrives[order], alone[order])) - 1
    return places[: len(departures)], places[len(departures) :]
