"""Many tags among six anchors. This uses only names of the first release, so that benchmarks can run it there."""

import numpy as np
import pandas as pd

from estimators import Tracker
from sim import Channel, Clock, Motion, network, simulate
from sim.protocols import blinks

ANCHORS = {"A1": (0, 0), "A2": (60, 0), "A3": (60, 40), "A4": (0, 40), "A5": (30, -5), "A6": (30, 45)}
WANDER = {"white_fm": 5e-19, "random_walk_fm": 1.5e-19}
CLOCK = Clock(skew_spread=1e-5, offset_spread=1e-4, rx_sigma=1.5e-10, **WANDER)
ACCELERATION, SETTLING = 0.2, 2.0
# The squared size within which a Gaussian in the plane has 95 % of its weight.
REGION = -2 * np.log(0.05)


def hall(tags, seed=0):
    """The tags drift about, and have links only with the anchors."""
    rng, graph = np.random.default_rng(seed), network(ANCHORS)
    for number in range(1, tags + 1):
        motion = Motion(velocity=tuple(rng.normal(0, 0.3, 2)), acceleration=ACCELERATION)
        graph.add_node(f"T{number}", position=tuple(rng.uniform((10, 8), (50, 32))), motion=motion)
        graph.add_edges_from((f"T{number}", anchor) for anchor in ANCHORS)
    return graph


def crowd(graph, duration, protocol=blinks, radio=False, seed=0, **more):
    """Five rounds a second. The site states the truth, or with `radio` only that the nodes are DW1000s."""
    site = {"stamps": {"radio": "dw1000"}} if radio else {"model": {"acceleration": ACCELERATION, "wander": WANDER}}
    clock = Clock(preset="dw1000") if radio else CLOCK
    keys = {"clock": clock, "options": {"period": 0.2}, "seed": seed, "site": site} | more
    return simulate(graph, protocol, duration, **keys)


def large_site(side, duration, velocity=(0.0, 0.0), tags=((7, 8),)):
    """A square of anchors 15 m apart, in which a frame carries 32 m."""
    anchors = {f"A{number}": (15.0 * (number % side), 15.0 * (number // side)) for number in range(side**2)}
    graph = network(anchors, {f"T{number}": place for number, place in enumerate(tags, 1)})
    for number in range(len(tags)):
        graph.nodes[f"T{number + 1}"]["motion"] = Motion(velocity=velocity)
    world = {"clock": CLOCK, "channel": Channel(radio_range=32), "site": {"stamps": {"radio": "dw1000"}}}
    return simulate(graph, blinks, duration, options={"period": 0.2}, reference="A0", **world)


def messages(log):
    """The arguments of `Tracker.update` for each message."""
    found, stamps = {}, log["ticks" if "ticks" in log else "time"].tolist()
    for number, node, event, stamp in zip(log["message"], log["node"], log["event"], stamps, strict=True):
        message = found.setdefault(number, [None, None, {}])
        if event == "tx":
            message[:2] = node, None if stamp is pd.NA else stamp
        elif stamp is not pd.NA:
            message[2][node] = stamp
    return list(found.values())


def fed(tracker, given):
    return [fix for message in given for fix in tracker.update(*message)] + tracker.flush()


def as_table(fixes):
    rows = [
        (fix.node, fix.time, *fix.position, *fix.covariance.diagonal()[:2] ** 0.5, fix.covariance[0, 1])
        for fix in fixes
    ]
    return pd.DataFrame(rows, columns=["node", "time", "x", "y", "x_sigma", "y_sigma", "xy_covariance"])


def live(run, lag=0.0):
    """A live tracker's fixes in the form of `track`, and its warnings."""
    tracker = Tracker(run.site, lag)
    return as_table(fed(tracker, messages(run.log))), tracker.warnings


def scored(table, run):
    """The RMSE, and the share of the 95 % regions that hold the truth, once every tag has had time to settle."""
    table = table.assign(true_time=run.truth.true_time(table["time"])).query(f"true_time > {SETTLING}")
    assert set(table["node"]) == set(run.truth.nodes) - set(run.site.anchors)
    places = [run.truth.position(name, time)[0] for name, time in zip(table["node"], table["true_time"], strict=True)]
    x, y = (table[["x", "y"]].to_numpy() - places).T
    xx, yy, xy = table["x_sigma"] ** 2, table["y_sigma"] ** 2, table["xy_covariance"]
    sizes = (yy * x**2 - 2 * xy * x * y + xx * y**2) / (xx * yy - xy**2)
    return float(np.mean(x**2 + y**2) ** 0.5), float((sizes < REGION).mean())
