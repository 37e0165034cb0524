"""Clocks, and a free flight for each pair of nodes, fitted to the stamps."""

import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from estimators.checks.fit import POOR_WIDENING, Misfit, Residuals, persistence
from estimators.checks.screening import strays
from estimators.model.assumptions import Assumptions
from estimators.model.clock_dynamics import Diffusion
from estimators.model.noise_level import CLEARLY_MORE, FLOOR, Level, matching_sigma
from estimators.model.observations import Observations
from estimators.model.waits import FEWEST_FOR_WAITS, Queues
from estimators.model.wander_fit import TOO_SHORT, Learnt, learn, with_phase_jitter
from estimators.timing.basis import Basis
from estimators.timing.curves import Wandering
from estimators.timing.equations import LEFT_OUT, Equations, Solver, tolerance
from estimators.timing.lines import reference_times
from estimators.timing.outliers import resist_outliers
from estimators.timing.queueing import fit_queued
from estimators.timing.reduction import Follower, Following, Quadratic, reduced
from estimators.timing.unevenness import uneven_variances
from estimators.timing.wander_search import likeliest_wander
from sim.utilities.arrays import Array

# A noisy link spreads its residuals over the others, and its worst stamps pass for outliers, so levels take some
# rounds.
_EVENING_ROUNDS = 4
# A link that misses by this many times the noise has another trouble.
_BEYOND_NOISE = 1e3
# Where stray stamps hold this share of the squared residuals, the links differ by their outliers and not by their
# noise.
_STRAY_SHARE = 0.6
# Outliers seldom make up more than this share of a node's stamps.
_USUAL_OUTLIERS = 0.05

_TOO_FEW_TO_QUEUE = "the log has too few messages to show their minimum delays, so the waits were taken for noise"


@dataclass(frozen=True)
class Timing:
    """`errors` is the residual (m) of each link that is distrusted, and 0 for the rest."""

    data: Observations
    solver: Solver
    quadratic: Quadratic
    following: Follower
    residuals: Residuals
    wander: Diffusion | None
    errors: Array
    notes: tuple[str, ...]
    queues: Queues | None = None

    @cached_property
    def lines(self) -> Following:
        """The clocks' lines, two rows for each node."""
        return self.following(self.solver.equations.basis.lines())

    @property
    def sigma(self) -> float:
        return self.residuals.level.sigma

    @property
    def tolerance(self) -> float:
        return tolerance(self.data, self.sigma)

    @property
    def knows_noise(self) -> bool:
        """Whether the noise is stated, or the stamps have some to spare for estimating it."""
        return self.residuals.level.stated or self.residuals.misfit.freedom > 0

    @property
    def fits_poorly(self) -> bool:
        misfit, level, persists, uneven = self.residuals
        if persists > 1 and (uneven or not level.stated):
            return True
        return misfit.ratio() * persists > POOR_WIDENING**2 and not misfit.passes()

    @property
    def often_distrusted(self) -> Array:
        """For each node, whether more of its stamps were set aside than outliers usually make up."""
        links, count = self.data.links, len(self.data.names)
        ends = np.r_[links.sender, links.receiver]
        distrusted = np.bincount(ends, np.tile(self.errors != 0, 2), count)
        return np.asarray(distrusted > _USUAL_OUTLIERS * np.bincount(ends, minlength=count))

    @property
    def is_strained(self) -> bool:
        """A robust fit hides a clock that it cannot follow, by setting its stamps aside."""
        return self.fits_poorly or bool(self.often_distrusted.any())

    def reference_times(self) -> Array:
        return reference_times(self.data, self.lines.values.reshape(-1, 2))


def fit_timing(
    data: Observations, assumed: Assumptions, robust: bool, evens_out: bool = True, closely: bool = False
) -> Timing:
    """Where the wander is to be fitted and its quick measure leaves a misfit, the likeliest wander is tried too.

    That stays only if it cures the misfit, since it would also follow some of a node's motion. Clocks that are wanted
    for their own sake are followed `closely`, and always with the likeliest wander.
    """
    if assumed.queueing:
        return _with_waits(data, assumed)
    learnt = learn(data, assumed)
    if closely and assumed.fits_wander:
        learnt = with_phase_jitter(data, assumed, learnt)
    timing = _fit_with(data, assumed, learnt, robust, evens_out, closely)
    if not (assumed.fits_wander and learnt.wander and learnt.level and data.curved.any()):
        return timing
    if not (closely or timing.is_strained):
        return timing
    # Outliers would pass for a wander that is as fast as noise.
    sigma, inflation = learnt.level.sigma, np.where(strays(data), LEFT_OUT, 1.0)
    if (
        not closely
        and copy.copy(timing.solver).refit(sigma, inflation) < CLEARLY_MORE**2 * timing.residuals.misfit.freedom
    ):
        return timing
    ends = Solver(Equations(data, Basis(data)), sigma, 0.0).reference_times_of_ends()

    def cost(wander: Diffusion) -> float:
        curves = Wandering(data, wander, sigma, ends)
        solver = Solver(Equations(data, Basis(data, curves, wander)), sigma, assumed.noise.transmit, inflation)
        return solver.marginal_cost()

    wander = likeliest_wander(cost, learnt.wander, sigma, float(np.nanmax(data.span)))
    other = _fit_with(data, assumed, learnt._replace(wander=wander), robust, evens_out, closely)
    if closely or timing.fits_poorly:
        return timing if other.fits_poorly and not (closely and timing.fits_poorly) else other
    return timing if other.is_strained else other


def _fit_with(
    data: Observations, assumed: Assumptions, learnt: Learnt, robust: bool, evens_out: bool, closely: bool = False
) -> Timing:
    """Fit affine clocks, settle the noise, let the clocks wander if they may, and then weigh the links anew."""
    noise = assumed.noise
    # Where nothing is stated, any noise will do for a start: it only scales the cost.
    first_sigma = noise.receive or noise.transmit or 1.0
    solver = Solver(Equations(data, Basis(data, wander=learnt.wander)), first_sigma, noise.transmit)
    freedom = solver.equations.freedom
    notes = [TOO_SHORT] if learnt.too_short and freedom > 0 else []

    from_residuals = learnt.level is None and noise.receive is None
    if from_residuals:
        sigma, stated = matching_sigma(solver.refit, first_sigma, solver.cost(), freedom), False
    else:
        sigma, stated = learnt.level or Level(first_sigma, stated=True)

    if learnt.wander and data.curved.any():
        ends = solver.reference_times_of_ends()
        # A long log has no room for two sets of equations.
        del solver
        curves = Wandering(data, learnt.wander, sigma, ends, closely)
        solver = Solver(Equations(data, Basis(data, curves, learnt.wander)), sigma, noise.transmit)
        notes += _coarseness(curves)
    elif learnt.level and not stated:
        solver.refit(sigma)

    distrusted = np.zeros(len(data.gap), dtype=bool)
    if robust and freedom > 0:
        sigma, distrusted = resist_outliers(solver, sigma, estimates_noise=from_residuals)
    in_doubt = noise.adapts or not Misfit(solver.cost(), freedom).passes()
    if evens_out and freedom > 0 and in_doubt and _persistence(solver, distrusted) == 1:
        distrusted = _even_out(solver, sigma, noise.receive or 0.0, freedom, distrusted, robust)

    quadratic, following = reduced(solver)
    misfit, uneven = Misfit(solver.cost(), max(freedom + quadratic.nullity, 0)), np.ndim(solver.unevenness) > 0
    residuals = Residuals(misfit, Level(sigma, stated), _persistence(solver, distrusted), uneven)
    errors = np.where(distrusted, solver.surprise()[0], 0.0)
    return Timing(data, solver, quadratic, following, residuals, learnt.wander, errors, tuple(notes))


def _with_waits(data: Observations, assumed: Assumptions) -> Timing:
    """The waits are fitted to the residuals, so only the pattern of these is left to test."""
    plain = _fit_with(data, assumed, Learnt(None, None), robust=False, evens_out=False)
    if (freedom := plain.residuals.misfit.freedom) < FEWEST_FOR_WAITS:
        return replace(plain, notes=(*plain.notes, _TOO_FEW_TO_QUEUE))
    noise = max(plain.sigma * plain.residuals.misfit.ratio() ** 0.5, FLOOR)
    fit = fit_queued(data, assumed, noise)
    solver, curves = fit.solver, fit.solver.equations.basis.curves
    pulls = solver.covariance.weigh(solver.residual)
    residuals = Residuals(Misfit(freedom, freedom), Level(fit.sharpness, stated=False), persistence(data, pulls))
    notes = (*fit.finish(), *(_coarseness(curves) if isinstance(curves, Wandering) else ()))
    return Timing(data, solver, *reduced(solver), residuals, fit.wander, np.zeros(len(pulls)), notes, fit.queues)


def _persistence(solver: Solver, distrusted: Array) -> float:
    return persistence(solver.equations.data, np.where(distrusted, 0.0, solver.covariance.centred(solver.residual)))


def _even_out(solver: Solver, sigma: float, least: float, freedom: int, distrusted: Array, robust: bool) -> Array:
    """Refit with each link's own noise, if they differ, but none below the `least`. Returns the outliers."""
    data = solver.equations.data
    for _ in range(_EVENING_ROUNDS):
        innovation, deviation = solver.surprise()
        variances = uneven_variances(
            data, (innovation / deviation * sigma) ** 2 * solver.unevenness, freedom, ~distrusted
        )
        if variances is None or not CLEARLY_MORE * least < variances.max() ** 0.5 < _BEYOND_NOISE * sigma:
            break
        if not robust and (innovation[strays(data)] ** 2).sum() > _STRAY_SHARE * (innovation @ innovation):
            break
        solver.unevenness = np.maximum(variances, least**2) / sigma**2
        solver.refit(sigma)
        if robust:
            distrusted = resist_outliers(solver, sigma, estimates_noise=False)[1]
    return distrusted


def _coarseness(curves: Wandering) -> list[str]:
    if not curves.coarse:
        return []
    return [
        f"the log is so long that the clocks are followed only every {curves.spacing:.3g} s; "
        "a shorter part of it would be fitted more closely"
    ]
