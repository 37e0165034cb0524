"""Errors against bounds in simulation, over more trials than the tests can afford."""

import numpy as np

from tests.benchmarks.measure import Figure
from tests.estimators import worlds
from tests.peers.exhaustive import gaps


def figures():
    for name, wander in (("stated", worlds.WANDER), ("fitted", "fit")):
        share = 100 * worlds.coverage(1000, wander, jobs=None)
        yield Figure(f"95 % ellipses that hold the truth, wander {name}", share, "%", 92, 98)
    for protocol in ("all-to-all", "two-way"):
        for name, low in (("late", 0), ("early and late", -1e-7)):
            cost = worlds.outlier_cost(400, protocol, low, jobs=None)
            yield Figure(f"10 % {name} outliers over clean, {protocol}", cost, most=1.5)
    for protocol in ("beacons", "blinks"):
        (ratio,) = worlds.over_bound(worlds.room(1000, None, protocol=protocol))
        yield Figure(f"{protocol}: RMSE over the bound", ratio, least=0.85, most=1.15)

    study = worlds.built_in("tracking", 100, None)
    for (method, rows), ratio in zip(study.trials.groupby("method"), worlds.over_bound(study), strict=True):
        yield Figure(
            f"{method}: RMSE over the posterior bound", ratio, most=1.2, detail=f"NEES {rows['nees'].mean():.2f}"
        )

    study = worlds.built_in("cooperative", 400, None)
    rows = study.trials
    worst = (rows["position_error"] / rows["position_bound"]).max()
    detail = (
        f"NEES {rows['nees'].mean():.2f}, worst layout {worst:.1f} ×, "
        f"{rows['unsolved'].sum()} of {90 * len(rows)} nodes undetermined, {rows['failed'].sum()} failed"
    )
    yield Figure("100 nodes: RMSE over the bound", worlds.over_bound(study)[0], most=1.2, detail=detail)

    for target in ("truth", "region"):
        keys = {"order": ["round-robin", "optimised"], "optimise.target": target, "methods": ["ml"]}
        for protocol, rows in worlds.built_in("ordering", 200, None, **keys).trials.groupby("protocol"):
            bounds = rows.pivot(index="trial", columns="order", values="position_bound")
            gains = 100 * (1 - bounds["optimised"] / bounds["round-robin"])
            detail = f"from {gains.min():.1f} to {gains.max():.1f} %"
            yield Figure(f"{protocol} optimised for the {target}: mean gain", gains.mean(), "%", least=0, detail=detail)
    for (name, most), found in zip(
        {"as it is": 5, "with 20 restarts": 0.1}.items(), 100 * gaps(layouts=10).T, strict=True
    ):
        yield Figure(
            f"optimiser {name}: mean gap to exhaustive search",
            np.mean(found),
            "%",
            most=most,
            detail=f"worst {found.max():.1f} %",
        )
