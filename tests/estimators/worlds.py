"""Monte Carlo set-ups for the extended model. The tests run them small, and `make bench` at length."""

import numpy as np

from scenarios import Scenario, load_scenario, run_study
from sim import Clock, network, simulate
from sim.protocols import blinks

WANDER = {"white_fm": 5e-19, "random_walk_fm": 1.5e-19}
ROOM = {
    name: {"role": "anchor", "position": place}
    for name, place in zip("ABCDEF", [(0, 0), (20, 0), (20, 15), (0, 15), (10, -2), (9, 17)], strict=True)
}
# The squared radius, for each of two dimensions, that holds 95 %.
ELLIPSE = 5.991 / 2


def room(trials, jobs=1, **keys):
    """A tag anywhere in a room with six anchors, and a second of broadcasts."""
    base = {
        "protocol": "all-to-all",
        "duration": 1,
        "options": {"period": 0.1},
        "sigma": 1.5e-10,
        "nodes": ROOM,
        "layout": {"corner": (2, 2), "size": (16, 11), "tags": 1},
        "clock": {"skew_spread": 1e-5, "offset_spread": 1e-5},
    }
    return run_study(Scenario(trials=trials, **base).changed(keys), jobs=jobs)


def position(study):
    return study.summary[study.summary["quantity"] == "position"]


def over_bound(study):
    return (position(study)["rmse"] / position(study)["bound"]).tolist()


def coverage(trials, wander, jobs=1):
    """The share of 95 % ellipses that hold the truth, with the wander stated or fitted."""
    keys = {f"clock.{key}": value for key, value in WANDER.items()} | {"site.model.wander": wander}
    found = room(trials, jobs, duration=5, **keys, **{"options.period": 0.5}).trials
    return float(np.mean(found["nees"] < ELLIPSE))


def outlier_cost(trials, protocol, low, jobs=1):
    """The RMSE with a tenth of the receive stamps off by up to 30 m, over that of the plain fit to clean ones."""
    keys = {"protocol": protocol} | ({"options": {"messages": 20}} if protocol == "two-way" else {})
    outliers = {"channel.outliers": {"probability": 0.1, "low": low, "high": 1e-7}, "site.model.robust": True}
    clean, spoiled = (position(room(trials, jobs, **keys, **more))["rmse"].item() for more in ({}, outliers))
    return spoiled / clean


def built_in(name, trials, jobs=1, **keys):
    return run_study(load_scenario(name, {"trials": trials, **keys}), jobs=jobs)


def shared_tdoa(trials, protocol, jobs=1, **keys):
    """The RMSE over the bound with the anchors on one clock: uplink for `blinks`, and downlink for `beacons`."""
    return over_bound(room(trials, jobs, protocol=protocol, **{"clocks.shared": "anchors"}, **keys))[0]


def crowd(count, **model):
    """So many tags blink four times each, and only the room's anchors hear them."""
    graph = network({name: own["position"] for name, own in ROOM.items()}, {})
    for number, place in enumerate(np.random.default_rng(1).uniform((2, 2), (18, 13), (count, 2))):
        graph.add_node(f"T{number}", position=tuple(place), role="tag")
        graph.add_edges_from((f"T{number}", anchor) for anchor in ROOM)
    clock = Clock(skew_spread=1e-5, offset_spread=1e-3, rx_sigma=1.5e-10)
    return simulate(graph, blinks, clock=clock, options={"period": 1, "rounds": 4}, site={"model": model})
