"""Receivers and links that are noisier than the others."""

import numpy as np

from estimators.model.noise_level import CLEARLY_MORE, FLOOR, link_levels
from estimators.model.observations import Observations
from sim.utilities.arrays import Array, groups


def uneven_variances(data: Observations, squares: Array, freedom: int, trusted: Array) -> Array | None:
    """Each link's variance, as its fellows between the same two nodes show it. None if all are alike.

    The `squares` are of the residuals in a fit with so many degrees of `freedom`, scaled to the noise alone.
    """
    # The fit follows some of the noise, and is taken to do so equally on all links.
    kept = freedom / (len(squares) - np.count_nonzero(~data.stamped[data.starts]))
    _, first, path = np.unique(data.direction, return_index=True, return_inverse=True)
    sums, counts = np.bincount(path, trusted * squares), np.bincount(path, trusted)
    levels = np.maximum(link_levels(sums, kept * counts, data.links.receiver[first]), FLOOR**2)
    return levels[path] if levels.max() > CLEARLY_MORE**2 * levels.min() else None


def scatter(data: Observations, variances: Array) -> Array:
    """Each pair's noise, as a multiple of what is usual at its receivers. That much is due to the path."""
    _, first = np.unique(data.direction, return_index=True)
    own, pair = variances[first], data.pair[first]
    for rows in groups(data.links.receiver[first]):
        own[rows] /= np.median(own[rows])
    ratios = np.bincount(pair, own) / np.bincount(pair)
    return np.asarray(np.sqrt(ratios / np.median(ratios)))
