"""Fitting the clocks' wander to a log, without knowing any position.

On one link the gaps follow the difference of two clocks plus a constant. A third divided difference of them
removes offset, skew and ageing, and its variance is linear in the stamp noise and the two densities. This
is the Hadamard variance for uneven sampling, pooled over links and over lags of 1, 2, 4, ... messages.
"""

import numpy as np
from scipy.optimize import nnls

from estimators.model.observations import Observations
from estimators.timing.curves import Diffusion
from sim.log.base.arrays import Array, groups
from sim.log.base.errors import InputError
from sim.log.site import DW1000_WANDER, Site, Wander

_PER_LAG = 4000
_FEWEST = 12
# The median of a squared unit Gaussian, and its mean where it is below 9.
_MEDIAN, _TRIMMED_MEAN = 0.4549, 0.9733


def fit_wander(data: Observations, site: Site) -> tuple[float, Diffusion] | None:
    """The variance of a link's noise (m²) and one clock's wander, or None if the links are too short.

    It takes two lags to tell wander from noise; with fewer, a radio's typical wander is the better guess.
    """
    stamped = np.flatnonzero(data.stamped)
    direction = 2 * data.pair[stamped] + (data.links.sender > data.links.receiver)[stamped]
    series = [stamped[rows] for rows in groups(direction, data.heard[stamped])]
    if sum(max(len(rows) - 3, 0) for rows in series) < _FEWEST or (site.stamps.radio and max(map(len, series)) <= 6):
        return None
    squares, factors, guesses, shares = [], [], [], []
    lag = 1
    while any(len(rows) > 3 * lag for rows in series):
        picks = np.vstack([rows[np.arange(len(rows) - 3 * lag)[:, None] + lag * np.arange(4)] for rows in series])
        picks = picks[:: len(picks) // _PER_LAG + 1]
        picks = picks[(np.diff(data.heard[picks]) > 0).all(axis=1)]
        if len(picks):
            square, factor = _third_differences(data.heard[picks], data.gap[picks])
            squares.append(square)
            factors.append(factor)
            guesses.append(np.full(len(square), np.median(square) / _MEDIAN + 1e-16))
            # Overlapping differences at a long lag say the same thing many times.
            shares.append(np.full(len(square), 1 / lag))
        lag *= 2
    if not squares:
        return None
    square, factor, variance, share = map(np.concatenate, (squares, factors, guesses, shares))
    for _ in range(15):
        weight = np.sqrt(share) * (square < 9 * variance) / variance
        design = factor * weight[:, None]
        norms = np.linalg.norm(design, axis=0) + 1e-300
        levels = nnls(design / norms, square * weight / _TRIMMED_MEAN)[0] / norms
        variance = factor @ levels + 1e-16
    return float(levels[0]), Diffusion(float(levels[1]), float(levels[2]), _ageing(data, series))


def _third_differences(time: Array, gap: Array) -> tuple[Array, Array]:
    """Each squared difference, scaled to unit noise gain, and what each source of noise adds to its mean."""
    apart = time[:, :, None] - time[:, None, :]
    weights = 1 / (apart + np.eye(4)).prod(axis=2)
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    outer, lags = weights[:, :, None] * weights[:, None, :], np.abs(apart)
    # Two clocks, with generalised covariances −|τ|/2 for white and |τ|³/12 for random-walk frequency noise.
    white, walk = -(outer * lags).sum(axis=(1, 2)), (outer * lags**3).sum(axis=(1, 2)) / 6
    difference = (weights * (gap - gap[:, :1])).sum(axis=1)
    return difference**2, np.column_stack((np.ones(len(time)), white, walk)).clip(0)


def _ageing(data: Observations, series: list[Array]) -> float:
    """A generous spread for one clock's x″, from the links' curvature over their whole length."""
    curvatures = []
    for rows in series:
        third = len(rows) // 3
        picks = rows[np.arange(third)[:, None] + third * np.arange(3)]
        picks = picks[(np.diff(data.heard[picks]) > 0).all(axis=1)]
        if len(picks):
            time = data.heard[picks]
            slopes = np.diff(data.gap[picks]) / np.diff(time)
            curvatures.append(np.median(2 * np.diff(slopes)[:, 0] / (time[:, 2] - time[:, 0])))
    return 2 * float(np.median(np.abs(curvatures))) if curvatures else 0.0


def stated_wander(site: Site) -> Wander | None:
    """The site's wander for uses that have no log to fit it to: a radio's typical one stands in for "fit"."""
    wander = site.model.wander
    if wander == "fit" and not site.stamps.radio:
        raise InputError("there is no log to fit the clocks' wander to; state its levels under [model.wander]")
    return wander if isinstance(wander, Wander) else Wander(**DW1000_WANDER) if wander == "fit" else None
