"""Shared clocks, queues, and many senders."""

from functools import partial

from estimators import estimate
from tests import queues
from tests.benchmarks.measure import Figure, race
from tests.benchmarks.network import position_errors
from tests.estimators import worlds

RADIOS = {"clock.preset": "dw1000", "site.model.wander": "fit"}
# Where docs/guides/sync.md says that `sync` does worse, it must do no worse than there: its RMSE over the baseline's,
# and its coverage.
KNOWN_LIMITS = {
    "a hundredth of the wander": (1.7, 90),
    "200 exchanges": (1.8, 90),
    "three queues in a row": (1.1, 70),
    "without queueing in the site": (6, 90),
}


def _check(runs, *estimates):
    for run, found in zip(runs, estimates, strict=True):
        assert not found.undetermined
        assert (position_errors(found, run) ** 2).mean() < 0.1**2


def figures():
    for protocol, way in (("blinks", "uplink"), ("beacons", "downlink")):
        for what, keys in (("exactly", {}), ("within 0.3 ns", {"clocks.shared_sigma": 3e-10}), ("wandering", RADIOS)):
            ratio = worlds.shared_tdoa(1000, protocol, None, **keys)
            yield Figure(f"{way} on a shared clock, {what}: RMSE over the bound", ratio, least=0.9, most=1.1)

    for name, setup in (queues.WANDERING | queues.OTHERS).items():
        (own, baseline, coverage), (most, least_covered) = (
            queues.score(range(10), **setup),
            KNOWN_LIMITS.get(name, (1, 90)),
        )
        detail = f"{own * 1e9:.0f} ns against {baseline * 1e9:.0f} ns"
        yield Figure(f"sync over the best window, {name}", own / baseline, most=most, detail=detail)
        yield Figure("  its coverage", 100 * coverage, "%", least_covered, 99)

    for robust in (False, True):
        runs = [worlds.crowd(count, robust=robust) for count in (100, 1000)]
        (few, _), (many, _) = race(*(partial(estimate, run.log, run.site) for run in runs), check=partial(_check, runs))
        detail = f"{many:.1f} s against {few:.2f} s"
        yield Figure(f"1,000 blinking nodes over 100{', robust' * robust}", many / few, most=12, detail=detail)
