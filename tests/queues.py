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


def gamma(*loads):
    """Three queues in a row, with these multiples of the usual wait there and back."""
    return lambda rng, count: rng.gamma(3, WAIT / 3, (2, count)) * np.array(loads)[:, None]


def early(rng, count):
    return exponential(rng, count) - (rng.random((2, count)) < 0.01) * rng.uniform(0, 1e-4, (2, count))


def _spikes(rng, count):
    return exponential(rng, count) + (rng.random((2, count)) < 0.02) * rng.uniform(0, 1e-2, (2, count))


def _rush_hours(rng, count):
    return exponential(rng, count) * np.where(np.sin(np.arange(count) / 70) > 0, [[5], [1]], 0.3)


def _long_runs(rng, count):
    """Successive customers of one queue at a load of 0.8, by Lindley's recursion."""
    level = np.cumsum(exponential(rng, count) - exponential(rng, count) / 0.8, axis=1)
    return level - np.minimum.accumulate(level, axis=1)


# Set-ups for `score` that are held to the target, and others that are only measured.
WANDERING = {
    "exponential waits": {},
    "ten times the wander": {"walk": 1e-7},
    "ten times the wait one way": {"waits": lambda rng, count: exponential(rng, count) * [[3], [0.3]]},
    "a load that comes and goes": {"waits": _rush_hours},
    "2 % of waits up to 10 ms": {"waits": _spikes},
}
OTHERS = {
    "a hundredth of the wander": {"walk": 1e-10},
    "200 exchanges": {"count": 200},
    "30 % find the queue empty": {"waits": lambda rng, count: exponential(rng, count) * (rng.random((2, count)) < 0.7)},
    "three queues in a row": {"waits": gamma(1.0, 1.0)},
    "waits in long runs": {"waits": _long_runs},
    "without queueing in the site": {"site": Site(speed=LIGHT, reference="M")},
}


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
