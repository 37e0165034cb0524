"""The order in which messages really left and arrived, against the plan."""

import numpy as np

from sim.recording.blocks import Block
from sim.utilities.arrays import Array, groups
from sim.utilities.decimals import FEMTO


def disorder(block: Block, planned: Array) -> dict[str, Array]:
    """For each transmission, whether it was out of order in each way that `Truth.transmissions` names."""
    ends = block.seconds + block.airtime
    if len(ends):
        ends += np.maximum.reduceat(block.delay, block.starts) / FEMTO
    overlapped, overtaken = np.zeros((2, len(ends)), dtype=bool)
    overlapped[1:] = block.seconds[1:] < np.maximum.accumulate(ends)[:-1]
    # Nothing is overtaken unless some message is still under way when a later one leaves.
    if overlapped.any():
        heard, message = block.heard
        arrival = block.seconds[message] + block.delay[heard] / FEMTO
        for rows in groups(block.node[heard]):
            earliest_later = np.minimum.accumulate(arrival[rows][::-1])[::-1]
            overtaken[message[rows][arrival[rows] > earliest_later]] = True
    return {
        "reordered": planned < np.maximum.accumulate(planned),
        "overtaken": overtaken,
        "overlapped": overlapped,
    }
