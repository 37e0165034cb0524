"""From a study's tallies and measures to the tables of `online`. docs/topics/reports.md describes them."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from scenarios.study.measures import ABOUT, FAILINGS, NETWORK
from scenarios.study.online import STABILITY, UNREACHED
from scenarios.study.scoring import REPORTED
from scenarios.study.tallies import Tallies, statistics
from sim.utilities.arrays import Array
from sim.utilities.display import counted
from sim.utilities.errors import listing

_TROUBLES = {
    "position_missed": "never got a fix",
    "time_missed": "never synchronised",
    "range_missed": "never had a range",
    **{f"{quantity}_unconverged": f"never stayed within tolerance.{quantity}" for quantity in REPORTED},
}


class Results(NamedTuple):
    """What some trials give. Without `online` there are no `tallies`, and without energy either no `measured`."""

    trials: pd.DataFrame
    tallies: pd.DataFrame | None = None
    measured: pd.DataFrame | None = None


class Breakdown:
    def __init__(self, results: Results, keys: list[str]) -> None:
        self._keys = keys
        self.tallies = Tallies().table() if results.tallies is None else results.tallies
        self._measured = measured_table([]) if results.measured is None else results.measured
        self.variants = results.trials.drop_duplicates("variant").set_index("variant")[keys]

    def keyed(self, table: pd.DataFrame) -> pd.DataFrame:
        """A table in the order of the variants, with their swept keys in place of their numbers."""
        table = table.sort_values("variant", kind="stable", ignore_index=True)
        keys = self.variants.loc[table["variant"]].reset_index(drop=True)
        return pd.concat([keys, table.drop(columns="variant")], axis=1)

    def _by(self, by: str, kind: type) -> pd.DataFrame:
        table = statistics(self.tallies[self.tallies["by"] == by], ["variant", "quantity", "group"])
        return table.astype({"group": kind}).rename(columns={"group": by})

    def _ordered(self, table: pd.DataFrame, *then: str) -> pd.DataFrame:
        place = table["quantity"].map({name: place for place, name in enumerate((*REPORTED, *STABILITY))})
        return table.assign(place=place).sort_values(["place", *then], kind="stable").drop(columns="place")

    def _with_measures(self, table: pd.DataFrame, of_nodes: bool) -> pd.DataFrame:
        """Add the mean `convergence`, and the number of trials with each failing, which may be all that a row has."""
        rows = self._meaningful[(self._meaningful["node"] != NETWORK) == of_nodes]
        rows = rows.assign(quantity=rows["measure"].map(ABOUT), failed=rows["value"] > 0)
        on = ["variant", "quantity", *["node"] * of_nodes]

        def of(name: str) -> Any:
            return rows[rows["measure"] == rows["quantity"].astype(str) + f"_{name}"].groupby(on, sort=False)

        columns = {"convergence": of("convergence")["value"].mean()} | {
            name: of(name)["failed"].sum() for name in FAILINGS
        }
        failed = columns["missed"][columns["missed"] > 0].index.to_frame(index=False)
        table = pd.concat([table, failed] if len(failed) else [table], ignore_index=True).drop_duplicates(on)
        where = pd.MultiIndex.from_frame(table[on])
        table = table.assign(**{name: column.reindex(where).to_numpy() for name, column in columns.items()})
        counts = ["count", *FAILINGS]
        return self._ordered(table.assign(**table[counts].astype(float).fillna(0).astype(int)))

    @cached_property
    def online(self) -> pd.DataFrame:
        table = statistics(self.tallies[self.tallies["by"] == "node"], ["variant", "quantity"])
        return self._with_measures(table, of_nodes=False)

    @cached_property
    def by_node(self) -> pd.DataFrame:
        return self._with_measures(self._by("node", str), of_nodes=True)

    @cached_property
    def by_hops(self) -> pd.DataFrame:
        table = self._by("hops", int)
        return self._ordered(table.assign(hops=table["hops"].astype("Int64").mask(table["hops"] == UNREACHED)), "hops")

    @cached_property
    def over_time(self) -> pd.DataFrame:
        return self._ordered(self._by("time", float), "time")

    @cached_property
    def stability(self) -> pd.DataFrame:
        return self._ordered(self._by("tau", float), "tau").drop(columns="mean").rename(columns={"rmse": "rms"})

    @cached_property
    def _meaningful(self) -> pd.DataFrame:
        """The measures, less those about a quantity that the variant's protocol reports in none of its trials."""
        variants, measured = self.variants, self._measured
        family = variants["protocol"] if "protocol" in variants else pd.Series("", variants.index)
        seen = self.tallies[["variant", "quantity"]].drop_duplicates()
        reported = set(zip(family[seen["variant"]], seen["quantity"], strict=True))
        about = zip(family[measured["variant"]], measured["measure"], strict=True)
        keep = [measure not in ABOUT or (own, ABOUT[measure]) in reported for own, measure in about]
        return measured[np.array(keep, dtype=bool)]

    @cached_property
    def means(self) -> pd.DataFrame:
        rows = self._meaningful
        # A node's failings have a row only in the trials where they occur, so their mean says nothing.
        failing = rows["measure"].isin(_TROUBLES) & (rows["node"] != NETWORK)
        values = rows[~failing].groupby(["variant", "node", "measure"], sort=False)["value"]
        table = values.agg(mean="mean", deviation="std", trials="count").reset_index()
        margin = _margin(table.pop("deviation").to_numpy(float), table["trials"].to_numpy())
        table = table.assign(low=table["mean"] - margin, high=table["mean"] + margin, trials=table.pop("trials"))
        return table.sort_values("node", key=lambda names: names != NETWORK, kind="stable")

    @cached_property
    def differences(self) -> pd.DataFrame:
        """Each variant against the one that differs from it only in having one key at its first value."""
        rows = self._meaningful[self._meaningful["node"] == NETWORK]
        series = {key: own.set_index("trial")["value"] for key, own in rows.groupby(["variant", "measure"], sort=False)}
        values = dict(zip(self.variants.index, map(tuple, self.variants.astype(object).to_numpy()), strict=True))
        numbers, first = {own: variant for variant, own in values.items()}, values[0]

        def compared() -> Iterator[tuple[Any, ...]]:
            for place, key in enumerate(self._keys):
                for (variant, measure), own in series.items():
                    base = numbers[*values[variant][:place], first[place], *values[variant][place + 1 :]]
                    if base != variant and len(gaps := (own - series.get((base, measure), np.nan)).dropna()):
                        mean, margin = gaps.mean(), float(_margin(np.array(gaps.std()), np.array(len(gaps))))
                        yield variant, measure, key, str(first[place]), mean, mean - margin, mean + margin, len(gaps)

        columns = ["variant", "measure", "key", "baseline", "difference", "low", "high", "pairs"]
        return pd.DataFrame(compared(), columns=columns)

    def troubles(self) -> list[str]:
        """The nodes that were left without a fix, a time or a range, those that it befell most often first."""
        notes = []
        for measure, trouble in _TROUBLES.items():
            rows = self._meaningful[self._meaningful["measure"] == measure]
            totals, names = rows["value"][rows["node"] == NETWORK], rows["node"][rows["node"] != NETWORK]
            if len(names):
                who = listing(names.value_counts(sort=False).sort_values(ascending=False, kind="stable").index)
                runs = f"{int((totals > 0).sum()):,} of {counted(len(totals), 'run')}"
                notes.append(
                    f"{who} {trouble} in one or more runs ({runs} had such a node); by-node.csv has the counts"
                )
        return notes


def measured_table(rows: list[tuple[int, int, str, str, float]]) -> pd.DataFrame:
    kinds = {"variant": np.int64, "trial": np.int64, "node": str, "measure": str, "value": float}
    return pd.DataFrame(rows, columns=list(kinds)).astype(kinds)


def _margin(deviations: Array, counts: Array) -> Array:
    """Half the width of Student's 95 % interval for a mean."""
    return np.asarray(stdtrit(np.maximum(counts - 1, 1), 0.975) * deviations / np.sqrt(counts))
