"""A study's folder: whose it is, and the trials that are finished."""

import json
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path

import pandas as pd
import pyarrow as pa

from scenarios.study.recipe import Recipe
from sim.log.base.errors import InputError, listing
from sim.log.base.files import PathLike, naming, write_text
from sim.log.write import write_table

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


class Store:
    def __init__(self, folder: PathLike) -> None:
        self.folder = Path(folder)
        self._manifest, self._parts = self.folder / "study.json", self.folder / "unfinished"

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

    def claim(self, recipe: Recipe, overwrite: bool) -> None:
        """Make the folder this study's. One that holds other results is refused, or cleared of them on request."""
        present = [name for name in ("study.json", *_RESULTS) if (self.folder / name).exists()]
        with suppress(InputError):
            # A study that failed before it finished a trial has nothing to lose.
            if present == ["study.json"] and self.recipe() and not any(self._parts.glob("trials-*")):
                present = []
        if present and not overwrite:
            what = f"files that a study would replace ({listing(present)})"
            with suppress(InputError):
                stored = self.recipe()
                if (stored.fingerprint, stored.version) == (recipe.fingerprint, recipe.version):
                    return
                same = stored.fingerprint == recipe.fingerprint
                what = f"this study as tickloc {stored.version} ran it" if same else "a different study"
            raise InputError(f"{self.folder} holds {what}; choose another folder, or pass --overwrite to replace it")
        with naming(self.folder):
            for name in _RESULTS:
                (self.folder / name).unlink(missing_ok=True)
            self.tidy()
        write_text(self._manifest, json.dumps(asdict(recipe), indent=2) + "\n")

    def _part(self, trials: range) -> Path:
        return self._parts / f"trials-{trials.start}-{trials.stop}.parquet"

    def save(self, trials: range, rows: pd.DataFrame) -> None:
        write_table(rows, self._part(trials))

    def load(self, trials: range | None = None) -> pd.DataFrame | None:
        """The rows of some trials or of the whole study, or None if they are missing or damaged."""
        try:
            return pd.read_parquet(self.folder / "trials.parquet" if trials is None else self._part(trials))
        except (OSError, ValueError, pa.ArrowException):
            return None

    def tidy(self) -> None:
        """Remove the parts, and what a killed run left of one."""
        for pattern in ("trials-*.parquet", ".trials-*.tmp"):
            for part in self._parts.glob(pattern):
                part.unlink(missing_ok=True)
        with suppress(OSError):
            self._parts.rmdir()
