"""The commands that start from a log."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    import pandas as pd

LogFile = Annotated[
    Path, typer.Argument(metavar="LOG", help="CSV or Parquet, NTP rawstats, or a table that the site maps.")
]
SiteFile = Annotated[Path, typer.Option(metavar="FILE", help="The site: speed, reference, anchors and noise.")]
Table = Annotated[Path, typer.Option(metavar="FILE", help="The .csv or .parquet file to write.")]
Plot = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Draw the result and its residuals, as .png, .svg or .pdf.")
]


def _write(table: "pd.DataFrame", out: Path, *inputs: Path | None) -> None:
    from sim.log.base.files import refuse_input
    from sim.log.write import write_table

    refuse_input(out, inputs)
    write_table(table, out)
    print(f"Wrote {len(table):,} rows to {out}")


def _check_plot(plot: Path | None, *inputs: Path) -> None:
    if plot:
        from scenarios.report.inspection import picture_format
        from sim.log.base.files import refuse_input

        picture_format(plot)
        refuse_input(plot, inputs)


def estimate(
    log: LogFile,
    site: SiteFile,
    method: Annotated[str, typer.Option(help="two-step, joint, wls or ml.")] = "ml",
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON in place of tables.")] = False,
    plot: Plot = None,
) -> None:
    """Estimate positions, clocks and ranges, with their uncertainty."""
    import estimators
    from scenarios.cli.display import show_estimate, showing_progress
    from sim.log import read_site

    _check_plot(plot, log, site)
    known = read_site(site)
    with showing_progress():
        result = estimators.estimate(log, known, method.strip().lower())
    if as_json:
        print(result.to_json())
    else:
        show_estimate(result, known)
    if plot:
        from scenarios.report.inspection import draw_estimate

        draw_estimate(result, known, plot)
        print(f"Drew {plot}", file=sys.stderr if as_json else sys.stdout)


def track(
    log: LogFile,
    site: SiteFile,
    out: Table,
    smooth: Annotated[bool, typer.Option("--smooth", help="Let every row use the whole log.")] = False,
    lag: Annotated[
        float | None, typer.Option(help="Seconds by which host_time may put a message out of order. [default: 0.25]")
    ] = None,
    plot: Plot = None,
) -> None:
    """Follow the nodes that are not anchors with a Kalman filter."""
    from estimators.tracking import recorded
    from scenarios.cli.display import show_brief_clocks, showing_progress
    from scenarios.prose.wording import measured
    from sim.log import read_site
    from sim.log.base.errors import warn

    _check_plot(plot, log, site)
    known = read_site(site)
    with showing_progress():
        done = recorded.replay(log, known, recorded.DEFAULT_LAG if lag is None else lag)
    warn(done.warnings)
    fixes, residuals = done.table(smooth), done.residuals(smooth)
    _write(fixes, out, log, site)
    show_brief_clocks(done.brief_clocks)
    if done.speed:
        print(f"Speed: {measured(*done.speed, 'm/s')}")
    if outliers := residuals["outlier"].sum():
        print(f"Set aside as outliers: {outliers:,} of {len(residuals):,} receptions")
    if plot:
        from scenarios.report.inspection import draw_track

        draw_track(fixes, residuals, known, done.warnings, plot)
        print(f"Drew {plot}")


def sync(
    log: LogFile,
    site: SiteFile,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write each clock's offset and skew at each of its stamps.")
    ] = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw them with MTIE and TDEV, as .png, .svg or .pdf.")
    ] = None,
    rewrite: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the log with every stamp in the reference's time.")
    ] = None,
) -> None:
    """Follow each clock against the reference's, with or without anchors."""
    import estimators
    from scenarios.cli.display import show_sync, showing_progress
    from sim.log import InputError

    _check_plot(plot, log, site)
    if out and rewrite and out.resolve() == rewrite.resolve():
        raise InputError(f"--out and --rewrite both name {out}; give each a file of its own")
    with showing_progress():
        result = estimators.sync(log, site)
    show_sync(result)
    if out:
        _write(result.to_frame(), out, log, site)
    if rewrite:
        _write(result.rewritten(), rewrite, log, site)
    if plot:
        from scenarios.report.inspection import draw_clocks

        draw_clocks(result, plot)
        print(f"Drew {plot}")


def ranges(
    log: LogFile,
    site: SiteFile,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Also write a row for each exchange.")] = None,
    listeners: Annotated[bool, typer.Option("--listeners", help="Give passive listeners' range differences.")] = False,
) -> None:
    """Apply the classical formulas to each exchange."""
    import estimators
    from scenarios.cli.display import show_exchanges
    from sim.log import read_site

    known = read_site(site)
    table = (estimators.listener_differences if listeners else estimators.exchange_ranges)(log, known)
    show_exchanges(table, known)
    if out:
        _write(table, out, log, site)


def calibrate(
    log: LogFile,
    site: SiteFile,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Write the site with the delays filled in.")] = None,
) -> None:
    """Find each anchor's antenna delay from the known positions."""
    import estimators
    from scenarios.cli.display import show_calibration
    from sim.log import write_site
    from sim.log.base.files import refuse_input

    result = estimators.calibrate(log, site)
    show_calibration(result)
    if out:
        refuse_input(out, (log, site))
        write_site(result.site, out)
        print(f"Wrote {out}")


def convert(
    log: LogFile,
    out: Table,
    site: Annotated[Path | None, typer.Option(metavar="FILE", help="A site whose [table] maps the columns.")] = None,
    encoding: Annotated[str | None, typer.Option(help="The text's encoding, if it is guessed wrongly.")] = None,
) -> None:
    """Write any log that tickloc reads with one row per time-stamp."""
    from sim.log import read_log

    _write(read_log(log, site, encoding), out, log, site)
