"""Clocks alone: each one's offset and skew over time, and a log in the reference's time."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import pandas as pd

from estimators.checks import diagnosis
from estimators.checks.breaks import broken_clocks
from estimators.model.assumptions import Assumptions
from estimators.model.observations import UndeterminedError
from estimators.result import SIGMA, VALUE
from estimators.static.clock_paths import ClockPaths, Readings
from estimators.tools.stability import pooled
from sim.log.counters.epochs import STEADY
from sim.log.links import PairedLog
from sim.log.schema import stamp_column
from sim.log.site import Site, Wander
from sim.utilities import decimals
from sim.utilities.arrays import Array
from sim.utilities.display import Shown, View, counted, in_ppm
from sim.utilities.errors import InputError, listing, warn
from sim.utilities.offsets import offset_column

# ADEV, TDEV and MTIE take the offsets at up to so many even times.
_MOST_SAMPLES = 100_000
COLUMNS = ["node", "time", "offset", "offset_sigma", "skew", "skew_sigma"]


class Synchronisation(Shown):
    """What `sync` finds.

    Attributes:
        wander: The clocks' process noise that was allowed for.
        warnings: Sentences, each a reason to doubt the result.
    """

    # Otherwise the offsets were read as a daemon or a counter measured them.
    are_estimated = True

    def __init__(self, paired: PairedLog, site: Site) -> None:
        links, assumed = paired.links(), Assumptions(site)
        try:
            self._paths = paths = ClockPaths(links, assumed)
        except UndeterminedError as error:
            raise UndeterminedError(diagnosis.why_nothing(str(error), links, assumed)) from None
        self._paired, self._speed, self.reference = paired, site.speed, site.reference
        cause = broken_clocks(links, assumed)
        self.warnings: tuple[str, ...] = diagnosis.only(cause, links, assumed) if cause else paths.warnings
        self.brief_clocks = paths.solution.brief_clocks
        self.wander: Wander | None = paths.timing.wander.wander(site.speed) if paths.timing.wander else None

        data, (stamps, _, counter_epoch, _) = paths.data, paired.running
        self._rows = rows = np.flatnonzero(paired.is_continued & ~np.isnan(data.first[paired.pairing.node]))
        self._node = node = paired.pairing.node[rows]
        whole, part = stamps.whole[rows] - data.origin[node], stamps.part[rows]
        self._readings: Readings = paths.at(
            node, whole + part, np.full(len(rows), STEADY) if counter_epoch is None else counter_epoch[rows]
        )
        # Each stamp on the reference's clock, as whole seconds and the rest.
        self._whole, self._rest = whole + data.origin[data.reference], part - self._readings.ahead
        self._time = self._whole + (part - np.nan_to_num(self._readings.ahead))

    def _view(self) -> View:
        last = self.to_frame().drop_duplicates("node", keep="last").set_index("node").rename_axis(None)
        return View(
            f"{counted(len(last), 'clock')} against {self.reference}, as last seen", in_ppm(last), self.warnings
        )

    @cached_property
    def _shown(self) -> Array:
        """The stamps of the clocks that are known, other than the reference, by node and time."""
        order = np.lexsort((self._time, self._node))
        is_shown = (self._node != self._paths.data.reference) & ~np.isnan(self._readings.skew)
        return np.asarray(order[is_shown[order]])

    def to_frame(self) -> pd.DataFrame:
        """A row for each stamp: `node, time, offset, offset_sigma, skew, skew_sigma`, in seconds.

        `time` is on the reference's clock, and `offset` is the node's clock less that. Offsets that a float would
        round are exact decimals. A clock that lasts one exchange has none.
        """
        data, rows = self._paths.data, self._shown
        node, (ahead, sigma, skew, skew_sigma) = self._node[rows], (own[rows] for own in self._readings)
        lasts = np.where(data.brief[node] | data.brief[data.reference], np.nan, 1.0)
        offset = offset_column(data.origin[node] - data.origin[data.reference], ahead * lasts, sigma)
        clock = {"offset": offset, "offset_sigma": sigma * lasts, "skew": skew, "skew_sigma": skew_sigma}
        return pd.DataFrame({"node": np.array(data.names, dtype=object)[node], "time": self._time[rows], **clock})

    def delays(self) -> pd.DataFrame:
        """For each pair `a`, `b`, the one-way `delay` and its `sigma` in seconds; with queueing, the least one.

        Then `wait_ab` and `wait_ba` are the mean waits on top of that.
        """
        data, queues = self._paths.data, self._paths.timing.queues
        pairs, ranges = self._paths.solution.pairs, self._paths.solution.ranges / self._speed
        names = np.array(data.names, dtype=object)
        table = pd.DataFrame(
            {"a": names[pairs[:, 0]], "b": names[pairs[:, 1]], "delay": ranges[:, VALUE], "sigma": ranges[:, SIGMA]}
        )
        if queues:
            by_direction = pd.Series(queues.means / self._speed).groupby(data.direction).mean()
            waits = by_direction.reindex(range(2 * len(data.pairs))).to_numpy()
            listed = pd.MultiIndex.from_arrays(data.pairs.T).get_indexer(pd.MultiIndex.from_arrays(pairs.T))
            table[["wait_ab", "wait_ba"]] = waits.reshape(-1, 2)[listed]
        return table

    def wanderings(self) -> pd.DataFrame:
        """The columns `node, time, offset, offset_sigma`, with each clock's own best line taken off its offsets."""
        table = self.to_frame()[["node", "time", "offset_sigma"]]
        table.insert(2, "offset", self._readings.ahead[self._shown])
        table = table.dropna()
        for _, own in table.groupby("node"):
            line = np.polynomial.Polynomial.fit(own["time"], own["offset"], min(own["time"].nunique() - 1, 1))
            table.loc[own.index, "offset"] -= line(own["time"])
        return table

    def stability(self) -> pd.DataFrame:
        """The `mtie` and `tdev` (s) and the `adev` of each `node`'s `wanderings`, over intervals `tau` (s)."""
        columns = ["node", "tau", "mtie", "tdev", "adev"]
        tables = [pooled(own, interval).assign(node=name) for name, interval, own in self._series() if own]
        return pd.concat(tables, ignore_index=True)[columns] if tables else pd.DataFrame(columns=columns)

    def _series(self) -> Iterator[tuple[str, float, list[Array]]]:
        """Each node with an interval, and the unbroken stretches of its offsets at that interval."""
        for name, own in self.wanderings().groupby("node"):
            times, interval = np.linspace(
                own["time"].min(), own["time"].max(), min(len(own), _MOST_SAMPLES), retstep=True
            )
            if interval > 0:
                yield name, float(interval), [np.interp(times, own["time"], own["offset"])]

    def rewritten(self) -> pd.DataFrame:
        """The log with a row for each stamp, whose `time` is what the reference's clock read then.

        Stamps that cannot be put on that clock are left out, with a warning.
        """
        log, data, known = self._paired.frame, self._paths.data, ~np.isnan(self._rest)
        if data.brief[data.reference]:
            raise InputError(f"the clock of the reference {self.reference} does not run on through the log")
        if len(lost := np.setdiff1d(np.arange(len(log)), self._rows[known])):
            which = listing(data.names[node] for node in np.unique(self._paired.pairing.node[lost]))
            warn([f"{counted(len(lost), 'row')} of {which} cannot be put on the reference's clock, and are left out"])
        log = log.iloc[self._rows[known]].rename(columns={stamp_column(log.columns): "time"}).reset_index(drop=True)
        return log.assign(time=decimals.exact_column(self._whole[known], self._rest[known]))
