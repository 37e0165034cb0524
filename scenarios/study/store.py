"""A study's folder: whose it is, and the trials that are finished."""

import json
import re
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path

import pandas as pd
import pyarrow as pa

from scenarios.definition.scenario import Scenario, methods_of, variants_of
from scenarios.definition.setup import ONLINE
from scenarios.study.breakdown import Results
from scenarios.study.identity.recipe import Recipe
from sim.log.write import write_table
from sim.utilities.errors import InputError, listing
from sim.utilities.files import PathLike, naming, together, write_text

TABLES = ("summary", "comparison", "costs")
PICTURES = (
    "rmse-position",
    "rmse-skew",
    "rmse-offset",
    "comparison",
    "sequence",
    "layout",
    "track",
    "clocks",
    "bound-map",
)
_RESULTS = ("trials.parquet", "report.html", *(f"{n}.csv" for n in TABLES), *(f"{n}.png" for n in PICTURES))
# Only a study with `online` or with energy writes these, so beside any other study they may be the user's own.
ONLINE_TABLES = ("online", "by_node", "by_hops", "over_time", "stability", "measures", "differences")
ONLINE_PICTURES = (
    *("rmse-time", "rmse-range", "by-hops", "fix-rate", "energy"),
    *("distribution", "over-time", "by-node", "stability", "neighbours", "recovery", "agreement"),
)
# The folder of figures and tables for a paper.
PAPER, PAPER_FORMATS = "paper", ("pdf", "svg")
_PAPER_RESULTS = (
    *(f"{PAPER}/{name}.{kind}" for name in PICTURES + ONLINE_PICTURES for kind in PAPER_FORMATS),
    *(f"{PAPER}/{name}.tex" for name in ("accuracy", "comparison", "costs", "online", "by-hops", "measures")),
)
_ONLINE_RESULTS = (
    *(f"{name}.parquet" for name in Results._fields[1:]),
    *(f"{name.replace('_', '-')}.csv" for name in ONLINE_TABLES),
    *(f"{name}.png" for name in ONLINE_PICTURES),
)
# The tallies without those of a last part that the number of trials cut short, which a longer study runs again.
_TO_EXTEND = "tallies-to-extend.parquet"
_RECORD = "study.json"
_UNREADABLE = (OSError, ValueError, pa.ArrowException)


class Store:
    """A finished study that is being extended stays whole until the end. Its new record waits among the parts."""

    def __init__(self, folder: PathLike) -> None:
        self.folder = Path(folder)
        self._parts = self.folder / "unfinished"
        self._detailed = False
        # The record of what was here and is used, and whether it is of a finished study with fewer trials.
        self.earlier: Recipe | None = None
        self._extends = False

    def recipe(self, folder: Path | None = None) -> Recipe:
        with naming(path := (folder or self.folder) / _RECORD):
            try:
                content = json.loads(path.read_bytes())
                if content["format"] > 1:
                    raise InputError(f"it was written by tickloc {content['version']}; upgrade to open it")
                recipe = Recipe(**content)
                if not (recipe.fingerprint and isinstance(recipe.inputs, dict) and isinstance(recipe.altered, dict)):
                    raise ValueError
                return recipe
            except InputError:
                raise
            except (ValueError, TypeError, KeyError):
                raise InputError("this is not a study's record") from None

    def claim(self, recipe: Recipe, scenario: Scenario, overwrite: bool) -> Recipe:
        """Make the folder this study's, and return the record that its results will have.

        A folder that holds other results is refused, or cleared of them on request.
        """
        metered = any(variant.setup.energy for variant in variants_of(scenario))
        self._detailed = metered or ONLINE in methods_of(scenario).values()
        stored = None if overwrite else self._same_study(recipe, scenario)
        if stored and stored.trials == recipe.trials:
            self.earlier = stored
            return stored
        # What another build computed would not give the bytes of a fresh run.
        self.earlier = stored if stored and stored.build == recipe.build else None
        self._extends = bool(stored) and self._path("trials", None).exists()
        with naming(self.folder):
            if not stored:
                for name in self._results:
                    (self.folder / name).unlink(missing_ok=True)
            if not (self.earlier or (self._extends and self._has_parts_of(recipe, scenario))):
                self.tidy()
        self.record(recipe)
        return recipe

    @property
    def _results(self) -> tuple[str, ...]:
        is_detailed = self._detailed or self._path("measured", None).exists()
        return (*_RESULTS, *_PAPER_RESULTS, *((*_ONLINE_RESULTS, _TO_EXTEND) if is_detailed else ()))

    def _same_study(self, recipe: Recipe, scenario: Scenario) -> Recipe | None:
        """The record of this study with no more trials, or None if there is nothing to lose. All else is refused."""
        present = [name for name in (_RECORD, *self._results) if (self.folder / name).exists()]
        if not present:
            return None
        what = f"files that a study would replace ({listing(present)})"
        with suppress(InputError):
            stored = self.recipe()
            if present == [_RECORD] and not any(self._parts.glob("trials-*")):
                return None
            what = stored.difference(recipe, scenario)
            if not what and stored.trials <= recipe.trials:
                return stored
            what = what or f"this study with more trials ({stored.trials:,})"
        raise InputError(f"{self.folder} holds {what}; choose another folder, or pass --overwrite to replace it")

    def _has_parts_of(self, recipe: Recipe, scenario: Scenario) -> bool:
        with suppress(InputError):
            begun = self.recipe(self._parts)
            return begun.build == recipe.build and not begun.difference(recipe, scenario)
        return False

    def record(self, recipe: Recipe) -> None:
        path = (self._parts if self._extends else self.folder) / _RECORD
        write_text(path, json.dumps(asdict(recipe), indent=2) + "\n")

    def _path(self, table: str, trials: range | None) -> Path:
        if trials is None:
            return self.folder / f"{table}.parquet"
        return self._parts / f"{table}-{trials.start}-{trials.stop}.parquet"

    def equal_parts(self, total: int) -> list[range]:
        """A study whose record has no `inputs` was split evenly. Empty if no full part is there to tell how."""
        is_even = self.earlier and not self.earlier.inputs
        names = (re.fullmatch(r"trials-(\d+)-(\d+)", path.stem) for path in self._parts.glob("trials-*.parquet"))
        sizes = {int(name[2]) - int(name[1]) for name in names if name and int(name[1]) < int(name[2]) < total}
        if not is_even or len(sizes) != 1:
            return []
        return [range(start, start + min(sizes)) for start in range(0, total, min(sizes))]

    def finished(self) -> Results | None:
        """The whole study's results, if they are here."""
        return None if self._extends else self.load()

    def kept(self, parts: list[range], total: int) -> dict[range, Results]:
        """The results of those parts that are here. Those of a shorter study come as one."""
        found = self._of_shorter_study(parts)
        start = max((part.stop for part in found), default=0)
        later = (range(part.start, min(part.stop, total)) for part in parts if part.start >= start)
        return found | {part: results for part in later if (results := self.load(part)) is not None}

    def _of_shorter_study(self, parts: list[range]) -> dict[range, Results]:
        if not (self._extends and self.earlier and (results := self.load())):
            return {}
        stop = max((part.stop for part in parts if part.stop <= self.earlier.trials), default=0)
        rows, tallies, measured = results
        with suppress(*_UNREADABLE):
            if tallies is not None and stop < self.earlier.trials:
                tallies = pd.read_parquet(self.folder / _TO_EXTEND)
            measured = None if measured is None else measured[measured["trial"] < stop]
            return {range(stop): Results(rows[rows["trial"] < stop], tallies, measured)} if stop else {}
        return {}

    def save(self, results: Results, trials: range | None = None) -> None:
        """The results of some trials or of the whole study. The table of trials comes last, and marks them whole."""
        for name, table in reversed(results._asdict().items()):
            if table is not None:
                write_table(table, self._path(name, trials))

    def finish(self, recipe: Recipe, results: Results, to_extend: pd.DataFrame | None) -> None:
        """Put the whole study's results in place of all that a shorter one left."""
        with together() as batch:
            if to_extend is not None:
                write_table(to_extend, self.folder / _TO_EXTEND)
            if self._extends:
                batch.remove(self.folder / name for name in self._results)
            self._extends = False
            self.save(results)
            self.record(recipe)
        self.tidy()

    def load(self, trials: range | None = None) -> Results | None:
        """Those results, or None if they are missing or damaged."""
        try:
            rows = pd.read_parquet(self._path("trials", trials))
            online, measured = "time_count" in rows, self._path("measured", trials)
            return Results(
                rows,
                pd.read_parquet(self._path("tallies", trials)) if online else None,
                pd.read_parquet(measured) if online or self._detailed or measured.exists() else None,
            )
        except _UNREADABLE:
            return None

    @property
    def is_being_extended(self) -> bool:
        return (self._parts / _RECORD).exists()

    def tidy(self) -> None:
        """Remove the parts, and what a killed run left of one."""
        patterns = (form.format(name) for name in Results._fields for form in ("{}-*.parquet", ".{}-*.tmp"))
        for pattern in (*patterns, _RECORD):
            for part in self._parts.glob(pattern):
                part.unlink(missing_ok=True)
        with suppress(OSError):
            self._parts.rmdir()
