"""A solved timing fit, cut down to what the search for positions needs.

The cost is exactly quadratic in clocks and flights, so this keeps all that the stamps say about geometry.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from estimators.numerics.algebra import RIDGE, Factor, Matrix, dense
from estimators.timing.equations import Solver
from sim.log.base.arrays import Array

# Up to this many pairs the clocks are eliminated, which leaves a small dense problem.
DENSE_PAIRS = 150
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
class FollowingLines:
    """The clocks' lines, two rows for each node, are `values + slopes·δ`, with `covariance` while δ is held."""

    values: Array
    slopes: Matrix
    covariance: Array


def reduced(solver: Solver) -> tuple[Quadratic, FollowingLines]:
    return _with_clocks(solver) if len(solver.point) - solver.clocks > DENSE_PAIRS else _without_clocks(solver)


def _with_clocks(solver: Solver) -> tuple[Quadratic, FollowingLines]:
    normal, rows = sparse.csr_array(solver.normal), solver.equations.basis.lines()
    clocks, flights = np.split(solver.point, [solver.clocks])
    quadratic = Quadratic(normal, solver.downhill(), solver.size, flights, Factor(normal, solver.size).nullity())
    slopes = sparse.hstack((rows, sparse.csr_array((rows.shape[0], len(flights)))), format="csr")
    return quadratic, FollowingLines(rows @ clocks, slopes, np.zeros((rows.shape[0] // 2, 2, 2)))


def _without_clocks(solver: Solver) -> tuple[Quadratic, FollowingLines]:
    """The Schur complement: for any flights, the clocks take their best values."""
    clocks, flights = slice(solver.clocks), slice(solver.clocks, None)
    normal, size, downhill = solver.normal, solver.size, solver.downhill()
    factor = Factor(normal[clocks, clocks], size[clocks], _ELIMINATION_RIDGE)
    coupling = dense(normal[clocks, flights])
    response = factor.solve(coupling)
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
    rows = solver.equations.basis.lines()
    lines = rows @ solver.point[clocks] + rows @ factor.solve(downhill[clocks])
    return quadratic, FollowingLines(lines, -(rows @ response), factor.covariances(rows, 2))
