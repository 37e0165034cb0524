"""Each clock against the reference's at any of its stamps, from the same fit as `ml`."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from estimators.checks import diagnosis
from estimators.checks.fit import Verdict
from estimators.layout.facts import Facts
from estimators.layout.placing import Placement, Placer
from estimators.model.assumptions import Assumptions
from estimators.model.clock_dynamics import skew_of
from estimators.model.observations import UndeterminedError
from estimators.numerics.algebra import rows_matrix
from estimators.result import OFFSET, SKEW
from estimators.static.judging import judge
from estimators.static.likelihood import best_layout, clock_notes, faults_of, usable
from estimators.static.readout import Readout
from estimators.timing.fitting import Timing, fit_timing
from sim.log.counters.epochs import STEADY
from sim.log.links import Links
from sim.utilities.arrays import Array


class Readings(NamedTuple):
    """For some stamps: the seconds by which each is `ahead` of the reference's clock, once both count from their
    origins, and its clock's rate over the reference's. NaN for what the log does not determine.
    """

    ahead: Array
    ahead_sigma: Array
    skew: Array
    skew_sigma: Array


class ClockPaths:
    """`solution` holds each clock as a line, and the ranges."""

    def __init__(self, links: Links, assumed: Assumptions) -> None:
        self.data = data = usable(links, assumed)[0]
        self.timing = timing = fit_timing(data, assumed, assumed.robust, closely=True)
        placement, verdict = _flights(timing, assumed)
        self._readout, self._variance = Readout(timing, placement, verdict.variance), verdict.variance
        self.solution = solution = self._readout.solution(assumed.epoch)
        if not np.isfinite(solution.clocks[data.clocked, SKEW]).any():
            raise UndeterminedError(
                f"no clock can be set against the reference {assumed.reference}: too few stamps tie any to it"
            )
        faults = faults_of(timing, placement, solution, verdict, assumed, explains=True)
        self.warnings = (
            *diagnosis.input_notes(links, assumed),
            *(faults or verdict.warnings()),
            *timing.notes,
            *clock_notes(links, solution, set(solution.brief_clocks), assumed),
        )

    def at(self, node: Array, time: Array, counter_epoch: Array) -> Readings:
        """`time` counts from each node's origin. Beyond its first and last link, a clock keeps its rate."""
        data, solver, speed = self.data, self.timing.solver, self.data.speed
        within = np.where(counter_epoch == STEADY, np.clip(time, data.first[node], data.last[node]), time)
        own, own_variance = self._rows(node, np.nan_to_num(within), counter_epoch)
        # The reference's curve is small and slow, so this is time enough for reading it.
        then = np.nan_to_num(within + (own @ solver.point[: solver.clocks])[::2] / speed)
        common, common_variance = self._rows(np.full(len(node), data.reference), then, np.full(len(node), STEADY))
        following = self.timing.following(own - common)
        x, rate = self._readout.values(following).T / speed
        between_knots = (own_variance + common_variance) * (data.keeper[node] != data.reference)[:, None]
        variances = np.abs(self._readout.variances(following)) + between_knots * self._variance
        x_sigma, rate_sigma = np.sqrt(variances).T / speed

        lines, beyond = self.solution.clocks[node], time - within
        has_skew = np.where(np.isnan(lines[:, SKEW]), np.nan, 1.0)
        has_offset = np.where(np.isnan(lines[:, OFFSET]) & ~data.brief[node], np.nan, has_skew)
        skew = skew_of(rate) * has_skew
        ahead, ahead_sigma = -(x + rate * beyond), np.hypot(x_sigma, rate_sigma * beyond)
        return Readings(ahead * has_offset, ahead_sigma * has_offset, skew, rate_sigma * skew**2)

    def _rows(self, node: Array, time: Array, counter_epoch: Array) -> tuple[sparse.csr_array, Array]:
        """Two rows for each stamp, for x and its rate, and the variances that they leave out."""
        basis, rows, variances = self.timing.solver.equations.basis, [], []
        for columns, values, variance in (
            basis.at(node, time, counter_epoch),
            basis.rate_at(node, time, counter_epoch),
        ):
            rows.append(rows_matrix(columns, values, basis.size, dense=False))
            variances.append(np.broadcast_to(variance, len(node)))
        in_turn = np.arange(2 * len(node)).reshape(2, -1).T.ravel()
        return sparse.vstack(rows, format="csr")[in_turn], np.column_stack(variances)


def _flights(timing: Timing, assumed: Assumptions) -> tuple[Placement, Verdict]:
    """Anchors tie the flights to a layout. But a network's least delays need not be any distances."""
    if len(assumed.anchors) > 1:
        _, best, verdict = best_layout(timing, assumed)
        if verdict.fit.good or not assumed.queueing:
            return best, verdict
    facts = Facts.of(timing.data, assumed, assumed.space or 2)
    free = Placer(
        timing, replace(facts, anchors=np.nan * facts.anchors, survey_sigma=0 * facts.survey_sigma)
    ).unplaced()
    return free, judge(timing, free, assumed)
