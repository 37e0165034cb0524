"""Telling a second answer for a node's position from the same answer found twice."""

from collections.abc import Iterable

import numpy as np

from estimators.layout.geometry import Geometry, Layout
from estimators.layout.search import RIVAL_DISTANCE
from estimators.numerics.points import quadratic_form
from sim.log.base.arrays import Array

# Costs that agree to this many decimals are equal, as those of exact mirror images are.
COST_DECIMALS = 3
# Such twins are both answers even when their error ellipses overlap, once they are this many times the noise apart.
_TWINS_APART = 10.0


def rival_places(
    geometry: Geometry, best: Layout, others: list[Layout], nodes: Iterable[int], sigma: float, variance: float
) -> dict[int, list[Array]]:
    """Where layouts that fit nearly as well as the `best` put some nodes, for those that they put elsewhere.

    `sigma` is the stamps' noise, and `variance` the factor for every covariance.
    """
    space = best.positions.shape[1]
    factor, rows = geometry.factor(best), geometry.position_rows()
    rivals = {}
    for node in nodes:
        covariance = factor.covariances(rows[node * space : (node + 1) * space], space)[0] * variance
        information = np.linalg.pinv(covariance, hermitian=True)
        places = [best.positions[node]]
        for other in others:
            apart = other.positions[node] - np.array(places)
            is_twin = abs(other.cost - best.cost) < 10.0**-COST_DECIMALS
            twin_elsewhere = is_twin and np.linalg.norm(apart, axis=1).min() > _TWINS_APART * sigma
            if twin_elsewhere or (quadratic_form(apart, information) > RIVAL_DISTANCE**2).all():
                places.append(other.positions[node])
        if places[1:]:
            rivals[node] = places[1:]
    return rivals
