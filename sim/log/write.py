"""Writing logs and result tables, atomically and without loss."""

import gzip
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import pandas as pd
import pyarrow as pa

from sim.log.columns import ExchangeTable
from sim.log.formats.capture.writing import write_capture
from sim.log.formats.csv import csv_writer
from sim.log.formats.exchange_table import standard_layout
from sim.log.formats.json_lines import json_lines_writer
from sim.log.formats.matlab import write_matlab
from sim.log.formats.parquet import parquet_writer
from sim.log.readings import apart
from sim.log.schema import Append, exact_stamps, stamp_column, stamp_series, to_arrow
from sim.log.site import Site, as_site
from sim.log.views import exchange_view, link_view, only_stamps
from sim.utilities.errors import InputError, choices
from sim.utilities.files import PathLike, replacing

Writer = Callable[[BinaryIO], AbstractContextManager[Append]]

FORMATS = ("csv", "csv.gz", "parquet", "jsonl", "jsonl.gz", "mat", "pcapng")
STAMPS, LINKS, EXCHANGES = ROWS = ("stamps", "links", "exchanges")
CAPTURE, _MATLAB, _GZIP = ".pcapng", ".mat", ".gz"
# An ending that promises a format which is not here is refused. Any other that is unknown is written as CSV.
_OTHER_FORMATS = {
    *(".xls", ".xlsx", ".xlsm", ".xlsb", ".ods", ".numbers", ".doc", ".docx", ".pdf", ".html", ".htm", ".md", ".tex"),
    *(".json", ".geojson", ".toml", ".yaml", ".yml", ".xml", ".ini", ".sql", ".py", ".m", ".ipynb"),
    *(".zip", ".tar", ".tgz", ".bz2", ".xz", ".zst", ".lz4", ".7z", ".rar", ".pcap", ".cap", ".bag", ".mcap"),
    *(".h5", ".hdf", ".hdf5", ".nc", ".npy", ".npz", ".pkl", ".pickle", ".feather", ".arrow", ".ipc", ".orc", ".avro"),
    *(".db", ".sqlite", ".sqlite3", ".duckdb", ".rds", ".rdata", ".dta", ".sav", ".tdms", ".pt", ".msgpack"),
    *(".png", ".jpg", ".jpeg", ".svg", ".gif", ".fig"),
}


@contextmanager
def _at_the_end(write: Callable[[BinaryIO, pa.Table], None], file: BinaryIO) -> Iterator[Append]:
    """For a format that cannot be added to."""
    tables: list[pa.Table] = []
    yield tables.append
    write(file, pa.concat_tables(tables, promote_options="permissive"))


_WRITERS: dict[str, Writer] = {
    **dict.fromkeys((".parquet", ".pq", ".parq"), parquet_writer),
    **dict.fromkeys((".jsonl", ".ndjson"), json_lines_writer),
    **dict.fromkeys((".tsv", ".tab"), partial(csv_writer, delimiter="\t")),
    _MATLAB: partial(_at_the_end, write_matlab),
}


def needs_payloads(path: PathLike) -> bool:
    """A capture makes its packets from them."""
    return ending(path) == CAPTURE


def ending(path: PathLike) -> str:
    """That which names the file's format, apart from any `.gz`."""
    return Path(Path(path).name.lower().removesuffix(_GZIP)).suffix


def _is_packed(path: PathLike) -> bool:
    return Path(path).name.lower().endswith(_GZIP)


def is_streamed(path: PathLike) -> bool:
    """Whether rows go to the file as they come, and need not be held until its end."""
    return ending(path) not in (_MATLAB, CAPTURE)


def check_ending(path: PathLike, rows: str | None = None) -> None:
    """Refuse a name that the file could not live up to. `rows` are those of a log, and None for any other table."""
    if rows not in (None, *ROWS):
        raise InputError(f"unknown rows {rows!r}; {choices(rows, ROWS)}")
    if ending(path) == CAPTURE and rows != STAMPS:
        raise InputError(f"{path}: a capture holds only a log, with a packet for each stamp; change the ending")
    if _is_packed(path) and _WRITERS.get(ending(path)) in (parquet_writer, _WRITERS[_MATLAB]):
        raise InputError(f"{path}: a {ending(path)} file is compressed already; leave out the {_GZIP}")
    if ending(path) in _OTHER_FORMATS:
        endings = f".csv, .csv.gz, .parquet, .jsonl{', .pcapng' * (rows == STAMPS)} or .mat"
        raise InputError(f"{path}: tickloc does not write {ending(path)} files; end the name in {endings}")


def write_log(
    log: pd.DataFrame, path: PathLike, site: Site | PathLike | None = None, rows: str = STAMPS
) -> Site | None:
    """Write a log, with every stamp exact.

    Args:
        log: As a run or `read_log` gives it.
        path: Its ending chooses the format: `.csv`, `.tsv`, `.parquet`, `.jsonl`, `.mat` or `.pcapng`. Text and
            captures may add `.gz`.
        site: The log's `Site`. A capture takes the rate of ticks from it.
        rows: `stamps`, `links` or `exchanges`.

    Returns:
        Given a site, the site that reads the file back.
    """
    check_ending(path, rows)
    log = only_stamps(log) if ending(path) == CAPTURE or rows != STAMPS else log
    site, (table, layout) = None if site is None else as_site(site), _laid_out(log, rows)
    reading = site.changed(table=layout) if site and (layout or site.table) else site
    with table_writer(path, rows=rows, tick_rate=site.stamps.tick_rate if site else None) as append:
        append(table)
    return reading


def _laid_out(log: pd.DataFrame, rows: str) -> tuple[pd.DataFrame, ExchangeTable | None]:
    """The table to write, and its mapping if a site can have one. Stamps that are not named so get their unit."""
    if apart(log)[0] is None:
        return log, None
    name = stamp_column(log.columns)
    log = log.assign(**{name: stamp_series(exact_stamps(log)).set_axis(log.index)})
    if rows == STAMPS:
        return log, None
    unit = "s" if name == "time" else name
    if rows == LINKS:
        return link_view(log).rename(columns={own: f"{own}_{unit}" for own in ("sent", "heard")}), None
    table = exchange_view(log)
    layout = standard_layout(unit, "t6" in table, "host_time" in table)
    return table.rename(columns={f"t{number}": f"t{number}_{unit}" for number in range(1, 7)}), layout


def write_table(frame: pd.DataFrame, path: PathLike) -> None:
    with table_writer(path) as append:
        append(frame)


@contextmanager
def table_writer(
    path: PathLike,
    instead: Callable[[], Path | None] = lambda: None,
    rows: str | None = None,
    tick_rate: int | None = None,
) -> Iterator[Callable[[pd.DataFrame], None]]:
    """A function that appends frames of like columns. The file appears when the block ends without error."""
    check_ending(path, rows)
    writers: dict[str, Writer] = {
        **_WRITERS,
        CAPTURE: partial(_at_the_end, partial(write_capture, tick_rate=tick_rate)),
    }
    with replacing(path, instead) as scratch, ExitStack() as stack:
        file: Any = stack.enter_context(open(scratch, "wb"))
        if _is_packed(path):
            # With no name and no date in it, the same log gives the same file.
            file = stack.enter_context(gzip.GzipFile("", "wb", 6, file, mtime=0))
        append = stack.enter_context(writers.get(ending(path), csv_writer)(file))
        yield lambda frame: append(pa.table({str(name): to_arrow(frame[name]) for name in frame.columns}))
