"""Stamps that are wrong by a good part of the whole log: corrupt values, and clocks that restart.

They would bend a fitted clock so far that no weighting recovers, so they are found from each link's gaps alone.
"""

import numpy as np
import pandas as pd
import scipy

from estimators.model.observations import Observations
from sim.log.counters.epochs import STEADY
from sim.log.links import Links
from sim.utilities.arrays import Array

# No two clocks differ in rate by this much,
STEEPEST = 0.02
# and no noise is this many times its own median.
_WILDEST = 50
# A gap strays if it is so many of its link's usual changes from the median of so many around it.
_STRAY, _AROUND = 6.0, 7


def link_gaps(links: Links) -> pd.DataFrame:
    """The stamped links' gaps and times of sending in seconds, indexed by their rows. Brief clocks have none."""
    columns = {
        "link": links.sender.astype(np.int64) * len(links.names) + links.receiver,
        "gap": (links.heard_whole - links.sent_whole) + (links.heard_part - links.sent_part),
        "time": links.sent_whole + links.sent_part,
    }
    gaps = pd.DataFrame(columns)
    if links.counter_epochs:
        gaps = gaps[(links.counter_epochs.sent == STEADY) & (links.counter_epochs.heard == STEADY)]
    return gaps.dropna()


def is_wild(change: pd.DataFrame, link: pd.Series) -> Array:
    """Whether each change of a `gap` is more than drift over its change of `time`, or noise, could make."""
    size = change.abs()
    usual = size.groupby(link).transform("median")
    return np.asarray(size["gap"] > STEEPEST * (size["time"] + usual["time"]) + _WILDEST * usual["gap"])


def wild_errors(links: Links) -> Array:
    """The error in seconds of each link whose gap is out of all proportion to its fellows', and 0 for the rest."""
    gaps, errors = link_gaps(links), np.zeros(len(links))
    link = gaps.pop("link")
    change = gaps - gaps.groupby(link).transform("median")
    wild = is_wild(change, link)
    errors[gaps.index[wild]] = change["gap"][wild]
    return errors


def without_drift(data: Observations, rows: Array) -> Array:
    """One of the log's `series` of gaps, less a line that outliers and steps do not bend."""
    time, gap, lag = data.heard[rows], data.gap[rows], len(rows) // 4 + 1
    spans = time[lag:] - time[:-lag]
    slopes = (gap[lag:] - gap[:-lag])[spans > 0] / spans[spans > 0]
    return np.asarray(gap - (np.median(slopes) if len(slopes) else 0.0) * (time - time[0]))


def strays(data: Observations) -> Array:
    """Whether each link stands out from those before and after it. That needs no clock and no position."""
    found = np.zeros(len(data.gap), dtype=bool)
    for rows in data.series():
        if len(rows) >= _AROUND:
            level = without_drift(data, rows)
            usual = np.median(np.abs(level[2:] - level[:-2]))
            found[rows] = np.abs(level - scipy.ndimage.median_filter(level, _AROUND, mode="mirror")) > _STRAY * usual
    return found
