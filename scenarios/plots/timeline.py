"""One run over time: its messages and its clocks."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from scenarios.plots.causal import causal_places
from scenarios.plots.changes import mark_events, marks_of
from scenarios.plots.style import (
    COLOURS,
    FAINT,
    INK,
    TINY,
    first_of,
    fits,
    font,
    is_narrow,
    legend,
    plain,
    prepared,
    series,
)
from scenarios.prose.wording import scale
from sim.run import Run, receptions_to_show
from sim.utilities.errors import InputError

_MOST_LANES, _MOST_TICKS, _FEWEST = 14, 5, 6
_MARKS: dict[str, dict[str, Any]] = {
    "received": {"marker": "o", "color": COLOURS[0], "ms": 5},
    "passive": {"marker": "o", "color": COLOURS[2], "mfc": "white", "ms": 5},
    "loss": {"marker": "x", "color": COLOURS[7], "ms": 7, "mew": 1.6},
    "collision": {"marker": "*", "color": COLOURS[1], "ms": 10},
    "half-duplex": {"marker": "D", "color": COLOURS[4], "ms": 5},
    "out-of-range": {"marker": "v", "color": COLOURS[3], "mfc": "white", "ms": 6},
    "receiver-off": {"marker": "s", "color": COLOURS[6], "mfc": "white", "ms": 5},
    "other-channel": {"marker": "h", "color": COLOURS[5], "mfc": "white", "ms": 6},
    "partitioned": {"marker": "|", "color": COLOURS[1], "ms": 9, "mew": 2},
    "combined": {"marker": "+", "color": COLOURS[0], "ms": 8, "mew": 1.4},
}


def sequence(
    run: Run, start: float = 0.0, count: int = 24, nodes: Sequence[str] | None = None, ax: Axes | None = None
) -> Axes:
    """A message sequence chart, in the order that the messages really left.

    Departures and arrivals are evenly spaced in causal order, whatever the time between them, and each message has its
    kind above the chart.

    Args:
        run: A finished `Run`.
        start: The true time (s) from which to draw.
        count: How many messages. Narrow axes show only as many as have room for their kinds.
        nodes: The lanes; in a large network, by default the first nodes to take part.
        ax: The matplotlib axes to draw on; by default new ones.
    """
    everything, heard = run.truth.transmissions, receptions_to_show(run)
    sent = everything[everything["time"] >= start]
    sent = (sent if nodes is None else sent[sent["sender"].isin(nodes)]).head(count)
    heard = heard[heard["message"].isin(sent["message"])]
    active = heard[["sender", "receiver"]].astype(object).to_numpy().ravel().tolist() + sent["sender"].tolist()
    chosen = set(list(dict.fromkeys(active))[:_MOST_LANES] if nodes is None else nodes)
    if len(set(active) - chosen) and nodes is None:
        return sequence(run, start, count, list(chosen), ax)
    lanes = {name: lane for lane, name in enumerate(name for name in run.truth.nodes if name in chosen)}
    title = f"Message sequence: {len(sent)} of {len(everything):,}"
    ax = prepared(ax, title + f", among {len(lanes)} of {len(run.truth.nodes)} nodes" * (nodes is not None))
    if sent.empty:
        return ax
    heard = heard[heard["receiver"].isin(chosen)]
    times, message = sent["time"].to_numpy(), np.searchsorted(sent["message"], heard["message"])
    ends = (heard["sent"] + heard["delay"]).to_numpy() + sent["airtime"].to_numpy()[message]
    places, right = causal_places(times, message, ends)
    spacings = max(places[-1], right.max(initial=0)) / np.diff(places).min(initial=len(places))
    if is_narrow(ax) and len(sent) > _FEWEST and sent["kind"].notna().any() and not fits(ax, spacings, TINY):
        return sequence(run, start, len(sent) * 3 // 4, nodes, ax)
    left = places[message]
    source, target = (heard[end].astype(object).map(lanes).to_numpy(dtype=float) for end in ("sender", "receiver"))
    fates = np.where(heard["passive"] & (heard["fate"] == "received"), "passive", heard["fate"].astype(object))
    shrink = 0.65 if is_narrow(ax) else 1.0
    entries = {
        "sent": ax.plot(places, [lanes[name] for name in sent["sender"]], "s", color=INK, ms=5 * shrink, zorder=4)[0]
    }
    for fate, mark in _MARKS.items():
        if (rows := fates == fate).any():
            lines = np.array([[left, source], [right, target]])[..., rows].transpose(2, 0, 1)
            dashes = "-" if fate == "received" else ":"
            ax.add_collection(LineCollection(list(lines), colors=mark["color"], lw=0.7, ls=dashes, alpha=0.55))
            entries[fate] = ax.plot(right[rows], target[rows], ls="", zorder=3, **{**mark, "ms": shrink * mark["ms"]})[
                0
            ]
    # Departures can crowd together, so the labels go by place and not by count.
    spacing = (max(places[-1], right.max(initial=0)) + 1) / (_MOST_TICKS - 2 * is_narrow(ax))
    ticks = [0]
    for index in range(1, len(places)):
        ticks += [index] * bool(places[index] >= places[ticks[-1]] + spacing and times[index] > times[ticks[-1]])
    step = np.diff(times[ticks], append=times[0] + 1e9).min()
    digits = int(np.clip(1 - np.floor(np.log10(step or 1e-6)), 0, 9))
    ax.set_xticks(places[ticks], [f"{time:.{digits}f}" for time in times[ticks]])
    ax.set_yticks(list(lanes.values()), [plain(name, 24) for name in lanes])
    ax.set(
        xlabel="true time of sending (s), not to scale",
        ylim=(len(lanes) - 0.5, -0.5),
        xlim=(-1, max(places[-1], right.max(initial=0)) + 1),
    )
    if sent["kind"].notna().any():
        kinds = ax.secondary_xaxis("top")
        kinds.set_xticks(
            places,
            [plain(kind, 14) for kind in sent["kind"].astype(object).fillna("")],
            rotation=90,
            size=font(ax, TINY),
        )
        kinds.spines["top"].set_visible(False)
    ax.grid(axis="y", color=FAINT)
    # An event stands just before the first departure that follows it.
    events = run.events[run.events["at"].between(start, times[-1])]
    events = events.assign(at=places[np.searchsorted(times, events["at"])] - 0.5)
    legend(ax, entries | mark_events(ax, marks_of(events)), 5)
    return ax


def clock_error(
    run: Run,
    remove: Literal["nothing", "offset", "line"] = "offset",
    nodes: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Each true clock less the reference's.

    Args:
        run: A finished `Run`.
        remove: `nothing`, `offset` to show the drift, or `line` to show the wander.
        nodes: The names of those to draw.
        ax: The matplotlib axes to draw on; by default new ones.
    """
    titles = {"nothing": "", "offset": ", less the offset at the start", "line": ", less a straight line"}
    if remove not in titles:
        raise InputError(f"remove is 'nothing', 'offset' or 'line', not {remove!r}")
    others = [name for name in run.truth.nodes if name != run.site.reference]
    names = list(others[: len(COLOURS)] if nodes is None else nodes)
    times = np.linspace(0, run.truth.end, 250)
    errors = np.array([run.truth.clock_error(name, times) for name in names]).reshape(len(names), len(times))
    if remove != "nothing":
        errors = errors - errors[:, :1]
    if remove == "line":
        errors -= errors[:, -1:] * np.linspace(0, 1, len(times))
    factor, unit = scale(float(np.abs(errors).max(initial=0.0)), "s")
    some = first_of(len(names), len(others)) if nodes is None else ""
    ax = prepared(ax, f"Each clock against {run.site.reference}'s{titles[remove]}{some}")
    lines = [ax.plot(times, error / factor, **series(n), lw=1.2)[0] for n, error in enumerate(errors)]
    ax.set(xlabel="true time (s)", ylabel=f"clock error ({unit})")
    ax.grid(color=FAINT, lw=0.5)
    legend(ax, dict(zip(names, lines, strict=True)) | mark_events(ax, marks_of(run.events)), 8)
    return ax
