"""The filter's loop over messages. It predicts, gates and updates, and stops wherever a decision is due."""

import math

from estimators.model import noise_level
from estimators.model.losses import OUTLIER, huber_discount
from estimators.tracking.kernel.compiled import compiled, inner
from estimators.tracking.kernel.dynamics import advance
from estimators.tracking.kernel.equation import (
    direction,
    equation_of,
    hold_within_limits,
    in_turn,
    is_stamped,
    is_usable,
    keeper_of,
    open_message,
    take_fix,
    time_of,
)
from estimators.tracking.kernel.geometry import follow_path
from estimators.tracking.kernel.kalman import LEAST_NOISE_SHARE, predict_variance, update
from estimators.tracking.kernel.manoeuvres import (
    adapt_to_nlos,
    add_missed_motion,
    detect_manoeuvre,
    loosen_clock,
    spread,
)
from estimators.tracking.kernel.readings import carry_covariance, mark
from estimators.tracking.kernel.records import ABSENT, FAST, SLOW, STAMPS, Belief, Record
from sim.utilities.arrays import Array

_followed, _huber_discount = inner(noise_level.followed), inner(huber_discount)

# Why the loop stopped: at the end; before a message, for readings that have to be linearised, a clock that has not
# begun, or a node whose prediction is too wide to linearise at; or after one, for a review of its nodes and pairs.
FINISHED, READINGS, NEW_CLOCK, TOO_WIDE, REVIEW = range(5)
# No NLOS explains an innovation of so many standard deviations, so towards a restart it counts as several failures.
_WILD, _WILD_COUNTS = 100.0, 4
# The host's clock is set against the reference's over so many messages, none of which is off by more seconds than this.
_HOST_MESSAGES, _HOST_SLIP = 50, 1.0
# A clock or a length is young until so many of its links have passed.
YOUNG_LINKS = 24
# Outliers differ from each other. So many residuals in a row that agree within this share are the link's own bias.
STEADY_RUN, _ALIKE = 3, 0.3
# Wander that the filter underrates takes a residual just past the gate. Beyond so many standard deviations, it may be a
# clock's step.
_CLEAR_STEP = 3 * OUTLIER
# Linearising fails once it errs by so many times the noise, or the position's standard deviation is this share of the
# range.
_MOST_CURVATURE, WIDEST_SHARE = 3.0, 0.5


@inner
def _too_wide(belief: Belief, message: Array, heard: Record, node: Record) -> bool:
    """After a silence, links come in a burst that can place the node afresh. Otherwise the bar is higher."""
    common, pair = belief.common[0], belief.pairs[heard.pair]
    if node.velocity == ABSENT or pair.length != ABSENT or not (pair.locates and is_usable(heard)):
        return False
    if spread(belief, node.position) > (WIDEST_SHARE * common.extent) ** 2 + 2 * node.last_spread:
        return True
    time = message[0].time
    if not time - node.last_heard > (time - pair.last_heard) / 2 and pair.last_heard > -math.inf:
        return False
    noise = (
        pair.noise_variance[0] * belief.kinds[pair.kind].noise_factor
        + pair.markov_variance[FAST]
        + pair.markov_variance[SLOW]
    )
    grown = spread(belief, node.position) > 4 * node.last_spread
    return bool(grown and equation_of(belief, message, heard, False)[2] > _MOST_CURVATURE**2 * noise)


@inner
def _blame_clock(belief: Belief, pair: Record, residual: float, size: float) -> None:
    """A pair fails in both directions with opposite signs, so it is the clock of the end that has failed more often."""
    for number, other in ((pair.a, pair.b), (pair.b, pair.a)):
        node, streak = belief.nodes[number], belief.nodes[other].streak
        if size > _CLEAR_STEP:
            node.has_stepped = node.streak > streak
        elif node.streak >= streak:
            loosen_clock(belief, belief.nodes[node.keeper], residual)


@inner
def _count(belief: Belief, message: Array, heard: Record, size: float) -> None:
    """Keep the tallies by which a link is released, or a node restarted or given up."""
    common, pair, way = belief.common[0], belief.pairs[heard.pair], direction(belief, message, heard)
    passed = size < common.gate
    common.links += 1
    common.gated += not passed
    if not pair.locates:
        return
    for number in (pair.a, pair.b):
        node = belief.nodes[number]
        node.trouble += ((not passed) - node.trouble) / common.lost_window
        if passed and node.position != ABSENT:
            node.last_heard, node.last_spread = message[0].time, spread(belief, node.position)
        if not heard.is_reading:
            node.fresh_links += 1
            node.passed_links += passed
            if not node.streak:
                node.streak_start = message[0].number
            node.streak = 0 if passed else node.streak + (_WILD_COUNTS if size > _WILD else 1)
    alike = abs(heard.residual - pair.residual[way]) < _ALIKE * abs(heard.residual) + math.sqrt(heard.residual_variance)
    is_opposite = abs(heard.residual + pair.residual[1 - way]) < _ALIKE * abs(heard.residual)
    if is_opposite and pair.failures[1 - way] and not passed:
        _blame_clock(belief, pair, heard.residual, size)
    pair.run[way] = 0 if passed else pair.run[way] * alike + 1
    pair.failures[way] = 0 if passed else pair.failures[way] + 1
    pair.residual[way], pair.last_heard = heard.residual, message[0].time
    pair.passed_links[way] += passed


@inner
def _is_young(belief: Belief, pair: Record) -> bool:
    """No gate can stop an outlier among the first links of a clock or a length. It shows in that the next ones fail."""
    new_clock = min(belief.nodes[pair.a].passed_links, belief.nodes[pair.b].passed_links) < YOUNG_LINKS
    return bool(new_clock or (pair.length != ABSENT and pair.passed_links[0] + pair.passed_links[1] < YOUNG_LINKS))


@inner
def _take(belief: Belief, message: Array, heard: Record) -> None:
    """Update on one link, unless it is an outlier."""
    common, pair = belief.common[0], belief.pairs[heard.pair]
    if not is_usable(heard):
        heard.residual, heard.residual_variance, heard.excess = math.nan, math.nan, 0.0
        return
    # A recorded log can show an outlier among the first links, which would spoil a clock before any gate is sharp.
    if heard.stray and _is_young(belief, pair):
        heard.residual, heard.residual_variance, heard.excess = math.nan, math.nan, common.vague
        return
    terms, residual, left_out = equation_of(belief, message, heard, False)
    columns, factors = belief.columns[:terms], belief.factors[:terms]
    white = pair.noise_variance[direction(belief, message, heard)] * belief.kinds[pair.kind].noise_factor
    predicted = predict_variance(belief.covariance, columns, factors, belief.cross)
    noise = max(white + left_out, LEAST_NOISE_SHARE * predicted)
    if adapt_to_nlos(belief, pair, residual, predicted + noise):
        predicted = predict_variance(belief.covariance, columns, factors, belief.cross)
    for number in (pair.a, pair.b):
        node = belief.nodes[number]
        moves = node.velocity != ABSENT and pair.length == ABSENT
        added = detect_manoeuvre(belief, node, residual, predicted + noise) if moves else 0.0
        if added:
            add_missed_motion(belief, node, added)
            predicted = predict_variance(belief.covariance, columns, factors, belief.cross)
    variance, heard.nlos_factor[FAST] = predicted + noise, pair.nlos_factor[FAST]
    size = abs(residual) / math.sqrt(variance)
    heard.residual, heard.residual_variance = residual, variance
    heard.excess, kind = 0.0 if size < common.gate else residual * residual, belief.kinds[pair.kind]
    if kind.adapts:
        kind.noise_factor = _followed(kind.noise_factor, size, (predicted + left_out) / white)
    if size < common.gate:
        discount = _huber_discount(residual / math.sqrt(variance)) if kind.discounts else 1.0
        update(belief.mean, belief.covariance, belief.cross, residual, variance * discount)
    _count(belief, message, heard, size)


@inner
def _close(belief: Belief, message: Array, fixes: Array) -> bool:
    """Keep each placed node within its limits, and take its fix. Returns whether anything needs a review."""
    common, due = belief.common[0], False
    for row in message:
        node = belief.nodes[row.node]
        due |= node.streak >= common.restart_after or node.has_stepped
        if row.pair != ABSENT:
            pair = belief.pairs[row.pair]
            due |= pair.length != ABSENT or max(pair.failures[0], pair.failures[1]) >= STEADY_RUN
        if not node.placed:
            due |= not row.repeats
        elif row.fix != ABSENT:
            due |= node.trouble > common.lost_share
            for axis in range(common.space):
                state = node.position + axis
                belief.mean[state] = min(max(belief.mean[state], node.low[axis]), node.high[axis])
            take_fix(belief, node, message[0].time, fixes[row.fix])
    if message[0].marks:
        mark(belief, belief.nodes[message[0].node], message[0].time - common.time)
    return due


@inner
def _time_on_paths(belief: Belief, message: Array) -> None:
    """Follow the host's clock, whose times the anchors' paths and the readings have, and see which paths reach this."""
    common, sent = belief.common[0], message[0]
    if not (sent.is_reading or math.isnan(sent.logged)):
        common.host_messages += 1
        if math.isnan(common.host_lead):
            common.host_lead = sent.time - sent.logged
        slip = min(max(sent.time - sent.logged - common.host_lead, -_HOST_SLIP), _HOST_SLIP)
        common.host_lead += slip / min(common.host_messages, _HOST_MESSAGES)
    sent.path_time = sent.time - common.host_lead
    for row in message:
        is_covered = follow_path(belief, belief.nodes[row.node], sent.path_time)
        row.off_path = not is_covered or (row.pair != ABSENT and sent.off_path)


@compiled
def follow(belief: Belief, stamps: Array, start: int, fixes: Array, linearised: int) -> tuple[int, int, int]:
    """Take the messages from row `start` on. `belief.equations` are those of the readings at the row `linearised`.

    Returns why it stopped, at which message's row, and for which node.
    """
    common = belief.common[0]
    while start < len(stamps):
        message = stamps[start : start + stamps[start].rows]
        if message[0].is_reading and start != linearised:
            return READINGS, start, ABSENT
        message[0].time = time_of(belief, message, common.time)
        if not math.isnan(message[0].time):
            white = belief.pairs[message[1].pair].noise_variance[0] * belief.kinds[STAMPS].noise_factor
            advance(belief, message[0].time, 0.0 if message[0].is_reading else white, belief.spans)
        for row in message:
            if is_stamped(row) and not keeper_of(belief, row).started:
                return NEW_CLOCK, start, belief.nodes[row.radio].keeper
            for axis in range(0 if belief.nodes[row.node].is_known else common.space):
                hold_within_limits(belief, belief.nodes[row.node], axis, 1.0)
        _time_on_paths(belief, message)
        for heard in message[1:]:
            for number in (message[0].node, heard.node):
                if _too_wide(belief, message, heard, belief.nodes[number]):
                    return TOO_WIDE, start, number
        message[0].number, common.last_sent = common.messages, message[0].time
        common.messages += 1
        lead = open_message(belief, message, False)
        if common.has_headings:
            carry_covariance(belief, False)
        for turn in range(1, len(message)):
            _take(belief, message, message[in_turn(turn, lead)])
            # Readings were linearised all at once.
            if common.has_headings and (turn == len(message) - 1 or not message[0].is_reading):
                carry_covariance(belief, True)
        if _close(belief, message, fixes):
            return REVIEW, start, ABSENT
        start += len(message)
    return FINISHED, start, ABSENT
