"""Stamps and host times as seconds."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from sim.log.site import StampFormat
from sim.log.text.table import nulls
from sim.utilities import decimals
from sim.utilities.arrays import Array
from sim.utilities.errors import InputError

# The stamps' decimal step is taken from so many of them, picked at steps of a large prime.
_SAMPLE, _ODD_STEP = 1000, 2_147_483_647


class Stamps(NamedTuple):
    """Rows of a log. `clock` is the node that stands for a stamp's clock, and the stamp is `whole + part` seconds."""

    message: Array
    clock: Array
    whole: Array
    part: Array
    host: Array | None

    def select(self, rows: Array) -> "Stamps":
        host = None if self.host is None else self.host[rows]
        return Stamps(self.message[rows], self.clock[rows], self.whole[rows], self.part[rows], host)

    def between(self, earlier: Array, later: Array) -> Array:
        """The seconds from some rows to others."""
        return np.asarray((self.whole[later] - self.whole[earlier]) + (self.part[later] - self.part[earlier]))


def tick_of(stamps: pa.Array, stamp_format: StampFormat) -> float:
    """In seconds, and 0 for stamps that are not counted in ticks."""
    return 1 / stamp_format.tick_rate if stamp_format.tick_rate and stamps.type != decimals.SECONDS else 0.0


def in_seconds(stamps: pa.Array, stamp_format: StampFormat, heard: Array | None = None) -> tuple[Array, Array, float]:
    """Whole and part seconds, and the typical decimal step of the stamps.

    A schedule makes transmit stamps round, so the step is that of the rows which were `heard`, if these are known.
    """
    missing = nulls(stamps)
    sample = np.flatnonzero(~missing) if heard is None else heard
    if len(sample) > _SAMPLE:
        # Rows at even steps could all be of one node, or all transmit stamps.
        sample = sample[np.arange(_SAMPLE) * _ODD_STEP % len(sample)]
    if stamps.type == decimals.SECONDS:
        rate = decimals.FEMTO
        whole, rest = decimals.split(stamps)
        digits = rest[sample]
    else:
        if not stamp_format.tick_rate:
            raise InputError("the log counts ticks; add tick_rate or radio under [stamps] in the site")
        rate = stamp_format.tick_rate
        counter = stamps.fill_null(0).to_numpy()
        whole, rest = np.divmod(counter, counter.dtype.type(rate))
        digits = counter[sample]
    # The largest power of ten that divides three quarters of the stamps.
    step = 1
    while len(sample) >= 8 and step < 10**15 and np.count_nonzero(digits % (10 * step)) < len(sample) / 4:
        step *= 10
    return whole.astype(np.int64), np.where(missing, np.nan, rest / rate), step / rate if step > 1 else 0.0


def host_times(frame: pd.DataFrame, message: Array) -> Array | None:
    """Each row's host time, taken from the rest of its message where it has none."""
    if "host_time" not in frame:
        return None
    try:
        host = frame["host_time"].astype(float).reset_index(drop=True)
    except (TypeError, ValueError):
        raise InputError("the column 'host_time' must hold seconds as numbers") from None
    if host.isna().all():
        return None
    if host.isna().any():
        host = host.fillna(host.groupby(message).transform("min"))
        order = np.argsort(message, kind="stable")
        host = host.iloc[order].reset_index(drop=True).interpolate(limit_direction="both").set_axis(order)
    return np.asarray(host.sort_index())
