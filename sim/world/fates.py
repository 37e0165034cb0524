"""What can become of a frame at a receiver."""

from enum import IntEnum


class Fate(IntEnum):
    RECEIVED = 0
    LOSS = 1
    COLLISION = 2
    HALF_DUPLEX = 3
    OUT_OF_RANGE = 4
    RECEIVER_OFF = 5
    OTHER_CHANNEL = 6
    # It was received as part of an equal frame.
    COMBINED = 7
    PARTITIONED = 8


FATES = tuple(fate.name.lower().replace("_", "-") for fate in Fate)
# A run lists the later fates only if some reception met one.
USUAL_FATES = FATES[: Fate.OTHER_CHANNEL]

# One message on one link: when it arrives and when it is stamped (fs after sending), and its fate.
Passage = tuple[int, int, int]
UNREACHED: Passage = (0, 0, Fate.OUT_OF_RANGE)
# With these fates, a frame does not get to the receiver at all, and so harms no other there.
KEPT_AWAY = (Fate.OUT_OF_RANGE, Fate.PARTITIONED)
