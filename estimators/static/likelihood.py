"""Maximum likelihood for any log and any model."""

from dataclasses import replace

import numpy as np

from estimators.checks import diagnosis
from estimators.checks.fit import Misfit, Verdict, assess
from estimators.checks.screening import wild_errors
from estimators.layout.facts import Facts
from estimators.layout.placing import Placement, Placer
from estimators.model.assumptions import Assumptions
from estimators.model.observations import Observations, UndeterminedError, observe
from estimators.result import CLOCK_VALUES, ML, SKEW, VALUE, DistrustedLink, DistrustedStamp, Estimate, Solution
from estimators.static.distrust import distrusted_links, distrusted_stamps
from estimators.static.readout import Readout
from estimators.timing.equations import loose_clocks
from estimators.timing.fitting import Timing, fit_timing
from estimators.timing.lines import TimeBase
from sim.log.base.errors import listing
from sim.log.links import Links


def usable(links: Links, assumed: Assumptions) -> tuple[Observations, tuple[DistrustedStamp, ...]]:
    """The links without the stamps of clocks that cannot be determined. Such a node's sends remain, unstamped.

    A robust model loses its wild links too.
    """
    wild = wild_errors(links) if assumed.robust else np.zeros(0)
    data = observe(links.select(wild == 0) if wild.any() else links, assumed)
    while (loose := loose_clocks(data)).any():
        kept = replace(data.links, sent_part=np.where(loose[data.links.sender], np.nan, data.links.sent_part))
        try:
            data = observe(kept.select(~loose[kept.receiver]), assumed)
        except UndeterminedError:
            which = listing(name for name, bad in zip(links.names, loose, strict=True) if bad)
            raise UndeterminedError(
                f"too few messages tie {which} to the reference {assumed.reference}; each link needs at least 3, "
                "in both directions"
            ) from None
    return data, distrusted_stamps(links, wild)


def maximum_likelihood(links: Links, assumed: Assumptions) -> Estimate:
    """Fit the timing, find the layout that suits it best, read the answers off that, and say what qualifies them."""
    data, wild_stamps = usable(links, assumed)
    timing = fit_timing(data, assumed, assumed.robust)
    unplaced, best, verdict = _best_layout(timing, assumed)
    solution = Readout(timing, best, verdict.variance).solution(assumed.epoch)
    anchored = best.geometry.facts.is_anchor.any()
    if not anchored:
        # Clocks and ranges then rest on the stamps alone, whatever the layout makes of them.
        variance = (judge(timing, unplaced, assumed) if timing.knows_noise else verdict).variance
        free = Readout(timing, unplaced, variance)
        solution = solution._replace(clocks=free.clocks(assumed.epoch), ranges=free.ranges()[1], delays=free.delays())

    undetermined = _undetermined(links, data, solution, assumed)
    relative = not anchored and bool(best.layout.placed.any())
    bad_links = distrusted_links(best, data.names)
    bad_stamps = wild_stamps + distrusted_stamps(data.links, timing.errors / assumed.speed)
    base = TimeBase.of(data, assumed.epoch)
    warnings = (
        *verdict.warnings,
        *timing.notes,
        *diagnosis.cautions(links, assumed, verdict.fit, base.since_epoch, base.span),
        *_position_notes(best, undetermined, assumed),
        *_clock_notes(links, solution, undetermined, assumed),
        *_frame_notes(solution, relative),
        *_distrust_notes(bad_links, bad_stamps, len(links)),
    )
    wander = timing.wander.wander(assumed.speed) if timing.wander else None
    return Estimate(ML, solution, verdict.fit, warnings, undetermined, bad_links, bad_stamps, wander, relative)


def _best_layout(timing: Timing, assumed: Assumptions) -> tuple[Placement, Placement, Verdict]:
    """The fits without and with the unknown nodes. Where the site leaves it open, in a plane if that fits."""
    for space in [assumed.space] if assumed.space else [2, 3]:
        placer = Placer(timing, Facts.of(timing.data, assumed, space))
        unplaced = placer.unplaced()
        best = placer.place(unplaced)
        verdict = judge(timing, best, assumed)
        if verdict.fit.good:
            break
    return unplaced, best, verdict


def judge(timing: Timing, placement: Placement, assumed: Assumptions) -> Verdict:
    geometry, layout, quadratic = placement.geometry, placement.layout, timing.quadratic
    equations = len(quadratic.downhill) - quadratic.nullity + geometry.priors
    unknowns = geometry.width - geometry.factor(layout).nullity()
    return assess(timing.residuals, Misfit(geometry.misfit(layout), equations - unknowns), assumed, by_paper=False)


def _undetermined(links: Links, data: Observations, solution: Solution, assumed: Assumptions) -> dict[str, str]:
    """The reason for each unknown node without one position. Raises if there is nothing worth reporting."""
    reasons, space = {}, solution.positions.shape[1]
    unknown = [node for node, name in enumerate(data.names) if name not in assumed.anchors]
    missing = [node for node in unknown if np.isnan(solution.positions[node, 0])]
    for node in missing:
        reasons[data.names[node]] = diagnosis.why_undetermined(links, node, data.reached[node], assumed, space)
    ranges = solution.ranges[:, VALUE]
    only_the_reference = not np.isfinite(ranges).any() and np.isfinite(solution.clocks[:, SKEW]).sum() <= 1
    if missing and missing == unknown and (only_the_reference or len(assumed.anchors) > space):
        which = "; ".join(f"node {name}: {reason}" for name, reason in list(reasons.items())[:3])
        raise UndeterminedError(f"no position can be determined: {diagnosis.wrong_scale(ranges, assumed) or which}")
    for node, others in solution.alternatives.items():
        reasons.setdefault(data.names[node], diagnosis.why_ambiguous(links, node, solution.positions, others))
    return reasons


def _position_notes(best: Placement, undetermined: dict[str, str], assumed: Assumptions) -> list[str]:
    placed_any = best.layout.placed.sum() > best.geometry.facts.is_anchor.sum()
    if placed_any or len(assumed.anchors) >= best.layout.positions.shape[1]:
        return [f"node {name}: {reason}" for name, reason in undetermined.items()]
    return ["the log gives clocks and ranges, but has too few anchors or links for positions"] * bool(undetermined)


def _clock_notes(links: Links, solution: Solution, undetermined: dict[str, str], assumed: Assumptions) -> list[str]:
    stamping = np.flatnonzero(np.bincount(np.r_[links.receiver, links.sender[~np.isnan(links.sent_part)]]))
    lost = stamping[np.isnan(solution.clocks[stamping, CLOCK_VALUES]).any(axis=1)]
    names = [links.names[node] for node in lost if links.names[node] not in undetermined]
    if not names:
        return []
    return [
        f"the clocks of {listing(names)} are not determined: too few messages, one direction only, "
        f"or no path to the reference {assumed.reference}"
    ]


def _frame_notes(solution: Solution, relative: bool) -> list[str]:
    space = solution.positions.shape[1]
    return [f"there are no anchors, so the {space}-D layout may be shifted, rotated or mirrored as a whole"] * relative


def _distrust_notes(links: tuple[DistrustedLink, ...], stamps: tuple[DistrustedStamp, ...], total: int) -> list[str]:
    notes = []
    if links:
        notes.append(f"distrusted links: {listing(f'{x.a}-{x.b} ({x.bias:+.2f} m)' for x in links)}")
    if stamps:
        which = listing((f"message {x.message} at {x.node}" for x in stamps), 3)
        notes.append(f"distrusted {len(stamps)} stamps of {total} links: {which}")
    return notes
