"""What the protocol's own reports came to, in sentences and in tables for people."""

import math
from typing import Any

import pandas as pd

from scenarios.definition.setup import ONLINE
from scenarios.prose.wording import MISSING, Sheet, amount, number, value_text, variant_text
from scenarios.study.measures import AFTER_EVENT, MEASURE_UNITS, NETWORK, unit_of
from scenarios.study.running import Study, varied_keys
from scenarios.study.scoring import UNITS
from sim.utilities.display import counted

MEASURE_NAMES = {
    "fix_rate": "fixes a second",
    "energy": "energy of the mean node",
    "energy_per_fix": "energy for a fix",
    "spread_mean": "spread of times",
    "part_spread_mean": "spread within a part",
    "neighbours_mean": "worst neighbour difference",
    "recovery_mean": "time to recover",
    "unrecovered": "unrecovered events",
}
_SIZES = {"rmse": "RMSE", "median": "median", "p95": "95 %", "worst": "worst"}
# Findings and columns are given for each variant while there are no more than this.
_FEW = 4
_WIDELY = 5


def measure_name(measure: str) -> str:
    return measure.replace("_", " ") if measure.startswith(AFTER_EVENT) else MEASURE_NAMES.get(measure, measure)


def measure_text(value: float, measure: str) -> str:
    return amount(value, unit) if (unit := unit_of(measure)) in ("J", "s") and unit else number(value)


def headline_measures(study: Study) -> pd.DataFrame:
    """The network's fixes a second, energy, agreement and recovery, and the users' own numbers."""
    rows = study.measures
    return rows[
        (rows["node"] == NETWORK) & (rows["measure"].isin(MEASURE_NAMES) | ~rows["measure"].isin(MEASURE_UNITS))
    ]


def fix_rate_varies(study: Study) -> bool:
    rates = headline_measures(study).query("measure == 'fix_rate'")["mean"]
    return bool(rates.max() > _WIDELY * rates.min())


def _variants(rows: pd.DataFrame, keys: list[str]) -> list[pd.DataFrame]:
    return [own for _, own in rows.groupby(keys, sort=False)] if keys else [rows] * bool(len(rows))


def sentences(study: Study, quantity: str) -> list[str]:
    """The spread of the lead quantity's error and its growth with the hops, then each quantity beside `ml`."""
    keys, unit, found = varied_keys(study), UNITS[quantity], []
    rows = study.online.query("quantity == @quantity and count > 0")
    if len(rows) == 1:
        row = rows.iloc[0]
        median, p95, worst = (amount(row[name], unit) for name in ("median", "p95", "worst"))
        settled = "" if math.isnan(row["convergence"]) else f" All nodes converge in {amount(row['convergence'], 's')}."
        found.append(f"Half of the errors are within {median} and 95 % within {p95}; the worst is {worst}.{settled}")
    for own in _variants(hop_rows(study, quantity), keys) if len(rows) <= _FEW else ():
        near, far = (f"{amount(row['rmse'], unit)} at {counted(row['hops'], 'hop')}" for row in _ends(own))
        which = f"With {variant_text(own.iloc[0], keys)}, the" if keys else "The"
        found.append(f"{which} RMSE goes from {near} to {far}.")
    return found + _beside_estimators(study)


def hop_rows(study: Study, quantity: str) -> pd.DataFrame:
    """Those of `by_hops` that can be drawn, if the nodes are not all equally far from the reference."""
    rows = study.by_hops.query("quantity == @quantity").dropna(subset="hops").astype({"hops": int})
    return rows if rows["hops"].nunique() > 1 and rows["hops"].max() > 1 else rows.iloc[:0]


def _ends(rows: pd.DataFrame) -> list[dict[Any, Any]]:
    return list(rows.iloc[[0, -1]].to_dict("records"))


def _beside_estimators(study: Study) -> list[str]:
    found = []
    summary = study.summary.dropna(subset="rmse")
    for quantity, rows in summary[summary["method"] == ONLINE].groupby("quantity", sort=False):
        others = summary[(summary["quantity"] == quantity) & summary["method"].isin(["ml", "filter"])]
        parts = [f"{name} has {_span(own['rmse'], quantity)}" for name, own in others.groupby("method", sort=False)]
        if rows["bound"].notna().any():
            parts.append(f"the bound is {_span(rows['bound'], quantity)}")
        if parts:
            own = _span(rows["rmse"], quantity)
            found.append(f"The reported {quantity}s have an RMSE of {own}; from the whole log, {' and '.join(parts)}.")
    return found


def _span(values: pd.Series, quantity: str) -> str:
    return " to ".join(dict.fromkeys(amount(value, UNITS[quantity]) for value in (values.min(), values.max())))


def measure_sentences(study: Study) -> list[str]:
    keys, found = varied_keys(study), []
    headlines = headline_measures(study)
    of_events = ("neighbours_mean", "recovery_mean") if "unrecovered" in set(headlines["measure"]) else ()
    for measure, rows in headlines.groupby("measure", sort=False):
        if measure == "unrecovered" and rows["mean"].any():
            worst = rows.loc[rows["mean"].idxmax()]
            which = f" with {variant_text(worst, keys)}" * bool(keys)
            found.append(
                f"After {number(worst['mean'])} events a trial{which}, the next one or the end came before recovery."
            )
        if measure in ("fix_rate", "energy_per_fix", *of_events) or (measure == "energy" and study.online.empty):
            ends = [rows.loc[index] for index in (rows["mean"].idxmin(), rows["mean"].idxmax())]
            low, high = (measure_text(row["mean"], measure) for row in ends)
            if low != high:
                low = f"from {low} ({variant_text(ends[0], keys)}) to {high} ({variant_text(ends[1], keys)})"
            found.append(f"{MEASURE_NAMES[measure].capitalize()}: {low}.")
    return found


def sheets(study: Study) -> list[Sheet]:
    """Those of the tables that have rows."""
    return [sheet for sheet in named_sheets(study).values() if sheet.rows]


def named_sheets(study: Study) -> dict[str, Sheet]:
    return {"online": _error_sheet(study), "by-hops": _hops_sheet(study), "measures": _measure_sheet(study)}


def _error_sheet(study: Study) -> Sheet:
    keys = varied_keys(study)
    rows = [
        [
            *(value_text(row[key]) for key in (*keys, "quantity")),
            *(amount(row[name], UNITS[row["quantity"]]) for name in _SIZES),
            amount(row["convergence"], "s"),
            str(row["missed"]),
        ]
        for row in study.online.to_dict("records")
    ]
    title = (
        "The errors of what the nodes reported, the mean time until all converged, and the trials that missed a node"
    )
    return Sheet(title, [*keys, "quantity", *_SIZES.values(), "converged", "missed"], rows, len(keys) + 1)


def _hops_sheet(study: Study) -> Sheet:
    keys, quantity = varied_keys(study), "time"
    variants = _variants(hop_rows(study, quantity), keys)
    columns = [own.set_index("hops")["rmse"] for own in variants[: 2 * _FEW]]
    rows = [
        [str(hops), *(amount(column.get(hops), UNITS[quantity]) for column in columns)]
        for hops in sorted({hops for column in columns for hops in column.index})
    ]
    headings = [variant_text(own.iloc[0], keys) or "RMSE" for own in variants[: len(columns)]]
    more = f", for the first {len(columns)} of {len(variants)} variants" * (len(variants) > len(columns))
    return Sheet(f"The time RMSE by hops from the reference{more}", ["hops", *headings], rows, 1)


def _measure_sheet(study: Study) -> Sheet:
    keys, found = varied_keys(study), headline_measures(study)
    names, rows = list(dict.fromkeys(found["measure"])), []
    for own in _variants(found, keys):
        cells = {row["measure"]: _with_interval(row) for row in own.to_dict("records")}
        rows.append([*(value_text(own[key].iloc[0]) for key in keys), *(cells.get(name, MISSING) for name in names)])
    title = "The mean trial, ± the 95 % interval of that mean"
    return Sheet(title, [*keys, *map(measure_name, names)], rows, len(keys))


def _with_interval(row: dict[Any, Any]) -> str:
    text, margin = measure_text(row["mean"], row["measure"]), row["high"] - row["mean"]
    return (
        f"{text} ± {measure_text(float(f'{margin:.2g}'), row['measure'])}" if margin > 1e-6 * abs(row["mean"]) else text
    )
