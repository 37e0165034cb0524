"""Step I of the paper: clocks, and ranges from one sensor to the anchors, by linear least squares."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from estimators.checks import diagnosis
from estimators.checks.fit import Part, passes, persistence
from estimators.model.covariance import FLOOR, Noise, stated_sigma
from estimators.model.observations import Observations, UndeterminedError, observe
from estimators.numerics.algebra import Factor, dense
from estimators.timing.curves import Straight, time_base
from estimators.timing.fitting import Equations, tolerance
from sim.log.base.arrays import Array
from sim.log.base.errors import InputError, listing
from sim.log.links import Links
from sim.log.site import Site

# How much the other unknowns may inflate the variance of one.
_SINGULAR = 1e10
# The most links times nodes of a log that is stacked with others, and the most logs in a stack.
_SHORT, _STACK = 20_000, 100


class LinearFit(NamedTuple):
    """The unknowns (each node's line, then the ranges), their covariance, and the paper's (AᵀA)⁻¹ up to a factor."""

    values: Array
    covariance: Array
    inverse: Array


class Ranging(NamedTuple):
    """`plain` is the paper's unweighted fit, and `weighted` the one that knows about shared transmit errors."""

    links: Links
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


class _System:
    """The paper's A and t in metres, for one log or for a stack of logs that have the same messages."""

    def __init__(self, links: Links, sites: Sequence[Site]) -> None:
        site = sites[0]
        self.sensor = sensor = _sensor(links, site)
        self.data = data = observe(links, site)
        if not data.reached.all():
            names = listing(name for name, reached in zip(links.names, data.reached, strict=True) if not reached)
            raise UndeterminedError(f"{names}: no path to the reference {site.reference}; method 'ml' solves the rest")
        nowhere = (0.0,) * (site.space or 2)
        places = [[own.anchors.get(name, nowhere) for name in links.names] for own in sites]
        self.positions = np.array(places if data.gap.ndim > 1 else places[0])
        free = (data.pairs == sensor).any(axis=1)
        apart = self.positions[..., data.pairs[:, 0], :] - self.positions[..., data.pairs[:, 1], :]
        self.target = (np.sqrt((apart * apart).sum(axis=-1)) * ~free)[..., data.pair] - data.gap
        self.basis = Straight(data)
        self.design = Equations(data, self.basis, free).design
        self.pairs = data.pairs[free]
        self.anchors = self.positions[..., self.pairs.sum(axis=1) - sensor, :]
        self.base = np.stack(time_base(data, site.epoch), axis=-2)
        # The reference's line is zero, and takes its place among the others' as the last, empty, unknown.
        self._order = np.concatenate((self.basis.columns.ravel(), np.arange(self.basis.size, self.design.shape[-1])))

    def values(self, values: Array) -> Array:
        return np.asarray(np.concatenate((values, 0 * values[..., :1]), axis=-1)[..., self._order])

    def matrix(self, matrix: Array) -> Array:
        full = np.zeros((*matrix.shape[:-2], matrix.shape[-1] + 1, matrix.shape[-1] + 1))
        full[..., :-1, :-1] = matrix
        return np.asarray(full[..., self._order[:, None], self._order])

    def stalls(self, values: Array) -> Array:
        """Whether the clocks fit best by standing still, as they do when nothing fixes their common rate."""
        data, size = self.data, self.basis.size
        rise = values[..., 1:size:2] - values[..., :size:2]
        return np.asarray((rise < -0.75 * data.speed * data.span[..., data.clocked]).any(axis=-1))


def step_one_together(cases: Sequence[tuple[Links, Site]]) -> list[Ranging | None]:
    """`step_one` in arrays, for short logs that share their messages and have white noise of a stated size.

    It leaves None for any log that is not so, or that does not fit well; `step_one` then has more to say.
    """
    results: list[Ranging | None] = [None] * len(cases)
    alike: dict[object, list[int]] = {}
    for index, (links, site) in enumerate(cases if len(cases) > 1 else ()):
        simple = site.stamps.rx_sigma and not (site.stamps.tx_sigma or site.nodes or site.asymmetry)
        if simple and len(links) * len(links.names) <= _SHORT:
            messages = (links.names, links.message.tobytes(), links.sender.tobytes(), links.receiver.tobytes())
            frame = (site.speed, site.reference, site.epoch, site.space, *site.anchors)
            alike.setdefault((messages, frame), []).append(index)
    for members in alike.values():
        for start in range(0, len(members) - 1, _STACK):
            chosen = members[start : start + _STACK]
            with suppress(InputError, np.linalg.LinAlgError):
                for index, ranging in zip(chosen, _stacked([cases[index] for index in chosen]), strict=True):
                    results[index] = ranging
    return results


def _stacked(cases: list[tuple[Links, Site]]) -> Iterator[Ranging | None]:
    columns = ("sent_whole", "sent_part", "heard_whole", "heard_part")
    stamps: dict[str, Any] = {name: np.array([getattr(links, name) for links, _ in cases]) for name in columns}
    system = _System(replace(cases[0][0], **stamps), [site for _, site in cases])
    design, target = system.design, system.target[..., None]
    normal = design.mT @ design
    inverse = np.linalg.inv(normal)
    values = inverse @ (design.mT @ target)
    values += inverse @ (design.mT @ (target - design @ values))
    costs = ((design @ values - target) ** 2).sum(axis=(1, 2)).tolist()
    inflation = np.abs(inverse.diagonal(axis1=1, axis2=2) * normal.diagonal(axis1=1, axis2=2)).max(axis=1)
    sound = (inflation < _SINGULAR / 100) & ~system.stalls(values[..., 0])
    freedom, values, units = design.shape[1] - design.shape[2], system.values(values[..., 0]), system.matrix(inverse)
    for row, (links, site) in enumerate(cases):
        sigma = stated_sigma(site) or 0.0
        fit, timing = LinearFit(values[row], units[row] * sigma**2, units[row]), (costs[row] / sigma**2, freedom)
        where = (system.sensor, system.positions[row], system.pairs, system.anchors[row], system.base[row])
        yield (
            Ranging(links, site, *where, fit, fit, sigma, True, timing, 1.0) if sound[row] and passes(timing) else None
        )


def step_one(links: Links, site: Site) -> Ranging:
    system = _System(links, [site])
    data, design, target = system.data, system.design, system.target

    def fitted(noise: Noise) -> tuple[Array, Array, Array]:
        normal, size = noise.normal(design)
        inverse = _inverse(dense(normal), size)
        if inverse is None:
            raise _refusal(data, site, system.sensor, dense(normal), size, system.basis)
        values = inverse @ (design.T @ noise.weigh(target))
        values += inverse @ (design.T @ noise.weigh(target - design @ values))
        return values, inverse, design @ values - target

    noise = Noise(data, 1.0, 0.0)
    values, inverse, residual = fitted(noise)
    freedom, cost = len(target) - len(values), float(residual @ residual)
    stated, shared = stated_sigma(site), (site.stamps.tx_sigma * site.speed) ** 2
    sigma = stated or max(float(np.sqrt(cost / freedom)) if freedom else 1.0, FLOOR)
    unit = system.matrix(inverse)
    plain = weighted = LinearFit(system.values(values), unit * sigma**2, unit)
    cost /= sigma**2
    if shared:
        spread = system.matrix(inverse @ dense(noise.shared_normal(design)) @ inverse) * shared
        for _ in range(20):
            noise = Noise(data, sigma**2, shared)
            values, inverse, residual = fitted(noise)
            cost = noise.cost(residual)
            if stated or not freedom or abs(cost / freedom - 1) < 0.02 or (sigma == FLOOR and cost < freedom):
                break
            sigma = max(sigma * float(np.sqrt(cost / freedom)), FLOOR)
        plain = LinearFit(plain.values, unit * sigma**2 + spread, unit)
        weighted = LinearFit(system.values(values), system.matrix(inverse), system.matrix(inverse))
    if system.stalls(values):
        raise UndeterminedError(
            f"too few messages tie the other clocks to the reference {site.reference}; it needs at least 3, "
            "in both directions"
        )
    persists = 1.0 if stated and passes((cost, freedom)) else persistence(data, residual)
    where = (system.sensor, system.positions, system.pairs, system.anchors, system.base)
    return Ranging(links, site, *where, plain, weighted, sigma, stated is not None, (cost, freedom), persists)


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
    return np.asarray(inverse) if (inverse.diagonal() * size).max() < _SINGULAR else None


def _refusal(data: Observations, site: Site, sensor: int, normal: Array, size: Array, basis: Straight) -> InputError:
    links = data.links
    loose = Factor(normal, size).leak(np.eye(len(size))) > tolerance(data, 1.0)
    clocks = np.asarray(np.append(loose, False)[basis.columns].any(axis=1))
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
