"""What all the pictures share. They suit a screen, and on axes as narrow as a paper's column they use smaller type."""

import io
import textwrap
import warnings
from collections.abc import Mapping
from typing import Any

import matplotlib
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

# Okabe and Ito's colours, which stay apart for colour-blind readers. In grey, the markers and dashes tell series apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#8C6D31", "#555555")
MARKERS = "osD^vP<>"
DASHES: tuple[Any, ...] = (
    "-",
    (0, (4, 1.5)),
    (0, (1, 1.2)),
    (0, (5, 1.2, 1, 1.2)),
    (0, (8, 2)),
    (0, (2, 2.5)),
    (0, (4, 1, 1, 1, 1, 1)),
    (0, (1, 3)),
)
INK, FAINT = "#222222", "#d9d9d9"
# Inches: a picture for the screen, and the width below which axes count as narrow.
SIZE, _NARROW = (6.4, 4.4), 4.8
# Points: the type of a title, of an axis's label, of ticks and legends, and of notes; on wide axes, and on narrow ones.
TITLE, LABEL, SMALL, TINY = (11, 8.5), (10, 8), (9, 7), (7, 6)
_FEW_TICKS = 6
# A letter is about so many times as wide as its type is high.
_LETTER, _POINTS_PER_INCH = 0.6, 72
# No Type 3 fonts, which publishers refuse, and the same bytes every time.
_SAVING: Any = {"pdf.fonttype": 42, "svg.hashsalt": "tickloc"}
_NO_DATE: dict[str, dict[str, Any]] = {"png": {"Software": None}, "pdf": {"CreationDate": None}, "svg": {"Date": None}}


def series(number: int) -> dict[str, Any]:
    """The look of one line among several."""
    return {"color": COLOURS[number % len(COLOURS)], "ls": DASHES[number % len(DASHES)]}


def plain(text: object, width: int = 40) -> str:
    """Text that matplotlib shows as typed, and never as mathematics."""
    shown = " ".join(str(text).split())
    return (shown if len(shown) <= width else f"{shown[: width - 1]}…").replace("$", r"\$")


def _inches(ax: Axes) -> float:
    """The width that the axes have, with their labels."""
    place = ax.get_subplotspec()
    share = len(place.colspan) / place.get_gridspec().ncols if place else ax.get_position().width
    return float(ax.figure.bbox.width / ax.figure.dpi * share)


def is_narrow(ax: Axes) -> bool:
    return _inches(ax) < _NARROW


def font(ax: Axes, sizes: tuple[float, float]) -> float:
    return sizes[is_narrow(ax)]


def wrapped(ax: Axes, text: str, sizes: tuple[float, float], share: float) -> str:
    """`plain` text in lines that take at most this share of the width."""
    letters = max(int(share * _inches(ax) * _POINTS_PER_INCH / (_LETTER * font(ax, sizes))), 8)
    # A number stays with its per cent sign.
    lines = textwrap.wrap(text.replace(" %", "\N{NO-BREAK SPACE}%"), letters, max_lines=3, placeholder="…")
    return "\n".join(plain(line, letters) for line in lines)


def fits(ax: Axes, count: float, sizes: tuple[float, float]) -> bool:
    """Whether the plot is as wide as so many lines of upright text."""
    return count * font(ax, sizes) < 0.8 * _inches(ax) * _POINTS_PER_INCH


def name_rows(ax: Axes, names: list[str]) -> None:
    """For a chart with a row for each name, from the top."""
    ax.set_yticks(range(len(names)), [wrapped(ax, name, SMALL, 0.45) for name in names], linespacing=0.95)
    ax.set_ylim(len(names) - 0.45, -0.55)


def first_of(most: int, count: int) -> str:
    """What a title says when there is room for only some."""
    return f" (the first {most} of {count})" if count > most else ""


def spans_decades(sizes: pd.Series) -> bool:
    return bool(sizes.max() > 30 * sizes.min() > 0)


def prepared(ax: Axes | None, title: str, has_row_names: bool = False) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=SIZE, layout="constrained")[1]
    ax.set_title(wrapped(ax, title, TITLE, 0.52 if has_row_names else 0.8), loc="left", fontsize=font(ax, TITLE))
    ax.tick_params(which="both", labelsize=font(ax, SMALL))
    for axis in (ax.xaxis, ax.yaxis):
        axis.label.set_fontsize(font(ax, LABEL))
        axis.offsetText.set_fontsize(font(ax, SMALL))
    if is_narrow(ax):
        ax.xaxis.set_major_locator(MaxNLocator(_FEW_TICKS, steps=[1, 2, 5, 10]))
    ax.spines[["top", "right"]].set_visible(False)
    ax.set_axisbelow(True)
    return ax


def colour_bar(ax: Axes, colours: Any, label: str, **more: Any) -> Any:
    """As high as the map, whatever its shape."""
    bar = ax.figure.colorbar(colours, cax=ax.inset_axes((1.03, 0, 0.03, 1)), **more)
    bar.set_label(label, fontsize=font(ax, LABEL))
    bar.ax.tick_params(labelsize=font(ax, SMALL))
    return bar


def rendered(figure: Figure, kind: str = "png") -> bytes:
    content = io.BytesIO()
    with warnings.catch_warnings(), matplotlib.rc_context(_SAVING):
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(content, format=kind, dpi=150 if kind == "png" else 300, metadata=_NO_DATE[kind])
    return content.getvalue()


def legend(ax: Axes, entries: Mapping[str, Any], columns: int = 4, share: float = 0.8) -> None:
    """Below the axes, where it hides nothing, in this share of the width."""
    if entries:
        size, texts = font(ax, SMALL), [wrapped(ax, text, SMALL, share - 0.15) for text in entries]
        # A handle and the gaps beside it are about as wide as seven letters.
        widest = max(len(line) for text in texts for line in text.splitlines() or [""]) + 7
        fitting = int(share * _inches(ax) * _POINTS_PER_INCH / (0.55 * size * widest))
        box = ax.legend(
            list(entries.values()),
            texts,
            ncols=max(1, min(columns, fitting)),
            loc="upper center",
            borderaxespad=4.4,
            bbox_to_anchor=(0.5, 0),
            frameon=False,
            fontsize=size,
            columnspacing=1.0,
            handlelength=2.4,
            handletextpad=0.5,
            labelspacing=0.35,
        )
        box.set_in_layout(True)
