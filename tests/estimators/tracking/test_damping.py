"""The smoother's passes settle, even just under the anchors' plane, where whole Gauss-Newton steps overshoot."""

import numpy as np
import pytest

from estimators.tracking.damping import damped
from estimators.tracking.recorded import replay
from sim.log import Site
from tests.departures.readings import Walk, ranges

CEILING = 2.5
CORNERS = {"A": (-3, -3, CEILING), "B": (3, -3, CEILING), "C": (3, 3, CEILING), "D": (-3, 3, CEILING)}


def iterated(slopes, passes):
    """One node for each map x -> slope * x + 1, from 0. Returns the last x, and the last shares."""
    places, nodes, last = np.zeros((len(slopes), 1)), np.arange(len(slopes)), None
    for _ in range(passes):
        last = damped(slopes[:, None] * places + 1 - places, nodes, last)
        places += last.shares[:, None] * last.steps
    return places[:, 0], last.shares


def test_swinging_and_diverging_iterations_land_on_their_fixed_points_each_by_itself():
    slopes = np.array([-0.5, -1.0, -3.0, -8.0])
    places, shares = iterated(slopes, passes=2)
    assert places == pytest.approx(1 / (1 - slopes))
    assert shares == pytest.approx(1 / (1 - slopes))


def test_steps_that_undo_nothing_are_taken_whole():
    slopes = np.array([0.0, 0.5, 1.0])
    places, shares = iterated(slopes, passes=4)
    assert places == pytest.approx(1 + slopes + slopes**2 + slopes**3)
    assert (shares == 1).all()


def smoothed(seed, depth, swing):
    """A tag that loops about the room for 30 s, and bobs about some depth below the anchors."""
    rng = np.random.default_rng(seed)
    walk, phases = Walk(rng, 1, 0.1), rng.uniform(0, 6.3, 3)
    walk.times = np.arange(0, 30, 0.05)
    waves = np.sin(np.outer(walk.times, (0.5, 0.37, 0.8)) + phases)
    walk.places = (0, 0, CEILING - depth) + waves * (1.8, 1.8, swing)
    done = replay(ranges(rng, walk, CORNERS, 0.05), Site(anchors=CORNERS))
    return done.table(smooth=True)["z"], " | ".join(done.warnings)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(10))
def test_a_track_just_under_its_anchors_is_below_them_as_the_warning_says(seed):
    heights, said = smoothed(seed, depth=0.5, swing=0.2)
    assert "it is taken to be below that" in said
    assert "obstructed" not in said
    assert heights.max() <= CEILING


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5))
def test_a_track_that_crosses_its_anchors_plane_is_said_to_be_below_it_only_if_it_is(seed):
    heights, said = smoothed(seed, depth=0.0, swing=2.0)
    assert "mirror image fits about as well" in said
    assert ("taken to be below" in said) == (heights.max() <= CEILING)
