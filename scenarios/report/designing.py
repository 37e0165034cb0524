"""A scenario's protocols judged by their bounds alone, on the first trial's layout."""

from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np

from estimators.methods import bound
from estimators.model.observations import UndeterminedError
from estimators.result import CLOCK_SIGMAS, solution_of
from estimators.tools.design.plans import determined, schedule_bound, stated
from scenarios import plots
from scenarios.definition.scenario import Scenario, variants_of
from scenarios.definition.variant import Variant
from scenarios.planning.deployment import judged
from scenarios.prose.wording import MISSING, Sheet, amount, value_text, variant_text
from scenarios.report.gallery import png
from scenarios.study.scoring import QUANTITIES, UNITS, Target, root_mean
from sim.log.write import write_table
from sim.run import links_of
from sim.utilities.arrays import Array
from sim.utilities.errors import warn
from sim.utilities.files import refuse_existing, together, write_bytes


def design_sheet(scenario: Scenario) -> Sheet:
    """A variant that has no bound gets an empty row and a warning, unless none has one."""
    variants, rows, failures = variants_of(scenario), [], list[str]()
    for variant in variants:
        variant.check()
        try:
            figures = _figures(variant)
        except UndeterminedError as error:
            if len(failures) == len(variants) - 1:
                raise
            figures = [MISSING] * (len(QUANTITIES) + 2)
            failures.append(f"{variant_text(variant.values, list(variant.values))}: {error}")
        rows.append([*map(value_text, variant.values.values()), *figures])
    warn(failures)
    keys = list(variants[0].values)
    title = "The least possible RMSE, and how much an optimised schedule would take off that of position"
    return Sheet(title, [*keys, "messages", *QUANTITIES, "gain"], rows, len(keys))


def _figures(variant: Variant) -> list[str]:
    gain = MISSING
    if variant.scheduled:
        plan = variant.plan(0)
        site, messages, found = plan.site, len(plan.schedule.slots), schedule_bound(*plan)
        # Tags in separate parts of a network have bounds, but no optimiser.
        with suppress(UndeterminedError):
            gain = f"{variant.optimised(0).gain:.1%}"
    else:
        run = variant.prepared(0)(reporting=False)
        site, messages, links = stated(run.site), run.truth.transmission_count, links_of(run)
        places = Target(run.truth, site, links.names).places
        found = determined(bound(links, site, places), places)
    solution = solution_of(found)
    unknown = [name not in site.anchors for name in solution.names]
    clocks = solution.clocks[[name != site.reference for name in solution.names]]
    variances = (solution.covariances[unknown].trace(axis1=1, axis2=2), *clocks[:, CLOCK_SIGMAS].T ** 2)
    bounds = [amount(_root_mean(part), UNITS[name]) for part, name in zip(variances, QUANTITIES, strict=True)]
    return [str(messages), *bounds, gain]


def _root_mean(variances: Array) -> float:
    """A node that is out of reach has no clock to count."""
    return root_mean(np.sqrt(variances), np.ones(len(variances)))


def write_design(scenario: Scenario, folder: Path, overwrite: bool) -> list[Path]:
    variant, picture = variants_of(scenario)[0], folder / "bound-map.png"
    if not variant.scheduled:
        refuse_existing([picture], overwrite)
        write_bytes(picture, png(partial(plots.coverage, judged(scenario))))
        return [picture]
    paths = [folder / "schedule.csv", folder / "optimised.csv", picture]
    refuse_existing(paths, overwrite)
    plan = variant.plan(0)
    content = png(partial(plots.bound_map, *plan))
    with together():
        plan.schedule.save(paths[0])
        write_table(variant.optimised(0).frame, paths[1])
        write_bytes(picture, content)
    return paths
