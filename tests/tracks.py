"""Reading a track's table."""

import numpy as np
from scipy.stats import chi2


def axes_of(fixes):
    return [axis for axis in "xyz" if axis in fixes]


def covariances(fixes):
    def entry(a, b):
        return fixes[f"{a}_sigma"] ** 2 if a == b else fixes[f"{min(a, b)}{max(a, b)}_covariance"]

    return np.array([[entry(a, b) for b in axes_of(fixes)] for a in axes_of(fixes)]).transpose(2, 0, 1)


def inside(fixes, misses):
    """Whether each fix's 95 % region holds the truth."""
    squares = (misses * np.linalg.solve(covariances(fixes), misses[..., None])[..., 0]).sum(axis=1)
    return squares < chi2.ppf(0.95, misses.shape[1])
