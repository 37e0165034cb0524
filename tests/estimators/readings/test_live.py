"""Readings in the live tracker."""

import numpy as np
import pytest

from estimators import Tracker
from sim.log import InputError
from tests.departures.readings import KINDS


@pytest.mark.parametrize(
    ("kind", "most"),
    [("range", 0.1), ("difference", 0.1), ("odometry", 0.4), ("anchors that move", 0.15), ("a user's own", 0.25)],
)
def test_readings_are_tracked_as_they_come(kind, most):
    walk, log, site, measurements = KINDS[kind](np.random.default_rng(0))
    tracker, log = Tracker(site, measurements=measurements), log[log["host_time"] < 10]
    fixes = [fix for _, now in log.groupby("host_time") for fix in tracker.measure(now)]
    errors = np.array([fix.position - walk(fix.time)[0] for fix in fixes])
    assert fixes[0].time < 2
    assert np.median(np.linalg.norm(errors, axis=1)) < most
    axes = slice(errors.shape[1])
    squares = [
        error @ np.linalg.solve(fix.covariance[axes, axes], error) for error, fix in zip(errors, fixes, strict=True)
    ]
    assert np.median(squares) < 2 * errors.shape[1]
    assert not tracker.warnings


def test_the_carrier_sharpens_a_live_track():
    walk, log, site, _ = KINDS["rate_offset"](np.random.default_rng(0))

    def error(with_carrier):
        tracker, fixes = Tracker(site), []
        for sent, heard in zip(log[::2].itertuples(), log[1::2].itertuples(), strict=True):
            rates = {"T": heard.rate_offset} if with_carrier else {}
            fixes += tracker.update(sent.node, sent.time, {"T": heard.time}, rate_offsets=rates)
        return np.median([np.linalg.norm(fix.position - walk(fix.time)[0]) for fix in fixes])

    assert error(True) < 0.8 * error(False)


def test_a_row_with_no_time_is_refused():
    site = KINDS["range"](np.random.default_rng(0))[2]
    with pytest.raises(InputError, match="host_time"):
        Tracker(site).measure([{"kind": "range", "node": "T", "peer": "A", "value": 3.0}])
