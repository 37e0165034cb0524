"""Whatever the tracker learns can soak up an error in the site. So each variance is set against the site's."""

import math

import numpy as np

from estimators.checks import diagnosis, strain
from estimators.model.clock_dynamics import Diffusion
from estimators.model.losses import OUTLIER
from estimators.tracking.course import Course, of_message
from estimators.tracking.kernel.records import ABSENT, FAST, SLOW
from estimators.tracking.sides import doubt, has_links_out_of_plane
from estimators.tracking.smoother import Pass
from estimators.tracking.variances import markov_rows, rows_by
from sim.utilities.arrays import Array

# Wander is worth a warning from this multiple of the stated variance over a tenth of the log.
_MORE_WANDER = 4.0
# Links are biased as a whole from this multiple of the site's `link_sigma`, and from this share of their noise.
_MORE_BIAS, _HARMLESS_BIAS = 2.0, 0.5
# A node presses against its limits if its links would put it beyond them for this share of the time.
_PRESSING_SHARE = 0.1
# A link that is left out this often is not just suffering outliers.
_MOST_LEFT_OUT = 0.25
# That share means nothing in a pair with no more links than this.
_FEW_LINKS = 9
# Unless the model is robust, a bias that comes and goes is worth a warning from this multiple of the link's noise.
_CLEAR_MARKOV = 2.0


def variance_notes(course: Course) -> list[str]:
    return [*_noise_notes(course), *_wander_notes(course), *_limit_notes(course), *_motion_notes(course)]


def _noise_notes(course: Course) -> list[str]:
    roster = course.roster
    variances, receivers = (
        roster.pairs["noise_variance"][roster.of_stamps].ravel(),
        roster.ends[roster.of_stamps, ::-1].ravel(),
    )
    return diagnosis.more_noise(variances, receivers, roster.names, roster.assumed)


def _wander_notes(course: Course) -> list[str]:
    nodes, assumed, span = course.roster.nodes, course.roster.assumed, course.length / 10
    seen = Diffusion(nodes["phase_density"].max(), nodes["rate_density"].max(), nodes["ageing_variance"].max() ** 0.5)
    bends = (wander.covariance(np.array(span), np.array(span)) for wander in (seen, assumed.wander or Diffusion()))
    if assumed.fits_wander or next(bends) <= _MORE_WANDER * next(bends):
        return []
    return [
        "the model does not fit: the clocks wander more than the site says, and the track allows for that; "
        'set wander = "fit" under [model]'
    ]


def _limit_notes(course: Course) -> list[str]:
    roster, space, notes = course.roster, course.roster.space, []
    numbers = course.stamps["node"][course.stamps["fix"] != ABSENT]
    nodes, path = roster.nodes.take(numbers), course.fixes["mean"][:, :space]
    deviations = np.sqrt(np.abs(course.fixes["covariance"].diagonal(axis1=1, axis2=2)[:, :space]))
    for end, sign in (("low", -1), ("high", 1)):
        beyond = sign * (path - nodes[end][:, :space])
        for number in np.unique(numbers).tolist():
            name, node, rows = roster.names[number], roster.nodes[number], numbers == number
            is_stated = node[end][:space] == getattr(roster.assumed.node(name, space), end)
            # A limit that is not stated is the anchors' plane. There the deviations are too wide to judge by.
            pressing = (beyond[rows] > OUTLIER * deviations[rows] * is_stated) & (node["is_free"][:space] > 0)
            for axis in np.flatnonzero(pressing.mean(axis=0) > _PRESSING_SHARE).tolist():
                if is_stated[axis]:
                    notes.append(
                        f"node {name}: its links put it outside the site's limits on {'xyz'[axis]}; widen them"
                    )
                elif has_links_out_of_plane(roster, number, axis):
                    notes.append(doubt(course, number, axis))
    return notes


def _motion_notes(course: Course) -> list[str]:
    roster, space = course.roster, course.roster.space
    numbers = course.stamps["node"][course.stamps["fix"] != ABSENT]
    speeds = np.linalg.norm(course.fixes["mean"][:, space : 2 * space], axis=1)
    return [
        f"node {roster.names[number]}: its track has an impossible speed or acceleration; check the speed, and the "
        "units of the anchors and the stamps"
        for number in np.unique(numbers).tolist()
        if roster.nodes["motion_density"][number].max() > roster.tuning.max_acceleration**2
        or np.median(speeds[numbers == number]) > roster.assumed.speed / 2
    ]


def beyond_paths(course: Course) -> list[str]:
    """Warnings about anchors' paths that do not reach all of the log's times."""
    roster, stamps, notes = course.roster, course.stamps, []
    times = of_message(stamps, "path_time") if stamps["off_path"].any() else np.zeros(len(stamps))
    for node in np.unique(stamps["node"][stamps["off_path"]]).tolist():
        wanted, path = times[(stamps["node"] == node) & ~np.isnan(times)], roster.assumed.paths.get(roster.names[node])
        if path and (beyond := np.count_nonzero(~roster.paths.cover(roster.nodes["path"][node], wanted))):
            notes.append(
                f"the path of {roster.names[node]} covers {path.host_time[0]:.12g} to {path.host_time[-1]:.12g} s, "
                f"and its rows of the log {wanted.min():.12g} to {wanted.max():.12g} s, so {beyond} of those are left "
                "out; lengthen the path, or give both the same clock"
            )
    return notes


def strained_links(course: Course, done: Pass) -> dict[tuple[str, str], float]:
    """The links whose biases the site does not allow for, with the size of each (m). None, if those are routine."""
    roster, assumed, constant = course.roster, course.roster.assumed, done.biases
    of_stamps = roster.of_stamps
    noise, moves = math.sqrt(np.median(roster.pairs["noise_variance"][of_stamps])), roster.moves & of_stamps
    passing, markov = _passing_biases(course), np.sqrt(roster.pairs["markov_variance"][:, [FAST, SLOW]].sum(axis=1))
    biases = np.where(np.abs(passing) > np.abs(constant), passing, constant)
    names = [(roster.names[a], roster.names[b]) for a, b in roster.ends.tolist()]
    is_off = of_stamps & (np.abs(biases) > max(OUTLIER * assumed.link_sigma, _HARMLESS_BIAS * noise))
    whole = np.hypot(constant, markov)
    throughout = of_stamps & (whole > max(_MORE_BIAS * assumed.link_sigma, _HARMLESS_BIAS * noise))
    if throughout[moves if moves.any() else of_stamps].mean() > 0.5:
        biases, is_off = np.where(is_off, biases, whole), is_off | throughout
    elif strain.is_routine(names, biases, is_off, assumed):
        return {}
    return {names[pair]: float(biases[pair]) for pair in np.flatnonzero(is_off).tolist()}


def _passing_biases(course: Course) -> Array:
    """For each pair, the typical residual over the links that were left out, if these are too many to be outliers."""
    stamps, passing = course.stamps, np.zeros(len(course.roster.pairs))
    for rows in rows_by(stamps["pair"], (stamps["pair"] != ABSENT) & course.roster.moves[stamps["pair"]]):
        left_out = rows[stamps["excess"][rows] > 0]
        if len(rows) > _FEW_LINKS and len(left_out) > _MOST_LEFT_OUT * len(rows):
            passing[stamps["pair"][rows[0]]] = np.median(stamps["residual"][left_out])
    if not course.roster.assumed.robust:
        for rows in markov_rows(course):
            pair = stamps["pair"][rows[0]]
            learnt = course.roster.pairs[pair]
            size = math.sqrt((stamps["nlos_factor"][rows] * learnt["markov_variance"]).sum(axis=1).mean())
            if size > _CLEAR_MARKOV * math.sqrt(learnt["noise_variance"].max()):
                passing[pair] = passing[pair] or size
    return passing
