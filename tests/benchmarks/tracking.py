"""Tags that blink five times a second among six anchors, on wandering clocks: live, and from a recorded log."""

import operator
import tempfile
from functools import partial
from pathlib import Path

from estimators import Tracker, track
from sim.log import read_log, read_site
from tests.benchmarks.measure import LATEST_RELEASE, RELEASE, Figure, process, race, timed
from tests.estimators import crowds

# Where many tags are compared with few, and with the release.
SHORT, LONG = 10, 30


def following(log, site):
    given = crowds.messages(log)
    seconds, fixes = timed(lambda: crowds.fed(Tracker(site), given))
    return seconds, crowds.as_table(fixes)


def replaying(log, site):
    return timed(partial(track, log, site))


WAYS = {"live": following, "track": replaying}


def from_files(way, folder):
    return way(read_log(Path(folder, "log.csv")), read_site(Path(folder, "site.toml")))


def _check(runs, *tables):
    for run, table in zip(runs, tables, strict=True):
        rmse, coverage = crowds.scored(table, run)
        assert rmse < 0.1
        assert coverage > 0.9


def _many_over_few(many, radio):
    runs = [crowds.crowd(crowds.hall(tags), SHORT, radio=radio) for tags in (5, many)]
    for name, way in WAYS.items():
        rivals = (partial(way, run.log, run.site) for run in runs)
        (few, _), (all_of_them, table) = race(*rivals, check=partial(_check, runs), timer=operator.call)
        what, speed = f"{name}{', radio = dw1000' * radio}", SHORT / all_of_them
        detail = f"{1000 * all_of_them / many / SHORT:.2f} ms a tag and second; {speed:.1f} × real time"
        yield Figure(
            f"{what}: a tag among {many} over one among 5", all_of_them / many / (few / 5), most=1.3, detail=detail
        )
        if not radio:
            yield Figure("  coverage", 100 * crowds.scored(table, runs[1])[1], "%", 92, 98)


def _races(run, commit):
    """For each way of tracking: its name, and the µs a message and the table, of today's code and of the commit's."""
    with tempfile.TemporaryDirectory() as folder, process() as now, process(commit) as then:
        run.save(folder)
        for name, way in WAYS.items():
            rivals = (partial(side, from_files, way, folder) for side in (now, then))
            laps = race(*rivals, check=partial(_check, [run, run]), rounds=5, timer=operator.call)
            costs = [1e6 * seconds / run.truth.transmission_count for seconds, _ in laps]
            yield name, costs, [table for _, table in laps]


def _against_the_release(radio):
    """Its filter is dense."""
    run = crowds.crowd(crowds.hall(20), LONG, radio=radio)
    for name, (ours, theirs), tables in _races(run, RELEASE):
        detail = f"{ours:.0f} against {theirs:.0f} µs a message"
        what = f"{name}{', radio = dw1000' * radio}, 20 tags: faster than the release"
        # The release made one pass, and `track` needs several to learn a radio's levels.
        yield Figure(what, theirs / ours, least=2 if radio and name == "track" else 5, detail=detail)
        (rmse, coverage), (dense, _) = (crowds.scored(table, run) for table in tables)
        yield Figure("  RMSE over that dense filter's", rmse / dense, most=1.1, detail=f"{rmse:.4f} m")
        # A radio's site allows for biases that these links have not got.
        yield Figure("  coverage", 100 * coverage, "%", 92, None if radio else 98)


def _against_the_latest_release(tags, radio):
    run = crowds.crowd(crowds.hall(tags), SHORT, radio=radio)
    for name, (ours, theirs), _ in _races(run, LATEST_RELEASE):
        what = f"{name}{', radio = dw1000' * radio}, {tags} tags: time over {LATEST_RELEASE}'s"
        yield Figure(what, ours / theirs, most=1.1, detail=f"{ours:.0f} against {theirs:.0f} µs a message")


def _large_site():
    """The tag crosses the large site, so that it is tracked in several stretches."""
    runs = [crowds.large_site(3, 20, velocity=(0.8, 0.7)), crowds.large_site(10, 20, velocity=(5.0, 4.5))]
    rivals = (partial(replaying, run.log, run.site) for run in runs)
    laps = race(*rivals, check=partial(_check, runs), rounds=2, timer=operator.call)
    few, many = (1e6 * seconds / len(run.log) for (seconds, _), run in zip(laps, runs, strict=True))
    yield Figure(
        "track: a stamp among 100 anchors over one among 9",
        many / few,
        most=3,
        detail=f"{many:.0f} against {few:.0f} µs",
    )


def figures():
    yield from _large_site()
    yield from _against_the_latest_release(500, radio=False)
    yield from _against_the_latest_release(50, radio=True)
    yield from _against_the_release(radio=False)
    yield from _against_the_release(radio=True)
    yield from _many_over_few(500, radio=False)
    yield from _many_over_few(50, radio=True)
