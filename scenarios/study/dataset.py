"""Many trials' logs and truths, as one data set that is partitioned by trial."""

import shutil
import warnings
from collections.abc import Callable
from contextlib import closing, suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from scenarios.definition.catalogue import load_scenario
from scenarios.definition.scenario import Scenario, variants_of
from scenarios.study.identity.recipe import Recipe
from scenarios.study.workers import finished
from sim.log.site import write_site
from sim.log.write import CAPTURE, FORMATS, STAMPS, check_ending, needs_payloads, write_table
from sim.run import SITE, Run, keep_log, world_of
from sim.utilities.errors import InputError, TicklocWarning, check_limit, choices, warn
from sim.utilities.files import PathLike, naming, refuse_existing, together
from sim.utilities.folders import holding, own_files, write_record

_RECORD, _STAGE = "dataset.json", ".tickloc.dataset.tmp"
# Each takes four folders and four files.
_MOST_TRIALS = 100_000


class _Layout(NamedTuple):
    log_format: str
    rows: str
    payloads: bool

    def files(self, trial: int) -> list[Path]:
        """The log, the truth of its stamps, that of its nodes, the site, and the console, which it may not have."""
        tables = "parquet" if f".{self.log_format}" == CAPTURE else self.log_format
        names = (f"log.{self.log_format}", f"truth.{tables}", f"nodes.{tables}", SITE, f"console.{tables}")
        return [Path(name.partition(".")[0], f"trial={trial}", name) for name in names]


def write_dataset(
    scenario: Scenario | PathLike,
    out: PathLike,
    trials: int | None = None,
    *,
    log_format: str = "parquet",
    rows: str = STAMPS,
    payloads: bool = False,
    jobs: int | None = None,
    overwrite: bool = False,
    progress: Callable[[int, int], object] | None = None,
) -> None:
    """Write a study's first runs as one data set, with each swept key at its first value.

    An earlier data set is replaced once this one is whole.

    Args:
        scenario: A `Scenario`.
        out: It gets the folders `log`, `truth`, `nodes` and `site`, and `console` if nodes print.
        trials: How many; by default the scenario's.
        log_format: A file's ending, as for `write_log`.
        rows: As for `write_log`.
        payloads: As for `simulate`.
        jobs: The number of local processes; by default all cores.
        overwrite: Replace files that something else has written there.
        progress: `progress(done, total)` is called as trials finish.
    """
    scenario, folder = scenario if isinstance(scenario, Scenario) else load_scenario(scenario), Path(out)
    count = variants_of(scenario)[0].setup.trials if trials is None else trials
    if count < 1:
        raise InputError(f"a data set needs at least one trial, not {count}")
    if log_format not in FORMATS:
        raise InputError(f"unknown format {log_format!r}; {choices(log_format, FORMATS)}")
    check_limit(count, _MOST_TRIALS, "trials", "write several data sets, each with its own seed")
    check_ending(f"log.{log_format}", rows)
    layout = _Layout(log_format, rows, payloads or needs_payloads(f"log.{log_format}"))
    names = [name for trial in range(count) for name in layout.files(trial)]
    with holding(folder):
        earlier = own_files(folder / _RECORD)
        refuse_existing((path for name in [*names, Path(_RECORD)] if (path := folder / name) not in earlier), overwrite)
        # A run that was killed may have left its own.
        shutil.rmtree(stage := folder / _STAGE, ignore_errors=True)
        try:
            notes: dict[int, list[str]] = {}
            with closing(finished(partial(_write_trial, scenario, layout, stage), range(count), jobs)) as written:
                for trial, own in written:
                    notes[trial] = own
                    if progress:
                        progress(len(notes), count)
            record = {"format": 1, "trials": count, "scenario": Recipe.of(scenario).scenario}
            _put_in_place(folder, stage, [name for name in names if (stage / name).exists()], earlier, record)
        finally:
            shutil.rmtree(stage, ignore_errors=True)
    if warned := sorted(trial for trial, own in notes.items() if own):
        warn(f"trial {warned[0]}, one of {len(warned):,} with warnings: {note}" for note in notes[warned[0]])


def _write_trial(scenario: Scenario, layout: _Layout, stage: Path, trial: int) -> list[str]:
    """Gives the run's warnings."""
    log, truth, nodes, site, console = (stage / name for name in layout.files(trial))
    with warnings.catch_warnings(record=True) as raised, naming(f"trial {trial}"):
        warnings.simplefilter("always", TicklocWarning)
        run = scenario.simulate(trial, payloads=layout.payloads)
        write_site(keep_log(run, log, layout.rows)[1], site)
        write_table(run.true_stamps, truth)
        write_table(_nodes(run), nodes)
        if len(run.console):
            write_table(run.console, console)
    return [str(own.message) for own in raised]


def _nodes(run: Run) -> pd.DataFrame:
    stations = world_of(run).named
    return pd.DataFrame(
        {"node": name, "role": stations[name].settings.role}
        | dict(zip("xyz", node.position, strict=False))
        | {"skew": node.skew, "offset": node.offset}
        for name, node in run.truth.nodes.items()
    )


def _put_in_place(folder: Path, stage: Path, names: list[Path], earlier: set[Path], record: dict[str, object]) -> None:
    with naming(folder), together() as batch:
        for name in names:
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            batch.staged[folder / name] = stage / name
        write_record(folder / _RECORD, record, [folder / name for name in names])
        batch.remove(earlier)
    for partition in {path.parent for path in earlier} - {folder}:
        with suppress(OSError):
            partition.rmdir()
