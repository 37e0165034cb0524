"""Reading any supported file as the contract's log."""

import os
from pathlib import Path

import pandas as pd

from sim.log.base.errors import InputError, warn
from sim.log.base.files import PathLike, naming
from sim.log.formats.csv import NotALogError, read_csv
from sim.log.formats.exchange_table import read_exchanges
from sim.log.formats.parquet import is_parquet, read_parquet
from sim.log.formats.rawstats import is_rawstats, read_rawstats
from sim.log.matching.detections import with_ids
from sim.log.schema import DETECTIONS
from sim.log.site import Site, as_site


def read_log(path: PathLike, site: Site | PathLike | None = None, encoding: str | None = None) -> pd.DataFrame:
    """Read a log from CSV or Parquet, NTP rawstats, or an exchange table that `site` maps.

    The result has one row per stamp, with `time` as exact decimal seconds or `ticks` as integers. With a `site`,
    detections that have no message ids are given them.
    """
    log, notes = read_with_notes(path, None if site is None else as_site(site), encoding)
    warn(notes)
    return log


def read_with_notes(path: PathLike, site: Site | None, encoding: str | None = None) -> tuple[pd.DataFrame, list[str]]:
    with naming(path):
        if not Path(path).is_file() and os.path.exists(path):
            raise InputError("this is not a file; name the log itself")
        log, notes = (read_parquet(path), []) if is_parquet(path) else _read_text(path, site, encoding)
        log, more = (log, []) if site is None else with_ids(log, site)
        return log, notes + more


def _read_text(path: PathLike, site: Site | None, encoding: str | None) -> tuple[pd.DataFrame, list[str]]:
    try:
        log, table = read_csv(path, encoding)
    except NotALogError as error:
        if site is not None and site.table is not None:
            log, table = read_exchanges(path, site.table, site, encoding)
        elif is_rawstats(path, encoding):
            log, table = read_rawstats(path, encoding)
        else:
            try:
                log, table = read_csv(path, encoding, DETECTIONS)
            except NotALogError:
                raise error from None
    return log, table.notes
