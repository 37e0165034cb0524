"""A scenario's schedules judged by their bounds alone, on the first trial's layout."""

from functools import partial
from pathlib import Path

import numpy as np

from estimators.result import CLOCK_SIGMAS, solution_of
from estimators.tools.design.plans import schedule_bound
from scenarios import plots
from scenarios.definition.scenario import Scenario, variants_of
from scenarios.prose.wording import Sheet, amount, value_text
from scenarios.report.gallery import png
from scenarios.study.scoring import QUANTITIES, UNITS
from sim.log.write import write_table
from sim.utilities.files import refuse_existing, together, write_bytes


def design_sheet(scenario: Scenario) -> Sheet:
    variants, rows = variants_of(scenario), []
    for variant in variants:
        variant.check()
        plan = variant.plan(0)
        found = solution_of(schedule_bound(*plan))
        unknown = [name in plan.positions for name in found.names]
        clocks = found.clocks[[name != plan.site.reference for name in found.names]]
        variances = (found.covariances[unknown].trace(axis1=1, axis2=2), *clocks[:, CLOCK_SIGMAS].T ** 2)
        bounds = [
            amount(float(np.mean(part) ** 0.5), UNITS[name]) for part, name in zip(variances, QUANTITIES, strict=True)
        ]
        labels = map(value_text, variant.values.values())
        rows.append([*labels, str(len(plan.schedule.slots)), *bounds, f"{variant.optimised(0).gain:.1%}"])
    keys = list(variants[0].values)
    title = "The least possible RMSE, and how much an optimised schedule would take off that of position"
    return Sheet(title, [*keys, "messages", *QUANTITIES, "gain"], rows, len(keys))


def write_design(scenario: Scenario, folder: Path, overwrite: bool) -> list[Path]:
    paths = [folder / name for name in ("schedule.csv", "optimised.csv", "bound-map.png")]
    refuse_existing(paths, overwrite)
    variant = variants_of(scenario)[0]
    plan = variant.plan(0)
    picture = png(partial(plots.bound_map, *plan))
    with together():
        plan.schedule.save(paths[0])
        write_table(variant.optimised(0).frame, paths[1])
        write_bytes(paths[2], picture)
    return paths
