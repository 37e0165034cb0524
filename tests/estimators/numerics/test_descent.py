"""The one Levenberg-Marquardt, through both kinds of problem that use it, against SciPy's."""

import numpy as np
import pytest
from scipy.optimize import least_squares

from estimators.layout.facts import Facts
from estimators.layout.geometry import Geometry, Layout
from estimators.layout.search import descend
from estimators.timing.reduction import Quadratic

POINTS = np.array([(0.0, 0), (10, 0), (10, 10), (0, 10), (5, -3)])
SIGMA = 0.1
BOXES = {"free": (np.full(2, -np.inf), np.full(2, np.inf)), "limited": (np.array([4.0, 0]), np.array([9.0, 5]))}


def problem(seed, box):
    """Noisy ranges, a start, and the minimum that SciPy finds from there with its cost."""
    rng = np.random.default_rng(seed)
    ranges = np.linalg.norm(POINTS - rng.uniform(1, 9, 2), axis=1) + rng.normal(0, SIGMA, len(POINTS))
    start = rng.uniform((4, 0), (9, 5))
    peer = least_squares(lambda x: (np.linalg.norm(POINTS - x, axis=1) - ranges) / SIGMA, start, bounds=box, ftol=1e-14)
    return ranges, start, peer.x, 2 * peer.cost


@pytest.mark.parametrize("box", BOXES.values(), ids=BOXES)
def test_many_small_problems_at_once(box):
    ranges, starts, minima, least = map(np.array, zip(*(problem(seed, box) for seed in range(12)), strict=True))
    information = np.tile(np.eye(len(POINTS)) / SIGMA**2, (12, 1, 1))
    found, costs = descend(np.tile(POINTS, (12, 1, 1)), ranges, information, starts[:, None], box)
    assert found[:, 0] == pytest.approx(minima, abs=0.05 * SIGMA)
    assert costs[:, 0] == pytest.approx(least, rel=1e-5, abs=1e-5)


@pytest.mark.parametrize("box", BOXES.values(), ids=BOXES)
@pytest.mark.parametrize("seed", range(4))
def test_one_layout(seed, box):
    ranges, start, minimum, least = problem(seed, box)
    count = len(POINTS)
    pairs, weight = np.column_stack((range(count), np.full(count, count))), np.full(count, SIGMA**-2)
    anchors, low, high = (np.vstack((POINTS, last)) for last in ((np.nan, np.nan), *box))
    facts = Facts(pairs, anchors, low, high, np.zeros(count + 1))
    quadratic = Quadratic(np.diag(weight), np.zeros(count), weight, ranges)
    geometry = Geometry(quadratic, facts, np.ones(count + 1, bool), np.zeros(count), heavy=False)
    found = geometry.fit(Layout(np.vstack((POINTS, start)), np.zeros(count + 2), ranges, np.zeros(0)))
    assert found.positions[-1] == pytest.approx(minimum, abs=0.01 * SIGMA)
    assert found.cost == pytest.approx(least, abs=1e-4)
