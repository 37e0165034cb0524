"""Scenarios, Monte Carlo studies, pictures and the command line."""

from typing import TYPE_CHECKING

from sim.utilities.lazy import on_first_use

if TYPE_CHECKING:
    from scenarios import plots
    from scenarios.definition.catalogue import builtin_scenarios, load_scenario
    from scenarios.definition.scenario import Scenario
    from scenarios.exploring.exploration import Exploration, explore
    from scenarios.planning.deployment import Deployment, plan_anchors
    from scenarios.report.page import write_report
    from scenarios.report.paper import write_paper
    from scenarios.report.plan_page import write_plan
    from scenarios.report.run_page import Chart, write_page
    from scenarios.study.dataset import write_dataset
    from scenarios.study.running import Study, open_study, run_study

__all__ = [
    "Chart",
    "Deployment",
    "Exploration",
    "Scenario",
    "Study",
    "builtin_scenarios",
    "explore",
    "load_scenario",
    "open_study",
    "plan_anchors",
    "plots",
    "run_study",
    "write_dataset",
    "write_page",
    "write_paper",
    "write_plan",
    "write_report",
]
_HOMES = {
    "definition.catalogue": "builtin_scenarios load_scenario",
    "definition.scenario": "Scenario",
    "exploring.exploration": "Exploration explore",
    "planning.deployment": "Deployment plan_anchors",
    "report.plan_page": "write_plan",
    "report.page": "write_report",
    "report.paper": "write_paper",
    "report.run_page": "Chart write_page",
    "study.dataset": "write_dataset",
    "study.running": "Study open_study run_study",
}

if not TYPE_CHECKING:
    __getattr__, __dir__ = on_first_use(globals(), _HOMES)
