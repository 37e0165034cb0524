"""What a study found, in sentences and in tables for people."""

import math
import tomllib
from typing import Any

import pandas as pd

from scenarios.definition.setup import ONLINE, TRACKERS
from scenarios.prose import reported
from scenarios.prose.ranking import NOISE_KEYS, answer, bonferroni, measure_answer
from scenarios.prose.wording import MISSING, Sheet, amount, number, value_text, variant_text
from scenarios.study.running import Study, recipe_of, varied_keys
from scenarios.study.scoring import UNITS
from sim.utilities.display import counted


def lead_method(study: Study) -> str:
    """The protocol itself if it reported anything, and otherwise the best estimator."""
    return ONLINE if study.online["count"].any() else lead_estimator(study)


def lead_estimator(study: Study) -> str:
    methods = sorted(dict.fromkeys(study.summary["method"]), key=lambda name: name == ONLINE)
    return str(next((name for name in ("ml", "filter") if name in methods), methods[0]))


def lead_quantity(study: Study) -> str:
    scored = study.summary[(study.summary["method"] == lead_method(study)) & study.summary["rmse"].notna()]
    return "position" if scored.empty else str(scored["quantity"].iloc[0])


def _lead(study: Study, table: pd.DataFrame) -> pd.DataFrame:
    return table[(table["method"] == lead_method(study)) & (table["quantity"] == lead_quantity(study))]


def findings(study: Study) -> list[str]:
    """Which is best, the largest differences between variants, and then how near each method comes to the bound."""
    method, quantity, keys = lead_method(study), lead_quantity(study), varied_keys(study)
    own = _lead(study, study.summary).dropna(subset="rmse")
    if own.empty:
        return [f"No trial gave a result with {method}.", *reported.measure_sentences(study)]
    found = answer(study, method, quantity, _of(method, quantity, "error"))
    for key in [key for key in keys if key not in NOISE_KEYS][::-1][:3]:
        rows = _lead(study, study.comparison).dropna(subset="low")
        rows = rows[rows["key"] == key]
        if len(rows):
            found.append(
                _difference(rows, key, [other for other in keys if other != key], _of(method, quantity, "error"))
            )
    best, worst = (own.loc[index] for index in (own["rmse"].idxmin(), own["rmse"].idxmax()))
    size = amount(best["rmse"], UNITS[quantity])
    if len(own) > 1:
        top = amount(worst["rmse"], UNITS[quantity])
        size = f"from {size} ({variant_text(best, keys)}) to {top} ({variant_text(worst, keys)})"
    found.append(f"The {_of(method, quantity, 'RMSE')} {'runs' if len(own) > 1 else 'is'} {size}.")
    if method == ONLINE:
        found += reported.sentences(study, quantity)
    # Where the number of fixes differs widely, that matters more than their error.
    if reported.fix_rate_varies(study):
        found[:0] = [*measure_answer(study, "fix_rate", more_is_better=True), *reported.measure_sentences(study)]
    else:
        found[1:1] = measure_answer(study, "neighbours_mean", more_is_better=False)
        found += reported.measure_sentences(study)
    rows = study.summary[(study.summary["quantity"] == quantity) & (study.summary["method"] != ONLINE)]
    ratios = (
        (rows["rmse"] / rows["bound"].replace(0, math.nan))
        .groupby(rows["method"], sort=False)
        .agg(["min", "max"])
        .dropna()
    )
    spans = [f"{name} {' to '.join(dict.fromkeys(f'{x:.2f}' for x in span))}" for name, span in ratios.iterrows()]
    if spans:
        found.append(f"As a multiple of the bound, the {quantity} RMSE is: {'; '.join(spans)}.")
    if failed := int(study.trials["failed"].sum()):
        found.append(f"{failed:,} of {len(study.trials):,} estimates failed, and are not in these figures.")
    return found


def covered(study: Study) -> str:
    """What the figures are over."""
    methods, count = set(study.summary["method"]), int(study.summary["trials"].iloc[0])
    parts = [f"Each figure covers {counted(count, 'trial')}{' of each variant' * bool(varied_keys(study))}."]
    if ONLINE in methods:
        settle = tomllib.loads(recipe_of(study).scenario).get("settle", 0)
        left_out = "the swept settling time" if "settle" in study.keys else f"the first {amount(settle, 's')}"
        parts.append(
            f"Those of what the nodes reported leave out {left_out} of each run, but for the pictures over time."
            if settle or "settle" in study.keys
            else "Those of what the nodes reported leave out no settling time."
        )
    return " ".join(parts + ["A track is scored without its first tenth."] * bool(methods & set(TRACKERS)))


def _of(method: str, quantity: str, what: str) -> str:
    return f"{what} of the reported {quantity}" if method == ONLINE else f"{quantity} {what} of {method}"


def _difference(rows: pd.DataFrame, key: str, others: list[str], subject: str) -> str:
    """The clearest gain and the clearest loss against a key's first value."""
    baseline = rows["baseline"].iloc[0]
    baseline = baseline if isinstance(rows[key].iloc[0], str) else f"{key.rpartition('.')[2]} = {baseline}"
    low, high = bonferroni(rows["ratio"], rows["high"], len(rows))
    parts: list[str] = []
    for verb, clear, index in (("lowers", high.min() < 1, high.idxmin()), ("raises", low.max() > 1, low.idxmax())):
        if clear:
            row = rows.loc[index]
            where = f" with {variant_text(row, others)}" if others else ""
            what = "it" if parts else f"the {subject}"
            parts.append(f"{variant_text(row, [key])} {verb} {what} to {_interval(row, '')}{where}")
    if not parts:
        return f"No {key} differs clearly from {baseline} in the {subject}."
    return f"Against {baseline}, {', and '.join(parts)}."


def _interval(row: Any, prefix: str) -> str:
    ratio, low, high = (row[prefix + name] for name in ("ratio", "low", "high"))
    if math.isnan(ratio):
        return MISSING
    shown = [f"{value:.2f}" if 0.1 <= ratio < 10 else number(value) for value in (ratio, low, high)]
    return f"{shown[0]} ×" + ("" if math.isnan(low) else f" ({shown[1]}–{shown[2]})")


def accuracy_sheet(study: Study) -> Sheet:
    keys = varied_keys(study)
    quantities = list(dict.fromkeys(study.summary["quantity"]))
    rows, typical = [], study.coverage.drop_duplicates([*keys, "method"])
    robust = ["median", "coverage"] * bool(typical["median"].notna().any())
    for (_, group), own in zip(
        study.summary.groupby([*keys, "method"], sort=False), typical.to_dict("records"), strict=True
    ):
        first, cells = group.iloc[0], {}
        for row in group.itertuples():
            ratio = f" ({row.rmse / row.bound:.2f})" if row.bound > 0 else ""
            cells[row.quantity] = amount(row.rmse, UNITS[row.quantity]) + ratio
        labels = [value_text(first[key]) for key in (*keys, "method")]
        cells["median"], cells["coverage"] = (
            amount(own["median"], "m"),
            f"{100 * own['coverage']:.0f} %".replace("nan %", MISSING),
        )
        rows.append([*labels, *(cells.get(name, MISSING) for name in (*quantities, *robust)), str(first["failed"])])
    title = f"RMSE over {study.summary['trials'].iloc[0]:,} trials, and in brackets its ratio to the bound"
    title += "; the position's median error, and how often its 95 % region holds the truth" * bool(robust)
    return Sheet(title, [*keys, "method", *quantities, *robust, "failed"], rows, len(keys) + 1)


def cost_sheet(study: Study) -> Sheet:
    keys, quantity = varied_keys(study), lead_quantity(study)
    costs = study.costs.drop(columns=study.keys)
    always = ("transmissions", "receptions", "airtime")
    columns = [name for name in costs.columns if name in always or costs[name].any()]
    rows = [
        [
            *(value_text(row[key]) for key in keys),
            amount(row["rmse"], UNITS[quantity]),
            *(amount(cost[name], "s") if name == "airtime" else number(cost[name]) for name in columns),
        ]
        for row, cost in zip(_lead(study, study.summary).to_dict("records"), costs.to_dict("records"), strict=True)
    ]
    title = f"The {quantity} RMSE of {lead_method(study)}, beside the messages of the mean trial"
    return Sheet(title, [*keys, "RMSE", *columns], rows, len(keys))


def comparison_sheet(study: Study) -> Sheet:
    keys = varied_keys(study)
    found = _lead(study, study.comparison)
    if set(keys) - {"sigma"}:
        found = found[found["key"] != "sigma"]
    rows = [
        [*(value_text(row[key]) for key in keys), row["baseline"], _interval(row, ""), _interval(row, "bound_")]
        for row in found.to_dict("records")
    ]
    title = f"{lead_quantity(study).capitalize()} by {lead_method(study)}: ratios on the same trials (95 % intervals)"
    return Sheet(title, [*keys, "against", "RMSE", "bound"], rows, len(keys) + 1)
