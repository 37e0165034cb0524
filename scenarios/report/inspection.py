"""One sheet for an estimate, a track or a set of clocks, with its warnings."""

import textwrap
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from estimators.result import Estimate
from estimators.tools.clocks import Synchronisation
from scenarios import plots
from scenarios.plots.style import COLOURS, SIZE, plain, rendered
from sim.log.site import Site
from sim.utilities.errors import InputError
from sim.utilities.files import write_bytes

_FORMATS = ("png", "svg", "pdf")
_MOST_WARNINGS, _LINE = 4, 230


def picture_format(path: Path) -> str:
    if (ending := path.suffix[1:].lower()) not in _FORMATS:
        raise InputError(f"{path}: a picture's name must end in .png, .svg or .pdf")
    return ending


def draw_estimate(result: Estimate, site: Site, path: Path) -> None:
    _draw(partial(plots.layout, result, site), result.residuals(), result.warnings, path)


def draw_track(fixes: pd.DataFrame, residuals: pd.DataFrame, site: Site, warnings: Sequence[str], path: Path) -> None:
    _draw(partial(plots.track, fixes, site), residuals, warnings, path)


def _draw(result: Callable[..., Any], residuals: pd.DataFrame, warnings: Sequence[str], path: Path) -> None:
    figure = _sheet()
    floor, over_time, by_link = figure.subplots(1, 3)
    result(ax=floor)
    plots.residuals(residuals, over_time)
    plots.link_residuals(residuals, by_link)
    _finish(figure, warnings, path)


def draw_clocks(result: Synchronisation, path: Path) -> None:
    has_skews = result.to_frame()["skew"].notna().any()
    draws = [plots.offsets, *[plots.skews] * int(has_skews), plots.clock_stability, plots.allan_deviation]
    figure = Figure(figsize=(2 * SIZE[0], 2.3 * SIZE[1]), layout="constrained") if has_skews else _sheet()
    for draw, ax in zip(draws, figure.subplots(*(2, 2) if has_skews else (1, 3)).flat, strict=True):
        draw(result, ax)
    _finish(figure, result.warnings, path)


def _sheet() -> Figure:
    return Figure(figsize=(3 * SIZE[0], 1.3 * SIZE[1]), layout="constrained")


def _finish(figure: Figure, warnings: Sequence[str], path: Path) -> None:
    lines = [line for note in warnings[:_MOST_WARNINGS] for line in textwrap.wrap(f"warning: {note}", _LINE)]
    if lines:
        text = "\n".join(plain(line, _LINE) for line in lines)
        figure.suptitle(text, x=0.005, ha="left", fontsize=10, color=COLOURS[1])
    write_bytes(path, rendered(figure, picture_format(path)))
