"""The answer to a study's own question: which of its variants, or else of its methods, has the least error."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from scenarios.definition.setup import TRACKERS
from scenarios.prose.reported import headline_measures, measure_name, measure_text
from scenarios.prose.wording import amount, number, variant_text
from scenarios.study.running import Study, varied_keys
from scenarios.study.scoring import UNITS
from scenarios.study.summary import paired_ratio
from sim.utilities.errors import listing

# That more noise gives more error is nobody's finding.
NOISE_KEYS = ("sigma", "tx_sigma", "seed")
_MOST_NAMED = 4


class _Ranking(NamedTuple):
    """The rows of the best, with the least RMSE first, and the ratio of the worst to that."""

    best: list[dict[Any, Any]]
    worst: dict[Any, Any]
    ratio: float


def bonferroni(ratio: Any, high: Any, count: int) -> tuple[Any, Any]:
    """The clearest of many differences may be chance, so each must pass this wider interval."""
    wider = (high / ratio) ** (ndtri(0.025 / count) / ndtri(0.025))
    return ratio / wider, ratio * wider


def _asked(study: Study) -> list[str]:
    keys = [key for key in varied_keys(study) if key not in NOISE_KEYS]
    return [key for key in keys if study.summary[key].dtype.kind not in "if"] or keys


def measure_answer(study: Study, measure: str, more_is_better: bool) -> list[str]:
    """For one of the network's measures, at the last value of each other key. Overlapping intervals are a tie."""
    rows, asked = headline_measures(study).query("measure == @measure").dropna(subset="mean"), _asked(study)
    held = [key for key in varied_keys(study) if key not in asked]
    rows = [group for _, group in rows.groupby(held, sort=False)][-1] if held and len(rows) else rows
    if len(rows) < 2:
        return []
    first, *others = rows.sort_values("mean", ascending=not more_is_better, kind="stable").to_dict("records")

    def told(row: dict[Any, Any]) -> str:
        is_tied = row is not first and not (row["low"] > first["high"] or row["high"] < first["low"])
        return f"{measure_text(row['mean'], measure)} with “{variant_text(row, asked)}”{' (a tie)' * is_tied}"

    opening = f"At {variant_text(first, held)}, the" if held else "The"
    best = f"most {measure_name(measure)} are" if more_is_better else f"{measure_name(measure)} is at best"
    return [f"{opening} {best} {told(first)}, against {listing(map(told, others), _MOST_NAMED)}."]


def answer(study: Study, method: str, quantity: str, subject: str) -> list[str]:
    """Named choices are compared, or with none swept numbers, or with none of those the methods.

    `subject` is the words for the method's error.
    """
    keys, asked = varied_keys(study), _asked(study)
    rows = study.summary[study.summary["quantity"] == quantity].dropna(subset="rmse")
    # A smoother beats its filter by construction.
    rows = rows[rows["method"] == method] if asked or set(rows["method"]) <= set(TRACKERS) else rows
    asked, subject = (asked, subject) if asked else (["method"], f"{quantity} error")
    held = [key for key in keys if key not in asked]
    groups = [group for _, group in rows.groupby(held, sort=False)] if held else [rows]
    rankings = [_ranked(study, group, quantity) for group in groups if len(group) > 1]
    if not rankings:
        return []

    def leaders(ranking: _Ranking) -> frozenset[str]:
        return frozenset(variant_text(row, asked) for row in ranking.best)

    if held and len(set(map(leaders, rankings))) == 1:
        middle, every = rankings[len(rankings) // 2], listing(key.rpartition(".")[2] for key in held)
        at = f"at {variant_text(middle.worst, held)}, "
        return [_sentence(middle, asked, f"At every {every}, the", at, subject, UNITS[quantity])]
    ends = rankings[:: max(len(rankings) - 1, 1)]
    openings = (f"At {variant_text(end.worst, held)}, the" if held else "The" for end in ends)
    return [
        _sentence(end, asked, opening, "", subject, UNITS[quantity])
        for end, opening in zip(ends, openings, strict=True)
    ]


def _ranked(study: Study, group: pd.DataFrame, quantity: str) -> _Ranking:
    """One is tied with the best unless the same trials show it to be worse."""
    rows = group.sort_values("rmse", kind="stable").to_dict("records")

    def errors(row: dict[Any, Any]) -> Any:
        chosen = np.all([study.trials[key] == row[key] for key in (*study.keys, "method")], axis=0)
        return study.trials.loc[chosen, [f"{quantity}_error", f"{quantity}_count"]].to_numpy(dtype=float).T

    least, best = errors(rows[0]), rows[:1]
    for row in rows[1:]:
        ratio, _, high = paired_ratio(*errors(row), *least)
        best += [row] * (not bonferroni(ratio, high, len(rows) - 1)[0] > 1 + 1e-9)
    return _Ranking(best, rows[-1], rows[-1]["rmse"] / rows[0]["rmse"] if rows[0]["rmse"] else np.inf)


def _sentence(ranking: _Ranking, asked: list[str], opening: str, at: str, subject: str, unit: str) -> str:
    (first, *tied), worst = (
        (f"“{variant_text(row, asked)}”" for row in ranking.best),
        variant_text(ranking.worst, asked),
    )
    size = f"{at}the RMSE is {amount(ranking.best[0]['rmse'], unit)}"
    if ranking.worst in ranking.best:
        everyone = listing([first, *tied], _MOST_NAMED)
        return f"{opening} {subject} is a tie, as far as these trials can tell, between {everyone}: {size} at best."
    ties = f", tied with {listing(tied, _MOST_NAMED)}" * bool(tied)
    times = f"{ranking.ratio:.2f}" if ranking.ratio < 10 else number(ranking.ratio)
    return f"{opening} {subject} is least with {first}{ties}: {size}. With “{worst}” it is {times} times that."
