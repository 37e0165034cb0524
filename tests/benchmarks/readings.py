"""Ranges, angles, heights and odometry: beside their bounds, on public logs, and a million of them."""

import operator
import resource
from functools import partial

import numpy as np

from estimators import track
from scenarios import load_scenario, run_study
from sim.log import Site
from tests.benchmarks.measure import Figure, process, race, timed
from tests.departures.readings import KINDS, ROOM, Walk, over_trials, ranges
from tests.real import readings as real
from tests.real.sites import DATA


def _kinds():
    for kind in KINDS:
        ratios, coverages, _ = over_trials(kind)
        for method, ratio, coverage in zip(("filter", "smoother"), ratios, coverages, strict=True):
            yield Figure(f"{kind}; {method}: RMSE over the bound", ratio, most=1.1)
            yield Figure("  its coverage", 100 * coverage, "%", 92, 98)


def _scenarios():
    for name, most in (("buoys", 1.1), ("robot-swarm", 1.3)):
        for row in run_study(load_scenario(name)).summary.query("quantity == 'position'").itertuples():
            yield Figure(
                f"{name}; {row.method}: RMSE over the bound",
                row.rmse / row.bound,
                most=most,
                detail=f"{row.rmse:.3f} m",
            )


def _real():
    for name, theirs in real.BASELINES.items():
        for method, ours in zip(("filter", "smoother"), real.tracked(name), strict=False):
            most = 1 if name == "starloc" else 1.1
            yield Figure(f"{name}; {method}: over the baseline", ours.median / theirs, most=most, detail=str(ours))
            yield Figure("  its coverage", 100 * ours.coverage, "%", least=85)
    plain, corrected = (np.sqrt(np.mean(errors**2)) for errors in real.single_sided_errors().values())
    what = "starloc: single-sided with the carrier, from double-sided"
    yield Figure(what, corrected, "m", most=0.02, detail=f"{plain:.3f} m without it")
    without, with_it = (real.tracked_without_the_final(has_carrier) for has_carrier in (False, True))
    yield Figure(
        "  smoothed with it, over without", with_it.median / without.median, most=1.1, detail=f"{with_it}; {without}"
    )


class _Loop(Walk):
    def __init__(self, rounds):
        self.times = np.arange(rounds) / 10
        self.places = np.column_stack((20 + 12 * np.cos(self.times / 10), 15 + 9 * np.sin(self.times / 7)))


def tracking(count):
    """The seconds, and the median error with the megabytes that the process has gained."""
    rng, site = np.random.default_rng(0), Site(anchors=ROOM)
    track(ranges(rng, _Loop(100), ROOM, 0.1), site, smooth=True)
    before, loop = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, _Loop(count // len(ROOM))
    seconds, fixes = timed(partial(track, ranges(rng, loop, ROOM, 0.1), site, smooth=True))
    error = np.median(np.linalg.norm(fixes[["x", "y"]] - loop(fixes["time"]), axis=1))
    return seconds, (error, (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024)


def _million():
    def is_right(*results):
        assert all(error < 0.05 for error, _ in results)

    with process() as one, process() as other:
        rivals = partial(one, tracking, 100_000), partial(other, tracking, 1_000_000)
        (few, (_, small)), (many, (_, large)) = race(*rivals, check=is_right, rounds=1, timer=operator.call)
    yield Figure("a million ranges over 100,000: time", many / few, most=12, detail=f"{many:.0f} against {few:.0f} s")
    yield Figure("  memory", large / small, most=12, detail=f"{large:.0f} against {small:.0f} MB")


def figures():
    yield from _million()
    yield from _kinds()
    yield from _scenarios()
    if DATA.is_dir():
        yield from _real()
