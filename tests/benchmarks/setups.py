"""Shared clocks, queues, and many senders."""

from functools import partial

from estimators import estimate
from tests import queues
from tests.benchmarks.measure import Figure, race
from tests.estimators import worlds

RADIOS = {"clock.preset": "dw1000", "site.model.wander": "fit"}


def figures():
    for protocol, way in (("blinks", "uplink"), ("beacons", "downlink")):
        for what, keys in (("exactly", {}), ("within 0.3 ns", {"clocks.shared_sigma": 3e-10}), ("wandering", RADIOS)):
            ratio = worlds.shared_tdoa(1000, protocol, None, **keys)
            yield Figure(f"{way} on a shared clock, {what}: RMSE over the bound", ratio, least=0.9, most=1.1)

    for name, setup in (queues.WANDERING | queues.OTHERS).items():
        (own, baseline, coverage), held = queues.score(range(10), **setup), name in queues.WANDERING
        detail = f"{own * 1e9:.0f} ns against {baseline * 1e9:.0f} ns"
        yield Figure(f"sync over the best window, {name}", own / baseline, most=1 if held else None, detail=detail)
        yield Figure("  its coverage", 100 * coverage, "%", *((90, 99) if held else ()))

    for robust in (False, True):
        runs = [worlds.crowd(count, robust=robust) for count in (100, 1000)]
        (few, _), (many, found) = race(*(partial(estimate, run.log, run.site) for run in runs))
        assert not found.undetermined
        detail = f"{many:.1f} s against {few:.2f} s"
        yield Figure(f"1,000 blinking nodes over 100{', robust' * robust}", many / few, most=12, detail=detail)
