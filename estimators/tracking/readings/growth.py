"""Learning how the error of a range grows with the distance."""

import numpy as np

from estimators.tracking.course import Course
from estimators.tracking.kernel.records import ABSENT, EXPECTED, SEEN
from estimators.tracking.roster import Growth

# The laws that are tried: these powers, with the knee at these quantiles of the distances.
_POWERS, _KNEES = (1.0, 2.0, 3.0, 4.0), (0.0, 0.05, 0.15, 0.3, 0.5, 0.7, 0.9)
# The distances go in so many bins.
_BINS = 40


def fit_growth(course: Course, least_gain: float) -> None:
    """One step towards the likeliest law, or to none if it does not lower the cost by so much.

    The scores of the noise and of the Gauss-Markov biases are left as they would be under the new law.
    """
    roster, stamps = course.roster, course.stamps
    kinds = np.where(stamps["pair"] == ABSENT, ABSENT, roster.pairs["kind"][stamps["pair"]])
    for kind in (kind for kind in roster.reading_kinds if roster.equations[kind].measurement.may_grow):
        if not len(rows := np.flatnonzero(kinds == kind)):
            continue
        distances, before = stamps["distance"][rows], (stamps["unit"][rows] / stamps["sigma"][rows]) ** 2
        seen, freedom = (
            (stamps["noise_score"][rows] + stamps["markov_score"][rows].sum(axis=1)).clip(0).T[[SEEN, EXPECTED]]
        )
        edges = np.quantile(distances, np.linspace(0, 1, _BINS + 1))
        middles, bins = (edges[1:] + edges[:-1]) / 2, edges[1:-1].searchsorted(distances)
        squares, freedom = (np.bincount(bins, part, _BINS) for part in (seen * before, freedom))
        if not squares.any():
            continue
        laws = [Growth(knee, power) for knee in np.quantile(distances, _KNEES) if knee > 0 for power in _POWERS]
        shapes = np.array([np.ones(_BINS), *(law.at(middles) ** 2 for law in laws)])
        costs = freedom.sum() * np.log((squares / shapes).sum(axis=1)) + np.log(shapes) @ freedom
        best, after = int(costs.argmin()), np.ones(len(rows))
        roster.growth.pop(kind, None)
        if costs[best] < costs[0] - least_gain:
            # With a geometric mean of 1, it leaves the variances and the cost comparable.
            law = laws[best - 1]
            roster.growth[kind] = law = law._replace(factor=np.exp(-np.log(law.at(distances)).mean()))
            after = law.at(distances) ** 2
        stamps["noise_score"][rows, SEEN] *= before / after
        stamps["markov_score"][rows, :, SEEN] *= (before / after)[:, None]
