"""What a protocol reported in a study, with a colour and a marker for each variant."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from scenarios.definition.scenario import variants_of
from scenarios.plots.accuracy import numeric_key
from scenarios.plots.changes import mark_events
from scenarios.plots.style import (
    COLOURS,
    FAINT,
    INK,
    LABEL,
    MARKERS,
    SMALL,
    TINY,
    first_of,
    font,
    legend,
    name_rows,
    plain,
    prepared,
    series,
    spans_decades,
    wrapped,
)
from scenarios.prose.reported import measure_name
from scenarios.prose.wording import scale, variant_text
from scenarios.study.measures import NETWORK, unit_of
from scenarios.study.running import Study, breakdown_of, varied_keys
from scenarios.study.scoring import UNITS
from scenarios.study.tallies import quantiles
from sim.utilities.errors import InputError, choices

_MOST_NODES, _MOST_MARKERS = 30, 20
_SHARES = np.linspace(0, 1, 201)
_SOLID: dict[str, Any] = {"lw": 1.2, "ms": 3.5}
_DOTTED: dict[str, Any] = {"lw": 0.9, "ms": 3.5, "mew": 0.7, "ls": ":", "mfc": "white"}


def _quantity(study: Study, quantity: str | None) -> str:
    reported = list(study.online.query("count > 0")["quantity"].unique())
    if not reported:
        raise InputError("the study has no scored reports; add online to its methods, and call node.report")
    if quantity is not None and quantity not in reported:
        raise InputError(f"the study has no reports of {quantity!r}; {choices(quantity, reported)}")
    return quantity or str(reported[0])


def _curves(
    ax: Axes | None,
    title: str,
    rows: pd.DataFrame,
    study: Study,
    along: str,
    styles: dict[str, tuple[str, Any]],
    unit: str,
) -> Axes:
    """A line for each variant and each of the `styles`, which map a column to its name and its look."""
    keys, everyone = varied_keys(study), breakdown_of(study).variants
    ax = prepared(ax, title + first_of(len(COLOURS), len(everyone)))
    # A variant keeps its colour in every picture, whichever have rows in this one.
    variants = [
        rows[(rows[keys] == own).all(axis=1)] for _, own in everyone[keys].astype(object)[: len(COLOURS)].iterrows()
    ]
    sizes = pd.concat([own[column] for own in variants for column in styles])
    logarithmic = spans_decades(sizes)
    factor, name = (1.0, unit) if logarithmic else scale(sizes.max(), unit)
    entries = {}
    for colour, marker, own in zip(COLOURS, MARKERS, variants, strict=False):
        for column, (_, style) in styles.items():
            known = own.dropna(subset=column)
            every = len(known) // _MOST_MARKERS + 1 if style.get("ls") != "" else 1
            ax.plot(known[along], known[column] / factor, color=colour, marker=marker, markevery=every, **style)
        if keys and len(own):
            entries[variant_text(own.iloc[0], keys)] = Line2D([], [], color=colour, marker=marker, ms=5, ls="")
    ax.set(ylabel=f"error ({name})", **({"yscale": "log"} if logarithmic else {"ylim": (0, None)}))
    ax.grid(color=FAINT, lw=0.5)
    legend(ax, entries | {text: Line2D([], [], color=INK, marker="o", **style) for text, style in styles.values()})
    return ax


def by_hops(study: Study, quantity: str | None = None, ax: Axes | None = None) -> Axes:
    """The RMSE and the worst error against the hops from the reference.

    Args:
        study: A finished `Study`.
        quantity: Such as `position`, `time` or `range`; by default the study's main one.
        ax: The matplotlib axes to draw on; by default new ones.
    """
    quantity = _quantity(study, quantity)
    rows = study.by_hops.query("quantity == @quantity").dropna(subset="hops").astype({"hops": int})
    styles = {"rmse": ("RMSE", _SOLID), "worst": ("worst", _DOTTED)}
    title = f"{quantity.capitalize()} error by hops from the reference"
    ax = _curves(ax, title, rows, study, "hops", styles, UNITS[quantity])
    ax.set_xlabel("hops")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return ax


def over_time(study: Study, quantity: str | None = None, ax: Axes | None = None) -> Axes:
    """The RMSE and the worst error in each stretch of the run, the start that `settle` leaves out included.

    Args:
        study: A finished `Study`.
        quantity: Such as `position`, `time` or `range`; by default the study's main one.
        ax: The matplotlib axes to draw on; by default new ones.
    """
    quantity = _quantity(study, quantity)
    rows, title = study.over_time.query("quantity == @quantity"), f"{quantity.capitalize()} error over the whole run"
    styles = {"rmse": ("RMSE", _SOLID), "worst": ("worst", _DOTTED)}
    ax = _curves(ax, title, rows, study, "time", styles, UNITS[quantity])
    ax.set(xlabel="true time (s)", xlim=(0, None))
    # Only events that all variants share have one place.
    if study.scenario and len(stated := {own.setup.events for own in variants_of(study.scenario)}) == 1:
        mark_events(ax, [(event.at, event.action, event.nodes) for event in stated.pop()])
    return ax


def by_node(study: Study, quantity: str | None = None, ax: Axes | None = None) -> Axes:
    """Each node's RMSE and worst error. Of many nodes, the worst are shown.

    Args:
        study: A finished `Study`.
        quantity: Such as `position`, `time` or `range`; by default the study's main one.
        ax: The matplotlib axes to draw on; by default new ones.
    """
    quantity = _quantity(study, quantity)
    rows = study.by_node.query("quantity == @quantity")
    # A node with no report at all is the worst of them.
    worst = rows["rmse"].fillna(np.inf).groupby(rows["node"], sort=False).max()
    chosen = set(worst.nlargest(_MOST_NODES).index)
    places = {name: place for place, name in enumerate(name for name in worst.index if name in chosen)}
    rows = rows[rows["node"].isin(chosen)].assign(place=lambda own: own["node"].map(places))
    title = f"{quantity.capitalize()} error by node" + f", the {len(chosen)} worst of {len(worst)}" * (
        len(worst) > len(chosen)
    )
    styles = {"rmse": ("RMSE", _SOLID | {"ls": ""}), "worst": ("worst", _DOTTED | {"ls": ""})}
    ax = _curves(ax, title, rows, study, "place", styles, UNITS[quantity])
    names = [plain(name, 12) for name in places]
    ax.set_xticks(
        range(len(names)), names, rotation=90 * (len(names) > 8), size=font(ax, SMALL if len(names) < 20 else TINY)
    )
    ax.set_xlim(-0.5, len(places) - 0.5)
    return ax


def stability(study: Study, ax: Axes | None = None) -> Axes:
    """The worst MTIE of any node and trial, and the root mean square of their TDEV.

    Args:
        study: A finished `Study`.
        ax: The matplotlib axes to draw on; by default new ones.
    """
    _quantity(study, "time")
    rows = study.stability
    is_mtie = rows["quantity"] == "mtie"
    rows = rows.assign(mtie=rows["worst"].where(is_mtie), tdev=rows["rms"].mask(is_mtie))
    styles = {"mtie": ("MTIE, worst", _SOLID), "tdev": ("TDEV", _DOTTED)}
    ax = _curves(ax, "How far the time error moves within an interval", rows, study, "tau", styles, "s")
    ax.set(xlabel="interval τ (s)", xscale="log" if len(rows) else "linear")
    return ax


def distribution(study: Study, quantity: str | None = None, ax: Axes | None = None) -> Axes:
    """The share of all errors that lie within each size.

    Args:
        study: A finished `Study`.
        quantity: Such as `position`, `time` or `range`; by default the study's main one.
        ax: The matplotlib axes to draw on; by default new ones.
    """
    quantity, breakdown, keys = _quantity(study, quantity), breakdown_of(study), varied_keys(study)
    tallies = breakdown.tallies.query("quantity == @quantity and by == 'node' and count > 0")
    variants = list(tallies.groupby("variant"))
    ax = prepared(ax, f"The distribution of the {quantity} error{first_of(len(COLOURS), len(variants))}")
    curves = {variant: quantiles(own, _SHARES) for variant, own in variants[: len(COLOURS)]}
    medians, worst = pd.Series([np.median(own) for own in curves.values()]), max(own[-1] for own in curves.values())
    logarithmic = spans_decades(pd.Series([*medians, worst]))
    factor, unit = (1.0, UNITS[quantity]) if logarithmic else scale(worst, UNITS[quantity])
    entries = {}
    for variant, sizes in curves.items():
        (line,) = ax.plot(sizes / factor, 100 * _SHARES, **series(variant), **_SOLID)
        entries[variant_text(breakdown.variants.astype(object).loc[variant], keys)] = line
    ax.set(xscale="log" if logarithmic else "linear", xlim=(medians.min() / 30 if logarithmic else 0, None))
    ax.set(xlabel=f"error ({unit})", ylabel="share within it (%)", ylim=(0, 101))
    ax.grid(color=FAINT, lw=0.5)
    legend(ax, entries if keys else {})
    return ax


def measure(study: Study, name: str = "fix_rate", ax: Axes | None = None) -> Axes:
    """One of the network's `measures` and its 95 % interval, along the first swept number or for each variant.

    Args:
        study: A finished `Study`.
        name: As in the column `measure` of `study.measures`.
        ax: The matplotlib axes to draw on; by default new ones.
    """
    rows = study.measures[study.measures["node"] == NETWORK]
    if name not in set(rows["measure"]):
        known = choices(name, rows["measure"].unique()) if len(rows) else "add online to its methods"
        raise InputError(f"the study has no measure {name!r}; {known}")
    rows, along = rows[rows["measure"] == name], numeric_key(study)
    others = [key for key in varied_keys(study) if key != along]
    unit, logarithmic = unit_of(name), spans_decades(rows["mean"])
    factor, unit = scale(rows["mean"].max(), unit) if unit in ("m", "s", "J") and not logarithmic else (1.0, unit)
    text = measure_name(name)
    label = text + (f" ({unit})" if unit and name != "fix_rate" else "")
    groups = [own for _, own in rows.groupby(others, sort=False)] if others else [rows]
    most = len(COLOURS) if along else _MOST_NODES
    ax, entries = (
        prepared(ax, f"{text[0].upper()}{text[1:]}, with 95 % intervals{first_of(most, len(groups))}", not along),
        {},
    )
    for place, own in enumerate(groups[:most]):
        own = own.sort_values(along) if along else own
        means, margins = own["mean"] / factor, (own["high"] - own["mean"]).fillna(0) / factor
        if along:
            style: dict[str, Any] = {**series(place), "marker": MARKERS[place], **_SOLID}
            entries[variant_text(own.iloc[0], others)] = ax.errorbar(own[along], means, margins, **style)[0]
        else:
            ax.barh(place, means, 0.6, xerr=margins, color=COLOURS[0], alpha=0.45)
    if along:
        ax.set(xlabel=plain(along), ylabel=wrapped(ax, label, LABEL, 0.55), yscale="log" if logarithmic else "linear")
        ax.set_ylim(0 if rows["mean"].min() >= 0 and not logarithmic else None)
    else:
        name_rows(ax, [variant_text(own.iloc[0], others) for own in groups[:most]])
        ax.set(xlabel=wrapped(ax, label, LABEL, 0.55), xscale="log" if logarithmic else "linear")
    ax.grid(color=FAINT, lw=0.5)
    legend(ax, entries if others else {})
    return ax
