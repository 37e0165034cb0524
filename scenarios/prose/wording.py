"""Numbers and variants as people read them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import pandas as pd

_PREFIXES = {-15: "f", -12: "p", -9: "n", -6: "µ", -3: "m", 0: ""}
_PARTS = {-12: "ppt", -9: "ppb", -6: "ppm"}
MISSING = "–"


@dataclass(frozen=True)
class Sheet:
    """A table of text, whose first `labels` columns say what a row is about."""

    title: str
    headings: list[str]
    rows: list[list[str]]
    labels: int


def scale(size: float, unit: str) -> tuple[float, str]:
    """The factor and the name of a unit that suits a size. With no unit, the size is a share such as a skew."""
    names = {power: prefix + unit for power, prefix in _PREFIXES.items()} if unit else _PARTS
    power = 3 * math.floor(math.log10(float(f"{abs(size):.3g}")) / 3) if size and math.isfinite(size) else 0
    power = min(max(power, min(names)), max(names))
    return 10.0**power, names[power]


def amount(value: float | None, unit: str) -> str:
    if value is None or not math.isfinite(value):
        return MISSING
    factor, name = scale(value, unit)
    return f"{number(value / factor)} {name}"


def number(value: float) -> str:
    """Three digits, or all that stand before the point."""
    if not math.isfinite(value):
        return MISSING
    return f"{value:,.0f}" if 999.5 <= abs(value) < 1e12 else f"{value:.3g}"


def measured(value: float | Decimal | None, sigma: float | None, unit: str) -> str:
    """A value to the digits that its standard deviation warrants, in ppm if it has no unit."""
    if value is None or pd.isna(value):
        return MISSING
    factor, name = (1.0, unit) if unit in ("m", "m/s") else scale(float(value), unit) if unit else (1e-6, "ppm")
    if not sigma or math.isnan(sigma):
        return f"{float(value) / factor:.10g} {name}"
    digits = min(max(1 - math.floor(math.log10(sigma / factor)), 0), 12)
    return f"{value if factor == 1 else float(value) / factor:.{digits}f} {name} ± {amount(sigma, unit)}"


def value_text(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)


def variant_text(row: Mapping[str, Any], keys: Sequence[str]) -> str:
    """Names speak for themselves, and numbers get their key."""
    parts = (
        row[key] if isinstance(row[key], str) else f"{key.rpartition('.')[2]} = {value_text(row[key])}" for key in keys
    )
    return ", ".join(parts)
