"""Several files as one log."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from sim.log.formats.exchange_table import stamps_may_recur
from sim.log.schema import EVENTS, NAME_COLUMNS, as_names, exact_stamps, stamp_column, stamp_series
from sim.log.site import Site
from sim.utilities.arrays import Array
from sim.utilities.errors import MAX_STAMPS, InputError, check_limit

# Two loggers note one transmission within so many seconds.
_SAME_MOMENT = 1.0


class Part(NamedTuple):
    """One file's log. Unless it `has_ids`, its reader numbered the messages, and other files use the same numbers."""

    name: object
    log: pd.DataFrame
    has_ids: bool


def joined(parts: Sequence[Part], site: Site | None) -> pd.DataFrame:
    check_limit(sum(len(part.log) for part in parts), MAX_STAMPS, "stamps", "read fewer files at once")
    parts = [part for part in parts if len(part.log)] or parts[:1]
    first, stamp = parts[0], stamp_column(parts[0].log.columns)
    for part in parts[1:]:
        if stamp not in part.log:
            raise InputError(f"only one of {first.name} and {part.name} counts in ticks; give both the same unit")
        if (part.has_ids, "message" in part.log) != (first.has_ids, "message" in first.log):
            raise InputError(f"{first.name} and {part.name} have different layouts; convert or read each by itself")
    logs = [part.log if "event" in part.log else part.log.assign(event="rx") for part in parts]
    is_numbered = "message" in first.log and not first.has_ids
    log = pd.concat([own.drop(columns=stamp) for own in _apart(logs, is_numbered)], ignore_index=True)
    log.insert(logs[0].columns.get_loc(stamp), stamp, stamp_series(_stamps([exact_stamps(own) for own in logs])))
    for name in {*NAME_COLUMNS} & {*log.columns}:
        log[name] = as_names(log[name])
    if set(log["event"]) <= set(EVENTS):
        log["event"] = pd.Categorical(log["event"].astype(object), EVENTS)
    if is_numbered:
        return _in_order(log, stamp, np.repeat(np.arange(len(logs)), list(map(len, logs))), site)
    if "message" in log and not pd.api.types.is_numeric_dtype(log["message"]):
        log["message"] = pd.Series(as_names(log["message"])).astype(object)
    return log


def _apart(logs: list[pd.DataFrame], is_numbered: bool) -> list[pd.DataFrame]:
    """With the numbers that count within a file counted on from file to file."""
    for name in ("message", "exchange") if is_numbered else ():
        if all(name in log for log in logs):
            starts = np.cumsum([0, *(log[name].max() + 1 for log in logs)])
            logs = [log.assign(**{name: log[name] + start}) for log, start in zip(logs, starts, strict=False)]
    return logs


def _stamps(columns: list[pa.Array]) -> pa.Array:
    if len({column.type for column in columns}) == 1:
        return pa.concat_arrays(columns)
    if any((pc.min(column).as_py() or 0) < 0 for column in columns):
        raise InputError("one file has negative ticks, and another has ticks above 2^63; write all of them unsigned")
    return pa.concat_arrays([column.cast(pa.uint64()) for column in columns])


def _in_order(log: pd.DataFrame, stamp: str, file: Array, site: Site | None) -> pd.DataFrame:
    """A transmission that is in several files gets one id, and ids follow the host's time if there is one."""
    has_host = "host_time" in log and log["host_time"].notna().all()
    if not stamps_may_recur(site):
        sent = log.assign(file=file)[(log["event"] == "tx") & log[stamp].notna()]
        first = sent.groupby([sent["node"], sent[stamp].astype(str)], observed=True).transform("first")
        is_same = first["file"] != sent["file"]
        if has_host:
            is_same &= (first["host_time"] - sent["host_time"]).abs() < _SAME_MOMENT
        ids = np.arange(log["message"].max() + 1)
        ids[sent["message"][is_same]] = first["message"][is_same]
        log = log.assign(message=ids[log["message"]])
    if has_host:
        log = log.iloc[np.lexsort((log["message"], log["host_time"].groupby(log["message"]).transform("min")))]
    log = log.assign(message=pd.factorize(log["message"])[0]).drop_duplicates(["message", "node", "event", stamp])
    return log.sort_values("message", kind="stable", ignore_index=True)
