"""Reading any supported file as the contract's log."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from sim.log.base.errors import MAX_STAMPS, InputError, check_limit, warn
from sim.log.base.files import PathLike, naming
from sim.log.formats.exchange_table import read_exchanges
from sim.log.formats.rawstats import is_rawstats, read_rawstats
from sim.log.schema import (
    EVENTS,
    KNOWN,
    NAME_COLUMNS,
    REQUIRED,
    as_names,
    exact_stamps,
    stamp_column,
    stamp_series,
)
from sim.log.site import Site, as_site
from sim.log.text import cells
from sim.log.text.table import Table, flags, key, read_table, trim


class _NotALogError(InputError):
    """The file lacks the contract's header, so it may be in another layout."""


def read_log(path: PathLike, site: Site | PathLike | None = None, encoding: str | None = None) -> pd.DataFrame:
    """Read a log from CSV or Parquet, NTP rawstats, or an exchange table that `site` maps.

    The result has one row per stamp, with `time` as exact decimal seconds or `ticks` as integers.
    """
    log, notes = read_with_notes(path, None if site is None else as_site(site), encoding)
    warn(notes)
    return log


def read_with_notes(path: PathLike, site: Site | None, encoding: str | None = None) -> tuple[pd.DataFrame, list[str]]:
    with naming(path):
        if not Path(path).is_file() and os.path.exists(path):
            raise InputError("this is not a file; name the log itself")
        with open(path, "rb") as file:
            head = file.read(4096)
        if head.startswith(b"PAR1"):
            return _read_parquet(path), []
        try:
            log, table = _read_csv(path, encoding)
        except _NotALogError:
            if site is not None and site.table is not None:
                log, table = read_exchanges(path, site.table, site.stamps, encoding)
            elif is_rawstats(path, encoding):
                log, table = read_rawstats(path, encoding)
            else:
                raise
        return log, table.notes


def _read_parquet(path: PathLike) -> pd.DataFrame:
    try:
        check_limit(pq.read_metadata(path).num_rows, MAX_STAMPS, "stamps", "split the log")
        table = pq.read_table(path)
        name = stamp_column(table.column_names)
        # Arrow would turn decimals into Python objects, one by one, and integers with gaps into floats.
        log = table.drop_columns([name]).to_pandas(ignore_metadata=True)
        stamps = pd.DataFrame(pd.arrays.ArrowExtensionArray(table[name]), columns=[name])
        for column in log.columns:
            if pa.types.is_integer(table[column].type) and table[column].null_count:
                log[column] = pd.arrays.ArrowExtensionArray(table[column]).astype("Int64")
    except InputError:
        raise
    except (pa.ArrowException, OSError, ValueError, KeyError) as error:
        raise InputError(f"the Parquet file is damaged or incomplete ({error})") from None
    log.insert(table.column_names.index(name), name, stamps[name])
    log[name] = stamp_series(exact_stamps(log))
    for column in set(NAME_COLUMNS) & set(log.columns):
        log[column] = as_names(log[column])
    return log


def _read_csv(path: PathLike, encoding: str | None) -> tuple[pd.DataFrame, Table]:
    try:
        table = read_table(path, REQUIRED, encoding=encoding)
    except InputError as error:
        raise (_NotALogError(*error.args) if "no header row" in str(error) else error) from None
    stamp = stamp_column(map(key, table.headings))
    events = _events(table)
    table.drop_summary(events >= 0)
    events = events[: len(table.lines)]
    table.refuse(events < 0, "event", "write 'tx' or 'rx'")
    for name in ("message", "node"):
        table.refuse(flags(pc.equal(table.cells(name), "")), name, "every row needs one")

    columns = {}
    for heading, column in zip(table.headings, table.columns, strict=True):
        name = key(heading) if key(heading) in KNOWN else cells.unguard(heading, heading.strip())
        if name in columns and name:
            raise InputError(f"there are two columns named {name!r}; rename one")
        if name == "event":
            columns[name] = pd.Categorical.from_codes(events, EVENTS)
        elif name in NAME_COLUMNS:
            columns[name] = cells.names(column)
        elif name == stamp:
            columns[name] = stamp_series((cells.seconds if name == "time" else cells.ticks)(table, name))
        elif name == "host_time":
            columns[name] = cells.floats(table, name)
        elif name or flags(pc.not_equal(trim(column), "")).any():
            columns[name or f"column_{len(columns) + 1}"] = cells.inferred(column, fractions=name != "message")
    return pd.DataFrame(columns, copy=False), table


def _events(table: Table) -> np.ndarray[tuple[int], np.dtype[np.int8]]:
    coded = table.raw("event").dictionary_encode()
    codes = pc.index_in(pc.utf8_lower(trim(coded.dictionary)), pa.array(EVENTS)).fill_null(-1)
    return np.asarray(codes.to_numpy().astype(np.int8)[coded.indices.to_numpy()])
