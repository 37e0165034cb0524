"""Learning how the error of a range grows with the distance."""

import numpy as np

from estimators.model.noise_level import robust_scale
from estimators.model.range_errors import Growth, Nlos
from estimators.tracking.course import Course, of_message
from estimators.tracking.kernel.records import ABSENT, EXPECTED, SEEN
from estimators.tracking.roster import Roster
from estimators.tracking.smoother import Pass
from sim.log.readings import RANGE
from sim.utilities.arrays import Array

# The laws that are tried: these powers, with the knee at these quantiles of the distances, which go in so many bins.
_POWERS, _KNEES, _BINS = (1.0, 2.0, 3.0, 4.0), (0.0, 0.05, 0.15, 0.3, 0.5, 0.7, 0.9), 40
# Ranges are tried as NLOS if they err by this share of their length. They are so if their long tail is this many times
# their short one, between these quantiles, which takes so many ranges to tell.
_LARGE_ERROR, _LONG_TAIL, _TAILS, _FEWEST_RANGES = 0.04, 1.8, (0.05, 0.5, 0.95), 100
# Errors are taken to persist for this multiple of the time that the smoother averages over.
_AVERAGING = 6.0


def _rows_of(course: Course, kind: int) -> Array:
    pairs = course.stamps["pair"]
    return np.flatnonzero((pairs != ABSENT) & (course.roster.pairs["kind"][pairs] == kind))


def _range_errors(filtered: Course) -> tuple[Array, Array]:
    """The ranges that a filter has used, and their innovations in metres."""
    rows = filtered.stamps.take(_rows_of(filtered, filtered.roster.kinds[RANGE]))
    rows = rows.compress(np.isfinite(rows["residual"]))
    return rows["given"][:, 0], rows["residual"] * rows["unit"]


def as_nlos(filtered: Course) -> Roster | None:
    """A roster to try, if the filter's ranges err by much. It trusts little but the shortest of them."""
    ranges, errors = _range_errors(filtered)
    if len(ranges) < _FEWEST_RANGES or robust_scale(np.abs(errors)) < _LARGE_ERROR * np.median(ranges):
        return None
    if (knee := float(np.quantile(ranges, _KNEES[2]))) <= 0:
        return None
    roster, kind = filtered.roster.copy(), filtered.roster.kinds[RANGE]
    roster.nlos[kind] = Nlos(Growth(knee, _POWERS[2]), 0.0, float(np.median(np.abs(errors[ranges <= knee]))))
    roster.pairs["persists"][roster.pairs["kind"] == kind] = False
    for (of_kind, _, _), number in roster.parameter_numbers.items():
        roster.parameters["variance"][number] *= of_kind != kind
    return roster


def reads_long(filtered: Course) -> bool:
    low, middle, high = np.quantile(errors, _TAILS) if len(errors := _range_errors(filtered)[1]) else (0, 0, 0)
    return bool(high - middle > _LONG_TAIL * (middle - low))


def fit_range_errors(course: Course, least_gain: float) -> None:
    """One step for each kind of reading whose errors may grow."""
    roster = course.roster
    for kind in (kind for kind in roster.reading_kinds if roster.equations[kind].measurement.may_grow):
        if len(rows := _rows_of(course, kind)) and kind in roster.nlos:
            _fit_nlos(course, kind, rows[course.stamps["excess"][rows] == 0])
        elif len(rows):
            _fit_growth(course, kind, rows, least_gain)


def _laws(distances: Array) -> list[Growth]:
    return [Growth(knee, power) for knee in np.quantile(distances, _KNEES).tolist() if knee > 0 for power in _POWERS]


def _fit_growth(course: Course, kind: int, rows: Array, least_gain: float) -> None:
    """The likeliest law, or none if it does not lower the cost by so much.

    The scores of the noise and of the Gauss-Markov biases are left as they would be under the new law.
    """
    roster, stamps = course.roster, course.stamps
    distances, before = stamps["distance"][rows], (stamps["unit"][rows] / stamps["sigma"][rows]) ** 2
    scores = (stamps["noise_score"][rows] + stamps["markov_score"][rows].sum(axis=1)).clip(0)
    edges = np.quantile(distances, np.linspace(0, 1, _BINS + 1))
    middles, bins = (edges[1:] + edges[:-1]) / 2, edges[1:-1].searchsorted(distances)
    squares, freedom = (np.bincount(bins, part, _BINS) for part in (scores[:, SEEN] * before, scores[:, EXPECTED]))
    if not squares.any():
        return
    laws = _laws(distances)
    shapes = np.array([np.ones(_BINS), *(law.at(middles) ** 2 for law in laws)])
    costs = freedom.sum() * np.log((squares / shapes).sum(axis=1)) + np.log(shapes) @ freedom
    best, after = int(costs.argmin()), np.ones(len(rows))
    roster.growth.pop(kind, None)
    if costs[best] < costs[0] - least_gain:
        # With a geometric mean of 1, it leaves the variances and the cost comparable.
        law = laws[best - 1]
        roster.growth[kind] = law = law._replace(factor=float(np.exp(-np.log(law.at(distances)).mean())))
        after = law.at(distances) ** 2
    stamps["noise_score"][rows, SEEN] *= before / after
    stamps["markov_score"][rows, :, SEEN] *= (before / after)[:, None]


def _fit_nlos(course: Course, kind: int, rows: Array) -> None:
    roster, stamps = course.roster, course.stamps
    ranges, errors = stamps["given"][rows, 0], stamps["error"][rows]

    def fitted(growth: Growth) -> tuple[float, Nlos]:
        factors = growth.at(ranges)
        slope, sizes = 1 - 1 / factors, errors / factors
        bias = max(float(slope @ sizes / (slope @ slope)), 0.0)
        sigma = float(np.sqrt(np.mean((sizes - bias * slope) ** 2)))
        return float(np.log(sigma * factors).sum()), Nlos(growth, bias, sigma)

    roster.nlos[kind] = min(map(fitted, _laws(ranges)))[1]


def allow_for_persistence(course: Course, done: Pass) -> bool:
    """NLOS follows the building, and a Gauss-Markov bias would take it for motion. So it is learnt as white noise.

    That noise is then raised by as much as the errors' persistence raises the variance of their mean. Returns whether
    there was any.
    """
    roster, stamps = course.roster, course.stamps
    freedom = max(done.motion_scores[..., EXPECTED].max(initial=0.0), _AVERAGING)
    for kind, law in roster.nlos.items():
        rows = _rows_of(course, kind)
        rows = rows[stamps["excess"][rows] == 0]
        residuals, factors = law.applied(stamps["given"][rows, 0], stamps["error"][rows])
        span = (of_message(stamps, "time")[rows] * freedom / (_AVERAGING * course.length)).astype(int)
        block = np.unique(span * len(roster.pairs) + stamps["pair"][rows], return_inverse=True)[1]
        sums = np.bincount(block, residuals / factors / stamps["sigma"][rows])
        roster.pairs["noise_variance"][roster.pairs["kind"] == kind] = sums @ sums / len(rows)
    return bool(roster.nlos)
