"""The text that an object shows at a prompt or in a notebook."""

from collections.abc import Sequence

import pandas as pd

# A screenful. Longer tables show both their ends.
_MOST_ROWS, _MOST_WARNINGS = 40, 5


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def shown(heading: str, table: pd.DataFrame | None = None, warnings: Sequence[str] = ()) -> str:
    """A heading, a table that is cut to a screenful, and the first few warnings."""
    lines = [heading]
    if table is not None:
        rows = table.to_string(max_rows=_MOST_ROWS, float_format="{:.6g}".format, na_rep="-")
        lines += [row.rstrip() for row in rows.splitlines()]
    lines += [f"warning: {text}" for text in warnings[:_MOST_WARNINGS]]
    if len(warnings) > _MOST_WARNINGS:
        lines.append(f"and {len(warnings) - _MOST_WARNINGS} more in .warnings")
    return "\n".join(lines)


def in_ppm(table: pd.DataFrame) -> pd.DataFrame:
    """A table with `skew` as parts per million from 1, since six digits of the ratio itself show nothing."""
    changed = {"skew": (table["skew"] - 1) * 1e6}
    if "skew_sigma" in table:
        changed["skew_sigma"] = table["skew_sigma"] * 1e6
    return table.assign(**changed).rename(columns={name: f"{name} (ppm)" for name in changed})
