"""One set-up for each departure, in turn. `make bench ONLY=departures` runs them all."""

from itertools import cycle

import pytest

from tests.departures.cells import CLEAN, DEPARTURES, ESTIMATE, FILTER, SETUPS
from tests.departures.grid import LEAST_HONEST, cells

SAMPLE = [
    (name, setup, method)
    for (name, departure), setup in zip(DEPARTURES.items(), cycle(SETUPS), strict=False)
    for method in (ESTIMATE, FILTER)
    if method in departure.methods and name != CLEAN
]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "setup", "method"), SAMPLE)
def test_the_region_holds_the_truth_or_a_warning_names_the_cause(name, setup, method):
    found = cells(name, setup, moving=method == FILTER)
    assert min(cell.honest for cell in found.values()) >= LEAST_HONEST


@pytest.mark.slow
@pytest.mark.parametrize("moving", [False, True])
def test_clean_logs_are_covered_near_the_bound_and_seldom_warned_of(moving):
    found = [
        cell for setup in SETUPS for cell in cells(CLEAN, setup, moving, range(12 if moving else 60), True).values()
    ]
    coverage, warned, ratio = (
        sum(values) / len(found)
        for values in zip(*((cell.coverage, cell.warned, cell.rmse / cell.bound) for cell in found), strict=True)
    )
    assert 0.92 <= coverage <= 0.98
    assert warned <= 0.02
    assert ratio <= 1.1
