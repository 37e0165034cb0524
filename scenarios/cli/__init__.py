"""The command line. Each command imports what it needs when it runs, so that `--help` is instant."""

import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from typing import Annotated, Any, TextIO

import typer

from scenarios.cli import firmware, logs, runs, studies
from sim.utilities.files import unless_closed

app = typer.Typer(
    help="Simulate clock synchronisation and localisation, and estimate clocks and positions from time-stamps.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for _command in (studies.run, runs.simulate, runs.explore, studies.design, studies.plan, studies.init):
    app.command()(_command)
app.command("list")(studies.list_scenarios)
app.add_typer(firmware.app, name="firmware")
for _reader in (logs.estimate, logs.track, logs.sync, logs.ranges, logs.calibrate, logs.convert):
    app.command()(_reader)


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"tickloc {version('tickloc')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    pass


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


class _Output:
    """A standard stream whose reader may leave, and the command still finishes its files."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        with unless_closed(self._stream):
            self._stream.write(text)
        return len(text)

    def flush(self) -> None:
        with unless_closed(self._stream):
            self._stream.flush()


@contextmanager
def _tolerant_output() -> Iterator[None]:
    output, errors = _Output(sys.stdout), _Output(sys.stderr)
    with redirect_stdout(output), redirect_stderr(errors):
        try:
            yield
        finally:
            output.flush()


def main(arguments: Sequence[str] | None = None) -> None:
    """Bad input exits with status 2 and one message."""
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings(), _tolerant_output():
        warnings.simplefilter("default", UserWarning)
        warnings.showwarning = _show_warning
        try:
            app(arguments, prog_name="tickloc")
        except ValueError as error:
            from sim.log import InputError

            if not isinstance(error, InputError):
                raise
            print(f"error: {error}", file=sys.stderr)
            sys.exit(2)
