"""Telling a second answer for a node's position from the same answer found twice."""

import numpy as np

from estimators.layout.search import RIVAL_DISTANCE
from estimators.numerics.points import quadratic_form
from sim.utilities.arrays import Array

# Costs that agree to this many decimals are equal, as those of exact mirror images are.
COST_DECIMALS = 3
# Such twins are both answers even when their error ellipses overlap, once they are this many times the noise apart.
_TWINS_APART = 10.0


def rival_places(places: Array, excess: Array, covariance: Array, sigma: float) -> list[Array]:
    """Of a node's places that fit nearly as well as the first, those that are somewhere else.

    Each costs an `excess` more than the first, which has this `covariance`. `sigma` is the stamps' noise.
    """
    information, kept = np.linalg.pinv(covariance, hermitian=True), [places[0]]
    for place, is_twin in zip(places[1:], np.abs(excess[1:]) < 10.0**-COST_DECIMALS, strict=True):
        apart = place - np.array(kept)
        twin_elsewhere = is_twin and np.linalg.norm(apart, axis=1).min() > _TWINS_APART * sigma
        if twin_elsewhere or (quadratic_form(apart, information) > RIVAL_DISTANCE**2).all():
            kept.append(place)
    return kept[1:]
