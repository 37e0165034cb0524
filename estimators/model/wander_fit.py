"""Learning the clocks' wander and the stamps' noise from a log, without knowing any position.

On one link the gaps follow the difference of two clocks plus a constant. A third divided difference of them
removes offset, skew and ageing, and its variance is linear in the stamp noise and the two densities. This
is the Hadamard variance for uneven sampling, pooled over links and over lags of 1, 2, 4, ... messages.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from estimators.model.assumptions import Assumptions
from estimators.model.clock_dynamics import Diffusion
from estimators.model.noise_level import MEDIAN_SIZE, Level
from estimators.model.observations import Observations
from sim.utilities.arrays import Array

TOO_SHORT = "the links have too few messages to fit the clocks' wander, so each skew was taken as constant"

# More differences at one lag would cost time, and sharpen the levels by only a per cent or two.
_MOST_PER_LAG = 4000
# Four differences for each of the three levels.
_FEWEST_DIFFERENCES = 12
# It takes two lags to tell wander from noise, and so a link with this many messages.
_TWO_LAGS = 7
# Squares beyond three standard deviations are left out as outliers, and the rest of a unit Gaussian's have this mean.
_MOST_SQUARE, _TRIMMED_MEAN = 9.0, 0.9733
# The weights follow the fitted variances, which settle well within this many rounds.
_ROUNDS = 15
# Keeps the weights finite in a log without noise (m²).
_LEAST_VARIANCE = 1e-16
# However large the transmit noise is said to be, this share of a link's variance is left to the receiver.
_LEAST_RECEIVE_SHARE = 0.1
# Round trips that show less than this share of the links' noise do not do so by chance.
_STEADIER = 0.5
# Not even an RC oscillator's rate changes by this share within a log.
_MOST_RATE_CHANGE = 0.05


class Learnt(NamedTuple):
    """The wander to allow for, and the noise `level` if the log was asked for it and could tell.

    With `too_short`, the wander was to be fitted, but neither the log nor a radio gave it.
    """

    wander: Diffusion | None
    level: Level | None
    too_short: bool = False


class _Differences(NamedTuple):
    """Squared third differences, each with the `factors` of the noise's variance and of the two densities in its mean.

    `guess` is a first value for that mean, and `share` how much of the square is news.
    """

    square: Array
    factors: Array
    guess: Array
    share: Array


def learn(data: Observations, assumed: Assumptions, wants_noise: bool = True) -> Learnt:
    """What the site states, with all that it leaves to the log filled in."""
    noise = assumed.noise
    # On affine clocks, a fit's own residuals are the better measure of a noise about which nothing is stated.
    asks_noise = wants_noise and noise.adapts and (assumed.wanders or noise.receive is not None)
    fitted = _fitted(data, has_fallback=assumed.radio_wander is not None) if assumed.fits_wander or asks_noise else None
    if fitted is None:
        wander = assumed.radio_wander if assumed.fits_wander else assumed.wander
        return Learnt(wander, None, too_short=assumed.fits_wander and wander is None and bool(data.curved.any()))
    variance, wander = fitted
    seen = math.sqrt(max(variance - noise.transmit**2, _LEAST_RECEIVE_SHARE * variance))
    return Learnt(wander if assumed.fits_wander else assumed.wander, noise.level(seen))


def with_phase_jitter(data: Observations, assumed: Assumptions, learnt: Learnt) -> Learnt:
    """Jitter of a clock's own phase, such as a GPS receiver's sawtooth, looks like noise on any one link.

    But it cancels in a round trip. Where those are far steadier than the links, they give the noise, and the rest is
    taken for wander, which the fit follows.
    """
    trips = list(_round_trips(data))
    if not (learnt.wander and learnt.level) or sum(len(changes) for changes, _ in trips) < _FEWEST_DIFFERENCES:
        return learnt
    changes, intervals = map(np.concatenate, zip(*trips, strict=True))
    # A change from one round trip to the next has the noise of four links.
    noise = float(np.sqrt(np.mean(changes**2)) / 2)
    if noise > _STEADIER * learnt.level.sigma or learnt.level.stated:
        return learnt
    phase = max(learnt.wander.phase, learnt.level.sigma**2 / float(np.median(intervals)))
    seen = math.sqrt(max(noise**2 - assumed.noise.transmit**2, _LEAST_RECEIVE_SHARE * noise**2))
    return Learnt(replace(learnt.wander, phase=phase), assumed.noise.level(seen))


def _round_trips(data: Observations) -> Iterator[tuple[Array, Array]]:
    """For each pair that is heard both ways, the changes from one round trip to the next, and the seconds between."""
    links = data.links
    ways = {(links.sender[rows[0]], links.receiver[rows[0]]): rows for rows in data.series(data.stamped)}
    for (sender, receiver), out in ways.items():
        back = ways.get((receiver, sender))
        if back is None or len(out) < _TWO_LAGS or (len(out), sender) > (len(back), receiver):
            continue
        nearest = back[np.rint(np.interp(data.heard[out], data.sent[back], np.arange(len(back)))).astype(int)]
        # The skew acts on the time to the reply, which may vary.
        drift = np.polyfit(data.heard[out], data.gap[out], 1)[0] * (data.sent[nearest] - data.heard[out])
        yield np.diff(data.gap[out] + data.gap[nearest] + drift), np.diff(data.heard[out])


def _at_rest(data: Observations, assumed: Assumptions) -> tuple[float, Diffusion] | None:
    """Motion would pass for wander or noise, so this goes by the links between anchors, if there are any."""
    is_anchor = np.array([name in assumed.anchors for name in data.names])
    between_anchors = np.asarray(is_anchor[data.pairs].all(axis=1))[data.pair]
    return _fitted(data, has_fallback=False, used=between_anchors) or _fitted(data, has_fallback=False)


def measured_wander(data: Observations, assumed: Assumptions) -> Diffusion | None:
    """A first guess for a log whose unknown nodes move."""
    return fitted[1] if (fitted := _at_rest(data, assumed)) else None


def measured_noise(data: Observations, assumed: Assumptions) -> float | None:
    """The same for a link's variance."""
    return fitted[0] if (fitted := _at_rest(data, assumed)) else None


def _fitted(data: Observations, has_fallback: bool, used: Array | bool = True) -> tuple[float, Diffusion] | None:
    """The variance of a link's noise (m²) and one clock's wander, or None if the links are too short."""
    series = data.series(used)
    if sum(max(len(rows) - 3, 0) for rows in series) < _FEWEST_DIFFERENCES:
        return None
    longest = max(map(len, series))
    if has_fallback and longest < _TWO_LAGS:
        return None
    lags = [2**power for power in range(longest.bit_length()) if 3 * 2**power < longest]
    parts = [part for lag in lags if (part := _at_lag(data, series, lag))]
    if not parts:
        return None
    noise, phase, rate = _levels(_Differences(*map(np.concatenate, zip(*parts, strict=True)))).tolist()
    return noise, Diffusion(phase, rate, _ageing(data, series))


def _at_lag(data: Observations, series: list[Array], lag: int) -> _Differences | None:
    picks = np.vstack([rows[np.arange(len(rows) - 3 * lag)[:, None] + lag * np.arange(4)] for rows in series])
    picks = picks[:: len(picks) // _MOST_PER_LAG + 1]
    picks = picks[(np.diff(data.heard[picks]) > 0).all(axis=1)]
    if not len(picks):
        return None
    square, factors = _third_differences(data.heard[picks], data.gap[picks])
    # Without a transmit stamp, a gap has the noise of two receptions.
    factors[~data.stamped[picks[:, 0]], 0] = 2.0
    factors[_on_one_clock(data, picks[:, 0]), 1:] = 0.0
    guess = np.median(square) / MEDIAN_SIZE**2 + _LEAST_VARIANCE
    # Overlapping differences at a long lag say the same thing many times.
    return _Differences(square, factors, np.full(len(square), guess), np.full(len(square), 1 / lag))


def _on_one_clock(data: Observations, rows: Array) -> Array:
    return np.asarray(data.keeper[data.source[rows]] == data.keeper[data.links.receiver[rows]])


def _third_differences(time: Array, gap: Array) -> tuple[Array, Array]:
    """Each squared difference, scaled to unit noise gain, and what each source of noise adds to its mean."""
    apart = time[:, :, None] - time[:, None, :]
    weights = 1 / (apart + np.eye(4)).prod(axis=2)
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    outer, lags = weights[:, :, None] * weights[:, None, :], np.abs(apart)
    # A link has two clocks.
    units = (Diffusion(phase=2.0), Diffusion(rate=2.0))
    gains = [(outer * unit.generalised_covariance(lags)).sum(axis=(1, 2)) for unit in units]
    difference = (weights * (gap - gap[:, :1])).sum(axis=1)
    return difference**2, np.column_stack((np.ones(len(time)), *gains)).clip(0)


def _levels(differences: _Differences) -> Array:
    """Least squares that keeps the levels positive, with each square weighted by its own mean."""
    square, factors, variance, share = differences
    for _ in range(_ROUNDS):
        weight = np.sqrt(share) * (square < _MOST_SQUARE * variance) / variance
        design = factors * weight[:, None]
        norms = np.linalg.norm(design, axis=0) + 1e-300
        levels = scipy.optimize.nnls(design / norms, square * weight / _TRIMMED_MEAN)[0] / norms
        variance = factors @ levels + _LEAST_VARIANCE
    return np.asarray(levels)


def _ageing(data: Observations, series: list[Array]) -> float:
    """A generous spread for one clock's x″, from the links' curvature over their whole length."""
    curvatures = []
    for rows in series:
        third = len(rows) // 3
        picks = rows[np.arange(third)[:, None] + third * np.arange(3)]
        picks = picks[(np.diff(data.heard[picks]) > 0).all(axis=1)]
        if len(picks) and not _on_one_clock(data, rows[0]):
            time = data.heard[picks]
            slopes = np.diff(data.gap[picks]) / np.diff(time)
            changes = np.diff(slopes)[:, 0]
            # A step passes for a change of rate that no oscillator has.
            if np.median(np.abs(changes)) < _MOST_RATE_CHANGE * data.speed:
                curvatures.append(np.median(2 * changes / (time[:, 2] - time[:, 0])))
    return 2 * float(np.median(np.abs(curvatures))) if curvatures else 0.0
