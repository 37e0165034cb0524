"""FTSP's errors along a line with no simulator: each hop fits a line to the noisy line of the hop before."""

import numpy as np


def rmse_by_hop(hops, table, sigma, rounds, seed):
    """Time is counted in periods, and each node sends at a phase of its own."""
    rng = np.random.default_rng(seed)
    errors, found = np.zeros(rounds), []
    ages = np.arange(1 - table, 1)
    for _ in range(hops):
        windows = np.lib.stride_tricks.sliding_window_view(errors + rng.normal(0, sigma, len(errors)), table)
        slopes, values = np.polyfit(ages, windows.T, 1)
        found.append(np.sqrt(np.mean((values + slopes * rng.random(len(values))) ** 2)))
        errors = values + slopes * rng.random()
    return np.array(found)
