"""Estimates and tracks where the truth departs from the site, on logs that owe nothing to `sim`."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

from threadpoolctl import threadpool_limits

from tests.benchmarks.measure import Figure
from tests.departures.cells import CLEAN, DEPARTURES, ESTIMATE, FILTER, MANOEUVRES, SETUPS
from tests.departures.grid import LEAST_HONEST, cells

# For `estimate`, and for the trackers, whose runs have hundreds of fixes each.
CLEAN_RUNS = {False: 1000, True: 200}
# A manoeuvre is followed if the RMSE stays below this (m). The turn's radius is 4 m.
FOLLOWED = 0.5


def _measured(job):
    name, _, moving = job
    with threadpool_limits(1):
        return cells(*job, range(CLEAN_RUNS[moving]), bounded=True) if name == CLEAN else cells(*job)


def _clean_figures(found):
    for (setup, method), cell in found.items():
        yield Figure(f"clean; {setup}; {method}: coverage", 100 * cell.coverage, "%", 92, 98)
        yield Figure("  runs with a warning", 100 * cell.warned, "%", most=2)
        yield Figure("  RMSE over the bound", cell.rmse / cell.bound, most=1.1, detail=f"{cell.rmse:.3f} m")


def _departure_figures(name, found):
    for method in DEPARTURES[name].methods:
        own = [found[setup, method] for setup in SETUPS]
        each = "  ".join(f"{100 * cell.honest:3.0f} ({100 * cell.named:3.0f})" for cell in own)
        least = 100 * min(cell.honest for cell in own)
        yield Figure(f"{name}; {method}: the worst cell", least, "%", 100 * LEAST_HONEST, detail=each)
        if name in MANOEUVRES:
            yield Figure("  its largest RMSE", max(cell.rmse for cell in own), "m", most=FOLLOWED)


def figures():
    print(f"  Covered or named (and named alone), for each of: {'; '.join(SETUPS)}")
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        for name, departure in DEPARTURES.items():
            kinds = [method == FILTER for method in departure.methods if method in (ESTIMATE, FILTER)]
            jobs = [(name, setup, moving) for moving in kinds for setup in SETUPS]
            results = zip(jobs, pool.map(_measured, jobs), strict=True)
            found = {(setup, method): cell for (_, setup, _), own in results for method, cell in own.items()}
            yield from _clean_figures(found) if name == CLEAN else _departure_figures(name, found)
