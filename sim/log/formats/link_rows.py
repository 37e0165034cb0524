"""Tables with a row for each reception beside its transmission, as `link_view` gives them."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from sim.log.formats.stamp_rows import as_log, is_name, known_names
from sim.log.text import cells, dates
from sim.log.text.sifting import sift
from sim.log.text.table import Table, matches
from sim.log.text.units import is_unit
from sim.utilities.errors import InputError

LINK_COLUMNS = ("message", "sender", "receiver", "sent", "heard")
# These are the transmission's too. Any other column is the reception's alone.
_SHARED = ("kind", "to", "host_time", "payload")


def read_link_rows(table: Table) -> pd.DataFrame:
    named = is_name(table, "sender") & is_name(table, "receiver") & matches(table.cells("message"), r"^\S+$")
    sure = cells.is_time(table, "heard") & matches(table.cells("receiver"), r"\S")
    sift(table, sure, named & cells.is_time(table, "sent"), ["sent", "heard"])
    unit = table.stated_unit("heard")
    if unit != table.stated_unit("sent") or not (is_unit(unit) or dates.has_moments(table, "heard")):
        raise InputError("'sent' and 'heard' need the same unit; head them as sent_s and heard_s, or with _ticks")

    transmissions = pd.DataFrame({name: table.cells(name).to_pandas() for name in ("message", "sender", "sent")})
    firsts = np.flatnonzero(~transmissions.duplicated().to_numpy())
    rows = np.concatenate((firsts, np.arange(len(table.lines))))
    order = np.argsort(rows, kind="stable")
    rows, is_sent = rows[order], pa.array(order < len(firsts))

    def either(sent: pa.Array | str, heard: pa.Array | str) -> pa.Array:
        return pc.if_else(is_sent, *(own if isinstance(own, str) else own.take(rows) for own in (sent, heard)))

    columns = {
        "message": table.raw("message").take(rows),
        "node": either(table.raw("sender"), table.raw("receiver")),
        "event": either("tx", "rx"),
        "time": either(table.raw("sent"), table.raw("heard")),
    }
    units = {len(columns) - 1: unit}
    names = known_names(table, (*LINK_COLUMNS, *_SHARED, "passive"))
    for index, (name, column) in enumerate(zip(names, table.columns, strict=True)):
        if name not in (*LINK_COLUMNS, *columns, "passive"):
            units[len(columns)] = table.stated_unit(index + 1)
            columns[cells.guard(name)] = either(column if name in _SHARED else "", column)
    headings, lines = list(columns), table.lines[rows]
    return as_log(replace(table, headings=headings, columns=[*columns.values()], lines=lines, units=units, widths=None))
