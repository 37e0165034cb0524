"""Two-way exchanges through queues, with a wandering clock, written out without the simulator."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from estimators import sync
from sim.log import Site
from tests.peers.baselines import best_window_minimum

LIGHT, LEAST, WAIT = 299_792_458.0, 50e-6, 20e-6


class Exchanges(NamedTuple):
    """The four `stamps` of each exchange, and the slave's true `offsets` and `rates` at the master's `times`."""

    stamps: np.ndarray
    times: np.ndarray
    offsets: np.ndarray
    rates: np.ndarray

    def log(self):
        count = len(self.stamps)
        return pd.DataFrame(
            {
                "message": np.arange(2 * count).repeat(2),
                "node": ["M", "S", "S", "M"] * count,
                "event": ["tx", "rx"] * 2 * count,
                "time": self.stamps.ravel(),
            }
        )


def exponential(rng, count):
    return rng.exponential(WAIT, (2, count))


def exchanges(seed, count=2000, period=1 / 8, walk=1e-8, noise=8e-9, waits=exponential):
    """The slave's rate takes a random `walk`, by so much in a second. `waits` gives those there and those back."""
    rng = np.random.default_rng(seed)
    times = np.arange(4 * count + 8) * period / 4
    rates = 2e-5 + np.cumsum(rng.normal(0, walk * (period / 4) ** 0.5, len(times)))
    offsets = 0.37 + np.cumsum(rates) * period / 4
    there, back = LEAST + waits(rng, count)
    sent = (1 + np.arange(count)) * period
    true = np.column_stack((sent, sent + there, sent + period / 2, sent + period / 2 + back))
    stamps = true + np.interp(true, times, offsets) * [0, 1, 1, 0] + rng.normal(0, noise, true.shape) * [0, 1, 0, 1]
    return Exchanges(stamps, times, offsets, rates)


def network_site(**model):
    return Site(speed=LIGHT, reference="M", model={"queueing": True} | model)


def errors(made, site):
    """The offsets' errors, and these over their deviations."""
    found = sync(made.log(), site).to_frame()
    error = (found["offset"] - np.interp(found["time"], made.times, made.offsets)).to_numpy()
    return error, error / found["offset_sigma"].to_numpy()


def score(seeds, site=None, **setup):
    """The RMSE of `sync`, that of the best window's minimum, and the share of errors within 1.96 deviations."""
    own, baseline, inside = [], [], []
    for seed in seeds:
        made = exchanges(seed, **setup)
        error, size = errors(made, site or network_site())
        own.append(np.mean(error**2))
        inside.append(np.mean(np.abs(size) < 1.96))
        baseline.append(
            best_window_minimum(made.stamps, lambda time, made=made: np.interp(time, made.times, made.offsets)) ** 2
        )
    return np.mean(own) ** 0.5, np.mean(baseline) ** 0.5, np.mean(inside)
