"""What the stamps say of every time of flight at a few moments, whatever the site says of the anchors.

Each moment's unknown nodes are taken as further nodes at rest, so that the static search for a cause can judge them.
"""

import numpy as np
from scipy.linalg import block_diag

from estimators.layout.facts import Facts
from estimators.layout.suspects import Evidence
from estimators.timing.reduction import Quadratic
from estimators.tracking.course import Course, empty_fixes, message_starts
from estimators.tracking.filter import Filter, Placing
from estimators.tracking.lengths import MEASURED
from estimators.tracking.roster import Roster

_MOMENTS = 12
# Beyond so many moving times of flight in all, there are fewer moments.
_MOST_FLIGHTS = 150


def snapshots(course: Course, noise: float) -> Evidence:
    """`noise` is the variance of a link, as far as it is known."""
    roster = _without_geometry(course.roster, noise)
    tracker, stamps = (
        Filter(roster, adapts=True, placing=Placing.NEVER),
        course.stamps.compress(~course.stamps["is_reading"]),
    )
    moments, starts, fixes = (
        min(max(_MOST_FLIGHTS // max((roster.moves & roster.of_stamps).sum(), 1), 1), _MOMENTS),
        message_starts(stamps),
        empty_fixes(stamps),
    )
    is_known, count = roster.nodes["is_known"], len(roster.names)
    pairs, flights, blocks = [], [], []
    for moment, part in enumerate(np.array_split(starts, moments + 1)):
        if len(part):
            tracker.run(stamps[part[0] : part[-1] + stamps["rows"][part[-1]]], fixes)
        state = tracker.state
        heard = np.flatnonzero(state.pairs["passed_links"].any(axis=1))
        if moment < moments:
            # A time of flight between anchors that is measured by itself would only be counted again and again.
            known = state.covariance.diagonal()[state.pairs["length"][heard]] < MEASURED * state.vague
            heard = heard[~(known & is_known[roster.ends[heard]].all(axis=1))]
        if moment and len(heard):
            lengths, ends = state.pairs["length"][heard], roster.ends[heard]
            values, vectors = np.linalg.eigh(state.covariance[np.ix_(lengths, lengths)])
            informed = values < MEASURED * state.vague
            blocks.append(vectors[:, informed] / values[informed].clip(noise / len(stamps)) @ vectors[:, informed].T)
            pairs.append(np.where(is_known[ends], ends, ends + count * moment))
            flights.append(state.mean[lengths])
    nodes, numbered = np.unique(np.vstack(pairs), return_inverse=True)
    names, information = [roster.names[node % count] for node in nodes.tolist()], block_diag(*blocks)
    size = np.maximum(information.diagonal(), 1 / tracker.state.vague)
    nullity = len(information) - int(np.linalg.matrix_rank(information, hermitian=True))
    quadratic = Quadratic(information, np.zeros(len(size)), size, np.concatenate(flights), nullity)
    return Evidence(quadratic, Facts.named(names, numbered.reshape(-1, 2), roster.assumed, roster.space), names)


def _without_geometry(learnt: Roster, noise: float) -> Roster:
    """Its lengths are whole times of flight. It keeps the wander that the scout was given, which no wrong site has
    bent.
    """
    roster = learnt.copy()
    roster.pairs["bias_variance"], roster.pairs["markov_variance"], roster.nodes["delay_variance"] = 0.0, 0.0, 0.0
    roster.pairs["noise_variance"], roster.shared = noise, dict.fromkeys(roster.shared, (0.0, 0.0))
    return roster
