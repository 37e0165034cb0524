"""A study's pictures, and the one self-contained page that holds them."""

import base64
from pathlib import Path

from scenarios.prose import findings, reported
from scenarios.report.gallery import REPORTED_PICTURES, RESULT_PICTURES, TRIAL_PICTURES, Gallery
from scenarios.report.templates import rendered
from scenarios.study.running import Study, recipe_of, varied_keys
from scenarios.study.store import ONLINE_TABLES, TABLES
from sim.utilities.files import PathLike, write_bytes, write_text

_MOST_ROWS = 400
_FILES = [*(f"{name.replace('_', '-')}.csv" for name in TABLES + ONLINE_TABLES), "trials.parquet", "study.json"]


def write_report(study: Study, folder: PathLike, jobs: int | None = 1) -> Path:
    """Write each picture as PNG, and `report.html`, which needs neither them nor a network. Returns its path.

    Args:
        study: A finished `Study`.
        folder: Where to write them.
        jobs: The number of processes that draw.
    """
    gallery, folder = Gallery(study), Path(folder)
    pictures = gallery.pictures(jobs)
    for name, content in pictures.items():
        write_bytes(folder / f"{name}.png", content)
    texts, leading = REPORTED_PICTURES | RESULT_PICTURES | TRIAL_PICTURES, gallery.reported
    own, results, trial = (
        [(texts[name], base64.b64encode(content).decode()) for name, content in pictures.items() if name in names]
        for names in (leading, RESULT_PICTURES.keys() - leading, TRIAL_PICTURES)
    )
    page = rendered(
        "report.html.jinja",
        recipe=recipe_of(study),
        findings=findings.findings(study),
        covered=findings.covered(study),
        files=[name for name in _FILES if (folder / name).is_file()],
        warnings=study.warnings,
        own=own,
        own_sheets=reported.sheets(study),
        bounded=study.summary["bound"].notna().any(),
        results=results,
        trial=trial,
        example=gallery.example,
        swept=bool(varied_keys(study)),
        costs=findings.cost_sheet(study),
        comparison=findings.comparison_sheet(study),
        accuracy=findings.accuracy_sheet(study),
        most=_MOST_ROWS,
    )
    write_text(folder / "report.html", page)
    return folder / "report.html"
