"""A network that changes: how well its nodes agree, and its events on any axis of true time."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from scenarios.plots.style import COLOURS, DASHES, FAINT, INK, TINY, font, legend, plain, prepared
from sim.run import Run
from sim.utilities.errors import InputError, listing

# With more events, their lines have no labels.
_MOST_LABELS = 12
_LINES: dict[str, tuple[str, dict[str, Any]]] = {
    "spread": ("any two", {"color": COLOURS[0], "lw": 1.4}),
    "part_spread": ("within a connected part", {"color": COLOURS[2], "lw": 1.2, "ls": "--"}),
    "neighbours": ("neighbours", {"color": COLOURS[1], "lw": 0.9, "ls": DASHES[2]}),
}
# An event's place on the axis, its action and its nodes.
Mark = tuple[float, str, Iterable[str]]


def marks_of(events: pd.DataFrame) -> list[Mark]:
    return list(events[["at", "action", "nodes"]].itertuples(index=False, name=None))


def mark_events(ax: Axes, marks: Iterable[Mark]) -> dict[str, Any]:
    """A line for each event within the axis's limits. Gives what the legend should have."""
    low, high = ax.get_xlim()
    texts: dict[float, list[str]] = {}
    for place, action, nodes in marks:
        if low <= place <= high:
            texts.setdefault(place, []).append(action + f" {listing(nodes, 2)}" * (action != "heal"))
    if not texts:
        return {}
    is_labelled, across = len(texts) <= _MOST_LABELS, ax.get_xaxis_transform()
    lines = ax.vlines(list(texts), 0, 1, transform=across, color=INK, lw=0.6, ls="-.", alpha=1 if is_labelled else 0.4)
    for place, own in texts.items() if is_labelled else ():
        box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.7, "pad": 0.5}
        ax.text(
            place,
            0.99,
            plain("; ".join(own), 28),
            transform=across,
            rotation=90,
            ha="right",
            va="top",
            size=font(ax, TINY),
            bbox=box,
        )
    ax.set_xlim(low, high)
    return {"event": lines}


def agreement(run: Run, ax: Axes | None = None) -> Axes:
    """The greatest differences between the nodes' times, over the run, with its events.

    Args:
        run: A finished `Run`.
        ax: The matplotlib axes to draw on; by default new ones.
    """
    table = run.agreement
    if table["spread"].isna().all():
        raise InputError("no node keeps time in this run; call node.report(time=...)")
    ax, entries = prepared(ax, "The greatest difference between the nodes' times"), {}
    for column, (text, style) in _LINES.items():
        if column != "part_spread" or table["parts"].max() > 1:
            (entries[text],) = ax.plot(table.index, table[column].where(table["nodes"] > 1), **style)
    if np.nanmax(table["spread"]) > 0:
        ax.set_yscale("log", nonpositive="mask")
    ax.set(xlabel="true time (s)", ylabel="difference (s)", xlim=(0, None))
    ax.grid(color=FAINT, lw=0.5)
    legend(ax, entries | mark_events(ax, marks_of(run.events)))
    return ax
