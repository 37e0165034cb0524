"""A solved timing fit, cut down to what the search for positions needs.

The cost is exactly quadratic in clocks and flights, so this keeps all that the stamps say about geometry.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from estimators.numerics.algebra import RIDGE, Factor, Matrix, dense
from estimators.timing.equations import Solver
from sim.utilities.arrays import Array

# Up to this many pairs the clocks are eliminated, which leaves a small dense problem.
DENSE_PAIRS = 250
# Wandering clocks have many unknowns, which every step of the search would otherwise factorise again. Where there are
# so many for each pair, they are eliminated up to this many pairs.
_CLOCKS_PER_PAIR, _MOST_PAIRS = 3, 1500
# Whatever a ridge on the clocks holds back passes for information on the flights, so it is far below the usual one.
_ELIMINATION_RIDGE = 1e-4 * RIDGE
# A direction that keeps less than this share of its information after elimination has only rounding left.
_LEAST_INFORMATION = 1e-9


@dataclass(frozen=True)
class Quadratic:
    """The cost `δᵀ·matrix·δ − 2·δᵀ·downhill` of moving by δ from the fit.

    δ holds the clock unknowns that were not eliminated, then the change from `flights`. `size` is the diagonal that
    the matrix would have if each unknown were the only one, and `nullity` counts the directions that cost nothing.
    """

    matrix: Matrix
    downhill: Array
    size: Array
    flights: Array
    nullity: int = 0

    @property
    def clocks(self) -> int:
        return len(self.downhill) - len(self.flights)


@dataclass(frozen=True)
class Following:
    """Some combinations of the clocks' unknowns are `values + slopes·δ`, with `covariance` while δ is held.

    That is given for each two rows.
    """

    values: Array
    slopes: Matrix
    covariance: Array


# From rows over the clocks' unknowns to how they follow δ.
Follower = Callable[[Matrix], Following]


def reduced(solver: Solver) -> tuple[Quadratic, Follower]:
    pairs = len(solver.point) - solver.clocks
    eliminates = pairs <= DENSE_PAIRS or (pairs <= _MOST_PAIRS and solver.clocks >= _CLOCKS_PER_PAIR * pairs)
    return _without_clocks(solver) if eliminates else _with_clocks(solver)


def _with_clocks(solver: Solver) -> tuple[Quadratic, Follower]:
    normal, (clocks, flights) = sparse.csr_array(solver.normal), np.split(solver.point, [solver.clocks])

    def following(rows: Matrix) -> Following:
        slopes = sparse.hstack((rows, sparse.csr_array((rows.shape[0], len(flights)))), format="csr")
        return Following(rows @ clocks, slopes, np.zeros((rows.shape[0] // 2, 2, 2)))

    return Quadratic(normal, solver.downhill(), solver.size, flights, Factor(normal, solver.size).nullity()), following


def _without_clocks(solver: Solver) -> tuple[Quadratic, Follower]:
    """The Schur complement: for any flights, the clocks take their best values."""
    clocks, flights = slice(solver.clocks), slice(solver.clocks, None)
    normal, size, downhill = solver.normal, solver.size, solver.downhill()
    factor = Factor(normal[clocks, clocks], size[clocks], _ELIMINATION_RIDGE)
    coupling = normal[clocks, flights]
    response = factor.solve(dense(coupling))
    information = dense(normal[flights, flights]) - coupling.T @ response
    left_downhill = downhill[flights] - response.T @ downhill[clocks]

    root = np.sqrt(size[flights])
    values, vectors = np.linalg.eigh(information / np.outer(root, root))
    informed = values > _LEAST_INFORMATION
    vectors = vectors[:, informed]
    kept = vectors * root[:, None]
    quadratic = Quadratic(
        matrix=(kept * values[informed]) @ kept.T,
        downhill=kept @ (vectors.T @ (left_downhill / root)),
        size=size[flights],
        flights=solver.point[flights],
        nullity=int((~informed).sum()),
    )
    point, step = solver.point[clocks], factor.solve(downhill[clocks])
    return quadratic, lambda rows: Following(
        rows @ point + rows @ step, -(rows @ response), factor.covariances(rows, 2)
    )
