"""Clocks, and a free flight for each pair of nodes, fitted to the stamps."""

from dataclasses import dataclass

import numpy as np

from estimators.checks.fit import Misfit, Residuals, persistence
from estimators.model.assumptions import Assumptions
from estimators.model.clock_dynamics import Diffusion
from estimators.model.noise_level import Level, matching_sigma
from estimators.model.observations import Observations
from estimators.model.wander_fit import TOO_SHORT, learn
from estimators.timing.curves import Straight, Wandering
from estimators.timing.equations import Equations, Solver, tolerance
from estimators.timing.outliers import resist_outliers
from estimators.timing.reduction import FollowingLines, Quadratic, reduced
from sim.log.base.arrays import Array


@dataclass(frozen=True)
class Timing:
    """`errors` is the miss (m) of each link that is distrusted, and 0 for the rest."""

    data: Observations
    quadratic: Quadratic
    lines: FollowingLines
    residuals: Residuals
    wander: Diffusion | None
    errors: Array
    notes: tuple[str, ...]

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


def fit_timing(data: Observations, assumed: Assumptions, robust: bool) -> Timing:
    """Fit straight clocks, settle the noise, let the clocks wander if they may, and then distrust the outliers."""
    noise, learnt = assumed.noise, learn(data, assumed)
    # Where nothing is stated, any noise will do for a start: it only scales the cost.
    first_sigma = noise.receive or noise.transmit or 1.0
    solver = Solver(Equations(data, Straight(data)), first_sigma, noise.transmit)
    # A message with no transmit stamp uses up one of its links to say when it was sent.
    freedom = len(data.gap) - int((~data.stamped[data.starts]).sum()) - len(solver.point)
    notes = [TOO_SHORT] if learnt.too_short and freedom > 0 else []

    from_residuals = learnt.level is None and noise.receive is None
    if from_residuals:
        sigma, stated = matching_sigma(solver.refit, first_sigma, solver.cost(), freedom), False
    else:
        sigma, stated = learnt.level or Level(first_sigma, stated=True)

    if learnt.wander:
        ends = _reference_times_of_ends(solver)
        # A long log has no room for two sets of equations.
        del solver
        curves = Wandering(data, learnt.wander, sigma, ends)
        solver = Solver(Equations(data, curves), sigma, noise.transmit)
        notes += _coarseness(curves)
    elif learnt.level and not stated:
        solver.refit(sigma)

    distrusted = np.zeros(len(data.gap), dtype=bool)
    if robust and freedom > 0:
        sigma, distrusted = resist_outliers(solver, sigma, estimates_noise=from_residuals)

    quadratic, lines = reduced(solver)
    misfit = Misfit(solver.cost(), max(freedom + quadratic.nullity, 0))
    trusted_residuals = np.where(distrusted, 0.0, solver.covariance.centred(solver.residual))
    residuals = Residuals(misfit, Level(sigma, stated), persistence(data, trusted_residuals))
    errors = np.where(distrusted, solver.surprise()[0], 0.0)
    return Timing(data, quadratic, lines, residuals, learnt.wander, errors, tuple(notes))


def _reference_times_of_ends(straight: Solver) -> Array:
    """When each node took its first and its last stamp, going by straight clocks."""
    data, basis = straight.equations.data, straight.equations.basis
    lines = (basis.lines() @ straight.point[: straight.clocks]).reshape(-1, 2)
    return np.asarray(np.column_stack((data.first, data.last)) + lines / data.speed)


def _coarseness(curves: Wandering) -> list[str]:
    if not curves.coarse:
        return []
    return [
        f"the log is so long that the clocks are followed only every {curves.spacing:.3g} s; "
        "a shorter part of it would be fitted more closely"
    ]
