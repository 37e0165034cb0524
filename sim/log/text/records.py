"""Logs with no header, in which each line that has a known form is a record of fields between spaces."""

import re
from collections.abc import Iterator
from itertools import islice

import numpy as np
import pyarrow as pa

from sim.log.text.sifting import cut_short, passed_over
from sim.log.text.splitting import RULE
from sim.log.text.table import COMMENT_MARKS, Table
from sim.utilities.sources import Source

_SEARCHED_BYTES, _SAMPLED_LINES = 1_000_000, 1000


def _first_lines(source: Source) -> Iterator[str]:
    return (line.decode(errors="replace") for line in source.text[:_SEARCHED_BYTES].splitlines())


def has_records(source: Source, form: re.Pattern[str]) -> bool:
    return any(map(form.match, _first_lines(source)))


def share_of_records(source: Source, form: re.Pattern[str]) -> float:
    """Among the first lines that are neither empty nor comments."""
    lines = (line for line in _first_lines(source) if line.strip() and not line.lstrip().startswith(COMMENT_MARKS))
    found = [bool(form.match(line)) for line in islice(lines, _SAMPLED_LINES)]
    return sum(found) / max(len(found), 1)


def read_records(source: Source, form: re.Pattern[str], header: str = RULE) -> Table:
    """A column for each named group of the `form`. Other lines are counted, unless they match the `header`."""
    lines = [line.decode() for line in source.text.splitlines()]
    if not source.text.endswith((b"\n", b"\r")) and len(lines) > 1 and _is_shorter(lines[-1], lines[-2]):
        source.notes.append(cut_short(len(lines)))
        lines.pop()
    rows, numbers, strays = [], [], []
    for number, line in enumerate(lines, 1):
        if record := form.match(line):
            rows.append(record.groupdict(""))
            numbers.append(number)
        elif not (re.match(RULE, line) or re.match(header, line) or line.lstrip().startswith(COMMENT_MARKS)):
            strays.append(number)
    if strays:
        source.notes.append(passed_over(strays))
    columns = [pa.array([row[name] for row in rows], pa.string()) for name in form.groupindex]
    return Table(list(form.groupindex), columns, np.array(numbers, dtype=np.int64), notes=source.notes)


def _is_shorter(line: str, before: str) -> bool:
    """Whether it has fewer fields, or fewer decimals in the last."""
    own, other = (
        (len(fields), len("".join(fields[-1:]).partition(".")[2])) for fields in (line.split(), before.split())
    )
    return own < other
