"""A study's errors beside its bounds."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from scenarios.definition.setup import ONLINE
from scenarios.plots.style import (
    COLOURS,
    FAINT,
    INK,
    MARKERS,
    SMALL,
    first_of,
    font,
    is_narrow,
    legend,
    name_rows,
    plain,
    prepared,
    series,
    spans_decades,
)
from scenarios.prose.findings import lead_estimator, lead_method, lead_quantity
from scenarios.prose.wording import number, scale, variant_text
from scenarios.study.running import Study, varied_keys
from scenarios.study.scoring import QUANTITIES, UNITS
from scenarios.study.summary import paired_ratio
from sim.utilities.errors import InputError, choices

_MOST_ROWS = 24
_CLEAR = {"facecolor": "white", "edgecolor": "none", "pad": 0.5}
_FILLS = ("none", "left", "full", "top", "right", "bottom")
_KEY_UNITS = {"sigma": " (s)", "tx_sigma": " (s)", "duration": " (s)"}


def _rows(study: Study, quantity: str) -> pd.DataFrame:
    if quantity not in UNITS:
        raise InputError(f"unknown quantity {quantity!r}; {choices(quantity, UNITS)}")
    if quantity not in {*QUANTITIES, *study.summary["quantity"]}:
        raise InputError(f"the study has no {quantity}; {choices(quantity, study.summary['quantity'].unique())}")
    return study.summary[study.summary["quantity"] == quantity]


def numeric_key(study: Study) -> str | None:
    numeric = (key for key in varied_keys(study) if study.summary[key].dtype.kind in "if" and key != "seed")
    return next(numeric, None)


def _usual_quantity(study: Study, method: str | None = None) -> str:
    """Position, unless a protocol that reports none leads."""
    return lead_quantity(study) if (method or lead_method(study)) == ONLINE else "position"


def rmse(study: Study, quantity: str | None = None, ax: Axes | None = None) -> Axes:
    """Each method's RMSE, its 95 % interval and the bound: along the first swept number, or else for each variant.

    Args:
        study: A finished `Study`.
        quantity: Such as `position`, `time` or `range`; by default the study's main one.
        ax: The matplotlib axes to draw on; by default new ones.
    """
    quantity = quantity or _usual_quantity(study)
    rows, along = _rows(study, quantity), numeric_key(study)
    others = [key for key in varied_keys(study) if key != along] or ["method"] * (along is None)
    factor, unit = 1.0, UNITS[quantity] or "s/s"
    if not _spans_decades(rows):
        factor, unit = scale(rows["rmse"].max(), UNITS[quantity])
    rows = rows.assign(**{name: rows[name] / factor for name in ("rmse", "bound", "rmse_low", "rmse_high")})
    groups = [rows] if not others else [group for _, group in rows.groupby(others, sort=False)]
    bounded, most = bool(rows["bound"].notna().any()), len(COLOURS) if along else _MOST_ROWS
    title = f"{quantity.capitalize()} error{' against the bound' * bounded}, with 95 % intervals"
    ax = prepared(ax, title + first_of(most, len(groups)), has_row_names=along is None)
    if along is None:
        entries = _in_rows(ax, groups[:most], others)
        ax.set_xlabel(f"RMSE ({unit})")
    else:
        entries = _along(ax, groups[:most], others, along)
        ax.set(xlabel=plain(along) + _KEY_UNITS.get(along, ""), ylabel=f"RMSE ({unit})")
        ax.set_xscale("log" if rows[along].max() >= 30 * rows[along].min() > 0 else "linear")
    _fit_axis(ax, "y" if along else "x", rows)
    ax.grid(color=FAINT, lw=0.5)
    entries = {name: entry for name, entry in entries.items() if bounded or name != "bound"}
    legend(ax, entries, share=0.8 if along else 0.55)
    return ax


def _in_rows(ax: Axes, groups: list[pd.DataFrame], keys: list[str]) -> dict[str, Any]:
    """A row for each variant, and within it one for each method. Returns the legend's entries."""
    entries: dict[str, Any] = {}
    for place, group in enumerate(groups):
        for index, row in enumerate(group.to_dict("records")):
            colour, height = COLOURS[index % 8], place + 0.7 * ((index + 0.5) / len(group) - 0.5)
            ax.plot(row["bound"], height, "|", color=INK, ms=min(12, 100 / len(groups) / len(group) + 3))
            ax.hlines(height, row["rmse_low"], row["rmse_high"], color=colour, lw=1)
            name = "RMSE" if keys == ["method"] else row["method"]
            entries[name] = ax.plot(row["rmse"], height, MARKERS[index % 8], color=colour, ms=4)[0]
    name_rows(ax, [variant_text(group.iloc[0], keys) for group in groups])
    return entries | {"bound": Line2D([], [], color=INK, marker="|", ms=10, ls="")}


def _along(ax: Axes, groups: list[pd.DataFrame], keys: list[str], along: str) -> dict[str, Any]:
    """A method has a shape. A variant has a colour, a filling of the shapes, and the dashes of its bound."""
    methods = list(dict.fromkeys(groups[0]["method"]))
    sizes = np.linspace(9, 4, len(methods)) * (0.75 if is_narrow(ax) else 1) if methods[1:] else [5]
    shapes: dict[str, dict[str, Any]] = {
        name: {"marker": MARKERS[n % 8], "ms": sizes[n], "mew": 0.8} for n, name in enumerate(methods)
    }
    entries = {name: Line2D([], [], color=INK, ls="", fillstyle="none", **shape) for name, shape in shapes.items()}
    entries["bound"] = Line2D([], [], color=INK, lw=1.1)
    for index, group in enumerate(groups):
        style: dict[str, Any] = series(index) | {"fillstyle": _FILLS[index % len(_FILLS)], "lw": 1.1}
        for method, rows in group.sort_values(along).groupby("method", sort=False):
            ax.plot(rows[along], rows["bound"], **style)
            ax.vlines(rows[along], rows["rmse_low"], rows["rmse_high"], color=style["color"], lw=0.8)
            marks: dict[str, Any] = {**style, **shapes[method], "ls": ""}
            ax.plot(rows[along], rows["rmse"], **marks)
        if keys:
            entries[variant_text(group.iloc[0], keys)] = Line2D([], [], marker="o", ms=5, **style)
    return entries


def _fit_axis(ax: Axes, axis: str, rows: pd.DataFrame) -> None:
    if _spans_decades(rows):
        ax.set(**{f"{axis}scale": "log"})
        ax.tick_params(which="minor", labelbottom=False)
    elif (largest := rows[["rmse", "bound", "rmse_high"]].max().max()) > 0:
        ax.set(**{f"{axis}lim": (0, 1.08 * min(largest, 2 * rows[["rmse", "bound"]].max().max()))})


def _spans_decades(rows: pd.DataFrame) -> bool:
    return spans_decades(pd.concat((rows["rmse"], rows["bound"])))


def comparison(study: Study, method: str | None = None, quantity: str | None = None, ax: Axes | None = None) -> Axes:
    """One method's RMSE for each variant, with its ratio to the first and the paired 95 % interval of that.

    A swept number is held at its middle value where there are other keys to compare.

    Args:
        study: A finished `Study`.
        method: One of the study's.
        quantity: Such as `position`, `time` or `range`; by default the study's main one.
        ax: The matplotlib axes to draw on; by default new ones.
    """
    quantity = quantity or _usual_quantity(study, method)
    if method is None:
        own = set(_rows(study, quantity)["method"])
        method = lead_method(study) if lead_method(study) in own else lead_estimator(study)
    rows, keys, along = _rows(study, quantity), varied_keys(study), numeric_key(study)
    if method not in set(rows["method"]):
        raise InputError(f"the study has no {quantity} from {method!r}; {choices(method, rows['method'].unique())}")
    rows = rows[rows["method"] == method].reset_index(drop=True)
    title = f"{quantity.capitalize()} error of {method}"
    if along and keys[1:]:
        values = rows[along].unique()
        rows, keys = rows[rows[along] == values[len(values) // 2]], [key for key in keys if key != along]
        title += f" at {variant_text(rows.iloc[0], [along])}"
    ax = prepared(ax, title + first_of(_MOST_ROWS, len(rows)), has_row_names=True)
    rows = rows.head(_MOST_ROWS)
    own = study.trials[study.trials["method"] == method].groupby("variant")
    columns = [f"{quantity}_error", f"{quantity}_count"]
    pairs = [own.get_group(variant)[columns].to_numpy(dtype=float).T for variant in rows.index]
    factor, unit = scale(rows["rmse"].max(), UNITS[quantity])
    errors, places = rows["rmse"].to_numpy() / factor, np.arange(len(rows))
    families = pd.factorize(rows[keys[0]])[0] if keys[1:] else 0 * places
    ax.barh(places, errors, 0.66, color=[COLOURS[family % 8] for family in families], alpha=0.45)
    bounds = ax.plot(rows["bound"] / factor, places, "d", color=INK, mfc="white", ms=5, zorder=4)[0]
    ends = np.fmax(errors, rows["bound"].to_numpy() / factor)
    for place, (values, counts) in enumerate(pairs):
        ratio, low, high = paired_ratio(values, counts, pairs[0][0], pairs[0][1])
        if place and np.isfinite(low):
            span = errors[place] * np.array([low, high]) / ratio
            ax.plot(span, [place, place], color=INK, lw=1.4)
            ends[place] = max(ends[place], min(span[1], 2 * errors[place]))
        text = "baseline" if not place else f"× {ratio:.2f}" if ratio < 10 else f"× {number(ratio)}"
        ax.annotate(
            text,
            (np.nan_to_num(ends[place]), place),
            (5, 0),
            textcoords="offset points",
            va="center",
            size=font(ax, SMALL),
            bbox=_CLEAR,
        )
    name_rows(ax, [variant_text(row, keys) for row in rows.to_dict("records")])
    room = 1.45 if is_narrow(ax) else 1.2
    ax.set(xlabel=f"RMSE ({unit})", xlim=(0, room * np.nan_to_num(ends).max() or 1))
    ax.grid(axis="x", color=FAINT, lw=0.5)
    entries = {"bound": bounds} if rows["bound"].notna().any() else {}
    legend(ax, entries | {"95 % interval, paired": Line2D([], [], color=INK, lw=1.4)}, share=0.55)
    return ax
