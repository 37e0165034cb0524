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
from sim.log.site import Site, as_site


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
        if is_parquet(path):
            return read_parquet(path), []
        try:
            log, table = read_csv(path, encoding)
        except NotALogError:
            if site is not None and site.table is not None:
                log, table = read_exchanges(path, site.table, site.stamps, encoding)
            elif is_rawstats(path, encoding):
                log, table = read_rawstats(path, encoding)
            else:
                raise
        return log, table.notes
