"""Step I of the paper: clocks, and ranges from one sensor to the anchors, by linear least squares."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from estimators.checks.fit import Misfit, Residuals, persistence
from estimators.model.assumptions import Assumptions
from estimators.model.covariance import LinkCovariance
from estimators.model.noise_level import FLOOR, Level, matching_sigma
from estimators.model.observations import UndeterminedError
from estimators.numerics.algebra import dense
from estimators.paper.system import System
from estimators.timing.unevenness import uneven_variances
from sim.log.links import Links
from sim.utilities.arrays import Array
from sim.utilities.errors import InputError

# How much the other unknowns may inflate the variance of one before six digits are all that is left of it. A stack is
# inverted with less care, so it keeps a wide margin.
_SINGULAR, _SINGULAR_IN_STACK = 1e10, 1e8
# The most links times nodes of a log that is stacked with others, and the most logs in a stack: tens of megabytes.
_SHORT, _STACK = 20_000, 100


class LinearFit(NamedTuple):
    """The unknowns (each node's line, then the ranges), their covariance, and the paper's (AᵀA)⁻¹ up to a factor."""

    values: Array
    covariance: Array
    inverse: Array


class Ranging(NamedTuple):
    """`plain` is the paper's unweighted fit, and `weighted` the one that knows about shared transmit errors.

    A log that was solved in a stack has no `system` of its own.
    """

    links: Links
    assumed: Assumptions
    sensor: int
    positions: Array
    pairs: Array
    anchors: Array
    time_base: Array
    plain: LinearFit
    weighted: LinearFit
    residuals: Residuals
    system: System | None = None


def step_one(links: Links, assumed: Assumptions) -> Ranging:
    system, noise = System(links, [assumed]), assumed.noise
    solver = _Solver(system, noise.transmit)
    freedom, stated = len(system.target) - len(solver.values), noise.receive is not None
    unweighted, unit = solver.values, solver.inverse
    sigma = noise.receive or max(math.sqrt(solver.cost / freedom) if freedom else 1.0, FLOOR)

    if noise.transmit:
        from_senders = unit @ dense(solver.covariance.shared_normal(system.design)) @ unit * noise.transmit**2
        cost = solver.refit(sigma)
        sigma = sigma if stated else matching_sigma(solver.refit, sigma, cost, freedom)
        plain = LinearFit(system.values(unweighted), system.matrix(unit * sigma**2 + from_senders), system.matrix(unit))
        covariance = system.matrix(solver.inverse)
        weighted, misfit = LinearFit(system.values(solver.values), covariance, covariance), Misfit(solver.cost, freedom)
    else:
        unit = system.matrix(unit)
        plain = weighted = LinearFit(system.values(unweighted), unit * sigma**2, unit)
        misfit = Misfit(solver.cost / sigma**2, freedom)

    if system.stalls(solver.values):
        raise UndeterminedError(
            f"too few messages tie the other clocks to the reference {assumed.reference}; it needs at least 3, "
            "in both directions"
        )
    persists = 1.0 if stated and misfit.passes() else persistence(system.data, solver.residual)
    where = (system.sensor, system.positions, system.pairs, system.anchors, system.base)
    residuals = Residuals(misfit, Level(sigma, stated), persists, not stated and solver.is_uneven(sigma, freedom))
    return Ranging(links, assumed, *where, plain, weighted, residuals, system)


class _Solver:
    """The latest fit of one system. The first is unweighted."""

    def __init__(self, system: System, tx_sigma: float) -> None:
        self._system, self._tx_sigma = system, tx_sigma
        self._solve(LinkCovariance(system.data, 1.0, 0.0))

    def refit(self, sigma: float) -> float:
        self._solve(LinkCovariance(self._system.data, sigma**2, self._tx_sigma**2))
        return self.cost

    def is_uneven(self, sigma: float, freedom: int) -> bool:
        data, own = self._system.data, np.full(len(self.residual), sigma**2)
        innovation, deviation = LinkCovariance(data, own, self._tx_sigma**2).surprise(self.residual, own)
        return freedom > 0 and uneven_variances(data, (innovation / deviation) ** 2 * own, freedom, own > 0) is not None

    def _solve(self, covariance: LinkCovariance) -> None:
        design, target = self._system.design, self._system.target
        normal, size = covariance.normal(design)
        inverse = _inverse(dense(normal), size)
        if inverse is None:
            raise self._system.refusal(dense(normal), size)
        values = inverse @ (design.T @ covariance.weigh(target))
        # The second pass takes back what rounding lost of offsets that are light-seconds long.
        values += inverse @ (design.T @ covariance.weigh(target - design @ values))
        self.covariance, self.values, self.inverse = covariance, values, inverse
        self.residual = design @ values - target
        self.cost = covariance.cost(self.residual)


def _inverse(normal: Array, size: Array) -> Array | None:
    """The inverse, or None if the matrix is singular to working precision."""
    if not len(size) or not size.all():
        return None
    root, failed = lapack.dpotrf(normal, lower=True)
    if failed:
        return None
    half = lapack.dtrtri(root, lower=True)[0]
    inverse = half.T @ half
    return np.asarray(inverse) if (inverse.diagonal() * size).max() < _SINGULAR else None


def step_one_together(cases: Sequence[tuple[Links, Assumptions]]) -> list[Ranging | None]:
    """`step_one` in arrays, for short logs that share their messages and have white noise of a stated size.

    It leaves None for any log that is not so, or that does not fit well; `step_one` then has more to say.
    """
    results: list[Ranging | None] = [None] * len(cases)
    alike: dict[object, list[int]] = {}
    for index, (links, assumed) in enumerate(cases if len(cases) > 1 else ()):
        simple = assumed.noise.receive and not (assumed.noise.transmit or assumed.knows_delays)
        if simple and len(links) * len(links.names) <= _SHORT:
            messages = (links.names, links.message.tobytes(), links.sender.tobytes(), links.receiver.tobytes())
            frame = (assumed.speed, assumed.reference, assumed.epoch, assumed.space, *assumed.anchors)
            alike.setdefault((messages, frame), []).append(index)
    for members in alike.values():
        for start in range(0, len(members) - 1, _STACK):
            chosen = members[start : start + _STACK]
            with suppress(InputError, np.linalg.LinAlgError):
                for index, ranging in zip(chosen, _stacked([cases[index] for index in chosen]), strict=True):
                    results[index] = ranging
    return results


def _stacked(cases: list[tuple[Links, Assumptions]]) -> Iterator[Ranging | None]:
    columns = ("sent_whole", "sent_part", "heard_whole", "heard_part")
    stamps: dict[str, Any] = {name: np.array([getattr(links, name) for links, _ in cases]) for name in columns}
    system = System(replace(cases[0][0], **stamps), [assumed for _, assumed in cases])
    design, target = system.design, system.target[..., None]
    normal = design.mT @ design
    inverse = np.linalg.inv(normal)
    values = inverse @ (design.mT @ target)
    values += inverse @ (design.mT @ (target - design @ values))
    costs = ((design @ values - target) ** 2).sum(axis=(1, 2)).tolist()
    inflation = np.abs(inverse.diagonal(axis1=1, axis2=2) * normal.diagonal(axis1=1, axis2=2)).max(axis=1)
    sound = (inflation < _SINGULAR_IN_STACK) & ~system.stalls(values[..., 0])
    freedom, values, units = design.shape[1] - design.shape[2], system.values(values[..., 0]), system.matrix(inverse)
    for row, (links, assumed) in enumerate(cases):
        sigma = assumed.noise.receive or 0.0
        fit, misfit = LinearFit(values[row], units[row] * sigma**2, units[row]), Misfit(costs[row] / sigma**2, freedom)
        where = (system.sensor, system.positions[row], system.pairs, system.anchors[row], system.base[row])
        ranging = Ranging(links, assumed, *where, fit, fit, Residuals(misfit, Level(sigma, stated=True)))
        yield ranging if sound[row] and misfit.passes() else None
