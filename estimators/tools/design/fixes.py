"""One node's fix at many places at once, by the linearised equations of its ranges there."""

from typing import NamedTuple

import numpy as np

from estimators.layout.search import RIVAL_COST, RIVAL_DISTANCE
from estimators.model.assumptions import NodePrior
from estimators.numerics.points import directions, quadratic_form
from estimators.tools.design.ranging import Ranges
from estimators.tools.design.robust import mean_square_errors
from sim.utilities.arrays import Array

# As shares of the information in a place's ranges: a ridge, and the least that determines a direction.
_RIDGE, _LEAST_INFORMATION = 1e-13, 1e-10
# A robust fit is worked out for so many places at once, to bound the memory.
_AT_ONCE = 100
# A second answer that costs this much more without noise comes within `RIVAL_COST` once in twenty times.
SAFE_COST = 2.5 * RIVAL_COST


class Heard(NamedTuple):
    """By place and peer: the `worth` of the range's stamps, as a share of that in the fit, and 0 with no link.

    The range reads long by a `bias` in metres, with a `spread` about that.
    """

    worth: Array
    bias: Array
    spread: Array


class _Fit(NamedTuple):
    """The inverse of the ranges' covariance, the covariance of the unknowns, and their response to each range."""

    weights: Array
    covariance: Array
    gain: Array


class Fixes:
    """Every place hears equally many peers. The unknowns are the node's free coordinates, and then the `free`
    combinations of its ranges.
    """

    def __init__(self, ranges: Ranges, heard: Heard, points: Array, prior: NodePrior, link_sigma: float) -> None:
        self._points, self._prior, self._link_sigma = points, prior, link_sigma
        self._axes = int(prior.is_free.sum())
        peers = np.nonzero(heard.worth)[1].reshape(len(points), -1)
        worth, bias, self._spread = (np.take_along_axis(own, peers, axis=1) for own in heard)
        self._places, self._noise = ranges.places[peers], ranges.noise[peers] / worth
        self._distances, along = directions(points, self._places)

        # The factor of each of the terms of `Ranges` in a range's residual.
        used = np.flatnonzero(np.einsum("ijij->j", ranges.covariance))
        factors = np.dstack((np.ones(peers.shape), along, -self._distances))[..., used]
        shared = ranges.covariance[:, used][..., used][peers[:, :, None], :, peers[:, None, :]]
        from_loss = self._noise - ranges.noise[peers]
        self._covariance = _plus_diagonal(np.einsum("pijab,pia,pjb->pij", shared, factors, factors), from_loss)
        self._bias = bias + (factors * ranges.mean[:, used][peers]).sum(axis=2)
        free = np.einsum("pian,pia->pin", ranges.free[:, used][peers], factors)
        sizes = np.linalg.norm(ranges.free[:, 0], axis=0) + np.linalg.norm(free, axis=1, keepdims=True)
        self._design = np.concatenate((along[..., prior.is_free], free / np.where(sizes > 0, sizes, 1.0)), axis=2)

    def _fit(self, bias_variance: float) -> _Fit:
        weights = np.linalg.inv(_plus_diagonal(self._covariance, bias_variance))
        weighted = self._design.mT @ weights
        covariance = np.linalg.inv(_plus_diagonal(weighted @ self._design, _RIDGE * _size(weights)[:, None]))
        return _Fit(weights, covariance, covariance @ weighted)

    def _variance(self, fit: _Fit) -> Array:
        """Of the position, and infinite where that is not determined."""
        variance = fit.covariance[:, : self._axes, : self._axes].trace(axis1=1, axis2=2)
        return np.where(variance * _size(fit.weights) * _LEAST_INFORMATION < 1, variance, np.inf)

    def bounds(self) -> Array:
        """The root of the Cramér-Rao bound."""
        return np.asarray(np.sqrt(self._variance(self._fit(self._link_sigma**2))))

    def errors(self, robust: bool) -> tuple[Array, Array]:
        """The RMSE of a fit that is not told the biases, and whether a second position would fit about as well."""
        fit = self._fit(self._link_sigma**2)
        is_determined, gain = np.isfinite(self._variance(fit)), fit.gain[:, : self._axes]
        true = _plus_diagonal(self._covariance, np.maximum(self._spread, self._link_sigma) ** 2)
        square = (gain @ true * gain).sum(axis=(1, 2)) + (_times(gain, self._bias) ** 2).sum(axis=1)
        slack = np.full(self._noise.shape, self._link_sigma) if self._link_sigma else np.sqrt(self._noise)
        is_strained = robust & is_determined & (np.hypot(self._bias, self._spread) > slack).any(axis=1)
        if is_strained.any():
            tied = self._fit(0.0)
            misfit = tied.weights - tied.weights @ self._design @ tied.gain
            problems = (misfit, tied.gain[:, : self._axes], slack, self._bias, true)
            for rows in np.array_split(np.flatnonzero(is_strained), is_strained.sum() // _AT_ONCE + 1):
                square[rows] = mean_square_errors(self._design.shape[2], *(part[rows] for part in problems))
        return np.where(is_determined, np.sqrt(square), np.inf), is_determined & self._is_ambiguous(fit)

    def _is_ambiguous(self, fit: _Fit) -> Array:
        """A second position is δ away, with ranges that are all b shorter, if u·δ + b = (b² − |δ|²)/2r for each peer.

        Here u is the direction from the peer and r its distance. So the fit to the inverse distances gives δ and b up
        to their scale. Both are tried: the mirror image, with b = 0, and the hyperbolas' second crossing.
        """
        inverse = 1 / np.maximum(self._distances, np.sqrt(self._noise))
        towards = _times(fit.gain[:, : self._axes], inverse)
        shared = (inverse - _times(self._design[..., : self._axes], towards)).mean(axis=1)
        found = np.zeros(len(towards), dtype=bool)
        for offset in (0.0, shared):
            scale = offset**2 - (towards**2).sum(axis=1)
            found |= self._is_rival(fit, 2 * towards / np.where(scale == 0, np.inf, scale)[:, None])
        return found

    def _is_rival(self, fit: _Fit, steps: Array) -> Array:
        rivals, free = self._points.copy(), self._prior.is_free
        rivals[:, free] = (rivals[:, free] + steps).clip(self._prior.low[free], self._prior.high[free])
        residuals = directions(rivals, self._places)[0] - self._distances
        nuisance = self._design[..., self._axes :]
        weighted = nuisance.mT @ fit.weights
        normal = _plus_diagonal(weighted @ nuisance, _RIDGE * _size(fit.weights)[:, None])
        residuals = residuals - (nuisance @ np.linalg.solve(normal, weighted @ residuals[..., None]))[..., 0]
        information = np.linalg.inv(fit.covariance[:, : self._axes, : self._axes])
        is_elsewhere = quadratic_form((rivals - self._points)[:, free], information) > RIVAL_DISTANCE**2
        # With no range to spare, a rival that is nearer than that leaves the noise free to give two answers, or none.
        is_allowed = (rivals[:, free] == self._points[:, free] + steps).all(axis=1) & steps.any(axis=1)
        is_elsewhere |= is_allowed & (self._design.shape[1] <= self._design.shape[2])
        return np.asarray(is_elsewhere & (quadratic_form(residuals, fit.weights) < SAFE_COST))


def _size(weights: Array) -> Array:
    return np.asarray(weights.trace(axis1=1, axis2=2))


def _times(matrices: Array, vectors: Array) -> Array:
    return np.asarray((matrices @ vectors[..., None])[..., 0])


def _plus_diagonal(matrices: Array, diagonals: Array | float) -> Array:
    return np.asarray(matrices + np.eye(matrices.shape[-1]) * np.asarray(diagonals)[..., None])
