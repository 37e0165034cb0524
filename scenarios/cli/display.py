"""Tables and progress in a terminal."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
import pandas as pd
from rich import box
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn
from rich.table import Column, Table
from rich.text import Text

from estimators.checks.diagnosis import point
from estimators.result import Estimate
from estimators.tools.calibration import Calibration
from scenarios.prose.wording import MISSING, Sheet, amount, measured
from sim.log.base.display import counted
from sim.log.base.errors import listing
from sim.log.site import Site

_MOST_RANGES = 60


def show(sheet: Sheet) -> None:
    """Cells are never read as markup, and never cut to fit."""
    columns = [
        Column(Text(text), justify="left" if index < sheet.labels else "right")
        for index, text in enumerate(sheet.headings)
    ]
    table = Table(*columns, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for row in sheet.rows:
        table.add_row(*map(Text, row))
    print(sheet.title)
    Console(width=10_000).print(table)
    print()


@contextmanager
def progress_bar(noun: str = "trials") -> Iterator[Callable[[int, int], None]]:
    """A bar in a terminal, and a line at each quarter elsewhere. It runs no thread, so workers can fork."""
    console = Console(stderr=True)
    columns = (noun, BarColumn(), MofNCompleteColumn(), TimeRemainingColumn())
    bar = Progress(*columns, console=console, auto_refresh=False, transient=True, disable=not console.is_terminal)
    task = bar.add_task("")
    quarters: set[int] = set()

    def update(done: int, total: int) -> None:
        if done and not quarters:
            print(f"resuming: {done} of {total} trials were already done", file=sys.stderr)
        elif done and not console.is_terminal and 4 * done // total not in quarters:
            print(f"{done} of {total} {noun}", file=sys.stderr)
        quarters.add(4 * done // total)
        bar.update(task, completed=done, total=total, refresh=True)

    with bar:
        yield update


def show_estimate(result: Estimate, site: Site) -> None:
    space = site.space or max((len(n.position) for n in result.nodes.values() if n.position is not None), default=0)
    rows = []
    for name, node in result.nodes.items():
        if node.position is not None and (name not in site.anchors or np.any(node.position_covariance)):
            sigmas = [None] * space if node.position_covariance is None else node.position_covariance.diagonal() ** 0.5
            rows.append([name, *(measured(x, sigma, "m") for x, sigma in zip(node.position, sigmas, strict=True))])
            rows += [["  or", *(f"{x} m" for x in point(other)[1:-1].split(", "))] for other in node.alternatives]
        elif name not in site.anchors and space:
            rows.append([name, *[MISSING] * space])
    if rows:
        show(Sheet(f"Positions by {result.method}, ± one standard deviation", ["node", *"xyz"[:space]], rows, 1))
    delayed = any(node.delay is not None for node in result.nodes.values())
    rows = [
        [
            name,
            measured(None if node.skew is None else node.skew - 1, node.skew_sigma, ""),
            measured(node.offset, node.offset_sigma, "s"),
            *[measured(node.delay, node.delay_sigma, "s")] * delayed,
        ]
        for name, node in result.nodes.items()
    ]
    title = f"Clocks against {site.reference}, with offsets at its time {site.epoch:.15g} s"
    show(Sheet(title, ["node", "skew", "offset", *["antenna delay"] * delayed], rows, 1))
    if rows := [[entry.a, entry.b, measured(entry.distance, entry.sigma, "m")] for entry in result.ranges]:
        more = f": the first {_MOST_RANGES} of {len(rows)}, and --json has all" * (len(rows) > _MOST_RANGES)
        show(Sheet(f"Ranges{more}", ["from", "to", "distance"], rows[:_MOST_RANGES], 2))
    if fit := result.fit:
        verdict = "not testable" if not fit.degrees_of_freedom else "good" if fit.good else "poor"
        widened = f", uncertainties widened {fit.widening:.3g} times" * (fit.widening > 1.005)
        print(
            f"Fit: {verdict}; chi-square {fit.chi_square:,.1f} on {fit.degrees_of_freedom:,} degrees of freedom, "
            f"with stamp noise {amount(fit.rx_sigma, 's')}{widened}"
        )
    if links := [f"{link.a}-{link.b} ({link.bias:+.2f} m)" for link in result.distrusted_links]:
        print(f"Links set aside: {listing(links)}")
    if stamps := [f"message {stamp.message} at {stamp.node}" for stamp in result.distrusted_stamps]:
        print(f"Set aside as outliers: {counted(len(stamps), 'stamp')} ({listing(stamps, 3)})")


def show_exchanges(table: pd.DataFrame) -> None:
    names = [name for name in ("initiator", "responder", "listener") if name in table]
    columns = [name for name in table.columns if name not in (*names, "message", "host_time") and table[name].count()]
    groups = table.groupby(names)
    rows = [
        [
            *labels,
            str(count),
            *(
                amount(value, "s") if name in ("offset", "round_trip") else f"{value:.3f} m".replace("nan m", MISSING)
                for name, value in medians.items()
            ),
        ]
        for (labels, medians), count in zip(groups[columns].median().iterrows(), groups.size(), strict=True)
    ]
    show(Sheet("Medians over the exchanges", [*names, "exchanges", *columns], rows, len(names)))


def show_calibration(result: Calibration) -> None:
    found = [(name, delay, result.sigmas[name]) for name, delay in result.delays.items() if delay is not None]
    found += [(f"{a} + {b}", total, None) for (a, b), total in result.sums.items()]
    rows = [
        [name, measured(delay, sigma, "s") if sigma else amount(delay, "s"), f"{delay * result.site.speed:.3f} m"]
        for name, delay, sigma in found
    ]
    show(Sheet("Antenna delays, each of transmit and receive", ["node", "delay", "range bias"], rows, 1))
