"""Maximum likelihood for any log and any model."""

import copy
from dataclasses import replace

import numpy as np

from estimators.checks import diagnosis
from estimators.checks.fit import Verdict
from estimators.checks.rounding import rounding_notes
from estimators.checks.screening import wild_errors
from estimators.layout.facts import Facts
from estimators.layout.placing import Placement, Placer
from estimators.model.assumptions import Assumptions
from estimators.model.observations import Observations, UndeterminedError, observe
from estimators.result import CLOCK_VALUES, ML, SKEW, VALUE, DistrustedStamp, Estimate, ResidualTable, Solution
from estimators.static.causes import cause_of_misfit, hidden_causes
from estimators.static.distrust import distrusted_links, distrusted_stamps
from estimators.static.judging import judge, with_hidden_obstructions
from estimators.static.readout import Readout
from estimators.timing.equations import loose_clocks
from estimators.timing.fitting import Timing, fit_timing
from estimators.timing.lines import TimeBase
from sim.log.links import Links
from sim.utilities.errors import listing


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


def maximum_likelihood(links: Links, assumed: Assumptions, explains: bool) -> Estimate:
    """Fit the timing, find the layout that suits it best, read the answers off that, and say what qualifies them.

    Only one that `explains` seeks the cause of a misfit.
    """
    data, wild_stamps = usable(links, assumed)
    timing = fit_timing(data, assumed, assumed.robust)
    unplaced, best, verdict = best_layout(timing, assumed)
    solution = Readout(timing, with_hidden_obstructions(best), verdict.variance).solution(assumed.epoch)
    anchored = best.geometry.facts.is_anchor.any()
    if not anchored:
        # Clocks and ranges then rest on the stamps alone, whatever the layout makes of them.
        variance = (judge(timing, unplaced, assumed) if timing.knows_noise else verdict).variance
        free = Readout(timing, unplaced, variance)
        solution = solution._replace(clocks=free.clocks(assumed.epoch), ranges=free.ranges()[1], delays=free.delays())

    undetermined = _undetermined(links, data, solution, assumed)
    if _has_nothing(solution, assumed):
        which = "; ".join(f"node {name}: {reason}" for name, reason in list(undetermined.items())[:3])
        cause = diagnosis.wrong_scale(solution.ranges[:, VALUE], assumed)
        cause = cause or (cause_of_misfit(timing, best, verdict, assumed) if explains else None)
        raise UndeterminedError(f"no position can be determined: {cause or which}")

    faults = faults_of(timing, best, solution, verdict, assumed, explains)
    relative = not anchored and bool(best.layout.placed.any())
    base = TimeBase.of(data, assumed.epoch)
    warnings = (
        *(faults or verdict.warnings()),
        *timing.notes,
        *(diagnosis.far_epoch(links, assumed, base.since_epoch, base.span) if data.curved.any() else ()),
        *_position_notes(best, undetermined, assumed),
        *clock_notes(links, solution, {*undetermined, *solution.brief_clocks}, assumed),
        *_frame_notes(solution, relative),
    )
    fit, bad_links = replace(verdict.fit, good=not faults), distrusted_links(best, data.names)
    bad_stamps = wild_stamps + distrusted_stamps(data.links, timing.errors / assumed.speed)
    wander = timing.wander.wander(assumed.speed) if timing.wander else None
    residuals = _residuals(timing, best)
    return Estimate(ML, solution, fit, warnings, undetermined, bad_links, bad_stamps, wander, relative, residuals)


def faults_of(
    timing: Timing, best: Placement, solution: Solution, verdict: Verdict, assumed: Assumptions, explains: bool
) -> list[str]:
    """The warnings beside which a fit is not good."""
    data, faults = timing.data, hidden_causes(timing, verdict, assumed) if explains else []
    if verdict.trouble:
        cause = faults.pop() if faults else cause_of_misfit(timing, best, verdict, assumed) if explains else None
        faults += verdict.warnings(cause)
    if timing.residuals.uneven:
        variances = timing.sigma**2 * np.asarray(timing.solver.unevenness)
        faults += diagnosis.more_noise(variances, data.links.receiver, data.names, assumed)
    faults += rounding_notes(data.links, assumed, verdict.fit)
    # Noise that had to be raised beyond the site's does not excuse a negative range.
    was_raised = assumed.noise.receive and not (timing.residuals.level.stated or assumed.queueing)
    return faults + solution.impossible_values(assumed.range_sigma if was_raised else np.inf)


def _residuals(timing: Timing, best: Placement) -> ResidualTable:
    """A link's residual is what the clocks leave of it, and the bias of its pair where both nodes have a place."""
    data, solver, layout = timing.data, timing.solver, best.layout
    held = copy.copy(solver)
    held.hold(layout.flights)
    innovation, deviation = held.surprise()
    bias = np.where(best.geometry.soft, best.geometry.biases(layout), 0.0)
    time = timing.reference_times() + data.origin[data.reference]
    return ResidualTable(
        time, data.links.sender, data.links.receiver, innovation + bias[data.pair], deviation, timing.errors != 0
    )


def best_layout(timing: Timing, assumed: Assumptions) -> tuple[Placement, Placement, Verdict]:
    """The fits without and with the unknown nodes. Where the site leaves it open, in a plane if that fits."""
    for space in [assumed.space] if assumed.space else [2, 3]:
        placer = Placer(timing, Facts.of(timing.data, assumed, space))
        unplaced = placer.unplaced()
        best = placer.place(unplaced)
        verdict = judge(timing, best, assumed)
        if verdict.fit.good:
            break
    return unplaced, best, verdict


def _undetermined(links: Links, data: Observations, solution: Solution, assumed: Assumptions) -> dict[str, str]:
    """The reason for each unknown node without one position."""
    reasons, space = {}, solution.positions.shape[1]
    unknown = [node for node, name in enumerate(data.names) if assumed.is_sought(name)]
    missing = [node for node in unknown if np.isnan(solution.positions[node, 0])]
    for node in missing:
        reasons[data.names[node]] = diagnosis.why_undetermined(links, node, data.reached[node], assumed, space)
    for node, others in solution.alternatives.items():
        reasons.setdefault(data.names[node], diagnosis.why_ambiguous(links, node, solution.positions, others))
    return reasons


def _has_nothing(solution: Solution, assumed: Assumptions) -> bool:
    """Whether no node is placed, though the anchors would allow it or there is nothing else to report."""
    unknown = np.array([assumed.is_sought(name) for name in solution.names])
    if not unknown.any() or not np.isnan(solution.positions[unknown, 0]).all():
        return False
    has_more = np.isfinite(solution.ranges[:, VALUE]).any() or np.isfinite(solution.clocks[:, SKEW]).sum() > 1
    return not has_more or len(assumed.anchors) > solution.positions.shape[1]


def _position_notes(best: Placement, undetermined: dict[str, str], assumed: Assumptions) -> list[str]:
    placed_any = best.layout.placed.sum() > best.geometry.facts.is_anchor.sum()
    if placed_any or len(assumed.anchors) >= best.layout.positions.shape[1]:
        return [f"node {name}: {reason}" for name, reason in undetermined.items()]
    return ["the log gives clocks and ranges, but has too few anchors or links for positions"] * bool(undetermined)


def clock_notes(links: Links, solution: Solution, explained: set[str], assumed: Assumptions) -> list[str]:
    stamping = np.flatnonzero(np.bincount(np.r_[links.receiver, links.sender[~np.isnan(links.sent_part)]]))
    lost = stamping[np.isnan(solution.clocks[stamping, CLOCK_VALUES]).any(axis=1)]
    names = [links.names[node] for node in lost if links.names[node] not in explained]
    if not names:
        return []
    return [
        f"the clocks of {listing(names)} are not determined: too few messages, one direction only, "
        f"or no path to the reference {assumed.reference}"
    ]


def _frame_notes(solution: Solution, relative: bool) -> list[str]:
    space = solution.positions.shape[1]
    return [f"there are no anchors, so the {space}-D layout may be shifted, rotated or mirrored as a whole"] * relative
