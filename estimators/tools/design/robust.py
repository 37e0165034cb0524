"""The error of a robust fit to linearised ranges, some of which read long.

Such a fit has a minimum for each set of links that it may blame, and the noise decides among those that are close.
So each minimum is found without noise, and a fixed set of draws then chooses among them.
"""

from functools import cache

import numpy as np

from estimators.model.losses import BIAS_LOSS
from sim.utilities.arrays import Array

# A minimum is reached when no weight changes by more than this share, or after so many steps.
_SETTLED, _MOST_STEPS = 0.05, 30
# A link starts as the one to blame with a bias of so many times the loss's scale.
_BLAMED = 100.0
_FEWEST_DRAWS = 48
# Of the sets of links that may be trusted, up to so many are tried, out of so many drawn.
_MOST_SETS, _SETS_DRAWN = 28, 500


def mean_square_errors(
    unknowns: int, misfit: Array, gain: Array, slack: Array, bias: Array, covariance: Array
) -> Array:
    """Each leading row is one place, whose ranges have errors of this `bias` and `covariance`.

    If the fit allowed for no bias, errors e would cost `eᵀ·misfit·e` and move the position by `gain·e`. It allows each
    link one, at the cost of `BIAS_LOSS` on the scale of its `slack`. It has so many `unknowns` besides.
    """
    count = bias.shape[1]
    blamed_at_first = np.zeros((len(bias), 1, 1)) + _BLAMED * _suspects(count, unknowns)
    starts = np.concatenate(((bias / slack)[:, None], blamed_at_first), axis=1)
    sizes = _minima(misfit, slack, bias, starts)

    # About each minimum the loss is a parabola, so the fit is linear in the errors.
    weights = BIAS_LOSS.weight(sizes)
    variances = slack[:, None] ** 2 / weights
    errors = bias[..., None] + np.linalg.cholesky(covariance) @ _draws(count)
    pulls = (
        np.linalg.solve(np.eye(count) + misfit[:, None] * variances[..., None, :], misfit[:, None]) @ errors[:, None]
    )
    blamed = variances[..., None] * pulls
    left = errors[:, None] - blamed
    costs = (pulls * left + BIAS_LOSS.cost(blamed / slack[:, None, :, None])).sum(axis=2)
    squares = ((gain[:, None] @ left) ** 2).sum(axis=2)
    return np.asarray(np.take_along_axis(squares, costs.argmin(axis=1)[:, None], axis=1).mean(axis=(1, 2)))


@cache
def _suspects(count: int, unknowns: int) -> Array:
    """Sets of links to blame: none, each one, and all but just enough for a fix, as `ml`'s own search tries."""
    trusted = np.random.default_rng(0).random((_SETS_DRAWN, count)).argsort(axis=1) < unknowns
    distinct = np.sort(np.unique(trusted, axis=0, return_index=True)[1])[:_MOST_SETS]
    return np.vstack((np.zeros(count), np.eye(count), ~trusted[distinct]))


def _minima(misfit: Array, slack: Array, bias: Array, starts: Array) -> Array:
    """By iteratively reweighted least squares: the biases that the fit finds, over their slack."""
    sizes, downhill = starts.reshape(-1, starts.shape[2]).copy(), misfit @ bias[..., None]
    moving, identity = np.arange(len(sizes)), np.eye(starts.shape[2])
    for _ in range(_MOST_STEPS):
        place, weights = moving // starts.shape[1], BIAS_LOSS.weight(sizes[moving])
        stiffness = misfit[place] + identity * (weights / slack[place] ** 2)[..., None]
        sizes[moving] = np.linalg.solve(stiffness, downhill[place])[..., 0] / slack[place]
        moving = moving[np.abs(BIAS_LOSS.weight(sizes[moving]) / weights - 1).max(axis=1) > _SETTLED]
        if not len(moving):
            break
    return sizes.reshape(starts.shape)


@cache
def _draws(count: int) -> Array:
    """Normal draws whose mean is exactly 0, and whose covariance is exactly the identity."""
    half = max(_FEWEST_DRAWS // 2, count)
    draws = np.linalg.qr(np.random.default_rng(0).standard_normal((half, count)))[0].T * half**0.5
    return np.hstack((draws, -draws))
