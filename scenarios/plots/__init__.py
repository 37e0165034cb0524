"""Pictures. Each function draws on the matplotlib axes that it is given, or on new ones, and returns them."""

from scenarios.plots.accuracy import comparison, rmse
from scenarios.plots.changes import agreement
from scenarios.plots.clocks import allan_deviation, clock_stability, offsets, skews
from scenarios.plots.floor import bound_map, layout, track, walls
from scenarios.plots.planned import coverage
from scenarios.plots.reported import by_hops, by_node, distribution, measure, over_time, stability
from scenarios.plots.residual import link_residuals, residuals
from scenarios.plots.timeline import clock_error, sequence

__all__ = [
    "agreement",
    "allan_deviation",
    "bound_map",
    "by_hops",
    "by_node",
    "clock_error",
    "clock_stability",
    "comparison",
    "coverage",
    "distribution",
    "layout",
    "link_residuals",
    "measure",
    "offsets",
    "over_time",
    "residuals",
    "rmse",
    "sequence",
    "skews",
    "stability",
    "track",
    "walls",
]
