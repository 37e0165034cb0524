"""A dishonest node, whose stamps are false both in the log and as its scripts see them."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from sim import streams
from sim.time import femto
from sim.utilities.decimals import FEMTO
from sim.utilities.errors import InputError
from sim.utilities.settings import NonNegative, Number, Positive, Probability, Settings
from sim.world.events import Names

# A larger lie would not fit 64 bits of femtoseconds beside the reading.
_LARGEST = 1000.0
_Seconds = Annotated[Number, Field(ge=-_LARGEST, le=_LARGEST)]


class Lies(Settings):
    """How a dishonest node falsifies its stamps, as the node attribute `lies`.

    Attributes:
        tx: Seconds added to its transmit stamps.
        rx: Seconds added to its receive stamps.
        drift: Both gain this times the seconds since the `start`.
        spread: Both gain a uniform draw within ± so many seconds.
        probability: The share of stamps that it lies about.
        kinds: Only about messages of these kinds.
        peers: Only about messages from or addressed to these nodes.
        start: The true time (s) from which it lies.
        end: The true time (s) until which it does.
    """

    tx: _Seconds = 0.0
    rx: _Seconds = 0.0
    drift: Number = 0.0
    spread: Annotated[NonNegative, Field(le=_LARGEST)] = 0.0
    probability: Probability = 1.0
    kinds: Names | None = None
    peers: Names | None = None
    start: NonNegative = 0.0
    end: Positive | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.end is not None and self.end <= self.start:
            raise ValueError("lies must start before they end")
        return self


def lie_about(lies: Lies, key: int, time: int, kind: str, peer: str | None, is_sent: bool) -> int:
    """The femtoseconds added to one stamp, which has its own `key`, of a message that leaves at a true time."""
    elapsed = time / FEMTO - lies.start
    if elapsed < 0 or (lies.end is not None and time >= femto(lies.end)):
        return 0
    if (lies.kinds is not None and kind not in lies.kinds) or (lies.peers is not None and peer not in lies.peers):
        return 0
    if _uniform(key, "whether") >= lies.probability:
        return 0
    seconds = (lies.tx if is_sent else lies.rx) + lies.drift * elapsed + lies.spread * (2 * _uniform(key, "size") - 1)
    if abs(seconds) > 3 * _LARGEST:
        raise InputError(f"a lie has grown to {seconds:g} s; make its drift smaller, or give it an end")
    return femto(seconds)


def _uniform(key: int, label: str) -> float:
    return ((streams.key(key, label) >> 12) + 0.5) * streams.UNIT
