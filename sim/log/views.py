"""A log with a row for each link, or for each exchange."""

import numpy as np
import pandas as pd
import pyarrow as pa

from sim.log.counters.seconds import Stamps, host_times
from sim.log.matching.exchanges import NONE, find_exchanges
from sim.log.matching.pairing import Pairing, pair_rows
from sim.log.readings import stamps_of
from sim.log.schema import stamp_series
from sim.log.text.table import nulls
from sim.utilities.arrays import Array
from sim.utilities.display import counted
from sim.utilities.errors import InputError, warn


def link_view(log: pd.DataFrame) -> pd.DataFrame:
    """One row per reception: `message, sender, receiver, sent, heard, passive`, then the log's other columns.

    `sent` and `heard` are the raw stamps. `passive` marks a reception by anyone but the addressee.

    Args:
        log: As `read_log` returns it.
    """
    pairing = pair_rows(log := only_stamps(log))
    warn(pairing.notes)
    heard = pairing.heard_row
    view = pd.DataFrame(
        {
            "message": pairing.ids[pairing.message[heard]],
            "sender": pd.Categorical.from_codes(pairing.sender, pairing.names),
            "receiver": pd.Categorical.from_codes(pairing.node[heard], pairing.names),
            "sent": _stamps(pairing, pairing.sent_row),
            "heard": _stamps(pairing, heard),
            "passive": pairing.is_passive(log),
        }
    )
    for name in log.columns.difference([*view.columns, "node", "event", "time", "ticks"], sort=False):
        shared = name in ("kind", "to", "payload")
        view[name] = pairing.of_message(log[name]) if shared else log[name].iloc[heard].reset_index(drop=True)
    return view


def exchange_view(log: pd.DataFrame) -> pd.DataFrame:
    """One row per exchange: `initiator, responder`, the raw stamps `t1` to `t4`, and the poll's `host_time` if any.

    Where the initiator then sends a final message, `t5` and `t6` are its stamps. Other receptions are left out, with a
    warning.

    Args:
        log: As `read_log` returns it.
    """
    pairing = pair_rows(log := only_stamps(log))
    host, is_stamped = host_times(log, pairing.message), np.where(nulls(pairing.stamps), np.nan, 0.0)
    poll, response, third, borrowed = find_exchanges(
        log, pairing, Stamps(pairing.message, pairing.node, is_stamped, is_stamped, host)
    )
    if not len(poll):
        raise InputError("the log has no exchange, which is a stamped message and then one back; write its links")
    final = np.where((third != NONE) & ~borrowed & (pairing.sender[third] == pairing.sender[poll]), third, NONE)
    steps = [poll, response, *([final] if (final != NONE).any() else [])]
    view = pd.DataFrame(
        {
            "initiator": pd.Categorical.from_codes(pairing.sender[poll], pairing.names),
            "responder": pd.Categorical.from_codes(pairing.sender[response], pairing.names),
        }
    )
    for step, links in enumerate(steps):
        for number, rows in enumerate((pairing.sent_row, pairing.heard_row), 2 * step + 1):
            view[f"t{number}"] = _stamps(pairing, np.where(links == NONE, NONE, rows[links]))
    if host is not None:
        view["host_time"] = host[pairing.sent_row[poll]]
    others = len(np.setdiff1d(np.arange(len(pairing.heard_row)), np.concatenate(steps)))
    warn([*pairing.notes, *[f"left out, as passive or in no exchange: {counted(others, 'reception')}"] * bool(others)])
    return view


def only_stamps(log: pd.DataFrame) -> pd.DataFrame:
    """For a layout that has no place for readings."""
    stamps = stamps_of(log)
    warn([f"left out, as no stamps: {counted(len(log) - len(stamps), 'reading')}"] * (len(stamps) < len(log)))
    return stamps


def _stamps(pairing: Pairing, rows: Array) -> pd.Series:
    return stamp_series(pairing.stamps.take(pa.array(rows, mask=rows < 0)))
