"""The built-in scenarios' estimates and bounds move only when someone means them to.

After such a change, `python -m tests.estimators.test_pinned` writes `pinned.csv` anew.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from estimators import bound, estimate, track
from scenarios import builtin_scenarios, load_scenario
from tests.builtin import first_run, scenario_of, variants

FILE = Path(__file__).with_name("pinned.csv")
ESTIMATED = [name for name in builtin_scenarios() if load_scenario(name).keys["methods"] != ["online"]]
LABELS = [label for name in ESTIMATED for label in variants(name)]
QUANTITIES = ["x", "y", "z", "skew", "offset"]
SIGMAS = [f"{name}_sigma" for name in QUANTITIES]
# As a share of each value's own standard deviation.
TOLERANCE = 0.01
# Rounding, which differs between machines, moves these tracks' first `skew_sigma`s by less than so much.
ROUNDED_SKEW_SIGMAS = {("robot-swarm", "smoother"): 5e-14}
FIXES_APART = 25


def results(label):
    """A row for each method and node, or for every so many fixes of a track."""
    run, tables = first_run(label), {}
    for method in scenario_of(label).keys["methods"]:
        if method in ("filter", "smoother"):
            tables[method] = track(run.log, run.site, smooth=method == "smoother")[::FIXES_APART].set_index("node")
        else:
            tables[method] = estimate(run.log, run.site, method).to_frame()
    if run.site.anchors and not run.site.paths:
        places = {name: node.position for name, node in run.truth.nodes.items() if name not in run.site.anchors}
        tables["bound"] = bound(run.log, run.site, places).to_frame()
    return pd.concat({(label, method): table for method, table in tables.items()}).reindex(columns=QUANTITIES + SIGMAS)


@pytest.fixture(scope="module")
def pinned():
    return pd.read_csv(FILE, dtype={"node": str}).set_index(["variant", "method", "node"])


@pytest.mark.slow
@pytest.mark.parametrize("label", LABELS)
def test_estimates_are_within_a_hundredth_of_a_deviation_of_the_pinned_ones(label, pinned):
    found, expected = results(label), pinned[pinned.index.get_level_values("variant") == label]
    assert list(found.index) == list(expected.index)
    assert np.array_equal(found.isna(), expected.isna())
    moved = np.abs(found.to_numpy() - expected.to_numpy())
    allowed, column = TOLERANCE * np.tile(expected[SIGMAS], 2), expected.columns.get_loc("skew_sigma")
    rounding = [ROUNDED_SKEW_SIGMAS.get(row[:2], 0.0) for row in expected.index]
    allowed[:, column] = np.maximum(allowed[:, column], rounding)
    assert not (moved > allowed).any()


if __name__ == "__main__":
    table = pd.concat(map(results, LABELS))
    table[SIGMAS] = table[SIGMAS].map(lambda sigma: float(f"{sigma:.5g}"))
    table.to_csv(FILE, index_label=["variant", "method", "node"])
