"""How much of each Gauss-Newton step the smoother takes.

Near the plane of the anchors a range grows with the square of the height, and whole steps overshoot. The path then
swings between two heights for ever, and the result depends on whether the number of passes is odd or even.
"""

from typing import NamedTuple

import numpy as np

from sim.utilities.arrays import Array

# Steps also change as the variances are learnt. So a share is never below this, and grows by at most this factor.
_LEAST_SHARE, _MOST_GROWTH = 0.1, 2.0


class Damping(NamedTuple):
    """The whole step that a pass asked of each fix, and the share of it that was taken."""

    steps: Array
    shares: Array


def damped(steps: Array, nodes: Array, last: Damping | None) -> Damping:
    """Aitken's relaxation for each node (Irons and Tuck, 1969): a step that undoes the `last` one is shortened.

    Its share is the one that would have left nothing to undo, judging by the secant through the two steps.
    """
    if last is None:
        return Damping(steps, np.ones(len(steps)))
    change = last.steps - steps
    along, squares = (np.bincount(nodes, (each * change).sum(axis=1)) for each in (last.steps, change))
    factors = np.divide(along, squares, out=np.full(len(along), np.inf), where=along > 0)
    return Damping(steps, np.clip(last.shares * np.minimum(factors, _MOST_GROWTH)[nodes], _LEAST_SHARE, 1))
