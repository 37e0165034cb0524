"""Least delays that are not the sharp and steady floor that a fit through queues takes them for."""

import numpy as np

from estimators.model.observations import Observations
from estimators.model.waits import Lateness, Queues
from sim.utilities.arrays import Array, groups
from sim.utilities.display import counted

# The least of a run of so many exponential waits is never half their median. Only this share of runs may be so raised.
_RUN, _MOST_RAISED = 50, 0.1
# Noise makes no link early by so many of its standard deviations.
_TOO_EARLY = 6.0
# Two directions' blurs differ if one is this multiple of the other, and more by so many standard deviations of the fit.
_UNEVEN_BLUR, _CLEAR = 1.5, 3.0
# Beside waits of less than this share of it, a blur is mere noise.
_LEAST_WAIT = 0.5
# The least of many delays is above the true least by no more than about the spread of so many of the least.
_LEAST_FEW = 10


def moving(data: Observations, residuals: Lateness) -> list[str]:
    """A high load lengthens the waits, but still lets a few messages through at once."""
    for rows in groups(data.direction, data.heard):
        runs = rows[: len(rows) // _RUN * _RUN].reshape(-1, _RUN)
        least, usual = residuals.late[runs].min(axis=1), np.median(residuals.late[runs], axis=1)
        raised = least > np.maximum(usual - least, _CLEAR * np.sqrt(np.median(residuals.variance[runs], axis=1)))
        if raised.sum() > _MOST_RAISED * len(runs):
            return [
                f"the model does not fit: for long stretches no message {_way(data, rows[0])} comes within "
                f"{np.median(least[raised]) / data.speed:.2g} s of the minimum delay; split the log where a route "
                'changed, or if the clocks wander set wander = "fit" under [model]'
            ]
    return []


def _way(data: Observations, row: int) -> str:
    names, links = data.names, data.links
    return f"from {names[links.sender[row]]} to {names[links.receiver[row]]}"


def undercut(residuals: Lateness, blurs: Array) -> list[str]:
    deviation = np.sqrt(blurs**2 + residuals.variance)
    if not (count := int(np.sum(residuals.late < -_TOO_EARLY * deviation))):
        return []
    return [
        f"the model does not fit: {counted(count, 'message')} came sooner than the minimum delay allows; "
        "set robust = true under [model]"
    ]


def soft(data: Observations, residuals: Lateness, queues: Queues) -> tuple[Array, list[str]]:
    """Behind several queues few messages come near the minimum delay, which passes for noise about a longer one.

    That cancels only if it is alike both ways. Where it is not, this gives for each link the least residual that was
    seen, to which its floor should move.
    """
    blur, means, notes = queues.blurs, queues.means, []
    direction, shift = data.direction, np.zeros(len(blur))
    for rows in groups(data.pair):
        low, high = blur[rows].min(), blur[rows].max()
        worst = rows[blur[rows] == high]
        differ = high > _UNEVEN_BLUR * low and high - low > _CLEAR * np.sqrt(np.median(residuals.variance[rows]))
        if differ and means[worst].mean() > _LEAST_WAIT * high:
            for own in groups(direction[rows]):
                shift[rows[own]] = residuals.late[rows[own]].min()
            doubt = np.ptp(np.sort(residuals.late[worst])[:_LEAST_FEW]) / 2 / data.speed
            notes.append(
                f"few messages {_way(data, worst[0])} come near their minimum delay, so the offset between the two "
                f"may be off by about {doubt:.2g} s more than its standard deviation says; a longer log would help"
            )
    return shift, notes
