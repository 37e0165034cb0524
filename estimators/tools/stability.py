"""MTIE, TDEV and ADEV: how far a time error moves within an interval τ, as ITU-T G.810 defines them."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sim.utilities.arrays import Array
from sim.utilities.errors import InputError


def mtie(errors: ArrayLike, interval: float, taus: ArrayLike | None = None) -> pd.Series:
    """The maximum time interval error (MTIE) of ITU-T G.810: the widest peak-to-peak span in any window of length τ.

    Args:
        errors: Time errors (s). NaN at either end is passed over.
        interval: The seconds between samples.
        taus: The observation intervals τ (s), rounded to whole samples. By default they double from one sample.

    Returns:
        Seconds, for each τ that the series is long enough for.
    """
    return _at_each_tau("mtie", _widest_span, 1, errors, interval, taus)


def tdev(errors: ArrayLike, interval: float, taus: ArrayLike | None = None) -> pd.Series:
    """The time deviation (TDEV) of ITU-T G.810.

    It is `√(⟨(x̄₊ − 2·x̄ + x̄₋)²⟩/6)` over the means of three adjoining windows of length τ.

    Args:
        errors: Time errors (s). NaN at either end is passed over.
        interval: The seconds between samples.
        taus: The observation intervals τ (s), rounded to whole samples. By default they double from one sample.

    Returns:
        Seconds, for each τ that the series is long enough for.
    """
    return _at_each_tau("tdev", _deviation, 3, errors, interval, taus)


def adev(errors: ArrayLike, interval: float, taus: ArrayLike | None = None) -> pd.Series:
    """The overlapping Allan deviation (ADEV), `√(⟨(x₊ − 2·x + x₋)²⟩/2)/τ` over time errors that are τ apart.

    Args:
        errors: Time errors (s). NaN at either end is passed over.
        interval: The seconds between samples.
        taus: The observation intervals τ (s), rounded to whole samples. By default they double from one sample.

    Returns:
        A value with no unit for each τ that the series is long enough for.
    """
    deviations = _at_each_tau("adev", _allan_spread, 2, errors, interval, taus)
    return deviations / deviations.index.to_numpy()


def pooled(stretches: Sequence[Array], interval: float) -> pd.DataFrame:
    """The columns `tau, mtie, tdev, adev` over several series, as if their windows all came from one."""
    columns = {"mtie": pd.concat([mtie(own, interval) for own in stretches], axis=1).max(axis=1)}
    for statistic, windows, spare in ((tdev, 3, 1), (adev, 2, 0)):
        each = pd.concat([statistic(own, interval) for own in stretches], axis=1, ignore_index=True)
        steps = np.rint(each.index.to_numpy() / interval)[:, None]
        terms = each.notna() * (np.array([len(own) for own in stretches]) - windows * steps + spare)
        columns[statistic.__name__] = np.sqrt((each**2 * terms).sum(axis=1) / terms.sum(axis=1))
    return pd.DataFrame(columns).sort_index().reset_index()


def _widest_span(errors: Array, steps: int) -> float:
    highest, lowest, covered = errors, errors, 0
    while covered < steps:
        # Two windows that overlap or adjoin make a longer one.
        shift = min(covered + 1, steps - covered)
        highest, lowest = np.maximum(highest[shift:], highest[:-shift]), np.minimum(lowest[shift:], lowest[:-shift])
        covered += shift
    return float((highest - lowest).max())


def _second_differences(errors: Array, steps: int) -> Array:
    return np.asarray(errors[2 * steps :] - 2 * errors[steps:-steps] + errors[: -2 * steps])


def _allan_spread(errors: Array, steps: int) -> float:
    return float(np.sqrt(np.mean(_second_differences(errors, steps) ** 2) / 2))


def _deviation(errors: Array, steps: int) -> float:
    sums = np.concatenate([[0.0], np.cumsum(_second_differences(errors, steps))])
    means = (sums[steps:] - sums[:-steps]) / steps
    return float(np.sqrt(np.mean(means**2) / 6))


def _at_each_tau(
    name: str,
    statistic: Callable[[Array, int], float],
    windows: int,
    errors: ArrayLike,
    interval: float,
    taus: ArrayLike | None,
) -> pd.Series:
    if not 0 < interval < np.inf:
        raise InputError(f"the interval between samples must be a positive number of seconds, not {interval}")
    series = _unbroken(errors)
    wanted = 2 ** np.arange(len(series).bit_length()) if taus is None else np.rint(np.asarray(taus, float) / interval)
    counts = [int(steps) for steps in np.unique(wanted) if steps >= 1 and windows * steps < len(series)]
    index = pd.Index([steps * interval for steps in counts], float, name="tau")
    return pd.Series([statistic(series, steps) for steps in counts], index, float, name=name)


def _unbroken(errors: ArrayLike) -> Array:
    series = np.asarray(errors, dtype=float)
    if series.ndim != 1:
        raise InputError("give one node's errors, as a single series")
    known = np.flatnonzero(~np.isnan(series))
    series = series[known[0] : known[-1] + 1] if len(known) else series[:0]
    if not np.isfinite(series).all():
        raise InputError("the errors have a gap or an infinite value; give each unbroken stretch by itself")
    return series
