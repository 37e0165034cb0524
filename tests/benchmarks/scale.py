"""Time and memory as logs grow. Each job runs in a fresh process, whose peak memory is its own."""

import operator
import resource
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from pyarrow import parquet

from estimators import estimate
from scenarios import load_scenario
from sim import network, simulate
from sim.log import read_log, read_site, write_log
from sim.protocols import all_to_all
from tests.benchmarks.engine import CLOCK, places
from tests.benchmarks.measure import Figure, process, race, timed
from tests.benchmarks.network import position_errors
from tests.estimators.worlds import WANDER

NODES = 11


def peak_megabytes():
    status = Path("/proc/self/status")
    if status.exists():
        # Unlike ru_maxrss, this does not start from the parent's size.
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 1024)


def rows_of(stamps):
    return stamps // NODES**2 * NODES**2


def simulated(stamps, **more):
    *anchors, tag = enumerate(places(NODES))
    return simulate(network(anchors, [tag]), all_to_all, clock=CLOCK, options={"rounds": stamps // NODES**2}, **more)


def simulating(folder, stamps):
    assert len(simulated(stamps).log) == rows_of(stamps)


def streaming(folder, stamps):
    simulated(stamps, stream_to=folder / "streamed.parquet")
    assert parquet.read_metadata(folder / "streamed.parquet").num_rows == rows_of(stamps)


def reading(folder, stamps):
    assert len(read_log(folder / str(stamps) / "log.csv")) == rows_of(stamps)


def estimating(folder, stamps, **model):
    found = estimate(
        folder / str(stamps) / "log.parquet", read_site(folder / str(stamps) / "site.toml").changed(model=model)
    )
    tag = found.nodes[str(NODES - 1)]
    assert found.fit.good
    assert np.linalg.norm(tag.position - places(NODES)[-1]) < 5 * tag.position_covariance.trace() ** 0.5


def wandering(folder, stamps):
    estimating(folder, stamps, wander=WANDER, robust=True)


def networking(folder, count):
    side, tags = 10 * count**0.5, count - count // 10
    run = load_scenario(
        "cooperative", {"layout.anchors": count // 10, "layout.tags": tags, "layout.size": [side, side]}
    ).simulate()
    errors = position_errors(estimate(run.log, run.site), run)
    assert len(errors) > 0.95 * tags
    assert np.mean(errors**2) < 0.1**2


def _measured(job, folder, size, warm_up):
    job(folder, warm_up)
    libraries = peak_megabytes()
    return timed(partial(job, folder, size))[0], peak_megabytes() - libraries


def apart(job, folder, size, warm_up=1000):
    """The seconds, and the peak megabytes above those of a tiny job, which loads the libraries."""
    with process() as run:
        return run(_measured, job, folder, size, warm_up)


def _growth(what, job, folder, sizes, most, warm_up=1000):
    """Returns the megabytes of the larger job."""

    def check(*megabytes):
        """Each job checks its own result."""
        assert min(megabytes) > 0

    rivals = (partial(apart, job, folder, size, warm_up) for size in sizes)
    (short, low), (long, high) = race(*rivals, check=check, rounds=7, timer=operator.call)
    yield Figure(f"{what}: time", long / short, most=most, detail=f"{long:.2f} s against {short:.2f} s")
    yield Figure(f"{what}: memory", high / low, most=most, detail=f"{high:.0f} MB against {low:.0f} MB")
    return high


def figures():
    # The larger log has a million links.
    sizes = 110_100, 1_101_000
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for stamps in (1000, *sizes):
            run = simulated(stamps)
            run.save(folder / str(stamps))
            write_log(run.log, folder / str(stamps) / "log.parquet")
        for job in (simulating, reading, estimating):
            megabytes = yield from _growth(f"{job.__name__} ten times the stamps", job, folder, sizes, most=12)
        yield Figure("a million links read from Parquet and estimated", megabytes, "MB", most=500)
        for what, job, size, most in (
            ("the same with wander and outliers in the model", wandering, sizes[1], 800),
            ("ten million stamps streamed to Parquet", streaming, 10_000_100, 100),
        ):
            seconds, megabytes = apart(job, folder, size)
            yield Figure(what, megabytes, "MB", most=most, detail=f"{seconds:.1f} s")
        # A plane network's sparse factors take N^1.5 steps.
        what = "1,000 nodes simulated and solved, over 250"
        yield from _growth(what, networking, folder, (250, 1000), most=4**1.5, warm_up=50)
