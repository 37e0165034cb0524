"""`cooperative` with DW1000 radios: 100 nodes whose clocks wander and whose links may be biased."""

import operator
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pytest

from estimators import estimate
from scenarios import load_scenario
from tests.benchmarks.measure import RELEASE, Figure, process, race, timed

RADIOS = {"clock.preset": "dw1000", "site.stamps.radio": "dw1000"}


def position_errors(found, run):
    """Of the unknown nodes that have one position."""
    solved = [name for name in found.nodes if name not in run.site.anchors and name not in found.undetermined]
    return np.array([np.linalg.norm(found.nodes[name].position - run.truth.nodes[name].position) for name in solved])


def estimating(folder):
    seconds, found = timed(partial(estimate, Path(folder, "log.csv"), Path(folder, "site.toml")))
    return seconds, np.array([own.position for name, own in found.nodes.items() if name not in found.undetermined])


def figures():
    run = load_scenario("cooperative", RADIOS).simulate()
    errors = position_errors(estimate(run.log, run.site), run)
    assert len(errors) >= 85
    assert np.mean(errors**2) < 0.1**2

    def check(ours, theirs):
        assert ours == pytest.approx(theirs, abs=0.01)

    with tempfile.TemporaryDirectory() as folder, process() as now, process(RELEASE) as then:
        run.save(folder)
        rivals = (partial(side, estimating, folder) for side in (now, then))
        (ours, _), (theirs, _) = race(*rivals, check=check, timer=operator.call)
    detail = f"{ours:.1f} s against {theirs:.1f} s"
    yield Figure("100 nodes with radio = dw1000: faster than the release", theirs / ours, least=5, detail=detail)
