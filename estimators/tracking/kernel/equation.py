"""The equation of one reception or reading, linearised at the state or at a nominal path, and a message's start."""

import math

from estimators.model import link
from estimators.tracking.kernel.compiled import compiled, inner
from estimators.tracking.kernel.dynamics import advance_markov, transition
from estimators.tracking.kernel.geometry import add_distance
from estimators.tracking.kernel.kalman import add_scaled, add_term, fill, forget, update
from estimators.tracking.kernel.readings import reading
from estimators.tracking.kernel.records import ABSENT, FAST, OFFSET_FACTOR, Belief, Record
from sim.utilities.arrays import Array

_gap = inner(link.gap)
_RECEIVER_CLOCK, _SENDER_CLOCK, _FLIGHT = link.RECEIVER_CLOCK, link.SENDER_CLOCK, link.FLIGHT
_DELAY_FACTORS = link.DELAY_FACTORS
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
    if len(message) and message[0].is_reading:
        return float(common.last_sent if message[0].repeats else message[0].logged + common.host_lead)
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
def _add_clock(belief: Belief, terms: int, row: Record, factor: float) -> int:
    keeper = keeper_of(belief, row)
    terms = add_term(belief, terms, belief.nodes[row.radio].shift, factor)
    terms = add_term(belief, terms, phase_of(belief, keeper), factor)
    if keeper.clock != ABSENT:
        factors = transition(_local(keeper, row) - keeper.at)[0]
        for order in range(1, 3):
            terms = add_term(belief, terms, keeper.clock + order, factor * factors[order])
    return terms


@inner
def _link(belief: Belief, message: Array, heard: Record, smoothing: bool) -> tuple[int, float, float]:
    """`reading` for the link equation. Without a transmit stamp, the gap counts from the first reception."""
    common, pair, sent = belief.common[0], belief.pairs[heard.pair], message[0]
    start = sent if is_stamped(sent) else message[1]
    source, target = keeper_of(belief, start), keeper_of(belief, heard)
    whole = (heard.whole - target.origin) - (start.whole - source.origin)
    part = (heard.part - target.fraction) - (start.part - source.fraction)
    residual = _gap(whole, part, heard.known_delay, common.speed) - heard.wait

    terms = add_term(belief, 0, common.message, 1.0)
    terms = _add_clock(belief, terms, heard, -_RECEIVER_CLOCK)
    if is_stamped(sent):
        terms = _add_clock(belief, terms, sent, -_SENDER_CLOCK)
    delays = (belief.nodes[pair.a].delay, belief.nodes[pair.b].delay, common.shared_delay)
    for end in range(len(delays)):
        terms = add_term(belief, terms, delays[end], -_FLIGHT * _DELAY_FACTORS[end])
    terms = add_term(belief, terms, pair.bias, -_FLIGHT)
    for markov in pair.markov:
        terms = add_term(belief, terms, markov, -_FLIGHT)
    scatter = math.sqrt((heard.nlos_factor if smoothing else pair.nlos_factor)[FAST] * pair.markov_variance[FAST])
    terms = add_term(belief, terms, common.by_scatter, -_FLIGHT * scatter)
    left_out = 0.0
    if pair.length == ABSENT:
        terms, fixed, left_out = add_distance(belief, terms, message, heard, smoothing)
        residual += _FLIGHT * fixed
    else:
        terms = add_term(belief, terms, pair.length, -_FLIGHT)
        terms = add_term(belief, terms, pair.stretch, -_FLIGHT * (sent.time - common.time))
    return terms, residual, left_out


@inner
def equation_of(belief: Belief, message: Array, heard: Record, smoothing: bool) -> tuple[int, float, float]:
    """Put the states that predict a reception or a reading in `belief.columns`, and their factors in `belief.factors`.

    Returns their number, the innovation, and the variance that linearising adds.
    """
    if heard.is_reading:
        terms, residual, left_out = reading(belief, message, heard)
    else:
        terms, residual, left_out = _link(belief, message, heard, smoothing)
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
def is_usable(row: Record) -> bool:
    return not (row.unplaced or row.off_path)


@inner
def _middle_row(belief: Belief, message: Array, smoothing: bool) -> tuple[int, float]:
    """Of rows that share an unknown offset, the one that gives the median, in case others are outliers; and that."""
    belief.mean[belief.common[0].message] = 0.0
    for heard in message[1:]:
        factor = belief.equations[heard.equation, OFFSET_FACTOR] if heard.is_reading else 1.0
        heard.residual = equation_of(belief, message, heard, smoothing)[1] / factor if is_usable(heard) else 0.0
    least, lead = math.inf, 1
    for index in range(1, len(message)):
        apart = 0.0
        for other in message[1:]:
            apart += abs(other.residual - message[index].residual) * is_usable(other)
        if apart < least and is_usable(message[index]):
            least, lead = apart, index
    return lead, message[lead].residual


@inner
def open_message(belief: Belief, message: Array, smoothing: bool) -> int:
    """Bring the biases up to date, and give the time of sending an error of its own. Returns the row to take first.

    Without a transmit stamp that time is a new unknown, as is the offset that range differences share.
    """
    _begin_counter_epochs(belief, message)
    for heard in message[1:]:
        advance_markov(belief, heard)
    common, lead, error, variance = belief.common[0], 1, 0.0, belief.common[0].transmit_variance
    if belief.pairs[message[1].pair].shares_offset if message[0].is_reading else not is_stamped(message[0]):
        (lead, error), variance = _middle_row(belief, message, smoothing), common.vague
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
    """The state for one entry of a node's fix. Those of its heading come last."""
    space, clock = belief.common[0].space, belief.nodes[node.keeper].clock
    if entry < space:
        return int(node.position + entry)
    if entry < 2 * space:
        return ABSENT if node.velocity == ABSENT else int(node.velocity + entry - space)
    if entry >= 2 * space + 2:
        return int(node.heading + entry - 2 * space - 2) if node.has_odometer else ABSENT
    return ABSENT if clock == ABSENT else int(clock + entry - 2 * space)


@compiled
def take_fix(belief: Belief, node: Record, time: float, fix: Record) -> None:
    space = belief.common[0].space
    fix.taken, fix.ahead, fix.has_heading = True, time - belief.common[0].time, node.has_heading
    for row in range(2 if node.has_odometer else 0):
        fix.heading[row] = belief.mean[node.heading + row]
        for column in range(2):
            fix.heading_covariance[row, column] = belief.covariance[node.heading + row, node.heading + column]
    for row in range(2 * space + 2):
        state = reported_state(belief, node, row)
        fix.mean[row] = 0.0 if state == ABSENT else belief.mean[state]
        for column in range(2 * space + 2):
            other = reported_state(belief, node, column)
            fix.covariance[row, column] = 0.0 if min(state, other) == ABSENT else belief.covariance[state, other]
