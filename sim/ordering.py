"""The order in which messages really left and arrived, against the plan."""

import numpy as np

from sim.log.arrays import Array, groups
from sim.log.decimals import FEMTO
from sim.recorder import Block


def disorder(block: Block, planned: Array) -> dict[str, Array]:
    """For each transmission, whether it was out of order in each way that `Truth.transmissions` names."""
    message = np.repeat(np.arange(len(block.sizes)), block.sizes)
    arrival = block.seconds[message] + block.delay / FEMTO
    ends = np.maximum.reduceat(arrival, block.starts) + block.airtime if len(message) else arrival
    overlapped = block.seconds < np.append(-np.inf, np.maximum.accumulate(ends))[:-1]
    heard = block.fate == 0
    heard[block.starts] = False
    overtaken = np.zeros(len(block.sizes), dtype=bool)
    message_heard, arrival_heard = message[heard], arrival[heard]
    # Nothing is overtaken unless some message is still under way when a later one leaves.
    for rows in groups(block.node[heard]) if overlapped.any() else ():
        earliest_later = np.minimum.accumulate(arrival_heard[rows][::-1])[::-1]
        overtaken[message_heard[rows][arrival_heard[rows] > earliest_later]] = True
    return {
        "reordered": planned < np.maximum.accumulate(planned),
        "overtaken": overtaken,
        "overlapped": overlapped,
    }
