"""Time and memory as logs grow. Each job runs in a fresh process, whose peak memory is its own."""

import multiprocessing
import resource
import sys
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from estimators import estimate
from scenarios import load_scenario
from sim import network, simulate
from sim.log import TicklocWarning, read_log, read_site, write_log
from sim.protocols import all_to_all
from tests.benchmarks.engine import CLOCK, places
from tests.benchmarks.measure import Figure, timed
from tests.estimators.worlds import WANDER

NODES = 11


def peak_megabytes():
    status = Path("/proc/self/status")
    if status.exists():
        # Unlike ru_maxrss, this does not start from the parent's size.
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 1024)


def simulated(stamps, **more):
    *anchors, tag = enumerate(places(NODES))
    return simulate(network(anchors, [tag]), all_to_all, clock=CLOCK, options={"rounds": stamps // NODES**2}, **more)


def simulating(folder, stamps):
    return len(simulated(stamps).log)


def streaming(folder, stamps):
    return simulated(stamps, stream_to=folder / "streamed.parquet").truth.transmission_count


def reading(folder, stamps):
    return len(read_log(folder / str(stamps) / "log.csv"))


def estimating(folder, stamps):
    return estimate(folder / str(stamps) / "log.parquet", folder / str(stamps) / "site.toml").fit.good


def wandering(folder, stamps):
    site = read_site(folder / str(stamps) / "site.toml").changed(model={"wander": WANDER, "robust": True})
    return estimate(folder / str(stamps) / "log.parquet", site).fit.good


def networking(folder, count):
    side = 10 * count**0.5
    changes = {"layout.anchors": count // 10, "layout.tags": count - count // 10, "layout.size": [side, side]}
    run = load_scenario("cooperative", changes).simulate()
    found = estimate(run.log, run.site)
    solved = [name for name in found.nodes if name not in run.site.anchors and name not in found.undetermined]
    errors = [np.linalg.norm(found.nodes[name].position - run.truth.nodes[name].position) for name in solved]
    return f"{len(solved)} of {count - count // 10} placed, RMSE {np.sqrt(np.mean(np.square(errors))):.3f} m"


def _measured(job, folder, size, warm_up):
    warnings.simplefilter("ignore", TicklocWarning)
    with threadpool_limits(1):
        job(folder, warm_up)
        before = peak_megabytes()
        seconds, result = timed(lambda: job(folder, size))
    return seconds, peak_megabytes(), before, result


def apart(job, folder, size, warm_up=1000):
    """Seconds, peak megabytes, the megabytes held after a tiny job, and the result."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measured, job, folder, size, warm_up).result()


def figures():
    # The larger log has a million links.
    small, large = 110_100, 1_101_000
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for stamps in (1000, small, large):
            run = simulated(stamps)
            run.save(folder / str(stamps))
            write_log(run.log, folder / str(stamps) / "log.parquet")
        for job in (simulating, reading, estimating):
            laps = [[apart(job, folder, stamps) for stamps in (small, large)] for _ in range(3)]
            (short, low, base, _), (long, high, _, _) = (min(own) for own in zip(*laps, strict=True))
            what = f"{job.__name__} ten times the stamps"
            yield Figure(f"{what}: time", long / short, most=12, detail=f"{long:.2f} s against {short:.2f} s")
            detail = f"{high:.0f} MB against {low:.0f} MB, of which {base:.0f} MB are libraries"
            yield Figure(f"{what}: peak memory", high / low, most=12, detail=detail)
        yield Figure("a million links read from Parquet and estimated", high, "MB", most=1000)
        seconds, peak, _, _ = apart(wandering, folder, large)
        yield Figure("the same with wander and outliers in the model", peak, "MB", most=1000, detail=f"{seconds:.1f} s")
        seconds, peak, _, _ = apart(streaming, folder, 10_000_100)
        yield Figure("ten million stamps streamed to Parquet", peak, "MB", most=500, detail=f"{seconds:.1f} s")
        seconds, peak, _, result = apart(networking, folder, 1000, warm_up=50)
        yield Figure("1,000 nodes simulated and solved", seconds, "s", detail=f"{result}, {peak:.0f} MB")
