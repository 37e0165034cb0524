"""Clocks whose offsets a daemon or a counter has measured, so that there is nothing left to estimate."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from estimators.tools.clocks import COLUMNS, Synchronisation
from sim.log.read import Measured
from sim.utilities.arrays import Array
from sim.utilities.display import counted
from sim.utilities.errors import InputError, choices

# A pause of more than so many intervals ends a stretch. NTP's polls alone vary by a factor of 16.
_LONGEST_PAUSE = 20
# If more than this share of the samples had to be filled in, that is worth a warning.
_MOST_FILLED = 0.05


class MeasuredClocks(Synchronisation):
    """The offsets are as logged, and have no standard deviations."""

    are_estimated = False

    def __init__(self, measured: Measured, reference: str | None) -> None:
        self._what, self._samples = measured.what, measured.samples
        if self._samples.empty:
            raise InputError(f"this is {self._what}, but it holds no offset")
        self.reference = reference or self._usual_reference()
        self.brief_clocks, self.wander = (), None
        self._table = self._against_reference()
        self.warnings = (*measured.notes, *self._cautions())

    def _usual_reference(self) -> str:
        chosen = self._samples[self._samples["is_chosen"]]
        return str((chosen if len(chosen) else self._samples)["against"].mode().iloc[0])

    def _against_reference(self) -> pd.DataFrame:
        """With several servers, the others are set against the reference through the local clock."""
        samples = self._samples
        if self.reference not in (names := dict.fromkeys([*samples["against"].unique(), *samples["node"].unique()])):
            raise InputError(f"the reference {self.reference!r} is not in this log; {choices(self.reference, names)}")
        direct, others = samples[samples["against"] == self.reference], samples[samples["against"] != self.reference]
        turned = others.assign(node=others["against"], offset=-others["offset"], skew=np.nan)
        if direct.empty:
            return turned[others["node"] == self.reference]
        known = direct.sort_values("time")
        turned["offset"] += np.interp(turned["time"], known["time"], known["offset"], np.nan, np.nan)
        return pd.concat([direct, turned.dropna(subset="offset")]).sort_values("node", kind="stable")

    def _cautions(self) -> Iterator[str]:
        if unlocked := int((~self._table["is_locked"]).sum()):
            yield f"ADEV, TDEV and MTIE leave out {counted(unlocked, 'offset')} at which the servo was not locked"
        for name, own in self._table.groupby("node"):
            _, stretches = _evenly(own)
            if len(stretches) > 1:
                yield f"the offsets of {name} come in {len(stretches)} stretches, whose ADEV, TDEV and MTIE are pooled"
            total = sum(map(len, stretches))
            if total and (filled := 1 - own["is_locked"].sum() / total) > _MOST_FILLED:
                yield (
                    f"the offsets of {name} are uneven in time, so {filled:.0%} were interpolated; "
                    "ADEV and TDEV are too low at intervals shorter than the longest between offsets"
                )

    def to_frame(self) -> pd.DataFrame:
        """A row for each offset. `skew` is the rate that the clock would have if it were not steered, if logged."""
        return self._table.assign(offset_sigma=np.nan, skew_sigma=np.nan)[COLUMNS].reset_index(drop=True)

    def delays(self) -> pd.DataFrame:
        """The median of the logged one-way delays."""
        medians = self._samples.groupby(["against", "node"])["delay"].median().dropna()
        return medians.rename_axis(["a", "b"]).reset_index().assign(sigma=np.nan)

    def wanderings(self) -> pd.DataFrame:
        """The offsets while locked. They are a time error as they stand, so no line is taken off."""
        return self.to_frame()[self._table["is_locked"].to_numpy()][COLUMNS[:4]]

    def _series(self) -> Iterator[tuple[str, float, list[Array]]]:
        return ((name, *_evenly(own)) for name, own in self._table.groupby("node"))

    def rewritten(self) -> pd.DataFrame:
        raise InputError(f"{self._what} holds offsets, and no stamps to rewrite")


def _evenly(samples: pd.DataFrame) -> tuple[float, list[Array]]:
    """The usual interval, and each unbroken stretch of locked offsets at that interval.

    Each offset takes the nearest place, since interpolating between all would smooth their noise away.
    """
    offsets, is_locked = samples["offset"].to_numpy(), samples["is_locked"].to_numpy()
    pauses = np.diff(samples["time"].to_numpy())
    if not (pauses > 0).any():
        return 0.0, []
    # Times may be logged more coarsely than they are kept, which only a mean sees through.
    usual = np.quantile(pauses[pauses > 0], 0.5, method="lower")
    interval = float(f"{pauses[np.abs(pauses - usual) < usual / 2].mean():.5g}")
    steps = np.rint(pauses / interval)
    breaks = (steps > _LONGEST_PAUSE) | (pauses < 0) | ~is_locked[1:] | ~is_locked[:-1]
    places, stretches = np.append(0, np.cumsum(np.where(breaks, 0, steps))), []
    for rows in np.split(np.arange(len(offsets)), np.flatnonzero(breaks) + 1):
        if places[rows[-1]] > places[rows[0]]:
            stretches.append(np.interp(np.arange(places[rows[0]], places[rows[-1]] + 1), places[rows], offsets[rows]))
    return interval, stretches
