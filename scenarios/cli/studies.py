"""The commands that start from a scenario."""

import sys
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from scenarios.definition.scenario import Scenario

Source = Annotated[str, typer.Argument(metavar="SCENARIO", help="A built-in name (see 'tickloc list') or a TOML file.")]
Changes = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="KEY=VALUE", help="Change any key, such as clock.skew_spread=2e-5. A list sweeps it."
    ),
]
Folder = Annotated[Path | None, typer.Option(metavar="DIR", help="The folder to write to. [default: under results/]")]
Seed = Annotated[int | None, typer.Option(help="In place of the scenario's seed.")]
Jobs = Annotated[int | None, typer.Option(min=1, help="Worker processes. [default: all cores]")]
AllowCode = Annotated[
    bool, typer.Option("--allow-code", help="Run the Python code and the firmware that the scenario names.")
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace the other files that are there.")]


class FigureFormat(StrEnum):
    PDF = "pdf"
    SVG = "svg"


def load(source: str, settings: list[str] | None, allow_code: bool, **flags: Any) -> "Scenario":
    from scenarios.definition.catalogue import load_scenario
    from scenarios.definition.keys import parse_setting

    changes = dict(map(parse_setting, settings or ()))
    changes.update((key, value) for key, value in flags.items() if value is not None)
    return load_scenario(source, changes, allow_code=allow_code)


def run(
    scenario: Source,
    out: Folder = None,
    trials: Annotated[int | None, typer.Option(help="In place of the scenario's number of trials.")] = None,
    seed: Seed = None,
    jobs: Jobs = None,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler.")] = None,
    settings: Changes = None,
    allow_code: AllowCode = False,
    overwrite: Overwrite = False,
    keep_going: Annotated[bool, typer.Option("--keep-going", help="Count a script's error as a failed trial.")] = False,
    paper: Annotated[
        FigureFormat | None,
        typer.Option(case_sensitive=False, help="Also write figures 3.4 inches wide, and LaTeX tables, to DIR/paper."),
    ] = None,
) -> None:
    """Run a Monte Carlo study, and write its tables and report.

    Trials are saved as they finish, and the same command resumes a study that was stopped.
    """
    from scenarios.cli.display import progress_bar, show
    from scenarios.prose import findings, reported
    from scenarios.study.running import run_held
    from sim.utilities.files import naming
    from sim.utilities.folders import holding

    loaded, folder = (
        load(scenario, settings, allow_code, trials=trials, seed=seed),
        out or Path("results", Path(scenario).stem),
    )
    with holding(folder):
        try:
            with naming(scenario), progress_bar() as progress:
                study = run_held(loaded, folder, jobs, scheduler, overwrite, progress, keep_going)
        except KeyboardInterrupt:
            print(f"stopped; the finished trials are kept in {folder}, and the same command resumes", file=sys.stderr)
            raise typer.Exit(130) from None
        from scenarios.report.page import write_report

        for sheet in reported.sheets(study):
            show(sheet)
        if study.online.empty or study.summary["method"].nunique() > 1:
            show(findings.accuracy_sheet(study))
        print(*findings.findings(study), findings.covered(study), sep="\n")
        print(f"\nReport: {write_report(study, folder, jobs)}")
        if paper:
            from scenarios.report.paper import write_paper
            from scenarios.study.store import PAPER

            write_paper(study, folder / PAPER, paper.value, jobs=jobs)
            print(f"For a paper: {folder / PAPER}")


def design(
    scenario: Source,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Write the first variant's files here.")] = None,
    seed: Seed = None,
    settings: Changes = None,
    allow_code: AllowCode = False,
    overwrite: Overwrite = False,
) -> None:
    """Give each schedule's bound and what optimising gains, without Monte Carlo.

    The layout is the first trial's, and a script's messages are those of its run. With --out, write bound-map.png,
    and for a schedule also schedule.csv and optimised.csv.
    """
    from scenarios.cli.display import show
    from scenarios.report.designing import design_sheet, write_design
    from sim.utilities.files import naming

    loaded = load(scenario, settings, allow_code, seed=seed)
    with naming(scenario):
        show(design_sheet(loaded))
    if out:
        print("Wrote", ", ".join(map(str, write_design(loaded, out, overwrite))))


def plan(
    scenario: Source,
    anchors: Annotated[
        int | None, typer.Option(metavar="N", help="Place so many anchors, the kept ones included.")
    ] = None,
    accuracy: Annotated[
        float | None,
        typer.Option(metavar="METRES", help="The RMSE to reach. Without --anchors, place the fewest that do."),
    ] = None,
    keep: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="An anchor that stays where it is, or 'all'. Repeat it for more."),
    ] = None,
    out: Folder = None,
    seed: Seed = None,
    settings: Changes = None,
    allow_code: AllowCode = False,
    overwrite: Overwrite = False,
) -> None:
    """Map the accuracy over the floor, and find where the anchors should go.

    With neither --anchors nor --accuracy, it judges the scenario's own anchors. It writes plan.html, map.csv,
    outages.csv, and scenario.toml for 'tickloc run'. The exit status is 1 if a stated accuracy is not met.
    """
    import warnings

    from scenarios.cli.display import show, showing_progress
    from scenarios.planning.deployment import plan_anchors, premises_of
    from scenarios.prose import planned
    from scenarios.report.plan_page import check_folder, plan_files, write_plan
    from sim.utilities.errors import TicklocWarning, warn
    from sim.utilities.files import naming, refuse_input

    loaded, folder = (
        load(scenario, settings, allow_code, seed=seed),
        out or Path("results", f"{Path(scenario).stem}-plan"),
    )
    for path in plan_files(folder):
        refuse_input(path, [Path(scenario)])
    check_folder(folder, overwrite)
    names = [name.strip() for given in keep or () for name in given.split(",")]
    with naming(scenario), showing_progress():
        # They come again below, with those of the runs that check the map.
        with warnings.catch_warnings(action="ignore", category=TicklocWarning):
            found = plan_anchors(loaded, anchors, accuracy=accuracy, keep=names == ["all"] or names or None)
        page = write_plan(found, folder, overwrite)
    show(planned.anchor_sheet(found))
    print(*planned.findings(found), sep="\n")
    warn(found.warnings)
    print(f"\nPlan: {page}")
    if (wanted := premises_of(found).wanted).accuracy and found.coverage < wanted.coverage:
        raise typer.Exit(1)


def init(
    scenario: Annotated[str, typer.Argument(metavar="SCENARIO", help="A built-in name.")],
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="[default: SCENARIO.toml]")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Write a built-in scenario out as a commented file to edit."""
    from scenarios.definition.catalogue import scenario_file
    from sim.utilities.files import refuse_existing, write_text

    source = scenario_file(scenario)
    target = out or Path(source.name)
    refuse_existing([target], overwrite)
    write_text(target, source.read_text(encoding="utf-8"))
    print(f"Wrote {target}; run it with: tickloc run {target}")


def list_scenarios() -> None:
    """List the built-in scenarios."""
    from scenarios.definition.catalogue import builtin_scenarios

    for name, title in builtin_scenarios().items():
        print(f"{name:<17}{title}")
