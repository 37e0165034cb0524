"""Step I of the paper: clocks, and ranges from one sensor to the anchors, by linear least squares."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from estimators import diagnosis
from estimators.algebra import Factor, dense
from estimators.clocks import Straight, time_base
from estimators.fit import Part, passes, persistence
from estimators.noise import FLOOR, Noise, stated_sigma
from estimators.observations import Observations, UndeterminedError, observe
from estimators.timing import Equations, tolerance
from sim.log.arrays import Array
from sim.log.errors import InputError, listing
from sim.log.links import Links
from sim.log.site import Site


@dataclass(frozen=True)
class LinearFit:
    """The unknowns (each node's line, then the ranges), their covariance, and the paper's (AᵀA)⁻¹ up to a factor."""

    values: Array
    covariance: Array
    inverse: Array


@dataclass(frozen=True)
class Ranging:
    """`plain` is the paper's unweighted fit, and `weighted` the one that knows about shared transmit errors."""

    data: Observations
    site: Site
    sensor: int
    positions: Array
    pairs: Array
    anchors: Array
    time_base: Array
    plain: LinearFit
    weighted: LinearFit
    sigma: float
    stated: bool
    timing: Part
    persistence: float


def step_one(links: Links, site: Site) -> Ranging:
    sensor, data = _sensor(links, site), observe(links, site)
    space = site.space or 2
    if not data.reached.all():
        names = listing(name for name, reached in zip(links.names, data.reached, strict=True) if not reached)
        raise UndeterminedError(f"{names}: no path to the reference {site.reference}; method 'ml' solves the rest")
    positions = np.array([site.anchors.get(name, (0.0,) * space) for name in links.names])
    free = (data.pairs == sensor).any(axis=1)
    apart = positions[data.pairs[:, 0]] - positions[data.pairs[:, 1]]
    target = (np.sqrt((apart * apart).sum(axis=1)) * ~free)[data.pair] - data.gap
    basis = Straight(data)
    design = Equations(data, basis, free).design
    pairs = data.pairs[free]
    # The reference's line is zero, and takes its place among the others' as the last, empty, unknown.
    order = np.concatenate((basis.columns.ravel(), np.arange(basis.size, design.shape[1])))

    def fitted(noise: Noise) -> tuple[Array, Array, Array]:
        normal, size = noise.normal(design)
        inverse = _inverse(dense(normal), size)
        if inverse is None:
            raise _refusal(data, site, sensor, dense(normal), size, basis)
        values = inverse @ (design.T @ noise.weigh(target))
        values += inverse @ (design.T @ noise.weigh(target - design @ values))
        return values, inverse, design @ values - target

    def padded(matrix: Array) -> Array:
        full = np.zeros((len(matrix) + 1,) * 2)
        full[:-1, :-1] = matrix
        return np.asarray(full[order][:, order])

    noise = Noise(data, 1.0, 0.0)
    values, inverse, residual = fitted(noise)
    freedom, cost = len(target) - len(values), float(residual @ residual)
    stated, shared = stated_sigma(site), (site.stamps.tx_sigma * site.speed) ** 2
    sigma = stated or max(float(np.sqrt(cost / freedom)) if freedom else 1.0, FLOOR)
    unit = padded(inverse)
    plain = weighted = LinearFit(np.append(values, 0.0)[order], unit * sigma**2, unit)
    cost /= sigma**2
    if shared:
        sums = noise.by_message(design)
        spread = padded(inverse @ dense(sums.T @ sums) @ inverse) * shared
        for _ in range(20):
            noise = Noise(data, sigma**2, shared)
            values, inverse, residual = fitted(noise)
            cost = noise.cost(residual)
            if stated or not freedom or abs(cost / freedom - 1) < 0.02 or (sigma == FLOOR and cost < freedom):
                break
            sigma = max(sigma * float(np.sqrt(cost / freedom)), FLOOR)
        plain = LinearFit(plain.values, unit * sigma**2 + spread, unit)
        weighted = LinearFit(np.append(values, 0.0)[order], padded(inverse), padded(inverse))
    if (values[1 : basis.size : 2] - values[: basis.size : 2] < -0.75 * site.speed * data.span[data.clocked]).any():
        raise UndeterminedError(
            f"too few messages tie the other clocks to the reference {site.reference}; it needs at least 3, "
            "in both directions"
        )
    persists = 1.0 if stated and passes((cost, freedom)) else persistence(data, residual)
    anchors = positions[pairs.sum(axis=1) - sensor]
    base = np.array(time_base(data, site.epoch))
    noise_terms = (sigma, stated is not None, (cost, freedom), persists)
    return Ranging(data, site, sensor, positions, pairs, anchors, base, plain, weighted, *noise_terms)


def _sensor(links: Links, site: Site) -> int:
    unknown = [name for name in links.names if name not in site.anchors]
    if len(unknown) != 1 or not site.anchors:
        found = f"{len(unknown)} unknown nodes" + (f" ({listing(unknown)})" if unknown else "")
        raise InputError(
            f"the paper's estimators locate one sensor among anchors, but the log has {found}; use method 'ml'"
        )
    if np.isnan(links.sent_part).any():
        raise InputError("the paper's estimators need a transmit stamp on every message; use method 'ml'")
    return links.names.index(unknown[0])


def _inverse(normal: Array, size: Array) -> Array | None:
    """The inverse, or None if the matrix is singular to working precision."""
    if not len(size) or not size.all():
        return None
    root, failed = lapack.dpotrf(normal, lower=True)
    if failed:
        return None
    half = lapack.dtrtri(root, lower=True)[0]
    inverse = half.T @ half
    return np.asarray(inverse) if (inverse.diagonal() * size).max() < 1e10 else None


def _refusal(data: Observations, site: Site, sensor: int, normal: Array, size: Array, basis: Straight) -> InputError:
    links = data.links
    loose = Factor(normal, size).leak(np.eye(len(size))) > tolerance(data, 1.0)
    clocks = np.append(loose, False)[basis.columns].any(axis=1)
    sends, hears = links.sender == sensor, links.receiver == sensor
    one_way = np.setxor1d(links.receiver[sends], links.sender[hears])
    clocks[sensor] = False
    if not (sends.any() and hears.any()):
        reason = diagnosis.why_undetermined(links, sensor, True, site, site.space or 2)
        reason = reason if "direction" in reason else f"its messages go in one direction only, and {reason}"
    elif len(one_way):
        reason = f"its messages with {listing(links.names[node] for node in one_way)} go in one direction only"
    else:
        which = listing(name for name, bad in zip(links.names, clocks, strict=True) if bad) or "the anchors"
        reason = f"it has too few messages with {which}; each link needs at least 3, in both directions"
    return UndeterminedError(f"node {links.names[sensor]}: {reason}; method 'ml' solves whatever the log allows")
