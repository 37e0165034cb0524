"""What all the pictures share."""

import io
import textwrap
import warnings
from collections.abc import Mapping
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

# Okabe and Ito's colours, which stay apart for colour-blind readers.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#8C6D31", "#555555")
MARKERS = "osD^vP<>"
INK, FAINT = "#222222", "#d9d9d9"
SIZE = (6.4, 4.4)


def plain(text: object, width: int = 40) -> str:
    """Text that matplotlib shows as typed, and never as mathematics."""
    shown = " ".join(str(text).split())
    return (shown if len(shown) <= width else f"{shown[: width - 1]}…").replace("$", r"\$")


def first_of(most: int, count: int) -> str:
    """What a title says when there is room for only some."""
    return f" (the first {most} of {count})" if count > most else ""


def spans_decades(sizes: pd.Series) -> bool:
    return bool(sizes.max() > 30 * sizes.min() > 0)


def prepared(ax: Axes | None, title: str) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=SIZE, layout="constrained")[1]
    ax.set_title("\n".join(plain(line, 99) for line in textwrap.wrap(title, 62)), loc="left", fontsize=11)
    ax.spines[["top", "right"]].set_visible(False)
    ax.set_axisbelow(True)
    return ax


def rendered(figure: Figure, kind: str = "png") -> bytes:
    content = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(content, format=kind, dpi=150, metadata={"Software": None} if kind == "png" else None)
    return content.getvalue()


def legend(ax: Axes, entries: Mapping[str, Any], columns: int = 4) -> None:
    """Below the axes, where it hides nothing."""
    if entries:
        widest = max(map(len, entries))
        box = ax.legend(
            list(entries.values()),
            [plain(text) for text in entries],
            ncols=max(1, min(columns, 72 // (widest + 7))),
            loc="upper center",
            borderaxespad=4.2,
            bbox_to_anchor=(0.5, 0),
            frameon=False,
            fontsize=9,
            columnspacing=1.4,
        )
        box.set_in_layout(True)
