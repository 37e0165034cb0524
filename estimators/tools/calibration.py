"""Antenna delays from a log taken at known positions."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from estimators.checks import diagnosis
from estimators.checks.fit import Fit
from estimators.checks.lengths import check_lengths
from estimators.layout.facts import Facts
from estimators.layout.placing import Placement, Placer
from estimators.model.assumptions import Assumptions
from estimators.model.observations import UndeterminedError
from estimators.result import SIGMA, VALUE
from estimators.static.judging import judge
from estimators.static.likelihood import usable
from estimators.static.readout import Readout
from estimators.timing.fitting import Timing, fit_timing
from estimators.tools.range_calibration import range_biases
from sim.log.links import Links, Log, to_links
from sim.log.readings import with_printed_anchors
from sim.log.site import NodeFacts, Site, as_site
from sim.utilities.errors import InputError, listing, warn
from sim.utilities.files import PathLike, naming


@dataclass(frozen=True)
class Calibration:
    """Delays in seconds, each of transmit and receive; a pair's range is long by the sum of its two, times the speed.

    Where the links cannot split a sum, as between only two nodes, `delays` has None and `sums` the total.
    `site` is the given one with the delays filled in. From a log of ranges, it has each delay times the speed as the
    node's `range_bias`.
    """

    delays: dict[str, float | None]
    sigmas: dict[str, float | None]
    sums: dict[tuple[str, str], float]
    fit: Fit
    warnings: tuple[str, ...]
    site: Site


def calibrate(log: Log, site: Site | PathLike) -> Calibration:
    """Fit one antenna delay to each of the site's anchors. Links to other nodes serve only to tie the clocks.

    Where the links give only sums of delays, an anchor whose delay the site states splits them.

    Args:
        log: A DataFrame, or a file in any format that `read_log` takes.
        site: A `Site`, or its TOML file.

    Returns:
        A `Calibration`, with the `delays` (s) and a `site` that states them.
    """
    site = as_site(site)
    assumed = Assumptions(site)
    with naming(log):
        links = to_links(log, site)
        if links.readings is not None and not len(links):
            return _of_ranges(links, links.readings, with_printed_anchors(site, links.readings))
        if moving := [name for name in links.names if name in site.paths]:
            raise InputError(
                f"antenna delays are found between anchors at rest; take {listing(moving)} out of [anchors]"
            )
        notes = list(diagnosis.input_notes(links, assumed))
        data, _ = usable(links, assumed)
        timing = fit_timing(data, assumed, assumed.robust)
        placement = _fitted(timing, assumed, {name for name, own in site.nodes.items() if own.delay is not None})
        geometry, layout, facts = placement.geometry, placement.layout, placement.geometry.facts
        rows = geometry.delay_rows()
        sum_rows = rows[data.pairs[:, 0]] + rows[data.pairs[:, 1]]
        undetermined = geometry.factor(layout).is_undetermined(sum_rows, timing.tolerance)
        measured = facts.is_anchor[data.pairs].all(axis=1) & ~undetermined
        if not measured.any():
            raise UndeterminedError(
                "no two anchors exchange messages in both directions; list the nodes at known positions as anchors"
            )
    verdict = judge(timing, placement, assumed)
    fit, misfit = verdict.fit, verdict.warnings()
    found = Readout(timing, placement, verdict.variance).delays()
    assert found is not None
    before = np.array([assumed.antenna_delay(name) for name in data.names])
    known = {name: node for node, name in enumerate(data.names) if name in site.anchors}
    delays, sigmas = (
        {name: float(column[node]) if np.isfinite(column[node]) else None for name, node in known.items()}
        for column in (found[:, VALUE] + before, found[:, SIGMA])
    )
    totals = geometry.delay_sums(layout) / site.speed + before[data.pairs].sum(axis=1)
    sums = {
        (data.names[a], data.names[b]): float(total)
        for (a, b), total in zip(data.pairs[measured], totals[measured], strict=True)
        if delays[data.names[a]] is None
    }
    if unsplit := [name for name, delay in delays.items() if delay is None]:
        notes.append(
            f"only sums of the delays of {listing(unsplit)} can be known; three nodes that all range to each "
            "other would split them"
        )
    solved = {name: site.nodes.get(name, NodeFacts()).changed(delay=d) for name, d in delays.items() if d is not None}
    warn((*notes, *misfit))
    return Calibration(delays, sigmas, sums, fit, (*notes, *misfit), site.changed(nodes={**site.nodes, **solved}))


def _of_ranges(links: Links, readings: pd.DataFrame, site: Site) -> Calibration:
    assumed = Assumptions(site)
    check_lengths(readings, assumed)
    stated = {name: facts.range_bias for name, facts in site.nodes.items() if facts.range_bias is not None}
    found = range_biases(readings, assumed, stated)
    solved = {name: bias for name, bias in found.biases.items() if math.isfinite(bias)}
    notes = [*diagnosis.input_notes(links, assumed), *found.notes]
    if unsplit := [name for name in found.biases if name not in solved]:
        notes.append(
            f"only sums of the biases of {listing(unsplit)} can be known; state one's range_bias under [nodes], which "
            "may be 0, or let three nodes range to each other"
        )
    delays, sigmas = (
        {name: part[name] / site.speed if name in solved else None for name in part} for part in found[:2]
    )
    sums = {pair: total / site.speed for pair, total in found.sums.items()}
    nodes = {name: site.nodes.get(name, NodeFacts()).changed(range_bias=bias) for name, bias in solved.items()}
    warn(notes)
    return Calibration(delays, sigmas, sums, found.fit, tuple(notes), site.changed(nodes={**site.nodes, **nodes}))


def _fitted(timing: Timing, assumed: Assumptions, stated: set[str]) -> Placement:
    """With every delay free, and then with those of the `stated` ones held that the links leave open."""
    facts = replace(Facts.of(timing.data, assumed, assumed.space or 2), delay_sigma=np.inf, shared_delay_sigma=np.inf)
    free = Placer(timing, facts).unplaced()
    is_open = free.geometry.factor(free.layout).is_undetermined(free.geometry.delay_rows(), timing.tolerance)
    held = np.flatnonzero(is_open & facts.is_anchor & np.isin(timing.data.names, list(stated)))
    if not len(held):
        return free
    return Placer(timing, replace(facts, shared_delay_sigma=0.0, calibrated=tuple(held.tolist()))).unplaced()
