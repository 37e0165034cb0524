"""A Monte Carlo study: running it, keeping it, and opening it again."""

from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import pandas as pd

from scenarios.definition.catalogue import load_scenario
from scenarios.definition.scenario import Scenario, methods_of, variants_of
from scenarios.definition.setup import ONLINE
from scenarios.study import summary, tallies
from scenarios.study.breakdown import Breakdown, Results
from scenarios.study.recipe import Recipe
from scenarios.study.simulating import is_quick
from scenarios.study.store import ONLINE_TABLES, TABLES, Store
from scenarios.study.trials import run_trials
from scenarios.study.workers import finished
from sim.log.write import write_table
from sim.utilities.display import counted, shown
from sim.utilities.errors import InputError, warn
from sim.utilities.files import PathLike
from sim.utilities.folders import holding

# A study is split into parts, which workers take and a restart keeps: the fewest parts, and the most trials in one.
# A short schedule's trials are so quick that setting up a part would count.
_USUAL_SPLIT, _QUICK_SPLIT = (16, 25), (8, 125)
_MOST_PARTS = 2000


@dataclass(frozen=True, repr=False)
class Study:
    """`trials` has a row for each variant, trial and method; the summary, comparison and costs follow from it.

    docs/formats.md describes the columns, and docs/reports.md the tables of `online`, which are empty without it.
    A study opened from its folder has no `scenario`.
    """

    trials: pd.DataFrame
    _recipe: Recipe
    scenario: Scenario | None = None
    _details: tuple[pd.DataFrame | None, ...] = ()

    def __repr__(self) -> str:
        trials, variants = (counted(self.trials[name].nunique(), name) for name in ("trial", "variant"))
        heading = f"Study {self._recipe.title!r}: {trials} of {variants}, seed {self._recipe.seed}"
        # The positions are what people ask first; a study without any shows its clocks.
        rows = self.summary[self.summary["quantity"] == "position"]
        if rows["rmse"].notna().any() and self.online.empty:
            heading += "\nposition error in metres; .summary has the clocks too"
            rows = rows.drop(columns="quantity")
            rows = rows.assign(**{name: self.coverage[name].to_numpy() for name in ("median", "coverage")})
        else:
            rows = self.summary
        table = rows.drop(columns="trials").assign(**{"rmse/bound": (rows["rmse"] / rows["bound"]).round(2)})
        return shown(
            heading, table.astype(dict.fromkeys(self.keys, str)).set_index([*self.keys, "method"]), self.warnings
        )

    @property
    def keys(self) -> list[str]:
        """The swept keys."""
        return list(self._recipe.keys)

    @cached_property
    def summary(self) -> pd.DataFrame:
        return summary.summarise(self.trials, self.keys)

    @cached_property
    def coverage(self) -> pd.DataFrame:
        """The median position error, which outliers do not sway, and the share of 95 % regions that hold the truth."""
        return summary.coverage(self.trials, self.keys)

    @cached_property
    def comparison(self) -> pd.DataFrame:
        """RMSE and bound as ratios to those at each key's first value, with paired 95 % intervals."""
        return summary.compare(self.trials, self.keys)

    @cached_property
    def costs(self) -> pd.DataFrame:
        """Messages, airtime and disorder in the mean trial of each variant."""
        return summary.mean_costs(self.trials, self.keys)

    @cached_property
    def _breakdown(self) -> Breakdown:
        return Breakdown(Results(self.trials, *self._details), self.keys)

    @cached_property
    def online(self) -> pd.DataFrame:
        """The RMSE, median, 95 % and worst error of what the protocol reported, and when it converged."""
        return self._breakdown.keyed(self._breakdown.online)

    @cached_property
    def by_node(self) -> pd.DataFrame:
        return self._breakdown.keyed(self._breakdown.by_node)

    @cached_property
    def by_hops(self) -> pd.DataFrame:
        return self._breakdown.keyed(self._breakdown.by_hops)

    @cached_property
    def over_time(self) -> pd.DataFrame:
        return self._breakdown.keyed(self._breakdown.over_time)

    @cached_property
    def stability(self) -> pd.DataFrame:
        """MTIE and TDEV of the time error, over nodes and trials."""
        return self._breakdown.keyed(self._breakdown.stability)

    @cached_property
    def measures(self) -> pd.DataFrame:
        """The mean trial's fixes a second, energy, users' numbers and more, for the network and for each node."""
        return self._breakdown.keyed(self._breakdown.means)

    @cached_property
    def differences(self) -> pd.DataFrame:
        """The network's measures less those at each key's first value, with paired 95 % intervals."""
        return self._breakdown.keyed(self._breakdown.differences)

    @cached_property
    def warnings(self) -> list[str]:
        detailed = any(table is not None for table in self._details)
        return summary.troubles(self.trials) + (self._breakdown.troubles() if detailed else [])


def varied_keys(study: Study) -> list[str]:
    return [key for key in study.keys if study.summary[key].nunique() > 1]


def breakdown_of(study: Study) -> Breakdown:
    return study._breakdown


def recipe_of(study: Study) -> Recipe:
    return study._recipe


def run_study(
    scenario: Scenario | PathLike,
    out: PathLike | None = None,
    *,
    jobs: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    progress: Callable[[int, int], Any] | None = None,
    keep_going: bool = False,
) -> Study:
    """Run every trial, on `jobs` processes (all cores by default) or on the Dask `scheduler` at an address.

    With `out`, trials are saved there as they finish, the same call resumes, and the tables are written at the
    end. `progress(done, total)` is called as trials finish. The results do not depend on where they were run.
    A script's error stops the study, or with `keep_going` counts as a failed trial.
    """
    scenario = scenario if isinstance(scenario, Scenario) else load_scenario(scenario)
    with holding(out):
        return run_held(scenario, out, jobs, scheduler, overwrite, progress, keep_going)


def run_held(
    scenario: Scenario,
    out: PathLike | None,
    jobs: int | None,
    scheduler: str | None,
    overwrite: bool,
    progress: Callable[[int, int], Any] | None,
    keep_going: bool,
) -> Study:
    """`run_study`, for a caller that holds the folder."""
    for variant in variants_of(scenario):
        variant.check()
    recipe, store = Recipe.of(scenario), None if out is None else Store(out)
    if store:
        metered = any(variant.setup.energy for variant in variants_of(scenario))
        store.claim(recipe, overwrite, metered or ONLINE in methods_of(scenario).values())
    results = store.load() if store else None
    if results is None:
        results = _all_trials(scenario, store, jobs, scheduler, progress or (lambda done, total: None), keep_going)
    study = Study(results.trials, recipe, scenario, results[1:])
    if store:
        store.save(results)
        for name in TABLES if results.measured is None else TABLES + ONLINE_TABLES:
            if name in TABLES or len(getattr(study, name)):
                write_table(getattr(study, name), store.folder / f"{name.replace('_', '-')}.csv")
        store.tidy()
    warn(study.warnings)
    return study


def _all_trials(
    scenario: Scenario,
    store: Store | None,
    jobs: int | None,
    scheduler: str | None,
    progress: Callable[[int, int], Any],
    keep_going: bool,
) -> Results:
    total = variants_of(scenario)[0].setup.trials
    size = (store and store.part_size(total)) or _part_size(scenario, total)
    chunks = [range(start, min(start + size, total)) for start in range(0, total, size)]
    parts = {chunk: rows for chunk in chunks if store and (rows := store.load(chunk)) is not None}
    progress(sum(map(len, parts)), total)
    left = [chunk for chunk in chunks if chunk not in parts]
    with closing(finished(partial(run_trials, scenario, keep_going), left, jobs, scheduler)) as results:
        for chunk, rows in results:
            if store:
                store.save(rows, chunk)
            parts[chunk] = rows
            progress(sum(map(len, parts)), total)
    trials, tallied, measured = zip(*(parts[chunk] for chunk in chunks), strict=True)
    return Results(
        _in_order(trials),
        None if tallied[0] is None else tallies.added(tallied).reset_index(drop=True),
        None if measured[0] is None else _in_order(measured),
    )


def _part_size(scenario: Scenario, total: int) -> int:
    """The split depends on the study alone, so that neither workers nor a restart can change a digit."""
    is_long = total >= _USUAL_SPLIT[0]
    fewest_parts, most_trials = _QUICK_SPLIT if is_long and is_quick(scenario) else _USUAL_SPLIT
    return max(min(total // fewest_parts, most_trials), total // _MOST_PARTS, 1)


def _in_order(parts: Sequence[pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(parts, ignore_index=True).sort_values(["variant", "trial"], kind="stable", ignore_index=True)


def open_study(folder: PathLike) -> Study:
    """The finished study in a folder. This runs none of its code."""
    store = Store(folder)
    recipe, results = store.recipe(), store.load()
    if results is None:
        raise InputError(
            f"{folder}: trials.parquet is missing or damaged, or a .parquet file beside it is; "
            "run the study again to finish it"
        )
    return Study(results.trials, recipe, None, results[1:])
