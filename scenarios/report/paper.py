"""A study's figures and tables for a paper: vector graphics of a column's width, and LaTeX."""

import re
from functools import partial
from pathlib import Path

from scenarios.prose import findings, reported
from scenarios.prose.wording import Sheet
from scenarios.report.gallery import Gallery, in_column
from scenarios.study.running import Study
from scenarios.study.store import PAPER_FORMATS
from sim.utilities.errors import InputError, choices
from sim.utilities.files import PathLike, together, write_bytes, write_text

# Inches: a column of most two-column journals, and the widths at which the labels still leave room for a plot.
COLUMN, _WIDTHS = 3.4, (2.5, 20.0)
_LATEX = {
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}", "*": "{*}"},
    **{"µ": r"\textmu{}", "×": r"\texttimes{}", "±": r"\textpm{}", "–": "--", "…": r"\ldots{}"},
}


def write_paper(
    study: Study, folder: PathLike, kind: str = "pdf", width: float = COLUMN, jobs: int | None = 1
) -> list[Path]:
    """Write each of a study's figures, and each of its tables as LaTeX that needs the package `booktabs`.

    Args:
        study: From `run_study`, or from `open_study`, which leaves out the figures of one trial.
        folder: Where they go. Those that an earlier call wrote there are replaced.
        kind: `"pdf"` or `"svg"`.
        width: Of each figure, in inches. Include it at this width, and its type is 6 to 8.5 points.
        jobs: The number of processes that draw, or None for all cores.

    Returns:
        The files.
    """
    if kind not in PAPER_FORMATS:
        raise InputError(f"a paper's figures cannot be {kind!r}; {choices(kind, PAPER_FORMATS)}")
    if not _WIDTHS[0] <= width <= _WIDTHS[1]:
        raise InputError(f"a figure's width is in inches, from {_WIDTHS[0]:g} to {_WIDTHS[1]:g}, and not {width:g}")
    pictures = Gallery(study, partial(in_column, kind=kind, width=width)).pictures(jobs)
    sheets = {
        "accuracy": findings.accuracy_sheet(study),
        "comparison": findings.comparison_sheet(study),
        "costs": findings.cost_sheet(study),
        **reported.named_sheets(study),
    }
    figures = {Path(folder, f"{name}.{kind}"): content for name, content in pictures.items()}
    tables = {Path(folder, f"{name}.tex"): latex(sheet) for name, sheet in sheets.items() if sheet.rows}
    with together():
        for path, content in figures.items():
            write_bytes(path, content)
        for path, text in tables.items():
            write_text(path, text)
    return [*figures, *tables]


def latex(sheet: Sheet) -> str:
    """A `tabular`, with its caption as a comment, so that the paper sets the float."""
    columns = "l" * sheet.labels + "r" * (len(sheet.headings) - sheet.labels)
    heading, *rows = (" & ".join(map(_escaped, row)) + r" \\" for row in (sheet.headings, *sheet.rows))
    lines = [rf"\begin{{tabular}}{{{columns}}}", r"\toprule", heading, r"\midrule", *rows, r"\bottomrule"]
    return "\n".join([f"% {_escaped(sheet.title)}.", *lines, r"\end{tabular}", ""])


def _escaped(text: str) -> str:
    return "".join(_LATEX.get(letter, letter) for letter in re.sub(r"\s+", " ", text))
