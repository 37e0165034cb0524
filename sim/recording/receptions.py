"""The table of what became of each frame at each node, those that were not listening included."""

from collections.abc import Sequence
from itertools import chain

import numpy as np
import pandas as pd

from sim.engine.air import NO_OTHER
from sim.recording.blocks import Block
from sim.utilities.arrays import Array, groups
from sim.utilities.decimals import FEMTO
from sim.world.fates import UNREACHED, Fate
from sim.world.world import World

# What a node that has no row in a block gets in each column.
_WITHOUT_ROW = {"delay": 0.0, "rssi": np.nan, "other": NO_OTHER}


def receptions_of(block: Block, world: World, fates: Sequence[str]) -> pd.DataFrame:
    """See `Truth.receptions`."""
    heard = np.ones(len(block.node), dtype=bool)
    heard[block.starts] = False
    rows = {"receiver": block.node, "delay": block.delay / FEMTO, "fate": block.fate}
    rows |= {name: own for name, own in (("rssi", block.strength), ("other", block.other)) if len(own)}
    columns = {name: own[heard] for name, own in rows.items()}
    columns["message"] = np.repeat(np.arange(len(block.sizes)), block.sizes - 1)
    if len(block.absent):
        columns = _with_absent(columns, block.absent)
    message, receiver, names = columns["message"], columns["receiver"], list(world.named)
    sender, sent = block.node[block.starts][message], block.seconds[message]
    unheard = _is_not_tuned_in(columns["fate"]) & (columns["delay"] == 0)
    columns["delay"][unheard] = _flights(world, sender[unheard], receiver[unheard], sent[unheard])
    for row in np.flatnonzero(unheard).tolist() if len(block.drawn) else ():
        delay, _, _ = block.drawn[message[row]].get(receiver[row], UNREACHED)
        columns["delay"][row] = delay / FEMTO or columns["delay"][row]
    table = {
        "message": message,
        "sender": pd.Categorical.from_codes(sender, names),
        "receiver": pd.Categorical.from_codes(receiver, names),
        "sent": sent,
        "delay": columns["delay"],
        "passive": (block.to[message] >= 0) & (block.to[message] != receiver),
        "fate": pd.Categorical.from_codes(columns["fate"], fates),
    }
    if "rssi" in columns:
        table["rssi"] = columns["rssi"]
    if "other" in columns:
        table["other_message"] = pd.arrays.IntegerArray(columns["other"], columns["other"] == NO_OTHER)
    return pd.DataFrame(table)


def _with_absent(columns: dict[str, Array], absent: Array) -> dict[str, Array]:
    added: dict[str, Array] = {
        "message": np.arange(len(absent)).repeat(list(map(len, absent))),
        "receiver": np.fromiter(chain.from_iterable(absent), np.int16),
        "fate": np.fromiter(chain.from_iterable(map(dict.values, absent)), np.int8),
    }
    added |= {name: np.full(len(added["message"]), value) for name, value in _WITHOUT_ROW.items()}
    order = np.argsort(np.r_[columns["message"], added["message"]], kind="stable")
    return {name: np.r_[own, added[name]][order] for name, own in columns.items()}


def _flights(world: World, sender: Array, receiver: Array, sent: Array) -> Array:
    """Their delays without any random part."""
    flights = np.empty(len(sent))
    for rows in groups(sender.astype(np.int64) * len(world.stations) + receiver):
        hop = world.stations[sender[rows[0]]].hops[receiver[rows[0]]]
        moves = hop.sender.path or hop.receiver.path
        flights[rows] = list(map(hop.flight, sent[rows].tolist())) if moves else hop.flight(0.0)
    return flights


def _is_not_tuned_in(fate: Array) -> Array:
    return np.asarray((fate == Fate.RECEIVER_OFF) | (fate == Fate.OTHER_CHANNEL))


def is_unattended(block: Block, world: World) -> Array:
    """For each row, whether a node that is always there had not tuned in to a frame that was not addressed to it."""
    is_there = np.array([own.is_always_on for own in world.stations])
    is_for_others = block.to.repeat(block.sizes) != block.node
    return np.asarray(_is_not_tuned_in(block.fate) & is_there[block.node] & is_for_others)
