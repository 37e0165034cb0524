"""Tables and progress in a terminal."""

import math
import statistics
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from rich import box
from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

from estimators.checks.diagnosis import point
from estimators.result import Estimate, Range
from scenarios.prose.wording import MISSING, Sheet, amount, measured, number
from sim.log.anchor_paths import GEODETIC_AXES
from sim.log.site import WGS84, Site
from sim.utilities.arrays import Array
from sim.utilities.display import counted
from sim.utilities.errors import listing
from sim.utilities.progress import reporting_to

if TYPE_CHECKING:
    from estimators.tools.calibration import Calibration
    from estimators.tools.clocks import Synchronisation

_MOST_RANGES, _QUIET_SECONDS = 60, 3.0
_IN_SECONDS = ("offset", "round_trip")
# Without anchors or a radio, a flight of more seconds than this, at more than so many m/s, is taken for a network's.
_LONGEST_FLIGHT, _SLOWEST_IN_WIRES = 1e-6, 1e8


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
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn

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


@contextmanager
def showing_progress() -> Iterator[None]:
    """Once an estimator has worked for a while, say now and then how far it has come."""
    due = time.monotonic() + _QUIET_SECONDS

    def show_step(task: str, done: int, total: int) -> None:
        nonlocal due
        if (now := time.monotonic()) >= due:
            due = now + _QUIET_SECONDS
            print(f"{task}: {done + 1:,} of {total:,}", file=sys.stderr)

    with reporting_to(show_step):
        yield


def _is_network(site: Site, distances: Sequence[float | None]) -> bool:
    """Whether the flights are delays in cables and switches, which are no distances."""
    known = [abs(distance) for distance in distances if distance is not None and math.isfinite(distance)]
    in_wires = not (site.anchors or site.stamps.radio) and site.speed > _SLOWEST_IN_WIRES
    return site.model.queueing or (in_wires and bool(known) and statistics.median(known) > _LONGEST_FLIGHT * site.speed)


def _show_ranges(ranges: Sequence[Range], site: Site) -> None:
    network = _is_network(site, [entry.distance for entry in ranges])
    title, heading, unit, per_metre = (
        ("One-way delays", "delay", "s", 1 / site.speed) if network else ("Ranges", "distance", "m", 1.0)
    )
    rows = [
        [
            entry.a,
            entry.b,
            measured(entry.distance and entry.distance * per_metre, entry.sigma and entry.sigma * per_metre, unit),
        ]
        for entry in ranges[:_MOST_RANGES]
    ]
    more = f": the first {_MOST_RANGES} of {len(ranges)}, and --json has all" * (len(ranges) > _MOST_RANGES)
    if rows:
        show(Sheet(f"{title}{more}", ["from", "to", heading], rows, 2))


def show_brief_clocks(names: Sequence[str]) -> None:
    if names:
        print(f"Clocks used one exchange at a time, and so without an offset: {listing(names)}")


def show_sync(result: "Synchronisation") -> None:
    rows = [
        [row.node, measured(row.offset, row.offset_sigma, "s"), measured(row.skew - 1, row.skew_sigma, "")]
        for row in result.to_frame().drop_duplicates("node", keep="last").itertuples()
    ]
    when = "at their last stamps, ± one standard deviation" if result.are_estimated else "as last logged"
    show(Sheet(f"Clocks against {result.reference} {when}", ["node", "offset", "skew"], rows, 1))
    delays = result.delays().dropna(subset="delay").head(_MOST_RANGES)
    waits = ["mean wait there", "and back"] * ("wait_ab" in delays)
    rows = [
        [a, b, measured(delay, sigma, "s"), *(amount(wait, "s") for wait in means)]
        for a, b, delay, sigma, *means in delays.itertuples(index=False)
    ]
    if rows:
        show(Sheet("One-way delays", ["from", "to", "minimum delay" if waits else "delay", *waits], rows, 2))
    show_brief_clocks(result.brief_clocks)
    if not result.are_estimated:
        _show_time_error(result)


def _show_time_error(result: "Synchronisation") -> None:
    rows = [
        [name, f"{len(own):,}", *(amount(value, "s") for value in (own.mean(), own.std(), own.abs().max()))]
        for name, own in result.wanderings().groupby("node")["offset"]
    ]
    if rows:
        show(Sheet("Offsets", ["node", "count", "mean", "standard deviation", "largest"], rows, 1))
    rows = [
        [row.node, f"{row.tau:.5g} s", number(row.adev), amount(row.tdev, "s"), amount(row.mtie, "s")]
        for row in result.stability().itertuples()
    ]
    if rows:
        show(Sheet("Stability", ["node", "τ", "ADEV", "TDEV", "MTIE"], rows, 1))


def _geodetic(position: Sequence[float] | Array, sigmas: Sequence[float | None]) -> list[str]:
    angles = zip(position[:2], sigmas[:2], strict=True)
    horizontal = [f"{angle:.8f}°" + ("" if sigma is None else f" ± {amount(sigma, 'm')}") for angle, sigma in angles]
    return [*horizontal, measured(position[2], sigmas[2], "m")]


def show_estimate(result: Estimate, site: Site) -> None:
    space = site.space or max((len(n.position) for n in result.nodes.values() if n.position is not None), default=0)
    rows = []
    for name, node in result.nodes.items():
        if node.position is not None and (name not in site.anchors or np.any(node.position_covariance)):
            sigmas = [None] * space if node.position_covariance is None else node.position_covariance.diagonal() ** 0.5
            if site.frame == WGS84:
                rows.append([name, *_geodetic(node.position, (sigmas[1], sigmas[0], sigmas[2]))])
                rows += [["  or", *_geodetic(other, [None] * space)] for other in node.alternatives]
                continue
            rows.append([name, *(measured(x, sigma, "m") for x, sigma in zip(node.position, sigmas, strict=True))])
            rows += [["  or", *(f"{x} m" for x in point(other)[1:-1].split(", "))] for other in node.alternatives]
        elif name not in site.anchors and space:
            rows.append([name, *[MISSING] * space])
    if rows:
        axes = GEODETIC_AXES if site.frame == WGS84 else "xyz"[:space]
        show(Sheet(f"Positions by {result.method}, ± one standard deviation", ["node", *axes], rows, 1))
    delayed = any(node.delay is not None for node in result.nodes.values())
    rows = [
        [
            name,
            measured(None if node.skew is None else node.skew - 1, node.skew_sigma, ""),
            measured(node.exact_offset, node.offset_sigma, "s"),
            *[measured(node.delay, node.delay_sigma, "s")] * delayed,
        ]
        for name, node in result.nodes.items()
    ]
    title = f"Clocks against {site.reference}, with offsets at its time {site.epoch:.15g} s"
    if any(node.skew is not None for node in result.nodes.values()):
        show(Sheet(title, ["node", "skew", "offset", *["antenna delay"] * delayed], rows, 1))
    _show_ranges(result.ranges, site)
    if result.speed:
        print(f"Speed: {measured(result.speed, result.speed_sigma, 'm/s')}")
    show_brief_clocks(result.brief_clocks)
    if fit := result.fit:
        verdict = "not testable" if not fit.degrees_of_freedom else "good" if fit.good else "poor"
        widened = f", uncertainties widened {fit.widening:.3g} times" * (fit.widening > 1.005)
        print(
            f"Fit: {verdict}; chi-square {fit.chi_square:,.1f} on {fit.degrees_of_freedom:,} degrees of freedom"
            + f", with stamp noise {amount(fit.rx_sigma, 's')}" * (fit.rx_sigma is not None)
            + widened
        )
    if links := [f"{link.a}-{link.b} ({link.bias:+.2f} m)" for link in result.distrusted_links]:
        print(f"Links set aside: {listing(links)}")
    if stamps := [f"message {stamp.message} at {stamp.node}" for stamp in result.distrusted_stamps]:
        print(f"Set aside as outliers: {counted(len(stamps), 'stamp')} ({listing(stamps, 3)})")


def show_exchanges(table: pd.DataFrame, site: Site) -> None:
    names = [name for name in ("initiator", "responder", "listener") if name in table]
    columns = [name for name in table.columns if name not in (*names, "message", "host_time") and table[name].count()]
    if "round_trip" in columns and _is_network(site, (table["round_trip"] * site.speed / 2).tolist()):
        columns = [name for name in columns if name in _IN_SECONDS]
    rows = [
        [*map(str, labels), str(len(own)), *(_median(own[name].dropna(), name in _IN_SECONDS) for name in columns)]
        for labels, own in table.groupby(names)
    ]
    show(Sheet("Medians over the exchanges", [*names, "exchanges", *columns], rows, len(names)))


def _median(values: pd.Series, in_seconds: bool) -> str:
    if not len(values):
        return MISSING
    middle = statistics.median(values.tolist())
    if not in_seconds:
        return f"{middle:.3f} m"
    return amount(float(middle), "s") if abs(middle) < 1 else f"{middle:.9f} s"


def show_calibration(result: "Calibration") -> None:
    found = [(name, delay, result.sigmas[name]) for name, delay in result.delays.items() if delay is not None]
    found += [(f"{a} + {b}", total, None) for (a, b), total in result.sums.items()]
    rows = [
        [name, measured(delay, sigma, "s") if sigma else amount(delay, "s"), f"{delay * result.site.speed:.3f} m"]
        for name, delay, sigma in found
    ]
    if result.fit.rx_sigma is None:
        show(Sheet("How long each node's ranges read", ["node", "range bias"], [row[::2] for row in rows], 1))
        return
    show(Sheet("Antenna delays, each of transmit and receive", ["node", "delay", "range bias"], rows, 1))
