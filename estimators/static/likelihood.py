"""Maximum likelihood for any log and any model, and the bound that goes with it."""

from dataclasses import replace

import numpy as np

from estimators.checks import diagnosis
from estimators.checks.fit import Fit, assess
from estimators.checks.screening import wild_errors
from estimators.layout.geometry import Facts
from estimators.layout.placing import Placement, Placer
from estimators.layout.rigidity import without_rigid_motion
from estimators.model.observations import Observations, UndeterminedError, observe
from estimators.numerics.algebra import dense
from estimators.result import DistrustedLink, DistrustedStamp, Estimate, Solution
from estimators.timing.curves import clock_table, time_base
from estimators.timing.fitting import OUTLIER, Timing, fit_timing, loose_clocks, tolerance
from sim.log.base.arrays import Array, run_starts
from sim.log.base.errors import listing
from sim.log.links import Links
from sim.log.site import Site


def usable(links: Links, site: Site) -> tuple[Observations, tuple[DistrustedStamp, ...]]:
    """The links without the stamps of clocks that cannot be determined. Such a node's sends remain, unstamped.

    A robust model loses its wild links too.
    """
    wild = wild_errors(links) if site.model.robust else np.zeros(0)
    data = observe(links.select(wild == 0) if wild.any() else links, site)
    while (loose := loose_clocks(data)).any():
        kept = replace(data.links, sent_part=np.where(loose[data.links.sender], np.nan, data.links.sent_part))
        try:
            data = observe(kept.select(~loose[kept.receiver]), site)
        except UndeterminedError:
            which = listing(name for name, bad in zip(links.names, loose, strict=True) if bad)
            raise UndeterminedError(
                f"too few messages tie {which} to the reference {site.reference}; each link needs at least 3, "
                "in both directions"
            ) from None
    return data, _distrusted_stamps(links, wild)


def maximum_likelihood(links: Links, site: Site) -> Estimate:
    data, wild = usable(links, site)
    timing = fit_timing(data, site, site.model.robust)
    anchored = any(name in site.anchors for name in data.names)
    for space in [site.space] if site.space else [2, 3]:
        placer = Placer(timing, Facts.of(data, site, space))
        base = placer.unplaced()
        best = placer.place(base)
        geometry, layout = best.geometry, best.layout
        fit, variance, notes = judge(timing, best, site)
        if fit.good:
            break
    solution = solve(timing, best, site, variance)
    if not anchored:
        # Clocks and ranges then rest on the stamps alone, whatever the layout makes of them.
        alone = judge(timing, base, site)[1]
        free = solve(timing, base, site, alone if timing.freedom or timing.stated else variance)
        solution = solution._replace(clocks=free.clocks, ranges=free.ranges, delays=free.delays)

    undetermined = _undetermined(links, data, solution, site)
    relative = not anchored and bool(layout.placed.any())
    bad_links, bad_stamps = (
        _distrusted_links(timing, best),
        wild + _distrusted_stamps(data.links, timing.errors / site.speed),
    )
    notes += [*timing.notes, *diagnosis.cautions(links, site, fit, *time_base(data, site.epoch)[1:])]
    if layout.placed.sum() > geometry.facts.is_anchor.sum() or len(site.anchors) >= space:
        notes += [f"node {name}: {reason}" for name, reason in undetermined.items()]
    elif undetermined:
        notes.append("the log gives clocks and ranges, but has too few anchors or links for positions")
    lost = np.isnan(solution.clocks[:, :2]).any(axis=1) & _stamping(links)
    if names := [name for name, bad in zip(data.names, lost, strict=True) if bad and name not in undetermined]:
        notes.append(
            f"the clocks of {listing(names)} are not determined: too few messages, one direction only, "
            f"or no path to the reference {site.reference}"
        )
    if relative:
        notes.append(f"there are no anchors, so the {space}-D layout may be shifted, rotated or mirrored as a whole")
    if bad_links:
        notes.append(f"distrusted links: {listing(f'{x.a}-{x.b} ({x.bias:+.2f} m)' for x in bad_links)}")
    if bad_stamps:
        which = listing((f"message {x.message} at {x.node}" for x in bad_stamps), 3)
        notes.append(f"distrusted {len(bad_stamps)} stamps of {len(links)} links: {which}")
    return Estimate("ml", solution, fit, tuple(notes), undetermined, bad_links, bad_stamps, timing.wander, relative)


def judge(timing: Timing, placement: Placement, site: Site) -> tuple[Fit, float, list[str]]:
    geometry, layout = placement.geometry, placement.layout
    equations = len(timing.quadratic.pull) - timing.nullity + geometry.priors
    misfit = (geometry.misfit(layout), equations - geometry.width + geometry.factor(layout).nullity())
    noise = (timing.sigma, timing.stated, timing.persistence)
    return assess((timing.cost, timing.freedom), misfit, *noise, site, simple=False)


def solve(timing: Timing, placement: Placement, site: Site, variance: float) -> Solution:
    """Every quantity at a layout, with its covariance times `variance`, or NaN where it is not determined."""
    data, geometry, layout = timing.data, placement.geometry, placement.layout
    factor, limit = geometry.factor(layout), tolerance(data, timing.sigma)
    space = layout.positions.shape[1]

    rows = timing.line_slopes @ geometry.shift_rows(layout)
    lines = (timing.lines + timing.line_slopes @ geometry.shift(layout)).reshape(-1, 2)
    covariance = timing.line_covariance + factor.covariances(rows, 2)
    clocks = clock_table(lines, covariance * variance, *time_base(data, site.epoch), site.speed)
    clocks[factor.leak(rows[1::2] - rows[::2]) > limit] = np.nan
    clocks[factor.leak(rows[::2]) > limit, 1::2] = np.nan
    # With nothing to fix their common rate, a group of clocks fits best by standing still.
    absurd = data.clocked & (lines[:, 1] - lines[:, 0] < -0.75 * data.span * site.speed)
    clocks[absurd | ~data.clocked] = np.nan
    clocks[data.reference] = (1.0, 0.0, 0.0, 0.0)

    rows = geometry.position_rows()
    loose = (factor.leak(rows).reshape(-1, space).max(axis=1) > limit) | absurd
    positions = np.where((loose & ~geometry.facts.is_anchor)[:, None], np.nan, layout.positions)
    if layout.placed.any() and not geometry.facts.is_anchor.any():
        rows = without_rigid_motion(dense(rows), layout.positions)
    covariances = factor.covariances(rows, space) * variance
    covariances[np.isnan(positions[:, 0])] = np.nan

    wanted = np.flatnonzero(~geometry.facts.is_anchor[data.pairs].all(axis=1))
    values, rows = (part[wanted] for part in geometry.ranges(layout))
    ranges = np.column_stack((values, _deviations(factor.covariances(rows, 1), variance)))
    ranges[(factor.leak(rows) > limit) | absurd[data.pairs[wanted]].any(axis=1)] = np.nan

    delays = None
    if geometry.facts.delay_sigma or geometry.facts.shared_delay_sigma:
        deviations = _deviations(factor.covariances(geometry.delay_rows(), 1), variance)
        delays = np.column_stack((layout.delays[:-1] + layout.delays[-1], deviations)) / site.speed
        delays[factor.leak(geometry.delay_rows()) > limit] = np.nan
    return Solution(data.names, positions, covariances, clocks, data.pairs[wanted], ranges, delays, placement.rivals)


def _deviations(covariances: Array, variance: float) -> Array:
    return np.asarray(np.sqrt(np.abs(covariances[:, 0, 0]) * variance))


def _stamping(links: Links) -> Array:
    nodes = np.r_[links.receiver, links.sender[~np.isnan(links.sent_part)]]
    return np.bincount(nodes, minlength=len(links.names)) > 0


def _undetermined(links: Links, data: Observations, solution: Solution, site: Site) -> dict[str, str]:
    """The reason for each unknown node without one position. Raises if there is nothing worth reporting."""
    reasons, space = {}, solution.positions.shape[1]
    unknown = [node for node, name in enumerate(data.names) if name not in site.anchors]
    missing = [node for node in unknown if np.isnan(solution.positions[node, 0])]
    for node in missing:
        reasons[data.names[node]] = diagnosis.why_undetermined(links, node, data.reached[node], site, space)
    nothing = not np.isfinite(solution.ranges[:, 0]).any() and np.isfinite(solution.clocks[:, 0]).sum() <= 1
    if missing and missing == unknown and (nothing or len(site.anchors) > space):
        which = "; ".join(f"node {name}: {reason}" for name, reason in list(reasons.items())[:3])
        raise UndeterminedError(
            f"no position can be determined: {diagnosis.wrong_scale(solution.ranges, site) or which}"
        )
    for node, others in solution.alternatives.items():
        reasons.setdefault(data.names[node], diagnosis.why_ambiguous(links, node, solution.positions, others))
    return reasons


def _distrusted_links(timing: Timing, placement: Placement) -> tuple[DistrustedLink, ...]:
    geometry, names = placement.geometry, timing.data.names
    if not geometry.facts.robust:
        return ()
    biases = geometry.biases(placement.layout)
    bad = np.flatnonzero(geometry.soft & (np.abs(biases) > OUTLIER * geometry.facts.link_sigma))
    bad = bad[np.argsort(-np.abs(biases[bad]))]
    found = zip(timing.data.pairs[bad].tolist(), biases[bad].tolist(), strict=True)
    return tuple(DistrustedLink(names[a], names[b], bias) for (a, b), bias in found)


def _distrusted_stamps(links: Links, errors: Array) -> tuple[DistrustedStamp, ...]:
    """Where all receivers of a message agree on its error, the transmit stamp is the one at fault."""
    if not errors.any():
        return ()
    new = run_starts(links.message)
    starts, messages = np.flatnonzero(new), new.cumsum() - 1
    low, high = np.minimum.reduceat(errors, starts), np.maximum.reduceat(errors, starts)
    by_sender = (np.diff(starts, append=len(new)) > 1) & (low * high > 0) & (high - low < 0.5 * np.abs(high + low))
    found = []
    for row in np.flatnonzero(errors).tolist():
        label, message = links.ids[links.message[row]], messages[row]
        label = label.item() if isinstance(label, np.generic) else label
        if not by_sender[message]:
            found.append(DistrustedStamp(label, links.names[links.receiver[row]], "rx", float(errors[row])))
        elif new[row]:
            error = -float(low[message] + high[message]) / 2
            found.append(DistrustedStamp(label, links.names[links.sender[row]], "tx", error))
    return tuple(found)
