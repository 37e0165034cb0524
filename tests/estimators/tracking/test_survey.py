"""The tracker and the static estimator mean the same by an anchor's `survey_sigma`."""

import numpy as np
import pytest

from estimators import bound, estimate, track, track_bound
from sim.protocols import all_to_all, double_sided
from tests.estimators.worlds import ELLIPSE
from tests.helpers import ANCHORS, TAG, one_tag

STILL = {"T": {"acceleration": 0}}


def misplaced(run, errors, **keys):
    anchors = {name: np.add(place, errors.get(name, 0)) for name, place in ANCHORS.items()}
    return run.site.changed(anchors=anchors, **keys)


def room(protocol, seed=0):
    return one_tag(protocol, sigma=1.5e-10, duration=3, options={"period": 0.1}, seed=seed)


@pytest.mark.parametrize("protocol", [all_to_all, double_sided])
@pytest.mark.parametrize(
    "keys",
    [{"nodes": STILL | {"C": {"survey_sigma": 0.5}}}, {"nodes": STILL, "model": {"survey_sigma": 0.2}}],
    ids=["one", "all"],
)
def test_for_a_node_at_rest_the_track_ends_at_the_estimate_and_its_bound_at_the_static_one(protocol, keys):
    run = room(protocol)
    site = misplaced(run, {"C": (0.3, 0.2)}, **keys)
    static, last = estimate(run.log, site).to_frame().loc["T"], track(run.log, site).iloc[-1]
    least = bound(run.log, site, {"T": TAG}).to_frame().loc["T"]
    posterior = track_bound(run.log, site, lambda name, time: TAG).iloc[-1]
    for axis in "xy":
        assert last[axis] == pytest.approx(static[axis], abs=static[f"{axis}_sigma"])
        assert posterior[f"{axis}_sigma"] == pytest.approx(least[f"{axis}_sigma"], rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("protocol", [all_to_all, double_sided])
def test_ellipses_hold_the_truth_when_every_anchor_is_off_by_its_survey_sigma(protocol):
    inside = []
    for seed in range(100):
        run, rng = room(protocol, seed), np.random.default_rng(seed)
        site = misplaced(run, {name: rng.normal(0, 0.2, 2) for name in ANCHORS}, model={"survey_sigma": 0.2})
        last = track(run.log, site).iloc[-1]
        miss, both = last[["x", "y"]].to_numpy(float) - TAG, last["xy_covariance"]
        covariance = [[last["x_sigma"] ** 2, both], [both, last["y_sigma"] ** 2]]
        inside.append(miss @ np.linalg.solve(covariance, miss) / 2 < ELLIPSE)
    # Three deviations below 95 % in 100 trials.
    assert np.mean(inside) > 0.88
