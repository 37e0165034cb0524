"""The logs of NTP daemons: `rawstats` from ntpd and NTPsec, and chrony's `measurements.log`."""

import re

import numpy as np
import pandas as pd
import pyarrow as pa

from sim.log.columns import ExchangeTable, MessageColumns
from sim.log.formats.exchange_table import exchanges_to_log
from sim.log.site import StampFormat
from sim.log.text import cells
from sim.log.text.records import read_records
from sim.log.text.table import Table, matches
from sim.utilities import decimals
from sim.utilities.arrays import Array
from sim.utilities.decimals import FEMTO
from sim.utilities.display import counted
from sim.utilities.errors import InputError
from sim.utilities.sources import Source

_STAMPS = ("t1", "t2", "t3", "t4")
_LAYOUT = ExchangeTable(
    unit="s",
    host_time="host",
    messages=(
        MessageColumns(kind="request", sender="local", receiver="remote", tx="t1", rx="t2"),
        MessageColumns(kind="reply", sender="remote", receiver="local", tx="t3", rx="t4"),
    ),
)
RAWSTATS = re.compile(
    r"\s*(?P<day>\d{5})\s+(?P<second>\d{1,5}\.\d+)\s+(?P<remote>\S+)\s+(?P<local>\S+)"
    + "".join(rf"\s+(?P<{name}>\d{{1,11}}\.\d+)" for name in _STAMPS)
    # Since version 4.2.8 the packet's leap indicator, version, mode and stratum follow.
    + r"(?:\s+(?P<leap>\d)\s+\d\s+(?P<mode>\d)\s+(?P<stratum>\d+)"
    # NTPsec's twentieth field has the flags of the tests that a packet failed.
    + r"(?:(?:\s+\S+){7,}\s+(?P<flags>\S+)\s*$)?)?(?:\s|$)",
    re.ASCII,
)
_MJD_OF_1900, _DAY, _ERA = 15020, 86_400, 2**32
# The modes of symmetric peers and of a server, and how one says that it has no time (RFC 5905).
_ANSWERING_MODES, _ALARM, _NO_STRATUM = (1, 2, 4), 3, 16

_SCIENTIFIC = r"-?\d\.\d+e[+\-]\d\d"
CHRONY = re.compile(
    r"(?P<time>\d{4}-\d\d-\d\d \d\d:\d\d:\d\d)\s+(?P<remote>\S+)\s+[N+\-?]\s+\d+\s+(?P<tests>[01]{3} [01]{3}\s+[01]+)"
    rf"\s+-?\d+\s+-?\d+\s+[\d.]+\s+(?P<offset>{_SCIENTIFIC})\s+(?P<delay>{_SCIENTIFIC})\s",
    re.ASCII,
)
_CHRONY_HEADER = r"\s*Date \(UTC\)"


def read_rawstats(source: Source) -> pd.DataFrame:
    """Stamps and `host_time` are seconds since 1900, counted on past the end of an era."""
    table = read_records(source, RAWSTATS)
    has_zero = np.any([cells.floats(table, name) == 0 for name in _STAMPS], axis=0)
    if (discarded := has_zero | matches(table.raw("flags"), "[^0x]")).any():
        table.notes.append(
            f"{discarded.sum()} packets that the daemon discarded, or with a zero stamp, were passed over"
        )
    table.keep(~discarded)
    _keep_measurements(table)
    host = (cells.floats(table, "day") - _MJD_OF_1900) * _DAY + cells.floats(table, "second")
    # The classic daemon takes its own date from an NTP stamp, and so goes back to 1900 when the era ends.
    host += _ERA * (host < _ERA / 2)
    stamps = []
    for name in _STAMPS:
        whole, part = decimals.split(cells.seconds(table, name))
        stamps.append((whole + np.rint((host - whole) / _ERA).astype(np.int64) * _ERA, part))
    return _log(table, table.raw("local"), host, stamps)


def _keep_measurements(table: Table) -> None:
    """ntpd also logs its own clients' requests, and answers that it does not use."""
    mode, leap, stratum = (cells.floats(table, name) for name in ("mode", "leap", "stratum"))
    is_other = ~np.isnan(mode) & ~np.isin(mode, _ANSWERING_MODES)
    is_unsynchronised = ~is_other & ((leap == _ALARM) | (stratum == 0) | (stratum >= _NO_STRATUM))
    for rows, what in ((is_other, "from clients or broadcasters"), (is_unsynchronised, "from unsynchronised servers")):
        if rows.any():
            table.notes.append(f"passed over: {counted(int(rows.sum()), 'packet')} {what}")
    if len(mode) and (is_other | is_unsynchronised).all():
        raise InputError("no packet in this rawstats is an answer from a synchronised server or peer")
    table.keep(~is_other & ~is_unsynchronised)


def read_chrony(source: Source) -> pd.DataFrame:
    """Stamps that have each measurement's offset and delay, in Unix time. The file holds none of its own."""
    table = read_records(source, CHRONY, _CHRONY_HEADER)
    if (failed := matches(table.raw("tests"), "0")).any():
        count = counted(int(failed.sum()), "measurement")
        table.notes.append(f"passed over: {count} that failed NTP's tests 1 to 7, or chrony's own A to D")
    table.keep(~failed)
    second, _ = decimals.split(cells.seconds(table, "time"))
    # A server that is polled several times a second has its measurements spread over that second.
    alike = pd.Series(second).groupby([second, table.raw("remote").to_numpy(zero_copy_only=False)])
    middle = np.rint((alike.cumcount() + 0.5) / alike.transform("size") * 1e6).to_numpy(np.int64) * (FEMTO // 10**6)
    (ahead, ahead_part), (delay, delay_part) = (
        decimals.split(cells.seconds(table, own)) for own in ("offset", "delay")
    )
    half, half_part = delay // 2, (delay % 2 * FEMTO + delay_part) // 2
    at_server = (second + ahead, middle + ahead_part)
    stamps = [(second - half, middle - half_part), at_server, at_server, (second + half, middle + half_part)]
    table.notes.append(
        "chrony logs offsets and delays to four digits, and times to the second; "
        "the stamps are rebuilt from those, and this host is named 'local'"
    )
    return _log(table, pa.array(["local"] * len(second), pa.string()), second + middle / FEMTO, stamps)


def _log(table: Table, local: pa.Array, host: Array, stamps: list[tuple[Array, Array]]) -> pd.DataFrame:
    """From each of T1 to T4 in whole seconds and femtoseconds."""
    texts = [decimals.as_text(decimals.from_words(decimals.words(*parts))) for parts in stamps]
    columns = [table.raw("remote"), local, pa.array(host).cast(pa.string()), *texts]
    return exchanges_to_log(Table(["remote", "local", "host", *_STAMPS], columns, table.lines), _LAYOUT, StampFormat())
