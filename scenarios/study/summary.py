"""From the rows of trials to the tables that people read."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtr, stdtrit

from scenarios.definition.setup import ONLINE, TRACKERS
from scenarios.study.scoring import QUANTITIES, REPORTED, root_mean
from scenarios.study.simulating import COSTS
from sim.utilities.arrays import Array

_PAIRED = ("ratio", "low", "high")
# Errors are remarked on below this share of the bound, if so small a sum has less than this chance.
_WELL_BELOW, _CHANCE = 0.8, 1e-3


def _cells(trials: pd.DataFrame, keys: list[str]) -> dict[tuple[tuple[Any, ...], str], dict[str, Array]]:
    """The columns of each variant and method, in the order of the trials."""
    columns = {name: trials[name].to_numpy() for name in trials.columns if name not in ("error", "warning")}
    cells = {}
    for rows in sorted(trials.groupby(["variant", "method"]).indices.values(), key=lambda rows: rows[0]):
        values = tuple(columns[key][rows[0]] for key in keys)
        cells[values, columns["method"][rows[0]]] = {name: column[rows] for name, column in columns.items()}
    return cells


def _quantities(trials: pd.DataFrame) -> dict[str, tuple[str, ...]]:
    """Each method's rows. `online` has those that were reported, and an estimator has `range` if it was too."""
    found: dict[str, tuple[str, ...]] = {}
    for method, rows in trials.groupby("method"):
        scored = tuple(name for name in REPORTED if "time_count" in rows and rows[f"{name}_count"].any())
        if method == ONLINE and "time_count" in rows:
            found[method] = scored or ("position",)
        else:
            found[method] = ("position",) if method in TRACKERS else QUANTITIES + ("range",) * ("range" in scored)
    return found


def summarise(trials: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    rows, quantities = [], _quantities(trials)
    for (values, method), cell in _cells(trials, keys).items():
        for quantity in quantities[method]:
            counts = cell[f"{quantity}_count"]
            roots = (root_mean(cell[f"{quantity}_{part}"], counts) for part in ("error", "bound"))
            # An RMSE is its own ratio to errors of 1.
            _, *interval = paired_ratio(cell[f"{quantity}_error"], counts, np.ones(len(counts)), counts)
            rows.append((*values, method, quantity, *roots, len(counts), int(cell["failed"].sum()), *interval))
    columns = ["method", "quantity", "rmse", "bound", "trials", "failed", "rmse_low", "rmse_high"]
    return pd.DataFrame(rows, columns=[*keys, *columns])


def coverage(trials: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """A stored study may lack the columns. Its trials' errors then give the median, and nothing the coverage."""
    rows = []
    for (values, method), cell in _cells(trials, keys).items():
        errors, counts = cell["position_error"], cell["position_count"]
        medians = pd.Series(cell.get("position_median", errors)).fillna(pd.Series(errors)).dropna()
        shares = cell.get("position_coverage", np.nan * errors)
        told = ~np.isnan(shares) & (counts > 0)
        inside = np.average(shares[told], weights=counts[told]) if told.any() else np.nan
        rows.append((*values, method, medians.median() if len(medians) and method != ONLINE else np.nan, inside))
    return pd.DataFrame(rows, columns=[*keys, "method", "median", "coverage"])


def paired_ratio(values: Array, counts: Array, baseline: Array, baseline_counts: Array) -> tuple[float, float, float]:
    """The ratio of two root mean squares over the same trials, and its 95 % interval.

    To first order the logarithm of the ratio is a mean over trials, so Student's t gives the interval, and what
    the two have in common in a trial cancels.
    """
    used = (counts > 0) & (baseline_counts > 0) & ~np.isnan(values + baseline)
    means, shares = [], []
    for value, count in ((values[used], counts[used]), (baseline[used], baseline_counts[used])):
        total = value**2 * count
        if not total.sum() > 0:
            return np.nan, np.nan, np.nan
        means.append(total.sum() / count.sum())
        shares.append(total / total.mean() - count / count.mean())
    ratio, size = float(np.sqrt(means[0] / means[1])), int(used.sum())
    if size < 2:
        return ratio, np.nan, np.nan
    factor = float(np.exp(stdtrit(size - 1, 0.975) * np.std(shares[0] - shares[1], ddof=1) / 2 / np.sqrt(size)))
    return ratio, ratio / factor, ratio * factor


def compare(trials: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """Each variant against the one that differs from it only in having one key at its first value."""
    cells = _cells(trials, keys)
    first, quantities = next(iter(cells))[0], _quantities(trials)

    def rows() -> Iterator[tuple[Any, ...]]:
        for place, key in enumerate(keys):
            for (values, method), cell in cells.items():
                base = cells[(*values[:place], first[place], *values[place + 1 :]), method]
                for quantity in quantities[method] if base is not cell else ():
                    count = f"{quantity}_count"
                    error, bound = (
                        paired_ratio(cell[name], cell[count], base[name], base[count])
                        for name in (f"{quantity}_error", f"{quantity}_bound")
                    )
                    pairs = int(((cell[count] > 0) & (base[count] > 0)).sum())
                    yield (*values, method, quantity, key, str(first[place]), *error, *bound, pairs)

    ratios = [*_PAIRED, *(f"bound_{name}" for name in _PAIRED)]
    return pd.DataFrame(rows(), columns=[*keys, "method", "quantity", "key", "baseline", *ratios, "pairs"])


def mean_costs(trials: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    runs = trials.drop_duplicates(["variant", "trial"]).groupby("variant")
    return pd.concat([runs[keys].first(), runs[list(COSTS)].mean()], axis=1).reset_index(drop=True)


def troubles(trials: pd.DataFrame) -> list[str]:
    """For each method: how often it failed, left nodes out or warned, with the first message of each kind."""
    notes: dict[str, list[str]] = {}
    for method, rows in trials.groupby("method", sort=False):
        for verb, column in (("failed", "error"), ("warned", "warning")):
            if len(texts := rows[column][rows[column] != ""]):
                note = f"{verb} in {len(texts):,} of {len(rows):,} runs, first with: {texts.iloc[0]}"
                notes.setdefault(note, []).append(method)
        if unsolved := int(rows["unsolved"].sum()):
            total = unsolved + int(rows["position_count"].sum())
            note = f"gave no single position for {unsolved:,} of {total:,} nodes, which are not in the RMSE"
            notes.setdefault(note, []).append(method)
    return [f"{' and '.join(methods)} {note}" for note, methods in notes.items()]


def below_bound(trials: pd.DataFrame, keys: list[str]) -> list[str]:
    """A warning if position errors are smaller than the Cramér-Rao bound by more than chance allows.

    A trial's squared error over its squared bound has a mean of 1 or more, and at least one degree of freedom.
    """
    cells, ratios = _cells(trials, keys), dict[str, float]()
    for (_, method), cell in cells.items():
        errors, bounds = cell["position_error"], cell["position_bound"]
        used = np.isfinite(errors + bounds) & (bounds > 0)
        if method != ONLINE and used.any():
            ratio = float(np.sqrt(np.mean((errors[used] / bounds[used]) ** 2)))
            if ratio < _WELL_BELOW and chdtr(used.sum(), used.sum() * ratio**2) < _CHANCE / len(cells):
                ratios[method] = min(ratio, ratios.get(method, 1.0))
    if not ratios:
        return []
    return [
        f"the position error of {' and '.join(ratios)} is as little as {min(ratios.values()):.2g} times the Cramér-Rao "
        "bound. Either the site allows for errors that the runs do not have, such as the link biases and antenna "
        "delays of a [site.stamps] radio, or the method knows more than the log tells"
    ]
