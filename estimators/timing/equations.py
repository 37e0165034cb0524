"""The link equation for a whole log as one linear system, and its weighted least-squares solution."""

import numpy as np
from scipy import sparse

from estimators.model import link
from estimators.model.covariance import LinkCovariance
from estimators.model.observations import Observations
from estimators.model.waits import StandIn
from estimators.numerics.algebra import HOLDING_RIDGE, RIDGE, Factor, Matrix, rows_matrix
from estimators.timing.basis import Basis
from sim.utilities.arrays import Array

# A design is dense up to this many entries, and is built in pieces of as many rows.
_DENSE_ENTRIES = _PIECE = 200_000
# Clocks start light-seconds from their values, so their ridge must be far below the usual one. That of the flights
# holds one where it is if the stamps cannot tell it from an offset.
_CLOCK_RIDGE, _FLIGHT_RIDGE = 1e-3 * RIDGE, 1e-7
# The first Newton step solves the system, and the others take back what the ridge and rounding left.
_NEWTON_STEPS = 4
# Along a free direction a length moves by about its own standard deviation, and along others by less than this share of
# it.
_UNDETERMINED_SHARE = 1e-5
# Affine clocks with residuals of more seconds than this cannot be trusted to order the messages.
_MOST_ORDER_DOUBT = 1e-3
# A link that no other checks keeps this share of its weight, which is more than rounding leaves.
_LEAST_REDUNDANCY = 1e-6
# The inflation of a link's variance that leaves it out.
LEFT_OUT = 1e12


class Equations:
    """`gap + design·unknowns = noise`, where the unknowns are the basis's and then the flights of the `free` pairs.

    `own` and `shared` are the variances that the basis leaves out, for each link and for each message.
    """

    def __init__(self, data: Observations, basis: Basis, free: Array | None = None) -> None:
        self.data, self.basis = data, basis
        free = np.ones(len(data.pairs), dtype=bool) if free is None else free
        flight = np.where(free, basis.size + free.cumsum() - 1, -1).astype(np.int32)[data.pair]
        width = basis.size + int(free.sum())
        small = basis.prior is None and len(flight) * width <= _DENSE_ENTRIES
        parts, self.own, shared = [], np.zeros(len(flight)), np.zeros(len(flight))
        links, (sent_in, heard_in) = data.links, data.counter_epochs
        for start in range(0, len(flight), _PIECE):
            rows = slice(start, start + _PIECE)
            heard_columns, heard, self.own[rows] = basis.at(links.receiver[rows], data.heard[..., rows], heard_in[rows])
            sent_columns, sent, shared[rows] = basis.at(links.sender[rows], data.sent[..., rows], sent_in[rows])
            sent_columns[~data.stamped[rows]] = -1
            columns = np.concatenate((heard_columns, sent_columns, flight[rows, None]), axis=1)
            terms = (link.RECEIVER_CLOCK * heard, link.SENDER_CLOCK * sent, np.full((*sent.shape[:-1], 1), link.FLIGHT))
            parts.append(rows_matrix(columns, np.concatenate(terms, axis=-1), width, small))
        self.design = parts[0] if len(parts) == 1 else sparse.vstack(parts, format="csr")
        self.shared = shared[data.starts]

    def prior(self) -> Matrix | None:
        """The basis's, as wide as the design."""
        if (prior := self.basis.prior) is None:
            return None
        return sparse.hstack((prior, sparse.csr_array((prior.shape[0], self.design.shape[1] - self.basis.size))), "csr")

    @property
    def freedom(self) -> int:
        """A message with no transmit stamp uses up one of its links to say when it was sent."""
        priors = 0 if self.basis.prior is None else self.basis.prior.shape[0]
        return int(
            len(self.data.message) - (~self.data.stamped[self.data.starts]).sum() + priors - self.design.shape[1]
        )


class Solver:
    """Weighted fits of one set of equations, the first at the receive noise `sigma` and each later one from the last.

    `point` holds the unknowns, of which the first `clocks` are the basis's. `own` is each link's variance,
    in which the noise's is multiplied by the link's `unevenness`. Links that wait in queues have a
    `stand_in`, which sets that and the part of each gap that is taken for its wait.
    """

    def __init__(
        self,
        equations: Equations,
        sigma: float,
        tx_sigma: float,
        inflation: float | Array = 1.0,
        stand_in: StandIn | None = None,
    ) -> None:
        self.equations, self._tx_sigma = equations, tx_sigma
        self.clocks = equations.basis.size
        self.unevenness: float | Array = stand_in.variance / sigma**2 if stand_in else 1.0
        self.waits: float | Array = stand_in.mean if stand_in else 0.0
        self.point = np.zeros(equations.design.shape[1])
        self._prior = equations.prior()
        self._stiffness = None if self._prior is None else self._prior.T @ self._prior
        self._weigh(sigma, inflation)
        # Offsets are light-seconds long, and must not end up in the flights.
        self._solve_clocks()
        self._solve()

    def refit(self, sigma: float, inflation: float | Array = 1.0) -> float:
        """Fit at another noise, with each link's variance times its `inflation`. Returns the cost."""
        self._weigh(sigma, inflation)
        self._solve()
        return self.cost()

    def take(self, stand_in: StandIn, sigma: float) -> None:
        self.waits, self.unevenness = stand_in.mean, stand_in.variance / sigma**2
        self.refit(sigma)

    def hold(self, flights: Array) -> None:
        """Fit the clocks alone, to these flights."""
        self.point = np.concatenate((self.point[: self.clocks], flights))
        self._solve_clocks()

    def _weigh(self, sigma: float, inflation: float | Array) -> None:
        equations = self.equations
        weight = equations.data.links.weight
        self.own = sigma**2 * self.unevenness / (1.0 if weight is None else weight) + equations.own
        self.covariance = LinkCovariance(equations.data, self.own * inflation, self._tx_sigma**2 + equations.shared)
        self.normal, self.size = self.covariance.normal(equations.design)
        if self._stiffness is not None:
            self.normal, self.size = self.normal + self._stiffness, self.size + self._stiffness.diagonal()

    def _factor(self, flight_ridge: float) -> Factor:
        return Factor(
            self.normal, self.size, np.where(np.arange(len(self.point)) < self.clocks, _CLOCK_RIDGE, flight_ridge)
        )

    def _solve(self) -> None:
        self._descend(self._factor(_FLIGHT_RIDGE), slice(None))

    def _solve_clocks(self) -> None:
        clocks = slice(self.clocks)
        self._descend(Factor(self.normal[clocks, clocks], self.size[clocks], _CLOCK_RIDGE), clocks)

    def _descend(self, factor: Factor, moving: slice) -> None:
        self.point = self.point.copy()
        for _ in range(_NEWTON_STEPS):
            self.point[moving] += factor.solve(self.downhill()[moving])
        self.residual = self._residual()

    def _residual(self) -> Array:
        return np.asarray(self.equations.data.gap + self.equations.design @ self.point - self.waits)

    def downhill(self) -> Array:
        """Minus half the gradient of the cost."""
        downhill = -(self.equations.design.T @ self.covariance.weigh(self._residual()))
        return np.asarray(downhill if self._prior is None else downhill - self._prior.T @ self._bending())

    def _bending(self) -> Array:
        basis = self.equations.basis
        return np.zeros(0) if basis.prior is None else basis.prior @ (self.point[: self.clocks] - basis.expected)

    def cost(self) -> float:
        bending = float(np.sum(self._bending() ** 2))
        return self.covariance.cost(self.residual) + bending

    def marginal_cost(self) -> float:
        """Twice the negative log-likelihood of the stamps, whatever the unknowns."""
        determinants = self.covariance.log_determinant() + Factor(self.normal, self.size).log_determinant()
        return self.cost() + determinants + self.equations.basis.curves.log_determinant()

    def gain(self, pattern: Matrix) -> float:
        """By how much the cost would fall if the design also had these columns."""
        normal, size = self.covariance.normal(sparse.hstack((sparse.csr_array(self.equations.design), pattern), "csr"))
        if self._stiffness is not None:
            stiffness = sparse.block_diag((self._stiffness, sparse.csr_array((pattern.shape[1],) * 2)), "csr")
            normal, size = normal + stiffness, size + stiffness.diagonal()
        downhill = np.concatenate((self.downhill(), -(pattern.T @ self.covariance.weigh(self.residual))))
        return float(downhill @ Factor(normal, size).solve(downhill))

    def surprise(self) -> tuple[Array, Array]:
        """Each link's residual (m) against the other receptions of its message, and the standard deviation expected of
        it.
        """
        return self.covariance.surprise(self.residual, self.own)

    def against_the_rest(self) -> tuple[Array, Array]:
        """Each link's residual in a fit to all the others, and the variance of that."""
        weights, rows = self.covariance.inverse_parts(self.equations.design)
        left = np.maximum(weights - self._factor(RIDGE).variances(rows), _LEAST_REDUNDANCY * self.covariance.weight)
        return self.covariance.weigh(self.residual) / left, 1 / left

    def reference_times_of_ends(self) -> Array:
        """When each node took its first and its last stamp."""
        data = self.equations.data
        lines = (self.equations.basis.lines() @ self.point[: self.clocks]).reshape(-1, 2)
        return np.asarray(np.column_stack((data.first, data.last)) + lines / data.speed)


def tolerance(data: Observations, sigma: float) -> float:
    """What `Factor.is_undetermined` needs for a length. No standard deviation is below that of a mean over all the
    links.
    """
    return _UNDETERMINED_SHARE * sigma / float(np.sqrt(len(data.gap)))


def loose_clocks(data: Observations) -> Array:
    """The nodes whose affine clocks the log could not determine even if all distances were known."""
    basis = Basis(data)
    design = Equations(data, basis, free=np.zeros(len(data.pairs), bool)).design
    normal, size = LinkCovariance(data, 1.0, 0.0).normal(design)
    # Whatever has a prior of its own is never loose.
    held = np.zeros(len(size), dtype=bool) if basis.prior is None else abs(basis.prior).sum(axis=0) > 0
    loose = Factor(normal, size, np.where(held, HOLDING_RIDGE, RIDGE)).is_undetermined(
        basis.lines(), tolerance(data, 1.0)
    )
    return np.asarray(loose.reshape(-1, 2).any(axis=1))


def round_trip_flights(data: Observations) -> Array:
    """On affine clocks, the flights of the pairs that are heard both ways. None, if the clocks fit too badly."""
    solver = Solver(Equations(data, Basis(data)), sigma=1.0, tx_sigma=0.0)
    flights, doubt = (
        solver.point[solver.clocks :][data.both_ways],
        np.median(np.abs(solver.covariance.centred(solver.residual))),
    )
    return np.asarray(flights if len(flights) and np.median(flights) > doubt else flights[:0])


def rough_times(data: Observations) -> Array | None:
    """Each message's reference time on affine clocks, or None if they leave the order in doubt."""
    if data.links.counter_epochs:
        return None
    solver = Solver(Equations(data, Basis(data)), sigma=1.0, tx_sigma=0.0)
    columns, values, _ = solver.equations.basis.at(data.links.receiver, data.heard, data.counter_epochs[1])
    correction = (np.append(solver.point, 0.0)[columns] * values).sum(axis=1) - solver.point[solver.clocks + data.pair]
    doubt = np.median(np.abs(solver.covariance.centred(solver.residual))) / data.speed
    return (data.heard + correction / data.speed)[data.starts] if doubt < _MOST_ORDER_DOUBT else None
