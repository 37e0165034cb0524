"""Large networks that keep time, and shrinking a failure on all workers."""

import operator
from functools import partial

import networkx as nx

from scenarios import load_scenario
from scenarios.exploring.attempts import Attempts
from scenarios.exploring.shrinking import shrunk
from sim import Clock, Fault, simulate
from sim.protocols import pulse_sync
from tests.benchmarks.measure import Figure, process, race, timed
from tests.benchmarks.scale import peak_megabytes

ROUNDS = 10


def flooding(rows, columns):
    """The seconds, and the megabytes that the run adds to the process at its peak."""
    grid = nx.grid_2d_graph(rows, columns)
    nx.set_node_attributes(grid, {(x, y): (10.0 * x, 10.0 * y) for x, y in grid}, "position")
    graph, clock = nx.convert_node_labels_to_integers(grid), Clock(skew_spread=4e-5, rx_sigma=1e-6)
    simulate(graph.subgraph(range(2)), pulse_sync, 60, clock=clock).log  # noqa: B018
    before = peak_megabytes()
    seconds, log = timed(lambda: simulate(graph, pulse_sync, 30 * ROUNDS, clock=clock).log)
    assert len(log) == ROUNDS * (len(graph) + 2 * graph.number_of_edges())
    return seconds, peak_megabytes() - before


def afresh(rows, columns):
    with process() as run:
        return run(flooding, rows, columns)


def figures():
    sizes = partial(afresh, 100, 100), partial(afresh, 25, 40)
    (large, large_memory), (small, small_memory) = race(*sizes, check=lambda *_: None, rounds=7, timer=operator.call)
    what = "pulse_sync on 10,000 nodes against 1,000"
    yield Figure(f"{what}: time", large / small, most=12, detail=f"{large:.1f} s against {small:.2f} s")
    detail = f"{large_memory:.0f} MB against {small_memory:.0f} MB"
    yield Figure(f"{what}: memory", large_memory / small_memory, most=12, detail=detail)

    attempts = Attempts(load_scenario("gptp", {"explore.hold": 1e-3, "tolerance.time": 1e-6}), 0)
    failed = attempts([Fault("hold", "T3", "T2", "sync", 200, 1e-3)])
    assert failed.failure

    def check(one, other):
        assert one.faults == other.faults != failed.faults

    (alone, _), (together, _) = race(
        *(partial(shrunk, attempts, failed, jobs) for jobs in (1, 2)), check=check, rounds=1
    )
    detail = f"{together:.1f} s against {alone:.1f} s"
    yield Figure("Shrinking a hold in gptp: two workers against one", alone / together, least=1.3, detail=detail)
