"""How the states move on in time, and what that step tells the backward pass about each level of noise."""

import math

from estimators.model import clock_dynamics
from estimators.tracking.kernel.compiled import inner
from estimators.tracking.kernel.kalman import shear
from estimators.tracking.kernel.records import ABSENT, EXPECTED, KINDS, SEEN, Belief, Record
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
def advance(belief: Belief, time: float, noise_level: float, spans: Array) -> None:
    """Predict to a later time, and note in `spans` how far each clock and the whole state went.

    A message that is a little out of order, or so soon after the last that the clocks have gained next to nothing
    against the noise, is reached by extrapolation instead.
    """
    common, nodes = belief.common[0], belief.nodes
    if math.isnan(common.time):
        common.time = time
    span, reference = time - common.time, nodes[common.reference]
    wander = gained(reference.phase_level, reference.rate_level, span)[0]
    spans[-1] = 0.0
    if span <= 0 or (span < _SHORT_STEP and wander < _NEGLIGIBLE_WANDER * noise_level):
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
            shear(mean, covariance, node.clock, x_by_rate, node.clock + 1)
            shear(mean, covariance, node.clock, x_by_ageing, node.clock + 2)
            shear(mean, covariance, node.clock + 1, rate_by_ageing, node.clock + 2)
        if node.velocity != ABSENT:
            for axis in range(common.space):
                shear(mean, covariance, node.position + axis, span, node.velocity + axis)
    for pair in belief.pairs:
        if pair.stretch != ABSENT:
            shear(mean, covariance, pair.length, span, pair.stretch)
        for kind in KINDS:
            if pair.fading[kind] != ABSENT:
                shear(mean, covariance, pair.fading[kind], math.expm1(-span / common.memory[kind]), pair.fading[kind])


@inner
def add_motion(belief: Belief, node: Record, agitation: float, span: float) -> None:
    for axis in range(belief.common[0].space):
        position, velocity = node.position + axis, node.velocity + axis
        noise = gained(0.0, agitation * node.motion_level[axis], span)
        add_integrated(belief.covariance, position, velocity, position, velocity, noise)


@inner
def liveliest(node: Record) -> float:
    """The highest of a node's levels of motion."""
    return float(max(node.motion_level[0], node.motion_level[1], node.motion_level[2]))


@inner
def faded(belief: Belief, pair: Record, kind: int, span: float) -> float:
    """The variance that a fading bias gains over a span, before its roughness."""
    return float(-pair.fading_level[kind] * math.expm1(-2 * span / belief.common[0].memory[kind]))


@inner
def _add_noise(belief: Belief, span: float) -> None:
    covariance, common, nodes = belief.covariance, belief.common[0], belief.nodes
    # The reference's own wander shows in every clock that is measured against it.
    shared = gained(nodes[common.reference].phase_level, nodes[common.reference].rate_level, span)
    for node in nodes:
        if runs(node):
            x = node.clock
            add_integrated(covariance, x, x + 1, x, x + 1, gained(node.phase_level, node.rate_level, span))
            for other in nodes:
                if runs(other):
                    add_integrated(covariance, x, x + 1, other.clock, other.clock + 1, shared)
        if node.velocity != ABSENT:
            add_motion(belief, node, node.agitation, span)
    for pair in belief.pairs:
        if pair.stretch != ABSENT:
            a, b = nodes[pair.a], nodes[pair.b]
            noise = gained(0.0, _STRETCHING * (liveliest(a) * a.agitation + liveliest(b) * b.agitation), span)
            add_integrated(covariance, pair.length, pair.stretch, pair.length, pair.stretch, noise)
        for kind in KINDS:
            if pair.fading[kind] != ABSENT:
                covariance[pair.fading[kind], pair.fading[kind]] += pair.roughness[kind] * faded(
                    belief, pair, kind, span
                )


@inner
def _score(
    score: Array, adjoint: Array, information: Array, first: tuple[int, int], second: tuple[int, int], noise: Record
) -> None:
    """Add `λᵀQλ` and `tr ΛQ`, for the block of Q that `add_integrated` would fill."""
    for row in range(2):
        for column in range(2):
            score[SEEN] += noise[row + column] * adjoint[first[row]] * adjoint[second[column]]
            score[EXPECTED] += noise[row + column] * information[first[row], second[column]]


@inner
def _score_wander(owner: Record, adjoint: Array, information: Array, x: int, other_x: int, span: float) -> None:
    first, second = (x, x + 1), (other_x, other_x + 1)
    _score(owner.phase_score, adjoint, information, first, second, gained(owner.phase_level, 0.0, span))
    _score(owner.rate_score, adjoint, information, first, second, gained(0.0, owner.rate_level, span))


@inner
def retreat(belief: Belief, adjoint: Array, information: Array, spans: Array) -> None:
    """The adjoint of `advance`, for a state with no free lengths. The scores leave out agitation and roughness."""
    common, nodes, span = belief.common[0], belief.nodes, spans[-1]
    if span == 0:
        return
    for node in nodes:
        if runs(node):
            _score_wander(node, adjoint, information, node.clock, node.clock, span)
            for other in nodes:
                if runs(other):
                    _score_wander(nodes[common.reference], adjoint, information, node.clock, other.clock, span)
        for axis in range(common.space):
            if node.velocity != ABSENT:
                own = (node.position + axis, node.velocity + axis)
                noise = gained(0.0, node.motion_level[axis], span)
                _score(node.motion_score[axis], adjoint, information, own, own, noise)
    for pair in belief.pairs:
        for kind in KINDS:
            state = pair.fading[kind]
            if state != ABSENT:
                variance = faded(belief, pair, kind, span)
                pair.fading_score[kind, SEEN] += variance * adjoint[state] ** 2
                pair.fading_score[kind, EXPECTED] += variance * information[state, state]
    _move_back(belief, adjoint, information, spans)


@inner
def _move_back(belief: Belief, adjoint: Array, information: Array, spans: Array) -> None:
    common, span = belief.common[0], spans[-1]
    for pair in belief.pairs:
        for kind in KINDS:
            state = pair.fading[kind]
            if state != ABSENT:
                shear(adjoint, information, state, math.expm1(-span / common.memory[kind]), state)
    for number in range(len(belief.nodes)):
        node = belief.nodes[number]
        if runs(node):
            (_, x_by_rate, x_by_ageing), (_, _, rate_by_ageing) = transition(spans[number])
            shear(adjoint, information, node.clock + 2, rate_by_ageing, node.clock + 1)
            shear(adjoint, information, node.clock + 2, x_by_ageing, node.clock)
            shear(adjoint, information, node.clock + 1, x_by_rate, node.clock)
        if node.velocity != ABSENT:
            for axis in range(common.space):
                shear(adjoint, information, node.velocity + axis, span, node.position + axis)
