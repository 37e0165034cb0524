"""The truth behind each stamp, for people who train models."""

import numpy as np
import pandas as pd

from sim.log.schema import EVENTS, stamp_series
from sim.recording.receptions import is_unattended
from sim.recording.stamps import Logger, coded
from sim.recording.truth import Truth, block_of
from sim.utilities import decimals
from sim.utilities.arrays import Array, groups
from sim.utilities.decimals import FEMTO
from sim.world.world import World


def true_stamps(truth: Truth, logger: Logger, world: World) -> pd.DataFrame:
    """docs/guides/export.md describes the columns."""
    block = block_of(truth)
    starts, sizes, node = block.starts, block.sizes, block.node.astype(np.int64)
    sender, is_sent = node[starts].repeat(sizes), np.isin(np.arange(len(node)), starts)
    arrives, is_stamped = (block.fate == 0) | (block.delay > 0), block.fate == 0
    is_stamped[starts] = block.stamped
    is_stamped &= ~np.array([bool(station.settings.reply_time) for station in world.stations])[node]
    left = block.seconds.repeat(sizes)
    moment = decimals.words(block.sent_whole.repeat(sizes), block.sent_part.repeat(sizes) + block.delay)
    weakness, outlier = (own / FEMTO if len(own) else 0.0 for own in (block.weakness, block.outlier))
    obstruction, walls = _obstructions(world, sender, node, left)
    table = {
        "message": np.arange(len(sizes)).repeat(sizes),
        "node": coded(node, logger.names),
        "event": coded(is_sent.astype(np.int8), EVENTS),
        "sender": coded(sender, logger.names),
        "kind": coded(block.kind.repeat(sizes), truth.kinds),
        "fate": coded(np.where(is_sent, len(truth.fates), block.fate), (*truth.fates, "sent")),
        "true_time": stamp_series(decimals.from_words(moment, arrives)),
        "delay": np.where(arrives, block.delay / FEMTO, np.nan),
        "noise": np.where(is_stamped, logger.noise(block) + weakness, np.nan),
        "outlier": np.where(is_stamped, outlier, np.nan),
        "obstruction": obstruction,
    }
    if len(block.lie):
        table["lie"] = np.where(is_stamped, block.lie / FEMTO, np.nan)
    for prefix, nodes, times in (("", node, left + block.delay / FEMTO), ("sender_", sender, left)):
        table.update(zip((prefix + axis for axis in "xyz"), _positions(world, nodes, times).T, strict=False))
    table["nlos"] = (obstruction > 0) | (walls > 0)
    if world.walls:
        table["walls"] = walls.astype(np.int32)
    frame, is_left_out = pd.DataFrame(table, copy=False), is_unattended(block, world)
    return frame[~is_left_out].reset_index(drop=True) if is_left_out.any() else frame


def _obstructions(world: World, sender: Array, node: Array, left: Array) -> Array:
    """The metres of NLOS bias on each row's path, and the number of walls on it."""
    found = np.zeros((2, len(node)))
    for rows in groups(sender * len(world.stations) + node) if len(node) else ():
        if hop := world.stations[sender[rows[0]]].hops.get(node[rows[0]]):
            moves = world.walls and (hop.sender.path or hop.receiver.path)
            _, extra_path, walls = np.array(list(map(hop.crossing, left[rows].tolist() if moves else [0.0]))).T
            found[0, rows], found[1, rows] = hop.obstruction + extra_path, walls
    return found


def _positions(world: World, nodes: Array, times: Array) -> Array:
    places = np.array([station.start for station in world.stations], dtype=float)[nodes]
    for rows in groups(nodes) if any(station.path for station in world.stations) else ():
        if path := world.stations[nodes[rows[0]]].path:
            places[rows] = [path(time) for time in times[rows].tolist()]
    return np.asarray(places)
