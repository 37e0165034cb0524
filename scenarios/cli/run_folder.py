"""The folder that `simulate` writes: what in it may be replaced, and replacing that all together or not at all."""

import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from scenarios.report import PAGE
from sim.engine.events import ScriptError
from sim.log.read import read_log
from sim.log.write import CAPTURE, STAMPS, check_ending, ending, write_table
from sim.run import CONSOLE, SITE, TRUTH, Run, keep_log, partial_name, save_run
from sim.utilities.errors import InputError
from sim.utilities.files import refuse_existing, together
from sim.utilities.folders import holding, own_files, read_record

# The logs of a folder whose truth has no digests.
_FIRST_LOGS = ("log.csv", "log.parquet")


class Made(NamedTuple):
    """A run, a finding about it, and the node and time of a report that fails."""

    run: Run
    finding: str = ""
    failing: tuple[str, float] | None = None


class RunFolder:
    def __init__(self, folder: Path, log_format: str, rows: str, truth: bool, page: bool, reports: Path | None) -> None:
        self._folder, self._rows, self._reports = folder, rows, reports
        self._log, self._page = folder / f"log.{log_format}", folder / PAGE if page else None
        self._truth = folder / f"truth.{'csv' if ending(self._log) == CAPTURE else log_format}" if truth else None
        check_ending(self._log, rows)

    @property
    def stream(self) -> Path | None:
        """Where the log can be written as the run goes on, if no other file needs it in memory."""
        return None if self._page or self._truth or self._rows != STAMPS else self._log

    def fill(self, make: Callable[[], Made], overwrite: bool, explain: bool) -> tuple[Run, str, list[Path]]:
        """Returns the run and the finding that `make` gives, and the files that were written."""
        with holding(self._folder), together() as batch:
            earlier = self._claim(overwrite)
            try:
                run, finding, failing = make()
            except ScriptError as error:
                if error.run is None:
                    raise
                failure = error
                self._keep_partial(error.run, str(error), explain)
            else:
                refuse_existing({self._folder / CONSOLE} - earlier if len(run.console) else (), overwrite)
                written = self._save(run, finding, failing)
                batch.remove(earlier)
                return run, finding, written
        raise failure

    def _claim(self, overwrite: bool) -> set[Path]:
        """The files of an earlier run, all of which go. Any other that is in the way is refused."""
        folder, reports = self._folder, self._reports
        wanted = {path for path in (self._log, folder / SITE, folder / TRUTH, self._truth, self._page) if path}
        if reports and reports.resolve() in {own.resolve() for own in (*wanted, folder / PAGE)}:
            raise InputError(f"--reports {reports} is one of the run's own files; choose another name")
        earlier = own_files(folder / TRUTH) or _without_digests(folder)
        # A log in another format would be lost, or be left beside a truth that is not its own.
        logs = {folder / name for name in _FIRST_LOGS} | {path for path in earlier if path.name.startswith("log.")}
        refuse_existing([*sorted((wanted - earlier) | (logs - {self._log})), *filter(None, [reports])], overwrite)
        return earlier

    def _save(self, run: Run, finding: str, failing: tuple[str, float] | None) -> list[Path]:
        if self._page:
            from scenarios.report.run_page import write_page

            write_page(run, self._page, finding, failing=failing)
        if self._truth:
            write_table(run.true_stamps, self._truth)
        if self._reports:
            write_table(run.reports, self._reports)
        return save_run(run, self._log, self._rows, [path for path in (self._truth, self._page) if path])

    def _keep_partial(self, run: Run, finding: str, explain: bool) -> None:
        """What happened before a script's error, under names that replace no whole run's."""
        from scenarios.report.run_page import write_page

        kept = [keep_log(run, partial_name(self._log))[0]]
        if len(run.console):
            write_table(run.console, console := partial_name(self._folder / CONSOLE))
            kept.append(console)
        if self._page:
            kept.append(write_page(run, partial_name(self._page), finding))
        if explain:
            print(run.explain())
        print(f"The run up to the error is in {' and '.join(map(str, kept))}", file=sys.stderr)


def _without_digests(folder: Path) -> set[Path]:
    """The files of a run that an earlier release wrote, known by a truth that has the log's nodes and receptions."""
    truth, logs = read_record(folder / TRUTH), {folder / name for name in _FIRST_LOGS if (folder / name).is_file()}
    with suppress(InputError, TypeError, KeyError, AttributeError), warnings.catch_warnings(action="ignore"):
        is_ours = truth.keys() == {"nodes", "receptions"} and all(
            node.keys() == {"position", "skew", "offset"} for node in truth["nodes"].values()
        )
        if is_ours and all(_is_log_of(path, truth["nodes"], truth["receptions"]["received"]) for path in logs):
            return logs | {folder / TRUTH, folder / SITE} | _own_page(folder / PAGE)
    return set()


def _own_page(path: Path) -> set[Path]:
    return {path} if path.is_file() and b"tickloc" in path.read_bytes() else set()


def _is_log_of(path: Path, nodes: dict[str, object], received: int) -> bool:
    log = read_log(path)
    # A node that logs nothing has only its unstamped transmissions there.
    is_partial = log["time" if "time" in log else "ticks"].isna().any()
    count = (log["event"] == "rx").sum()
    return bool(set(log["node"]) <= nodes.keys() and (count == received or (is_partial and count < received)))
