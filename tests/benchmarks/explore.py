"""The runs that it takes to find each planted bug, against trying random seeds on a rough channel."""

import numpy as np

from scenarios import explore
from scenarios.exploring.attempts import Attempts
from tests.benchmarks.measure import Figure
from tests.planted import BUGS, scenario_of

BUDGET, SEEDS, LOSS = 3000, range(5), 0.1


def random_runs(scenario):
    """A channel can lose and hold frames. It cannot duplicate them, lag them or restart a node."""
    clean, hold = Attempts(scenario, 0), scenario.keys["explore"].get("hold")
    delay = {"distribution": "uniform", "mean": hold / 2} if hold else 0
    rough = scenario.changed(channel={"loss": LOSS, "delay": delay})
    for trial in range(BUDGET):
        attempts = Attempts(rough, trial)
        attempts.ending = clean.ending
        # Errors past a tolerance count only if the mended twin has none under the same losses.
        twin = Attempts(rough.changed({"options.mended": True}), trial)
        if attempts.failure(*attempts.run(())) and not twin.failure(*twin.run(())):
            return trial + 1
    return np.inf


def figures():
    for protocol, bug in BUGS.items():
        scenarios = [scenario_of(protocol).changed(seed=seed) for seed in SEEDS]
        found = [explore(scenario, faults=3, runs=BUDGET) for scenario in scenarios]
        ours = [own.found_after if len(own.faults) == len(bug.actions) else np.inf for own in found]
        by_chance = set(bug.actions) <= {"drop", "hold"}
        theirs = [random_runs(scenario) for scenario in scenarios[: len(SEEDS) if by_chance else 1]]
        detail = f"median {np.median(ours):,.0f}; random seeds: median {np.median(theirs):,.0f}"
        yield Figure(f"{protocol.__name__}: the most runs over five seeds", max(ours), "", most=BUDGET, detail=detail)
