"""A plan's folder: its page, its map, and the scenario with its anchors."""

import base64
import re
from functools import partial
from pathlib import Path

import numpy as np

from scenarios import plots
from scenarios.definition.writing import scenario_text
from scenarios.planning.deployment import Deployment, premises_of
from scenarios.plots.style import SIZE
from scenarios.prose import planned
from scenarios.report.gallery import png
from scenarios.report.templates import rendered
from sim.log.write import write_table
from sim.utilities.errors import warn
from sim.utilities.files import PathLike, refuse_existing, together, write_text
from sim.utilities.folders import holding, own_files, write_record

PAGE, MAP, OUTAGES, SCENARIO, RECORD = "plan.html", "map.csv", "outages.csv", "scenario.toml", "plan.json"
_MAPS = {
    "bound": "The position error over the floor",
    "anchors": "The number of anchors heard over the floor",
    "outage": "The position error after the worst loss of one anchor",
}
# In inches: the width of a map, and the height of what is above and below it.
_MAP_WIDTH, _TEXT_HEIGHT = 4.8, 1.5
# What `as_toml` makes of an object, or of a function that has no file.
_UNREADABLE = re.compile(r'"(<[^"]*>|__main__:[^"]*|[^"]*<locals>[^"]*|[^"]*:<lambda>)"')


def plan_files(folder: Path) -> list[Path]:
    return [folder / name for name in (PAGE, MAP, OUTAGES, SCENARIO, RECORD)]


def check_folder(folder: Path, overwrite: bool) -> None:
    """An earlier plan's files may be replaced, unless they were edited."""
    earlier = own_files(folder / RECORD)
    refuse_existing((path for path in plan_files(folder) if path not in earlier), overwrite)


def write_plan(deployment: Deployment, folder: PathLike, overwrite: bool = False) -> Path:
    """Write `plan.html`, which needs no other file, `map.csv`, `outages.csv`, `scenario.toml` and `plan.json`.

    Args:
        deployment: What `plan_anchors` returns.
        folder: Where to write them.
        overwrite: Replace files that are not an earlier plan's.

    Returns:
        The page's path.
    """
    check_folder(folder := Path(folder), overwrite)
    scenario = scenario_text(deployment.scenario, folder)
    if unreadable := _UNREADABLE.search(scenario):
        warn([f"{folder / SCENARIO} has {unreadable[0]} for a Python object; name it as file.py:name to run that file"])
    page, paths = _page(deployment, scenario), plan_files(folder)
    with holding(folder), together():
        write_text(folder / PAGE, page)
        write_table(deployment.map, folder / MAP)
        write_table(deployment.outages.replace(np.inf, np.nan).reset_index(), folder / OUTAGES)
        write_text(folder / SCENARIO, scenario)
        write_record(folder / RECORD, {"anchors": deployment.anchors, "warnings": deployment.warnings}, paths[:-1])
    return folder / PAGE


def _page(deployment: Deployment, scenario: str) -> str:
    premises = premises_of(deployment)
    width, depth = (
        np.ptp(np.vstack((premises.grid, list(deployment.anchors.values())))[:, :2], axis=0) + premises.spacing
    )
    size = (SIZE[0], _TEXT_HEIGHT + _MAP_WIDTH * np.clip(depth / width, 0.3, 1.2))
    maps = [
        (text, base64.b64encode(png(partial(plots.coverage, deployment, what), size)).decode())
        for what, text in _MAPS.items()
    ]
    return rendered(
        "plan.html.jinja",
        title=premises.variant.setup.title or "tickloc plan",
        findings=planned.findings(deployment),
        method=planned.method(deployment),
        warnings=deployment.warnings,
        maps=maps,
        anchors=planned.anchor_sheet(deployment),
        checks=planned.check_sheet(deployment),
        scenario=scenario,
        most=len(deployment.anchors) + len(deployment.checks),
    )
