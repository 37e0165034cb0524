"""Readings from a table: in the log's own layout, alone or among stamps, or in columns that a site maps."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from sim.log import readings
from sim.log.columns import ExchangeTable, FixedName, RangeColumns
from sim.log.formats.exchange_table import host_times_in, nodes_in
from sim.log.formats.stamp_rows import is_name, known_names
from sim.log.formats.tables import Tables
from sim.log.site import UNITS
from sim.log.text import cells
from sim.log.text.sifting import sift
from sim.log.text.table import NUMBER, Column, Table, flags, matches
from sim.utilities.arrays import Array


def read_reading_rows(table: Table) -> pd.DataFrame:
    sure = cells.is_time(table, "host_time") & is_name(table, "kind")
    sift(table, sure, is_name(table, "kind") & is_name(table, "node") & matches(table.cells("value"), NUMBER))
    return _as_readings(table)


def taken_from_stamps(table: Table) -> pd.DataFrame | None:
    """The readings among a table's stamps, which is left without them."""
    if any(table.find(name) is None for name in readings.REQUIRED):
        return None
    is_reading = flags(pc.equal(table.cells("event"), "")) & cells.is_time(table, "host_time") & is_name(table, "kind")
    if not is_reading.any():
        return None
    theirs = replace(table)
    theirs.keep(is_reading)
    table.keep(~is_reading)
    return _as_readings(theirs)


def _as_readings(table: Table) -> pd.DataFrame:
    columns = {}
    for number, name in enumerate(known_names(table, readings.COLUMNS), 1):
        if name in readings.NAMES:
            columns[name] = pd.Series(nodes_in(table, number), dtype="category")
        elif name == "host_time":
            columns[name] = pd.Series(cells.rough_seconds(table, name))
        elif name in readings.COLUMNS:
            columns[name] = pd.Series(_in_si_units(table, number))
        elif name and flags(pc.not_equal(table.cells(number), "")).any():
            columns[name] = cells.inferred(table.raw(number))
    return pd.DataFrame(columns)


def _in_si_units(table: Table, column: Column) -> Array:
    """A heading such as `range (mm)` or `range_mm` gives the unit."""
    last_word = re.split(r"[\s_(\[/]+", table.headings[table.index(column)].lower().strip(" )]"))[1:][-1:]
    return np.asarray(cells.floats(table, column) * UNITS.get("".join(last_word), 1.0))


def read_mapped_ranges(tables: Tables, layout: ExchangeTable) -> pd.DataFrame:
    """A row of the table may hold several ranges. An empty cell is one that was not measured."""
    values = [entry.value for entry in layout.ranges]
    sources = [source for entry in layout.ranges for source in (entry.node, entry.peer, entry.other, entry.sigma)]
    headings = [column for column in (*values, layout.host_time, *sources) if isinstance(column, str)]
    table = tables.find(list(dict.fromkeys(headings)), [column for column in values if isinstance(column, int)])
    timed = cells.is_time(table, layout.host_time or values[0])
    sift(table, timed, np.any([matches(table.cells(column), NUMBER) for column in values], axis=0))
    host = host_times_in(table, layout)
    rows = pd.concat([_of_columns(table, entry).assign(host_time=host) for entry in layout.ranges]).sort_index(
        kind="stable"
    )
    return rows.loc[rows["value"].notna(), [name for name in readings.COLUMNS if name in rows]].reset_index(drop=True)


def _of_columns(table: Table, entry: RangeColumns) -> pd.DataFrame:
    names: dict[str, Column | FixedName | None] = {"node": entry.node, "peer": entry.peer, "other": entry.other}
    return pd.DataFrame(
        {
            "kind": readings.DIFFERENCE if entry.other else readings.RANGE,
            **{name: nodes_in(table, source) for name, source in names.items() if source},
            "value": _in_si_units(table, entry.value),
            **({"sigma": _in_si_units(table, entry.sigma)} if entry.sigma else {}),
        }
    )
