"""`make bench`, or `make bench ONLY="engine study"`. Every speed is a ratio within this one run."""

import sys
import warnings

from threadpoolctl import threadpool_limits

from sim.log import TicklocWarning
from tests.benchmarks import (
    accuracy,
    changes,
    departures,
    engine,
    explore,
    firmware,
    network,
    places,
    readings,
    real,
    scale,
    setups,
    start,
    study,
    tracking,
)

GROUPS = {
    "engine": engine,
    "study": study,
    "tracking": tracking,
    "readings": readings,
    "network": network,
    "start": start,
    "explore": explore,
    "changes": changes,
    "firmware": firmware,
    "places": places,
    "scale": scale,
    "accuracy": accuracy,
    "setups": setups,
    "departures": departures,
    "real": real,
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(GROUPS):
        sys.exit(f"unknown benchmark {', '.join(unknown)}; choose from {', '.join(GROUPS)}")
    warnings.simplefilter("ignore", TicklocWarning)
    missed = 0
    for name in sys.argv[1:] or GROUPS:
        print(f"\n{name}: {GROUPS[name].__doc__.splitlines()[0]}")
        with threadpool_limits(1):
            for figure in GROUPS[name].figures():
                print(figure, flush=True)
                missed += bool(figure.missed)
    sys.exit(bool(missed))
