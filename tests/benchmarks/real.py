"""The estimators on the public logs in ../shared/data."""

import operator
from functools import partial

import numpy as np

from estimators import estimate, track
from tests.benchmarks.measure import LATEST_RELEASE, Figure, process, race, timed
from tests.real import figures as measured
from tests.real import moving
from tests.real.sites import DATA, nesl_positions

STATIC_SECONDS, MOVING_SECONDS = 84, 70


def figures():
    if not DATA.is_dir():
        print("  skipped: the logs are not here")
        return
    for group in (
        _at_rest,
        _swarm,
        _moving,
        _silenced,
        _smoothed,
        _starloc,
        _exchanges,
        _drone,
        _fish,
        _lora,
        _simulator,
    ):
        yield from group()


def _at_rest():
    errors, inside = [], []
    for name in nesl_positions():
        seconds, own = timed(partial(measured.left_out, name))
        others = len(own.found.nodes[name].alternatives)
        speed = f"{STATIC_SECONDS / seconds:.0f} × real time"
        detail = f"± {own.sigma:.3f} m; 3-D {own.whole:.2f} m; {others} more reported; {speed}"
        errors.append(own.error)
        inside.append(own.inside)
        yield Figure(f"nesl, node {name} left out: horizontal error", own.error, "m", most=0.25, detail=detail)
    yield Figure("nesl: median horizontal error", np.median(errors), "m", most=0.075, detail=f"{sum(inside)} inside")
    for what, weighted in (("a robust fit", False), ("a weighted robust fit", True)):
        theirs = np.median([measured.left_out_baseline(name, weighted) for name in nesl_positions()])
        yield Figure(f"  over that of {what}", np.median(errors) / theirs, most=1, detail=f"{theirs:.3f} m")


def _swarm():
    for name, row in measured.swarm()[1].iterrows():
        detail = f"the median range errs by {abs(row['baseline']):.3f} m"
        yield Figure(f"swarm, node {name}: error", abs(row["error"]), "m", most=0.1, detail=detail)
        yield Figure("  its deviation", row["sigma"], "m", most=0.2)


def _against(what, ours, theirs):
    worst = max(ours.median / theirs.median, ours.tail / theirs.tail)
    yield Figure(what, worst, most=1, detail=f"{ours}, against {theirs}")
    yield Figure("  its coverage", 100 * ours.coverage, "%", 100 * moving.LEAST_COVERAGE, 100 * moving.MOST_COVERAGE)


def _moving():
    """Each ratio is the worse of those at the median and at 95 %."""
    for name in moving.HELD:
        filtered, smoothed, _ = moving.tracked(name)
        yield from _against(f"{name}: filter over baseline", filtered, moving.baseline(name)[0])
        yield from _against(f"{name}: smoother over filter", smoothed, filtered)
    yield from _against("nesl, live: filter over baseline", moving.live_walk(), moving.baseline("nesl, whole")[0])
    seconds, _ = timed(lambda: moving.replayed("nesl, whole").table(smooth=True))
    yield Figure("nesl walk: speed over real time", MOVING_SECONDS / seconds, least=10)


def _silenced():
    """Every other pair of anchors. The baseline was tuned on this walk, and wins a few."""
    for name in moving.WALKS:
        if name not in moving.HELD:
            filtered, theirs = moving.tracked(name)[0], moving.baseline(name)[0]
            detail = f"{filtered}, against {theirs}"
            yield Figure(
                f"{name}: filter's median over baseline", filtered.median / theirs.median, most=1.3, detail=detail
            )


def _smoothed():
    """A warning about the geometry excuses the coverage."""
    for name in moving.CASES:
        (_, ours, warnings), theirs = moving.tracked(name), moving.baseline(name)[1]
        yield Figure(
            f"{name}: smoother over RTS", ours.median / theirs.median, most=1, detail=f"{ours}, against {theirs}"
        )
        is_excused = any("in doubt" in text for text in warnings)
        yield Figure(
            f"  its coverage{', with a warning' * is_excused}", 100 * ours.coverage, "%", 85 * (not is_excused), 99
        )


def smoothing(log, site):
    return timed(partial(track, log, site, smooth=True))


def _starloc():
    def is_right(*tables):
        assert all(moving.errors("starloc, whole", table).median < 0.2 for table in tables)

    with process() as today, process(LATEST_RELEASE) as released:
        rivals = [
            partial(side, smoothing, DATA / "starloc/log.csv", DATA / "starloc/site.toml") for side in (today, released)
        ]
        for compiling in rivals:
            compiling()
        (new, _), (old, _) = race(*rivals, check=is_right, rounds=5, timer=operator.call)
    yield Figure(f"starloc: faster than {LATEST_RELEASE}", old / new, least=3, detail=f"{new:.1f} against {old:.1f} s")


def _exchanges():
    ranges, differences = measured.miluv_range_errors(), measured.miluv_listener_errors()
    for what, (ours, theirs), middle, spread in (
        ("range", ranges, np.mean, np.std),
        ("listener", differences, np.median, measured.spread),
    ):
        detail = f"{middle(ours):+.3f} ± {spread(ours):.3f} m, against {middle(theirs):+.3f} ± {spread(theirs):.3f} m"
        ratio = np.hypot(middle(ours), spread(ours)) / np.hypot(middle(theirs), spread(theirs))
        yield Figure(f"miluv: {what} error over the baseline's", ratio, most=1.01, detail=detail)
    for metres in (2, 10, 40):
        plain, corrected, firmware = measured.hanyang(metres)
        detail = f"{plain:.3f} m corrected to {corrected:.3f} m, against {firmware:.3f} m"
        yield Figure(
            f"hanyang at {metres} m: distance from the firmware",
            abs(corrected - firmware),
            "m",
            most=0.1,
            detail=detail,
        )
        (found,) = measured.hanyang_estimate(metres).ranges
        yield Figure(
            "  that of estimate", abs(found.distance - firmware), "m", most=0.1, detail=f"{found.distance:.3f} m"
        )


def _drone():
    for what, smooth in (("filter", False), ("smoother", True)):
        errors, inside = measured.miluv_flight(smooth)
        yield Figure(f"miluv flight, {what}: median error", np.median(errors), "m", most=0.59)
        yield Figure("  at 95 %", np.quantile(errors, 0.95), "m", most=1.38)
        yield Figure("  its coverage", 100 * inside.mean(), "%", least=85)


def _fish():
    seconds, fixes = timed(measured.yaps_track)
    towed = measured.yaps_against_gps(fixes)
    detail = f"{len(towed)} fixes, {towed['inside'].mean():.0%} inside; {seconds:.0f} s"
    yield Figure("yaps: RMSE against GPS", np.mean(towed["error"] ** 2) ** 0.5, "m", most=4.09, detail=detail)
    yield Figure("  the worst fix", towed["error"].max(), "m", most=12)
    yield Figure("  pings heard twice or more without a fix", measured.yaps_pings_without_a_fix(fixes), "", most=0)


def _lora():
    seconds, found = timed(partial(estimate, DATA / "lora/log.csv", DATA / "lora/site.toml"))
    placed = sum(node.position is not None for name, node in found.nodes.items() if name.startswith("D"))
    yield Figure("lora: of 39 senders, those placed", placed, "", least=30, detail=f"{seconds:.0f} s")


def _simulator():
    real, simulated = measured.hardware_and_simulation(range(3))
    for what, theirs, ours in zip(
        ("range noise", "line over 2 s", "line over 10 s"), real, simulated.mean(axis=0), strict=True
    ):
        yield Figure(
            f"dw1000-lab over nesl: {what}",
            ours / theirs,
            least=0.5,
            most=2,
            detail=f"{ours:.3f} m against {theirs:.3f} m",
        )
