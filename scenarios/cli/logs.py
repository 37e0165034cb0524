"""The commands that start from a log."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from scenarios.cli.outputs import Layout, Rows, writing

if TYPE_CHECKING:
    import pandas as pd

    from sim.log import Site

LogFiles = Annotated[
    list[Path],
    typer.Argument(metavar="LOG...", help="Tables, PTP captures or NTP logs, read as one; - is standard input."),
]
SiteFile = Annotated[Path, typer.Option(metavar="FILE", help="The site: speed, reference, anchors and noise.")]
Table = Annotated[
    Path, typer.Option(metavar="FILE", help="Write .csv, .csv.gz, .parquet, .jsonl or .mat; - prints CSV.")
]
Plot = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Draw the result and its residuals, as .png, .svg or .pdf.")
]


def _write(table: "pd.DataFrame", out: Path) -> None:
    from sim.log.write import write_table

    write_table(table, out)
    _say_written(f"{len(table):,} rows", out)


def _say_written(what: str, out: Path, more: str = "") -> None:
    from sim.utilities.files import is_discarded

    if not is_discarded(out):
        print(f"Wrote {what} to {out}{more}")


def estimate(
    log: LogFiles,
    site: SiteFile,
    method: Annotated[str, typer.Option(help="two-step, joint, wls or ml.")] = "ml",
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON in place of tables.")] = False,
    plot: Plot = None,
) -> None:
    """Estimate positions, clocks and ranges, with their uncertainty."""
    import estimators
    from scenarios.cli.display import show_estimate, showing_progress
    from sim.log import read_site

    with writing([*log, site], plot=plot):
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
    log: LogFiles,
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
    from sim.utilities.errors import warn

    with writing([*log, site], table=out, plot=plot):
        known = read_site(site)
        with showing_progress():
            done = recorded.replay(log, known, recorded.DEFAULT_LAG if lag is None else lag, smooth)
        warn(done.warnings)
        fixes, residuals = done.table(smooth), done.residuals(smooth)
        _write(fixes, out)
        show_brief_clocks(done.brief_clocks)
        if done.origin:
            print(f"With no anchors, the positions are relative to {done.origin}")
        if done.speed:
            print(f"Speed: {measured(*done.speed, 'm/s')}")
        if outliers := residuals["outlier"].sum():
            rows = "measurements" if "kind" in residuals else "receptions"
            print(f"Set aside as outliers: {outliers:,} of {len(residuals):,} {rows}")
        if plot:
            from scenarios.report.inspection import draw_track

            draw_track(fixes, residuals, known, done.warnings, plot)
            print(f"Drew {plot}")


def sync(
    log: LogFiles,
    site: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The site. Logs of PTP and NTP can do without.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write each clock's offset and skew at each of its stamps.")
    ] = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw them with MTIE, TDEV and ADEV, as .png, .svg or .pdf.")
    ] = None,
    rewrite: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the log with every stamp in the reference's time.")
    ] = None,
    stability: Annotated[Path | None, typer.Option(metavar="FILE", help="Write MTIE, TDEV and ADEV at each τ.")] = None,
    reference: Annotated[str | None, typer.Option(metavar="NAME", help="The reference, if there is no site.")] = None,
    interval: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="Between phase samples that have no times. [default: 1]")
    ] = None,
    unit: Annotated[str | None, typer.Option(metavar="NAME", help="Of phase samples, such as ns. [default: s]")] = None,
) -> None:
    """Follow each clock against the reference's, with or without anchors.

    It also reads the offsets in linuxptp's output, ntpd's peerstats and loopstats, chrony's tracking.log, and files of
    phase samples.
    """
    import estimators
    from scenarios.cli.display import show_sync, showing_progress
    from sim.log import write_log

    with writing([*log, site], table=out, log=rewrite, plot=plot, second_table=stability):
        with showing_progress():
            result = estimators.sync(log, site, reference=reference, interval=interval, unit=unit)
        show_sync(result)
        if out:
            _write(result.to_frame(), out)
        if stability:
            _write(result.stability(), stability)
        if rewrite:
            write_log(rewritten := result.rewritten(), rewrite)
            _say_written(f"{len(rewritten):,} rows", rewrite)
        if plot:
            from scenarios.report.inspection import draw_clocks

            draw_clocks(result, plot)
            print(f"Drew {plot}")


def ranges(
    log: LogFiles,
    site: SiteFile,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Also write a row for each exchange.")] = None,
    listeners: Annotated[bool, typer.Option("--listeners", help="Give passive listeners' range differences.")] = False,
) -> None:
    """Apply the classical formulas to each exchange."""
    import estimators
    from scenarios.cli.display import show_exchanges
    from sim.log import read_site

    with writing([*log, site], table=out):
        known = read_site(site)
        table = (estimators.listener_differences if listeners else estimators.exchange_ranges)(log, known)
        show_exchanges(table, known)
        if out:
            _write(table, out)


def calibrate(
    log: LogFiles,
    site: SiteFile,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Write the site with the delays filled in.")] = None,
) -> None:
    """Find each anchor's antenna delay from the known positions."""
    import estimators
    from scenarios.cli.display import show_calibration
    from sim.log import write_site

    with writing([*log, site], other=out):
        result = estimators.calibrate(log, site)
        show_calibration(result)
        if out:
            write_site(result.site, out)
            print(f"Wrote {out}")


def convert(
    log: LogFiles,
    out: Annotated[
        Path, typer.Option(metavar="FILE", help="Write .csv, .csv.gz, .parquet, .jsonl, .mat or .pcapng; - prints CSV.")
    ],
    site: Annotated[Path | None, typer.Option(metavar="FILE", help="A site whose [table] maps the columns.")] = None,
    encoding: Annotated[str | None, typer.Option(help="The text's encoding, if it is guessed wrongly.")] = None,
    rows: Rows = Layout.STAMPS,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace another site that is there.")] = False,
) -> None:
    """Write any log that tickloc reads in another format or layout.

    With --site, links and exchanges get the site that reads them back, as NAME.site.toml.
    """
    from sim.log import read_log, read_site, write_log
    from sim.utilities.files import is_stream, together

    with writing([*log, site], log=out, rows=rows):
        known = read_site(site) if site else None
        stamps = read_log(log, known, encoding)
        has_site = rows != Layout.STAMPS and not is_stream(out)
        with together():
            reading = write_log(stamps, out, known, rows.value)
            beside = _site_beside(reading, out, overwrite) if reading and has_site else None
        what = f"{len(stamps):,} rows" if rows == Layout.STAMPS else f"the {rows}"
        _say_written(what, out, f", and their site to {beside}" * bool(beside))


def _site_beside(site: "Site", log: Path, overwrite: bool) -> Path:
    from sim.log.site import site_text
    from sim.utilities.files import refuse_existing, write_text

    path = log.with_name(f"{Path(log.name.removesuffix('.gz')).stem}.site.toml")
    if not (path.is_file() and path.read_bytes() == site_text(site).encode()):
        refuse_existing([path], overwrite)
        write_text(path, site_text(site))
    return path
