"""A log in parts that share no message, each of which is solved against a reference of its own."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from estimators.checks import diagnosis
from estimators.model.assumptions import Assumptions
from estimators.model.observations import UndeterminedError
from estimators.result import CLOCK_COLUMNS, Estimate, ResidualTable, Solution, solution_of
from sim.log.links import Links
from sim.utilities.arrays import Array, groups
from sim.utilities.errors import InputError


class Part(NamedTuple):
    """Its `nodes` are numbered as in the whole log, and its `links` name no others."""

    nodes: Array
    links: Links
    assumed: Assumptions


def parts_of(links: Links, assumed: Assumptions) -> list[Part]:
    """Those that have an anchor or the reference. A part without the reference takes its busiest anchor for one."""
    count, everyone = len(links.names), np.arange(len(links.names))
    keeper, place = assumed.keeper(links.names), assumed.place(links.names)
    ends = (np.r_[links.sender, everyone, everyone], np.r_[links.receiver, keeper, place])
    ties = sparse.coo_array((np.ones(len(ends[0])), ends), shape=(count, count))
    part = sparse.csgraph.connected_components(ties, directed=False)[1]
    stamps = np.bincount(np.r_[links.receiver, links.sender[~np.isnan(links.sent_part)]], minlength=count)
    found = []
    for rows in groups(part[links.sender]) if len(links) else ():
        nodes = np.flatnonzero(part == part[links.sender[rows[0]]])
        own = links.select(rows).among(nodes)
        if assumed.reference in own.names:
            found.append(Part(nodes, own, assumed))
        elif anchors := [node for node in nodes.tolist() if links.names[node] in assumed.anchors]:
            busiest = max(anchors, key=stamps.__getitem__)
            found.append(Part(nodes, own, assumed.with_reference(links.names[keeper[busiest]])))
    return found


def in_parts(links: Links, assumed: Assumptions, solve: Callable[[Links, Assumptions], Estimate]) -> Estimate:
    """Only the part that has the site's reference gives clocks."""
    parts = parts_of(links, assumed) if assumed.any_reference and assumed.anchors else []
    if all(part.assumed is assumed for part in parts):
        return solve(links, assumed)
    solved: list[tuple[Part, Estimate]] = []
    reasons: dict[str, str] = {}
    for part in parts:
        sought = list(filter(assumed.is_sought, part.links.names))
        try:
            if sought or part.assumed is assumed:
                solved.append((part, solve(part.links, part.assumed)))
        except InputError as error:
            reasons |= dict.fromkeys(sought, str(error))
    if not solved:
        raise UndeterminedError(next(iter(reasons.values()), "no unknown node has a path to an anchor"))
    return _joined(links, assumed, solved, reasons)


def _joined(
    links: Links, assumed: Assumptions, solved: list[tuple[Part, Estimate]], failures: dict[str, str]
) -> Estimate:
    """The fit is that of a part that does not fit, if there is one."""
    estimates, space = [estimate for _, estimate in solved], assumed.space or 0
    reasons = dict(failures)
    known = {*failures, *(name for part, _ in solved for name in part.links.names)}
    for node, name in enumerate(links.names):
        if assumed.is_sought(name) and name not in known:
            reasons[name] = diagnosis.why_undetermined(links, node, False, assumed, space)
    warnings = [note for own in estimates for note in own.warnings]
    warnings += [f"node {name}: {reason}" for name, reason in reasons.items()]
    leading = min(estimates, key=lambda own: own.fit is None or own.fit.good)
    return replace(
        leading,
        _solution=_joined_solution(links.names, assumed, solved)._replace(speed=solution_of(leading).speed),
        warnings=tuple(dict.fromkeys(warnings)),
        undetermined={name: why for own in estimates for name, why in own.undetermined.items()} | reasons,
        distrusted_links=tuple(link for own in estimates for link in own.distrusted_links),
        distrusted_stamps=tuple(stamp for own in estimates for stamp in own.distrusted_stamps),
        _residuals=_joined_residuals(solved),
    )


def _joined_solution(names: tuple[str, ...], assumed: Assumptions, solved: list[tuple[Part, Estimate]]) -> Solution:
    count, space = len(names), assumed.space or 0
    positions = np.array([assumed.anchors.get(name, (np.nan,) * space) for name in names])
    covariances = 0 * positions[:, None] * positions[..., None]
    clocks, delays = np.full((count, CLOCK_COLUMNS), np.nan), np.full((count, 2), np.nan)
    pairs, ranges, alternatives = [], [], dict[int, list[Array]]()
    for part, estimate in solved:
        own, nodes = solution_of(estimate), part.nodes
        positions[nodes], covariances[nodes] = own.positions, own.covariances
        if part.assumed is assumed:
            clocks[nodes] = own.clocks
        if own.delays is not None:
            delays[nodes] = own.delays
        pairs.append(nodes[own.pairs])
        ranges.append(own.ranges)
        alternatives |= {int(nodes[node]): others for node, others in own.alternatives.items()}
    brief = tuple(name for _, estimate in solved for name in estimate.brief_clocks)
    arrays = (positions, covariances, clocks, np.concatenate(pairs), np.concatenate(ranges), delays)
    return Solution(names, *arrays, alternatives, brief_clocks=brief)


def _joined_residuals(solved: list[tuple[Part, Estimate]]) -> ResidualTable | None:
    each = [
        own._replace(sender=part.nodes[own.sender], receiver=part.nodes[own.receiver])
        for part, estimate in solved
        if isinstance(own := estimate._residuals, ResidualTable)
    ]
    return ResidualTable(*map(np.concatenate, zip(*(part[:-1] for part in each), strict=True))) if each else None
