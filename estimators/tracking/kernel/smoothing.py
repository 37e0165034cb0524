"""The smoother's two loops, forward and backward, with every link linearised at a nominal path and none left out."""

import math

from estimators.tracking.kernel.compiled import compiled, inner
from estimators.tracking.kernel.dynamics import advance, retreat, retreat_markov
from estimators.tracking.kernel.equation import (
    direction,
    equation_of,
    hold_within_limits,
    in_turn,
    keeper_of,
    open_message,
    phase_of,
    reported_state,
    take_fix,
)
from estimators.tracking.kernel.kalman import (
    LEAST_NOISE_SHARE,
    add_scaled,
    dot,
    fill,
    forget,
    predict_variance,
    undo_update,
)
from estimators.tracking.kernel.kalman import update as update_states
from estimators.tracking.kernel.readings import mark, unmark
from estimators.tracking.kernel.records import ABSENT, EXPECTED, MARKOV_PARTS, SEEN, Belief, Record, Tape
from sim.utilities.arrays import Array

# Smoothing a coordinate that is observed steadily leaves a quarter of the filter's variance.
_BEFORE_SMOOTHING = 4.0


@inner
def _take(belief: Belief, message: Array, heard: Record, tape: Tape, row: int) -> None:
    terms, residual, left_out = equation_of(belief, message, heard, True)
    predicted = predict_variance(belief.covariance, belief.columns[:terms], belief.factors[:terms], belief.cross)
    white = belief.pairs[heard.pair].noise_variance[direction(belief, message, heard)] + heard.wait_variance
    variance = predicted + max(white + left_out, LEAST_NOISE_SHARE * predicted) + heard.excess
    belief.common[0].cost += residual * residual / variance + math.log(variance)
    heard.residual, heard.residual_variance = residual, variance
    for kind in MARKOV_PARTS:
        belief.pairs[heard.pair].nlos_factor[kind] = heard.nlos_factor[kind]
    if len(tape.terms):
        tape.terms[row] = terms
        for term in range(terms):
            tape.columns[row, term], tape.factors[row, term] = belief.columns[term], belief.factors[term]
        fill(tape.gains[row], 0.0)
        add_scaled(tape.gains[row], 1 / variance, belief.cross)
    update_states(belief.mean, belief.covariance, belief.cross, residual, variance)


@inner
def _hold(belief: Belief, row: Record, tape: Tape) -> None:
    for axis in range(belief.common[0].space):
        residual, variance = hold_within_limits(belief, belief.nodes[row.node], axis, _BEFORE_SMOOTHING)
        if len(tape.holds):
            kept = tape.holds[row.fix, axis]
            kept[0], kept[1] = residual, variance
            if variance:
                add_scaled(kept[2:], variance**-0.5, belief.cross)


@inner
def _undo_holds(belief: Belief, row: Record, tape: Tape) -> None:
    for axis in range(belief.common[0].space - 1, -1, -1):
        kept = tape.holds[row.fix, axis]
        if kept[1]:
            columns, factors = belief.columns[:1], belief.factors[:1]
            columns[0], factors[0] = belief.nodes[row.node].position + axis, 1.0
            undo_update(belief.mean, belief.covariance, columns, factors, kept[2:], kept[0], kept[1], belief.cross)


@inner
def _keep_rows(belief: Belief, node: Record, kept: Array) -> None:
    """The covariance of a fix with all the states, by which later messages correct it."""
    for entry in range(len(kept)):
        state = reported_state(belief, node, entry)
        fill(kept[entry], 0.0)
        if state != ABSENT:
            add_scaled(kept[entry], 1.0, belief.covariance[state])


@compiled
def forward(belief: Belief, stamps: Array, start: int, stop: int, tape: Tape, fixes: Array) -> None:
    """Filter the messages between two rows. An empty tape records nothing."""
    records = len(tape.terms) > 0
    while start < stop:
        message = stamps[start : start + stamps[start].rows]
        sent = message[0]
        white = 0.0 if sent.is_reading else belief.pairs[message[1].pair].noise_variance[0]
        advance(belief, sent.time, white, tape.spans[sent.number] if records else belief.spans)
        for row in message:
            if row.fix != ABSENT:
                _hold(belief, row, tape)
        lead = open_message(belief, message, True)
        if records:
            tape.leads[sent.number] = lead
        for turn in range(1, len(message)):
            _take(belief, message, message[in_turn(turn, lead)], tape, start + in_turn(turn, lead))
        for row in message:
            if row.fix != ABSENT:
                node = belief.nodes[row.node]
                take_fix(belief, node, sent.time, fixes[row.fix])
                if records:
                    _keep_rows(belief, node, tape.fix_rows[row.fix])
        if sent.marks:
            mark(belief, belief.nodes[sent.node], fixes[sent.fix].ahead)
        start += len(message)


@inner
def _smooth(belief: Belief, mean: Array, covariance: Array, rows: Array, detail: int) -> None:
    """Correct a fix's mean, and the covariance of its first `detail` entries."""
    adjoint, information, work = belief.mean, belief.covariance, belief.cross
    for entry in range(len(rows)):
        mean[entry] += dot(rows[entry], adjoint)
    for entry in range(min(detail, len(rows))):
        for state in range(len(adjoint)):
            work[state] = dot(information[state], rows[entry])
        for other in range(min(detail, len(rows))):
            covariance[entry, other] -= dot(rows[other], work)


@inner
def _claim(score: Array, pending: Array, factor: float) -> None:
    """Give a stamp the score gathered since the next one, while the variance was this multiple of the usual."""
    for part in (SEEN, EXPECTED):
        score[part], pending[part] = factor * pending[part], 0.0


@inner
def _undo(belief: Belief, message: Array, heard: Record, tape: Tape, row: int) -> None:
    """This leaves the link's residual against all the others, with the variance that it would have as no outlier."""
    terms = tape.terms[row]
    columns, factors = tape.columns[row, :terms], tape.factors[row, :terms]
    slope, curvature = undo_update(
        belief.mean,
        belief.covariance,
        columns,
        factors,
        tape.gains[row],
        heard.residual,
        heard.residual_variance,
        belief.cross,
    )
    white = belief.pairs[heard.pair].noise_variance[direction(belief, message, heard)]
    heard.noise_score[SEEN], heard.noise_score[EXPECTED] = white * slope * slope, white * curvature
    for kind in MARKOV_PARTS:
        _claim(heard.markov_score[kind], belief.pairs[heard.pair].markov_score[kind], heard.nlos_factor[kind])
    heard.residual, heard.residual_variance = (
        slope / curvature,
        max(1 / curvature - heard.excess, white + heard.wait_variance),
    )


@compiled
def backward(belief: Belief, stamps: Array, starts: Array, tape: Tape, fixes: Array, detail: int) -> None:
    """Undo the messages at these `starts`, last first. The belief holds the adjoint and the information."""
    adjoint, information, common = belief.mean, belief.covariance, belief.common[0]
    for start in starts[::-1]:
        message = stamps[start : start + stamps[start].rows]
        if message[0].marks:
            unmark(adjoint, information, belief.nodes[message[0].node], fixes[message[0].fix].ahead)
        for row in message:
            if row.fix != ABSENT:
                fix, rows, size = fixes[row.fix], tape.fix_rows[row.fix], 2 * common.space + 2
                _smooth(belief, fix.mean, fix.covariance, rows[:size], detail)
                _smooth(belief, fix.heading, fix.heading_covariance, rows[size:], detail - size)
        for turn in range(len(message) - 1, 0, -1):
            index = in_turn(turn, tape.leads[message[0].number])
            _undo(belief, message, message[index], tape, start + index)
        forget(adjoint, information, common.message, 0.0, 0.0)
        for heard in message[1:]:
            retreat_markov(belief, adjoint, information, heard)
        for row in message:
            if row.fresh:
                forget(adjoint, information, phase_of(belief, keeper_of(belief, row)), 0.0, 0.0)
        for index in range(len(message) - 1, -1, -1):
            if message[index].fix != ABSENT and len(tape.holds):
                _undo_holds(belief, message[index], tape)
        retreat(belief, adjoint, information, tape.spans[message[0].number])
