"""The linear part of the model: clocks, and a free flight for each pair of nodes, fitted to the stamps.

The cost is exactly quadratic in those unknowns, so this fit keeps all that the stamps say about geometry.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from estimators.checks.fit import persistence
from estimators.model.covariance import FLOOR, Noise, stated_sigma
from estimators.model.observations import Observations
from estimators.model.wander_fit import fit_wander
from estimators.numerics.algebra import RIDGE, Factor, Matrix, dense, rows_matrix
from estimators.timing.curves import Basis, Diffusion, Straight, Wandering
from sim.log.base.arrays import Array
from sim.log.site import DW1000_WANDER, Site, Wander

# Up to this many pairs the clocks are eliminated, which leaves a small dense problem.
_DENSE_PAIRS = 150
_DENSE_ENTRIES = 200_000
# Rows of the design that are built at once; a dense design never has more.
_PIECE = _DENSE_ENTRIES
OUTLIER = 4.0


@dataclass(frozen=True)
class Quadratic:
    """The cost `δᵀ·matrix·δ − 2·δᵀ·pull` of moving by δ from the fit.

    δ holds the clock unknowns that were not eliminated, then the change from `flights`.
    """

    matrix: Matrix
    pull: Array
    size: Array
    flights: Array

    @property
    def clocks(self) -> int:
        return len(self.pull) - len(self.flights)


@dataclass(frozen=True)
class Timing:
    """The clocks' lines are `lines + line_slopes·δ`, with `line_covariance` while δ is held.

    `nullity` counts the directions of δ that cost nothing. `errors` is the residual (m) of each link that is
    distrusted, and 0 for the rest.
    """

    data: Observations
    quadratic: Quadratic
    lines: Array
    line_slopes: Matrix
    line_covariance: Array
    sigma: float
    stated: bool
    wander: Wander | None
    cost: float
    freedom: int
    nullity: int
    persistence: float
    errors: Array
    notes: tuple[str, ...]


class Equations:
    """`gap + design·unknowns = noise`, where the unknowns are the basis's and then the flights of some pairs."""

    def __init__(self, data: Observations, basis: Basis, free: Array | None = None) -> None:
        self.data, self.basis = data, basis
        free = np.ones(len(data.pairs), dtype=bool) if free is None else free
        flight = np.where(free, basis.size + free.cumsum() - 1, -1).astype(np.int32)[data.pair]
        width = basis.size + int(free.sum())
        small = basis.prior is None and len(flight) * width <= _DENSE_ENTRIES
        parts, self.own, shared = [], np.zeros(len(flight)), np.zeros(len(flight))
        for start in range(0, len(flight), _PIECE):
            rows = slice(start, start + _PIECE)
            heard = basis.at(data.links.receiver[rows], data.heard[..., rows])
            sent = basis.at(data.links.sender[rows], data.sent[..., rows])
            sent[0][~data.stamped[rows]] = -1
            columns = np.concatenate((heard[0], sent[0], flight[rows, None]), axis=1)
            values = np.concatenate((heard[1], -sent[1], np.full((*heard[1].shape[:-1], 1), -1.0)), axis=-1)
            parts.append(rows_matrix(columns, values, width, small))
            self.own[rows], shared[rows] = heard[2], sent[2]
        self.design = parts[0] if len(parts) == 1 else sparse.vstack(parts, format="csr")
        self.shared = shared[data.starts]


class _Solver:
    """Weighted fits of one set of equations, each starting from the last."""

    def __init__(self, equations: Equations, tx_sigma: float) -> None:
        self.equations, self._tx_sigma = equations, tx_sigma
        self.clocks = equations.basis.size
        self.point = np.zeros(equations.design.shape[1])
        prior = equations.basis.prior
        padding = sparse.csr_array((0 if prior is None else prior.shape[0], len(self.point) - self.clocks))
        self._prior = None if prior is None else sparse.hstack((prior, padding), format="csr")
        self._stiffness = None if self._prior is None else self._prior.T @ self._prior

    def weigh(self, sigma: float, inflation: float | Array = 1.0) -> None:
        self.own = sigma**2 + self.equations.own
        self.noise = Noise(self.equations.data, self.own * inflation, self._tx_sigma**2 + self.equations.shared)
        self.normal, self.size = self.noise.normal(self.equations.design)
        if self._stiffness is not None:
            self.normal, self.size = self.normal + self._stiffness, self.size + self._stiffness.diagonal()

    def descend(self, flight_ridge: float = 1e-7) -> None:
        """Newton steps. The ridge holds a flight where it is if the stamps cannot tell it from an offset."""
        ridge = np.where(np.arange(len(self.point)) < self.clocks, 1e-3 * RIDGE, flight_ridge)
        factor = Factor(self.normal, self.size, ridge)
        for _ in range(4):
            self.point = self.point + factor.solve(self.pull())
        self.residual = self._residual()

    def _residual(self) -> Array:
        return np.asarray(self.equations.data.gap + self.equations.design @ self.point)

    def pull(self) -> Array:
        pull = -(self.equations.design.T @ self.noise.weigh(self._residual()))
        return np.asarray(pull if self._prior is None else pull - self._prior.T @ (self._prior @ self.point))

    def cost(self) -> float:
        bending = 0.0 if self._prior is None else float(np.sum((self._prior @ self.point) ** 2))
        return self.noise.cost(self.residual) + bending

    def start(self, sigma: float) -> None:
        # Offsets are light-seconds long, and must not end up in the flights.
        self.weigh(sigma)
        self.descend(flight_ridge=1e30)
        self.descend()


def loose_clocks(data: Observations) -> Array:
    """The nodes whose straight clocks the log could not determine even if all distances were known."""
    basis = Straight(data)
    normal, size = Noise(data, 1.0, 0.0).normal(Equations(data, basis, np.zeros(len(data.pairs), bool)).design)
    leak = Factor(normal, size).leak(basis.lines()).reshape(-1, 2).max(axis=1)
    return np.asarray(leak > tolerance(data, 1.0))


def rough_times(data: Observations) -> Array | None:
    """Each message's reference time on straight clocks, or None if they leave the order in doubt."""
    solver = _Solver(Equations(data, Straight(data)), 0.0)
    solver.start(1.0)
    columns, values, _ = solver.equations.basis.at(data.links.receiver, data.heard)
    correction = (np.append(solver.point, 0.0)[columns] * values).sum(axis=1) - solver.point[solver.clocks + data.pair]
    doubt = np.median(np.abs(solver.noise.centred(solver.residual))) / data.speed
    return (data.heard + correction / data.speed)[data.starts] if doubt < 1e-3 else None


def tolerance(data: Observations, sigma: float) -> float:
    """The `Factor.leak` above which a length counts as undetermined."""
    return 1e-5 * sigma / float(np.sqrt(len(data.gap)))


def fit_timing(data: Observations, site: Site, robust: bool) -> Timing:
    tx_sigma, sigma = site.stamps.tx_sigma * site.speed, stated_sigma(site)
    stated, notes = sigma is not None, []
    solver = _Solver(Equations(data, Straight(data)), tx_sigma)
    solver.start(sigma or tx_sigma or 1.0)
    freedom = len(data.gap) - int((~data.stamped[data.starts]).sum()) - len(solver.point)

    wander = site.model.wander
    diffusion = Diffusion.of(wander, site.speed) if isinstance(wander, Wander) else None
    fitted = fit_wander(data, site) if wander == "fit" or (diffusion and not stated) else None
    if fitted:
        diffusion = diffusion or fitted[1]
        seen = max(float(np.sqrt(max(fitted[0] - tx_sigma**2, 0.1 * fitted[0]))), FLOOR)
        # A radio's typical noise is that of a clean link, and gives way to a log that shows more.
        if sigma is None or (site.stamps.typical and seen > 1.2 * sigma):
            sigma, stated = seen, False
    elif wander == "fit" and site.stamps.radio:
        diffusion = Diffusion.of(Wander(**DW1000_WANDER), site.speed)
    elif wander == "fit" and freedom > 0:
        notes.append("the links have too few messages to fit the clocks' wander, so straight clocks were used")
    if sigma is None:
        sigma = _fit_sigma(solver, tx_sigma or 1.0, freedom)
    if diffusion:
        lines = (solver.equations.basis.lines() @ solver.point[: solver.clocks]).reshape(-1, 2)
        ends = np.column_stack((data.first, data.last)) + lines / site.speed
        del solver
        curves = Wandering(data, diffusion, sigma, ends)
        if curves.coarse:
            notes.append(
                f"the log is so long that the clocks are followed only every {curves.spacing:.3g} s; "
                "a shorter part of it would be fitted more closely"
            )
        solver = _Solver(Equations(data, curves), tx_sigma)
        solver.start(sigma)
    distrusted = np.zeros(len(data.gap), dtype=bool)
    if robust and freedom > 0:
        sigma, distrusted = _resist_outliers(solver, sigma, free=not (stated or fitted))

    quadratic, lines, slopes, covariance, nullity = _compress(solver)
    misses = solver.noise.surprise(solver.residual, solver.own)[0]
    return Timing(
        data,
        quadratic,
        lines,
        slopes,
        covariance,
        sigma,
        stated,
        diffusion.wander(site.speed) if diffusion else None,
        solver.cost(),
        max(freedom + nullity, 0),
        nullity,
        persistence(data, np.where(distrusted, 0.0, solver.noise.centred(solver.residual))),
        np.where(distrusted, misses, 0.0),
        tuple(notes),
    )


def _fit_sigma(solver: _Solver, sigma: float, freedom: int) -> float:
    """The receive noise at which the cost equals its degrees of freedom."""
    for _ in range(20):
        ratio = solver.cost() / freedom if freedom > 0 else 1.0
        previous, sigma = sigma, max(sigma * float(np.sqrt(ratio)), FLOOR)
        if abs(sigma / previous - 1) < 0.01:
            return previous
        solver.weigh(sigma)
        solver.descend()
    return sigma


def _resist_outliers(solver: _Solver, sigma: float, free: bool) -> tuple[float, Array]:
    """Cauchy weights on a scale that shrinks to the noise, then full weight for all that is near enough."""
    scale = np.inf
    for _ in range(60):
        miss, deviation = solver.noise.surprise(solver.residual, solver.own)
        size = np.abs(miss / deviation)
        lowest = FLOOR / sigma if free else 1.0
        previous, scale = scale, max(1.4826 * float(np.median(size)), lowest)
        if scale > 0.9 * previous:
            break
        solver.weigh(sigma, scale**2 + (size / 2.4) ** 2)
        solver.descend()
    distrusted = np.zeros(len(size), dtype=bool)
    for attempt in range(6):
        miss, deviation = solver.noise.surprise(solver.residual, solver.own)
        size = np.abs(miss / deviation) / scale
        if attempt and ((size > OUTLIER) != distrusted).sum() <= len(size) // 2000:
            break
        if free:
            spread = float(np.sqrt(np.mean(size[size <= OUTLIER] ** 2))) if attempt else 1.0
            sigma, scale = max(sigma * scale * spread, FLOOR), 1.0
        distrusted = size > OUTLIER
        solver.weigh(sigma, np.where(distrusted, (size * scale) ** 2, 1.0))
        solver.descend()
    return sigma, distrusted


def _compress(solver: _Solver) -> tuple[Quadratic, Array, Matrix, Array, int]:
    """The quadratic, the lines with their slopes and covariance, and the number of free directions."""
    clocks, normal, pull = solver.clocks, solver.normal, solver.pull()
    functionals = solver.equations.basis.lines()
    lines, flights = functionals @ solver.point[:clocks], solver.point[clocks:]
    if len(flights) > _DENSE_PAIRS:
        normal = sparse.csr_array(normal)
        slopes = sparse.hstack((functionals, sparse.csr_array((len(lines), len(flights)))), format="csr")
        quadratic = Quadratic(normal, pull, solver.size, flights)
        return quadratic, lines, slopes, np.zeros((len(lines) // 2, 2, 2)), Factor(normal, solver.size).nullity()

    factor = Factor(normal[:clocks, :clocks], solver.size[:clocks], 1e-4 * RIDGE)
    coupling = dense(normal[:clocks, clocks:])
    follow = factor.solve(coupling)
    root = np.sqrt(solver.size[clocks:])
    values, vectors = np.linalg.eigh((dense(normal[clocks:, clocks:]) - coupling.T @ follow) / np.outer(root, root))
    # What rounding leaves in the free directions would pass for information.
    real = values > 1e-9
    vectors = vectors[:, real]
    kept = vectors * root[:, None]
    reduced = kept @ (vectors.T @ ((pull[clocks:] - follow.T @ pull[:clocks]) / root))
    quadratic = Quadratic((kept * values[real]) @ kept.T, reduced, solver.size[clocks:], flights)
    lines = lines + functionals @ factor.solve(pull[:clocks])
    return quadratic, lines, -(functionals @ follow), factor.covariances(functionals, 2), int((~real).sum())
