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
from scenarios.study.recipe import Recipe
from scenarios.study.store import TABLES, Store
from scenarios.study.trials import run_trials
from scenarios.study.workers import finished
from sim.log.base.display import counted, shown
from sim.log.base.errors import InputError, warn
from sim.log.base.files import PathLike
from sim.log.write import write_table


@dataclass(frozen=True, repr=False)
class Study:
    """`trials` has a row for each variant, trial and method; the other tables follow from it.

    docs/formats.md describes the columns. A study opened from its folder has no `scenario`.
    """

    trials: pd.DataFrame
    _recipe: Recipe
    scenario: Scenario | None = None

    def __repr__(self) -> str:
        trials, variants = (counted(self.trials[name].nunique(), name) for name in ("trial", "variant"))
        heading = f"Study {self._recipe.title!r}: {trials} of {variants}, seed {self._recipe.seed}"
        # The positions are what people ask first; a study without any shows its clocks.
        rows = self.summary[self.summary["quantity"] == "position"]
        if rows["rmse"].notna().any():
            heading += "\nposition error in metres; .summary has the clocks too"
            rows = rows.drop(columns="quantity")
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
    def comparison(self) -> pd.DataFrame:
        """RMSE and bound as ratios to those at each key's first value, with paired 95 % intervals."""
        return summary.compare(self.trials, self.keys)

    @cached_property
    def costs(self) -> pd.DataFrame:
        """Messages, airtime and disorder in the mean trial of each variant."""
        return summary.mean_costs(self.trials, self.keys)

    @cached_property
    def warnings(self) -> list[str]:
        return summary.troubles(self.trials)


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
) -> Study:
    """Run every trial, on `jobs` processes (all cores by default) or on the Dask `scheduler` at an address.

    With `out`, trials are saved there as they finish, the same call resumes, and the tables are written at the
    end. `progress(done, total)` is called as trials finish. The results do not depend on where they were run.
    """
    scenario = scenario if isinstance(scenario, Scenario) else load_scenario(scenario)
    for variant in variants_of(scenario):
        variant.check()
    recipe, store = Recipe.of(scenario), None if out is None else Store(out)
    if store:
        store.claim(recipe, overwrite)
    trials = store.load() if store else None
    if trials is None:
        trials = _all_trials(scenario, store, jobs, scheduler, progress or (lambda done, total: None))
    study = Study(trials, recipe, scenario)
    if store:
        write_table(trials, store.folder / "trials.parquet")
        for name in TABLES:
            write_table(getattr(study, name), store.folder / f"{name}.csv")
        store.tidy()
    warn(study.warnings)
    return study


def _all_trials(
    scenario: Scenario,
    store: Store | None,
    jobs: int | None,
    scheduler: str | None,
    progress: Callable[[int, int], Any],
) -> pd.DataFrame:
    total = variants_of(scenario)[0].setup.trials
    # The split depends on the study alone, so that neither workers nor a restart can change a digit.
    size = max(min(total // 16, 25), total // 2000, 1)
    chunks = [range(start, min(start + size, total)) for start in range(0, total, size)]
    parts = {chunk: rows for chunk in chunks if store and (rows := store.load(chunk)) is not None}
    progress(sum(map(len, parts)), total)
    left = [chunk for chunk in chunks if chunk not in parts]
    with closing(finished(partial(run_trials, scenario), left, jobs, scheduler)) as results:
        for chunk, rows in results:
            if store:
                store.save(chunk, rows)
            parts[chunk] = rows
            progress(sum(map(len, parts)), total)
    trials = pd.concat([parts[chunk] for chunk in chunks], ignore_index=True)
    return trials.sort_values(["variant", "trial"], kind="stable", ignore_index=True)


def open_study(folder: PathLike) -> Study:
    """The finished study in a folder. This runs none of its code."""
    store = Store(folder)
    recipe, trials = store.recipe(), store.load()
    if trials is None:
        raise InputError(f"{folder}: trials.parquet is missing or damaged; run the study again to finish it")
    return Study(trials, recipe)
