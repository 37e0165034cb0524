"""What the commands that write logs and tables share."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer


class Layout(StrEnum):
    STAMPS = "stamps"
    LINKS = "links"
    EXCHANGES = "exchanges"


Rows = Annotated[Layout, typer.Option(case_sensitive=False, help="What the log has a row for.")]


@contextmanager
def writing(
    inputs: Sequence[Path | None],
    *,
    table: Path | None = None,
    second_table: Path | None = None,
    log: Path | None = None,
    rows: str = Layout.STAMPS,
    plot: Path | None = None,
    other: Path | None = None,
) -> Iterator[None]:
    """Check a command's outputs before its work. If one is standard output, what is printed goes to standard error."""
    from sim.utilities.errors import InputError
    from sim.utilities.files import is_standard_output, refuse_input

    outputs = [path for path in (table, second_table, log, plot, other) if path]
    for number, path in enumerate(outputs):
        refuse_input(path, inputs)
        if path.resolve() in [earlier.resolve() for earlier in outputs[:number]] and path != Path("/dev/null"):
            raise InputError(f"two outputs both name {path}; give each a file of its own")
    if table or second_table or log:
        from sim.log.write import check_ending

        for path in filter(None, (table, second_table)):
            check_ending(path)
        if log:
            check_ending(log, rows)
    if plot:
        from scenarios.report.inspection import picture_format

        picture_format(plot)
    with redirect_stdout(sys.stderr if any(map(is_standard_output, outputs)) else sys.stdout):
        yield
