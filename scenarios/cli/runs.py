"""The commands about one trial of a scenario: simulating it, and exploring it."""

import sys
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from scenarios.cli.outputs import Layout, Rows, writing
from scenarios.cli.studies import AllowCode, Changes, Folder, Jobs, Overwrite, Seed, Source, load
from scenarios.report import PAGE

if TYPE_CHECKING:
    from scenarios.definition.scenario import Scenario
    from sim.run import Run

Trial = Annotated[int, typer.Option(min=0, help="This trial of the study.")]


class LogFormat(StrEnum):
    CSV = "csv"
    CSV_GZ = "csv.gz"
    PARQUET = "parquet"
    JSONL = "jsonl"
    JSONL_GZ = "jsonl.gz"
    MAT = "mat"
    PCAPNG = "pcapng"


def simulate(
    scenario: Source,
    out: Folder = None,
    seed: Seed = None,
    trial: Trial = 0,
    log_format: Annotated[
        LogFormat | None,
        typer.Option("--format", case_sensitive=False, help="The log's. [default: csv, or with --trials parquet]"),
    ] = None,
    settings: Changes = None,
    allow_code: AllowCode = False,
    overwrite: Overwrite = False,
    reports: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write what the nodes report, with its errors, here too.")
    ] = None,
    faults: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Inject these faults, and exit with 1 if the run then fails.")
    ] = None,
    page: Annotated[bool, typer.Option("--page", help=f"Write {PAGE}, a sequence chart, too.")] = False,
    explain: Annotated[bool, typer.Option("--explain", help="Say who waits for what at the end.")] = False,
    rows: Rows = Layout.STAMPS,
    payloads: Annotated[bool, typer.Option("--payloads", help="Keep each message's payload in the log.")] = False,
    truth: Annotated[bool, typer.Option("--truth", help="Write the truth of each stamp too.")] = False,
    trials: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Write so many trials, with their truth, as one data set.")
    ] = None,
    jobs: Jobs = None,
    margins: Annotated[bool, typer.Option("--margins", help="Show how close each node came to its deadlines.")] = False,
) -> None:
    """Simulate once, and write log.csv, site.toml and truth.json.

    A swept key takes its first value unless it is set.
    """
    from scenarios.cli.run_folder import Made, RunFolder
    from sim.log.write import needs_payloads
    from sim.utilities.errors import InputError
    from sim.utilities.files import naming

    loaded = load(scenario, settings, allow_code, seed=seed)
    folder = out or Path("results", f"{Path(scenario).stem}-{'trials' if trials else 'run'}")
    if trials:
        if trial or reports or faults or page or explain or margins:
            raise InputError(
                "--trial, --reports, --faults, --page, --explain and --margins are for one run; leave out --trials"
            )
        form: dict[str, Any] = {"log_format": (log_format or LogFormat.PARQUET).value, "rows": rows.value}
        with naming(scenario):
            _write_trials(loaded, folder, trials, **form, payloads=payloads, jobs=jobs, overwrite=overwrite)
        return
    files = RunFolder(folder, log_format or LogFormat.CSV, rows.value, truth, page, reports)
    payloads = payloads or needs_payloads(f"log.{log_format}")
    # These need the whole run in memory.
    is_held = explain or margins

    def make() -> Made:
        with naming(scenario):
            if faults:
                return Made(*_replayed(loaded, trial, faults, payloads))
            return Made(loaded.simulate(trial, None if is_held else files.stream, trace=page, payloads=payloads))

    with writing([faults, Path(scenario)], table=reports):
        run, finding, written = files.fill(make, overwrite, is_held)
        _show_run(run, written)
        if reports:
            print(f"Wrote {len(run.reports):,} reports to {reports}")
        if explain:
            print(run.explain())
        if margins:
            _show_margins(run)
        if faults:
            print(finding or "Nothing failed.")
            raise typer.Exit(1 if finding else 0)


def _write_trials(scenario: "Scenario", folder: Path, trials: int, **how: Any) -> None:
    from scenarios.cli.display import progress_bar
    from scenarios.study.dataset import write_dataset

    with progress_bar() as bar:
        write_dataset(scenario, folder, trials, **how, progress=bar)
    print(f"Wrote {trials:,} trials to {folder}, in the folders log, truth, nodes and site")


def _show_margins(run: "Run") -> None:
    from scenarios.cli.display import show
    from scenarios.prose.wording import Sheet, amount

    rows = [
        [name, amount(send, "s"), f"{late:,}", *(amount(own, "s") for own in windows)]
        for name, send, late, *windows in run.margins.itertuples()
    ]
    headings = ["node", "delayed send", "late sends", "window opens", "window closes", "time-out"]
    show(Sheet("The least time to spare; negative where a deadline was missed", headings, rows, 1))


def _show_run(run: "Run", written: list[Path]) -> None:
    counts = ((fate, count) for fate, count in run.truth.fates.items() if count or fate == "received")
    print(f"{run.truth.transmission_count:,} messages sent; {', '.join(f'{n:,} {fate}' for fate, n in counts)}")
    print(f"Wrote {', '.join(map(str, written[:-1]))} and {written[-1]}")


def _replayed(
    scenario: "Scenario", trial: int, path: Path, payloads: bool
) -> tuple["Run", str, tuple[str, float] | None]:
    """The run under a file's faults, the sentence that tells how it fails if it does, and the report that does."""
    from scenarios.definition.scenario import of_trial
    from scenarios.exploring.attempts import Attempts
    from scenarios.exploring.exploration import told
    from sim.utilities.errors import warn

    attempts = Attempts(scenario, trial)
    run, error = attempts.run(path, payloads=payloads)
    warn(run.warnings)
    failure = attempts.failure(run, error)
    return (
        of_trial(run, scenario, trial),
        told(run.faults, failure) if failure else "",
        attempts.failing_report(run, failure),
    )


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
    from sim.utilities.files import naming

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
        print(f"Page: {folder / PAGE}")
    raise typer.Exit(0 if found.passed else 1)
