"""Walls and plans: their speed, how honest the warehouse's map is, and how good the placement."""

import operator
from functools import partial

import numpy as np

from estimators import bound_map
from sim import Channel, Clock, Motion, Radio, network, simulate
from sim.log import Site
from sim.protocols import all_to_all, two_way
from tests.benchmarks.measure import LATEST_RELEASE, Figure, process, race, timed

ANCHORS = {f"A{number}": (13.0 * (number % 4), 11.0 * (number // 4) + number % 2) for number in range(12)}
POINTS = np.stack(np.meshgrid(np.linspace(0.5, 39, 50), np.linspace(0.5, 23, 40)), axis=-1)
RUNS_AT_A_POINT, RANDOM_LAYOUTS = 100, 200


def moving(walls, radio):
    graph = network(ANCHORS, {f"T{number}": (4 + 8 * number, 9) for number in range(4)})
    for number in range(4):
        graph.nodes[f"T{number}"]["motion"] = Motion(velocity=(0.1, 0.3))
    world = {"clock": Clock(preset="dw1000"), "channel": Channel(airtime=178e-6), "radio": radio}
    return simulate(graph, all_to_all, 30, options={"period": 0.1}, walls=walls, **world)


def timed_map(**world):
    """This runs in the release too, which has no world to give."""
    site = Site(speed=299_792_458, reference="A0", anchors=ANCHORS, stamps={"rx_sigma": 1.5e-10})
    return timed(
        partial(bound_map, two_way(list(ANCHORS), ["T"], messages=4), site, {"T": (9, 9)}, "T", POINTS, **world)
    )


def speeds():
    from scenarios import load_scenario, plan_anchors
    from tests.plans import open_floor

    rng = np.random.default_rng(0)
    starts = rng.uniform((0, 0), (40, 24), (1000, 2))
    walls = [{"points": (own, own + rng.normal(0, 0.7, 2)), "loss": 0.1, "extra_path": 0.01} for own in starts]

    def same_messages(walled, clear):
        assert walled.truth.fates == clear.truth.fates
        assert walled.truth.receptions["delay"].mean() > clear.truth.receptions["delay"].mean() + 0.05 / 3e8

    for radio in (None, Radio()):
        (walled, _), (clear, _) = race(*(partial(moving, own, radio) for own in (walls, ())), check=same_messages)
        what = f"1,000 wall segments against none, {'with' if radio else 'without'} a radio"
        yield Figure(what, walled / clear, most=2, detail=f"{walled:.2f} s against {clear:.2f} s")

    with process(LATEST_RELEASE) as released, process() as today:
        for name, world in (("in the open", {}), ("among 1,000 walls", {"walls": walls, "radio": Radio()})):
            check = partial(np.testing.assert_allclose, rtol=1e-4)
            rivals = partial(released, timed_map), partial(today, partial(timed_map, **world))
            (old, _), (new, _) = race(*rivals, check=check, rounds=5, timer=operator.call)
            detail = f"{1e3 * new:.0f} ms against {old:.2f} s"
            yield Figure(
                f"bound_map of 2,000 points {name}, against {LATEST_RELEASE}", old / new, least=20, detail=detail
            )

    nodes = {name: {"role": "anchor", "position": place} for name, place in ANCHORS.items()}
    plain = open_floor([(0, 0), (40, 0), (40, 25.6), (0, 25.6)], nodes=nodes, plan={"spacing": 0.715})
    for name, scenario in (
        ("an open floor", plain),
        ("the warehouse", load_scenario("warehouse", {"plan.spacing": 0.78})),
    ):

        def is_better(placed, judged):
            assert 1950 < len(judged.map) < 2100
            assert placed.p95 < judged.p95

        (placing, _), (mapping, _) = race(
            *(partial(plan_anchors, scenario, own) for own in (12, None)), check=is_better
        )
        detail = f"{placing:.1f} s against {1e3 * mapping:.0f} ms"
        yield Figure(
            f"Placing 12 anchors on {name}, in maps of 2,000 points", placing / mapping, most=100, detail=detail
        )


def honesty():
    from scenarios import load_scenario, plan_anchors
    from tests.plans import runs_of_ml

    scenario = load_scenario("warehouse")
    table = plan_anchors(scenario).map
    ratios, missing, failures = [], [], []
    for x, y, _, expected in table.dropna().sample(30, random_state=0).to_numpy():
        errors = runs_of_ml(scenario, (x, y, 1.2), RUNS_AT_A_POINT)["error"].to_numpy()
        ratios.append(np.sqrt(np.nanmean(errors**2)) / expected)
        missing.append(100 * np.isnan(errors).mean())
    yield Figure("The warehouse: ml's RMSE over the map's, the least of 30 points", np.min(ratios), least=0.8)
    yield Figure("The greatest", np.max(ratios), most=1.5, detail=f"the median is {np.median(ratios):.2f}")
    yield Figure("Runs that gave no position, at the worst of them", max(missing), "%", most=5)
    for x, y, _, _ in table[table["bound"].isna()].to_numpy():
        failures.append(runs_of_ml(scenario, (x, y, 1.2), 20)["undetermined"].mean())
    detail = f"in every run at {np.sum(np.equal(failures, 1))}"
    yield Figure(
        f"Of its {len(failures)} points with no fix, ml fails at",
        np.count_nonzero(failures),
        "",
        len(failures),
        None,
        detail,
    )


def quality():
    from scenarios import plan_anchors
    from tests.plans import FLOORS, random_layouts, regular_grids

    for name, (scenario, count) in FLOORS.items():
        found = plan_anchors(scenario(), count)
        for kind, others in (
            ("regular grid", list(regular_grids(found))),
            ("random layout", random_layouts(found, RANDOM_LAYOUTS)),
        ):
            best, widest = min(own.p95 for own in others), max(own.fix for own in others)
            detail = f"{found.p95:.3f} against {best:.3f} m; a fix in {found.fix:.1%} against {widest:.1%}"
            yield Figure(f"{name}: the 95th percentile over the best {kind}'s", found.p95 / best, most=1, detail=detail)


def figures():
    yield from speeds()
    yield from quality()
    yield from honesty()
