"""The link equation for one reception, linearised at the state or at a nominal path, and what a message needs before
it.
"""

import math

from estimators.model import link
from estimators.tracking.kernel.compiled import compiled, inner
from estimators.tracking.kernel.dynamics import advance_markov, transition
from estimators.tracking.kernel.kalman import add_scaled, fill, forget, update
from estimators.tracking.kernel.records import ABSENT, Belief, Record
from sim.utilities.arrays import Array

_gap = inner(link.gap)
_RECEIVER_CLOCK, _SENDER_CLOCK, _FLIGHT = link.RECEIVER_CLOCK, link.SENDER_CLOCK, link.FLIGHT
_DELAY_FACTORS = link.DELAY_FACTORS
# The rows of `Belief.points`: where a link's two ends are linearised, and the unit vector from the first.
_SOURCE, _TARGET, _ALONG = range(3)
# Two points closer than this (m) have no direction between them.
_COINCIDENT = 1e-9
# A radio's bias from a strong signal is stated at the first of these ranges (m), and grows no more below the second.
_NEAR, _NEAREST = 2.0, 0.5
# Two clocks agree on a message's time within a few times of flight across the site, and what young clocks may be off by
# (s).
FLIGHTS, _CLOCK_DOUBT = 3, 1e-4
# A coordinate is held once its variance is this multiple of what its limits allow, and so not at every message.
_LIMIT_SLACK = 1.1


@inner
def is_stamped(row: Record) -> bool:
    return not math.isnan(row.part)


@inner
def direction(belief: Belief, message: Array, heard: Record) -> int:
    return int(belief.pairs[heard.pair].a != message[0].node)


@inner
def _local(node: Record, row: Record) -> float:
    """A stamp in seconds from the node's origin."""
    return float((row.whole - node.origin) + (row.part - node.fraction))


@inner
def keeper_of(belief: Belief, row: Record) -> Record:
    return belief.nodes[belief.nodes[row.radio].keeper]


@inner
def phase_of(belief: Belief, keeper: Record) -> int:
    """The state for a clock's x."""
    common = belief.common[0]
    return int(common.lapse if keeper.keeper == common.reference else keeper.clock)


@inner
def _is_fresh(keeper: Record, row: Record) -> bool:
    return bool(keeper.brief and row.counter_epoch != keeper.counter_epoch)


@inner
def _corrected(belief: Belief, row: Record) -> float:
    """A stamp on the reference's clock."""
    keeper, speed = keeper_of(belief, row), belief.common[0].speed
    time = _local(keeper, row)
    if keeper.clock != ABSENT:
        factors = transition(time - keeper.at)[0]
        for order in range(3):
            time += factors[order] * belief.mean[keeper.clock + order] / speed
    elif keeper.brief and not _is_fresh(keeper, row):
        time += belief.mean[phase_of(belief, keeper)] / speed
    return time


@compiled
def time_of(belief: Belief, message: Array, near: float) -> float:
    """When a message was sent, or NaN. A clock that has jumped is outvoted by the one that agrees with `near`.

    A counter epoch that has just begun tells only the host's time, so it counts only if no other clock does.
    """
    common, first, best, rough = belief.common[0], math.nan, math.nan, math.nan
    for row in message:
        keeper = keeper_of(belief, row)
        if not (keeper.started and is_stamped(row)):
            continue
        time = _corrected(belief, row)
        if _is_fresh(keeper, row):
            rough = time if math.isnan(rough) or keeper.clock == ABSENT else rough
        elif math.isnan(first):
            first = best = time
        elif abs(time - near) < abs(best - near):
            best = time
    if math.isnan(first):
        return rough
    return best if abs(first - best) > _CLOCK_DOUBT + FLIGHTS * common.extent / common.speed else first


@inner
def _add(belief: Belief, terms: int, column: int, factor: float) -> int:
    if column == ABSENT:
        return terms
    belief.columns[terms], belief.factors[terms] = column, factor
    return terms + 1


@inner
def _add_clock(belief: Belief, terms: int, row: Record, factor: float) -> int:
    keeper = keeper_of(belief, row)
    terms = _add(belief, terms, belief.nodes[row.radio].shift, factor)
    terms = _add(belief, terms, phase_of(belief, keeper), factor)
    if keeper.clock != ABSENT:
        factors = transition(_local(keeper, row) - keeper.at)[0]
        for order in range(1, 3):
            terms = _add(belief, terms, keeper.clock + order, factor * factors[order])
    return terms


@inner
def _locate(belief: Belief, row: Record, ahead: float, smoothing: bool, point: Array) -> None:
    """Where to linearise for one end of a link, so many seconds after the state's time."""
    node = belief.nodes[row.node]
    for axis in range(belief.common[0].space):
        if node.position == ABSENT or (smoothing and node.is_known):
            point[axis] = node.nominal[axis]
        elif smoothing:
            point[axis] = row.nominal[axis]
        else:
            moved = 0.0 if node.velocity == ABSENT else ahead * belief.mean[node.velocity + axis]
            point[axis] = belief.mean[node.position + axis] + moved


@inner
def _curvature(belief: Belief, row: Record, distance: float, smoothing: bool) -> float:
    """What linearising leaves out at one end: an error e across a link of length d lengthens it by ‖e‖²/2d."""
    node, along, space = belief.nodes[row.node], belief.points[_ALONG], belief.common[0].space
    if node.position == ABSENT or (smoothing and node.is_known):
        return 0.0
    across = 0.0
    for a in range(space):
        for b in range(space):
            entry = (
                row.nominal_covariance[a, b] if smoothing else belief.covariance[node.position + a, node.position + b]
            )
            across += entry * ((a == b) - along[a] * along[b])
    return max(across, 0.0) ** 2 / (2 * distance**2 + abs(across) + _COINCIDENT)


@inner
def _add_distance(
    belief: Belief, terms: int, message: Array, heard: Record, smoothing: bool
) -> tuple[int, float, float]:
    """From where the sender is when the message leaves, to where the receiver is when it arrives.

    Returns the number of terms, the part of the distance that no state carries, and the variance left out.
    """
    common, sent, points = belief.common[0], message[0], belief.points
    leaves = sent.time - common.time
    _locate(belief, sent, leaves, smoothing, points[_SOURCE])
    _locate(belief, heard, leaves, smoothing, points[_TARGET])
    distance = 0.0
    for axis in range(common.space):
        distance += (points[_TARGET, axis] - points[_SOURCE, axis]) ** 2
    distance = max(math.sqrt(distance), _COINCIDENT)
    slowness = common.nominal if smoothing or common.slowness == ABSENT else belief.mean[common.slowness]
    terms = _add(belief, terms, common.slowness, -_FLIGHT * distance)
    fixed, arrives = -slowness * distance, leaves + distance / common.speed
    for axis in range(common.space):
        points[_ALONG, axis] = (points[_TARGET, axis] - points[_SOURCE, axis]) / distance
        for row, sign, ahead in ((sent, -1.0, leaves), (heard, 1.0, arrives)):
            node, slope = belief.nodes[row.node], sign * points[_ALONG, axis] * (1 + slowness)
            if node.position == ABSENT:
                fixed += slope * node.place[axis]
                continue
            terms = _add(belief, terms, node.position + axis, -_FLIGHT * slope)
            if node.velocity != ABSENT:
                terms = _add(belief, terms, node.velocity + axis, -_FLIGHT * slope * ahead)
    terms = _add(belief, terms, common.by_nearness, -_FLIGHT * _NEAR / max(distance, _NEAREST))
    return terms, fixed, _curvature(belief, sent, distance, smoothing) + _curvature(belief, heard, distance, smoothing)


@inner
def reception(belief: Belief, message: Array, heard: Record, smoothing: bool) -> tuple[int, float, float]:
    """Put the states that predict a link's gap in `belief.columns`, and their factors in `belief.factors`.

    Returns their number, by how much the gap exceeds its prediction, and the variance that linearising adds. Without
    a transmit stamp, the gap counts from the first reception.
    """
    common, pair, sent = belief.common[0], belief.pairs[heard.pair], message[0]
    start = sent if is_stamped(sent) else message[1]
    source, target = keeper_of(belief, start), keeper_of(belief, heard)
    whole = (heard.whole - target.origin) - (start.whole - source.origin)
    part = (heard.part - target.fraction) - (start.part - source.fraction)
    residual = _gap(whole, part, heard.known_delay, common.speed) - heard.wait

    terms = _add(belief, 0, common.message, 1.0)
    terms = _add_clock(belief, terms, heard, -_RECEIVER_CLOCK)
    if is_stamped(sent):
        terms = _add_clock(belief, terms, sent, -_SENDER_CLOCK)
    delays = (belief.nodes[pair.a].delay, belief.nodes[pair.b].delay, common.shared_delay)
    for end in range(len(delays)):
        terms = _add(belief, terms, delays[end], -_FLIGHT * _DELAY_FACTORS[end])
    terms = _add(belief, terms, pair.bias, -_FLIGHT)
    for markov in pair.markov:
        terms = _add(belief, terms, markov, -_FLIGHT)
    left_out = 0.0
    if pair.length == ABSENT:
        terms, fixed, left_out = _add_distance(belief, terms, message, heard, smoothing)
        residual += _FLIGHT * fixed
    else:
        terms = _add(belief, terms, pair.length, -_FLIGHT)
        terms = _add(belief, terms, pair.stretch, -_FLIGHT * (sent.time - common.time))
    for term in range(terms):
        residual -= belief.factors[term] * belief.mean[belief.columns[term]]
    return terms, residual, left_out


@inner
def _begin_counter_epochs(belief: Belief, message: Array) -> None:
    """A brief clock keeps its rate into a new counter epoch, and takes its x from the message's time."""
    common = belief.common[0]
    for row in message:
        keeper = keeper_of(belief, row)
        row.fresh = is_stamped(row) and _is_fresh(keeper, row)
        if row.fresh:
            keeper.counter_epoch, phase = row.counter_epoch, phase_of(belief, keeper)
            x = belief.mean[phase] + (message[0].time - _corrected(belief, row)) * common.speed
            forget(belief.mean, belief.covariance, phase, x, common.vague)


@inner
def open_message(belief: Belief, message: Array, smoothing: bool) -> int:
    """Bring the biases up to date, give the time of sending an error of its own, and return the row of the reception to
    take first.

    Without a transmit stamp that time is a new unknown. The middle reception sets it, in case others are outliers.
    """
    _begin_counter_epochs(belief, message)
    for heard in message[1:]:
        advance_markov(belief, heard)
    common, lead, error, variance = belief.common[0], 1, 0.0, belief.common[0].transmit_variance
    if not is_stamped(message[0]):
        belief.mean[common.message] = 0.0
        for heard in message[1:]:
            heard.residual = reception(belief, message, heard, smoothing)[1]
        least = math.inf
        for index in range(1, len(message)):
            apart = 0.0
            for other in message[1:]:
                apart += abs(other.residual - message[index].residual)
            if apart < least:
                least, lead = apart, index
        error, variance = message[lead].residual, common.vague
    if variance or belief.covariance[common.message, common.message]:
        forget(belief.mean, belief.covariance, common.message, error, variance)
    return lead


@inner
def hold_within_limits(belief: Belief, node: Record, axis: int, factor: float) -> tuple[float, float]:
    """No coordinate is less certain than a point anywhere between its limits, so their middle is observed that well.

    That variance is taken times the `factor`. Returns the residual and its variance, which is 0 if nothing was needed,
    and leaves `belief.cross` as `update` does.
    """
    state, most = node.position + axis, factor * node.limit_variance[axis]
    own = belief.covariance[state, state]
    if not own > _LIMIT_SLACK * most:
        return 0.0, 0.0
    residual, variance = node.middle[axis] - belief.mean[state], own * own / (own - most)
    fill(belief.cross, 0.0)
    add_scaled(belief.cross, 1.0, belief.covariance[state])
    update(belief.mean, belief.covariance, belief.cross, residual, variance)
    return residual, variance


@inner
def in_turn(turn: int, lead: int) -> int:
    """The row of a message to take in its turn, counted from 1: the `lead`, and then the others in order."""
    return lead if turn == 1 else turn - (turn <= lead)


@inner
def reported_state(belief: Belief, node: Record, entry: int) -> int:
    """The state for one entry of a node's fix."""
    space, clock = belief.common[0].space, belief.nodes[node.keeper].clock
    if entry < space:
        return int(node.position + entry)
    if entry < 2 * space:
        return ABSENT if node.velocity == ABSENT else int(node.velocity + entry - space)
    return ABSENT if clock == ABSENT else int(clock + entry - 2 * space)


@compiled
def take_fix(belief: Belief, node: Record, time: float, fix: Record) -> None:
    space = belief.common[0].space
    fix.taken, fix.ahead = True, time - belief.common[0].time
    for row in range(2 * space + 2):
        state = reported_state(belief, node, row)
        fix.mean[row] = 0.0 if state == ABSENT else belief.mean[state]
        for column in range(2 * space + 2):
            other = reported_state(belief, node, column)
            fix.covariance[row, column] = 0.0 if min(state, other) == ABSENT else belief.covariance[state, other]
