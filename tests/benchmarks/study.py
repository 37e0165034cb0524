"""The paper's study and its joint estimator, against the plain ways of computing them."""

import os
from functools import partial

import numpy as np
import pytest

from estimators import estimate
from scenarios import load_scenario, run_study
from sim.log import link_view
from tests.benchmarks.measure import Figure, race, timed
from tests.peers import paper, plain_study

SIGMAS, TRIALS = [1e-6, 1e-5, 1e-4, 1e-3, 1e-2], 1000


def _check_bounds(study, plain):
    """Both reach their bounds. Their layouts differ, and a bound's mean over layouts has long tails."""
    assert not study.trials["failed"].any()
    rows = study.trials.query("method == 'ml' and sigma == 1e-4")
    for protocol, own in rows.groupby("protocol"):
        assert np.sqrt(np.mean((own["position_error"] / own["position_bound"]) ** 2)) == pytest.approx(1, abs=0.15)
        assert plain[protocol, 1e-4, "ml"][0] == pytest.approx(plain[protocol, 1e-4, "bound"][0], rel=0.35)


def _against_a_script(what, sigmas, least):
    scenario = load_scenario("paper", {"trials": TRIALS, "sigma": sigmas})
    # Fewer plain trials make the two laps equally long, so that a busy spell is as likely in either.
    count = TRIALS // least
    rivals = partial(run_study, scenario, jobs=1), partial(plain_study.study, count, sigmas)
    (ours, _), (plain, _) = race(*rivals, check=_check_bounds, rounds=11)
    ours, plain = 1000 * ours / TRIALS, 1000 * plain / count
    detail = f"{ours:.1f} against {plain:.1f} ms a trial"
    return Figure(f"paper{what} on one core, over a plain script", plain / ours, least=least, detail=detail)


def _workers():
    """Work over wall time, both from the same run. Two runs could each meet another spell of the machine's speed."""
    alone, busy = run_study("paper", jobs=1).trials, []
    for _ in range(3):
        before = os.times()
        seconds, study = timed(partial(run_study, "paper", jobs=2))
        assert study.trials.equals(alone)
        after = os.times()
        busy.append((after.children_user - before.children_user) / seconds)
    detail = "their time in tickloc's code, over the study's"
    return Figure("paper on two workers: cores at work", float(np.median(busy)), "", least=1.6, most=2, detail=detail)


def _joint():
    run = load_scenario("paper", {"protocol": "atpl", "sigma": 1e-4}).simulate()
    links, anchors, _ = paper.numbered(link_view(run.log), run.site)
    system = paper.linear_system(links, anchors, run.site.speed)

    def check(ours, written_out):
        assert ours[-1].nodes["T1"].position == pytest.approx(written_out[0], abs=1e-4)

    (ours, _), (plain, _) = race(
        lambda: [estimate(run.log, run.site, "joint") for _ in range(100)],
        lambda: paper.kronecker(*system, anchors, run.site.speed),
        check=check,
    )
    detail = f"{10 * ours:.1f} ms from the DataFrame, against {plain:.2f} s from A"
    return Figure("joint with ATPL, over the written-out system", 100 * plain / ours, least=500, detail=detail)


def figures():
    yield _against_a_script("", SIGMAS, 3)
    # At one noise level tickloc cannot share a simulation between variants.
    yield _against_a_script(" at one sigma", [1e-4], 2)
    yield _workers()
    yield _joint()
