"""The commands about one trial of a scenario: simulating it, and exploring it."""

import sys
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from scenarios.cli.studies import AllowCode, Changes, Folder, Jobs, Overwrite, Seed, Source, load

if TYPE_CHECKING:
    from scenarios.definition.scenario import Scenario
    from sim.run import Run

Trial = Annotated[int, typer.Option(min=0, help="This trial of the study.")]
_PAGE = "run.html"


class LogFormat(StrEnum):
    CSV = "csv"
    PARQUET = "parquet"


def simulate(
    scenario: Source,
    out: Folder = None,
    seed: Seed = None,
    trial: Trial = 0,
    log_format: Annotated[
        LogFormat, typer.Option("--format", case_sensitive=False, help="The log is written as the run goes on.")
    ] = LogFormat.CSV,
    settings: Changes = None,
    allow_code: AllowCode = False,
    overwrite: Overwrite = False,
    reports: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write what the nodes report, with its errors, here too.")
    ] = None,
    faults: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Inject these faults, and exit with 1 if the run then fails.")
    ] = None,
    page: Annotated[bool, typer.Option("--page", help=f"Write {_PAGE}, a sequence chart, too.")] = False,
    explain: Annotated[bool, typer.Option("--explain", help="Say who waits for what at the end.")] = False,
) -> None:
    """Simulate once, and write log.csv, site.toml and truth.json.

    A swept key takes its first value unless it is set.
    """
    from sim.engine.events import ScriptError
    from sim.log.base.files import naming
    from sim.log.write import write_table

    loaded = load(scenario, settings, allow_code, seed=seed)
    folder = out or Path("results", f"{Path(scenario).stem}-run")
    log = folder / f"log.{log_format}"
    _check_free(folder, log, reports, page, overwrite)
    try:
        with naming(scenario):
            if faults:
                run, finding = _replayed(loaded, trial, faults)
            else:
                run, finding = loaded.simulate(trial, None if page or explain else log, trace=page), ""
    except ScriptError as error:
        if error.run is not None:
            _keep_partial(error.run, log, str(error), page, explain)
        raise
    written = _save(run, log, finding, page)
    fates = ", ".join(f"{count:,} {fate}" for fate, count in run.truth.fates.items() if count or fate == "received")
    print(f"{run.truth.transmission_count:,} messages sent; {fates}")
    print(f"Wrote {', '.join(map(str, written[:-1]))} and {written[-1]}")
    if reports:
        write_table(run.reports, reports)
        print(f"Wrote {len(run.reports):,} reports to {reports}")
    if explain:
        print(run.explain())
    if faults:
        print(finding or "Nothing failed.")
        raise typer.Exit(1 if finding else 0)


def _check_free(folder: Path, log: Path, reports: Path | None, page: bool, overwrite: bool) -> None:
    from sim.log.base.errors import InputError
    from sim.log.base.files import refuse_existing

    ours = [log, *(folder / name for name in ("site.toml", "truth.json", _PAGE))]
    if reports and reports.resolve() in {own.resolve() for own in ours}:
        raise InputError(f"--reports {reports} is one of the run's own files; choose another name")
    # An earlier simulation's files may be replaced, but not a radio's log, nor the truth of a log that stays.
    replaceable = set(ours) if (folder / "truth.json").exists() else set()
    wanted = {folder / name for name in ("log.csv", "log.parquet", "site.toml", *[_PAGE] * page)}
    refuse_existing([*sorted(wanted - replaceable), *([reports] if reports else [])], overwrite)


def _replayed(scenario: "Scenario", trial: int, path: Path) -> tuple["Run", str]:
    """The run under a file's faults, and the sentence that tells how it fails, if it does."""
    from scenarios.exploring.attempts import Attempts
    from scenarios.exploring.exploration import told
    from sim.log.base.errors import warn

    attempts = Attempts(scenario, trial)
    run, error = attempts.run(path)
    warn(run.warnings)
    failure = attempts.failure(run, error)
    return run, told(run.faults, failure) if failure else ""


def _save(run: "Run", log: Path, finding: str, page: bool) -> list[Path]:
    from sim.run import save_run

    written = save_run(run, log)
    if page:
        from scenarios.report.run_page import write_page

        written.append(write_page(run, log.with_name(_PAGE), finding))
    return written


def _keep_partial(run: "Run", log: Path, finding: str, page: bool, explain: bool) -> None:
    """What happened before a script's error, under names that replace no whole run's."""
    from scenarios.report.run_page import write_page
    from sim.run import keep_log, partial_name

    kept = [keep_log(run, partial_name(log))]
    if page:
        kept.append(write_page(run, partial_name(log.with_name(_PAGE)), finding))
    if explain:
        print(run.explain())
    print(f"The run up to the error is in {' and '.join(map(str, kept))}", file=sys.stderr)


def explore(
    scenario: Source,
    out: Folder = None,
    faults: Annotated[int, typer.Option(min=1, metavar="N", help="The most faults in one run.")] = 2,
    runs: Annotated[int, typer.Option(min=2, metavar="N", help="The budget of runs.")] = 3000,
    seed: Seed = None,
    jobs: Jobs = None,
    settings: Changes = None,
    allow_code: AllowCode = False,
    trial: Trial = 0,
    maximise: Annotated[
        str | None, typer.Option(metavar="QUANTITY", help="Seek the largest reported error of position, time or range.")
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Seek the faults, among those under [explore], that break a protocol.

    It exits with 0 if nothing fails, and with 1 if something does; faults.csv and run.html then show the failure.
    """
    from scenarios.cli.display import progress_bar
    from scenarios.exploring import exploration
    from sim.log.base.files import naming

    loaded = load(scenario, settings, allow_code, seed=seed)
    folder = out or Path("results", f"{Path(scenario).stem}-explored")
    with naming(scenario), progress_bar("runs") as progress:
        progress(0, runs)
        found = exploration.explore(
            loaded,
            folder,
            faults=faults,
            runs=runs,
            maximise=maximise,
            trial=trial,
            jobs=jobs,
            overwrite=overwrite,
            progress=progress,
            shrinking=lambda done: print(f"run {done:,} fails; seeking a simpler failure", file=sys.stderr),
        )
    print(found)
    if found.run:
        print(f"Page: {folder / _PAGE}")
    raise typer.Exit(0 if found.passed else 1)
