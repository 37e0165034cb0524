"""Readings, which come to the loops as linear equations, and the marks from which an odometer measures."""

from estimators.tracking.kernel.compiled import inner
from estimators.tracking.kernel.kalman import add_term, forget, shear, shear_twice
from estimators.tracking.kernel.records import (
    CONSTANT,
    EXPECTED,
    FACTORS,
    LEFT_OUT,
    OFFSET_FACTOR,
    SEEN,
    Belief,
    Record,
)
from sim.utilities.arrays import Array


@inner
def reading(belief: Belief, message: Array, row: Record) -> tuple[int, float, float]:
    """Put a reading's terms in `belief.columns` and `belief.factors`.

    Returns their number, the equation's constant, and the variance that linearising adds.
    """
    common, pair, equation = belief.common[0], belief.pairs[row.pair], belief.equations[row.equation]
    states, rates, ahead = belief.inputs[row.pair, 0], belief.inputs[row.pair, 1], message[0].time - common.time
    terms = add_term(belief, 0, pair.bias, 1.0)
    for markov in pair.markov:
        terms = add_term(belief, terms, markov, 1.0)
    if pair.shares_offset:
        terms = add_term(belief, terms, common.message, equation[OFFSET_FACTOR])
    for index in range(len(states)):
        terms = add_term(belief, terms, states[index], equation[FACTORS + index])
        if ahead:
            terms = add_term(belief, terms, rates[index], equation[FACTORS + index] * ahead)
    return terms, equation[CONSTANT], equation[LEFT_OUT]


@inner
def mark(belief: Belief, node: Record, ahead: float) -> None:
    """Keep a copy of where a node is as its odometer is read (stochastic cloning), and add a step's heading noise."""
    for axis in range(2):
        forget(belief.mean, belief.covariance, node.mark + axis, 0.0, 0.0)
        sources = node.position + axis, node.velocity + axis
        shear_twice(belief.mean, belief.covariance, node.mark + axis, (1.0, ahead), sources)
    belief.covariance[node.heading, node.heading] += node.turn_variance


@inner
def carry_covariance(belief: Belief, was_updated: bool) -> None:
    """Let each heading's error turn its node's corrected estimate, and not the one before the update.

    This makes the filter an invariant EKF (Barrau and Bonnabel, 2017). A plain one takes the jumps of its own estimate
    for news of the heading, and so grows sure of how a swarm with no anchors is turned.
    """
    for node in belief.nodes:
        for part, first in enumerate((node.position, node.velocity, node.mark)):
            if not node.has_heading:
                break
            x, y = belief.mean[first], belief.mean[first + 1]
            if was_updated:
                shear(belief.mean, belief.covariance, first, node.carried[part, 1] - y, node.heading)
                shear(belief.mean, belief.covariance, first + 1, x - node.carried[part, 0], node.heading)
                belief.mean[first], belief.mean[first + 1] = x, y
            node.carried[part, 0], node.carried[part, 1] = x, y


@inner
def unmark(adjoint: Array, information: Array, node: Record, ahead: float) -> None:
    """The adjoint of `mark`."""
    node.turn_score[SEEN] += node.turn_variance * adjoint[node.heading] ** 2
    node.turn_score[EXPECTED] += node.turn_variance * information[node.heading, node.heading]
    for axis in range(2):
        shear(adjoint, information, node.position + axis, 1.0, node.mark + axis)
        shear(adjoint, information, node.velocity + axis, ahead, node.mark + axis)
        forget(adjoint, information, node.mark + axis, 0.0, 0.0)
