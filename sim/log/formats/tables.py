"""Finding a table in a file of any format that holds tables."""

import json
from collections.abc import Sequence
from functools import cached_property

import pyarrow as pa

from sim.log.formats import json_lines
from sim.log.formats.matlab import is_matlab, read_matlab
from sim.log.formats.parquet import is_parquet, read_parquet
from sim.log.formats.workbook import Sheet, is_workbook, read_sheets
from sim.log.text import cells
from sim.log.text.splitting import split
from sim.log.text.table import Day, NoHeaderError, Table, table_of
from sim.log.text.units import holds, key
from sim.utilities import decimals
from sim.utilities.encodings import DAMAGED
from sim.utilities.errors import InputError, listing
from sim.utilities.sources import Source

_MEND = "add it, or map the columns in the site's [table]"


class Tables:
    """One file, in which several layouts may be sought. Files that are read together share their `day`."""

    def __init__(self, source: Source, day: Day | None = None) -> None:
        self.source, self._day = source, day or Day()
        self.is_text = not (is_parquet(source) or is_matlab(source) or is_workbook(source))

    @cached_property
    def typed(self) -> pa.Table | None:
        """The columns of a file that states their types."""
        if is_parquet(self.source):
            return read_parquet(self.source)
        return read_matlab(self.source) if is_matlab(self.source) else None

    def find(self, wanted: Sequence[str], numeric: Sequence[int] = (), mend: str = _MEND) -> Table:
        """The table with the `wanted` headings, not yet sifted. The arguments are those of `split`."""
        if self.typed is not None:
            table = _checked(self._typed_as_text, wanted, mend)
        elif not self.is_text:
            table = self._in_sheets(wanted, numeric, mend)
        else:
            table = self._in_text(wanted, numeric, mend)
        table.notes, table.day = self.source.notes, self._day
        return table

    @cached_property
    def _typed_as_text(self) -> Table:
        return _as_text(self.typed)

    @cached_property
    def _objects(self) -> Table:
        return json_lines.read_json_lines(self.source)

    def _in_text(self, wanted: Sequence[str], numeric: Sequence[int], mend: str) -> Table:
        text = self.source.text
        if json_lines.is_json_lines(self.source):
            return _checked(self._objects, wanted, mend)
        try:
            table = split(text, wanted, numeric, mend)
        except NoHeaderError:
            if text.lstrip().startswith((b"[", b"{")) and text.rstrip().endswith((b"]", b"}")) and _is_json(text):
                raise InputError(
                    "this is one JSON document; write an object on each line, as jq -c '.[]' does"
                ) from None
            if json_lines.has_objects(self.source):
                return _checked(self._objects, wanted, mend)
            raise
        table.is_damaged = DAMAGED.encode() in text and DAMAGED.encode() not in self.source.read()
        return table

    @cached_property
    def _sheets(self) -> dict[str, Sheet]:
        return {name: sheet for name, sheet in read_sheets(self.source).items() if sheet.text.strip(b', \n"')}

    def _in_sheets(self, wanted: Sequence[str], numeric: Sequence[int], mend: str) -> Table:
        found, failures = {}, []
        for name, sheet in self._sheets.items():
            try:
                found[name] = split(sheet.text, wanted, numeric, mend)
                found[name].rounded = sheet.rounded
            except NoHeaderError as error:
                failures.append(error)
        if len(found) > 1:
            raise InputError(f"the sheets {listing(map(repr, found))} each hold such a table; save the one to be read")
        if not found:
            raise min(failures, key=lambda error: len(str(error)), default=InputError("the workbook is empty"))
        return next(iter(found.values()))


def _is_json(text: bytes) -> bool:
    try:
        return json.loads(text) is not None
    except (ValueError, RecursionError):
        return False


def _as_text(typed: pa.Table) -> Table:
    table = table_of({name: typed[name].combine_chunks() for name in typed.column_names})
    for index, own in enumerate(typed.schema.types):
        if own == decimals.SECONDS:
            table.columns[index] = decimals.as_text(typed[index].combine_chunks()).fill_null("")
        elif not pa.types.is_primitive(own):
            table.columns[index] = cells.guarded(table.columns[index])
    return table


def _checked(table: Table, wanted: Sequence[str], mend: str) -> Table:
    found = holds(table.headings, {key(heading) for heading in wanted})
    if missing := [repr(heading) for heading in wanted if key(heading) not in found]:
        raise NoHeaderError(f"there is no column {listing(missing, 20)} among {listing(table.headings, 20)}; {mend}")
    return table
