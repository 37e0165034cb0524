"""Maps of what a layout of anchors gives over the floor."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, ListedColormap, LogNorm
from matplotlib.patches import Patch, Polygon
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter
from scipy.spatial import KDTree

from scenarios.planning.deployment import Deployment, premises_of
from scenarios.plots.floor import draw_floor
from scenarios.plots.style import colour_bar, legend, prepared
from scenarios.prose.wording import amount
from sim.utilities.arrays import Array
from sim.utilities.errors import InputError, choices

_TITLES = {
    "bound": "Position error (RMSE) over the floor",
    "anchors": "Anchors heard",
    "outage": "Position error if the worst anchor for each place fails",
}
# Without the darkest colours, on which the anchors would not show.
_ERRORS = ListedColormap(colormaps["YlGnBu"](np.linspace(0.05, 0.8, 256)))
# It stands apart from the colours of the errors, in grey too.
_NO_FIX: dict[str, Any] = {"facecolor": "white", "edgecolor": "#D55E00", "hatch": "////", "lw": 0}
# The colours span at least this ratio, and leave out this share of the worst errors.
_LEAST_RATIO, _OFF_THE_SCALE = 2.0, 0.02


def coverage(deployment: Deployment, what: str = "bound", ax: Axes | None = None) -> Axes:
    """A plan's map. The two maps of the bound have the same colours.

    Args:
        deployment: What `plan_anchors` returns.
        what: The `bound`, the `anchors` heard, or the bound after the worst `outage` of one anchor.
        ax: The matplotlib axes to draw on; by default new ones.
    """
    if what not in _TITLES:
        raise InputError(f"unknown map {what!r}; {choices(what, _TITLES)}")
    ax, premises = prepared(ax, _TITLES[what]), premises_of(deployment)
    table = deployment.worst_outage if what == "outage" else deployment.map
    cells = _Cells(ax, table, premises.spacing, premises.outline)
    entries = {}
    if what == "anchors":
        _draw_counts(ax, cells, table["anchors"].to_numpy())
    else:
        _draw_errors(ax, cells, table["bound"].to_numpy(), deployment.map["bound"].dropna().to_numpy())
        entries = {"no fix": Patch(**_NO_FIX)} if table["bound"].isna().any() else {}
    ax.plot(*premises.outline.exterior.xy, color="#888888", lw=0.6)
    entries = draw_floor(ax, deployment.anchors, premises.walls) | entries
    low, high = _limits(
        np.vstack((premises.outline.exterior.coords, np.array(list(deployment.anchors.values()))[:, :2]))
    )
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    ax.set_aspect("equal", adjustable="box", anchor="C")
    legend(ax, entries)
    return ax


def _limits(points: Array) -> tuple[Array, Array]:
    margin = 0.06 * np.ptp(points, axis=0).max()
    return points.min(axis=0) - margin, points.max(axis=0) + margin


class _Cells:
    """The square round each point of a grid. One whose centre is outside the area shows the point that is nearest."""

    def __init__(self, ax: Axes, table: pd.DataFrame, spacing: float, outline: Any) -> None:
        points = table[["x", "y"]].to_numpy()
        low, high = points.min(axis=0) - spacing, points.max(axis=0) + spacing
        self._centres = [np.arange(start, stop + spacing / 2, spacing) for start, stop in zip(low, high, strict=True)]
        self._nearest = KDTree(points).query(np.stack(np.meshgrid(*self._centres), axis=-1))[1]
        self._ax, self._edge = ax, Polygon(outline.exterior.coords, transform=ax.transData)

    def coloured(self, values: Array, **style: Any) -> Any:
        image = np.ma.masked_invalid(values[self._nearest])
        mesh = self._ax.pcolormesh(*self._centres, image, shading="nearest", **style)
        mesh.set_clip_path(self._edge)
        return mesh

    def hatch(self) -> None:
        """All of the area, so that it shows wherever no colour covers it."""
        self._ax.add_patch(Polygon(self._edge.get_xy(), zorder=0.5, **_NO_FIX))


def _draw_counts(ax: Axes, cells: _Cells, counts: Array) -> None:
    levels = np.arange(counts.min(), counts.max() + 2) - 0.5
    colours = colormaps["Blues"].resampled(len(levels) + 2)
    mesh = cells.coloured(counts, cmap=colours, norm=BoundaryNorm(levels, len(levels)))
    bar = colour_bar(ax, mesh, "anchors")
    bar.ax.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    bar.minorticks_off()


def _draw_errors(ax: Axes, cells: _Cells, errors: Array, usual: Array) -> None:
    if np.isnan(errors).any():
        cells.hatch()
    if not len(usual) or not usual.min():
        return
    low, high = usual.min(), max(np.quantile(usual, 1 - _OFF_THE_SCALE), _LEAST_RATIO * usual.min())
    mesh = cells.coloured(errors, cmap=_ERRORS, norm=LogNorm(low, high))
    axis = colour_bar(ax, mesh, "RMSE", extend="max").ax.yaxis
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high > 5 * low else (1, 1.5, 2, 3, 4, 5, 7)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: amount(value, "m")))
    axis.set_minor_formatter(NullFormatter())
