"""Fitting the clocks when some stamps are far out."""

import numpy as np

from estimators.model.losses import OUTLIER, STAMP_LOSS, discount
from estimators.model.noise_level import FLOOR, robust_scale
from estimators.timing.equations import Solver
from sim.utilities.arrays import Array

# Shrinking ends once a round takes less than a tenth off the scale. From light-seconds, that may take dozens.
_STILL_SHRINKING, _MOST_SHRINKING_ROUNDS = 0.9, 60
# Sorting ends once no more than one link in so many changes sides, since some always sit on the threshold.
_LINKS_PER_CHANGE, _MOST_SORTING_ROUNDS = 2000, 6


def resist_outliers(solver: Solver, sigma: float, estimates_noise: bool) -> tuple[float, Array]:
    """Refit with the outliers distrusted. Returns the noise (`sigma`, unless it is estimated) and the outliers.

    A plain fit spreads gross errors over good links, so a heavy-tailed one comes first. That would waste some of the
    good links' weight, so it serves only to sort the links.
    """
    scale = _shrink_to_the_noise(solver, sigma, least_scale=FLOOR / sigma if estimates_noise else 1.0)
    distrusted = np.zeros(len(solver.own), dtype=bool)
    for attempt in range(_MOST_SORTING_ROUNDS):
        size = _sizes(solver) / scale
        changes = ((size > OUTLIER) != distrusted).sum()
        if attempt and changes <= len(size) // _LINKS_PER_CHANGE:
            break
        distrusted = size > OUTLIER
        if estimates_noise:
            # Once the outliers are out, the mean square of the rest is a sharper measure than their median.
            spread = float(np.sqrt(np.mean(size[~distrusted] ** 2))) if attempt else 1.0
            sigma, scale = max(sigma * scale * spread, FLOOR), 1.0
        solver.refit(sigma, np.where(distrusted, discount(size * scale), 1.0))
    return sigma, distrusted


def _shrink_to_the_noise(solver: Solver, sigma: float, least_scale: float) -> float:
    """Heavy-tailed fits, each as wide as the residuals of the last. Returns the final width over `sigma`."""
    scale = np.inf
    for _ in range(_MOST_SHRINKING_ROUNDS):
        size = _sizes(solver)
        previous, scale = scale, max(robust_scale(size), least_scale)
        if scale > _STILL_SHRINKING * previous:
            break
        solver.refit(sigma, scale**2 / STAMP_LOSS.weight(size / scale))
    return scale


def _sizes(solver: Solver) -> Array:
    residual, deviation = solver.surprise()
    return np.asarray(np.abs(residual / deviation))
