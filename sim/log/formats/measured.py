"""Logs that hold a clock's measured offsets and no stamps: those of linuxptp, ntpd and chrony, and phase samples."""

import re
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from sim.log.formats.tables import Tables
from sim.log.text import cells
from sim.log.text.records import has_records, read_records, share_of_records
from sim.log.text.sifting import sift
from sim.log.text.table import Table, matches
from sim.log.text.units import SHIFT, unit_named
from sim.utilities.arrays import Array
from sim.utilities.display import counted
from sim.utilities.errors import InputError, choices

# The host that wrote the log.
LOCAL = "local"
_DAY, _MJD_OF_1970 = 86_400, 40_587
_DECIMAL, _WHOLE = r"[+\-]?\d+\.\d+(?:e[+\-]?\d+)?", r"[+\-]?\d+"
_NTP_DATE = r"\s*(?P<day>\d{5})\s+(?P<second>\d{1,5}\.\d+)"

# ptp4l prints "master offset", phc2sys "CLOCK_REALTIME phc offset" and ts2phc "eth0 offset", after any message_tag.
_LINUXPTP_START = r".*?\[\s*(?P<time>\d+\.\d{3})\]:?\s+(?P<clock>.*?)\s*"
_LINUXPTP = re.compile(
    rf"{_LINUXPTP_START}(?:\b(?:master|phc|sys|pps) )?offset\s+(?P<offset>{_WHOLE}) s(?P<state>\d) "
    rf"freq\s+(?P<frequency>{_WHOLE})(?: (?:path )?delay\s+(?P<delay>{_WHOLE}))?\s*(?:holdover)?$",
    re.ASCII,
)
_SUMMARY = re.compile(rf"{_LINUXPTP_START}rms\s+\d+ max\s+\d+ freq", re.ASCII)
_PEERSTATS = re.compile(
    rf"{_NTP_DATE}\s+(?P<server>\S+)\s+(?P<status>[\da-f]{{1,4}})\s+(?P<offset>{_DECIMAL})\s+(?P<delay>{_DECIMAL})"
    rf"(?:\s+{_DECIMAL}){{1,2}}\s*$",
    re.ASCII,
)
_LOOPSTATS = re.compile(
    rf"{_NTP_DATE}\s+(?P<offset>{_DECIMAL})\s+(?P<frequency>{_DECIMAL})(?:\s+{_DECIMAL}){{2}}\s+{_WHOLE}\s*$", re.ASCII
)
_TRACKING = re.compile(
    rf"(?P<time>\d{{4}}-\d\d-\d\d \d\d:\d\d:\d\d)\s+\S+\s+(?P<stratum>\d+)\s+(?P<frequency>{_DECIMAL})\s+{_DECIMAL}"
    rf"\s+(?P<offset>{_DECIMAL})\s+[N+\-?]\s",
    re.ASCII,
)
_NUMBER = r"(?:[+\-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+\-]?\d{1,3})?|(?i:nan))"
_PHASE = re.compile(rf"\s*(?:(?P<time>{_NUMBER})(?:\s*[,;]\s*|\s+))?(?P<phase>{_NUMBER})\s*$", re.ASCII)
_PHASE_HEADINGS, _OF_STAMPS = ("phase", "offset"), ("node", "sender", "event", "t1")
_MOST_COLUMNS = 5
# The codes of a locked servo in linuxptp, and of the system peer in bits 8 to 10 of ntpd's status word.
_LOCKED_FROM, _SYSTEM_PEER_FROM = 2, 6
# Modified Julian dates from 1968 to 2132.
_DATES = (40_000, 100_000)


class Sampling(NamedTuple):
    """What a file of phase samples may leave unsaid."""

    interval: float | None = None
    unit: str | None = None

    def refuse_for(self, what: str) -> None:
        if self != Sampling():
            raise InputError(f"an interval and a unit serve only a file of phase samples, and this is {what}")


def _samples(node: object, against: object, time: Array, offset: Array, **more: object) -> pd.DataFrame:
    """`offset` is the `node`'s clock less the one that it is measured `against`, and `skew` its rate if it were not
    steered. `is_locked` is false before a servo has settled, and `is_chosen` marks the source that it follows."""
    usual = {"skew": np.nan, "delay": np.nan, "is_locked": True, "is_chosen": True}
    return pd.DataFrame({"node": node, "against": against, "time": time, "offset": offset, **usual | more})


def _linuxptp(tables: Tables, _: Sampling) -> pd.DataFrame:
    # The daemons say much else, about ports and masters.
    table = read_records(tables.source, _LINUXPTP, header="")
    if has_records(tables.source, _SUMMARY):
        table.notes.append("passed over: lines of rms and max, which sum up several offsets and hold none")
    time, offset, frequency, delay, state = (
        cells.floats(table, name) for name in ("time", "offset", "frequency", "delay", "state")
    )
    clocks = [name.strip("[]").replace("] ", " ") or LOCAL for name in table.raw("clock").to_pylist()]
    more = {"skew": 1 + frequency * 1e-9, "delay": delay / 1e9, "is_locked": state >= _LOCKED_FROM}
    return _samples(clocks, "master", time, offset / 1e9, **more)


def _only_summaries(tables: Tables, _: Sampling) -> pd.DataFrame:
    raise InputError(
        "linuxptp printed only the rms and max of its offsets; set summary_interval to logSyncInterval, "
        "or drop phc2sys's -u, so that it prints each one"
    )


def _unix_time(table: Table) -> Array:
    return np.asarray((cells.floats(table, "day") - _MJD_OF_1970) * _DAY + cells.floats(table, "second"))


def _peerstats(tables: Tables, _: Sampling) -> pd.DataFrame:
    """ntpd's offsets are what must be added to the local clock."""
    table = read_records(tables.source, _PEERSTATS)
    is_chosen = [int(word, 16) >> 8 & 7 >= _SYSTEM_PEER_FROM for word in table.raw("status").to_pylist()]
    more = {"delay": cells.floats(table, "delay") / 2, "is_chosen": is_chosen}
    return _samples(LOCAL, table.raw("server").to_pylist(), _unix_time(table), -cells.floats(table, "offset"), **more)


def _loopstats(tables: Tables, _: Sampling) -> pd.DataFrame:
    table = read_records(tables.source, _LOOPSTATS)
    skew = 1 - cells.floats(table, "frequency") * 1e-6
    return _samples(LOCAL, "server", _unix_time(table), -cells.floats(table, "offset"), skew=skew)


def _tracking(tables: Tables, _: Sampling) -> pd.DataFrame:
    """chrony's offsets and frequencies are positive when the local clock is fast. Stratum 0 has no source."""
    table = read_records(tables.source, _TRACKING, r"\s*Date \(UTC\)")
    table.keep(cells.floats(table, "stratum") > 0)
    skew = 1 + cells.floats(table, "frequency") * 1e-6
    return _samples(LOCAL, "server", cells.rough_seconds(table, "time"), cells.floats(table, "offset"), skew=skew)


def _headed_phase(tables: Tables) -> tuple[Table, str] | None:
    """A table with a column of phase, and that column's name. Other logs may have such a column too."""
    for name in _PHASE_HEADINGS:
        with suppress(InputError):
            table = tables.find([name])
            is_log = len(table.headings) > _MOST_COLUMNS or any(table.find(own) is not None for own in _OF_STAMPS)
            return None if is_log else (table, name)
    return None


def _phase(tables: Tables, sampling: Sampling) -> pd.DataFrame:
    if sampling.interval is not None and not 0 < sampling.interval < np.inf:
        raise InputError(f"the interval must be a positive number of seconds, not {sampling.interval}")
    if headed := _headed_phase(tables):
        table, column = headed
        is_sample = cells.is_time(table, column) | cells.is_missing(table.cells(column))
        sift(table, is_sample & matches(table.cells(column), "."), is_sample)
        has_time = table.find("time") is not None
    else:
        table, column = read_records(tables.source, _PHASE), "phase"
        has_time = (is_timed := matches(table.raw("time"), "."))[0]
        table.refuse(is_timed != has_time, column, "every line needs as many numbers, with '.' as the decimal mark")
    stated, given = table.stated_unit(column), sampling.unit and unit_named(sampling.unit)
    if given and stated and given != stated:
        raise InputError(f"the file has its phase in {stated}, not {sampling.unit}; leave the unit out")
    if has_time:
        time = _stated_times(table, sampling)
    else:
        if sampling.interval is None:
            table.notes.append("the phase samples are taken to be 1 s apart; if they are not, state the interval")
        time = np.arange(len(table.lines)) * (sampling.interval or 1.0)
    offset = _in_seconds(cells.floats(table, column), given or stated, table.notes)
    return _samples("clock", "reference", time, offset).dropna(subset=["time", "offset"])


def _stated_times(table: Table, sampling: Sampling) -> Array:
    if sampling.interval is not None:
        raise InputError("this file has a time for each phase sample; leave the interval out")
    time = cells.rough_seconds(table, "time")
    table.refuse(np.append(False, np.diff(time) <= 0), "time", "the first of two columns must be a time that grows")
    # Stable32 and timing laboratories tag their samples so.
    is_dated = len(time) > 1 and _DATES[0] < time[0] < _DATES[1] and np.median(np.diff(time)) < 0.1
    if is_dated and not table.stated_unit("time"):
        table.notes.append("the times are taken as Modified Julian dates; if they are seconds, head them 'time (s)'")
        return np.asarray((time - _MJD_OF_1970) * _DAY)
    return time


def _in_seconds(phase: Array, unit: str, notes: list[str]) -> Array:
    if unit and unit not in SHIFT:
        raise InputError(f"unknown unit {unit!r}; {choices(unit, SHIFT)}")
    seconds, known = phase / 10 ** SHIFT[unit or "s"], ~np.isnan(phase)
    steps = np.abs(np.diff(seconds[known]))
    if not unit and len(steps) and np.median(steps) > 0.01:
        notes.append(
            f"the phase is taken as seconds, and so moves by {np.median(steps):.2g} s a sample; state its unit"
        )
    elif (wraps := np.abs(steps - 1) < 0.01).any() and np.abs(seconds[known]).max() <= 1:
        notes.append(
            f"the phase wraps at 1 s, as between two pulses, and was unwrapped in {counted(int(wraps.sum()), 'place')}"
        )
        seconds[known] = np.unwrap(seconds[known], period=1.0)
    return np.asarray(seconds)


class Form(NamedTuple):
    name: str
    read: Callable[[Tables, Sampling], pd.DataFrame]


PHASE_SAMPLES = Form("a file of phase samples", _phase)
_DAEMONS = {
    _LINUXPTP: Form("linuxptp's output", _linuxptp),
    _SUMMARY: Form("linuxptp's output", _only_summaries),
    _PEERSTATS: Form("ntpd's peerstats", _peerstats),
    _LOOPSTATS: Form("ntpd's loopstats", _loopstats),
    _TRACKING: Form("chrony's tracking.log", _tracking),
}


def form_of(tables: Tables) -> Form | None:
    """Which of these a file is, if any."""
    for line, form in _DAEMONS.items() if tables.is_text else ():
        if has_records(tables.source, line):
            return form
    is_bare = tables.is_text and share_of_records(tables.source, _PHASE) > 0.5
    return PHASE_SAMPLES if is_bare or _headed_phase(tables) else None
