"""A study's folder: whose it is, and the trials that are finished."""

import json
import re
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path

import pandas as pd
import pyarrow as pa

from scenarios.study.breakdown import Results
from scenarios.study.recipe import Recipe
from sim.log.write import write_table
from sim.utilities.errors import InputError, listing
from sim.utilities.files import PathLike, naming, write_text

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
    *("distribution", "over-time", "by-node", "stability"),
)
_ONLINE_RESULTS = (
    *(f"{name}.parquet" for name in Results._fields[1:]),
    *(f"{name.replace('_', '-')}.csv" for name in ONLINE_TABLES),
    *(f"{name}.png" for name in ONLINE_PICTURES),
)


class Store:
    def __init__(self, folder: PathLike) -> None:
        self.folder = Path(folder)
        self._manifest, self._parts = self.folder / "study.json", self.folder / "unfinished"
        self._detailed = False

    def recipe(self) -> Recipe:
        with naming(self._manifest):
            try:
                content = json.loads(self._manifest.read_bytes())
                if content["format"] > 1:
                    raise InputError(f"it was written by tickloc {content['version']}; upgrade to open it")
                return Recipe(**content)
            except InputError:
                raise
            except (ValueError, TypeError, KeyError):
                raise InputError("this is not a study's record") from None

    def claim(self, recipe: Recipe, overwrite: bool, detailed: bool) -> None:
        """Make the folder this study's. One that holds other results is refused, or cleared of them on request.

        A `detailed` study is one that has measures.
        """
        self._detailed = detailed
        results = _RESULTS + _ONLINE_RESULTS if detailed or self._path("measured", None).exists() else _RESULTS
        present = [name for name in ("study.json", *results) if (self.folder / name).exists()]
        with suppress(InputError):
            # A study that failed before it finished a trial has nothing to lose.
            if present == ["study.json"] and self.recipe() and not any(self._parts.glob("trials-*")):
                present = []
        if present and not overwrite:
            what = f"files that a study would replace ({listing(present)})"
            with suppress(InputError):
                stored = self.recipe()
                if stored.fingerprint != recipe.fingerprint:
                    what = "a different study"
                elif differing := sorted(stored.stated ^ recipe.stated):
                    what = f"a different study (only one of the two states {listing(differing, 3)})"
                elif stored.version != recipe.version:
                    what = f"this study as tickloc {stored.version} ran it"
                else:
                    return
            raise InputError(f"{self.folder} holds {what}; choose another folder, or pass --overwrite to replace it")
        with naming(self.folder):
            for name in results:
                (self.folder / name).unlink(missing_ok=True)
            self.tidy()
        write_text(self._manifest, json.dumps(asdict(recipe), indent=2) + "\n")

    def _path(self, table: str, trials: range | None) -> Path:
        if trials is None:
            return self.folder / f"{table}.parquet"
        return self._parts / f"{table}-{trials.start}-{trials.stop}.parquet"

    def part_size(self, total: int) -> int | None:
        """The number of trials in each part of an unfinished study, unless no full part is there to tell."""
        for path in sorted(self._parts.glob("trials-*.parquet")):
            if (span := re.fullmatch(r"trials-(\d+)-(\d+)", path.stem)) and int(span[1]) < int(span[2]) < total:
                return int(span[2]) - int(span[1])
        return None

    def save(self, results: Results, trials: range | None = None) -> None:
        """The results of some trials or of the whole study. The table of trials comes last, and marks them whole."""
        for name, table in reversed(results._asdict().items()):
            if table is not None:
                write_table(table, self._path(name, trials))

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
        except (OSError, ValueError, pa.ArrowException):
            return None

    def tidy(self) -> None:
        """Remove the parts, and what a killed run left of one."""
        for pattern in (form.format(name) for name in Results._fields for form in ("{}-*.parquet", ".{}-*.tmp")):
            for part in self._parts.glob(pattern):
                part.unlink(missing_ok=True)
        with suppress(OSError):
            self._parts.rmdir()
