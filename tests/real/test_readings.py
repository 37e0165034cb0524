"""Public logs of ranges, odometry and the carrier, against their baselines."""

import numpy as np
import pytest

from estimators import exchange_ranges
from sim.log import TicklocWarning
from tests.real import readings
from tests.real.sites import data


@pytest.mark.slow
@pytest.mark.parametrize("name", readings.BASELINES)
def test_with_only_its_site_a_log_is_tracked_as_well_as_by_its_baseline(name):
    filtered, smoothed, warnings = readings.tracked(name)
    assert smoothed.median <= filtered.median <= readings.BASELINES[name] * (1 if name == "starloc" else 1.1)
    assert min(filtered.coverage, smoothed.coverage) >= 0.85
    assert not warnings


def test_the_carrier_brings_single_sided_ranges_near_the_double_sided_ones():
    plain, corrected = (np.sqrt(np.mean(errors**2)) for errors in readings.single_sided_errors().values())
    assert corrected < 0.02 < plain / 5


def test_a_carrier_with_the_wrong_sign_is_named():
    with pytest.warns(TicklocWarning, match="negate"):
        exchange_ranges(data("starloc/log.csv"), readings.without_the_final(True, rate_unit=1e-6))
