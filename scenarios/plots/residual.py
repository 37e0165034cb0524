"""Pictures of what an estimate or a track leaves of the stamps."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import SymmetricalLogLocator

from scenarios.plots.style import COLOURS, FAINT, INK, MARKERS, first_of, legend, plain, prepared

# Only so many links get a colour or a row: those with the largest residuals.
_COLOURED, _MOST_ROWS = 6, 20
_MOST_DOTS = 20_000
# The scale is linear up to so many standard deviations, and logarithmic beyond, where outliers lie.
_LINEAR = 4.0
_BAND = 2.0
# Up to this multiple of the linear part, there is room for ticks between the powers of ten.
_FEW_DECADES = 100


def _comparable(table: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    """The rows that have a residual, and its label. Readings of several kinds have no unit in common."""
    table = table.dropna(subset="residual").reset_index(drop=True)
    if "kind" not in table:
        return table, "later than the fit has it (m)"
    if set(table["kind"]) <= {"range", "difference", "stamp"}:
        return table, "longer than the fit has it (m)"
    return table.assign(residual=table["residual"] / table["sigma"], sigma=1.0), "residual (standard deviations)"


def _by_link(table: pd.DataFrame) -> tuple[pd.Series, list[str]]:
    """Each row's link, whichever way it went, and the links from the worst to the best."""
    ends = np.sort(table[["sender", "receiver"]].to_numpy(dtype=str), axis=1)
    link = pd.Series(ends[:, 0], table.index) + "-" + ends[:, 1]
    link = link.str.strip("-") + " " + table["kind"] if "kind" in table and table["kind"].nunique() > 1 else link
    return link, table["residual"].abs().groupby(link).quantile(0.9).sort_values(ascending=False).index.tolist()


def residuals(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Residuals over time. A good fit leaves an even band.

    Args:
        table: From `Estimate.residuals` or `track_residuals`.
        ax: The matplotlib axes to draw on; by default new ones.
    """
    table, label = _comparable(table)
    ax = prepared(ax, "Residuals over time, with the worst links in colour")
    ax.set(xlabel="time from the first message (s)", ylabel=label)
    if table.empty:
        return ax
    (link, worst), usual = _by_link(table), table["sigma"].median()
    drawn = np.random.default_rng(0).random(len(table)) < _MOST_DOTS / len(table)
    time, size = table["time"] - table["time"].min(), 2 if len(table) > 2000 else 4

    def dots(rows: pd.Series, marker: str, colour: str, order: int) -> object:
        shown = rows & drawn
        style = {"color": colour, "ms": size, "mew": 0.6 * (marker == "x"), "zorder": order, "rasterized": True}
        ax.plot(time[shown], table["residual"][shown], marker, **style)  # type: ignore[arg-type]
        return Line2D([], [], color=colour, marker=marker, ls="", ms=5)

    kept = ~table["outlier"]
    entries = {
        name: dots(kept & (link == name), marker, colour, 3)
        for name, colour, marker in zip(worst[:_COLOURED], COLOURS, MARKERS, strict=False)
    }
    if len(worst) > _COLOURED:
        entries["other links"] = dots(kept & link.isin(worst[_COLOURED:]), "o", "#999999", 2)
    if not kept.all():
        entries["set aside"] = dots(~kept, "x", INK, 2)
    ax.axhspan(-_BAND * usual, _BAND * usual, color=FAINT, zorder=1)
    if table["residual"].abs().max() > 10 * _LINEAR * usual > 0:
        edge = 10 ** np.ceil(np.log10(_LINEAR * usual))
        ax.set_yscale("symlog", linthresh=edge, linscale=2)
        steps = (1, 2, 5) if table["residual"].abs().max() < _FEW_DECADES * edge else (1,)
        ax.yaxis.set_major_locator(SymmetricalLogLocator(linthresh=edge, base=10, subs=steps))
        ax.yaxis.set_major_formatter("{x:g}")
    legend(ax, entries | {"± 2σ": Patch(color=FAINT)})
    return ax


def link_residuals(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Residuals by link. A misplaced anchor shifts all its links, and NLOS lengthens one.

    Args:
        table: From `Estimate.residuals` or `track_residuals`.
        ax: The matplotlib axes to draw on; by default new ones.
    """
    table, label = _comparable(table)
    link, worst = _by_link(table)
    ax = prepared(ax, f"Each link's median and middle 90 %{first_of(_MOST_ROWS, len(worst))}", has_row_names=True)
    ax.set_xlabel(label)
    ax.axvline(0, color=INK, lw=0.6)
    for row, name in enumerate(worst[:_MOST_ROWS]):
        low, middle, high = table["residual"][link == name].quantile([0.05, 0.5, 0.95])
        colour = COLOURS[row] if row < _COLOURED else "#999999"
        ax.plot([low, middle, high], [row] * 3, color=colour, marker="o", markevery=[1])
    ax.set_yticks(range(len(worst[:_MOST_ROWS])), [plain(name, 24) for name in worst[:_MOST_ROWS]])
    ax.invert_yaxis()
    return ax
