"""Each reception with its transmission, by message id."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from sim.log.schema import SENT, as_names, event_codes, exact_stamps, name_codes, recoded
from sim.log.text.table import flags, nulls
from sim.utilities.arrays import Array, run_starts
from sim.utilities.errors import MAX_NODES, InputError, check_limit, listing


@dataclass(frozen=True)
class Pairing:
    """A log's rows matched up: for each reception, its row and its transmission's row (-1 if there is none)."""

    names: list[str]
    ids: Array
    message: Array
    node: Array
    stamps: pa.Array
    heard_row: Array
    sent_row: Array
    sender: Array
    notes: list[str]

    def of_message(self, column: pd.Series) -> pd.Series:
        """For each reception a column of names, such as `kind`, from its own row or else from its sender's."""
        own = column.iloc[self.heard_row].reset_index(drop=True)
        of_sender = column.iloc[np.where(self.sent_row < 0, self.heard_row, self.sent_row)].reset_index(drop=True)
        return pd.Series(as_names(own.where(own.notna(), of_sender)))

    def is_passive(self, log: pd.DataFrame) -> Array:
        """Whether each reception is by anyone but the addressee."""
        if "to" not in log:
            return np.zeros(len(self.heard_row), dtype=bool)
        to, addressees = name_codes(self.of_message(log["to"]))
        return np.asarray((to >= 0) & (recoded(to, addressees, self.names) != self.node[self.heard_row]))


def pair_rows(log: pd.DataFrame, stand_ins: Mapping[str, str] = {}) -> Pairing:
    """Where a node has one of the `stand_ins`, that is among the names too."""
    stamps = exact_stamps(log)
    if "message" not in log:
        raise InputError("the log has no column 'message'; to have detections matched up, read it with its site")
    if "event" not in log:
        log = log.assign(event="rx")
    message, ids = message_numbers(log["message"])
    node, labels = name_codes(log["node"])
    stated, senders = name_codes(log["sender"]) if "sender" in log else (None, [])
    names = sorted({*labels, *senders, *(stand_ins.get(name, name) for name in (*labels, *senders))})
    check_limit(len(names), MAX_NODES, "nodes", "check that the 'node' column holds names")
    node = recoded(node, labels, names) if len(names) > len(labels) else node
    event = event_codes(log["event"])
    sent = event == SENT
    for bad, problem in (
        (message < 0, "has no message id"),
        (node < 0, "has no node"),
        (event < 0, "has an event that is neither 'tx' nor 'rx'"),
    ):
        if bad.any():
            raise InputError(f"row {np.argmax(bad) + 1} of the log {problem}; mend or remove it")

    rows, notes = _distinct_rows(message, node, sent, stamps, ids, names)
    sent_row = np.full(len(ids), -1)
    is_sent = sent[rows]
    sending, heard_row = rows[is_sent], rows[~is_sent]
    sent_row[message[sending]] = sending
    sent_row = sent_row[message[heard_row]]
    sender = np.where(
        sent_row < 0, -1 if stated is None else recoded(stated, senders, names)[heard_row], node[sent_row]
    )
    blank, own = nulls(stamps)[heard_row], sender == node[heard_row]
    for bad, problem in (
        (sender < 0, "have no tx row to name their sender"),
        (own, "are by the sender itself"),
        (blank, "have no stamp"),
    ):
        if bad.any():
            which = listing(ids[np.unique(message[heard_row[bad]])], 3)
            notes.append(f"{bad.sum()} receptions {problem} and were left out (message {which})")
    used = (sender >= 0) & ~own & ~blank if notes else slice(None)
    return Pairing(names, ids, message, node, stamps, heard_row[used], sent_row[used], sender[used], notes)


def message_numbers(column: pd.Series) -> tuple[Array, Array]:
    """Numeric ids in numeric order, and others in the order of their first rows."""
    if column.dtype == np.int64 and (np.diff(values := column.to_numpy()) >= 0).all():
        new = run_starts(values)
        return new.cumsum() - 1, values[new]
    message, ids = pd.factorize(column, sort=pd.api.types.is_numeric_dtype(column))
    return message, np.asarray(ids)


def _distinct_rows(
    message: Array, node: Array, sent: Array, stamps: pa.Array, ids: Array, names: list[str]
) -> tuple[Array, list[str]]:
    """Row numbers sorted by message, with repeats dropped and contradictions left out."""
    # All tx rows of a message share a slot, since a message has one sender.
    slot = message * (len(names) + 1) + np.where(sent, 0, node + 1)
    rows = np.argsort(slot, kind="stable")
    first = run_starts(slot[rows])
    if first.all():
        return rows, []
    again = np.flatnonzero(~first)
    these, those = stamps.take(rows[again]), stamps.take(rows[again - 1])
    same = flags(pc.equal(these, those)) | flags(pc.and_(pc.is_null(these), pc.is_null(those)))
    clashes = rows[again[~(same & (node[rows[again]] == node[rows[again - 1]]))]]
    rows = rows[first]
    if not len(clashes):
        return rows, []
    reused = np.unique(message[clashes[sent[clashes]]])
    if len(reused) > max(2, len(ids) // 20):
        raise InputError(
            f"message {listing(ids[reused], 3)} each have several different tx rows; "
            "give every transmission its own id (a sequence number that wraps is not enough)"
        )
    rows = rows[~np.isin(slot[rows], slot[clashes]) & ~np.isin(message[rows], reused)]
    which = listing(ids[np.unique(message[clashes])], 3)
    return rows, [f"message {which}: logged twice with different stamps, so those stamps were left out"]
