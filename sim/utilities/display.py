"""What an object shows at a prompt or in a notebook."""

import html
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import pandas as pd

# A screenful. Longer tables show both their ends.
_MOST_ROWS, _MOST_WARNINGS = 40, 5
_FORM: dict[str, Any] = {"max_rows": _MOST_ROWS, "float_format": "{:.6g}".format, "na_rep": "-"}
_WARNING = "border-left: 4px solid #e69f00; padding-left: .6em"


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


class View(NamedTuple):
    """A heading, a table that is cut to a screenful, and the first few warnings."""

    heading: str
    table: pd.DataFrame | None = None
    warnings: Sequence[str] = ()

    def _notes(self) -> list[str]:
        more = len(self.warnings) - _MOST_WARNINGS
        return [
            *(f"warning: {text}" for text in self.warnings[:_MOST_WARNINGS]),
            *[f"and {more} more in .warnings"] * (more > 0),
        ]

    def text(self) -> str:
        rows = "" if self.table is None else self.table.to_string(**_FORM)
        return "\n".join([self.heading, *(row.rstrip() for row in rows.splitlines()), *self._notes()])

    def html(self) -> str:
        """Users' text stays text, to the browser and to MathJax."""
        heading = html.escape(self.heading).replace("\n", "<br>")
        table = "" if self.table is None else self.table.to_html(border=0, **_FORM)
        notes = "".join(f'<p style="{_WARNING}">{html.escape(note)}</p>' for note in self._notes())
        return f'<div class="tex2jax_ignore mathjax_ignore"><p>{heading}</p>{table}{notes}</div>'


class Shown(ABC):
    """Shows its `_view` as text at a prompt, and as a table in a notebook."""

    @abstractmethod
    def _view(self) -> View: ...

    def __repr__(self) -> str:
        return self._view().text()

    def _repr_html_(self) -> str:
        return self._view().html()


def in_ppm(table: pd.DataFrame) -> pd.DataFrame:
    """A table with `skew` as parts per million from 1, since six digits of the ratio itself show nothing."""
    changed = {"skew": (table["skew"] - 1) * 1e6}
    if "skew_sigma" in table:
        changed["skew_sigma"] = table["skew_sigma"] * 1e6
    return table.assign(**changed).rename(columns={name: f"{name} (ppm)" for name in changed})
