"""The clocks that `sync` found."""

import pandas as pd
from matplotlib.axes import Axes

from estimators.tools.clocks import Synchronisation
from scenarios.plots.style import COLOURS, INK, MARKERS, first_of, legend, prepared, series
from scenarios.prose.wording import scale

_BAND = "± 2σ"


def offsets(result: Synchronisation, ax: Axes | None = None) -> Axes:
    """Each clock's offset less its own straight line, which would hide all else. Logged offsets are as they stand.

    Args:
        result: What `sync` returns.
        ax: The matplotlib axes to draw on; by default new ones.
    """
    title = f"Offsets against {result.reference}" + f", each less its straight line, {_BAND}" * result.are_estimated
    return _with_bands(ax, title, result.wanderings(), "offset", "s")


def skews(result: Synchronisation, ax: Axes | None = None) -> Axes:
    """Each clock's rate against the reference's. Several are each drawn about their own mean.

    Args:
        result: What `sync` returns.
        ax: The matplotlib axes to draw on; by default new ones.
    """
    table = result.to_frame()
    several = table["node"].nunique() > 1
    table["skew"] -= table.groupby("node")["skew"].transform("mean") if several else 1.0
    title = f"Skews{', each less its mean' * several}, {_BAND if result.are_estimated else 'before steering'}"
    return _with_bands(ax, title, table, "skew", "")


def clock_stability(result: Synchronisation, ax: Axes | None = None) -> Axes:
    """MTIE and TDEV of the `offsets`. Below their standard deviation, a log cannot show how a clock moves.

    Args:
        result: What `sync` returns.
        ax: The matplotlib axes to draw on; by default new ones.
    """
    table, deviations = result.stability(), result.wanderings().groupby("node")["offset_sigma"].median()
    title = f"How far these offsets move within an interval{first_of(len(COLOURS), len(deviations))}"
    ax, styles = prepared(ax, title), {"MTIE": "-", "TDEV": "--", "the offset's σ": ":"}
    for colour, marker, (name, deviation) in zip(COLOURS, MARKERS, deviations.items(), strict=False):
        own = table[table["node"] == name]
        for values, style in zip((own["mtie"], own["tdev"], deviation + 0 * own["tau"]), styles.values(), strict=True):
            ax.plot(own["tau"], values, style, color=colour, marker=marker, ms=3)
    axes = "log" if (table["mtie"] > 0).any() else "linear"
    ax.set(xlabel="interval τ (s)", ylabel="s", xscale=axes, yscale=axes)
    shown = list(styles)[: 2 + result.are_estimated]
    legend(ax, {name: ax.plot([], [], styles[name], color=INK)[0] for name in shown})
    return ax


def allan_deviation(result: Synchronisation, ax: Axes | None = None) -> Axes:
    """The overlapping ADEV of the `offsets`.

    Args:
        result: What `sync` returns.
        ax: The matplotlib axes to draw on; by default new ones.
    """
    table = result.stability()
    nodes = list(table.groupby("node"))
    ax = prepared(ax, f"Allan deviation{first_of(len(COLOURS), len(nodes))}")
    lines = {
        str(name): ax.plot(own["tau"], own["adev"], **series(number))[0]
        for number, (name, own) in enumerate(nodes[: len(COLOURS)])
    }
    axes = "log" if (table["adev"] > 0).any() else "linear"
    ax.set(xlabel="interval τ (s)", ylabel="ADEV", xscale=axes, yscale=axes)
    legend(ax, lines)
    return ax


def _with_bands(ax: Axes | None, title: str, table: pd.DataFrame, column: str, unit: str) -> Axes:
    nodes, start, entries = list(table.groupby("node")), table["time"].min(), {}
    ax = prepared(ax, f"{title}{first_of(len(COLOURS), len(nodes))}")
    factor, shown_unit = scale((table[column].abs() + 2 * table[f"{column}_sigma"].fillna(0)).max(), unit)
    for number, (name, own) in enumerate(nodes[: len(COLOURS)]):
        time, value, band = own["time"] - start, own[column] / factor, 2 * own[f"{column}_sigma"] / factor
        ax.fill_between(time, value - band, value + band, color=COLOURS[number], alpha=0.2, linewidth=0)
        (entries[str(name)],) = ax.plot(time, value, **series(number))
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.set(xlabel="time since the start (s)", ylabel=f"{column} ({shown_unit})")
    legend(ax, entries)
    return ax
