"""A Monte Carlo study: running it, keeping it, and opening it again."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import pandas as pd

from scenarios.definition.catalogue import load_scenario
from scenarios.definition.scenario import Scenario, variants_of
from scenarios.study import summary
from scenarios.study.breakdown import Breakdown, Results
from scenarios.study.identity.libraries import our_build
from scenarios.study.identity.reach import Reach
from scenarios.study.identity.recipe import Recipe, reach_of
from scenarios.study.parts import joined, split
from scenarios.study.store import ONLINE_TABLES, TABLES, Store
from scenarios.study.trials import run_trials
from scenarios.study.workers import finished
from sim.log.write import write_table
from sim.utilities.display import Shown, View, counted
from sim.utilities.errors import InputError, warn
from sim.utilities.files import PathLike
from sim.utilities.folders import holding

_MOST_DOUBTS = 3


@dataclass(frozen=True, repr=False)
class Study(Shown):
    """The trials of a scenario, and the tables that follow from them, as `run_study` returns it.

    docs/reference/formats.md describes the columns, and docs/topics/reports.md the tables of `online`, which are
    empty without it.

    Attributes:
        trials: A row for each variant, trial and method.
        scenario: None for a study that was opened from its folder.
    """

    trials: pd.DataFrame
    _recipe: Recipe
    scenario: Scenario | None = None
    _details: tuple[pd.DataFrame | None, ...] = ()

    def _view(self) -> View:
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
        table = rows.drop(columns=["trials", "rmse_low", "rmse_high"]).assign(
            **{"rmse/bound": (rows["rmse"] / rows["bound"]).round(2)}
        )
        return View(
            heading, table.astype(dict.fromkeys(self.keys, str)).set_index([*self.keys, "method"]), self.warnings
        )

    @property
    def keys(self) -> list[str]:
        """The swept keys."""
        return list(self._recipe.keys)

    @cached_property
    def summary(self) -> pd.DataFrame:
        """The RMSE with its 95 % interval, and the bound, for each variant, method and quantity."""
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
        """`online` for each node."""
        return self._breakdown.keyed(self._breakdown.by_node)

    @cached_property
    def by_hops(self) -> pd.DataFrame:
        """`online` by the hops from the reference."""
        return self._breakdown.keyed(self._breakdown.by_hops)

    @cached_property
    def over_time(self) -> pd.DataFrame:
        """`online` for each fortieth of the run."""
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
        """Sentences, each a reason to doubt a figure."""
        detailed = any(table is not None for table in self._details)
        notes = summary.troubles(self.trials) + summary.below_bound(self.trials, self.keys)
        return notes + (self._breakdown.troubles() if detailed else [])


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
    """Run every trial of a scenario. The results do not depend on where they were run.

    Args:
        scenario: A `Scenario`.
        out: A folder. Trials are saved there as they finish, the same call resumes, and one with more trials extends
            the study.
        jobs: The number of local processes; by default all cores.
        scheduler: The address of a Dask scheduler, in place of local processes.
        overwrite: Replace a different study in that folder.
        progress: `progress(done, total)` is called as trials finish.
        keep_going: A script's error counts as a failed trial, and does not stop the study.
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
    trials = partial(_run_parts, scenario, jobs, scheduler, progress or (lambda done, total: None), keep_going)
    recipe = Recipe.of(scenario)
    if store := None if out is None else Store(out):
        results = _stored_trials(scenario, recipe, store, overwrite, trials)
    else:
        results = joined(trials(split(scenario, recipe.trials), None))
    study = Study(results.trials, recipe, scenario, results[1:])
    if store:
        for name in TABLES if results.measured is None else TABLES + ONLINE_TABLES:
            if name in TABLES or len(getattr(study, name)):
                write_table(getattr(study, name), store.folder / f"{name.replace('_', '-')}.csv")
    warn(study.warnings)
    return study


def _stored_trials(
    scenario: Scenario,
    recipe: Recipe,
    store: Store,
    overwrite: bool,
    run_parts: Callable[[list[range], Store], dict[range, Results]],
) -> Results:
    """Every trial's results: those that the folder has, and the rest, which are added to it."""
    reach = reach_of(scenario)
    record = store.claim(recipe.with_inputs(reach), scenario, overwrite)
    warn(_reuse_warnings(store, reach))
    if results := store.finished():
        if not store.is_being_extended:
            store.tidy()
        return results
    parts = store.equal_parts(recipe.trials) or split(scenario, recipe.trials)
    try:
        done = run_parts(parts, store)
    finally:
        if record.inputs and reach.has_code:
            store.record(record := record.after_running(reach_of(scenario)))
    last = range(parts[-1].start, recipe.trials)
    if last == parts[-1] or len(done) == 1:
        store.finish(record, results := joined(done), None)
    else:
        whole = joined({part: rows for part, rows in done.items() if part != last})
        store.finish(record, results := joined({range(last.start): whole, last: done[last]}), whole.tallies)
    return results


def _reuse_warnings(store: Store, reach: Reach) -> list[str]:
    """Why the trials in a folder may not be those that a run would give now."""
    if not store.earlier:
        return []
    reasons = reach.doubts[:_MOST_DOUBTS]
    if reach.has_code and not store.earlier.inputs:
        reasons.append("their record covers only part of your code")
    if store.earlier.build != our_build():
        reasons.append("another build of tickloc ran them")
    note = f"the trials in {store.folder} are reused, but may be out of date: {'; '.join(reasons)}"
    return [f"{note}. Pass --overwrite to run them again"] if reasons else []


def _run_parts(
    scenario: Scenario,
    jobs: int | None,
    scheduler: str | None,
    progress: Callable[[int, int], Any],
    keep_going: bool,
    parts: list[range],
    store: Store | None,
) -> dict[range, Results]:
    total = variants_of(scenario)[0].setup.trials
    done = store.kept(parts, total) if store else {}
    progress(sum(map(len, done)), total)
    left = [range(part.start, min(part.stop, total)) for part in parts if not any(part.start in own for own in done)]
    with closing(finished(partial(run_trials, scenario, keep_going), left, jobs, scheduler)) as results:
        for part, rows in results:
            if store:
                store.save(rows, part)
            done[part] = rows
            progress(sum(map(len, done)), total)
    return done


def open_study(folder: PathLike) -> Study:
    """The finished study in a folder. This runs none of its code.

    Args:
        folder: As given to `run_study`.
    """
    store = Store(folder)
    recipe, results = store.recipe(), store.load()
    if results is None:
        raise InputError(
            f"{folder}: trials.parquet is missing or damaged, or a .parquet file beside it is; "
            "run the study again to finish it"
        )
    return Study(results.trials, recipe, None, results[1:])
