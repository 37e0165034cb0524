"""Whether readings fit their site, and why a node was not found from them."""

import numpy as np
import pandas as pd

from estimators.checks.fit import MISFIT, POOR_WIDENING
from estimators.model.assumptions import Assumptions
from estimators.model.losses import OUTLIER
from estimators.model.noise_level import robust_scale
from estimators.model.sensors import SIDEWAYS
from estimators.tracking.course import Course
from estimators.tracking.kernel.records import ABSENT
from estimators.tracking.smoother import Pass
from sim.log.readings import AZIMUTH, FORWARD
from sim.utilities.arrays import Array
from sim.utilities.errors import listing

# Readings say next to nothing if they err by these shares of a range or of a step, or by so many radians in an angle.
_USELESS_SHARE, _USELESS_STEP, _USELESS_ANGLE = 0.3, 0.6, 0.7
# Biases of up to so many times the noise are usual, and the covariances allow for them.
_LARGE_BIAS = 3.0
# No heading drifts by so many radians in a step, and no odometer or range is wrong by this share.
_WILD_TURN, _WILD_SCALE = 0.1, 0.5
# A pair whose readings are left out this often is not just suffering outliers.
_MOST_LEFT_OUT = 0.25


def misfit_notes(course: Course, done: Pass) -> list[str]:
    """What the tracker learns can soak up an error in the site, so each kind's errors are set against what is known."""
    roster, stamps, notes = course.roster, course.stamps, list[str]()
    kinds = np.where(stamps["pair"] == ABSENT, ABSENT, roster.pairs["kind"][stamps["pair"]])
    for kind in roster.reading_kinds:
        if len(rows := stamps.compress(kinds == kind)):
            notes += (
                _of_noise(course, done, kind, rows)
                or _of_pairs(course, done, kind, rows)
                or _of_biases(course, done, kind, rows)
            )
    for node in np.flatnonzero(roster.nodes["has_odometer"] & (roster.nodes["turn_variance"] > _WILD_TURN**2)).tolist():
        notes.append(f"node {roster.names[node]}: its turns do not fit its track; they must be radians to the left")
    for (kind, name, _), number in roster.parameter_numbers.items():
        if name == "scale" and abs(share := roster.parameters["nominal"][number]) > _WILD_SCALE:
            notes.append(
                f"the {roster.equations[kind].kind} readings are {1 + share:.3g} times too long; check their unit"
            )
    return [f"{MISFIT}: {note}" for note in dict.fromkeys(notes)]


def _of_noise(course: Course, done: Pass, kind: int, rows: Array) -> list[str]:
    pairs, equation = course.roster.pairs.take(rows["pair"]), course.roster.equations[kind]
    noise = pairs["noise_variance"][:, 0]
    whole = (
        noise + pairs["markov_variance"].sum(axis=1) + (done.biases[rows["pair"]] ** 2 - pairs["stated_bias"]).clip(0)
    )
    # The errors of differences are left with their offset.
    error = robust_scale(
        np.abs(rows["residual"] * rows["unit"] if equation.measurement.shares_offset else rows["error"])
    )
    name = FORWARD if equation.kind == SIDEWAYS else equation.kind
    if equation.measurement.may_grow:
        is_useless = error > _USELESS_SHARE * np.median(rows["distance"])
    elif equation.kind == FORWARD:
        is_useless = error > _USELESS_STEP * np.abs(rows["given"][:, 0]).mean() > 0
    else:
        is_useless = name == AZIMUTH and error > _USELESS_ANGLE
    if is_useless:
        return [f"the {name} readings are off by about {error:.3g}; check their unit and sign, and {_places(course)}"]
    stated = pairs["is_stated"]
    if kind in course.roster.nlos:
        return []
    if stated.any() and (ratio := float(np.median(whole[stated])) ** 0.5) > POOR_WIDENING:
        return [
            f"the {name} readings err by {ratio:.3g} times their stated sigma, and the result allows for that; raise "
            f"sigma or bias_sigma under [readings.{name}], or check the anchors' coordinates"
        ]
    return []


def _places(course: Course) -> str:
    swapped = " (are latitude and longitude swapped?)" * bool(course.roster.assumed.earth)
    return f"the anchors' names and coordinates{swapped}"


def _of_biases(course: Course, done: Pass, kind: int, rows: Array) -> list[str]:
    """A misplaced anchor passes for a bias on every pair, since the track moves to share it out."""
    numbers, name = np.unique(rows["pair"]), course.roster.equations[kind].kind
    pairs, squares = course.roster.pairs.take(numbers), done.biases[numbers] ** 2
    usual = pairs["noise_variance"][:, 0] + pairs["markov_variance"].sum(axis=1) + pairs["stated_bias"]
    if not (course.roster.equations[kind].locates and squares.mean() > _LARGE_BIAS**2 * usual.mean()):
        return []
    bias = np.sqrt(np.mean(squares * pairs["unit"] ** 2))
    return [
        f"the {name} readings have constant biases of about {bias:.2g}, far beyond their noise; check "
        f"{_places(course)}, and if those are right, calibrate or state bias_sigma under [readings.{name}]"
    ]


def _of_pairs(course: Course, done: Pass, kind: int, rows: Array) -> list[str]:
    """A pair that is far worse than the others of its kind."""
    roster, pairs = course.roster, np.unique(rows["pair"])
    biases, own = np.abs(done.biases[pairs]), roster.pairs.take(pairs)
    usual = np.sqrt(np.median(own["noise_variance"][:, 0] + own["markov_variance"].sum(axis=1) + own["bias_variance"]))
    counts, left_out = (np.bincount(rows["pair"], weights)[pairs] for weights in (None, rows["excess"] > 0))
    is_off = (biases > OUTLIER * usual) | ((left_out > _MOST_LEFT_OUT * counts) & (left_out > 1 / _MOST_LEFT_OUT))
    if not (is_off.any() and roster.equations[kind].locates):
        return []
    return [
        f"the {roster.equations[kind].kind} readings of {listing(map(roster.pair_name, pairs[is_off].tolist()))} are "
        "far from the rest, and count for less; check those anchors' coordinates, or look for NLOS there"
    ]


def why_not_found(readings: pd.DataFrame, name: str, assumed: Assumptions) -> str:
    ends = readings[["node", "peer", "other"]].astype(object)
    with_it = ends[(ends == name).any(axis=1)]
    others = sorted(set(with_it.stack().dropna()) - {name})
    if not others:
        return "none of its readings ties it to another node"
    return (
        f"its readings with {listing(others)} never fixed its {assumed.space}-D position; add anchors, or state its "
        "height or bounds, or acceleration = 0 if it rests"
    )
