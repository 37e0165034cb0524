"""Each node's bias in a log of ranges or differences between nodes at known positions."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from estimators.checks.fit import MISFIT, SIGNIFICANCE, Fit, Misfit
from estimators.model.assumptions import Assumptions
from estimators.model.noise_level import FLOOR, MEDIAN_SIZE
from estimators.model.observations import UndeterminedError
from sim.log.readings import DIFFERENCE, RANGE
from sim.utilities.arrays import Array

# The variance of a median of Gaussian noise, over that of the mean.
_OF_MEDIAN = np.pi / 2
# A bias is determined if the equations hold all of it but this share.
_LEFT_OPEN = 1e-9


class RangeBiases(NamedTuple):
    """In metres, and NaN where only the `sums` of pairs are known."""

    biases: dict[str, float]
    sigmas: dict[str, float]
    sums: dict[tuple[str, str], float]
    fit: Fit
    notes: list[str]


def range_biases(readings: pd.DataFrame, assumed: Assumptions, stated: dict[str, float]) -> RangeBiases:
    """From each pair's median error. Those that are `stated` split sums, and differences alone get biases of mean 0."""
    pairs = _medians(readings, assumed)
    names = sorted({*pairs["first"], *pairs["second"]})
    first, second = (np.eye(len(names))[pd.Index(names).get_indexer(pairs[end])] for end in ("first", "second"))
    design, errors = first + pairs["sign"].to_numpy()[:, None] * second, pairs["median"].to_numpy()
    weighted = design / pairs["sigma"].to_numpy()[:, None]
    covariance = np.linalg.pinv(weighted.T @ weighted, rcond=_LEFT_OPEN**1.5, hermitian=True)
    biases = covariance @ weighted.T @ (errors / pairs["sigma"].to_numpy())
    open_part = np.eye(len(names)) - np.linalg.pinv(design) @ design
    if held := [node for node, name in enumerate(names) if name in stated and open_part[node, node] > _LEFT_OPEN]:
        gain = open_part[:, held] @ np.linalg.pinv(open_part[np.ix_(held, held)], rcond=_LEFT_OPEN)
        keep = np.eye(len(names)) - gain @ np.eye(len(names))[held]
        biases = keep @ biases + gain @ [stated[names[node]] for node in held]
        covariance, open_part = keep @ covariance @ keep.T, keep @ open_part
    is_open = (np.abs(open_part).sum(axis=1) > _LEFT_OPEN) & (pairs["sign"] > 0).any()
    fitted = design @ biases
    misfit = Misfit(
        float((((errors - fitted) / pairs["sigma"]) ** 2).sum()), len(pairs) - np.linalg.matrix_rank(design)
    )
    # Each link has a bias of its own too, which the scatter between pairs shows.
    widening = 1.0 if misfit.passes(SIGNIFICANCE) else misfit.ratio() ** 0.5
    left = float(np.sqrt(np.mean((errors - fitted) ** 2)))
    notes = [f"{MISFIT}: the pairs are left with errors of {left:.3g} m; check the coordinates, and look for NLOS"]
    is_good = left < pairs["scatter"].median()
    sigmas = np.where(is_open, np.nan, widening * np.sqrt(np.abs(covariance.diagonal())))
    sums = {
        (a, b): total
        for a, b, total in zip(pairs["first"], pairs["second"], fitted, strict=True)
        if is_open[names.index(a)]
    }
    return RangeBiases(
        dict(zip(names, np.where(is_open, np.nan, biases).tolist(), strict=True)),
        dict(zip(names, sigmas.tolist(), strict=True)),
        sums,
        Fit(misfit.cost, int(misfit.freedom), misfit.chance(), None, widening, bool(is_good)),
        notes * (not is_good),
    )


def _medians(readings: pd.DataFrame, assumed: Assumptions) -> pd.DataFrame:
    """A row for each two nodes whose biases some readings add, or with a `sign` of -1 subtract."""
    rows = readings.astype(dict.fromkeys(("kind", "node", "peer", "other"), object))
    rows = rows[rows["kind"].isin((RANGE, DIFFERENCE))]
    is_range, node = (rows["kind"] == RANGE).to_numpy(), _places(rows["node"], rows["host_time"], assumed)
    to_peer, to_other = (
        np.linalg.norm(_places(rows[end], rows["host_time"], assumed) - node, axis=1) for end in ("peer", "other")
    )
    errors = rows.assign(
        error=rows["value"] - to_peer + np.where(is_range, 0.0, to_other),
        first=rows["peer"],
        second=rows["node"].where(is_range, rows["other"]),
        sign=np.where(is_range, 1.0, -1.0),
    ).dropna(subset="error")
    if not len(errors):
        raise UndeterminedError("no range is between two anchors; list the nodes at known positions as anchors")
    by_pair = errors.groupby(["first", "second", "sign"])["error"]
    pairs = by_pair.agg(["median", "count"])
    scatter = max(float((errors["error"] - by_pair.transform("median")).abs().median()) / MEDIAN_SIZE, FLOOR)
    return pairs.assign(scatter=scatter, sigma=scatter * np.sqrt(_OF_MEDIAN / pairs["count"])).reset_index()


def _places(names: pd.Series, times: pd.Series, assumed: Assumptions) -> Array:
    """NaN for a node that is no anchor, or at a time that its path does not cover."""
    places = np.full((len(names), assumed.space or 2), np.nan)
    for name in set(names.unique()) & assumed.anchors.keys():
        rows, path = (names == name).to_numpy(), assumed.paths.get(name)
        rows = rows & times.between(path.host_time[0], path.host_time[-1]).to_numpy() if path else rows
        places[rows] = path.at(times[rows].to_numpy()) if path else assumed.anchors[name]
    return places
