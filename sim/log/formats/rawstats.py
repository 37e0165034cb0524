"""NTP `rawstats` files, from ntpd and NTPsec."""

import re

import numpy as np
import pandas as pd
import pyarrow as pa

from sim.log.base import decimals
from sim.log.base.errors import MAX_TEXT_BYTES, InputError
from sim.log.base.files import PathLike, read_text
from sim.log.formats.exchange_table import exchanges_to_log
from sim.log.schema import exact_stamps, stamp_series
from sim.log.site import ExchangeTable, MessageColumns, StampFormat
from sim.log.text import cells
from sim.log.text.table import Table

_HEADINGS = ["day", "second", "remote", "local", "t1", "t2", "t3", "t4"]
_LINE = re.compile(r"^\s*\d{5}\s+\d+\.\d+\s+\S+\s+\S+(\s+\d+\.\d+){4}(\s|$)", re.MULTILINE)
_NTPSEC_FIELDS = 20
_MJD_OF_1900 = 15020
_ERA = 2**32
_LAYOUT = ExchangeTable(
    unit="s",
    host_time="host",
    messages=(
        MessageColumns(kind="request", sender="local", receiver="remote", tx="t1", rx="t2"),
        MessageColumns(kind="reply", sender="remote", receiver="local", tx="t3", rx="t4"),
    ),
)


def is_rawstats(path: PathLike, encoding: str | None) -> bool:
    return bool(_LINE.search(read_text(path, MAX_TEXT_BYTES, encoding)[0][:100_000]))


def read_rawstats(path: PathLike, encoding: str | None) -> tuple[pd.DataFrame, Table]:
    """Stamps and `host_time` are seconds since 1900, counted on past the end of an era."""
    text, notes = read_text(path, MAX_TEXT_BYTES, encoding)
    rows, lines, discarded = [], [], 0
    for number, line in enumerate(text.splitlines(), 1):
        fields = line.split()
        if not fields or fields[0].startswith("#"):
            continue
        if not _LINE.match(line):
            raise InputError(f"line {number} is not 'MJD seconds remote local T1 T2 T3 T4'; mend or remove it")
        flagged = len(fields) >= _NTPSEC_FIELDS and fields[-1].strip("0x") != ""
        if flagged or any(float(stamp) == 0 for stamp in fields[4:8]):
            discarded += 1
        else:
            rows.append(fields[:8])
            lines.append(number)
    if discarded:
        notes.append(f"{discarded} packets that the daemon discarded, or with a zero stamp, were passed over")
    columns = [pa.array([row[index] for row in rows], pa.string()) for index in range(8)]
    table = Table(list(_HEADINGS), columns, np.array(lines, dtype=np.int64), notes=notes)
    host = (cells.floats(table, "day") - _MJD_OF_1900) * 86400 + cells.floats(table, "second")
    table.headings.append("host")
    table.columns.append(pa.array([repr(value) for value in host.tolist()], pa.string()))
    log = exchanges_to_log(table, _LAYOUT, StampFormat())
    whole, part = decimals.split(exact_stamps(log))
    eras = np.rint((log["host_time"].to_numpy() - whole) / _ERA).astype(np.int64)
    log["time"] = stamp_series(decimals.from_words(decimals.words(whole + eras * _ERA, part)))
    return log, table
