"""How the states move on in time, and what that step tells the backward pass about each noise variance."""

import math

from estimators.model import clock_dynamics
from estimators.tracking.kernel.compiled import inner
from estimators.tracking.kernel.kalman import shear, shear_twice
from estimators.tracking.kernel.records import ABSENT, EXPECTED, MARKOV_PARTS, SEEN, Belief, Record
from sim.utilities.arrays import Array

transition, gained = inner(clock_dynamics.transition), inner(clock_dynamics.gained)

# No prediction is made for less than so many seconds, unless a clock gains this share of the noise's variance.
_SHORT_STEP, _NEGLIGIBLE_WANDER = 0.01, 0.01
# A free length changes as a coordinate does, and also as a node passes by; this many times the density covers both.
_STRETCHING = 4.0


@inner
def runs(node: Record) -> bool:
    """Whether its clock has states that are in use. The reference's never has."""
    return bool(node.started and node.clock != ABSENT)


@inner
def add_integrated(covariance: Array, value: int, rate: int, other_value: int, other_rate: int, noise: Record) -> None:
    """Add `noise`, as `gained` gives it, to the covariance of a value and its rate with another such two."""
    covariance[value, other_value] += noise[0]
    covariance[value, other_rate] += noise[1]
    covariance[rate, other_value] += noise[1]
    covariance[rate, other_rate] += noise[2]


@inner
def advance(belief: Belief, time: float, noise_variance: float, spans: Array) -> None:
    """Predict to a later time, and note in `spans` how far each clock and the whole state went.

    A message that is a little out of order, or so soon after the last that the clocks have gained next to nothing
    against the noise, is reached by extrapolation instead.
    """
    common, nodes = belief.common[0], belief.nodes
    if math.isnan(common.time):
        common.time = time
    span, reference = time - common.time, nodes[common.reference]
    wander = gained(reference.phase_density, reference.rate_density, span)[0]
    spans[-1] = 0.0
    if span <= 0 or (span < _SHORT_STEP and wander < _NEGLIGIBLE_WANDER * noise_variance):
        return
    common.time, spans[-1] = time, span
    for number in range(len(nodes)):
        node = nodes[number]
        if runs(node):
            x, rate = belief.mean[node.clock], belief.mean[node.clock + 1]
            spans[number] = (time - node.at - x / common.speed) / (1 + rate / common.speed)
            node.at += spans[number]
    _move(belief, spans)
    _add_noise(belief, span)


@inner
def _move(belief: Belief, spans: Array) -> None:
    mean, covariance, common, span = belief.mean, belief.covariance, belief.common[0], spans[-1]
    for number in range(len(belief.nodes)):
        node = belief.nodes[number]
        if runs(node):
            (_, x_by_rate, x_by_ageing), (_, _, rate_by_ageing) = transition(spans[number])
            shear_twice(mean, covariance, node.clock, (x_by_rate, x_by_ageing), (node.clock + 1, node.clock + 2))
            shear(mean, covariance, node.clock + 1, rate_by_ageing, node.clock + 2)
        if node.velocity != ABSENT:
            for axis in range(common.space):
                shear(mean, covariance, node.position + axis, span, node.velocity + axis)
        if node.has_odometer:
            shear(mean, covariance, node.heading, span, node.heading + 1)
    for pair in belief.pairs:
        if pair.stretch != ABSENT:
            shear(mean, covariance, pair.length, span, pair.stretch)


@inner
def add_motion(belief: Belief, node: Record, manoeuvre_factor: float, span: float) -> None:
    for axis in range(belief.common[0].space):
        position, velocity = node.position + axis, node.velocity + axis
        noise = gained(0.0, manoeuvre_factor * node.motion_density[axis], span)
        add_integrated(belief.covariance, position, velocity, position, velocity, noise)


@inner
def highest_density(node: Record) -> float:
    """The highest of a node's process noise."""
    return float(max(node.motion_density[0], node.motion_density[1], node.motion_density[2]))


@inner
def markov_noise(belief: Belief, pair: Record, kind: int, span: float) -> float:
    """The variance that a Gauss-Markov bias gains over a span, before its NLOS factor."""
    return float(-pair.markov_variance[kind] * math.expm1(-2 * span / belief.common[0].correlation_time[kind]))


@inner
def advance_markov(belief: Belief, heard: Record) -> None:
    """Bring a link's Gauss-Markov biases up to the state's time. No other link sees them, so they may lag."""
    common, pair = belief.common[0], belief.pairs[heard.pair]
    heard.silence, pair.markov_time = common.time - pair.markov_time, common.time
    for kind in MARKOV_PARTS:
        state = pair.markov[kind]
        if state != ABSENT and heard.silence > 0:
            shear(
                belief.mean, belief.covariance, state, math.expm1(-heard.silence / common.correlation_time[kind]), state
            )
            belief.covariance[state, state] += pair.nlos_factor[kind] * markov_noise(belief, pair, kind, heard.silence)


@inner
def retreat_markov(belief: Belief, adjoint: Array, information: Array, heard: Record) -> None:
    """The adjoint of `advance_markov`. Its scores leave out the NLOS factor."""
    pair = belief.pairs[heard.pair]
    for kind in MARKOV_PARTS:
        state = pair.markov[kind]
        if state != ABSENT and heard.silence > 0:
            variance = markov_noise(belief, pair, kind, heard.silence)
            pair.markov_score[kind, SEEN] += variance * adjoint[state] ** 2
            pair.markov_score[kind, EXPECTED] += variance * information[state, state]
            shear(
                adjoint, information, state, math.expm1(-heard.silence / belief.common[0].correlation_time[kind]), state
            )


@inner
def _add_noise(belief: Belief, span: float) -> None:
    covariance, common, nodes = belief.covariance, belief.common[0], belief.nodes
    # The reference's own wander shows in every clock that is measured against it.
    shared = gained(nodes[common.reference].phase_density, nodes[common.reference].rate_density, span)
    for node in nodes:
        if runs(node):
            x = node.clock
            add_integrated(covariance, x, x + 1, x, x + 1, gained(node.phase_density, node.rate_density, span))
            for other in nodes:
                if runs(other):
                    add_integrated(covariance, x, x + 1, other.clock, other.clock + 1, shared)
        if node.velocity != ABSENT:
            add_motion(belief, node, node.manoeuvre_factor, span)
    for pair in belief.pairs:
        if pair.stretch != ABSENT:
            a, b = nodes[pair.a], nodes[pair.b]
            noise = gained(
                0.0,
                _STRETCHING * (highest_density(a) * a.manoeuvre_factor + highest_density(b) * b.manoeuvre_factor),
                span,
            )
            add_integrated(covariance, pair.length, pair.stretch, pair.length, pair.stretch, noise)


@inner
def _score(score: Array, slopes: Record, curvatures: Record, noise: Record) -> None:
    """Add `λᵀQλ` and `tr ΛQ` for a value and its rate. Like the `noise` Q, the `curvatures` Λ are a triangle."""
    for row in range(2):
        for column in range(2):
            score[SEEN] += noise[row + column] * slopes[row] * slopes[column]
            score[EXPECTED] += noise[row + column] * curvatures[row + column]


@inner
def _block(information: Array, x: int, other_x: int) -> tuple[float, float, float]:
    return information[x, other_x], information[x, other_x + 1], information[x + 1, other_x + 1]


@inner
def _score_wander(owner: Record, slopes: Record, curvatures: Record, span: float) -> None:
    _score(owner.phase_score, slopes, curvatures, gained(owner.phase_density, 0.0, span))
    _score(owner.rate_score, slopes, curvatures, gained(0.0, owner.rate_density, span))


@inner
def retreat(belief: Belief, adjoint: Array, information: Array, spans: Array) -> None:
    """The adjoint of `advance`, for a state with no free lengths."""
    common, nodes, span = belief.common[0], belief.nodes, spans[-1]
    if span == 0:
        return
    # The reference's wander is in every clock, so its score is that of their sum.
    slopes, curvatures = (0.0, 0.0), (0.0, 0.0, 0.0)
    for node in nodes:
        if runs(node):
            x = node.clock
            _score_wander(node, (adjoint[x], adjoint[x + 1]), _block(information, x, x), span)
            slopes = slopes[0] + adjoint[x], slopes[1] + adjoint[x + 1]
            for other in nodes:
                if runs(other):
                    block = _block(information, x, other.clock)
                    curvatures = curvatures[0] + block[0], curvatures[1] + block[1], curvatures[2] + block[2]
        for axis in range(common.space):
            if node.velocity != ABSENT:
                place, speed = node.position + axis, node.velocity + axis
                block = information[place, place], information[place, speed], information[speed, speed]
                noise = gained(0.0, node.motion_density[axis], span)
                _score(node.motion_score[axis], (adjoint[place], adjoint[speed]), block, noise)
    _score_wander(nodes[common.reference], slopes, curvatures, span)
    _move_back(belief, adjoint, information, spans)


@inner
def _move_back(belief: Belief, adjoint: Array, information: Array, spans: Array) -> None:
    common, span = belief.common[0], spans[-1]
    for number in range(len(belief.nodes)):
        node = belief.nodes[number]
        if runs(node):
            (_, x_by_rate, x_by_ageing), (_, _, rate_by_ageing) = transition(spans[number])
            shear_twice(
                adjoint, information, node.clock + 2, (x_by_ageing, rate_by_ageing), (node.clock, node.clock + 1)
            )
            shear(adjoint, information, node.clock + 1, x_by_rate, node.clock)
        if node.velocity != ABSENT:
            for axis in range(common.space):
                shear(adjoint, information, node.velocity + axis, span, node.position + axis)
        if node.has_odometer:
            shear(adjoint, information, node.heading + 1, span, node.heading)
