"""Reading any supported file as the contract's log."""

import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain
from typing import NamedTuple

import pandas as pd

from sim.log import readings
from sim.log.columns import ExchangeTable
from sim.log.formats import dwm1001, measured, ntp
from sim.log.formats.capture.containers import is_capture
from sim.log.formats.capture.reading import read_capture
from sim.log.formats.exchange_table import read_exchanges, read_standard_exchanges
from sim.log.formats.link_rows import LINK_COLUMNS, read_link_rows
from sim.log.formats.reading_rows import read_mapped_ranges, read_reading_rows, taken_from_stamps
from sim.log.formats.stamp_rows import is_typed_log, read_stamp_rows, typed_log
from sim.log.formats.tables import Tables
from sim.log.joining import Part, joined
from sim.log.matching.detections import with_ids
from sim.log.schema import DETECTIONS, REQUIRED
from sim.log.site import Site, as_site
from sim.log.text.records import has_records
from sim.log.text.table import Day, NoHeaderError
from sim.utilities.errors import InputError, warn
from sim.utilities.files import Files, PathLike, naming
from sim.utilities.sources import Source


def read_log(path: Files, site: Site | PathLike | None = None, encoding: str | None = None) -> pd.DataFrame:
    """Read a log, whose format is known by its content. docs/guides/import.md lists the formats.

    Args:
        path: A file, several to read as one, or "-" for standard input.
        site: Its `[table]` maps the columns, and with it detections that have no message ids are given them.
        encoding: Of a text file; by default it is detected.

    Returns:
        A row for each stamp, with `time` as exact decimal seconds or `ticks` as integers, and one for each other
            reading.
    """
    log, notes = read_with_notes(path, None if site is None else as_site(site), encoding)
    warn(notes)
    return log


class Measured(NamedTuple):
    """`what` kind of log has these offsets. `formats.measured` describes the columns."""

    what: str
    samples: pd.DataFrame
    notes: list[str]


def read_with_notes(files: Files, site: Site | None, encoding: str | None = None) -> tuple[pd.DataFrame, list[str]]:
    return _stamps(_sources(files, encoding), site)


def read_stamps_or_offsets(
    files: Files, site: Site | None, sampling: measured.Sampling
) -> tuple[pd.DataFrame, list[str]] | Measured:
    """A log with its notes, or else the offsets of one that has no stamps."""
    sources = _sources(files, None)
    first = next(sources)
    with naming(first.path):
        form = None if site and site.table else _form_of_offsets(first)
        if form != measured.PHASE_SAMPLES:
            sampling.refuse_for(form.name if form else "a log of stamps")
    if form is None:
        return _stamps(chain([first], sources), site)
    tables, every = [], [first, *sources]
    for source in every:
        with naming(source.path):
            if _form_of_offsets(source) != form:
                raise InputError(f"this is not {form.name}, as {first.path} is; read each by itself")
            tables.append(form.read(Tables(source), sampling))
    tables.sort(key=lambda table: table["time"].min())
    return Measured(form.name, pd.concat(tables, ignore_index=True), _notes([(own.path, own.notes) for own in every]))


def _sources(files: Files, encoding: str | None) -> Iterator[Source]:
    paths = [files] if isinstance(files, str | os.PathLike) else list(files)
    if not paths:
        raise InputError("no file is named; give at least one")
    for path in paths:
        with naming(path):
            source = Source(path, encoding)
        yield source


def _notes(by_file: list[tuple[PathLike, list[str]]]) -> list[str]:
    return [
        note if len(by_file) == 1 or note.startswith(str(path)) else f"{path}: {note}"
        for path, notes in by_file
        for note in notes
    ]


def _form_of_offsets(source: Source) -> measured.Form | None:
    return None if is_capture(source) else measured.form_of(Tables(source))


def _stamps(sources: Iterable[Source], site: Site | None) -> tuple[pd.DataFrame, list[str]]:
    parts, measurements, notes, day = [], [], [], Day()
    for source in sources:
        with naming(source.path), source.taken_as_text():
            log, has_ids = _read(Tables(source, day), site)
        stamps, found = readings.apart(log)
        parts += [] if stamps is None else [Part(source.path, stamps, has_ids)]
        measurements += [] if found is None else [found]
        notes.append((source.path, source.notes))
    stamps, more = None, list[str]()
    if parts:
        with naming([path for path, _ in notes]):
            stamps = parts[0].log if len(parts) == 1 else joined(parts, site)
            stamps, more = (stamps, []) if site is None else with_ids(stamps, site)
    return readings.together(stamps, measurements), _notes(notes) + more


def _read_mapped(tables: Tables, layout: ExchangeTable, site: Site) -> pd.DataFrame:
    stamps = read_exchanges(tables, layout, site) if layout.messages else None
    return readings.together(stamps, [read_mapped_ranges(tables, layout)] if layout.ranges else [])


def _read(tables: Tables, site: Site | None) -> tuple[pd.DataFrame, bool]:
    """The log, and whether the file has ids of its own for the messages."""
    source = tables.source
    if is_capture(source):
        return read_capture(source, site.captured_at if site else None)
    if tables.typed is not None and is_typed_log(tables.typed):
        return typed_log(tables.typed), "message" in tables.typed.column_names
    if tables.is_text and not (site and site.table) and dwm1001.is_console(source):
        ranges = site.readings.get(readings.RANGE) if site else None
        return dwm1001.read_console(
            source, site.captured_at if site else None, ranges.interval if ranges else None
        ), False
    try:
        among = taken_from_stamps(table := tables.find(REQUIRED))
        return readings.together(read_stamp_rows(table), [] if among is None else [among]), True
    except NoHeaderError as error:
        failure = error
    try:
        if site and site.table:
            return _read_mapped(tables, site.table, site), False
    except NoHeaderError as error:
        failure = error
    with suppress(NoHeaderError):
        return read_reading_rows(tables.find(readings.REQUIRED)), False
    with suppress(NoHeaderError):
        return read_link_rows(tables.find(LINK_COLUMNS)), True
    with suppress(NoHeaderError):
        return read_standard_exchanges(tables, site), False
    if not (site and site.table) and (offsets := measured.form_of(tables)):
        raise InputError(f"this is {offsets.name}, which holds offsets and no stamps; tickloc sync reads it")
    for form, read_daemon in ((ntp.RAWSTATS, ntp.read_rawstats), (ntp.CHRONY, ntp.read_chrony)):
        if tables.is_text and has_records(source, form):
            return read_daemon(source), False
    with suppress(NoHeaderError):
        return (log := read_stamp_rows(tables.find(DETECTIONS))), "message" in log
    raise failure
